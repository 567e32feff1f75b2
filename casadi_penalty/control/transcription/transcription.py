"""An optimal control problem on its meshes: which variables and rows its NLP has, and where."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.model import Dynamics, Model
from casadi_penalty.control.statement.symbols import TERMS, Kind, Quantity, When
from casadi_penalty.control.transcription.events import Events, Motion
from casadi_penalty.control.transcription.interval import Scheme
from casadi_penalty.control.transcription.layout import Block, Integers, Layout, Points
from casadi_penalty.control.transcription.mesh import Mesh, nearest
from casadi_penalty.control.transcription.shooting import Step

UNKNOWNS = (Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC)
# The keys of the blocks that belong to no phase: in x, and in g.
VARIABLES, ONCE = (None, Kind.VARIABLE), (None, None)
# Those of a phase, beside one for each kind. ENDS has the constraints that hold just before a jump too.
DEFECTS, ENDS, MOVES, CROSSINGS, TIES = "defects", "ends", "moves", "crossings", "ties"
_TIMELESS = np.full(1, np.nan)


class Values(NamedTuple):
    """A phase's scaled values, as arrays or expressions: a column a point, and of q two an interval."""

    x: Any
    u: Any
    z: Any
    q: Any
    c: Any


class Part:
    """One phase on its mesh."""

    def __init__(self, model: Dynamics, mesh: Mesh, measured_start: bool, events: Events | None) -> None:
        self.model, self.number, self.mesh = model, model.number, mesh.points
        self.methods, self.intervals = mesh.methods, len(mesh.methods)
        distinct = {method: index for index, method in enumerate(dict.fromkeys(mesh.methods))}
        self.schemes: list[Scheme] = [Step() if model.discrete else method.scheme() for method in distinct]
        # The number of each interval's scheme.
        self.kinds = np.array([distinct[method] for method in mesh.methods])
        self.held = np.array([len(scheme.control_points) == 1 for scheme in self.schemes])[self.kinds]
        shared = self.schemes[0].shares_ends
        self.points = {
            Kind.STATE: self._points([scheme.state_points for scheme in self.schemes], True),
            Kind.CONTROL: self._points([scheme.control_points for scheme in self.schemes], shared),
            Kind.ALGEBRAIC: self._points([scheme.points for scheme in self.schemes], shared),
        }
        # The state point at each mesh point.
        self.nodes = np.append(self.points[Kind.STATE].first, len(self.points[Kind.STATE].local) - 1)
        self._measured_start = measured_start
        # The later states are then simulated, and are not variables.
        self.sequential = mesh.methods[0].name == "single_shooting"
        # The rows along the path that are no bounds, by the kind at whose points they hold.
        self.groups: dict[Kind, list[Row]] = {kind: [] for kind in UNKNOWNS}
        self.events = events
        self.motion = Motion(self.mesh, events) if events and events.free else None
        # The intervals that end at a jump.
        self.before_jumps = nearest(self.mesh, np.array(events.jumps if events else [])) - 1

    @cached_property
    def jumping(self) -> list[Row]:
        """The rows of states that can jump with a varying parameter."""

        def can_jump(row: Row) -> bool:
            function = self.model.pointwise("row", row.expression)
            return row.soft == np.inf and bool(function.jac_sparsity(0, 4).nnz())

        return list(filter(can_jump, self.groups[Kind.STATE])) if len(self.before_jumps) else []

    def _points(self, taus: list[Vector], shares_ends: bool) -> Points:
        shares = [_shares(scheme, own, shares_ends) for scheme, own in zip(self.schemes, taus, strict=True)]
        return Points(self.mesh, taus, shares, self.kinds, shares_ends)

    def constrained(self, kind: Kind) -> slice:
        """Return the points of a kind at which path constraints hold."""
        return slice(int(self._measured_start and kind is Kind.STATE), None)

    def by_scheme(self, numbers: Integers) -> Iterator[tuple[Scheme, Integers]]:
        """Sort some intervals by scheme: return each scheme, and where in `numbers` its intervals are."""
        for kind, scheme in enumerate(self.schemes):
            if len(where := np.flatnonzero(self.kinds[numbers] == kind)):
                yield scheme, where

    def inputs(self, values: Values, scheme: Scheme, numbers: Integers) -> list[Any]:
        """Return the inputs of an `Interval` for some intervals of one scheme, side by side."""
        counts = map(len, (scheme.state_points, scheme.control_points, scheme.points))
        own = [
            matrix[:, self.points[kind].of(numbers, count)]
            for matrix, kind, count in zip(values, UNKNOWNS, counts, strict=False)
        ]
        q = values.q[:, (2 * numbers[:, None] + np.arange(2)).ravel().tolist()]
        return [*own, q, np.array([self.mesh[numbers], np.diff(self.mesh)[numbers]]), values.c]


