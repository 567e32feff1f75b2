"""Shooting: integrate across each interval under a constant control."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.control.transcription.interval import Interval

# Each stage's place in the step, and its weight.
_RK4 = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
# Tighter than the solver's tolerance, or it would chase the integrator's noise. By default reverse-mode
# derivatives escape the error control, and can be wrong in the fourth digit: CVODES does without them,
# and IDAS, which cannot, controls them as tightly as it is able to.
_ADAPTIVE: dict[str, dict[str, Any]] = {
    "cvodes": {"abstol": 1e-11, "reltol": 1e-11, "enable_reverse": False},
    "idas": {"abstol": 1e-9, "reltol": 1e-9, "quad_err_con": True},
}


class Shooting:
    state_points = np.array([0.0, 1.0])
    points = control_points = np.zeros(1)
    shares_ends = False
    local_order = 5
    weights = np.ones(1)
    defects_at_points = False

    def __init__(self, integrator: str, substeps: int) -> None:
        self._integrator, self._substeps = integrator, substeps

    def equations(self, interval: Interval, integrand: ca.Function) -> tuple[ca.SX, ca.SX]:
        x, _, integral = self._integrate(interval, integrand, 1.0)
        return interval.x[:, 1] - x, integral

    def interpolate(self, interval: Interval, tau: Any) -> tuple[ca.SX, ca.SX]:
        return self._integrate(interval, interval.model.pointwise("nothing", ca.SX(0, 1)), tau)[:2]

    def _integrate(self, interval: Interval, integrand: ca.Function, tau: Any) -> tuple[ca.SX, ca.SX, ca.SX]:
        if self._integrator == "rk4":
            return self._runge_kutta(interval, integrand, tau)
        options = _ADAPTIVE.get(self._integrator, {"number_of_finite_elements": self._substeps})
        x, z, integral = interval.flow(self._integrator, options, integrand, interval.z, tau, [1.0])
        return x, z, integral

    def _runge_kutta(
        self, interval: Interval, integrand: ca.Function, tau: Any
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        x, z, integral = interval.x[:, 0], interval.z, ca.SX.zeros(integrand.numel_out(0))
        share = tau / self._substeps
        h = share * interval.length
        for step in range(self._substeps):
            slope = mean_slope = mean_rate = 0
            for place, weight in _RK4:
                now, stage = (step + place) * share, x + place * h * slope
                if step or place:
                    z = interval.consistent(now, stage, z)
                slope = interval.at(interval.model.ode, now, stage, z)
                mean_slope += weight * slope
                mean_rate += weight * interval.at(integrand, now, stage, z)
            x, integral = x + h * mean_slope, integral + h * mean_rate
        return x, interval.consistent(tau, x, z), integral


class Step:
    """Discrete time. An integral is the sum of the values at the steps, each times its step's length."""

    state_points = Shooting.state_points
    points = control_points = Shooting.points
    shares_ends = False
    local_order = 0
    weights = np.ones(1)
    defects_at_points = False

    def equations(self, interval: Interval, integrand: ca.Function) -> tuple[ca.SX, ca.SX]:
        reached, rate = (
            interval.at(f, 0.0, interval.x[:, 0], interval.z) for f in (interval.model.ode, integrand)
        )
        return interval.x[:, 1] - reached, interval.length * rate

    def interpolate(self, interval: Interval, tau: Any) -> tuple[ca.SX, ca.SX]:
        """Hold the values of a step until its end."""
        x, z = interval.x[:, 0], interval.z
        reached = interval.at(interval.model.ode, 0.0, x, z)
        ended = ca.SX(tau == 1)
        return ca.if_else(ended, reached, x), ca.if_else(ended, interval.consistent(1.0, reached, z), z)
