"""A model's quantities as functions of time, and a point of a transcription read as such."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.declarations import Horizon, horizons_of
from casadi_penalty.control.statement.model import Dynamics, Model
from casadi_penalty.control.statement.profiles import Profile, constant
from casadi_penalty.control.statement.symbols import GIVEN, RUNNING, Kind, Quantity, is_global
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.interval import Interval, Scheme
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import UNKNOWNS, VARIABLES, Part, Values
from casadi_penalty.sqp.result import Point

# A time this close to a mesh point, as a fraction of the horizon, is that point.
_ROUNDING = 1e-12
# A time may overshoot the horizon by this fraction: a final time is only known to the solver's tolerance.
OVERSHOOT = 1e-6


class Span(ABC):
    """One phase of a course. `c` holds its model's scaled constants."""

    def __init__(self, model: Dynamics, mesh: Vector, horizon: Horizon, c: Vector) -> None:
        self.model, self.number, self.mesh, self.c = model, model.number, mesh, c
        self.t0, self.T = horizon

    def times(self, fractions: Vector) -> Vector:
        return self.t0 + self.T * fractions

    def within(self, taus: Vector) -> tuple[Vector, Integers]:
        """Return the same local points of every interval, as fractions, and the interval of each."""
        fractions = self.mesh[:-1, None] + np.diff(self.mesh)[:, None] * taus
        return fractions.ravel(), np.repeat(np.arange(len(fractions)), len(taus))

    @abstractmethod
    def interpolate(self, fractions: Vector, numbers: Integers | None = None) -> Values:
        """`numbers` are the intervals to read. Without them, a mesh point belongs to the later one."""

    def sample(self, column: ca.SX, fractions: Vector, numbers: Integers | None = None) -> Vector:
        """Return a pointwise expression, with a row for each fraction."""
        function, values = self.model.pointwise("sample", column), self.interpolate(fractions, numbers)
        return at_each(function, len(fractions), self.times(fractions), *values)[0].T

    def limits(self, kind: Kind) -> Vector:
        """Return a kind's lower bounds along the path, and its upper ones, in the user's units."""
        model = self.model
        function = kept(
            model, ("limits", kind), lambda: ca.Function("limits", [model.c], list(model.limits(kind)))
        )
        return np.hstack(at_each(function, 1, self.c)).T


class Arc(Span):
    """One phase of a trajectory."""

    def __init__(self, part: Part, values: Values, horizon: Horizon) -> None:
        super().__init__(part.model, part.mesh, horizon, values.c)
        self.part, self.values = part, values

    def locate(self, fractions: Vector, numbers: Integers | None = None) -> tuple[Integers, Vector]:
        """Return the interval and the τ of each. Without `numbers`, a mesh point belongs to the later one."""
        mesh = self.part.mesh
        if numbers is None:
            numbers = np.clip(np.searchsorted(mesh, fractions + _ROUNDING) - 1, 0, self.part.intervals - 1)
        taus = np.clip((fractions - mesh[numbers]) / np.diff(mesh)[numbers], 0, 1)
        taus[fractions + _ROUNDING >= mesh[numbers + 1]] = 1
        return numbers, taus

    def interpolate(self, fractions: Vector, numbers: Integers | None = None) -> Values:
        part, (numbers, taus) = self.part, self.locate(fractions, numbers)
        tables = [np.zeros((self.model.size(kind), len(fractions))) for kind in RUNNING]
        for scheme, where in part.by_scheme(numbers):
            interpolant = kept(self.model, ("interpolant", scheme), lambda: _interpolant(self.model, scheme))  # noqa: B023
            inputs = part.inputs(self.values, scheme, numbers[where])
            for table, own in zip(
                tables, at_each(interpolant, len(where), taus[where], *inputs), strict=True
            ):
                table[:, where] = own
        x, u, z, q = tables
        return Values(x, u, z, q, self.values.c)


