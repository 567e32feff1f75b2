"""A transcription with its numbers: the Problem, and the arguments of each solve."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.profiles import Profile, number
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.transcription.expressions import Graph
from casadi_penalty.control.transcription.limits import Limits
from casadi_penalty.control.transcription.transcription import UNKNOWNS, Transcription
from casadi_penalty.model.problem import Problem

_ONCE = np.zeros(1)


def horizon(profiles: Mapping[str, Profile]) -> tuple[float, float]:
    """Return t0 and T, or the guess for T."""
    return number(profiles["t0"]), number(profiles["T"])


class Program:
    def __init__(self, transcription: Transcription) -> None:
        self.transcription, self.model = transcription, transcription.model
        self.graph, self.limits = Graph(transcription), Limits(transcription)
        self.problem = Problem.from_nlp(self.graph.nlp, self.limits.variable_name, self.limits.row_name)

    def arguments(self, profiles: Mapping[str, Profile]) -> dict[str, Vector]:
        p = self.parameters(profiles)
        return {"p": p, **self.limits.arguments(p), "x0": self.guess(profiles, p)}

    def parameters(self, profiles: Mapping[str, Profile]) -> Vector:
        def value(quantity: Quantity, fractions: Vector, times: Vector) -> Vector:
            if quantity.name not in profiles:
                raise ValueError(f"The {quantity} has no value. Give it one with ocp.set_value().")
            return profiles[quantity.name](fractions, times)

        parts = [value(quantity, _ONCE, _ONCE)[0] for quantity in self.model.quantities[Kind.PARAMETER]]
        if signals := self.model.quantities[Kind.SIGNAL]:
            (t0, T), middles = horizon(profiles), self.transcription.rows.blocks["defects"].fractions
            parts.append(np.hstack([value(signal, middles, t0 + T * middles) for signal in signals]).ravel())
        return np.concatenate(parts)

    def guess(self, profiles: Mapping[str, Profile], p: Vector, start: Vector | None = None) -> Vector:
        """Return the starting point. A state with no guess runs straight between its known ends."""
        t0, T = horizon(profiles)
        w = np.zeros(self.transcription.variables.size)
        for kind in (*UNKNOWNS, Kind.VARIABLE):
            block = self.transcription.variables.blocks[kind]
            fractions = np.nan_to_num(block.fractions)
            values = np.zeros(block.positions.shape)
            if kind is Kind.STATE:
                first, last = self._known_ends(p, start)
                values += first + np.outer(fractions, last - first)
            for quantity in self.model.quantities[kind]:
                if quantity.name in profiles:
                    values[:, self.model.entries(quantity)] = profiles[quantity.name](
                        fractions, t0 + T * fractions
                    )
            w[block.positions] = values / self.model.scale[kind]
        return w

    def _known_ends(self, p: Vector, start: Vector | None) -> tuple[Vector, Vector]:
        ends = {when: np.full(self.model.size(Kind.STATE), np.nan) for when in (When.START, When.END)}
        for row, lower, upper in zip(self.model.rows, *self.limits.of_sources(p), strict=False):
            role = row.bounds
            if role and role.kind is Kind.STATE and role.when in ends and lower == upper:
                ends[role.when][self.model.position(role)] = lower
        first, last = ends[When.START] if start is None else start, ends[When.END]
        first = np.nan_to_num(np.where(np.isnan(first), last, first))
        return first, np.where(np.isnan(last), first, last)
