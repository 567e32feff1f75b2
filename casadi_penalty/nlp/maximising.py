"""A maximum is the minimum of −f. As in IPOPT, the user sees f itself and the multipliers of its gradient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import assign
from casadi_penalty.codegen.whole import symbols
from casadi_penalty.model.problem import Problem
from casadi_penalty.sqp.result import Point, Result


def negated(problem: Problem) -> Problem:
    x, p, _, f, g = symbols(problem.function)
    return replace(problem, function=ca.Function("nlp", [x, p], [-f, g], ["x", "p"], ["f", "g"]))


def mirrored_start(problem: Problem, arguments: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(arguments)
    for name, size in (("lam_x0", problem.n), ("lam_g0", problem.m)):
        assign(name, lam := np.zeros(size), arguments.get(name, 0.0))
        arguments[name] = -lam
    return arguments


def mirrored_point(point: Point) -> Point:
    return point._replace(f=0.0 - point.f, lam_x=0.0 - point.lam_x, lam_g=0.0 - point.lam_g)


def mirrored(result: Result) -> Result:
    """Turn the minimisation's result into the maximisation's, or back."""
    point, last = mirrored_point(result.point), mirrored_point(result.last)
    history = [row._replace(obj=0.0 - row.obj) for row in result.history]
    return replace(result, point=point, last=last, lam_p=0.0 - result.lam_p, history=history)