class Course(ABC):
    """The quantities of a model as functions of time, wherever they came from."""

    model: Model
    # By the number of the phase.
    arcs: Any

    @abstractmethod
    def constant(self, quantity: Quantity) -> Vector:
        """Return the value of a variable or a parameter."""

    @abstractmethod
    def value(self, column: ca.SX) -> Vector:
        """Return an expression that does not change along the path."""

    def settled(self, column: ca.SX) -> ca.SX:
        """Return an expression with numbers in place of its ends, samples, integrals and sums."""
        totals = [symbol for symbol in ca.symvar(column) if is_global(*self.model.symbols.roles(symbol))]
        if not totals:
            return column
        return ca.substitute(column, ca.vertcat(*totals), ca.SX(self.value(ca.vertcat(*totals))))

    def profile(self, wanted: Quantity) -> Profile:
        """Return the quantity of the same name as a guess, stretched over the new horizon."""
        own = self.model.symbols.quantities.get(wanted.name)
        if own is None or own.size != wanted.size or (own.kind in RUNNING) > (wanted.kind in RUNNING):
            raise ValueError(f"The solution given as a guess has no {wanted} of size {wanted.size}.")
        if own.kind not in RUNNING:
            return constant(self.constant(own))
        arc, entries = self.arcs[self.model.owner(own).number], self.model.owner(own).entries(own)
        index = RUNNING.index(own.kind)
        return Profile(lambda at, _: arc.model.unscaled(own, arc.interpolate(at)[index][entries].T))

    def guesses(self, quantities: list[Quantity]) -> dict[str, Profile]:
        """Return a guess for each unknown among some quantities that has a namesake here."""
        phases = self.model.phases.values()
        known = {own.name for phase in phases for group in phase.quantities.values() for own in group}
        return {q.name: self.profile(q) for q in quantities if q.kind not in GIVEN and q.name in known}


class Trajectory(Course):
    """A point of a transcription."""

    def __init__(self, program: Program, p: Vector, point: Point) -> None:
        self.program, self.transcription, self.model = program, program.transcription, program.model
        self.p, self.point = p, point

    def constant(self, quantity: Quantity) -> Vector:
        own = self.model.first.entries(quantity)
        if quantity.kind is Kind.PARAMETER:
            return self.p[own]
        return self.point.x[self.transcription.positions(quantity)[0]] * self.model.first.scale_of(quantity)

    @cached_property
    def horizons(self) -> dict[int, Horizon]:
        return horizons_of(
            (own.phase for own in self.model.phases.values()), lambda q: self.constant(q).item()
        )

    @cached_property
    def arcs(self) -> dict[int, Arc]:
        w, blocks, graph, arcs = self.point.x, self.transcription.variables.blocks, self.program.graph, {}
        c = np.append(w[blocks[VARIABLES].positions[0]], self.p[: self.model.first.size(Kind.PARAMETER)])
        for index, (number, part) in enumerate(self.transcription.parts.items()):
            x, u, z = (w[blocks[number, kind].positions].T for kind in UNKNOWNS)
            if part.sequential:
                x = graph.states.call([w, self.p])[index].full()
            q = self.p[graph.signals[number]].reshape(2 * part.intervals, part.model.size(Kind.SIGNAL)).T
            arcs[number] = Arc(part, Values(x, u, z, q, c), self.horizons[number])
        return arcs

    def multiplier(self, row: Row) -> tuple[Vector, Vector]:
        """Return the fractions at which a row along the path holds, and its multiplier for a unit of time."""
        block, forces = self.program.limits.multipliers(row, self.point, self.p)
        arc = self.arcs[row.phase]
        return block.fractions, forces if arc.model.discrete else forces / (arc.T * block.widths)

    def value(self, column: ca.SX) -> Vector:
        symbols, nlp = self.model.symbols, self.program.graph.nlp
        # A sample that the problem did not have may lie between mesh points.
        for sample in dict.fromkeys(
            role.quantity for role in symbols.roles(column) if role.kind is Kind.SAMPLE
        ):
            arc, (expression, times) = self.arcs[self.model.owner(sample).number], symbols.terms[sample]
            values = arc.sample(expression, fractions_of(arc, self.value(times)))
            column = ca.substitute(column, sample.symbol, ca.SX(values.ravel()))
        total = ca.densify(self.program.graph.expression(column))
        return at_each(ca.Function("value", [nlp["x"], nlp["p"]], [total]), 1, self.point.x, self.p)[
            0
        ].ravel()


def fractions_of(arc: Span, times: Vector) -> Vector:
    fractions = (times - arc.t0) / (arc.T or 1.0)
    for time in times[~(np.abs(fractions - 0.5) <= 0.5 + OVERSHOOT)][:1]:
        raise ValueError(f"t = {time:g} is outside the horizon, {arc.t0:g} to {arc.t0 + arc.T:g}.")
    return np.clip(fractions, 0, 1)


def _interpolant(model: Dynamics, scheme: Scheme) -> ca.Function:
    """(τ, one interval's inputs) -> (x, u, z, q)."""
    tau, interval = ca.SX.sym("tau"), Interval(model, scheme, clipped=True)
    x, z = scheme.interpolate(interval, tau)
    # The two differ by the defect, which is not zero until the solver has converged.
    x = ca.if_else(tau == 1, interval.x[:, -1], x)
    q = interval.signal(tau == 1 if model.discrete else tau)
    outputs = map(ca.densify, (x, interval.control(tau), z, q))
    return ca.Function("interpolant", [tau, *interval.inputs], list(outputs))
