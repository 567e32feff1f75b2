"""A point of a transcription, read as functions of time."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.error import interval_errors
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, When, is_global
from casadi_penalty.control.transcription.program import Program

# A time this close to a mesh point, as a fraction of the horizon, is that point.
_ROUNDING = 1e-12
# A time may overshoot the horizon by this fraction: a final time is only known to the solver's tolerance.
_OVERSHOOT = 1e-6


class Trajectory:
    def __init__(self, program: Program, w: Vector, p: Vector, lam_g: Vector) -> None:
        self._program, self._transcription, self._model = program, program.transcription, program.model
        self._w, self._p, self._lam_g = w, p, lam_g

    @property
    def T(self) -> float:
        """The length of the horizon."""
        return self._constant(self._model.symbols.find("T")).item()

    @property
    def t(self) -> Vector:
        """The times of the mesh points."""
        return self._t0 + self.T * self._transcription.mesh

    def sample(self, expression: Any, t: Any = None) -> Any:
        """Evaluate an expression, or a quantity by name, at the times `t`: by default the mesh points.

        The result has a row for each time. A single time or a scalar expression drops that axis.
        """
        symbols = self._model.symbols
        column = symbols.column(self._named(expression), "The expression to sample")
        if totals := [symbol for symbol in ca.symvar(column) if is_global(*symbols.roles(symbol))]:
            column = ca.substitute(column, ca.vertcat(*totals), ca.SX(self.value(totals)))
        return _squeeze(self._sample(column, self._fractions(t)), t)

    def value(self, expression: Any) -> Any:
        """Evaluate an expression of variables, parameters, `at_t0`, `at_tf` and `integral`."""
        model = self._model
        column = model.symbols.column(self._named(expression), "The expression")
        for role in model.symbols.roles(column):
            if role.when is When.PATH:
                raise ValueError(f"The {role.quantity} changes along the path. Use sample() for it.")
        states, *inputs = map(ca.DM, self._unpacked)
        _, values = self._program.graph.evaluate(model.totals(column), states, inputs)
        return _squeeze(np.array([list(map(float, values))]), 0.0)

    def costate(self, state: Any, t: Any = None) -> Any:
        """Return a state's costate: the gradient of the cost to go. It is linear between mesh points."""
        quantity = self._model.symbols.find(state)
        if quantity.kind is not Kind.STATE:
            raise ValueError(f"Only a state has a costate, and this is the {quantity}.")
        fractions, mesh = self._fractions(t), self._transcription.mesh
        entries = self._costates[self._model.entries(quantity)] / quantity.scale[:, None]
        return _squeeze(np.column_stack([np.interp(fractions, mesh, entry) for entry in entries]), t)

    @cached_property
    def interval_errors(self) -> Vector:
        """Each interval's relative error against an accurate integration from its own start."""
        states, *inputs = self._unpacked
        return interval_errors(self._program.graph, states, inputs)

    @property
    def error(self) -> float:
        """The discretisation error: the largest of `interval_errors`."""
        return float(self.interval_errors.max())

    @property
    def _t0(self) -> float:
        return self._constant(self._model.symbols.find("t0")).item()

    @cached_property
    def _unpacked(self) -> list[Vector]:
        return [matrix.full() for matrix in self._program.graph.unpack(self._w, self._p)]

    @cached_property
    def _costates(self) -> Vector:
        return self._program.graph.costates(self._w, self._p, self._lam_g).full()

    def _constant(self, quantity: Quantity) -> Vector:
        if quantity.kind is Kind.PARAMETER:
            return self._p[self._model.entries(quantity)]
        variables = self._w[self._transcription.variables.blocks[Kind.VARIABLE].positions[0]]
        return variables[self._model.entries(quantity)] * quantity.scale

    def _named(self, expression: Any) -> Any:
        return self._model.symbols.find(expression).symbol if isinstance(expression, str) else expression

    def _fractions(self, t: Any) -> Vector:
        if t is None:
            return self._transcription.mesh
        times = np.array(t.nonzeros() if isinstance(t, ca.DM) else t, float).ravel()
        fractions = (times - self._t0) / (self.T or 1.0)
        for time in times[~(np.abs(fractions - 0.5) <= 0.5 + _OVERSHOOT)][:1]:
            raise ValueError(f"t = {time:g} is outside the horizon, {self._t0:g} to {self._t0 + self.T:g}.")
        return np.clip(fractions, 0, 1)

    def _sample(self, column: ca.SX, fractions: Vector, numbers: Any = None) -> Vector:
        """`numbers` are the intervals to read. By default a mesh point belongs to the later one."""
        transcription, mesh, count = self._transcription, self._transcription.mesh, len(fractions)
        if not count:
            return np.zeros((0, column.numel()))
        if numbers is None:
            numbers = np.clip(np.searchsorted(mesh, fractions + _ROUNDING) - 1, 0, len(mesh) - 2)
        taus = np.clip((fractions - mesh[numbers]) / np.diff(mesh)[numbers], 0, 1)
        _, *own, c = self._unpacked
        x, u, z, q, span = (_of_intervals(values, numbers, transcription.intervals) for values in own)
        unknowns = self._program.graph.interpolant.map(count)(taus[None], x, u, z, q, span, c)
        times = self._t0 + self.T * fractions
        return self._model.pointwise("sample", column).map(count)(times[None], *unknowns, q, c).full().T

    def _profile(self, wanted: Quantity) -> Profile:
        """Return the quantity of the same name as a guess, stretched over the new horizon."""
        own = self._model.symbols.quantities.get(wanted.name)
        if own is None or own.size != wanted.size or (own.kind in RUNNING) > (wanted.kind in RUNNING):
            raise ValueError(f"The solution given as a guess has no {wanted} of size {wanted.size}.")
        if own.kind in RUNNING:
            return lambda fractions, _: self._sample(own.symbol, fractions)
        return lambda fractions, _: np.tile(self._constant(own), (len(fractions), 1))

    def _unknowns(self) -> list[str]:
        """Return the names of the unknown functions of time."""
        kinds = Kind.STATE, Kind.ALGEBRAIC, Kind.CONTROL
        return [quantity.name for kind in kinds for quantity in self._model.quantities[kind]]

    def _bounds(self, quantity: Quantity) -> tuple[Vector, Vector]:
        """Return the tightest limits that hold a quantity all along the path."""
        lows, highs = np.full(quantity.size, -np.inf), np.full(quantity.size, np.inf)
        for row, lower, upper in zip(
            self._model.rows, *self._program.limits.of_sources(self._p), strict=False
        ):
            role = row.roles[0]
            if row.expression.is_symbolic() and role.quantity is quantity and role.when is When.PATH:
                lows[role.entry], highs[role.entry] = (
                    max(lows[role.entry], lower),
                    min(highs[role.entry], upper),
                )
        return lows, highs


def _of_intervals(values: Vector, numbers: Any, intervals: int) -> Vector:
    rows, width = values.shape[0], values.shape[1] // intervals
    return values.reshape(rows, intervals, width)[:, numbers].reshape(rows, len(numbers) * width)


def _squeeze(table: Vector, t: Any) -> Any:
    values = table[:, 0] if table.shape[1] == 1 else table
    if t is None or isinstance(t, ca.DM) or np.ndim(t):
        return values
    return values[0] if values.ndim > 1 else float(values[0])
