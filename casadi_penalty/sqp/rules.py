"""The three rules for (p, r). Each poses (3.2), and sets the merit function for (3.3)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from casadi_penalty import kernel
from casadi_penalty.kernel import Step
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.workspace import Workspace

_ENOUGH_DESCENT = kernel.tuning().enough_descent


class _AfterTheStep(ABC):
    """Solves (3.2) with p = 0 and r = R, and chooses (p, r) afterwards.

    By (3.6) the step then also solves (3.2) for any r > |λ̃ − p|, with θ's slopes kept within ±R.
    """

    def __init__(self, work: Workspace, options: Options) -> None:
        self._work, self._qp, self._merit, self._options = work, work.qp, work.merit, options
        self._m = work.functions.problem.m
        # Of the latest step.
        self.length = 0.0

    def restart(self) -> None:
        self._work.iterate.rescaling = True
        self._forget()

    def solve_subproblem(self) -> Step | None:
        return self._work.step if self._work.calls.solve_subproblem(False) else None

    def update(self, step: Step) -> None:
        merit, least = self._merit, 0.0
        if self._qp.penalty_changed:
            self._forget()
        self._choose(step)
        # Raise r until the predicted decrease is at least ½|dᵀHd|, as (3.17) needs.
        while merit.prepare() < _ENOUGH_DESCENT * abs(step.curvature):
            least = 4 * least or tuning.FIRST_RAISE * max(step.multiplier, tuning.FIRST_RAISE)
            if least >= self._qp.penalty:
                merit.set_p(0)
                merit.set_r(self._qp.penalty)
                merit.prepare()
                return self._forget()
            merit.raise_r(2, 0, least)

    @abstractmethod
    def _forget(self) -> None:
        """The next choice of (p, r) is free."""

    @abstractmethod
    def _choose(self, step: Step) -> None: ...


class Adaptive(_AfterTheStep):
    """The paper's rule with one r for each constraint, and with r reset whenever p is."""

    def _forget(self) -> None:
        # The least D so far, and the cost and the violation at the last gain.
        self._kkt = self._cost = self._violation = math.inf

    def _choose(self, step: Step) -> None:
        options, kkt, cost = self._options, self._work.residuals.kkt, self._work.point.f
        if step.elastic:
            # D cannot vanish, so take the distance to a minimum of the penalty function.
            kkt = step.stationarity + abs(step.initial_violation - step.violation)
        # Far from any solution D need not fall, but a lower cost at no more violation is a gain too.
        as_feasible = step.initial_violation <= max(self._violation, tuning.TOLERATED * self._m)
        cheaper = as_feasible and cost < self._cost - tuning.CHEAPER * abs(self._cost)
        if reset := cheaper or kkt * (1 + options.alpha2) < self._kkt:  # (3.7)
            self._kkt, self._cost, self._violation = min(kkt, self._kkt), cost, step.initial_violation
            self._merit.set_p(1)
        least = tuning.LEAST_R * self._merit.scale() * (kkt**options.alpha4 if kkt < 1 else 1.0)
        self._merit.raise_r(0 if reset else 1, 3 + options.alpha3, least)  # (3.14)


class Classic(_AfterTheStep):
    """p = 0 and r > ‖λ‖: the penalty function that the paper improves on."""

    def _forget(self) -> None:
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

    def __init__(self, work: Workspace, options: Options) -> None:
        self._work, self._merit, self._options = work, work.merit, options

    def restart(self) -> None:
        self._work.iterate.rescaling = False
        # Of the latest step, until (p, r) have been adapted to it.
        self.length = 0.0
        # S now, when p last changed, and when φ was last positive; and r₂.
        self._s = self._s_at_p = self._s_at_phi = 0.0
        self._r2 = 1.0
        self._merit.set_p(1)
        self._merit.set_unscaled_r(self._r2)

    def solve_subproblem(self) -> Step | None:
        if self.length:
            self._adapt(self.length)
            self.length = 0.0
        self._merit.pose()
        return self._work.step if self._work.calls.solve_subproblem(True) else None

    def update(self, step: Step) -> None:
        """(p, r) were set before the subproblem."""
        self._merit.prepare()

    def _adapt(self, length: float) -> None:
        options, merit = self._options, self._merit
        kkt = max(self._work.residuals.dual + self._work.residuals.total_violation, 1e-100)
        gap = merit.multiplier_gap()
        gain = max(1 / kkt - self._s, 0)
        self._s += gain
        if gain > options.alpha1 or self._s >= (1 + options.alpha2) * self._s_at_p:  # (3.7)
            merit.set_p(1)
            self._s_at_p = self._s
        phi = 0.0
        if length != 1 and self._s - self._s_at_phi > 1:
            phi, self._s_at_phi = self._s - self._s_at_phi, self._s
        r1 = (3 + options.alpha3) * max(gap, min(1.0, kkt**options.alpha4))  # (3.14 i)
        self._r2 = max(r1, self._r2) if length == 1 else max(r1, self._r2 - phi, self._r2 / 2)  # (3.14 ii)
        merit.set_unscaled_r(_power_of_ten(min(1e20, self._r2)))  # (3.14 iii)


Rule = Adaptive | Classic | Paper
RULES: dict[str, type[Rule]] = {"adaptive": Adaptive, "classic": Classic, "paper": Paper}
