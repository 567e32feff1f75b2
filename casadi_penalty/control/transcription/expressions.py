"""The expressions of a transcription.

They are a few small SX Functions, each mapped over a mesh, so the graph does not grow with the mesh
and code generation sees the stages.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector, to_dm
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.model import Dynamics, Totals
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.transcription.interval import Interval, Scheme, between
from casadi_penalty.control.transcription.layout import Integers, Key
from casadi_penalty.control.transcription.mesh import nearest
from casadi_penalty.control.transcription.transcription import (
    MOVES,
    UNKNOWNS,
    VARIABLES,
    Part,
    Transcription,
    Values,
)

_KEPT: WeakKeyDictionary[Any, dict[object, Any]] = WeakKeyDictionary()


def kept(owner: Any, key: object, build: Callable[[], Any]) -> Any:
    """Build something once while its owner lives: each mesh of a refinement needs the same Functions."""
    own = _KEPT.setdefault(owner, {})
    if key not in own:
        own[key] = build()
    return own[key]


class _Moves(NamedTuple):
    """How far each mesh point moves, and by what share each interval grows."""

    points: ca.MX
    growths: ca.MX


class Graph:
    def __init__(self, transcription: Transcription) -> None:
        self._transcription, self._model = transcription, transcription.model
        model, parts = self._model, transcription.parts
        # p holds the parameters, and then for each phase q at both ends of each interval.
        first = model.first.size(Kind.PARAMETER)
        self.signals: dict[int, Integers] = {}
        for number, part in parts.items():
            shape = part.intervals, 2, part.model.size(Kind.SIGNAL)
            self.signals[number] = first + np.arange(np.prod(shape)).reshape(shape)
            first += self.signals[number].size
        self._w, self._p = ca.MX.sym("w", transcription.variables.size), ca.MX.sym("p", first)
        self._moves = {
            number: _Moves(*(self._of_moves(part, own) for own in (part.motion.moves, part.motion.growths)))
            for number, part in parts.items()
            if part.motion
        }
        column = ca.vertcat(model.objective, *(row.expression for row in transcription.once))
        self.totals: Totals = kept(model, tuple(transcription.once), lambda: model.totals(column))
        self.nlp = {"x": self._w, "p": self._p, **self._assemble({})}

    @cached_property
    def states(self) -> ca.Function:
        """(w, p) -> each phase's states, for those that are simulated."""
        states = [self._values(part).x for part in self._transcription.parts.values()]
        return ca.Function("states", [self._w, self._p], states)

    @cached_property
    def adjoints(self) -> ca.Function:
        """(w, p, lam_g) -> the Lagrangian's slope in kicks: to each phase's states, and to the integrals."""
        kicks = {
            number: ca.MX.sym("kicks", part.model.size(Kind.STATE), part.intervals + 1)
            for number, part in self._transcription.parts.items()
        }
        extra = ca.MX.sym("extra", self.totals.integrands[self._model.first.number].numel_out(0))
        multipliers, nlp = ca.MX.sym("lam_g", self._transcription.rows.size), self._assemble(kicks, extra)
        symbols = [*kicks.values(), extra]
        lagrangian = nlp["f"] + ca.dot(multipliers, nlp["g"])
        gradient = ca.gradient(lagrangian, ca.veccat(*symbols))
        (gradient,) = ca.substitute([gradient], symbols, [ca.MX.zeros(own.shape) for own in symbols])
        offsets = np.cumsum([0, *(own.numel() for own in symbols)]).tolist()
        return ca.Function(
            "adjoints", [self._w, self._p, multipliers], ca.vertsplit(ca.densify(gradient), offsets)
        )

    def expression(self, column: ca.SX) -> ca.MX:
        """Return an expression of the whole trajectory in the NLP's x and p."""
        values = {number: self._values(part) for number, part in self._transcription.parts.items()}
        return self._evaluate(self._model.totals(column), values, {})[1]

    def _assemble(self, kicks: Mapping[int, ca.MX], extra: Any = 0) -> dict[str, ca.MX]:
        """Return f and g. `kicks` are jumps in the state at the mesh points, and `extra` in the integrals."""
        parts = self._transcription.parts
        values = {number: self._values(part, kicks.get(number)) for number, part in parts.items()}
        defects, totals = self._evaluate(self.totals, values, kicks, extra)
        rows = []
        for number, part in parts.items():
            rows += [] if part.sequential else [defects[number]]
            moves = self._moves.get(number)
            rows += [_path(part, kind, values[number], moves) for kind in UNKNOWNS if part.groups[kind]]
            rows += self._at_events(part, values[number])
        return {"f": totals[0], "g": ca.veccat(ca.MX(0, 1), *rows, totals[1:, 0])}

    def _at_events(self, part: Part, values: Values) -> list[ca.MX]:
        """Return the constraints before jumps, the equations of crossings, and the ties of free points."""
        model, moves, rows = part.model, self._moves.get(part.number), []
        if part.jumping:
            function = model.pointwise("ends", ca.vertcat(*(row.expression for row in part.jumping)))
            rows.append(_read_at(part, function, values, part.before_jumps, 1.0, moves))
        if part.events and part.motion:
            for at, switch, value in part.events.equations:
                function = kept(model, switch, partial(model.pointwise, "condition", switch.condition))
                before = nearest(part.mesh, np.array([at])) - 1
                rows.append(_read_at(part, function, values, before, 1.0, moves) - value)
            rows.append(self._of_moves(part, part.motion.ties))
        return rows

    def _evaluate(
        self, totals: Totals, values: Mapping[int, Values], kicks: Mapping[int, ca.MX], extra: Any = 0
    ) -> tuple[dict[int, ca.MX], ca.MX]:
        """Return each phase's defects, and the totals."""
        transcription, defects, sums = self._transcription, {}, extra
        for number, part in transcription.parts.items():
            own, kick = values[number], kicks.get(number)
            if kick is not None:
                own = own._replace(x=ca.horzcat(own.x[:, 0] + kick[:, 0], own.x[:, 1:]))
            jumps = None if part.sequential else kick
            defects[number], integral = _stages(
                part, totals.integrands[number], own, jumps, self._moves.get(number)
            )
            sums += integral
            if number in totals.summands:
                sums += ca.sum2(_read(part, totals.summands[number], own, np.arange(part.intervals)))
        readings = []
        for number, function, at in totals.readings:
            part = transcription.parts[number]
            fractions = transcription.samples[at] if isinstance(at, Quantity) else np.array([at is When.END])
            readings.append(_read(part, function, values[number], nearest(part.mesh, fractions)))
        inner = sums if totals.outer.numel_in(1) else ca.DM(0, 1)
        result = totals.outer(ca.veccat(ca.MX(0, 1), *readings), inner, next(iter(values.values())).c)
        if totals.added_to:
            result[totals.added_to] += sums
        return defects, result

    def _values(self, part: Part, kicks: ca.MX | None = None) -> Values:
        x, u, z = (self._matrix((part.number, kind)) for kind in UNKNOWNS)
        signals = self.signals[part.number]
        c = ca.vertcat(self._matrix(VARIABLES), self._p[: self._model.first.size(Kind.PARAMETER), 0])
        q = _cut(self._p, signals.reshape(2 * part.intervals, signals.shape[2]))
        if signals.size and part.number in self._moves:
            q = _carried(q, part.mesh, self._moves[part.number].points)
        values = Values(x, u, z, q, c)
        return values._replace(x=_simulate(part, values, kicks)) if part.sequential else values

    def _of_moves(self, part: Part, matrix: Vector) -> ca.MX:
        rows, columns = np.nonzero(matrix)
        sparse = ca.DM.triplet(rows.tolist(), columns.tolist(), to_dm(matrix[rows, columns]), *matrix.shape)
        return ca.densify(sparse @ self._matrix((part.number, MOVES)).T)

    def _matrix(self, key: Key) -> ca.MX:
        return _cut(self._w, self._transcription.variables.blocks[key].positions)


