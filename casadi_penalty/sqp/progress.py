"""Whether a run still gains anything."""

from __future__ import annotations

import math
from typing import NamedTuple

from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.result import Stop
from casadi_penalty.sqp.workspace import Workspace


class Patience(NamedTuple):
    """How soon a run gives way to another."""

    # Whether other starts are left to try.
    brisk: bool = True
    # Whether a long run is set aside, to be resumed with fresh units and damping.
    bounded: bool = True
    # It is also set aside after so many iterates, if its violation has stayed above this.
    allowance: float = math.inf
    refuting: float = 0.0


class Progress:
    """A gain is an iterate that a filter of cost and violation accepts, or one whose D has halved."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._residuals = work, work.residuals

    def restart(self, patience: Patience) -> None:
        self._patience, self._allowance = patience, patience.allowance
        # Iterations until the run is set aside.
        self._left = (
            tuning.LONGEST + self._work.size // tuning.SIZE_AN_ITERATION if patience.bounded else math.inf
        )
        self._filter: list[tuple[float, float]] = []
        self._since_gain = self._still = 0
        self._least_kkt = self._still_kkt = math.inf
        # The cost and D that would earn more iterations.
        self._wanted = (math.inf, math.inf)

    def note(self, moved: float) -> Stop | None:
        """Take in the iterate that a scaled move of this size led to."""
        residuals = self._residuals
        kkt = residuals.kkt
        if moved > tuning.FREE_PASS or kkt < 0.9 * self._still_kkt or self._work.iterate.rescaled:
            self._still, self._still_kkt = 0, kkt
        else:
            self._still += 1
        if self._left < tuning.REPRIEVE:
            self._extend(kkt)
        self._left -= 1
        if self._allowance < math.inf:
            self._allowance = (
                math.inf if residuals.total_violation < self._patience.refuting else self._allowance - 1
            )
        if kkt < self._least_kkt / 2:
            self._since_gain, self._least_kkt = 0, kkt
        else:
            far = residuals.largest_violation > tuning.NEARLY_FEASIBLE
            wait, share = tuning.BRISK if far and self._patience.brisk else tuning.SLOW
            self._since_gain = 0 if self._passes_filter(share) else self._since_gain + 1
            if self._still >= tuning.STILL or self._since_gain >= wait:
                return Stop.STALLED
        return Stop.SET_ASIDE if self._left < 0 or self._allowance <= 0 else None

    def _extend(self, kkt: float) -> None:
        cost, (cheap, close) = self._work.point.f, self._wanted
        if self._residuals.largest_violation <= tuning.NEARLY_FEASIBLE and (cost < cheap or kkt < close):
            self._left = tuning.REPRIEVE
            self._wanted = (
                min(cheap, cost - tuning.EARNED_BY_COST * abs(cost)),
                min(close, kkt / tuning.EARNED_BY_KKT),
            )

    def _passes_filter(self, share: float) -> bool:
        work, residuals = self._work, self._residuals
        cost = 0.0 if work.restoring else work.point.f
        violation = 0.0 if residuals.feasible else residuals.total_violation
        for other_cost, other_violation in self._filter:
            if cost >= other_cost and violation >= other_violation:
                return False
        # A constant in the cost must not hide its fall, so the cost's unit caps its size.
        size = min(abs(cost), 1 / work.iterate.cost_scale)
        self._filter = [entry for entry in self._filter if entry[0] < cost or entry[1] < violation]
        self._filter.append((cost - share * share * size, violation * (1 - share)))
        return True
