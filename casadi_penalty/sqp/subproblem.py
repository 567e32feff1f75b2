"""Subproblem (3.2): which of the kernel's methods to try, in what order, and how exactly."""

from __future__ import annotations

from time import perf_counter

from casadi_penalty.kernel import GAVE_UP, SOLVED, WRONG_INERTIA, Step
from casadi_penalty.sqp.damping import NEGLIGIBLE, Damping
from casadi_penalty.sqp.workspace import Workspace

# Active-set steps allowed from the last iteration's active set, and from the interior point's.
_WARM_STEPS, _POLISH_STEPS = 6, 3
# Scaled sizes of a step: below the first its active set is worth polishing, and below the second the
# next subproblem probably shares it.
_POLISHED, _SETTLED = 0.1, 0.01
# With fewer variables and rows than this, a factorisation costs less than an iteration's overhead.
_SMALL = 100
# From this size on factorisations are most of the time, so a gap of up to 1 may be this many times D,
# as long as the violation shows that the linearised rows are themselves that inexact.
_LARGE, _EASING = 2000, 10
# The duality gap that may be left, over what the step gains; never more than D, so it vanishes with D.
_LOOSEST, _LOOSEST_IF_SMALL, _TIGHT = 2.0, 0.1, 1e-4
# Active-set steps seldom recover from more wrong guesses than this, and one more for every so many
# variables and rows.
_MOST_SWAPS, _SIZE_A_SWAP = 30, 200
# The first duality gap is this many times what the last step gained or, with none, what the cost can vary;
# and never less than the third number.
_GAP_A_GAIN, _GAP_A_SPREAD, _LEAST_GAP = 3, 100, 1e-8
# (3.17) asks for a decrease of ½|dᵀHd|. An exact solution may give just that, so leave room for rounding.
ENOUGH_DESCENT = 0.49
# A scaled step or residual this small gains too little to measure.
_ROUNDING = 1e-7
# Steps with a convexified H before the first look for negative curvature, and the scaled violation up to
# which a step along it means anything.
_FIRST_LOOK, _NEARLY_FEASIBLE = 5, 1e-4


class Subproblem:
    def __init__(self, work: Workspace, damping: Damping) -> None:
        self._work, self._qp, self._measure, self._damping = work, work.qp, work.merit.measure_step, damping
        self._small, self._large = work.size < _SMALL, work.size >= _LARGE
        self._most_swaps = _MOST_SWAPS + work.size // _SIZE_A_SWAP
        self._outcome = GAVE_UP
        self._settled, self._resumable = True, False
        # What the last interior-point step gained, in the cost's units, and D at that time.
        self._gain = self._distance = 0.0
        # Whether the latest step proved H positive definite along the active constraints.
        self.proved_convex = False
        # Steps in a row for which H had to be convexified.
        self._bent, self._next_look, self._convexified = 0, _FIRST_LOOK, False

    def after_step(self, step: Step, length: float) -> None:
        self._damping.after_step(step, length)
        self._bent = self._bent + 1 if self._convexified else 0
        self._settled = self._settled or length * step.norm < _SETTLED

    def bends(self) -> bool:
        """Whether H has been indefinite for so long that a step along its curvature is worth a try."""
        if self._bent < self._next_look or self._work.residuals.largest_violation > _NEARLY_FEASIBLE:
            return False
        self._bent, self._next_look = 0, 2 * self._next_look
        return True

    def solve(self) -> Step | None:
        """Return a step that lowers the model, or None if the kernel cannot find one."""
        started, meter = perf_counter(), self._work.subproblems
        try:
            return self._solve()
        finally:
            meter.calls += 1
            meter.seconds += perf_counter() - started

    def _solve(self) -> Step | None:
        damping = self._damping
        if self._work.iterate.rescaled:
            damping.follow_units()
        damping.lift()
        self.proved_convex = self._resumable = self._convexified = False
        if step := self._active_set():
            self.proved_convex = damping.proximal <= NEGLIGIBLE and not step.doubtful
            return step
        if self._qp.has_inequalities or self._outcome != WRONG_INERTIA:
            self._settled = self._small
        if not (step := self._interior_point()):
            damping.convexify()
            self._convexified = True
            while not (step := self._active_set() or self._interior_point()):
                if not damping.strengthen(self._outcome != GAVE_UP):
                    return None
        return self._polish(step) if self._small or step.norm < _POLISHED else step

    def _descent(self) -> Step | None:
        """Return the kernel's solution if (3.17) holds for it: an indefinite model has other local minima."""
        if self._outcome != SOLVED:
            return None
        step = self._measure()
        if step.decrease >= ENOUGH_DESCENT * abs(step.curvature) or step.norm < _ROUNDING:
            return step
        # Next to a solution the decrease is lost in the rows' rounding errors, which R magnifies.
        return step if step.curvature >= 0 and self._work.residuals.distance < _ROUNDING else None

    def _active_set(self) -> Step | None:
        self._outcome = GAVE_UP
        if self._settled or not self._qp.has_inequalities:
            self._outcome = self._qp.active_set(_WARM_STEPS, self._most_swaps)
        return self._descent()

    def _interior_point(self) -> Step | None:
        qp, distance = self._qp, self._work.residuals.distance
        if self._outcome == WRONG_INERTIA and not qp.has_inequalities:
            return None  # it would factor the same matrix
        looseness = min(_LOOSEST_IF_SMALL if self._small else _LOOSEST, distance)
        if self._large:
            error = min(distance, _EASING * self._work.residuals.largest_violation)
            looseness = max(looseness, min(1.0, _EASING * error))
        if self._resumable:
            self._outcome = qp.resume_interior_point(looseness)
        else:
            self._outcome = qp.interior_point(self._first_gap(distance), looseness)
        step = self._descent()
        # A loose solution need not be a descent direction, though the exact one is.
        while not step and self._outcome == SOLVED and looseness > _TIGHT and self._measure().curvature >= 0:
            looseness /= 10
            self._outcome = qp.resume_interior_point(looseness)
            step = self._descent()
        self._resumable = self._outcome == WRONG_INERTIA
        if not self._resumable:
            self._gain, self._distance = qp.gained / self._work.iterate.cost_scale if step else 0.0, distance
        return step

    def _first_gap(self, distance: float) -> float:
        """The warm start: a duality gap a little above what this step can be expected to gain."""
        iterate = self._work.iterate
        if self._gain and self._distance:
            gap = _GAP_A_GAIN * self._gain * iterate.cost_scale * min(1.0, distance / self._distance)
        else:
            gap = max(_GAP_A_SPREAD * iterate.spread, iterate.multiplier_size) * min(1.0, distance)
        return max(gap, _LEAST_GAP)

    def _polish(self, step: Step) -> Step:
        """Try the true H on the active set just found, which gives Newton's step where there is one."""
        qp = self._qp
        if not qp.has_inequalities and not step.relaxed:
            return step
        self._damping.lift()
        self._outcome = qp.active_set(_POLISH_STEPS, self._most_swaps)
        if polished := self._descent():
            self._settled, self._convexified = True, False
            return polished
        if self._outcome == SOLVED:
            qp.undo_active_set()
        return step