def _cut(vector: ca.MX, positions: Integers) -> ca.MX:
    first = int(positions.flat[0]) if positions.size else 0
    return ca.reshape(vector[first : first + positions.size, 0], *positions.shape[::-1])


def _carried(q: ca.MX, mesh: Vector, moves: ca.MX) -> ca.MX:
    """Return the varying parameters at the moved ends of each interval, along the line that they follow."""
    numbers = np.repeat(np.arange(len(mesh) - 1), 2)
    rises = q[:, (2 * numbers + 1).tolist()] - q[:, (2 * numbers).tolist()]
    shares = moves[(numbers + np.arange(len(numbers)) % 2).tolist()] / np.diff(mesh)[numbers]
    return q + rises * ca.repmat(shares.T, q.size1(), 1)


def _inputs(
    part: Part, values: Values, scheme: Scheme, numbers: Integers, moves: _Moves | None = None
) -> list[Any]:
    *own, span, c = part.inputs(values, scheme, numbers)
    span = ca.reshape(to_dm(span.ravel(order="F")), 2, -1)
    if moves is not None:
        k = numbers.tolist()
        span = ca.vertcat(span[0, :] + moves.points[k].T, span[1, :] * (1 + moves.growths[k].T))
    return [*own, span, c]


def _in_order(pieces: list[ca.MX], places: list[Integers]) -> ca.MX:
    """Join columns that were computed scheme by scheme, given where each belongs."""
    order = np.argsort(np.concatenate(places))
    return ca.horzcat(*pieces) if np.all(np.diff(order) == 1) else ca.horzcat(*pieces)[:, order.tolist()]


