"""Shows each iterate of a run to the kernel's monitor and to whoever watches, and makes the outcome."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.outcome import Candidate, Kind, Outcome
from casadi_penalty.sqp.result import Iteration, Point, Stop
from casadi_penalty.sqp.workspace import Workspace

# Sees an iterate, its number in the solve and its row of the history; a true result ends the solve.
Observer = Callable[[Point, int, Iteration], object]
# Sees x after a shortened step and at a stall; a true result ends the run.
Watch = Callable[[Vector], bool]

_KINDS, _STOPS = tuple(Kind), (None, *Stop)
_OF_THE_SOLVE = (Stop.MAX_ITER, Stop.MAX_TIME, Stop.INTERRUPTED, Stop.CALLBACK)
# A third of the time of a named tuple's own constructor.
_new = tuple.__new__


class Patience(NamedTuple):
    """How soon a run gives way to another."""

    # Whether other starts are left to try.
    brisk: bool = True
    # Whether a long run is set aside, to be resumed with fresh units and damping.
    bounded: bool = True
    # It is also set aside after so many iterates, if its violation has stayed above this.
    allowance: float = math.inf
    refuting: float = 0.0
    # The D that is acceptable, in a run whose end is only the start of another.
    enough: float = 0.0
    # Whether a stationary point that is no minimum is left.
    escapes: bool = True


class Monitor:
    def __init__(self, work: Workspace, options: Options) -> None:
        work.iterate.tol, self._work, self._x = options.tol, work, work.point.x
        limits = _tolerances(options), int(min(options.acceptable_iter, 1 << 30))
        self._kernel = own = kernel.Monitor(work.iterate, work.merit, *limits)
        self._best, self._last, self._point = _Copier(own.best), _Copier(own.last), _Copier(work.point)
        self.minimises_violation = own.minimises_violation

    def restart(
        self, budget: Budget, patience: Patience, observer: Observer | None, watch: Watch | None
    ) -> None:
        self._budget, self._observer, self._watch = budget, observer, watch
        self._kernel.restart(budget.max_iter + 1 - budget.iterates, patience)

    def record(self, length: float, moved: float) -> Stop | None:
        """Note the iterate that a step of this length and scaled size led to; return any reason to stop."""
        stop = _STOPS[self._kernel.record(length, moved, self._work.calls)]
        if self._observer is not None:
            number, (row,) = self.iterations, self._kernel.rows(self.iterations, Iteration)
            if self._observer(self._point.copy(), self._budget.iterates + number, row):
                return Stop.CALLBACK
        return Stop.KINK if 0 < length < 1 and stop is None and self.is_at_kink() else stop

    @property
    def kind(self) -> Kind:
        return _KINDS[self._kernel.kind]

    @property
    def iterations(self) -> int:
        return self._kernel.iterates - 1

    @property
    def is_spent(self) -> bool:
        return self._kernel.is_spent()

    def is_at_kink(self) -> bool:
        return self._watch is not None and self._watch(self._x)

    def judge_stall(self) -> None:
        """Say what an iterate is that the run cannot improve."""
        self._kernel.judge_stall(self._work.calls)

    def outcome(self, stop: Stop) -> Outcome:
        history, budget = self._kernel.rows(0, Iteration), self._budget
        budget.iterates += len(history)
        if stop in _OF_THE_SOLVE:
            budget.stop = stop
        if not history:
            undefined = self._work.undefined_start()
            return Outcome(stop, undefined, undefined, history)
        kind, is_best, index, least_minimum = self._kernel.conclude(budget.stop is None)
        last = self._last.candidate(_KINDS[kind])
        best = last if is_best else self._best.candidate(Kind.ORDINARY)
        return _new(Outcome, (stop, last, best, history, index, least_minimum))

    def measure(self) -> Candidate:
        """Return the iterate as a candidate, outside any run."""
        self._kernel.conclude(False)
        return self._last.candidate(Kind.ORDINARY)


def _tolerances(options: Options) -> tuple[float, ...]:
    """In the order of Tolerances in kernel/sqp/stopping.hpp."""
    solved = options.constr_viol_tol, options.dual_inf_tol, options.compl_inf_tol
    acceptable = (
        options.acceptable_violation,
        options.acceptable_dual_inf_tol,
        options.acceptable_compl_inf_tol,
    )
    others = options.acceptable_tol, options.acceptable_obj_change_tol, options.diverging_iterates_tol
    return tuple(map(float, solved + acceptable + others))


class _Copier:
    """Keeps the views of a point of the kernel's, which are dear to make."""

    def __init__(self, point: kernel.Point) -> None:
        self._point, self._views = point, (point.x, point.g, point.lam_x, point.lam_g)

    def copy(self) -> Point:
        x, g, lam_x, lam_g = self._views
        return _new(Point, (x.copy(), self._point.f, g.copy(), lam_x.copy(), lam_g.copy()))

    def candidate(self, kind: Kind) -> Candidate:
        assert isinstance(self._point, kernel.Mark)
        return _new(Candidate, (kind, self.copy(), *self._point.figures(), None, None))
