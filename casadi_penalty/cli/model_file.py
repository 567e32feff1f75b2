"""Load the model in a Python or .nl file, for the command line."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi as ca

from casadi_penalty.control.ocp import Ocp
from casadi_penalty.nl.reader import read_nl


@dataclass(frozen=True)
class ModelFile:
    # An Ocp, an Opti, an nlp dict or what read_nl returns.
    model: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    # Everything that a Python file defined.
    names: Mapping[str, Any] = field(default_factory=dict)


def load(path: Path) -> ModelFile:
    if not path.is_file():
        raise ValueError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}.")
    if path.suffix.lower() == ".nl":
        return ModelFile(read_nl(path))
    if path.suffix.lower() != ".py":
        raise ValueError(f"{path}: expected a .py or a .nl file.")
    names = _run(path)
    for name in ("options", "arguments"):
        if not isinstance(names.get(name, {}), Mapping):
            raise ValueError(f"{path}: `{name}` must be a dict, not {type(names[name]).__name__}.")
    return ModelFile(_the_model(path, names), names.get("options", {}), names)


def _run(path: Path) -> dict[str, Any]:
    # As when Python runs the file, it may import its neighbours.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f"{path}:{lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)


def _the_model(path: Path, names: Mapping[str, Any]) -> Any:
    def is_model(value: Any) -> bool:
        is_nlp = isinstance(value, dict) and isinstance(value.get("x"), ca.SX | ca.MX)
        return is_nlp or isinstance(value, Ocp | ca.Opti)

    models = {name: value for name, value in names.items() if is_model(value)}
    for name in ("ocp", "opti", "nlp"):
        if name in models:
            return models[name]
    if not models:
        raise ValueError(f"{path} defines no Ocp, Opti or nlp dict at its top level.")
    if len({id(model) for model in models.values()}) > 1:
        raise ValueError(f"{path} defines several models: {', '.join(models)}. Name one ocp, opti or nlp.")
    return next(iter(models.values()))