def stage(model: Dynamics, scheme: Scheme, integrand: ca.Function) -> ca.Function:
    """One interval's inputs -> its defects and its integrals."""

    def build() -> ca.Function:
        interval = Interval(model, scheme)
        outputs = map(ca.densify, scheme.equations(interval, integrand))
        return ca.Function("stage", interval.inputs, list(outputs), {"cse": True})

    return kept(integrand, scheme, build)


def _stages(
    part: Part, integrand: ca.Function, values: Values, kicks: ca.MX | None, moves: _Moves | None
) -> tuple[ca.MX, ca.MX]:
    """Return the defects, a column for each state point after the first, and the integral."""
    defects, places, integral = [], [], 0
    for scheme, numbers in part.by_scheme(np.arange(part.intervals)):
        inputs, width = _inputs(part, values, scheme, numbers, moves), len(scheme.state_points)
        if kicks is not None:
            inputs[0][:, width - 1 :: width] -= kicks[:, (numbers + 1).tolist()]
        own, integrals = stage(part.model, scheme, integrand).map(len(numbers))(*inputs)
        defects.append(own)
        places.append(np.array(part.points[Kind.STATE].of(numbers, width - 1)))
        integral += ca.sum2(integrals)
    return _in_order(defects, places), integral


def _read(part: Part, function: ca.Function, values: Values, nodes: Integers) -> ca.MX:
    """Return a pointwise Function at some mesh points. Each but the last belongs to the later interval."""
    places = [np.flatnonzero((nodes == part.intervals) == tau) for tau in (0, 1)]
    pieces = [
        _read_at(part, function, values, nodes[own] - tau, float(tau))
        for tau, own in enumerate(places)
        if len(own)
    ]
    return _in_order(pieces, places)


def _read_at(
    part: Part,
    function: ca.Function,
    values: Values,
    numbers: Integers,
    tau: float,
    moves: _Moves | None = None,
) -> ca.MX:
    """Return a pointwise Function at the start or the end of some intervals."""
    pieces, places = [], []
    for scheme, where in part.by_scheme(numbers):
        interval = Interval(part.model, scheme)
        z = scheme.interpolate(interval, tau)[1] if interval.z.numel() else interval.z[:, 0]
        value = interval.at(function, tau, interval.x[:, -int(tau)], z)
        reader = ca.Function("read", interval.inputs, [value])
        pieces.append(reader.map(len(where))(*_inputs(part, values, scheme, numbers[where], moves)))
        places.append(where)
    return _in_order(pieces, places)


