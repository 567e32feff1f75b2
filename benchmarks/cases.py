"""The benchmark's problems. A Case only says where to find one, so that a fresh process can build it."""

from __future__ import annotations

import runpy
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import casadi_penalty

MODELS = Path(__file__).resolve().parents[1] / "models"
COLLECTION = MODELS / "hock_schittkowski.py"
# The last words of a group's name say which solvers run on it.
SMALL, LARGE, UNITS = "small", "large", "in random units"
_MOST_IF_SMALL = 300
_DEFAULTS = {"x0": 0.0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}


class Instance(NamedTuple):
    nlp: dict[str, Any]
    # Each at its full length.
    arguments: dict[str, np.ndarray]
    # The number of intervals, for a multiple-shooting transcription.
    steps: int | None = None
    # Whether the other solvers are faster with `expand`.
    expand: bool = True
    # For a closed loop: the next p, given a step's solution.
    plant: Callable[[Any], np.ndarray] | None = None
    # How many of the last rows are the products of complementarity pairs.
    products: int = 0


class Case(NamedTuple):
    group: str
    name: str
    path: Path
    # For an Ocp: transcribe by multiple shooting on this many intervals, whatever the file asks for.
    steps: int | None = None
    # If not None, the seed of a random unit for each variable and row.
    units: int | None = None

    def build(self) -> Instance:
        instance = self._as_written()
        return instance if self.units is None else _in_other_units(instance, self.units)

    def _as_written(self) -> Instance:
        if self.path.suffix.lower() == ".nl":
            model = casadi_penalty.read_nl(self.path)
            return instance_of(model.nlp, model.arguments)
        names = _run(self.path)
        if self.path == COLLECTION:
            return instance_of(*names["PROBLEMS"][self.name]()[:2])
        return instance_of(*names["ocp"].to_nlp("multiple_shooting", self.steps), self.steps)


def in_models() -> list[Case]:
    cases = [Case(f"Hock–Schittkowski, {SMALL}", name, COLLECTION) for name in _run(COLLECTION)["PROBLEMS"]]
    for path in sorted(MODELS.glob("*.py")):
        # The others have phases, or need a mesh of their own.
        if {"ocp", "options"} <= _run(path).keys():
            cases.append(Case("Trajectories", path.stem, path, 100))
    return cases


def in_folder(folder: Path) -> list[Case]:
    paths = sorted(path for path in folder.resolve().iterdir() if path.suffix.lower() == ".nl")
    sizes = [LARGE if _size(path) > _MOST_IF_SMALL else SMALL for path in paths]
    cases = [
        Case(f"{folder.resolve().name}, {size}", path.stem, path)
        for path, size in zip(paths, sizes, strict=True)
    ]
    return sorted(cases, key=lambda case: case.group.endswith(LARGE))


def _size(path: Path) -> int:
    """The second line starts with the numbers of variables and rows. A bad file fails when it is solved."""
    with path.open("rb") as file:
        file.readline()
        return sum(int(word) for word in file.readline().split()[:2] if word.isdigit())


def with_other_units(cases: list[Case]) -> list[Case]:
    small = (case for case in cases if case.group.endswith(SMALL))
    return [case._replace(group=f"{case.group}, {UNITS}", units=k) for k, case in enumerate(small)]


def _in_other_units(instance: Instance, seed: int) -> Instance:
    """Multiply each variable and row by a factor between 0.01 and 100."""
    x, p, f, g = (instance.nlp[key] for key in "xpfg")
    random = np.random.default_rng(seed)
    of_x, of_g = (10 ** random.uniform(-2, 2, own.numel()) for own in (x, g))
    y = type(x).sym("y", x.numel())
    f, g = ca.Function("nlp", [x, p], [f, g]).call([y / of_x, p], True)
    factors = {"x0": of_x, "lbx": of_x, "ubx": of_x, "lbg": of_g, "ubg": of_g, "p": 1}
    arguments = {name: value * factors[name] for name, value in instance.arguments.items()}
    return Instance({"x": y, "p": p, "f": f, "g": g * ca.DM(of_g)}, arguments)


@cache
def _run(path: Path) -> dict[str, Any]:
    return runpy.run_path(str(path))


def instance_of(nlp: dict[str, Any], given: dict[str, Any], steps: int | None = None) -> Instance:
    nlp = {"p": type(nlp["x"]).sym("p", 0), "g": type(nlp["x"])(0, 1)} | nlp
    arguments = {"p": np.ravel(given.get("p", []))}
    for name, default in _DEFAULTS.items():
        size = ca.vec(nlp["g" if name.endswith("g") else "x"]).numel()
        arguments[name] = np.zeros(size) + np.ravel(given.get(name, default))
    return Instance(nlp, arguments, steps)
