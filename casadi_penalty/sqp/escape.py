"""Ways off points that first derivatives cannot leave: saddles, maxima, and places with no derivative."""

from __future__ import annotations

import math

from casadi_penalty.sqp.hessians import Hessian
from casadi_penalty.sqp.merit import Theta
from casadi_penalty.sqp.workspace import Workspace

# Relative sizes of the seeded moves off a start where the model or its gradient does not exist ...
_NUDGES = (1e-3, 1e-2, 1e-2, 1e-1, 1e-1, 1.0, 1.0)
# ... and off a stationary point of the violation, as long as the verdict would still come early.
_KICKS = (0.1, 1.0, 1.0)
_LAST_KICK_ITERATION = 20
# ... and around a start that is stationary only because every slope vanishes there.
_PROBES = (0.1,) * 6
_MOST_SADDLES = 20
# Along negative curvature: r over the curvature, the share of dᵀHd by which θ must fall, how many times θ's
# rounding error that fall must be, and the shortest step.
_SMALL_R, _WANTED, _CLEAR, _SHORTEST = 1e-3, 0.05, 100, 1e-4
# A relative fall in the cost that is more than rounding, and the least kick that moves anything.
_CHEAPER, _LEAST_KICK = 1e-12, 1e-3


class Escape:
    """Each way out returns the length of its step, or 0 if it stays."""

    def __init__(self, work: Workspace, hessian: Hessian) -> None:
        self._work, self._hessian = work, hessian
        self._saddles = self._kicks = 0

    def start(self, nudge: bool) -> bool:
        """Accept the guess, or else a point close to it. Return whether there is one."""
        work = self._work
        work.iterate.start()
        if self._start_at_trial_point():
            return True
        fault = work.invalid
        for seed, size in enumerate(_NUDGES if nudge else ()):
            work.iterate.perturb(size, seed)
            if self._start_at_trial_point():
                return True
        work.iterate.start()
        work.invalid = fault
        return False

    def from_saddle(self, stationary: bool) -> float:
        return self._along_negative_curvature(stationary) or self._probe()

    def from_infeasibility(self, iteration: int) -> float:
        """The violation may be at a maximum or a saddle, or be stationary only by symmetry."""
        self._work.iterate.adopt_multipliers()
        self._hessian.reload()
        if length := self._along_negative_curvature(False) or self._kick(iteration):
            return length
        self._work.iterate.adopt_multipliers()
        return 0.0

    def _start_at_trial_point(self) -> bool:
        return self._work.evaluate_values() and self._hessian.start()

    def _along_negative_curvature(self, stationary: bool) -> float:
        work, merit = self._work, self._work.merit
        if not self._hessian.exact or self._saddles >= _MOST_SADDLES:
            return 0.0
        self._hessian.load()
        work.qp.restore_hessian()
        if not work.qp.negative_curvature():
            return 0.0
        self._saddles += 1
        curvature = merit.measure_step().curvature
        if stationary:
            # With p = λ and a small r, θ is the Lagrangian, which is what falls along this direction.
            merit.confine(math.inf)
            merit.set_p(1)
            merit.set_r(_SMALL_R * abs(curvature))
        theta, length = Theta(work), 1.0
        while (wanted := _WANTED * length**2 * curvature) < -_CLEAR * theta.noise and length > _SHORTEST:
            work.iterate.move(length)
            if work.evaluate_values() and theta.change() <= wanted and self._hessian.advance(False):
                return length
            length /= 2
        return 0.0

    def _probe(self) -> float:
        """Look around a start where the cost has no slope at all, such as a product of zeros."""
        work = self._work
        if work.subproblems.calls or work.iterate.gradient_size > 0:
            return 0.0
        cost = work.point.f
        for seed, size in enumerate(_PROBES):
            work.iterate.perturb(size, seed)
            cheaper = work.evaluate_values() and work.functions.f[0] < cost - _CHEAPER * abs(cost)
            if cheaper and work.merit.trial_violation() <= work.residuals.violation:
                work.iterate.start_afresh()
                if self._hessian.start():
                    return size
        return 0.0

    def _kick(self, iteration: int) -> float:
        if self._kicks == len(_KICKS) or iteration > _LAST_KICK_ITERATION:
            return 0.0
        size = _KICKS[self._kicks]
        self._kicks += 1
        while size > _LEAST_KICK:
            self._work.iterate.perturb(size, self._kicks)
            self._work.iterate.start_afresh()
            if self._start_at_trial_point():
                return size
            size /= 4
        return 0.0
