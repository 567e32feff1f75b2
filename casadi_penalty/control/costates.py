"""The costates and the Hamiltonian of a trajectory, at any time."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.collocation import Collocation
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.interval import Interval, Scheme, lagrange
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import DEFECTS


def costates(path: Trajectory, arc: Arc, fractions: Vector, numbers: Integers | None = None) -> Vector:
    """Return the costates of the scaled states, with a column for each fraction."""
    part, (at_nodes, weights) = arc.part, adjoints(path, arc)
    if arc.model.discrete:
        return np.array([np.interp(fractions, part.mesh, entry) for entry in at_nodes])
    numbers, taus = arc.locate(fractions, numbers)
    integrand, table = (
        path.program.graph.totals.integrands[part.number],
        np.zeros((len(at_nodes), len(taus))),
    )
    multipliers = path.point.lam_g[path.transcription.rows.blocks[part.number, DEFECTS].positions]
    multipliers = multipliers.reshape(-1, len(at_nodes)).T
    for scheme, where in part.by_scheme(numbers):
        own, count = numbers[where], len(scheme.state_points) - 1
        function = kept(integrand, ("costate", scheme), partial(_costate, arc.model, scheme, integrand))
        ends = at_nodes[:, (own[:, None] + np.arange(2)).ravel()]
        forces = np.zeros(1) if part.sequential else multipliers[:, part.points[Kind.STATE].of(own, count)]
        inputs = part.inputs(arc.values, scheme, own)
        table[:, where] = at_each(function, len(own), taus[where], ends, forces, weights, *inputs)[0]
    return table


def hamiltonian(path: Trajectory, arc: Arc, fractions: Vector, numbers: Integers | None = None) -> Vector:
    """Return L + λᵀf, where L holds every integrand with the multiplier of its integral."""
    if arc.model.discrete:
        raise ValueError("A phase in discrete time has no Hamiltonian along its path.")
    integrand = path.program.graph.totals.integrands[arc.part.number]
    rates = kept(integrand, "rates", partial(rates_of, arc.model, integrand))
    slopes, running = at_each(
        rates, len(fractions), arc.times(fractions), *arc.interpolate(fractions, numbers)
    )
    return adjoints(path, arc)[1] @ running + (costates(path, arc, fractions, numbers) * slopes).sum(axis=0)


def rates_of(model: Dynamics, integrand: ca.Function) -> ca.Function:
    """(t, x, u, z, q, c) -> the states' slopes and the integrands."""
    inputs = model.ode.sx_in()
    return ca.Function("rates", inputs, [ca.densify(own(*inputs)) for own in (model.ode, integrand)])


def adjoints(path: Trajectory, arc: Arc) -> tuple[Vector, Vector]:
    """Return the Lagrangian's slope in the state at each mesh point, and in each integral."""

    def evaluate() -> list[Vector]:
        return at_each(path.program.graph.adjoints, 1, path.point.x, path.p, path.point.lam_g)

    *at_nodes, weights = kept(path, "adjoints", evaluate)
    own = at_nodes[list(path.arcs).index(arc.part.number)]
    return own.reshape(arc.part.intervals + 1, -1).T, weights.ravel()


def _costate(model: Dynamics, scheme: Scheme, integrand: ca.Function) -> ca.Function:
    """(τ, λ at both ends, the defects' multipliers, the integrals' weights, an interval's inputs) -> λ."""
    interval, size = Interval(model, scheme), model.size(Kind.STATE)
    tau, ends = ca.SX.sym("tau"), ca.SX.sym("ends", size, 2)
    multipliers = ca.SX.sym("multipliers", size, len(scheme.state_points) - 1)
    weights = ca.SX.sym("weights", integrand.numel_out(0))
    if isinstance(scheme, Collocation):
        values = ca.horzcat(ends[:, 0], scheme.inner_costates(multipliers), ends[:, 1])
        if scheme.points[0] > 0:
            # A costate may jump at a mesh point, and `ends` has it before the jump.
            defects, integral = scheme.equations(interval, integrand)
            lagrangian = ca.dot(multipliers, defects) + ca.dot(weights, integral)
            values[:, 0] = ca.gradient(lagrangian, interval.x[:, 0])
        costate = ca.if_else(tau == 0, ends[:, 0], values @ lagrange(scheme.state_points, tau))
    else:
        # Shooting has no polynomial: differentiate its step from τ to the end.
        def from_there(tau: ca.SX | float) -> ca.SX:
            rest = Interval(model, scheme)
            x, z = (
                scheme.interpolate(interval, tau)
                if isinstance(tau, ca.SX)
                else (interval.x[:, 0], interval.z)
            )
            defects, integral = scheme.equations(rest, integrand)
            to_go = ca.dot(weights, integral) - ca.dot(ends[:, 1], defects)
            to_go = ca.substitute(to_go, rest.z, rest.consistent(0.0, rest.x[:, 0], rest.z))
            slope = ca.gradient(to_go, rest.x[:, 0])
            start, width = ca.vertsplit(interval.span)
            q, span = (
                ca.horzcat(interval.signal(tau), interval.q[:, 1]),
                ca.vertcat(start + tau * width, (1 - tau) * width),
            )
            given = ca.veccat(x, interval.x[:, 1], interval.u, z, q, span)
            return ca.substitute(slope, ca.veccat(*rest.inputs[:-1]), given)

        # What the constraints at the first point add stands for the whole interval.
        costate = from_there(tau) + (1 - tau) * (ends[:, 0] - from_there(0.0))
    return ca.Function("costate", [tau, ends, multipliers, weights, *interval.inputs], [ca.densify(costate)])
