"""The merit function θ(x) = f + pᵀg + r‖g‖, and its model θ̃ with f and g linearised.

With the ℓ1 norm, a row l ≤ c ≤ u contributes min over s in [l, u] of p (c − s) + r |c − s|, which is the
paper's term when l = u. The sums over the rows are the kernel's.
"""

from __future__ import annotations

from casadi_penalty.sqp.workspace import Workspace

# With p ≠ 0, θ may fall without end far from the constraints. So a trial point's scaled violation may be
# at most this many times the present one, or this many hundredths a row.
_WILD = 3


class Theta:
    """θ for one line search, with the present (p, r)."""

    __slots__ = ("_sums", "change", "noise", "predicted_change")

    def __init__(self, work: Workspace) -> None:
        self._sums = sums = work.merit
        # The rounding error to expect in θ.
        self.noise = sums.prepare()
        # θ(trial point) − θ(x), and θ̃(x + ρd) − θ(x) as a function of ρ.
        self.change, self.predicted_change = sums.actual_change, sums.predicted_change

    def holds_at_trial_point(self) -> bool:
        """Whether the trial point is near enough to the constraints for θ to be trusted."""
        return self._sums.trial_violation_within(_WILD)
