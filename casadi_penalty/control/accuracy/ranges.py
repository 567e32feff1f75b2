"""Whether a trajectory reads its tables within their grids, and whether the checks see all of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import IN_PHASE, inputs_at
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.rewriting import Rewriter, Treatment
from casadi_penalty.control.statement.survey import Lookup, Survey, lookups_in
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.statement.tables import Table
from casadi_penalty.control.trajectory import Arc, Trajectory, fractions_of
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept

# An argument that a constraint holds to the grid may still leave it by this share, between the points.
_MARGIN = 1e-3
# A feature stands out by this share of the table's range.
_FEATURE = 1e-2


class Excursion(NamedTuple):
    """The furthest that an argument is outside its grid."""

    lookup: Lookup
    axis: int
    value: float
    # None for a look-up in the cost or a constraint that is made once.
    time: float | None

    @property
    def is_fatal(self) -> bool:
        """Whether the model that was solved is not the user's there."""
        return self.lookup.table.vanishes and not self.lookup.may_vanish

    def __str__(self) -> str:
        table, name = self.lookup.table, str(self.lookup.arguments[self.axis])
        grid, name = table.grids[self.axis], f" ({name})" * (len(name) <= 40)
        when = "" if self.time is None else f"at t = {self.time:.4g} "
        return (
            f"The answer reads the {table.name} outside its range: {when}its argument "
            f"{self.axis}{name} is {self.value:.6g}, and the grid runs from {grid[0]:.6g} to {grid[-1]:.6g}. "
            "Widen the table, or add a constraint that keeps the argument within it."
        )


def excursions(arc: Arc, survey: Survey) -> Iterator[Excursion]:
    if not survey.lookups:
        return
    model, points = arc.model, arc.part.points[Kind.STATE]
    inputs = inputs_at(arc, points.fractions)
    for lookup in survey.lookups:
        values = _arguments(arc, survey, lookup, inputs)
        beyond = _beyond(lookup, values)
        if beyond.max() > _MARGIN:
            # The model may guard the table itself, with an if_else.
            beyond *= at_each(_influence(model, survey, lookup), len(points.fractions), *inputs)[0][0] != 0
        yield from _furthest(lookup, values, beyond, inputs[0])


def excursions_of_totals(path: Trajectory, own_tables: Mapping[str, Table]) -> Iterator[Excursion]:
    """Those in the cost and the constraints that hold once, with their sums and their samples."""
    model, symbols = path.model, path.model.symbols
    totals = ca.vertcat(model.objective, *(row.expression for row in model.rows if not row.on_path))
    for lookup in kept(model, "lookups", partial(lookups_in, totals, own_tables)):
        values = path.value(lookup.arguments)[:, None]
        yield from _furthest(lookup, values, _beyond(lookup, values), None)
    terms = (role.quantity for role in symbols.roles(totals) if role.kind in (Kind.SUM, Kind.SAMPLE))
    for term in dict.fromkeys(terms):
        arc, (expression, times) = path.arcs[model.owner(term).number], symbols.terms[term]
        for lookup in kept(model, (term, "lookups"), partial(lookups_in, expression, own_tables)):
            fractions = arc.mesh[:-1] if times is None else fractions_of(arc, path.value(times))
            values = arc.sample(lookup.arguments, fractions).T
            yield from _furthest(lookup, values, _beyond(lookup, values), arc.times(fractions))


def overlooked(arc: Arc, survey: Survey) -> Vector:
    """Return the fractions at which the path passes a feature of a table between two times of the scan."""
    found = [np.zeros(0)]
    for lookup in survey.lookups:
        function, (grid, *others) = lookup.call.which_function(), lookup.table.grids
        if others or function.nnz_in() > 1:
            continue
        fractions = np.linspace(0, 1, IN_PHASE + 1)
        (at,) = np.nan_to_num(_arguments(arc, survey, lookup, inputs_at(arc, fractions)))
        cells = np.searchsorted(grid, at)
        # A feature has a first point, a peak and a last point.
        (steps,) = np.nonzero(np.abs(np.diff(cells)) >= 2)
        if not len(steps):
            continue
        (table,), (seen,) = (at_each(function, len(own), own[None]) for own in (grid, at))
        for k in steps:
            passed = np.arange(*sorted(cells[k : k + 2]))
            shares = (grid[passed] - at[k]) / (at[k + 1] - at[k])
            chord = seen[:, [k]] + np.outer(seen[:, k + 1] - seen[:, k], shares)
            if (np.abs(table[:, passed] - chord) > _FEATURE * np.ptp(table, axis=1)[:, None]).any():
                around = grid[max(passed[0] - 1, 0) : passed[-1] + 2]
                found.append(fractions[k] + (around - at[k]) / (at[k + 1] - at[k]) / IN_PHASE)
    return np.concatenate(found).clip(0, 1)


def _arguments(arc: Arc, survey: Survey, lookup: Lookup, inputs: list[Vector]) -> Vector:
    function = kept(arc.model, (id(lookup), survey), partial(arc.model.pointwise, "at", lookup.arguments))
    return at_each(function, len(inputs[0]), *inputs)[0]


def _beyond(lookup: Lookup, values: Vector) -> Vector:
    """Return how far each argument is outside its grid, as a share of that."""
    lower, upper = np.array([grid[[0, -1]] for grid in lookup.table.grids]).T[:, :, None]
    return np.nan_to_num(np.maximum(lower - values, values - upper) / (upper - lower))


def _furthest(lookup: Lookup, values: Vector, beyond: Vector, times: Vector | None) -> Iterator[Excursion]:
    if beyond.max() > _MARGIN:
        axis, k = np.unravel_index(beyond.argmax(), beyond.shape)
        yield Excursion(lookup, int(axis), float(values[axis, k]), None if times is None else float(times[k]))


def _influence(model: Dynamics, survey: Survey, lookup: Lookup) -> ca.Function:
    """Return a pointwise Function that is 0 where a look-up's result does not matter."""
    shift = ca.SX.sym("shift")
    shifted = Rewriter(survey, Treatment(), (lookup, shift))(survey.outputs)
    slope = ca.substitute(ca.norm_1(ca.jacobian(shifted, shift)), shift, 0)
    return model.pointwise("influence", ca.densify(slope), lambda expression: expression)
