"""An optimal control problem on a mesh: which variables and rows its NLP has, and where."""

from __future__ import annotations

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.continuous import Continuous
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.transcription.layout import Layout, Points
from casadi_penalty.control.transcription.method import Method

UNKNOWNS = (Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC)
_TIMELESS = np.full(1, np.nan)


class Transcription:
    def __init__(self, model: Continuous, method: Method, mesh: Vector, measured_start: bool = False) -> None:
        """With `measured_start` the first state is a fact: no constraint on states alone applies."""
        self.model, self.method, self.mesh = model, method, mesh
        self.scheme = scheme = method.scheme()
        self.intervals = len(mesh) - 1
        self.points = {
            Kind.STATE: Points(mesh, scheme.state_points, True),
            Kind.CONTROL: Points(mesh, scheme.control_points, scheme.shares_ends),
            Kind.ALGEBRAIC: Points(mesh, scheme.points, scheme.shares_ends),
        }
        self._measured_start = measured_start
        # The later states are then simulated, and are not variables.
        self.sequential = method.name == "single_shooting"
        self.variables, self.rows = Layout(), Layout()
        # The model's rows that become bounds on variables, and the others by their block of g.
        self.bounds: list[Row] = []
        self.groups: dict[Kind | None, list[Row]] = {kind: [] for kind in (*UNKNOWNS, None)}
        for row in model.rows:
            (self.bounds if self._is_bound(row) else self.groups[_group(row)]).append(row)
        self._lay_out()

    def _is_bound(self, row: Row) -> bool:
        role = row.bounds
        if role is None or role.kind is Kind.INTEGRAL:
            return False
        if role.kind is Kind.STATE:
            return role.when is When.START or not self.sequential
        return role.when in (When.PATH, When.CONSTANT)

    def _lay_out(self) -> None:
        model = self.model
        for kind, points in self.points.items():
            kept = slice(1 if kind is Kind.STATE and self.sequential else None)
            self.variables.add(kind, model.size(kind), points.fractions[kept], points.widths[kept])
        self.variables.add(Kind.VARIABLE, model.size(Kind.VARIABLE), _TIMELESS)

        defects = 0 if self.sequential else model.size(Kind.STATE) * (len(self.scheme.state_points) - 1)
        self.rows.add("defects", defects, (self.mesh[:-1] + self.mesh[1:]) / 2)
        for kind, points in self.points.items():
            kept = self.constrained(kind)
            self.rows.add(kind, len(self.groups[kind]), points.fractions[kept], points.widths[kept])
        self.rows.add(None, len(self.groups[None]), _TIMELESS)

    def constrained(self, kind: Kind) -> slice:
        """Return the points of a kind at which path constraints hold."""
        return slice(int(self._measured_start and kind is Kind.STATE), None)


def _group(row: Row) -> Kind | None:
    """Return the kind at whose points a row holds, or None if it holds once."""
    if not row.on_path:
        return None
    if not row.uses(Kind.CONTROL, Kind.ALGEBRAIC):
        return Kind.STATE
    return Kind.ALGEBRAIC if row.uses(Kind.STATE, Kind.ALGEBRAIC, Kind.TIME) else Kind.CONTROL
