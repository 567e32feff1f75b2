"""The one way in which a run goes on after a reason to stop. Trying again from elsewhere is the driver's."""

from __future__ import annotations

from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.hessians import Exact, Hessian
from casadi_penalty.sqp.monitor import Monitor
from casadi_penalty.sqp.outcome import Kind
from casadi_penalty.sqp.result import Stop
from casadi_penalty.sqp.workspace import Workspace


class Recovery:
    def __init__(self, work: Workspace, hessian: Hessian, monitor: Monitor) -> None:
        self._work, self._hessian, self._monitor = work, hessian, monitor

    def restart(self, escapes: bool, is_first: bool) -> None:
        """Only the first run is kicked: later ones have other starts, which break the symmetry too."""
        self._escapes = 0 if escapes else tuning.MOST_ESCAPES
        self._kicks = 0 if is_first else len(tuning.KICKS)

    def recover(self, stop: Stop | None) -> Stop | None:
        """Return the reason that stands, or None if the run can go on."""
        monitor = self._monitor
        while self._may_be_at_a_saddle(stop) and (length := self._escape()):
            stop = monitor.record(length, length)
        if stop is Stop.CONVERGED and monitor.kind is Kind.INFEASIBLE:
            if monitor.is_spent:
                return Stop.MAX_ITER
            # The least violation that is reported is that in the user's units.
            return None if self._work.iterate.price_in_given_units() else stop
        if stop is Stop.NO_STEP:
            if self._hessian.forget():
                return None
            stop = Stop.STALLED
        if stop is Stop.STALLED:
            if monitor.is_at_kink():
                return Stop.KINK
            monitor.judge_stall()
        return stop

    def _may_be_at_a_saddle(self, stop: Stop | None) -> bool:
        """Shifted steps may creep towards one, and never get there."""
        if stop is Stop.SET_ASIDE or stop is Stop.STALLED:
            return self._work.residuals.total_violation <= self._work.iterate.tol
        return stop is Stop.CONVERGED

    def _escape(self) -> float:
        """Step off a stationary point, of the cost or the violation, that is no minimum; or return 0."""
        work, infeasible = self._work, self._monitor.kind is Kind.INFEASIBLE
        if (work.qp.proved_convex and not infeasible) or self._escapes >= tuning.MOST_ESCAPES:
            return 0.0
        if self._monitor.is_spent:
            return 0.0
        self._escapes += 1
        if not infeasible:
            return self._along_negative_curvature(True) or self._to_cheaper_neighbour()
        work.iterate.adopt_multipliers()
        self._hessian.reload()
        if length := self._along_negative_curvature(False) or self._kick():
            return length
        work.iterate.adopt_multipliers()
        return 0.0

    def _along_negative_curvature(self, feasible: bool) -> float:
        work, theta = self._work, self._work.merit
        if not (isinstance(self._hessian, Exact) and self._hessian.exact):
            return 0.0
        self._hessian.load_true()
        if not work.qp.negative_curvature():
            return 0.0
        curvature, length = work.qp.step.curvature, 1.0
        if feasible:
            theta.set_p(1)
            theta.set_r(tuning.ESCAPE_R * abs(curvature))
        theta.prepare()
        while length > tuning.SHORTEST_ESCAPE:
            wanted = tuning.ESCAPE_DECREASE * length**2 * curvature
            if wanted >= -tuning.ESCAPE_MARGIN * theta.noise:
                break
            work.iterate.move(length)
            if work.evaluate_values() and theta.actual_change() <= wanted and self._hessian.advance(False):
                return length
            length /= 2
        return 0.0

    def _to_cheaper_neighbour(self) -> float:
        """Look around a start where the cost has no slope at all, such as a product of zeros."""
        work = self._work
        if work.calls.subproblems or work.iterate.gradient_size > 0 or not work.merit.cost_weight:
            return 0.0
        cost = work.point.f - tuning.CHEAPER * abs(work.point.f)
        for seed in range(tuning.PROBES):
            work.iterate.perturb(tuning.PROBE_DISTANCE, seed)
            cheaper = work.evaluate_values() and work.functions.f[0] < cost
            if cheaper and work.merit.trial_violation() <= work.residuals.violation and self._start_afresh():
                return tuning.PROBE_DISTANCE
        return 0.0

    def _kick(self) -> float:
        """Early on, the violation may be stationary only by symmetry, as for a car at rest that must turn."""
        if self._kicks == len(tuning.KICKS) or self._monitor.iterations > tuning.LAST_KICK:
            return 0.0
        size = tuning.KICKS[self._kicks]
        self._kicks += 1
        while size > tuning.SHORTEST_ESCAPE:
            self._work.iterate.perturb(size, self._kicks)
            if self._work.evaluate_values() and self._start_afresh():
                return size
            size /= 4
        return 0.0

    def _start_afresh(self) -> bool:
        self._work.iterate.start_afresh()
        return self._hessian.start()
