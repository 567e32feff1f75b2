"""Stabilised SQP: a dual proximal term that keeps the multipliers, and so H, from running wild.

Dependent rows leave λ free in the null space of ∇gᵀ, and linearisations far from feasibility ask for any λ
at all. Each row then gives way by δ (λ̃ − centre). With δ in proportion to D the rate stays superlinear.
"""

from __future__ import annotations

import math

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.workspace import Workspace

# Multipliers are wild when they exceed what the cost's slope accounts for by this factor, and a step is
# cut to this length or less.
_WILD, _CUT = 10, 0.25
# δ over D at its most, for multipliers of size 1; and the least that is worth keeping.
_MOST, _LEAST = 0.3, 1e-6
# The term is weakened by this factor when it keeps this share of the violation that a step could remove.
_FACTOR, _KEPT = 5, 0.5
# ... or when the violation has not halved in this many full steps, as in a cycle.
_WAIT = 6


class Stabiliser:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        # δ over D; None until the multipliers have run wild.
        self._weight: float | None = None
        self._cost = 0.0
        self._forget = False
        self._violation, self._waited = math.inf, 0

    def begin(self, at_once: bool) -> None:
        """An attempt starts. If one has failed with the term, the multipliers may be truly large."""
        self._weight = 0.0 if self._weight is not None else _MOST if at_once else None

    def pose(self) -> None:
        """Put the term into the next subproblem."""
        if self._weight is not None:
            iterate, distance = self._work.iterate, min(1.0, self._work.residuals.distance)
            memory = 1 - distance**0.5
            iterate.stabilise(self._weight * distance / iterate.spread, 0 if self._forget else memory)
            self._cost, self._forget = self._work.point.f, False

    def after_step(self, step: Step, length: float) -> None:
        if self._weight is None:
            if length <= _CUT and step.multiplier > _WILD * self._work.iterate.spread:
                self._weight, self._forget = _MOST, True
        elif self._holds_back(step) or self._cycles(step, length):
            self._weight = self._weight / _FACTOR if self._weight > _LEAST else 0.0
            self._waited = 0

    def _holds_back(self, step: Step) -> bool:
        work = self._work
        return step.given > _KEPT * (step.before - step.violation) and (
            step.pull < work.residuals.largest_violation or work.point.f > self._cost
        )

    def _cycles(self, step: Step, length: float) -> bool:
        if step.before < self._violation / 2:
            self._violation, self._waited = step.before, 0
        self._waited += length == 1 and step.given > _KEPT * (step.before - step.violation)
        return self._waited >= _WAIT
