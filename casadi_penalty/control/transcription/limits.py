"""The limits on a transcription's variables and rows, and the user's name for each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.transcription.layout import Block, Integers, Layout
from casadi_penalty.control.transcription.transcription import CROSSINGS, DEFECTS, MOVES, TIES, Transcription
from casadi_penalty.sqp.result import Point

_LINES_SHOWN = 8
# Smaller violations, and smaller shares of the largest multiplier, are noise.
_NEGLIGIBLE = 1e-6


class Limits:
    """A source is a row of the model, a state's dynamics or an event's row. Each entry of g has one."""

    def __init__(self, transcription: Transcription) -> None:
        self._transcription = transcription
        model, layout = transcription.model, transcription.rows
        self._names = [row.name for row in model.rows]
        self._source_of_row = np.zeros(layout.size, np.intp)
        for number, phase in model.phases.items():
            defects = layout.blocks[number, DEFECTS].positions
            self._source_of_row[defects] = len(self._names) + np.arange(defects.shape[1]) % phase.size(
                Kind.STATE
            )
            self._names += [f"the dynamics of {name}" for name in phase.names(Kind.STATE)]
        for number, part in transcription.parts.items():
            if part.events and part.motion:
                crossings = layout.blocks[number, CROSSINGS].positions.ravel()
                self._source_of_row[crossings] = len(self._names) + np.arange(len(crossings))
                self._names += [f"the crossing of {own.switch}" for own in part.events.equations]
                self._source_of_row[layout.blocks[number, TIES].positions] = len(self._names)
                self._names.append("the order of the switches")
        dynamics = ca.SX.zeros(len(self._names) - len(model.rows))
        lower = ca.vertcat(*(row.lower for row in model.rows), dynamics)
        upper = ca.vertcat(*(row.upper for row in model.rows), dynamics)
        self._evaluate = ca.Function(
            "limits", [model.first.stack(Kind.PARAMETER)], [ca.horzcat(lower, upper)]
        )
        price = ca.vertcat(*(row.price for row in model.rows), dynamics + 1)
        self._price = ca.Function("price", [model.first.stack(Kind.PARAMETER)], [price])
        self.depend_on_parameters = not (lower.is_constant() and upper.is_constant() and price.is_constant())

        source = {row: index for index, row in enumerate(model.rows)}
        for _, block, rows in transcription.groups():
            self._source_of_row[block.positions] = [source[row] for row in rows]

        # One entry for each bound on each variable: a variable may have several.
        bounded = [self._bounded(row).positions.ravel() for row in transcription.bounds]
        counts = list(map(len, bounded))
        self._variable = np.concatenate([np.zeros(0, np.intp), *bounded])
        self._source_of_bound = np.repeat([source[row] for row in transcription.bounds], counts).astype(
            np.intp
        )
        units = np.reshape([self._unit_of(row) for row in transcription.bounds], (-1, 2))
        self._origin, self._scale = np.repeat(units, counts, axis=0).T

    def _bounded(self, row: Row) -> Block:
        """Return the variables that a row bounds."""
        transcription, (quantity, entry, when) = self._transcription, row.roles[0]
        times = {When.START: slice(1), When.END: slice(-1, None), When.CONSTANT: slice(None)}.get(when)
        times = times or transcription.parts[quantity.phase].constrained(quantity.kind)
        block = transcription.block(quantity)
        return Block(
            transcription.positions(quantity)[times, entry], block.fractions[times], block.widths[times]
        )

    def _unit_of(self, row: Row) -> tuple[float, float]:
        quantity, entry, _ = row.roles[0]
        owner = self._transcription.model.owner(quantity)
        return owner.origin_of(quantity)[entry], owner.scale_of(quantity)[entry]

    def multipliers(self, row: Row, point: Point, p: Vector) -> tuple[Block, Vector]:
        """Return where one of the model's rows holds, and its multiplier there in the user's units."""
        for _, block, rows in self._transcription.groups():
            if row in rows:
                return block, point.lam_g[block.positions[:, rows.index(row)]]
        block, (origin, scale) = self._bounded(row), self._unit_of(row)
        lower, upper = (self.of_sources(p)[:, self._transcription.model.rows.index(row)] - origin) / scale
        # Of several bounds on one variable, the multiplier is for the one that is reached.
        force = point.lam_x[block.positions]
        reached = np.isclose(point.x[block.positions], np.where(force > 0, upper, lower), atol=_NEGLIGIBLE)
        return block, force * reached / scale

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
        lows, highs = ((side[self._source_of_bound] - self._origin) / self._scale for side in (lower, upper))
        lbx, ubx = (np.full(self._transcription.variables.size, side) for side in (-np.inf, np.inf))
        for number, part in self._transcription.parts.items():
            if part.motion:
                moves = self._transcription.variables.blocks[number, MOVES].positions.ravel()
                lbx[moves] = part.motion.lower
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

    def expressions(self, p: ca.SX) -> list[ca.SX]:
        """Return lbx, ubx, lbg and ubg as functions of p."""
        lower, upper = (
            own.nonzeros()
            for own in ca.horzsplit(ca.densify(self._evaluate(p[: self._evaluate.numel_in(0)])))
        )
        lbx, ubx = ([ca.SX(side)] * self._transcription.variables.size for side in (-np.inf, np.inf))
        for variable, source, origin, scale in zip(
            self._variable, self._source_of_bound, self._origin.tolist(), self._scale.tolist(), strict=True
        ):
            lbx[variable] = ca.fmax(lbx[variable], (lower[source] - origin) / scale)
            ubx[variable] = ca.fmin(ubx[variable], (upper[source] - origin) / scale)
        rows = ([side[source] for source in self._source_of_row] for side in (lower, upper))
        return [ca.vertcat(ca.SX(0, 1), *entries) for entries in (lbx, ubx, *rows)]

    def depend_on(self, slots: Integers) -> bool:
        """Whether any limit depends on these entries of p."""
        p = self._evaluate.sx_in(0)
        return ca.depends_on(self._evaluate(p), p[slots])

    def soft(self, horizons: Mapping[int, Horizon]) -> Vector | None:
        """Return the price of violating each row of g, or None if all are hard."""
        transcription = self._transcription
        if all(row.soft == np.inf for row in transcription.model.rows):
            return None
        prices = np.full(transcription.rows.size, np.inf)
        for number, block, rows in transcription.groups():
            shares = np.ones(len(block.widths))
            if number is not None and not transcription.model.phases[number].discrete:
                # Along the path the price is for a unit of time, so that it means the same on every mesh.
                shares = block.widths / block.widths.sum() * horizons[number].T
            prices[block.positions] = np.outer(shares, [row.soft for row in rows])
        return prices

    def prices(self, horizons: Mapping[int, Horizon], p: Any) -> Any:
        """As `soft`, with the prices that are parameters. p may be an SX."""
        if (weights := self.soft(horizons)) is None:
            return None
        prices = self._price(p[: self._price.numel_in(0)])
        if isinstance(p, ca.SX):
            return prices[self._source_of_row.tolist()] * weights
        prices = prices.full().ravel()
        for source in np.flatnonzero(~(prices > 0))[:1]:
            raise ValueError(
                f"The weight `soft` of {self._names[source]} must be positive, not {prices[source]:g}."
            )
        return prices[self._source_of_row] * weights

    def variable_name(self, index: int) -> str:
        (number, kind), fraction, entry = self._transcription.variables.locate(index)
        model = self._transcription.model
        if kind == MOVES:
            return "the time of the switch" + _relative(fraction)
        return (model.first if number is None else model.phases[number]).names(Kind(str(kind)))[
            entry
        ] + _relative(fraction)

    def row_name(self, index: int) -> str:
        return self._names[self._source_of_row[index]] + _relative(self._transcription.rows.locate(index)[1])

    def violations(self, g: Vector, p: Vector, horizons: Mapping[int, Horizon]) -> list[str]:
        """Describe the most violated hard constraints, each at its worst time."""
        lower, upper = self.of_sources(p)[:, self._source_of_row]
        amounts = np.nan_to_num(np.maximum(lower - g, g - upper), nan=0.0)
        if (prices := self.soft(horizons)) is not None:
            amounts[prices < np.inf] = 0
        times = _times(self._transcription.rows, horizons)
        return [
            f"{self._names[self._source_of_row[row]]}{_at(times[row])}, by {amounts[row]:.3g}"
            for row in _worst_of_each(self._source_of_row, amounts, _NEGLIGIBLE)[:_LINES_SHOWN]
        ]

    def obstacles(self, point: Point, p: Vector, horizons: Mapping[int, Horizon]) -> list[str]:
        """Describe the constraints that hold but press hardest: the violation may only be their symptom."""
        transcription = self._transcription
        own = self._source_of_row < len(transcription.model.rows)
        sources = np.append(self._source_of_bound, self._source_of_row[own])
        values = np.append(self._origin + point.x[self._variable] * self._scale, point.g[own])
        force = np.append(point.lam_x[self._variable], point.lam_g[own])
        times = np.append(
            _times(transcription.variables, horizons)[self._variable],
            _times(transcription.rows, horizons)[own],
        )
        lower, upper = self.of_sources(p)[:, sources]
        force = np.abs(force) * np.isclose(values, np.where(force > 0, upper, lower), atol=_NEGLIGIBLE)
        worst = _worst_of_each(sources, force, _NEGLIGIBLE * force.max(initial=0))
        # Where to start and end is the task. A limit that keeps the trajectory from it comes first.
        ranked = sorted(worst, key=lambda entry: (lower[entry] == upper[entry], not np.isnan(times[entry])))
        return [self._names[sources[entry]] + _at(times[entry]) for entry in ranked[:_LINES_SHOWN]]


def _times(layout: Layout, horizons: Mapping[int, Horizon]) -> Vector:
    """Return the time of every entry; NaN for one that has none."""
    times = np.full(layout.size, np.nan)
    for (number, _), block in layout.blocks.items():
        if number is not None:
            times[block.positions] = horizons[number].t0 + horizons[number].T * block.fractions[:, None]
    return times


def _worst_of_each(sources: Integers, amounts: Vector, floor: float) -> Integers:
    order = np.argsort(-amounts, kind="stable")
    order = order[amounts[order] > floor]
    return order[np.sort(np.unique(sources[order], return_index=True)[1])]


def _at(time: float) -> str:
    return "" if np.isnan(time) else f" at t = {time:.4g}"


def _relative(fraction: float) -> str:
    """Word a time for names that are fixed before the horizon is known."""
    if np.isnan(fraction):
        return ""
    if min(fraction, 1 - fraction) < 1e-12:
        return " at the start" if fraction < 0.5 else " at the end"
    return f" at {100 * fraction:.4g}% of the horizon"
