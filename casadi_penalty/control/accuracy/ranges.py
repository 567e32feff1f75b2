"""Whether a trajectory reads its tables within their grids."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.control.accuracy.measures import inputs_at
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.rewriting import Rewriter, Treatment
from casadi_penalty.control.statement.survey import Lookup, Survey
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept

# An argument that a constraint holds to the grid may still leave it by this share, between the points.
_MARGIN = 1e-3


class Excursion(NamedTuple):
    """The furthest that an argument is outside its grid."""

    lookup: Lookup
    axis: int
    value: float
    time: float

    @property
    def is_fatal(self) -> bool:
        """Whether the model that was solved is not the user's there."""
        return self.lookup.table.vanishes and not self.lookup.is_known

    def __str__(self) -> str:
        table, name = self.lookup.table, str(self.lookup.arguments[self.axis])
        grid, name = table.grids[self.axis], f" ({name})" * (len(name) <= 40)
        return (
            f"The answer reads the {table.name} outside its range: at t = {self.time:.4g} its argument "
            f"{self.axis}{name} is {self.value:.6g}, and the grid runs from {grid[0]:.6g} to {grid[-1]:.6g}. "
            "Widen the table, or add a constraint that keeps the argument within it."
        )


def excursions(arc: Arc, survey: Survey) -> Iterator[Excursion]:
    if not survey.lookups:
        return
    model, points = arc.model, arc.part.points[Kind.STATE]
    inputs = inputs_at(arc, points.fractions)
    for lookup in survey.lookups:
        function = kept(model, (id(lookup), survey), partial(model.pointwise, "arguments", lookup.arguments))
        values = at_each(function, len(points.fractions), *inputs)[0]
        lower, upper = np.array([grid[[0, -1]] for grid in lookup.table.grids]).T[:, :, None]
        beyond = np.nan_to_num(np.maximum(lower - values, values - upper) / (upper - lower))
        if beyond.max() > _MARGIN:
            # The model may guard the table itself, with an if_else.
            beyond *= at_each(_influence(model, survey, lookup), len(points.fractions), *inputs)[0][0] != 0
        if beyond.max() > _MARGIN:
            axis, k = np.unravel_index(beyond.argmax(), beyond.shape)
            yield Excursion(lookup, int(axis), float(values[axis, k]), float(inputs[0][k]))


def _influence(model: Dynamics, survey: Survey, lookup: Lookup) -> ca.Function:
    """Return a pointwise Function that is 0 where a look-up's result does not matter."""
    shift = ca.SX.sym("shift")
    shifted = Rewriter(survey, Treatment(), (lookup, shift))(survey.outputs)
    slope = ca.substitute(ca.norm_1(ca.jacobian(shifted, shift)), shift, 0)
    return model.pointwise("influence", ca.densify(slope), lambda expression: expression)
