"""The three rules for (p, r). Each poses (3.2), and sets the merit function for (3.3)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.limit import Limit
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.stabiliser import Stabiliser
from casadi_penalty.sqp.subproblem import ENOUGH_DESCENT, Subproblem
from casadi_penalty.sqp.workspace import Workspace

# Resets that follow a gain whether or not they gain too; a short step seldom does.
_SPARE_RESETS = 3
# With no gain for this many iterations, an r that is left from long ago may be the cause.
_STALE = 20
# A lower cost is a gain if it falls by this share, with a summed scaled violation no larger than it was or
# than the second number.
_CHEAPER, _NEARLY_FEASIBLE = 1e-6, 1e-2
# The least r is this share of √D times the smaller of the gradient and the curvature.
_LEAST_R = 0.1
# When descent calls for a larger r, the first addition is this share of the largest multiplier, if not less.
_FIRST_RAISE = 1e-3


class _AfterTheStep(ABC):
    """Solves (3.2) with p = 0 and r = R, and chooses (p, r) afterwards.

    By (3.6) the step then also solves (3.2) for any r > |λ̃ − p|, with θ's slopes kept within ±R.
    """

    rescaling = True

    def __init__(
        self, work: Workspace, subproblem: Subproblem, stabiliser: Stabiliser, options: Options
    ) -> None:
        self._work, self._merit, self._options = work, work.merit, options
        self._limit = Limit(work, subproblem)
        self._stabiliser = stabiliser
        self._restart()

    def step(self) -> Step | None:
        self._stabiliser.pose()
        step = self._limit.solve()
        if self._limit.changed:
            self._restart()
        if step:
            self._choose(step)
            self._ensure_descent(step)
        return step

    def after_step(self, step: Step, length: float) -> None:
        self._stabiliser.after_step(step, length)

    def _ensure_descent(self, step: Step) -> None:
        """Raise r until the predicted decrease is at least ½|dᵀHd|, as (3.17) needs."""
        merit, least = self._merit, 0.0
        while merit.prepare() - ENOUGH_DESCENT * abs(step.curvature) < merit.predicted_change(1):
            least = 4 * least or _FIRST_RAISE * max(step.multiplier, _FIRST_RAISE)
            if least >= self._limit.value:
                merit.set_p(0)
                merit.set_r(self._limit.value)
                self._restart()
                return
            merit.raise_r(2, 0, least)

    @abstractmethod
    def _restart(self) -> None:
        """Forget the past: the next choice of (p, r) is free."""

    @abstractmethod
    def _choose(self, step: Step) -> None: ...


class Adaptive(_AfterTheStep):
    """The paper's rule with one r for each row, and with r reset whenever p is."""

    def _restart(self) -> None:
        # The least D so far, and the cost and the violation at the last gain.
        self._distance = self._cost = self._violation = math.inf
        self._resets = self._age = 0

    def _choose(self, step: Step) -> None:
        options, distance = self._options, self._work.residuals.distance
        if step.relaxed:
            # D cannot vanish, so take the distance to a minimum of the penalty function.
            distance = step.pull + abs(step.before - step.violation)
        # Far from any solution D need not fall, but a lower cost at no more violation is a gain too.
        cost = self._work.point.f
        self._age += 1
        if (
            distance * (1 + options.alpha2) < self._distance  # (3.7)
            or (self._resets == 0 and self._is_cheaper(cost, step.before))
            or self._age > _STALE
        ):
            if distance < self._distance:
                self._distance = distance
            self._resets, self._age, self._cost, self._violation = 1 + _SPARE_RESETS, 0, cost, step.before
        reset = self._resets > 0
        if reset:
            self._resets -= 1
            self._merit.set_p(1)
        # Theorem 2.1 wants r small beside the curvature, and it must not swamp the gradient either.
        least = _LEAST_R * step.scale * (distance**options.alpha4 if distance < 1 else 1.0)
        self._merit.raise_r(0 if reset else 1, 3 + options.alpha3, least)  # (3.14)

    def _is_cheaper(self, cost: float, violation: float) -> bool:
        nearly_as_feasible = violation <= max(self._violation, _NEARLY_FEASIBLE)
        return nearly_as_feasible and cost < self._cost - _CHEAPER * abs(self._cost)


class Classic(_AfterTheStep):
    """p = 0 and r > ‖λ‖: the penalty function that the paper improves on."""

    def _restart(self) -> None:
        self._r = 0.0

    def _choose(self, step: Step) -> None:
        self._r = max(self._r, (1 + self._options.alpha3) * step.multiplier + 1e-8)
        self._merit.set_p(0)
        self._merit.set_r(self._r)


def _power_of_ten(a: float) -> float:
    """s(a) of (3.8), with a tolerance, so that (3.10) holds when the limit is a power of ten."""
    return 10.0 ** math.ceil(math.log10(a) - 1e-9)


class Paper:
    """(3.7) and (3.14) to the letter, in the user's units."""

    rescaling = False

    def __init__(
        self, work: Workspace, subproblem: Subproblem, stabiliser: Stabiliser, options: Options
    ) -> None:
        self._work, self._merit, self._subproblem, self._options = work, work.merit, subproblem, options
        self._length: float | None = None
        # S now, when p last changed, and when φ was last positive; and r₂.
        self._s = self._s_at_p = self._s_at_phi = self._r2 = 0.0

    def step(self) -> Step | None:
        if self._length is None:
            self._merit.set_p(1)
            self._r2 = 1.0
            self._merit.set_unscaled_r(self._r2)
        elif self._length:
            self._adapt(self._length)
        self._length = 0.0
        self._merit.confine_to_penalty()
        return self._subproblem.solve()

    def after_step(self, step: Step, length: float) -> None:
        self._length = length

    def _adapt(self, length: float) -> None:
        options, merit = self._options, self._merit
        distance = max(self._work.residuals.dual + self._work.residuals.total_violation, 1e-100)
        gap = merit.multiplier_gap()
        gain = max(1 / distance - self._s, 0)
        self._s += gain
        if gain > options.alpha1 or self._s >= (1 + options.alpha2) * self._s_at_p:  # (3.7)
            merit.set_p(1)
            self._s_at_p = self._s
        phi = 0.0
        if length != 1 and self._s - self._s_at_phi > 1:
            phi, self._s_at_phi = self._s - self._s_at_phi, self._s
        r1 = (3 + options.alpha3) * max(gap, min(1.0, distance**options.alpha4))  # (3.14 i)
        self._r2 = max(r1, self._r2) if length == 1 else max(r1, self._r2 - phi, self._r2 / 2)  # (3.14 ii)
        merit.set_unscaled_r(_power_of_ten(min(1e20, self._r2)))  # (3.14 iii)


Rule = Adaptive | Classic | Paper
RULES: dict[str, type[Rule]] = {"adaptive": Adaptive, "classic": Classic, "paper": Paper}
