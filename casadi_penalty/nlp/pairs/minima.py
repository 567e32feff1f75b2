"""fmin(a, b) = 0 says that a ≥ 0, b ≥ 0 and a b ≤ 0, which is smooth. The signs follow the user's rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.codegen.graph import function_of
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import AsWritten
from casadi_penalty.nlp.kinks.survey import FMAX, FMIN, Survey
from casadi_penalty.sqp.outcome import Candidate
from casadi_penalty.sqp.result import Point


def vanishing_minima(survey: Survey, given: Arguments) -> Any:
    """Return which rows are a minimum, or a maximum, that must be 0."""
    is_extreme = np.isin(survey.graph.operation[survey.outputs[1:]], (FMIN, FMAX))
    return is_extreme & (given.lbg == 0) & (given.ubg == 0) & np.isinf(given.soft)


class AsProducts:
    restoring = False

    def __init__(self, written: AsWritten, survey: Survey, chosen: Any) -> None:
        self._written, self._survey, self._rows = written, survey, np.flatnonzero(chosen)
        operation, a, b, _ = survey.graph.take(survey.outputs[1 + self._rows])
        self._nodes, self._sign = np.array([a, b]), np.where(operation == FMIN, 1.0, -1.0)
        self.smooth = AsWritten(self._problem(), replace(written.options, equality=None), written.lam_p)

    def _problem(self) -> Problem:
        problem, survey, rows = self._written.problem, self._survey, self._rows
        kind = ca.SX if problem.function.is_a("SXFunction") else ca.MX
        x, p = kind.sym("x", problem.n), kind.sym("p", problem.n_parameters)
        opaque = [] if survey.opaque is None else survey.opaque.call([x, p], True)
        sides = function_of(survey.graph, len(survey.inputs), self._nodes)(ca.vertcat(x, p, *opaque))
        a, b = (ca.DM(self._sign) * side for side in sides)
        f, g = problem.function.call([x, p], True)
        places = np.arange(problem.m)
        places[rows] = problem.m + np.arange(len(rows))
        g = ca.vertcat(ca.vertcat(g, a * b)[places.tolist(), 0], a, b)

        def row_name(k: int) -> str:
            if k < problem.m:
                return problem.row_name(k)
            return f"one side of {problem.row_name(int(rows[(k - problem.m) % len(rows)]))}"

        return Problem(ca.Function("products", [x, p], [f, ca.densify(g)]), problem.variable_name, row_name)

    def forward(self, start: Arguments) -> Arguments:
        a, b = self._sign * self._survey.values(np.clip(start.x0, start.lbx, start.ubx), start.p)[self._nodes]
        lam, forces = start.lam_g0.copy(), self._sign * start.lam_g0[self._rows] * np.array([a <= b, a > b])
        lam[self._rows], added = 0, np.full(forces.size, np.inf)
        return start._replace(
            lbg=np.append(start.lbg, np.zeros_like(added)),
            ubg=np.append(start.ubg, added),
            lam_g0=np.append(lam, forces),
            soft=np.append(start.soft, added),
        )

    def back(self, found: Candidate, start: Arguments) -> Candidate:
        point = self.view(found.point)
        own = self._written.engine.measure(start._replace(x0=point.x, lam_g0=point.lam_g))
        if not found.certified:
            return own._replace(kind=found.kind)
        # A product within the tolerance leaves both factors as large as its root.
        if own.violation > 0:
            return own
        return found._replace(point=point, inf_pr=own.inf_pr, lam_p=self.smooth.audit.lam_p_at(found.point))

    def view(self, point: Point) -> Point:
        m, rows = self._written.problem.m, self._rows
        g, lam, sides = point.g[:m].copy(), point.lam_g[:m].copy(), point.g[m:].reshape(2, -1)
        g[rows] = self._sign * sides.min(axis=0)
        lam[rows] = self._sign * (point.lam_g[m:].reshape(2, -1) + lam[rows] * sides[::-1]).sum(axis=0)
        return point._replace(g=g, lam_g=lam)
