"""Whether a run still gains anything."""

from __future__ import annotations

import math
from enum import Enum, auto

from casadi_penalty.sqp.workspace import Workspace

# Iterations with neither a smaller D nor a scaled move of this size, before a run counts as standing still.
STILL, _NO_MOVE = 8, 1e-7
# D is smaller when it is below this share of its least so far, and a gain when below the second.
_CLOSER, MUCH_CLOSER = 0.9, 0.5
# A run with a scaled violation below this needs no better start, only more time.
NEARLY_FEASIBLE = 1e-3
# A run is given up after so many iterations in which the violation has not fallen by this share, nor the
# cost by its square: while other ways are left to try, and when none is.
_BRISK, _SLOW = (25, 0.1), (50, 1e-4)
# A run is set aside after this many iterations, and one more for every so many variables and rows.
_LONGEST, _SIZE_AN_ITERATION = 100, 20
# But it goes on for this many more whenever, nearly feasible, its cost has fallen by the first share or D
# by the second factor.
_REPRIEVE, _CHEAPER, _CONVERGING = 50, 0.03, 10


class Patience(Enum):
    # Only the start is judged.
    NONE = auto()
    # Other ways are left to try.
    LITTLE = auto()
    # No other way is left, but a long run gains from a restart with fresh units and damping.
    MUCH = auto()
    # This is the only run.
    ALL = auto()


class Progress:
    """A gain is an iterate that no earlier gain matches in both cost and violation, or a much smaller D."""

    def __init__(self, work: Workspace, patience: Patience) -> None:
        self._work, self._patience, self._hasty = work, patience, patience is Patience.NONE
        # Iterations until the run is set aside.
        self.left = math.inf if patience is Patience.ALL else _LONGEST + work.size // _SIZE_AN_ITERATION
        self._gains: list[tuple[float, float]] = []
        self._since_gain = self._still = 0
        self._least_distance = self._still_distance = math.inf
        # The cost and D that would earn a reprieve.
        self._wanted = (math.inf, math.inf)

    def note(self, moved: float) -> bool:
        """Take in the iterate that a scaled move of this size led to; return whether the run is stuck."""
        work = self._work
        distance = work.residuals.distance
        if moved > _NO_MOVE or distance < _CLOSER * self._still_distance or work.iterate.rescaled:
            self._still, self._still_distance = 0, distance
        else:
            self._still += 1
        if self.left < _REPRIEVE:
            self._reprieve(distance)
        self.left -= 1
        if distance < MUCH_CLOSER * self._least_distance:
            self._since_gain, self._least_distance = 0, distance
            return self._hasty
        far = work.residuals.largest_violation > NEARLY_FEASIBLE
        wait, share = _BRISK if far and self._patience is Patience.LITTLE else _SLOW
        self._since_gain = 0 if self._is_gain(share) else self._since_gain + 1
        return self._still >= STILL or self._since_gain >= wait or self._hasty

    def _reprieve(self, distance: float) -> None:
        cost, (cheap, close) = self._work.point.f, self._wanted
        if self._work.residuals.largest_violation <= NEARLY_FEASIBLE and (cost < cheap or distance < close):
            self.left = _REPRIEVE
            self._wanted = min(cheap, cost - _CHEAPER * abs(cost)), min(close, distance / _CONVERGING)

    def _is_gain(self, share: float) -> bool:
        work, residuals = self._work, self._work.residuals
        cost = 0.0 if work.costless else work.point.f
        violation = residuals.total_violation if residuals.relative_primal > work.iterate.tol else 0.0
        for other_cost, other_violation in self._gains:
            if cost >= other_cost and violation >= other_violation:
                return False
        # A constant in the cost must not hide its fall, so the cost's unit caps its size.
        size = min(abs(cost), 1 / work.iterate.cost_scale)
        self._gains = [gain for gain in self._gains if gain[0] < cost or gain[1] < violation]
        self._gains.append((cost - share * share * size, violation * (1 - share)))
        return True
