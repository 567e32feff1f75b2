"""Solve a model of any kind, and describe the solution in JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.cli.model_file import ModelFile
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution, arcs_of, trajectory_of
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nl.reader import NlModel
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.opti.interface import explanation, solve
from casadi_penalty.sqp.options import Options

# Raised when a field changes its meaning or goes; new fields leave it alone.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Report:
    kind: str
    stats: dict[str, Any]
    message: str
    objective: float
    # The solution's fields, which may be slow to compute.
    values: Callable[[], dict[str, Any]]
    trajectory: OcpSolution | None = None

    def json(self) -> str:
        document = {
            "format": "casadi-penalty-solution",
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "success": self.stats["success"],
            "status": self.stats["return_status"],
            "message": self.message,
            "objective": self.objective,
            **{key: self.stats[key] for key in ("iter_count", "inf_pr", "inf_du")},
            **self.values(),
        }
        return json.dumps(_plain(document), indent=1, allow_nan=False) + "\n"


def solve_file(file: ModelFile, options: Mapping[str, Any]) -> Report:
    """Solve, and report a failure rather than raise it."""
    model = file.model
    if isinstance(model, Ocp):
        solution = model.solve(**{**options, "error_on_fail": False})
        return Report(
            "ocp", solution.stats(), solution.message, solution.cost, lambda: _ocp(solution), solution
        )
    if isinstance(model, ca.Opti):
        return _solve_opti(model, file.names, options)
    if isinstance(model, NlModel):
        report = _solve_nlp(model.problem, model.arguments, options)
        names = {key: getattr(model, key) for key in ("variable_names", "row_names", "maximise")}
        values = report.values() | names
        return replace(report, kind="nl", objective=model.objective(report.objective), values=lambda: values)
    return _solve_nlp(Problem.from_nlp(model), file.names.get("arguments", {}), options)


def _solve_nlp(problem: Problem, arguments: Mapping[str, Any], options: Mapping[str, Any]) -> Report:
    for name in arguments.keys() - set(ARGUMENTS):
        raise ValueError(f"Unknown argument {name!r}; the arguments are {', '.join(ARGUMENTS)}.")
    result = LastSolver().solve(problem, Options.parse(options), **arguments)
    values = {key: getattr(result.point, key) for key in ("x", "g", "lam_x", "lam_g")}
    return Report("nlp", result.stats(), result.message, result.point.f, lambda: values)


def _solve_opti(opti: ca.Opti, names: Mapping[str, Any], options: Mapping[str, Any]) -> Report:
    try:
        solution = solve(opti, **options)
        message = solution.stats()["message"]
    except SolveError as error:
        solution = error.solution
        message = explanation(solution)

    def values() -> dict[str, Any]:
        symbols = set(map(hash, ca.symvar(opti.x)))
        own = {
            name: value
            for name, value in names.items()
            if isinstance(value, ca.MX) and hash(value) in symbols
        }
        vectors = {key: np.ravel(solution.value(getattr(opti, key))) for key in ("x", "g", "lam_g")}
        return vectors | {"variables": {name: solution.value(symbol) for name, symbol in own.items()}}

    return Report("opti", solution.stats(), message, solution.value(opti.f), values)


def _ocp(solution: OcpSolution) -> dict[str, Any]:
    def each(kind: Kind, read: Callable[[str], Any]) -> dict[str, Any]:
        return {own.name: read(own.name) for arc in arcs_of(solution) for own in arc.model.visible(kind)}

    return {
        "method": str(trajectory_of(solution).transcription),
        "T": solution.T,
        "t": solution.t,
        "phases": [
            {"name": arc.model.phase.name, "t0": arc.t0, "T": arc.T, "points": len(arc.part.mesh)}
            for arc in arcs_of(solution)
        ],
        "states": each(Kind.STATE, solution.sample),
        "controls": each(Kind.CONTROL, solution.sample),
        "algebraics": each(Kind.ALGEBRAIC, solution.sample),
        "costates": each(Kind.STATE, solution.costate),
        "variables": each(Kind.VARIABLE, solution.value),
        "error": solution.error if solution.success else None,
        "refinement": solution.refinement and solution.refinement._asdict(),
    }


def _plain(value: Any) -> Any:
    """Return plain lists and numbers, with null for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
