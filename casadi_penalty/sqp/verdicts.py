"""What the current iterate is: a solution to some tolerance, or a stationary point of the violation."""

from __future__ import annotations

import math

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Status
from casadi_penalty.sqp.workspace import Workspace

# Rounding errors may excuse a relative residual of up to this many times `tol`, and no more.
_ROUNDING_CAP = 100
# The violation is stationary when a step can remove no more than this share of it, though the cost's
# gradient and H d are no more than this share of the multipliers.
_STATIONARY_VIOLATION = 1e-7
_NEGLIGIBLE_COST = 1e-6
# A scaled step that is too long to be the last few of Newton's method.
_TRAVELLING = 1e-3
# With a larger proximal term, a short step is no sign of convergence.
_NEWTON_PROXIMAL = 1e-8
# A scaled residual beyond this is real, however small it is in the user's units.
CLOSE = 1e-4


class Judge:
    def __init__(self, work: Workspace, options: Options) -> None:
        self._work, self._residuals, self._options = work, work.residuals, options
        self._cap = _ROUNDING_CAP * options.tol
        # No point with a larger relative residual passes any test.
        self.loosest = max(self._cap, options.acceptable_tol)

    def passes(self, tolerance: float, moved: float) -> bool:
        """The stopping test, after a scaled move of this size."""
        return (
            self._near(max(self._cap, tolerance))
            and self._work.iterate.converged(tolerance, moved > _TRAVELLING)
            and self._balanced(tolerance)
        )

    def is_newtons(self, length: float) -> bool:
        return length == 1 and self._work.qp.proximal <= _NEWTON_PROXIMAL

    def allow_for_noise(self, settled: bool) -> Status | None:
        """Judge a point that cannot be improved; `settled` says that Newton's step to it was within `tol`.

        Noise in the model may keep single entries above their tolerance. The point still counts if it is
        near a solution in its own units, and the tolerance is met by the largest residuals.
        """
        work, residuals, options = self._work, self._residuals, self._options
        # Without H the cost's unit is its gradient, which at a solution is noise.
        distance = residuals.distance if work.functions.second_order else residuals.violation
        if distance > max(CLOSE, options.tol):
            return None
        work.iterate.converged(options.tol, False)  # measures the rows' terms
        if self._near(self._cap if settled else options.tol) and self._balanced(options.tol):
            return Status.SOLVED
        acceptable = options.acceptable_tol
        return Status.ACCEPTABLE if self._near(acceptable) and self._balanced(acceptable) else None

    def is_infeasible(self, step: Step) -> bool:
        """Whether the violation is positive and stationary."""
        violation, tol = step.before, self._options.tol
        return (
            step.relaxed > 0
            and violation - step.violation <= _STATIONARY_VIOLATION * violation
            and (not self._feasible(tol) or violation > max(CLOSE, tol))
            and max(self._work.iterate.gradient_size, step.pull) <= _NEGLIGIBLE_COST * step.multiplier
        )

    def _feasible(self, tolerance: float) -> bool:
        residuals = self._residuals
        return residuals.relative_primal <= tolerance and residuals.primal <= self._options.constr_viol_tol

    def _near(self, tolerance: float) -> bool:
        return self._residuals.relative_dual <= tolerance and self._feasible(tolerance)

    def _balanced(self, tolerance: float) -> bool:
        """Whether each row is met to half the digits of `tolerance` beside its own terms, however small."""
        work, share = self._work, math.sqrt(tolerance)
        if not work.iterate.unbalanced(share):
            return True
        work.iterate.drop_vanishing_variables()
        work.probe_values()
        return not work.iterate.unbalanced_at_trial_point(share)
