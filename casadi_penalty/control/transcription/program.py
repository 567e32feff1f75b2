"""A transcription with its numbers: the Problem, and the arguments of each solve."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.declarations import Horizon, horizons_of
from casadi_penalty.control.statement.model import Model, given, value_of
from casadi_penalty.control.statement.profiles import Profile, number
from casadi_penalty.control.statement.rates import holds
from casadi_penalty.control.statement.symbols import Kind, Quantity, Role, When
from casadi_penalty.control.transcription.expressions import Graph
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.limits import Limits
from casadi_penalty.control.transcription.transcription import UNKNOWNS, Part, Transcription
from casadi_penalty.model.problem import Problem

_BEFORE = 1e-11
# The last value of each quantity, by its name within a phase and its size.
Reached = dict[tuple[str, int], Vector]


def horizons(model: Model, profiles: Mapping[str, Profile]) -> dict[int, Horizon]:
    """Return each phase's start and length, or the guesses for them."""
    return horizons_of((own.phase for own in model.phases.values()), lambda q: number(profiles[q.name]))


class Program:
    def __init__(self, transcription: Transcription, dt: float | None = None) -> None:
        """`dt` is the time since the control last applied, over which the first rate counts."""
        self.transcription, self.model, self._dt = transcription, transcription.model, dt
        self.graph, self.limits = Graph(transcription), Limits(transcription)
        self.problem = Problem.from_nlp(self.graph.nlp, self.limits.variable_name, self.limits.row_name)
        # Where each parameter lies in p. For a varying one, the axes are the interval, its end and the entry.
        first = self.model.first
        self.slots: dict[Quantity, Integers] = {
            quantity: np.arange(first.size(Kind.PARAMETER))[first.entries(quantity)]
            for quantity in first.quantities[Kind.PARAMETER]
        }
        for phase in self.model.phases.values():
            for quantity in phase.quantities[Kind.SIGNAL]:
                self.slots[quantity] = self.graph.signals[phase.number][:, :, phase.entries(quantity)]

    def arguments(self, profiles: Mapping[str, Profile]) -> dict[str, Vector]:
        p = self.parameters(profiles)
        return {"p": p, **self.limits.arguments(p), "x0": self.guess(profiles, p)}

    def parameters(self, profiles: Mapping[str, Profile]) -> Vector:
        p = np.empty(self.problem.n_parameters)
        for quantity, slots in self.slots.items():
            p[slots] = self.value(quantity, profiles)
        return p

    def value(self, quantity: Quantity, profiles: Mapping[str, Profile]) -> Vector:
        """Return what goes into a parameter's slots."""
        if quantity.kind is Kind.PARAMETER:
            return value_of(quantity, profiles)
        part = self.transcription.parts[quantity.phase]
        (t0, T), mesh = part.model.phase.expected(profiles), part.mesh
        if quantity is part.model.phase.hold:
            return holds(np.diff(mesh), part.held, None if self._dt is None else self._dt / T)[:, None]
        profile = given(quantity, profiles)

        def read(fractions: Vector) -> Vector:
            return profile.read(fractions, t0 + T * fractions)

        if profile.joined or part.model.discrete:
            ends = read(mesh)
            return np.stack([ends[:-1], ends[1:]], axis=1)
        return read((mesh[:-1] + mesh[1:]) / 2)[:, None]

    def guess(self, profiles: Mapping[str, Profile], p: Vector, start: Vector | None = None) -> Vector:
        """Return the starting point. A state with no guess runs straight between its known ends."""
        w, first = np.zeros(self.transcription.variables.size), self.model.first
        for quantity in first.quantities[Kind.VARIABLE]:
            if quantity.name in profiles:
                w[self.transcription.positions(quantity)] = first.scaled(
                    quantity, value_of(quantity, profiles)
                )
        reached: Reached = {}
        expected = horizons(self.model, profiles)
        for part in self.transcription.parts.values():
            horizon = expected[part.number]
            reached |= self.guess_phase(w, part, horizon, profiles, self.known_ends(part, p, start), reached)
        return w

    def guess_phase(
        self,
        w: Vector,
        part: Part,
        horizon: Horizon,
        profiles: Mapping[str, Profile],
        ends: tuple[Vector, Vector],
        before: Reached,
    ) -> Reached:
        """Fill in one phase of w. A state with no known start goes on from its namesake `before`."""
        model, (first, last), reached = part.model, ends, {}
        controls = {memory: control for control, (memory, _) in model.rates.items()}
        for quantity in (quantity for kind in UNKNOWNS for quantity in model.quantities[kind]):
            fractions, own = self.transcription.block(quantity).fractions, model.entries(quantity)
            name = quantity.name if quantity.name in profiles else controls.get(quantity, quantity).name
            namesake = quantity.name.removeprefix(model.phase.prefix), quantity.size
            if name in profiles:
                if quantity.kind is not Kind.STATE and part.schemes[0].defects_at_points:
                    # The last point of an interval is at its end, but before any jump there.
                    fractions = fractions - _BEFORE
                values = profiles[name].read(fractions, horizon.t0 + horizon.T * fractions)
            elif quantity.kind is Kind.STATE:
                begin = np.where(np.isnan(first[own]), before.get(namesake, last[own]), first[own])
                begin = np.nan_to_num(begin)
                values = begin + np.outer(fractions, np.nan_to_num(last[own] - begin))
            else:
                continue
            reached[namesake] = values[-1]
            w[self.transcription.positions(quantity)] = model.scaled(quantity, values)
        return reached

    def known_ends(self, part: Part, p: Vector, start: Vector | None = None) -> tuple[Vector, Vector]:
        """Return the states that are fixed at each end, and NaN for the others."""
        ends = {when: np.full(part.model.size(Kind.STATE), np.nan) for when in (When.START, When.END)}
        if bounds := self._end_bounds.get(part.number):
            lower, upper = self.limits.of_sources(p)
            for source, role in bounds:
                if lower[source] == upper[source]:
                    ends[role.when][part.model.position(role)] = lower[source]
        if start is not None:
            ends[When.START][part.model.positions(Kind.STATE)] = start
        return ends[When.START], ends[When.END]

    @cached_property
    def _end_bounds(self) -> dict[int, list[tuple[int, Role]]]:
        """By phase: each row that bounds a state at an end, and what it bounds."""
        found: dict[int, list[tuple[int, Role]]] = {}
        for source, row in enumerate(self.model.rows):
            if (role := row.bounds) and role.kind is Kind.STATE and role.when is not When.PATH:
                found.setdefault(role.quantity.phase, []).append((source, role))
        return found
