"""The time-varying linear-quadratic regulator about a solution."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.curve import DEGREE, NODES, TRANSFORM, Curve, chebyshev, tail
from casadi_penalty.control.flight import links
from casadi_penalty.control.flight.given import gathered, uses_rates
from casadi_penalty.control.flight.integration import CLOSE, Flow, March, Stretch, Stuck
from casadi_penalty.control.sampled import Sampled, located, spans_of
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.profiles import vector
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Span, Trajectory, fractions_of
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Integers

# A kink in A or B is followed down to this share of an interval.
_SHORTEST = 2.0**-8


class Feedback:
    """The law u = ū(t) − K(t)·(x − x̄(t)) about a solution, cut off at the controls' bounds."""

    def __init__(self, solution: Sampled, gains: Mapping[str, Curve]) -> None:
        # By the name of the phase, the entries of K, a column after another.
        self.solution, self.curves = solution, gains

    def gain(self, t: float, stage: Any = None) -> Vector:
        """Return K at a time, with a row for each control and a column for each state of its phase."""
        return self._gain(*self._at(t, stage))

    def __call__(self, t: float, state: Any, stage: Any = None) -> Vector:
        """Return the controls, given the states in the order of their declaration or by name."""
        span, fraction = self._at(t, stage)
        x = gathered(state, span.model, Kind.STATE, "The state")
        planned = span.interpolate(fraction)
        x_bar, u_bar = (
            (span.model.origin[kind] + span.model.scale[kind] * own[:, 0])[span.model.positions(kind)]
            for kind, own in ((Kind.STATE, planned.x), (Kind.CONTROL, planned.u))
        )
        lower, upper = span.limits(Kind.CONTROL)[:, span.model.positions(Kind.CONTROL)]
        return np.clip(u_bar - self._gain(span, fraction) @ (x - x_bar), lower, upper)

    def _at(self, t: float, stage: Any) -> tuple[Span, Vector]:
        spans = spans_of(self.solution if stage is None else self.solution(stage))
        times, (chosen,) = located(spans, vector(t, 1, "The time"))
        return spans[chosen], fractions_of(spans[chosen], times)

    def _gain(self, span: Span, fraction: Vector) -> Vector:
        shape = [len(span.model.positions(kind)) for kind in (Kind.CONTROL, Kind.STATE)]
        return self.curves[span.model.phase.name](fraction).reshape(shape, order="F")


def gains(path: Trajectory, Q: Any, R: Any, Qf: Any) -> dict[str, Curve]:
    """Go back through the phases. Each ends with Qf, or with the cost to go of those that it leads into."""
    arcs = sorted(path.arcs.values(), key=lambda arc: (arc.t0, arc.number))
    if not any(arc.model.visible(Kind.CONTROL) for arc in arcs):
        raise ValueError("This problem has no control to feed back to.")
    for name, kind, given in (("Q", Kind.STATE, Q), ("R", Kind.CONTROL, R), ("Qf", Kind.STATE, Qf)):
        _check_names(name, kind, given, arcs)
    curves, to_go = {}, dict[int, Vector]()
    for index, arc in reversed(list(enumerate(arcs))):
        model = arc.model
        if use := uses_rates(model):
            raise ValueError(f"feedback() cannot linearise dynamics that use {use}. Make that a state.")
        weights = _weight(Q, "Q", model, Kind.STATE), _weight(R, "R", model, Kind.CONTROL)
        end = to_go[arc.number] if arc.number in to_go else _weight(Qf, "Qf", model, Kind.STATE)
        curve, P = (_recursion if model.discrete else _riccati)(arc, *weights, end)
        curves[model.phase.name] = curve
        before = [own.number for own in arcs[:index]]
        equations = links.equations(path.model, arc.number, before, links=True)
        for earlier in arcs[:index]:
            if (J := equations.slopes(path, earlier.model)).any():
                to_go[earlier.number] = to_go.get(earlier.number, 0) + J.T @ P @ J
    return curves


def _check_names(name: str, kind: Kind, given: Any, arcs: list[Arc]) -> None:
    own = [(arc.model.phase.prefix, q.name) for arc in arcs for q in arc.model.visible(kind)]
    short = dict.fromkeys(full.removeprefix(prefix) for prefix, full in own)
    for key in given if isinstance(given, Mapping) else ():
        if key not in short and key not in {full for _, full in own}:
            raise ValueError(f"{name} names {key!r}, but the {kind}s are {', '.join(short)}.")


def _weight(given: Any, name: str, model: Dynamics, kind: Kind) -> Vector:
    """From a number, a diagonal, a matrix, or a dict of diagonals by name."""
    names = [model.names(kind)[k] for k in model.positions(kind)]
    size = len(names)
    if not size:
        return np.zeros((0, 0))
    if isinstance(given, Mapping):
        parts = [
            vector(
                given.get(q.name, given.get(q.name.removeprefix(model.phase.prefix), 0)),
                q.size,
                f"{name} for the {q}",
            )
            for q in model.visible(kind)
        ]
        given = np.concatenate(parts)
    try:
        matrix = np.array(given.full() if isinstance(given, ca.DM) else given, float).squeeze()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {given!r}.") from None
    if matrix.shape not in ((), (size,), (size, size)) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} must be a finite number, diagonal or matrix, or a dict by name, for {', '.join(names)}. "
            f"It has shape {matrix.shape}."
        )
    matrix = (matrix + matrix.T) / 2 if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, size))
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    least = np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0]
    if least < (1e-12 if kind is Kind.CONTROL else -1e-12) or (matrix.diagonal() < 0).any():
        raise ValueError(f"{name} must be positive {'' if kind is Kind.CONTROL else 'semi'}definite.")
    return matrix


