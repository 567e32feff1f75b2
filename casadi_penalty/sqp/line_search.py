"""The Armijo rule (3.3) on the merit function θ(x) = f + pᵀg + r‖g‖, whose model θ̃ has f and g linearised.

With the ℓ1 norm, a constraint l ≤ c ≤ u contributes min over s in [l, u] of p (c − s) + r |c − s|, which is
the paper's term when l = u. The sums over the constraints are the kernel's.
"""

from __future__ import annotations

from casadi_penalty import kernel
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.hessians import Hessian
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.workspace import Workspace


class LineSearch:
    def __init__(
        self, work: Workspace, hessian: Hessian, regularisation: kernel.Regularisation, options: Options
    ) -> None:
        self._work, self._hessian, self._regularisation = work, hessian, regularisation
        self._sigma, self._beta = options.sigma, options.beta

    def search(self, norm: float) -> float:
        """Move to x + βˡd for the least l that passes (3.3), and return βˡ; or stay, and return 0.

        A trial point at which the model has no value or no gradient fails the test.
        """
        work, theta, hessian = self._work, self._work.merit, self._hessian
        measuring = hessian.is_guess and norm > tuning.FIRST_SECANT
        length = tuning.FIRST_SECANT / norm if measuring else 1.0
        while True:
            work.iterate.move(length)
            if (
                work.evaluate_values()
                and (
                    theta.actual_change() <= self._sigma * theta.predicted_change(length)
                    or norm < tuning.FREE_PASS
                )
                and theta.trial_violation_within(tuning.VIOLATION_CAP)
                and hessian.advance(norm < tuning.LAST_STEP and length == 1)
            ):
                if not measuring:
                    self._regularisation.after_step(length)
                return length
            length *= self._beta
            while length * norm > tuning.LONGEST_RETRY:
                length *= self._beta
            if not length * norm >= tuning.NO_MOVE:
                return 0.0
            work.qp.poll()
