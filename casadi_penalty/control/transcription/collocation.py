"""Collocation: the state is a polynomial whose slope meets the dynamics at chosen points.

The trapezoidal and Hermite–Simpson rules are collocation at two and at three Lobatto points.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

from casadi_penalty.arrays import Vector
from casadi_penalty.control.transcription.interval import Interval, lagrange


def legendre_points(degree: int) -> Vector:
    return (leggauss(degree)[0] + 1) / 2


def radau_points(degree: int) -> Vector:
    roots = np.sort((Legendre.basis(degree) - Legendre.basis(degree - 1)).roots().real)
    return np.append((roots[:-1] + 1) / 2, 1.0)


class Collocation:
    def __init__(self, points: Vector, constant_controls: bool) -> None:
        self.points = points
        self.state_points = np.union1d(points, [0.0, 1.0])
        self.control_points = np.zeros(1) if constant_controls else points
        self.shares_ends = bool(points[0] == 0) and not constant_controls
        self.local_order = len(points) + 1
        self._columns = np.searchsorted(self.state_points, points).tolist()
        # Column j integrates values at the points from 0 to the state point after the j-th.
        self._integrals = ca.horzcat(*map(self._quadrature, self.state_points[1:].tolist())).full()
        self.weights = self._integrals[:, -1]
        self.defects_at_points = bool(points[0] > 0 and points[-1] == 1)

    def equations(self, interval: Interval, integrand: ca.Function) -> tuple[ca.SX, ca.SX]:
        weights = self._integrals
        rises = interval.x[:, 1:] - ca.repmat(interval.x[:, 0], 1, weights.shape[1])
        steps = self._steps(interval, interval.model.ode)
        if self.points[0] == 0:
            defects = rises - steps @ weights
        else:
            # Solved for the slopes, each defect holds the dynamics at one point only, which is sparser.
            count = len(self.points)
            implied = rises[:, :count] @ np.linalg.inv(weights[:, :count])
            defects = implied - steps
            if self.points[-1] < 1:
                defects = ca.horzcat(defects, rises[:, -1] - implied @ weights[:, -1])
        return defects, self._steps(interval, integrand) @ weights[:, -1]

    def interpolate(self, interval: Interval, tau: Any) -> tuple[ca.SX, ca.SX]:
        if self.defects_at_points:
            # The same polynomial, without the dynamics: that is cheaper, and better where they are stiff.
            return interval.x @ lagrange(self.state_points, tau), interval.z @ lagrange(self.points, tau)
        rise = self._steps(interval, interval.model.ode) @ self._quadrature(tau)
        return interval.x[:, 0] + rise, interval.z @ lagrange(self.points, tau)

    def inner_costates(self, multipliers: ca.SX) -> ca.SX:
        """Return the costates at the points inside an interval, from the multipliers of its defects."""
        # Each is the Lagrangian's slope in the dynamics at its point, over that point's weight.
        forces = multipliers @ self._integrals.T if self.points[0] == 0 else multipliers
        inner = np.flatnonzero((self.points > 0) & (self.points < 1)).tolist()
        return ca.horzcat(ca.SX(forces.size1(), 0), *(-forces[:, j] / self.weights[j] for j in inner))

    def _steps(self, interval: Interval, function: ca.Function) -> ca.SX:
        """Return a function at each collocation point, times the interval's length."""
        values = [
            interval.at(function, float(tau), interval.x[:, column], interval.z[:, j])
            for j, (tau, column) in enumerate(zip(self.points, self._columns, strict=True))
        ]
        return interval.length * ca.horzcat(*values)

    def _quadrature(self, tau: Any) -> Any:
        """Return the weights that integrate values at the points from 0 to τ. Gauss's rule is exact here."""
        nodes, weights = leggauss(len(self.points) // 2 + 1)
        values = ca.horzcat(*(lagrange(self.points, tau * float(node + 1) / 2) for node in nodes))
        return values @ (weights / 2) * tau
