"""When to stop, and the record of the iterates over all attempts."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from casadi_penalty.arrays import Vector
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.progress import MUCH_CLOSER, STILL, Patience, Progress
from casadi_penalty.sqp.result import Iteration, Status
from casadi_penalty.sqp.verdicts import CLOSE, Judge
from casadi_penalty.sqp.workspace import Workspace

# Iterates diverge once x, or the fall in f, exceeds its size at the start by this factor.
_DIVERGENCE = 1e15
# A fall in the scaled cost that is more than noise.
_CHEAPER = 1e-6
# A verdict of infeasibility is put to the test for at most this many times the first attempt's length ...
_APPEAL = 1.5
# ... and falls once the violation is below this share of what seemed its least.
_REFUTED = 0.5


class Monitor:
    def __init__(
        self,
        work: Workspace,
        options: Options,
        max_iter: int,
        deadline: float,
        observer: Callable[[], bool] | None,
        on_cut: Callable[[Vector], bool] | None = None,
    ) -> None:
        self._work, self._residuals, self._options = work, work.residuals, options
        self._max_iter, self._deadline, self._observer, self._on_cut = max_iter, deadline, observer, on_cut
        work.iterate.tol = options.tol
        self.judge = Judge(work, options)
        self.history: list[Iteration] = []
        # The iterate that is acceptable, or else of the lowest rank; the kernel keeps a copy.
        self.best = 0
        self._best_rank = (math.inf, math.inf)
        self.best_is_acceptable = False
        self._factorisations = 0
        self._x_limit = self._f_limit = math.inf
        # The violation that would refute a verdict of infeasibility, and the last iteration at which it may.
        self._refuting, self._appeal_ends = math.inf, math.inf
        self._first_attempt = 0

    def begin(self, patience: Patience, resumed: bool) -> None:
        """A new attempt starts, perhaps where another got stuck."""
        self._first_attempt = self._first_attempt or len(self.history)
        self.progress = Progress(self._work, patience)
        self._settled, self._was_stuck_here = False, resumed
        # Acceptable iterates since D last halved, and D then.
        self._acceptable, self._acceptable_distance = 0, math.inf

    def record(self, length: float, moved: float, penalty: tuple[float, float] = (0.0, 0.0)) -> Status | None:
        """Note the iterate that a step of this length and scaled size led to; return any reason to stop."""
        work, residuals, f = self._work, self._residuals, self._work.point.f
        if not self.history:
            self._x_limit = _DIVERGENCE * max(1.0, work.iterate.x_size)
            self._f_limit = f - _DIVERGENCE * max(1.0, abs(f), 1 / work.iterate.cost_scale)
        qp, tol = work.qp, self._options.tol
        count = qp.factorisations
        step = (moved / length, qp.proximal + qp.shift) if length else (0.0, 0.0)
        row = (f, residuals.primal, residuals.dual, length, *penalty, count - self._factorisations, *step)
        self.history.append(tuple.__new__(Iteration, row))  # a third of the time of Iteration(...)
        self._factorisations = count
        self._settled = moved <= tol and self.judge.is_newtons(length)
        solved = acceptable = False
        if residuals.relative_dual <= self.judge.loosest:
            solved = self.judge.passes(tol, moved)
            acceptable = solved or self.judge.passes(self._options.acceptable_tol, moved)
        stuck = not solved and self.progress.note(moved)
        if self._was_stuck_here:
            self._was_stuck_here = False
            acceptable |= residuals.distance <= tol and bool(self.judge.allow_for_noise(False))
        self._keep_if_best(acceptable)
        if self._observer is not None and self._observer():
            return Status.USER_STOP
        if solved:
            return Status.SOLVED
        return Status.USER_STOP if 0 < length < 1 and self._cut() else self._verdict(stuck)

    def _keep_if_best(self, acceptable: bool) -> None:
        if not acceptable:
            self._acceptable, self._acceptable_distance = 0, math.inf
        elif (distance := self._residuals.distance) < MUCH_CLOSER * self._acceptable_distance:
            self._acceptable, self._acceptable_distance = 1, distance
        else:
            self._acceptable += 1
        acceptable = acceptable and not self._work.costless
        rank = self.rank()
        if (
            self.best_is_acceptable
            and rank[1] < self._best_rank[1] - _CHEAPER / self._work.iterate.cost_scale
        ):
            self.best_is_acceptable = False  # it was a saddle, or near one
        if acceptable or (rank <= self._best_rank and not self.best_is_acceptable):
            self.best, self._best_rank, self.best_is_acceptable = len(self.history) - 1, rank, acceptable
            self._work.iterate.keep_as_best()

    def rank(self, scaled_violation: float = 0.0) -> tuple[float, float]:
        """The iterate's violation, unless it is within `tol` or the given size, and then its cost."""
        residuals = self._residuals
        largest = residuals.largest_violation
        met = largest <= scaled_violation or (
            largest <= CLOSE and residuals.relative_primal <= self._options.tol
        )
        return 0.0 if met else residuals.total_violation, self._work.point.f

    @property
    def best_is_feasible(self) -> bool:
        return self._best_rank[0] == 0

    def _cut(self) -> bool:
        return self._on_cut is not None and self._on_cut(self._work.point.x)

    def _verdict(self, stuck: bool) -> Status | None:
        if self._acceptable >= self._options.acceptable_iter > 0:
            return Status.ACCEPTABLE
        if self._work.point.f < self._f_limit or self._work.iterate.x_size > self._x_limit:
            return Status.DIVERGING
        if stuck:
            return self.stalled()
        return self.out_of_budget() or (Status.STALLED if self.progress.left < 0 else None)

    def out_of_budget(self) -> Status | None:
        if len(self.history) > self._max_iter:
            return Status.MAX_ITER
        if len(self.history) > self._appeal_ends and self._found_infeasible:
            return Status.INFEASIBLE
        return Status.MAX_TIME if perf_counter() > self._deadline else None

    def stalled(self) -> Status:
        """Judge a point that the run cannot improve."""
        if self._cut():
            return Status.USER_STOP
        if status := self.judge.allow_for_noise(self._settled):
            self._keep_if_best(True)
            return status
        invalid = self._work.invalid
        blocked = invalid is not None and self._work.subproblems.calls - invalid[1] <= STILL // 2
        return Status.INVALID_NUMBER if blocked else Status.STALLED

    def note_infeasible(self) -> None:
        """An attempt has ended at a minimum of the violation."""
        if not self._found_infeasible:
            self._refuting = _REFUTED * self._residuals.total_violation
            self._appeal_ends = len(self.history) + _APPEAL * (self._first_attempt or len(self.history))

    @property
    def _found_infeasible(self) -> bool:
        return self._best_rank[0] > self._refuting

    def conclude(self, status: Status) -> Status:
        """The word for the whole solve, given that of the attempt which tells most."""
        if status.success or status is Status.USER_STOP:
            return status
        if self.best_is_acceptable and status not in (Status.MAX_ITER, Status.MAX_TIME):
            return Status.ACCEPTABLE
        if self._found_infeasible:
            return Status.INFEASIBLE
        return Status.STALLED if status is Status.INFEASIBLE and self.best_is_feasible else status

    def prefers_best(self, status: Status) -> bool:
        """Whether to return the recorded best iterate, not the last."""
        if status in (Status.DIVERGING, Status.USER_STOP):
            return False
        if status in (Status.MAX_ITER, Status.MAX_TIME):
            return self.history[self.best].obj <= self.history[-1].obj
        return True
