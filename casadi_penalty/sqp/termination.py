"""When to stop, and the record of the iterates."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from casadi_penalty.arrays import Vector
from casadi_penalty.kernel import Step
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Iteration, Status
from casadi_penalty.sqp.workspace import Workspace

# Rounding errors may excuse a relative residual of up to this many times `tol`, and no more.
_ROUNDING_CAP = 100
# Iterates diverge once x, or the fall in f, exceeds its size at the start by this factor.
_DIVERGENCE = 1e15
# The violation is stationary when a step can remove no more than this share of it, though the cost's
# gradient and H d are no more than this share of the multipliers.
_STATIONARY_VIOLATION = 1e-7
_NEGLIGIBLE_COST = 1e-6
# Iterations with neither a smaller residual nor a move to speak of, before giving up.
_PATIENCE = 8
# A scaled step that is too long to be the last few of Newton's method.
_TRAVELLING = 1e-3
# With a larger proximal term, a short step is no sign of convergence.
_NEWTON_PROXIMAL = 1e-8
# A scaled residual beyond this is real, however small it is in the user's units.
_CLOSE = 1e-4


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
        self._work, self._residuals = work, work.residuals
        self._max_iter, self._deadline, self._observer, self._on_cut = max_iter, deadline, observer, on_cut
        self._options = options
        work.iterate.tol = self._tol = options.tol
        self.history: list[Iteration] = []
        # The iterate with the least violation, and then the least cost; the kernel keeps a copy.
        self.best = 0
        self._best_key = (math.inf, math.inf)
        self._factorisations = self._idle = 0
        self._least_distance = math.inf
        self._x_limit = self._f_limit = math.inf
        self._settled = False

    def record(self, length: float, moved: float, penalty: tuple[float, float] = (0.0, 0.0)) -> Status | None:
        """Note the iterate that a step of this length and scaled size led to; return any reason to stop."""
        work, residuals, f = self._work, self._residuals, self._work.point.f
        if not self.history:
            self._x_limit = _DIVERGENCE * max(1.0, work.iterate.x_size)
            self._f_limit = f - _DIVERGENCE * max(1.0, abs(f), 1 / work.iterate.cost_scale)
        r, gap = penalty
        count = work.qp.factorisations
        key = (residuals.total_violation if residuals.relative_primal > self._tol else 0.0, f)
        if key <= self._best_key:
            self.best, self._best_key = len(self.history), key
            work.iterate.keep_as_best()
        self.history.append(
            Iteration(f, residuals.primal, residuals.dual, length, r, gap, count - self._factorisations)
        )
        self._factorisations = count
        self._settled = length == 1 and moved <= self._tol and work.qp.proximal <= _NEWTON_PROXIMAL
        if residuals.distance < 0.9 * self._least_distance or moved > 1e-7 or work.iterate.rescaled:
            self._idle, self._least_distance = 0, residuals.distance
        else:
            self._idle += 1
        if self._observer is not None and self._observer():
            return Status.USER_STOP
        status = self._verdict(moved)
        cut = status is None and 0 < length < 1 and self._on_cut is not None and self._on_cut(work.point.x)
        return Status.USER_STOP if cut else status

    def _verdict(self, moved: float) -> Status | None:
        if self._near(_ROUNDING_CAP * self._tol) and self._work.iterate.converged(self._tol, moved > _TRAVELLING):
            return Status.SOLVED
        if self._work.point.f < self._f_limit or self._work.iterate.x_size > self._x_limit:
            return Status.DIVERGING
        if self._idle >= _PATIENCE:
            return self.stalled()
        return self.out_of_budget()

    def out_of_budget(self) -> Status | None:
        if len(self.history) > self._max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if perf_counter() > self._deadline else None

    def stalled(self) -> Status:
        """Judge a point that cannot be improved.

        Noise in the model may keep single entries above their tolerance. The point still counts if it is
        near a solution in its own units, and `tol` is met by the residuals or by Newton's step.
        """
        residuals, exact = self._residuals, self._work.functions.second_order
        # Without H the cost's unit is its gradient, which at a solution is noise.
        close = (residuals.distance if exact else residuals.violation) <= max(_CLOSE, self._tol)
        if close and self._near(self._tol * (_ROUNDING_CAP if self._settled else 1)):
            return Status.SOLVED
        invalid = self._work.invalid
        blocked = invalid is not None and self._work.subproblems.calls - invalid[1] <= _PATIENCE // 2
        return Status.INVALID_NUMBER if blocked else Status.STALLED

    def prefers_best(self, status: Status) -> bool:
        """Whether to return the recorded best iterate, not the last: it is, if it is no worse in cost too."""
        if status in (Status.DIVERGING, Status.USER_STOP):
            return False
        return status is Status.INFEASIBLE or self.history[self.best].obj <= self.history[-1].obj

    def is_infeasible(self, step: Step) -> bool:
        """Whether the violation is positive and stationary."""
        violation = step.before
        return (
            step.relaxed > 0
            and violation - step.violation <= _STATIONARY_VIOLATION * violation
            and (self._residuals.relative_primal > self._tol or violation > max(_CLOSE, self._tol))
            and max(self._work.iterate.gradient_size, step.pull) <= _NEGLIGIBLE_COST * step.multiplier
        )

    def _near(self, tolerance: float) -> bool:
        residuals = self._residuals
        feasible = (
            residuals.relative_primal <= tolerance and residuals.primal <= self._options.constr_viol_tol
        )
        return feasible and residuals.relative_dual <= tolerance