class Transcription:
    def __init__(
        self,
        model: Model,
        meshes: Mapping[int, Mesh],
        samples: Mapping[Quantity, Vector],
        measured_start: bool = False,
        events: Mapping[int, Events] | None = None,
    ) -> None:
        """`samples` are the fractions at which each is read, all of them mesh points.

        With `measured_start` the first state is a fact: no constraint on states alone applies to it.
        """
        self.model, self.meshes, self.samples = model, dict(meshes), dict(samples)
        self.events = dict(events or {})
        self.parts = {
            number: Part(phase, meshes[number], measured_start, self.events.get(number))
            for number, phase in model.phases.items()
        }
        self.intervals = sum(part.intervals for part in self.parts.values())
        # The model's rows that become bounds on variables, and the others that hold once.
        self.bounds: list[Row] = []
        self.once: list[Row] = []
        for row in model.rows:
            if self._is_bound(row):
                self.bounds.append(row)
            else:
                (self.parts[row.phase].groups[_group(row)] if row.on_path else self.once).append(row)
        self.variables, self.rows = Layout(), Layout()
        for part in self.parts.values():
            self._lay_out(part)
        self.variables.add(VARIABLES, model.first.size(Kind.VARIABLE), _TIMELESS)
        self.rows.add(ONCE, len(self.once), _TIMELESS)

    def block(self, quantity: Quantity) -> Block:
        """Return the block of x that holds an unknown."""
        return self.variables.blocks[
            VARIABLES if quantity.kind is Kind.VARIABLE else (quantity.phase, quantity.kind)
        ]

    def positions(self, quantity: Quantity) -> Integers:
        """Return where an unknown lies in x, with a row for each of its times."""
        return self.block(quantity).positions[:, self.model.owner(quantity).entries(quantity)]

    def groups(self) -> Iterator[tuple[int | None, Block, list[Row]]]:
        """Return each block of the model's rows, with its phase and the rows that it holds at each time."""
        for number, part in self.parts.items():
            for kind, rows in part.groups.items():
                yield number, self.rows.blocks[number, kind], rows
            if part.jumping:
                yield number, self.rows.blocks[number, ENDS], part.jumping
        yield None, self.rows.blocks[ONCE], self.once

    def __str__(self) -> str:
        methods = {m for part in self.parts.values() if not part.model.discrete for m in part.methods}
        if not methods:
            return "discrete time"
        low, high = (pick(methods, key=lambda method: method.degree) for pick in (min, max))
        return f"{low}" if low.degree == high.degree else f"{low} to {high.degree}"

    def _is_bound(self, row: Row) -> bool:
        role = row.bounds
        if role is None or role.kind in TERMS:
            return False
        if role.kind is Kind.STATE:
            return role.when is When.START or not self.parts[role.quantity.phase].sequential
        return role.when in (When.PATH, When.CONSTANT)

    def _lay_out(self, part: Part) -> None:
        model, number = part.model, part.number
        for kind, points in part.points.items():
            kept = slice(1 if kind is Kind.STATE and part.sequential else None)
            self.variables.add((number, kind), model.size(kind), points.fractions[kept], points.widths[kept])

        size, scheme = 0 if part.sequential else model.size(Kind.STATE), part.schemes[0]
        if not scheme.defects_at_points:
            middles = (part.mesh[:-1] + part.mesh[1:]) / 2
            self.rows.add((number, DEFECTS), size * (len(scheme.state_points) - 1), middles)
        else:
            points = part.points[Kind.ALGEBRAIC]
            weights = points.widths / np.diff(part.mesh)[points.interval]
            self.rows.add((number, DEFECTS), size, points.fractions, weights)
        for kind, points in part.points.items():
            kept = part.constrained(kind)
            self.rows.add((number, kind), len(part.groups[kind]), points.fractions[kept], points.widths[kept])
        if part.jumping:
            self.rows.add((number, ENDS), len(part.jumping), part.mesh[part.before_jumps + 1])
        if part.events and part.motion:
            self.variables.add((number, MOVES), 1, part.motion.fractions)
            self.rows.add((number, CROSSINGS), 1, np.array([own.at for own in part.events.equations]))
            self.rows.add((number, TIES), 1, part.motion.fractions[len(part.events.free) :])


def _shares(scheme: Scheme, taus: Vector, shares_ends: bool) -> Vector:
    """Return the share of an interval that each point stands for. A shared end counts for both sides."""
    if len(taus) == 1 or len(scheme.points) == 1:
        return np.full(len(taus), 1 / max(len(taus) - 1, 1))
    shares = np.interp(taus, scheme.points, scheme.weights)
    if shares_ends and scheme.points[-1] == 1:
        shares[[0, -1]] = scheme.weights[-1] * (1 + (scheme.points[0] == 0))
    return shares


def _group(row: Row) -> Kind:
    """Return the kind at whose points a row along the path holds."""
    if not row.uses(Kind.CONTROL, Kind.ALGEBRAIC):
        return Kind.STATE
    mixed = row.uses(Kind.STATE, Kind.ALGEBRAIC, Kind.TIME) and not row.with_controls
    return Kind.ALGEBRAIC if mixed else Kind.CONTROL
