"""The limits on a transcription's variables and rows, and the user's name for each."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import UNKNOWNS, Transcription

_LINES_SHOWN = 8
# Smaller violations, and smaller shares of the largest multiplier, are noise.
_NEGLIGIBLE = 1e-6


class Limits:
    """A source is one of the model's rows or one state's dynamics. Each entry of g has one."""

    def __init__(self, transcription: Transcription) -> None:
        self._transcription = transcription
        model, layout = transcription.model, transcription.rows
        self._names = [row.name for row in model.rows]
        self._names += [f"the dynamics of {name}" for name in model.names(Kind.STATE)]
        dynamics = ca.SX.zeros(model.size(Kind.STATE))
        lower = ca.vertcat(*(row.lower for row in model.rows), dynamics)
        upper = ca.vertcat(*(row.upper for row in model.rows), dynamics)
        parameters = model.c[model.size(Kind.VARIABLE) :]
        self._evaluate = ca.Function("limits", [parameters], [ca.horzcat(lower, upper)])
        self.depend_on_parameters = not (lower.is_constant() and upper.is_constant())

        number = {row: index for index, row in enumerate(model.rows)}
        self._source_of_row = np.zeros(layout.size, np.intp)
        defects = layout.blocks["defects"].positions
        self._source_of_row[defects] = len(model.rows) + np.arange(defects.shape[1]) % dynamics.numel()
        for key, rows in transcription.groups.items():
            self._source_of_row[layout.blocks[key].positions] = [number[row] for row in rows]

        # One entry for each bound on each variable: a variable may have several.
        bounded = [np.zeros(0, np.intp), *self._bounded()]
        counts = [len(positions) for positions in bounded[1:]]
        self._variable = np.concatenate(bounded)
        self._source_of_bound = np.repeat([number[row] for row in transcription.bounds], counts).astype(
            np.intp
        )
        roles = [row.roles[0] for row in transcription.bounds]
        self._scale = np.repeat([role.quantity.scale[role.entry] for role in roles], counts)

    def _bounded(self) -> Iterator[Integers]:
        transcription = self._transcription
        for row in transcription.bounds:
            role = row.roles[0]
            positions = transcription.variables.blocks[role.kind].positions[
                :, transcription.model.position(role)
            ]
            ends = {When.START: slice(1), When.END: slice(-1, None)}
            yield positions[ends.get(role.when, transcription.constrained(role.kind))]

    def of_sources(self, p: Vector) -> Vector:
        """Return each source's lower limit, and each one's upper limit."""
        return self._evaluate(p[: self._evaluate.numel_in(0)]).full().T

    def arguments(self, p: Vector) -> dict[str, Vector]:
        """Return lbx, ubx, lbg and ubg."""
        lower, upper = self.of_sources(p)
        for source in np.flatnonzero(~(lower <= upper))[:1]:
            raise ValueError(
                f"No number lies within {self._names[source]}: {lower[source]:g} to {upper[source]:g}."
            )
        lows, highs = lower[self._source_of_bound] / self._scale, upper[self._source_of_bound] / self._scale
        lbx, ubx = (np.full(self._transcription.variables.size, side) for side in (-np.inf, np.inf))
        np.maximum.at(lbx, self._variable, lows)
        np.minimum.at(ubx, self._variable, highs)
        for variable in np.flatnonzero(lbx > ubx)[:1]:
            own = np.flatnonzero(self._variable == variable)
            first, second = self._source_of_bound[[own[lows[own].argmax()], own[highs[own].argmin()]]]
            raise ValueError(
                f"The problem is infeasible: {self.variable_name(variable)} must be "
                f"at least {lower[first]:g} by {self._names[first]}, "
                f"and at most {upper[second]:g} by {self._names[second]}."
            )
        return {"lbx": lbx, "ubx": ubx, "lbg": lower[self._source_of_row], "ubg": upper[self._source_of_row]}

    def soft(self, T: float) -> Vector | None:
        """Return the price of violating each row of g, or None if all are hard."""
        transcription = self._transcription
        if all(row.soft == np.inf for row in transcription.model.rows):
            return None
        prices = np.full(transcription.rows.size, np.inf)
        for key, rows in transcription.groups.items():
            block = transcription.rows.blocks[key]
            # Along the path the price is for a unit of time, so that it means the same on every mesh.
            shares = block.widths / block.widths.sum() * (1 if key is None else T)
            prices[block.positions] = np.outer(shares, [row.soft for row in rows])
        return prices

    def variable_name(self, index: int) -> str:
        transcription = self._transcription
        for kind in (*UNKNOWNS, Kind.VARIABLE):
            block = transcription.variables.blocks[kind]
            for time, entry in np.argwhere(block.positions == index):
                return transcription.model.names(kind)[entry] + _relative(block.fractions[time])
        raise IndexError(index)

    def row_name(self, index: int) -> str:
        return self._names[self._source_of_row[index]] + _relative(
            self._transcription.rows.fractions()[index]
        )

    def violations(self, g: Vector, p: Vector, t0: float, T: float) -> list[str]:
        """Describe the most violated hard constraints, each at its worst time."""
        lower, upper = self.of_sources(p)[:, self._source_of_row]
        amounts = np.nan_to_num(np.maximum(lower - g, g - upper), nan=0.0)
        if (prices := self.soft(T)) is not None:
            amounts[prices < np.inf] = 0
        times = t0 + T * self._transcription.rows.fractions()
        return [
            f"{self._names[self._source_of_row[row]]}{_at(times[row])}, by {amounts[row]:.3g}"
            for row in _worst_of_each(self._source_of_row, amounts, _NEGLIGIBLE)
        ]

    def obstacles(
        self, w: Vector, g: Vector, lam_x: Vector, lam_g: Vector, p: Vector, t0: float, T: float
    ) -> list[str]:
        """Describe the constraints that hold but press hardest: the violation may only be their symptom."""
        transcription = self._transcription
        own = self._source_of_row < len(transcription.model.rows)
        sources = np.append(self._source_of_bound, self._source_of_row[own])
        values = np.append(w[self._variable] * self._scale, g[own])
        force = np.append(lam_x[self._variable], lam_g[own])
        fractions = np.append(
            transcription.variables.fractions()[self._variable], transcription.rows.fractions()[own]
        )
        lower, upper = self.of_sources(p)[:, sources]
        force = np.abs(force) * np.isclose(values, np.where(force > 0, upper, lower), atol=_NEGLIGIBLE)
        worst = _worst_of_each(sources, force, _NEGLIGIBLE * force.max(initial=0))
        return [self._names[sources[entry]] + _at(t0 + T * fractions[entry]) for entry in worst]


def _worst_of_each(sources: Integers, amounts: Vector, floor: float) -> Integers:
    order = np.argsort(-amounts, kind="stable")
    order = order[amounts[order] > floor]
    return order[np.sort(np.unique(sources[order], return_index=True)[1])][:_LINES_SHOWN]


def _at(time: float) -> str:
    return "" if np.isnan(time) else f" at t = {time:.4g}"


def _relative(fraction: float) -> str:
    """Word a time for names that are fixed before the horizon is known."""
    if np.isnan(fraction):
        return ""
    if min(fraction, 1 - fraction) < 1e-12:
        return " at the start" if fraction < 0.5 else " at the end"
    return f" at {100 * fraction:.4g}% of the horizon"
