"""Messages in the user's own names: what is wrong with the arguments, and why a solve ended."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.invalid import locate_invalid_number
from casadi_penalty.model.problem import Problem
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Status
from casadi_penalty.sqp.workspace import Workspace

SUCCESSES = {
    Status.SOLVED: "The point meets the optimality conditions.",
    Status.ACCEPTABLE: (
        "The point meets the optimality conditions to acceptable_tol, but tol could not be reached."
    ),
}
_ROWS_LISTED = 5


def check_arguments(problem: Problem, given: dict[str, Vector]) -> None:
    """Raise for the first entry that cannot be right."""
    for kind, name in (("x", problem.variable_name), ("g", problem.row_name)):
        lower, upper = given[f"lb{kind}"], given[f"ub{kind}"]
        for k in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1].tolist():
            raise RuntimeError(
                f"No value of {name(k)} lies between lb{kind}[{k}] = {lower[k]:g}"
                f" and ub{kind}[{k}] = {upper[k]:g}."
            )
    for key, name in (
        ("x0", problem.variable_name),
        ("lam_x0", problem.variable_name),
        ("lam_g0", problem.row_name),
    ):
        for k in np.flatnonzero(~np.isfinite(given[key]))[:1].tolist():
            raise RuntimeError(f"{key}[{k}], for {name(k)}, is {given[key][k]}, but must be a finite number.")


def check_equalities(problem: Problem, equality: Sequence[bool], lower: Vector, upper: Vector) -> None:
    for k in np.flatnonzero(np.array(equality, bool) & (lower != upper))[:1].tolist():
        raise RuntimeError(
            f"equality[{k}] is True, but {problem.row_name(k)} has lbg[{k}] = {lower[k]:g}"
            f" and ubg[{k}] = {upper[k]:g}."
        )


def explain(status: Status, point: Point, work: Workspace, options: Options, undefined: Vector | None) -> str:
    """Say why a solve failed, and what to try. `undefined` is where the model last had no value."""
    problem = work.functions.problem
    if status is Status.INVALID_NUMBER:
        fault = _invalid_number(work, point.x if undefined is None else undefined)
        return f"{fault} Start elsewhere, or add bounds that keep the model where it is defined."
    if status is Status.DIVERGING:
        k = int(np.argmax(np.abs(point.x)))
        return (
            f"The problem looks unbounded: f reached {point.f:.3g} and {problem.variable_name(k)}"
            f" reached {point.x[k]:.3g}. Look for a missing bound or constraint, or a wrong sign."
        )
    cause, remedy = {
        Status.INFEASIBLE: (
            "No nearby point meets the constraints; this is the least-violating one found.",
            "Relax these constraints, or start elsewhere if the problem is not convex.",
        ),
        Status.MAX_ITER: (
            "The iteration limit was reached.",
            "Raise max_iter, or call again from this point and its multipliers.",
        ),
        Status.MAX_TIME: (
            "The time limit was reached.",
            "Raise max_wall_time or max_cpu_time, or call again from this point and its multipliers.",
        ),
        Status.USER_STOP: (
            "The solve was stopped.",
            "To go on, call again from this point and its multipliers.",
        ),
        Status.STALLED: (
            "No step improves this point, though it does not meet the optimality conditions.",
            "Look for a kink (abs, min, max, if_else) or noise in the model, rescale it, or raise tol.",
        ),
    }[status]
    return " ".join(filter(None, (cause, _violated_rows(point, work, options.tol), remedy)))


def _invalid_number(work: Workspace, x: Vector) -> str:
    work.functions.x[:] = x[: len(work.functions.x)]
    if work.evaluate_values():
        work.evaluate_gradients()
    if work.calls.exception is None:
        return locate_invalid_number(work.functions)
    calls = ", ".join(repr(inner.name()) for inner in work.functions.problem.function.find_functions(0))
    return f"The model, which calls {calls or 'no other function'}, raised: {work.calls.exception}."


def _violated_rows(point: Point, work: Workspace, tol: float) -> str:
    lower, upper, g = work.iterate.lbg, work.iterate.ubg, point.g
    with np.errstate(invalid="ignore"):
        outside = np.where(np.isinf(work.iterate.soft), np.maximum(lower - g, g - upper), 0)
        rows = np.flatnonzero(outside > 100 * tol * np.maximum(1, np.abs(g)))
    if not len(rows):
        return ""
    name = work.functions.problem.row_name
    worst = rows[np.argsort(-outside[rows], kind="stable")][:_ROWS_LISTED].tolist()
    listed = "; ".join(f"{name(k)} by {outside[k]:.3g}" for k in worst)
    more = f"; and {len(rows) - len(worst)} more" if len(rows) > len(worst) else ""
    return f"Violated: {listed}{more}."
