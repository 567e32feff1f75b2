"""A first guess for the states from simulating the dynamics."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Mapping

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics, Model
from casadi_penalty.control.statement.profiles import Profile, constant, joined
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.interval import QUIET, Interval
from casadi_penalty.control.transcription.mesh import Mesh
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.control.transcription.program import Program, Reached
from casadi_penalty.control.transcription.shooting import Step
from casadi_penalty.control.transcription.transcription import UNKNOWNS
from casadi_penalty.sqp.result import Point

_ROUGH = {"abstol": 1e-9, "reltol": 1e-5, "max_num_steps": 2000} | QUIET
# A mesh that is to follow a sudden change needs its time exactly.
_EXACT = {"abstol": 1e-14, "reltol": 1e-12, "max_num_steps": 10000} | QUIET
# A state that grows by this factor in the second half of a phase is running away, and is no guess.
_RUNAWAY = 1e3
# Anything smaller may be rounding's stand-in for 0.
_NOISE = 1e-10
# A mesh follows a state that changes by no more than this share of its range in an interval, and by no
# more than half its own size, unless that is a still smaller share of this.
_CHANGE, _NEAR_ZERO, _PIECES = 0.05, 0.01, 4


def has_no_aim(model: Model, profiles: Mapping[str, Profile]) -> bool:
    """Whether nothing says where any state goes: none has a guess or a bound at its end."""
    states = [state for phase in model.phases.values() for state in phase.visible(Kind.STATE)]
    ends = {row.bounds.quantity for row in model.rows if row.bounds and row.bounds.when is When.END}
    return not any(state.name in profiles or state in ends for state in states)


def simulated(
    program: Program, profiles: Mapping[str, Profile], exact: bool = False
) -> dict[str, Profile] | None:
    """Return guesses that meet the dynamics, or None if those run away, leave their bounds or stand still.

    A control with no guess is at the middle of its bounds.
    """
    if any(part.sequential for part in program.transcription.parts.values()):
        return None
    known, reached, moved = dict(profiles), Reached(), False
    p, nothing = program.parameters(profiles), np.zeros(0)
    limits, w = program.limits.arguments(p), program.guess(profiles, p)
    guessed = Trajectory(program, p, Point(w.clip(limits["lbx"], limits["ubx"]), 0.0, *[nothing] * 3))
    for arc in guessed.arcs.values():
        model, part, (lower, upper) = arc.model, arc.part, arc.limits(Kind.CONTROL)
        for control in model.visible(Kind.CONTROL):
            low, high = lower[model.entries(control)], upper[model.entries(control)]
            if control.name not in profiles and (finite := np.isfinite(high - low)).any():
                known[control.name] = constant((np.where(finite, low, 0) + np.where(finite, high, 0)) / 2)
        # It starts where the simulation of the phases before it has ended.
        horizon, ends = guessed.horizons[arc.number], program.known_ends(part, p)
        program.guess_phase(w, part, horizon, known, ends, reached)
        inside, blocks = w.clip(limits["lbx"], limits["ubx"]), program.transcription.variables.blocks
        x, u, z = (inside[blocks[arc.number, kind].positions].T for kind in UNKNOWNS)
        if (paths := _integrate(Arc(part, arc.values._replace(x=x, u=u, z=z), horizon), exact)) is None:
            return None
        moved |= not np.allclose(paths[Kind.STATE], x[:, part.nodes], 1e-3, 1e-12)
        for kind, values in paths.items():
            for quantity in model.quantities[kind]:
                table = model.unscaled(quantity, values[model.entries(quantity)].T)
                known[quantity.name] = joined(part.mesh, table)
        reached |= program.guess_phase(w, part, horizon, known, ends, reached)
    guesses = {name: own for name, own in known.items() if own is not profiles.get(name)}
    return guesses if moved else None


def _integrate(arc: Arc, exact: bool) -> dict[Kind, Vector] | None:
    """Return the states and algebraic variables at the mesh points, from the arc's start and controls."""
    part, model, (x, u, z, q, c) = arc.part, arc.model, arc.values
    advance = kept(model, ("advance", exact), lambda: _advance(model, exact)).mapaccum(part.intervals)
    start = np.append(x[:, 0], z[:, 0])
    spans, controls = np.array([part.mesh[:-1], np.diff(part.mesh)]), u[:, part.points[Kind.CONTROL].first]
    try:
        # CasADi prints the inputs of a failed integration.
        with contextlib.redirect_stderr(io.StringIO()):
            (reached,) = at_each(advance, 1, start, controls, q, spans, c)
    except RuntimeError:
        return None
    path = np.column_stack([start, reached.reshape(part.intervals, -1).T])
    states, algebraic = np.vsplit(path, [len(x)])
    algebraic[:, 0] = algebraic[:, 1]
    lower, upper = ((arc.limits(Kind.STATE) - model.origin[Kind.STATE]) / model.scale[Kind.STATE])[:, :, None]
    sizes = np.abs(states[:, part.mesh <= 0.5]).max(axis=1, initial=1, keepdims=True)
    within = (states >= lower - 1e-4 * sizes) & (states <= upper + 1e-4 * sizes)
    if not (np.isfinite(path).all() and within.all() and (np.abs(states) <= _RUNAWAY * sizes).all()):
        return None
    return {Kind.STATE: states, Kind.ALGEBRAIC: algebraic}


def _advance(model: Dynamics, exact: bool) -> ca.Function:
    """((x, z), u, q, span, c) -> (x, z) at the end of the interval."""
    interval = Interval(model, Step() if model.discrete else Method("multiple_shooting").scheme())
    x, z = interval.x[:, 0], interval.consistent(0.0, interval.x[:, 0], interval.z)
    if model.discrete:
        ends = [interval.at(model.ode, 0.0, x, z), z]
    else:
        options = _EXACT if exact else _ROUGH
        ends = interval.flow("cvodes", options, model.pointwise("nothing", ca.SX(0, 1)), z, 1.0, [1.0])[:2]
    inputs = [ca.vertcat(x, interval.z), interval.u, *interval.inputs[3:]]
    return ca.Function("advance", inputs, [ca.densify(ca.vertcat(*ends))])


def following(model: Model, meshes: Mapping[int, Mesh], guesses: Mapping[str, Profile]) -> dict[int, Mesh]:
    """Cut each interval across which a simulated state changes by much of its range."""
    result = dict(meshes)
    for number, phase in model.phases.items():
        mesh = meshes[number]
        tables = [guesses[state.name].read(mesh.points, mesh.points) for state in phase.visible(Kind.STATE)]
        if number in model.stepwise or not tables:
            continue
        table = np.hstack(tables)
        whole, local = np.ptp(table, axis=0), np.maximum(np.abs(table[:-1]), np.abs(table[1:]))
        sizes = np.minimum(whole, _NEAR_ZERO * whole + local / _CHANGE / 2) + _NOISE
        change = (np.abs(np.diff(table, axis=0)) / sizes).max(axis=1)
        pieces = np.clip(np.ceil(change / _CHANGE), 1, _PIECES).astype(int)
        places = np.concatenate([k + np.arange(count) / count for k, count in enumerate(pieces)])
        points = np.interp([*places, len(pieces)], np.arange(len(mesh.points)), mesh.points)
        result[number] = Mesh(points, tuple(mesh.methods[int(place)] for place in places))
    return result
