"""Solve a model of any kind, and describe the solution in JSON."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.cli.model_file import ModelFile
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution, document_of
from casadi_penalty.control.solution_file import encoded, heading
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nl.reader import NlModel
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.opti.interface import explanation, solve
from casadi_penalty.sqp.options import Options


@dataclass(frozen=True)
class Report:
    kind: str
    stats: dict[str, Any]
    message: str
    objective: float
    # The solution's fields, which may be slow to compute.
    values: Callable[[], dict[str, Any]]
    trajectory: OcpSolution | None = None

    def json(self) -> bytes:
        return encoded(heading(self.kind, self.stats, self.message, self.objective) | self.values())


def solve_file(file: ModelFile, options: Mapping[str, Any]) -> Report:
    """Solve, and report a failure rather than raise it."""
    model = file.model
    if isinstance(model, Ocp):
        solution = model.solve(**{**options, "error_on_fail": False})
        return Report(
            "ocp", solution.stats(), solution.message, solution.cost, lambda: document_of(solution), solution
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
