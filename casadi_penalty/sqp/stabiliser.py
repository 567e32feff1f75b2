"""Stabilised SQP: a dual proximal term that keeps the multipliers, and so H, from running wild.

Dependent rows leave λ free in the null space of ∇gᵀ, and linearisations far from feasibility ask for any λ
at all. Each row then gives way by δ (λ̃ − centre). With δ in proportion to D the rate stays superlinear.
The centre is λ shrunk towards 0, by less as D falls, so that a wild estimate is forgotten.
"""

from __future__ import annotations

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.workspace import Workspace

# Multipliers are wild when they exceed what the cost's slope accounts for by this factor, and a step is
# cut to this length or less.
_WILD, _CUT = 10, 0.25
# δ over D at its most, for multipliers of size 1; and the least that is worth keeping.
_MOST, _LEAST = 0.3, 1e-6
# The term is weakened by this factor when it keeps this share of the violation that a step could remove.
_FACTOR, _KEPT = 5, 0.5
_PULL = 1
_FAR = 9
_RISE = 1
_FRESH = 1


class Stabiliser:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        # δ over D; None until the multipliers have run wild.
        self._weight: float | None = None
        self._cost = 0.0
        self._age = 0

    def pose(self) -> None:
        """Put the term into the next subproblem."""
        if self._weight is not None:
            iterate, distance = self._work.iterate, min(1.0, self._work.residuals.distance)
            iterate.stabilise(
                self._weight * distance / iterate.spread, (1 - distance**0.5) * (self._age >= _FRESH)
            )
            self._age += 1
            self._cost = self._work.point.f

    def after_step(self, step: Step, length: float) -> None:
        work = self._work
        if self._weight is None:
            if (
                length <= _CUT
                and step.multiplier > _WILD * work.iterate.spread
                and step.violation <= _FAR * step.before + 1e-6
            ):
                self._weight = _MOST
        elif step.given > _KEPT * (step.before - step.violation) and (
            step.pull < _PULL * work.residuals.largest_violation or (_RISE and work.point.f > self._cost)
        ):
            self._weight = self._weight / _FACTOR if self._weight > _LEAST else 0.0
