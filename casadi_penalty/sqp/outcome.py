"""How one run of Algorithm 1 ended, and the one comparison between points."""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

from casadi_penalty.arrays import Vector
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.result import Iteration, Point, Status, Stop


class Kind(Enum):
    """What a point is. The kernel's stopping test gives them by number."""

    ORDINARY = 0
    ACCEPTABLE = 1
    STATIONARY = 2
    UNBOUNDED = 3
    # At a local minimum of the violation, or about as far from feasibility as one.
    INFEASIBLE = 4
    # The model has no value here, or none along any step from here.
    UNDEFINED = 5


_CUT_SHORT = {
    Stop.MAX_ITER: Status.MAX_ITER,
    Stop.SET_ASIDE: Status.MAX_ITER,
    Stop.MAX_TIME: Status.MAX_TIME,
    Stop.INTERRUPTED: Status.USER_STOP,
    Stop.CALLBACK: Status.USER_STOP,
}
_FINISHED = {
    Kind.ORDINARY: Status.STALLED,
    Kind.ACCEPTABLE: Status.ACCEPTABLE,
    Kind.STATIONARY: Status.SOLVED,
    Kind.UNBOUNDED: Status.DIVERGING,
    Kind.INFEASIBLE: Status.INFEASIBLE,
    Kind.UNDEFINED: Status.INVALID_NUMBER,
}


def status_of(stop: Stop, kind: Kind) -> Status:
    """IPOPT's word for why a run stopped and what its point is."""
    if stop is Stop.CONVERGED and kind is Kind.STATIONARY:
        return Status.SOLVED  # spares two of an enumeration's slow hashes
    return _CUT_SHORT.get(stop) or _FINISHED[kind]


class Candidate(NamedTuple):
    """A point that a solve may return."""

    kind: Kind
    point: Point
    # The sum of the hard constraints' violations, which is 0 within the tolerance; and f with the soft ones'.
    violation: float
    cost: float
    # The largest violation in the solver's units, and what its unit of cost is in the user's.
    scaled_violation: float
    cost_unit: float
    inf_pr: float
    inf_du: float
    # At a kink, what only the lifted problem knows: the multipliers of its added constraints, and lam_p.
    lam_added: Vector | None = None
    lam_p: Vector | None = None

    @property
    def certified(self) -> bool:
        return self.kind is Kind.STATIONARY or self.kind is Kind.ACCEPTABLE

    def is_clearly_cheaper_than(self, other: Candidate) -> bool:
        size = min(other.cost_unit, max(abs(self.cost), abs(other.cost), tuning.DEARER * other.cost_unit))
        return other.cost - self.cost > tuning.DEARER * size


def better(first: Candidate, second: Candidate) -> Candidate:
    """The less violating or, of two feasible points, the cheaper. A tie goes to the second."""
    return first if (first.violation, first.cost) < (second.violation, second.cost) else second


class Outcome(NamedTuple):
    stop: Stop
    # Where the run ended, and its best iterate, which is often the same object.
    last: Candidate
    best: Candidate
    # The start first; empty if the model has no value there.
    history: tuple[Iteration, ...]
    # Which row of the history is the best.
    best_index: int = 0
    # The least violation at which the run found the violation stationary.
    least_minimum: float = math.inf