def _simulate(part: Part, values: Values, kicks: ca.MX | None) -> ca.MX:
    """Return the states at every mesh point, from those at the first."""
    (scheme,), size, count = part.schemes, values.x.size1(), part.intervals
    interval = Interval(part.model, scheme)
    x, *data = interval.inputs
    kick = ca.SX.sym("kick", size)
    reached, _ = scheme.interpolate(interval, 1.0)
    advance = ca.Function("advance", [x[:, 0], kick, *data], [reached + kick])
    kicks = ca.MX.zeros(size, count + 1) if kicks is None else kicks
    others = _inputs(part, values._replace(x=ca.MX(size, count + 1)), scheme, np.arange(count))[1:]
    return ca.horzcat(values.x, advance.mapaccum(count)(values.x + kicks[:, 0], kicks[:, 1:], *others))


def _path(part: Part, kind: Kind, values: Values, moves: _Moves | None) -> ca.MX:
    """Return a group of path constraints at each of the points of its kind."""
    model, points, chosen = part.model, part.points[kind], part.constrained(kind)
    numbers, local, fractions = points.interval[chosen], points.local[chosen], points.fractions[chosen]

    # What a group does not depend on is passed as zeros.
    x = values.x[:, nearest(part.points[Kind.STATE].fractions, fractions).tolist()]
    u, z = (ca.DM.zeros(model.size(each)) for each in UNKNOWNS[1:])
    if kind is not Kind.STATE:
        u = values.u[:, (part.points[Kind.CONTROL].first[numbers] + local * ~part.held[numbers]).tolist()]
    if kind is Kind.ALGEBRAIC:
        z = values.z
    q = values.q[:, (2 * numbers[:, None] + np.arange(2)).ravel().tolist()]

    rows = model.pointwise("rows", ca.vertcat(*(row.expression for row in part.groups[kind])))
    (fraction, *unknowns, _, _), tau, ends = rows.sx_in(), ca.SX.sym("tau"), ca.SX.sym("q", q.size1(), 2)
    value = rows(model.t0 + model.T * fraction, *unknowns, between(ends, tau), model.c)
    path = ca.Function("path", [fraction, tau, *unknowns, ends, model.c], [value])
    at, taus = to_dm(fractions), to_dm(points.taus[chosen])
    if moves is not None:
        at += (1 - taus) * moves.points[numbers.tolist()] + taus * moves.points[(numbers + 1).tolist()]
    table = path.map(len(numbers))(at.T, taus.T, x, u, z, q, values.c)
    if (
        part.events
        and (moves is not None or model.is_free)
        and any(row.soft < np.inf for row in part.groups[kind])
    ):
        return _repriced(part, part.groups[kind], table, numbers, values.c, moves)
    return table


def _repriced(
    part: Part, rows: list[Row], table: ca.MX, numbers: Integers, c: ca.MX, moves: _Moves | None
) -> ca.MX:
    """A soft row's price is for the length that its interval had, so its violation grows with that length."""
    assert part.events
    values, stretch, model = ca.SX.sym("values", len(rows)), ca.SX.sym("stretch"), part.model
    entries = ca.vertsplit(values)
    for k, row in enumerate(rows):
        if row.soft < np.inf:
            limit = ca.if_else(entries[k] - row.lower < row.upper - entries[k], row.lower, row.upper)
            if any(side.is_constant() and np.isinf(float(side)) for side in (row.lower, row.upper)):
                limit = row.upper if row.lower.is_minus_inf() else row.lower
            entries[k] = limit + (entries[k] - limit) * stretch * model.T / part.events.length
    function = ca.Function("repriced", [values, stretch, model.c], [ca.vertcat(*entries)])
    stretches = 1 if moves is None else 1 + moves.growths[numbers.tolist()].T
    return function.map(len(numbers))(table, stretches, c)
