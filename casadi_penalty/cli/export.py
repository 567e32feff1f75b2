"""`casadi-penalty export`: the Ocp in a file, written out as a controller."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from casadi_penalty.cli.model_file import ModelFile
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.online.mpc import Mpc
from casadi_penalty.nlp.failure import SolveError

# A controller keeps one mesh, so these options of a model's file are for `solve` alone.
REFINEMENT = ("mesh_tol", "max_intervals", "max_refinements")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="A .py file with an Ocp.")
    add("folder", type=Path, metavar="FOLDER", help="A new or empty folder, or that of an earlier export.")
    add("--name", default="controller", help="What the C functions, the header and the library begin with.")
    add("--dt", type=float, metavar="X", help="The time between steps; by default the first interval.")
    add("--iterations", type=int, metavar="N", help="Iterations in each step; by default 1.")
    add("--max-factorisations", type=int, metavar="N", help="A cap on the work of each step.")
    add("--state", type=float, nargs="+", metavar="X", help="The first state; by default the Ocp's own.")


def write(command: argparse.Namespace, file: ModelFile, options: dict[str, Any]) -> bool:
    """Return whether there was a first plan, and so an export."""
    if not isinstance(file.model, Ocp):
        raise ValueError(f"Only an Ocp can be exported, and {command.file} has none.")
    options = {name: value for name, value in options.items() if name not in REFINEMENT}
    own = ("dt", "iterations", "max_factorisations")
    options |= {name: value for name in own if (value := getattr(command, name)) is not None}
    options["print_level"] = command.print_level or 0
    try:
        Mpc(file.model, **options).export(command.folder, command.name, state=command.state)
    except SolveError as error:
        print(f"casadi-penalty: {error}", file=sys.stderr)
        return False
    print(f"Exported to {command.folder}. Its README.md says how to build it.")
    return True
