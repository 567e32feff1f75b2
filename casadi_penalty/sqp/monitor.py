"""Judges each iterate of a run, keeps the record of them, and says when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.outcome import Candidate, Kind, Outcome
from casadi_penalty.sqp.progress import Patience, Progress
from casadi_penalty.sqp.result import Iteration, Point, Stop
from casadi_penalty.sqp.workspace import Workspace

# Sees an iterate and its row of the history; a true result ends the solve.
Observer = Callable[[Point, Iteration], object]
# Sees x after a shortened step and at a stall; a true result ends the run.
Watch = Callable[[Vector], bool]

_KINDS = tuple(Kind)
_ORDINARY, _ACCEPTABLE, _STATIONARY = _KINDS[:3]


class Monitor:
    def __init__(self, work: Workspace, options: Options) -> None:
        self._work, self._residuals, self._acceptable_iter = work, work.residuals, options.acceptable_iter
        work.iterate.tol = options.tol
        self._test = kernel.StoppingTest(work.iterate, options.acceptable_tol, options.constr_viol_tol)
        self._record = record = kernel.History(work.iterate, work.merit)
        self._best, self._kept, self._point = _Copier(record.best), _Copier(record.kept), _Copier(work.point)
        self._progress = Progress(work)

    def restart(
        self, budget: Budget, patience: Patience, observer: Observer | None, watch: Watch | None
    ) -> None:
        self.budget, self._observer, self._watch = budget, observer, watch
        self.kind = _ORDINARY
        self._history: list[Iteration] = []
        # The cost at the latest acceptable iterate; those in a row since D last halved; and D then.
        self._acceptable_cost, self._acceptable, self._acceptable_kkt = -math.inf, 0, math.inf
        self._record.restart()
        self._progress.restart(patience)

    def record(self, length: float, moved: float) -> Stop | None:
        """Note the iterate that a step of this length and scaled size led to; return any reason to stop."""
        if not self._history:
            self._test.restart()
        self.kind = kind = _KINDS[self._test.judge(length, moved, self._work.probe_values)]
        # A third of the time of Iteration(...).
        self._history.append(row := tuple.__new__(Iteration, self._record.add(length, moved)))
        self.budget.iterates += 1
        if self._observer is not None and self._observer(self._point.copy(), row):
            self.budget.stop = Stop.CALLBACK
            return Stop.CALLBACK
        if kind is _STATIONARY or (self._note_acceptable() if kind is _ACCEPTABLE else self._note_other()):
            return Stop.CONVERGED
        if kind is Kind.UNBOUNDED:
            return Stop.DIVERGED
        if 0 < length < 1 and self.is_at_kink():
            return Stop.KINK
        return self._progress.note(moved) or self.budget.refusal()

    @property
    def iterations(self) -> int:
        return len(self._history) - 1

    def _note_acceptable(self) -> bool:
        self._record.keep()
        self._acceptable_cost = self._work.point.f
        if (residual := self._residuals.kkt) < self._acceptable_kkt / 2:
            self._acceptable, self._acceptable_kkt = 0, residual
        self._acceptable += 1
        return self._acceptable >= self._acceptable_iter > 0

    def _note_other(self) -> bool:
        if self._acceptable_cost > -math.inf:
            self._acceptable, self._acceptable_kkt = 0, math.inf
            if self._work.point.f < self._acceptable_cost - tuning.CHEAPER / self._work.iterate.cost_scale:
                self._acceptable_cost = -math.inf  # that one was near a saddle
        return False

    def minimises_violation(self, step: kernel.Step) -> bool:
        if step.elastic and self._test.minimises_violation():
            self.kind = Kind.INFEASIBLE
            return True
        return False

    def is_at_kink(self) -> bool:
        return self._watch is not None and self._watch(self._work.point.x)

    def judge_stall(self) -> None:
        """Say what an iterate is that the run cannot improve."""
        self.kind = _KINDS[self._test.judge_stall(self._work.probe_values)]
        if self.kind is _ORDINARY and self._work.was_lately_undefined():
            self.kind = Kind.UNDEFINED

    def outcome(self, stop: Stop) -> Outcome:
        history, record, kind = tuple(self._history), self._record, self.kind
        if not history:
            undefined = self._work.undefined_start()
            return Outcome(stop, undefined, undefined, history)
        if kind is not _STATIONARY and self._acceptable_cost > -math.inf and self.budget.stop is None:
            kind = _ACCEPTABLE  # an acceptable iterate stands if the run finds nothing better
        else:
            record.keep()
        last = self._kept.candidate(kind)
        index = record.best.index
        best = last if index == record.kept.index else self._best.candidate(_ORDINARY)
        return Outcome(stop, last, best, history, index)

    def measure(self) -> Candidate:
        """Return the iterate as a candidate, outside any run."""
        self._record.keep()
        return self._kept.candidate(_ORDINARY)


class _Copier:
    """Keeps the views of a point of the kernel's, which are dear to make."""

    def __init__(self, point: kernel.Point) -> None:
        self._point, self._views = point, (point.x, point.g, point.lam_x, point.lam_g)

    def copy(self) -> Point:
        x, g, lam_x, lam_g = self._views
        return tuple.__new__(Point, (x.copy(), self._point.f, g.copy(), lam_x.copy(), lam_g.copy()))

    def candidate(self, kind: Kind) -> Candidate:
        return tuple.__new__(Candidate, (kind, self.copy(), *self._point.figures(), None, None))  # type: ignore[attr-defined]