def _linearised(arc: Arc, fractions: Vector, numbers: Integers) -> tuple[Vector, Vector]:
    """Return A and B at each fraction, in the user's units, with the algebraic variables eliminated."""
    model = arc.model
    states, controls = model.positions(Kind.STATE), model.positions(Kind.CONTROL)

    def build() -> ca.Function:
        inputs = model.ode.sx_in()
        rows = ca.vertcat(model.ode(*inputs)[states], model.alg(*inputs))
        columns = ca.vertcat(inputs[1][states, 0], inputs[2][controls, 0], inputs[3])
        return ca.Function("slopes", inputs, [ca.densify(ca.jacobian(rows, columns).T)])

    n, k = len(states), len(states) + len(controls)
    (table,) = at_each(
        kept(model, "linearised", build),
        len(fractions),
        arc.times(fractions),
        *arc.interpolate(fractions, numbers),
    )
    J = table.T.reshape(len(fractions), n + model.size(Kind.ALGEBRAIC), -1)
    for bad in np.flatnonzero(~np.isfinite(J).all(axis=(1, 2)))[:1]:
        raise ValueError(f"The dynamics have no finite derivative at t = {arc.times(fractions)[bad]:g}.")
    J = J[:, :n, :k] - J[:, :n, k:] @ np.linalg.solve(J[:, n:, k:], J[:, n:, :k])
    scale = np.append(model.scale[Kind.STATE][states], model.scale[Kind.CONTROL][controls])
    J = J * scale[:n, None] / scale
    return J[:, :, :n], J[:, :, n:]


def _recursion(arc: Arc, Q: Vector, R: Vector, P: Vector) -> tuple[Curve, Vector]:
    """Return the gains, and the cost to go at the start. The weights are for a step."""
    gains = []
    for A, B in list(zip(*_linearised(arc, arc.mesh[:-1], np.arange(len(arc.mesh) - 1)), strict=True))[::-1]:
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + K.T @ R @ K + (A - B @ K).T @ P @ (A - B @ K)
        gains.append(K.ravel(order="F"))
    return Curve.steps(arc.mesh, np.array([*gains[::-1], gains[0]])), P


@cache
def _riccati_flow(n: int, m: int) -> Flow:
    """−dP/dt = AᵀP + PA − PGGᵀP + Q, with GGᵀ = BR⁻¹Bᵀ. y is P's lower triangle, and τ runs back in time."""
    tau, y = ca.SX.sym("tau"), ca.SX.sym("y", n * (n + 1) // 2)
    length, Q, coefficients = (
        ca.SX.sym("length"),
        ca.SX.sym("Q", n, n),
        ca.SX.sym("c", n * (n + m), DEGREE + 1),
    )
    A, G = ca.horzsplit(ca.reshape(coefficients @ chebyshev(tau), n + m, n).T, [0, n, n + m])
    rows, columns = np.tril_indices(n)
    places = np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    P = ca.reshape(y[places.ravel().tolist()], n, n)
    slope = length * (A.T @ P + P @ A - (P @ G) @ (P @ G).T + Q)
    data = ca.veccat(length, Q, coefficients)
    return Flow(
        ca.Function("riccati", [tau, y, data], [ca.vec(slope)[(rows * n + columns).tolist()]], {"cse": True})
    )


def _riccati(arc: Arc, Q: Vector, R: Vector, end: Vector) -> tuple[Curve, Vector]:
    """Return the gains, and the cost to go at the start. The weights are for a unit of time."""
    n, m, lower = len(Q), len(R), np.tril_indices(len(Q))
    root = np.linalg.inv(np.linalg.cholesky(R)).T  # R⁻¹ = root·rootᵀ

    def slopes(fractions: Vector, numbers: Integers) -> Vector:
        A, B = _linearised(arc, fractions, numbers)
        return np.concatenate([A, B @ root], axis=2).reshape(len(fractions), n * (n + m))

    def matrices(y: Vector) -> Vector:
        P = np.zeros((len(y), n, n))
        P[:, lower[0], lower[1]] = P[:, lower[1], lower[0]] = y
        return P

    sizes, found = np.abs(slopes(*arc.within(NODES))).max(axis=0), {}

    def pose(start: float, stop: float) -> tuple[Vector, bool]:
        number = np.searchsorted(arc.mesh, (start + stop) / 2) - 1
        found["slopes"] = slopes(start + (stop - start) * NODES, np.full(len(NODES), number))
        coefficients = TRANSFORM @ found["slopes"]
        short = start - stop <= _SHORTEST * np.diff(arc.mesh)[number]
        data = np.concatenate([[arc.T * (start - stop)], Q.ravel(), coefficients.ravel()])
        return data, short or bool((tail(coefficients) <= 100 * CLOSE * sizes + 1e-12 * sizes.max()).all())

    def read(y: Vector, _: Vector) -> tuple[Vector, bool]:
        G = found["slopes"].reshape(-1, n, n + m)[:, :, n:]
        return (matrices(y) @ G @ root.T).reshape(len(y), n * m), True

    march, stretches = March(_riccati_flow(n, m), end[lower], np.ones(len(lower[0]))), list[Stretch]()
    try:
        for start, stop in zip(arc.mesh[:0:-1], arc.mesh[-2::-1], strict=True):
            stretches += march.across(start, stop, pose, read)
    except Stuck as stuck:
        raise ValueError(
            f"The Riccati equation cannot be integrated back past t = {arc.t0 + arc.T * stuck.place:g}. "
            "A weighted state may be unstable and out of the controls' reach."
        ) from None
    breaks = np.array([*(own.end for own in stretches[::-1]), 1.0])
    gains = TRANSFORM @ np.array([own.values[::-1] for own in stretches[::-1]])
    return Curve(breaks, gains), matrices(march.y[None])[0]
