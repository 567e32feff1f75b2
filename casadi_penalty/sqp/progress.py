"""Whether a run still gains anything."""

from __future__ import annotations

import math
from typing import NamedTuple

from casadi_penalty.sqp.workspace import Workspace

# Iterations with neither a smaller D nor a scaled move of this size, before a run counts as standing still.
STILL, _NO_MOVE = 8, 1e-7
# D is smaller when it is below this share of its least so far.
_CLOSER = 0.9


class Patience(NamedTuple):
    """A run is given up after `iterations` in which neither the cost nor the violation fell by `share`."""

    iterations: int
    share: float


# While other ways are left to try, and when none is.
IMPATIENT, PATIENT = Patience(25, 0.1), Patience(50, 1e-4)

NO_PATIENCE = Patience(0, 0.0)

# A run with a scaled violation below this needs no better start, only more time.
NEARLY_FEASIBLE = 1e-3


class Progress:
    """A gain is an iterate that no earlier gain matches in both cost and violation, or a new least D."""

    def __init__(self, work: Workspace, patience: Patience) -> None:
        self._work, self._given, self._patience = work, patience, patience
        self._gains: list[tuple[float, float]] = []
        self._since_gain = self._still = 0
        self._least_distance = self._still_distance = math.inf

    def note(self, moved: float) -> None:
        work, residuals = self._work, self._work.residuals
        cost = 0.0 if work.costless else work.point.f
        if self._given is IMPATIENT:
            self._patience = PATIENT if residuals.largest_violation <= NEARLY_FEASIBLE else IMPATIENT
        share = self._patience.share
        violation, distance = residuals.total_violation, residuals.distance
        if distance < _CLOSER * self._still_distance or moved > _NO_MOVE or work.iterate.rescaled:
            self._still, self._still_distance = 0, distance
        else:
            self._still += 1
        if residuals.relative_primal <= work.iterate.tol:
            violation = 0.0
        self._since_gain += 1
        if distance < 0.5 * self._least_distance:
            self._since_gain, self._least_distance = 0, distance
        for other_cost, other_violation in self._gains:
            if cost >= other_cost and violation >= other_violation:
                return
        self._since_gain = 0
        # A constant in the cost must not hide its fall, so the cost's unit caps its size.
        size = min(abs(cost), 1 / work.iterate.cost_scale)
        self._gains = [gain for gain in self._gains if gain[0] < cost or gain[1] < violation]
        self._gains.append((cost - share * share * size, violation * (1 - share)))

    @property
    def standing_still(self) -> bool:
        return self._still >= STILL

    @property
    def crawling(self) -> bool:
        return self._since_gain >= self._patience.iterations
