"""One interval of the mesh in symbols, on the local time τ in [0, 1], and what a scheme does with it."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import Any, Protocol

import casadi as ca

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind

# From a start that is O(h) away, this many leave an error of O(h⁸) in the algebraic variables.
_NEWTON_STEPS = 3
# For an integrator whose failure is an answer, and no news to the user. CasADi's QR, the default, gives NaN
# where a derivative nearly underflows, as in the tail of a Gaussian.
QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False, "linear_solver": "csparse"}


class Scheme(Protocol):
    """A way to stand for the dynamics over one interval by finitely many numbers."""

    # The τ at which the states are unknowns. The first is 0 and the last is 1.
    state_points: Vector
    # The τ at which the algebraic variables are unknowns and the path constraints hold: some of the above.
    points: Vector
    # Those same τ, or only 0 where the controls are constant.
    control_points: Vector
    # Whether neighbouring intervals share the controls and algebraic variables at their common end.
    shares_ends: bool
    # The error within an interval falls as this power of its length.
    local_order: int
    # The share of the interval that each of `points` stands for in an integral.
    weights: Vector
    # Whether each defect is the dynamics at one of `points`.
    defects_at_points: bool

    def equations(self, interval: Interval, integrand: ca.Function) -> tuple[ca.SX, ca.SX]:
        """Return the defects, a column of states for each state point after the first, and the integral."""

    def interpolate(self, interval: Interval, tau: Any) -> tuple[ca.SX, ca.SX]:
        """Return the states and the algebraic variables at τ."""


class Interval:
    """The unknowns and the data of one interval, with a column for each of the scheme's points."""

    def __init__(self, model: Dynamics, scheme: Scheme, clipped: bool = False) -> None:
        """With `clipped`, a control that overshoots between its points is cut off at its bounds."""
        self.model, self.scheme = model, scheme
        self._limits = model.limits(Kind.CONTROL) if clipped and len(scheme.control_points) > 1 else None
        self.x = ca.SX.sym("x", model.size(Kind.STATE), len(scheme.state_points))
        self.u = ca.SX.sym("u", model.size(Kind.CONTROL), len(scheme.control_points))
        self.z = ca.SX.sym("z", model.size(Kind.ALGEBRAIC), len(scheme.points))
        # The varying parameters run straight from the first column to the second.
        self.q = ca.SX.sym("q", model.size(Kind.SIGNAL), 2)
        # Where it starts and how long it is, as fractions of the horizon.
        self.span = ca.SX.sym("span", 2)
        self.length = model.T * self.span[1]
        self.inputs = [self.x, self.u, self.z, self.q, self.span, model.c]

    def control(self, tau: Any) -> ca.SX:
        points = self.scheme.control_points
        if isinstance(tau, float) and tau in points:
            return self.u[:, points.tolist().index(tau)]
        control = self.u @ lagrange(points, tau)
        if self._limits is None:
            return control
        origin, scale = (ca.DM(own[Kind.CONTROL]) for own in (self.model.origin, self.model.scale))
        lower, upper = ((side - origin) / scale for side in self._limits)
        return ca.fmin(ca.fmax(control, lower), upper)

    def signal(self, tau: Any) -> ca.SX:
        return between(self.q, tau)

    def at(self, function: ca.Function, tau: Any, x: ca.SX, z: ca.SX) -> ca.SX:
        """Evaluate one of the model's pointwise Functions at τ."""
        time = self.model.t0 + self.model.T * self.span[0] + tau * self.length
        return function(time, x, self.control(tau), z, self.signal(tau), self.model.c)

    def consistent(self, tau: Any, x: ca.SX, z: ca.SX) -> ca.SX:
        """Solve the algebraic equations at τ by Newton's method, from a nearby z."""
        if not z.numel():
            return z
        unknown = ca.SX.sym("z", z.numel())
        residual = self.at(self.model.alg, tau, x, unknown)
        jacobian = ca.jacobian(residual, unknown)
        improved = unknown - ca.solve(jacobian, residual)
        for _ in range(_NEWTON_STEPS if ca.depends_on(jacobian, unknown) else 1):
            z = ca.substitute(improved, unknown, z)
        return z

    def flow(
        self,
        plugin: str,
        options: dict[str, Any],
        integrand: ca.Function,
        z0: ca.SX,
        reach: Any,
        stops: list[float],
        sizes: ca.SX | None = None,
    ) -> list[ca.SX]:
        """Return x, z and the integral by a CasADi integrator, at τ = `reach` times each of the `stops`.

        With `sizes`, each integral is divided by its own, and so is held to the tolerance in those units.
        """
        shapes = self.x.size1(), self.z.size1(), integrand.numel_out(0)
        # The integral is a state, so that the integrator controls its error too.
        x, z, total, clock, end = (ca.SX.sym("y", size) for size in (*shapes, 1, 1))
        functions = self.model.ode, self.model.alg, integrand
        slope, residual, rate = (self.at(function, end * clock, x, z) for function in functions)
        slope, rate = end * self.length * slope, end * self.length * rate
        # z follows the derivative of its equations. IDAS's own search for a consistent start often
        # fails on the sensitivities, and this way every integrator takes a DAE.
        drift = ca.jtimes(residual, ca.vertcat(clock, x), ca.vertcat(1, slope))
        z_slope = -ca.solve(ca.jacobian(residual, z), drift) if z.numel() else z
        data = ca.veccat(self.u, self.q, self.span, self.model.c)
        if sizes is not None:
            rate, data = rate / sizes, ca.vertcat(data, sizes)
        ode = {"t": clock, "x": ca.vertcat(x, z, total), "p": ca.vertcat(data, end)}
        flow = ca.integrator(
            "flow", plugin, ode | {"ode": ca.vertcat(slope, z_slope, rate)}, 0.0, stops, options
        )
        reached = flow(x0=ca.vertcat(self.x[:, 0], z0, ca.SX.zeros(total.shape)), p=ca.vertcat(data, reach))
        return ca.vertsplit(reached["xf"], list(accumulate(shapes, initial=0)))


def between(ends: ca.SX, tau: Any) -> ca.SX:
    """Return the point at τ on the line from one column to the other."""
    if isinstance(tau, float) and tau == 1:
        return ends[:, 1]
    return ends[:, 0] + tau * (ends[:, 1] - ends[:, 0])


def lagrange(points: Vector, tau: Any) -> Any:
    """Return the weights that interpolate values at `points` to τ, a number or a symbol."""
    taus = points.tolist()
    return ca.vertcat(
        *(math.prod((tau - other) / (own - other) for other in taus if other != own) for own in taus)
    )
