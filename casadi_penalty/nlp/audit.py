"""What CasADi itself evaluates at the end of a solve: lam_p, and the user's own rows before any success."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError, WholeFunctions, bind, compiled_if_short, symbols
from casadi_penalty.model.problem import Namer
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.outcome import Candidate
from casadi_penalty.sqp.result import Point, Status

# The order of a sum may move a row by this many times `tol`, relative to the size of its terms.
_SLACK = 100
# A row that is truly a bound departs from its line by rounding alone.
_ROUNDING = 1e-9


class Audit:
    def __init__(self, functions: Functions, options: Options, lam_p: bool) -> None:
        self._functions, self._options, self._problem = functions, options, functions.problem
        self._g, self._lam_p = np.zeros(self._problem.m), np.full(len(functions.p), math.nan)
        self._by_casadi = isinstance(functions, WholeFunctions)
        self._with_lam_p = self._bind_lam_p() if lam_p and len(functions.p) else None
        point = [functions.x, functions.p]
        self._evaluate = self._with_lam_p or self._bind(self._problem.function, point, [np.zeros(1), self._g])
        if replaced := self._problem.replaced:
            self._departures = np.zeros(replaced[0].nnz_out(0))
            self._measure_departures = bind(replaced[0], point, [self._departures])

    def inspect(self, found: Candidate, status: Status, values: tuple[Any, ...]) -> tuple[Vector, str]:
        """Return lam_p = −∂L/∂p, NaN where it does not exist; and what, if anything, denies a success."""
        functions, fault, success = self._functions, "", status.success
        # A lifted problem's success says nothing yet of the user's own constraints.
        doubted = functions.compiled or not self._by_casadi or found.lam_added is not None
        if success and doubted and len(self._g):
            fault = self._violated_row(found, status, values)
        elif self._with_lam_p:
            self._evaluate_at(found.point)
        if success and not fault and self._problem.replaced:
            fault = self._false_bound(found.point, self._problem.replaced[1])
        if fault:
            fault = (
                f"The iteration converged, but as CasADi evaluates the model there, {fault}."
                " Look for a step or a cancellation in that row, or set codegen to 'off'."
            )
        return self._lam_p.copy() if found.lam_p is None else found.lam_p, fault

    def lam_p_at(self, point: Point) -> Vector:
        if self._with_lam_p:
            self._evaluate_at(point)
        return self._lam_p.copy()

    def _evaluate_at(self, point: Point) -> None:
        self._functions.x[:], self._functions.lam[:] = point.x, point.lam_g
        try:
            self._evaluate()
        except EvaluationError:
            self._g.fill(math.nan)
            self._lam_p.fill(math.nan)

    def _violated_row(self, found: Candidate, status: Status, values: tuple[Any, ...]) -> str:
        self._evaluate_at(found.point)
        g, claimed, options = self._g, found.point.g, self._options
        limit = options.constr_viol_tol if status is Status.SOLVED else options.acceptable_violation
        if found.lam_added is None and np.abs(g - claimed).max() <= min(options.tol, limit - found.inf_pr):
            return ""
        given = Arguments.of(self._problem, values)
        outside, believed = (np.maximum(np.maximum(given.lbg - v, v - given.ubg), 0) for v in (g, claimed))
        tol = _SLACK * options.tol if status is Status.SOLVED else options.acceptable_tol
        allowed = tol * self._sizes(found.point) + (believed if found.lam_added is None else 0)
        broken = ~(outside <= np.minimum(allowed, limit)) & np.isinf(given.soft)
        for row in np.flatnonzero(broken)[:1].tolist():
            limits = f"[{given.lbg[row]:g}, {given.ubg[row]:g}]"
            return f"{self._problem.row_name(row)} is {g[row]:.9g}, outside {limits}"
        return ""

    def _sizes(self, point: Point) -> Vector:
        functions = self._functions
        functions.evaluate_gradients()
        start, rows = functions.jacobian_pattern
        terms = np.bincount(
            rows, np.abs(functions.jacobian * np.repeat(point.x, np.diff(start))), len(point.g)
        )
        return np.fmax(1, np.fmax(terms, np.abs(point.g)))

    def _false_bound(self, point: Point, name: Namer) -> str:
        self._functions.x[:] = point.x
        self._measure_departures()
        if self._departures.max() > _ROUNDING:
            return f"{name(int(self._departures.argmax()))} is not the bound that it seemed"
        return ""

    def _bind_lam_p(self) -> Callable[[], None] | None:
        functions = self._functions
        x, p, lam, f, g = symbols(self._problem.function)
        try:
            lam_p = ca.densify(-ca.gradient(f + ca.dot(lam, g), p))
            function = ca.Function("nlp_lam_p", [x, p, lam], [lam_p, ca.densify(g)])
        except RuntimeError:
            return None
        return self._bind(function, [functions.x, functions.p, functions.lam], [self._lam_p, self._g])

    def _bind(self, function: ca.Function, inputs: list[Vector], outputs: list[Vector]) -> Callable[[], None]:
        """Beside compiled pieces, CasADi's virtual machine would be an eighth of a warm solve."""
        is_hurried = self._functions.compiled and not self._by_casadi
        return bind(compiled_if_short(function) if is_hurried else function, inputs, outputs)
