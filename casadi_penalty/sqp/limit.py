"""R, the limit on the scaled multipliers. It is the price of leaving a linearised row violated."""

from __future__ import annotations

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.subproblem import Subproblem
from casadi_penalty.sqp.workspace import Workspace

# R at first, for each unit by which the scaled cost can change.
_FIRST = 100
# R is not raised once the cost is this small beside it.
_NO_COST = 1e-9
# A step that leaves more than this share of the violation is a reason to try a larger R ...
_POOR = 0.9
# ... which is clearly better if it accounts for this share of its own decrease in violation.
_CLEAR = 0.1
_MOST_RAISES = 3
# After a step this small, waiting for the next iterate would teach nothing.
_STUCK = 1e-3


class Limit:
    def __init__(self, work: Workspace, subproblem: Subproblem) -> None:
        self._work, self._subproblem = work, subproblem
        self.value = float(_FIRST)
        self._relaxed = False
        # Whether the latest solve changed the penalty function that the iteration is minimising.
        self.changed = True

    def solve(self) -> Step | None:
        """Solve (3.2) with p = 0 and r = R."""
        iterate = self._work.iterate
        self.changed = iterate.rescaled
        if self.changed:
            self.value = max(_FIRST * iterate.spread, iterate.multiplier_size * (1 if self._relaxed else 10))
        step = self._solve_within(self.value)
        if step is None:
            return None
        if step.relaxed:
            step = self._steer(step)
        if self._relaxed != (step.relaxed > 0):
            self._relaxed, self.changed = not self._relaxed, True
        if not self._relaxed and self.value < 2 * step.multiplier:
            self.value = 2 * step.multiplier
        return step

    def _solve_within(self, limit: float) -> Step | None:
        self._work.merit.confine(limit)
        return self._subproblem.solve()

    def _steer(self, step: Step) -> Step:
        """Multiply R by ten when a step does little for the violation, and again while that helps."""
        work = self._work
        for _ in range(_MOST_RAISES):
            poor = step.relaxed and step.violation > _POOR * step.before
            if not poor or work.iterate.cost_size < _NO_COST * self.value:
                break
            work.qp.keep()
            firmer = self._solve_within(10 * self.value)
            if firmer is None:
                work.qp.revert()
                work.merit.confine(self.value)
                break
            helped = step.violation - firmer.violation > _CLEAR * (step.before - firmer.violation)
            step, self.value, self.changed = firmer, 10 * self.value, True
            if not helped and step.norm > _STUCK:
                break
        return step
