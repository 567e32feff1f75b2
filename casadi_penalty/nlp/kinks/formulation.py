"""The lifted problem as a formulation that the driver runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import AsWritten
from casadi_penalty.nlp.kinks.lifted import Lifting, lift
from casadi_penalty.nlp.kinks.survey import Survey
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Point


class Lifted:
    restoring = False

    def __init__(self, written: AsWritten, survey: Survey, chosen: Any) -> None:
        """`chosen` marks the terms that are lifted."""
        terms = survey.terms.only(chosen)
        self.smooth = AsWritten(lift(survey, terms), replace(written.options, equality=None), written.lam_p)
        self._written, self._lifting = written, Lifting(survey, terms, self.smooth.functions)
        self._leaves = chosen[survey.terms.term]

    def forward(self, start: Arguments) -> Arguments:
        return self._lifting.arguments(start)

    def back(self, found: Candidate, start: Arguments) -> Candidate:
        n, m, point = len(start.x0), len(start.lbg), found.point
        own = self._written.engine.measure(start._replace(x0=point.x[:n], lam_g0=point.lam_g[:m]))
        if not found.certified:
            return own._replace(kind=found.kind)
        x, _ = self._lifting.tight(point.x[:n], start.p)
        if not self._is_stationary_at(x, found, start):
            return own._replace(kind=Kind.ORDINARY)
        lam = np.zeros(len(self._leaves))
        lam[self._leaves] = self._bearing(x, found, start)
        # On a kink the model has no gradient. The lifted problem's multipliers choose the subgradient.
        values, lam_p = self.view(point), self.smooth.audit.lam_p_at(point)
        return found._replace(point=values, cost=own.cost, inf_pr=own.inf_pr, lam_added=lam, lam_p=lam_p)

    def view(self, point: Point) -> Point:
        functions, n, m = self._written.functions, self._written.problem.n, self._written.problem.m
        functions.x[:], functions.p[:] = point.x[:n], self.smooth.functions.p
        functions.prepare()
        if not self._written.engine.work.evaluate_values() and self._written.engine.work.calls.exception:
            functions.outputs[: 1 + m] = np.nan
        return Point(point.x[:n], float(functions.f[0]), functions.g.copy(), point.lam_x[:n], point.lam_g[:m])

    def _is_stationary_at(self, tight: Any, found: Candidate, start: Arguments) -> bool:
        """A point may be stationary only because a t with no weight is slack."""
        gradients, units = [], self.smooth.engine.work.iterate.variable_scale
        for x in (tight, found.point.x):
            self._lifting.differentiate(x, start.p)
            gradients.append(self._lifting.gradient(found.point.lam_g) * units)
        change = np.abs(gradients[0] - gradients[1]).max()
        return bool(change <= self.smooth.options.acceptable_tol * found.cost_unit)

    def _bearing(self, tight: Any, found: Candidate, start: Arguments) -> Any:
        """Return the leaves' multipliers, with 0 for each whose slack is the larger of the two."""
        m, survey, terms = len(start.lbg), self._lifting.survey, self._lifting.terms
        values = survey.values(tight[: len(start.x0)], start.p)
        slack = np.abs(values[terms.roots][terms.term] - terms.sign * values[terms.node])
        lam, scale = found.point.lam_g[m:], self.smooth.engine.work.iterate.row_scale[m:]
        return np.where(np.abs(lam) / (scale * found.cost_unit) > slack * scale, lam, 0)
