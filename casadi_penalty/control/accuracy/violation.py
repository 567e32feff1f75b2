"""Bounds and path constraints between the points at which the program holds them."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import fractions_at, inputs_at, scan, variations
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Integers

# The search looks at least at this many times in an interval.
_IN_INTERVAL = 16
# Then it closes in on each peak, by a factor of four at a time.
_ZOOM, _ZOOMS = np.linspace(-1, 1, 9), 5
# A row is at its limit within this share of its sensitivity.
_REACHED = 1e-7


class Violations(NamedTuple):
    """The worst in each interval."""

    # Relative to the row's change when every unknown varies as it does along the path.
    amount: Vector
    # Its number in `PathRows.rows`.
    row: Integers
    # Its τ, and how far from there in τ the row is broken.
    tau: Vector
    reach: Vector


class PathRows:
    """A phase's hard constraints along the path, but for the equations that belong to its dynamics."""

    def __init__(self, model: Dynamics) -> None:
        self.rows = [row for row in model.rows if row.soft == np.inf and row not in model.own_rows]
        self.on_controls = np.array([row.uses(Kind.CONTROL) for row in self.rows], bool)
        self.equalities = np.array([ca.is_equal(row.lower, row.upper, 2) for row in self.rows], bool)
        # Those that tie a control to something that changes within an interval.
        self.mixed = self.on_controls & np.array([_changes(model, row) for row in self.rows], bool)
        values, lower, upper = (
            ca.vertcat(ca.SX(0, 1), *(getattr(row, part) for row in self.rows))
            for part in ("expression", "lower", "upper")
        )
        self._beyond = model.pointwise("beyond", ca.vertcat(lower - values, values - upper))
        inputs = self._beyond.sx_in()
        unknowns = ca.vertcat(*inputs[1:4], inputs[5][: model.size(Kind.VARIABLE), 0])
        slopes = ca.jacobian(model.pointwise("rows", values)(*inputs), unknowns)
        sizes = ca.SX.sym("sizes", unknowns.numel())
        self._measure = ca.Function("measure", [*inputs, sizes], [ca.densify(ca.fabs(slopes) @ sizes)])
        # The curved rows of states that could be touched at any time, unlike a limit that depends on it.
        time, x = inputs[:2]
        rows = ca.vertsplit(model.pointwise("rows", values)(*inputs))

        def is_obstacle(row: ca.SX) -> bool:
            slope = ca.jacobian(row, x)
            return ca.depends_on(slope, x) and (ca.depends_on(slope, time) or not ca.depends_on(row, time))

        self.obstacles = ~(self.on_controls | self.equalities) & np.array(list(map(is_obstacle, rows)), bool)
        # Which controls each row has.
        self.controls = np.array(ca.DM(ca.jacobian_sparsity(values, model.stack(Kind.CONTROL)), 1), bool)

    def beyond(self, arc: Arc, numbers: Integers, taus: Vector) -> Vector:
        """Return how far each row is below its lower limit, and above its upper: (2, rows, times)."""
        return at_each(self._beyond, len(taus), *_inputs(arc, numbers, taus))[0].reshape(2, -1, len(taus))

    def measure(self, arc: Arc, numbers: Integers, taus: Vector) -> Vector:
        """Return each row's sensitivity: its change if every unknown changed by as much as it varies."""
        x, u, z, _, c = variations(arc)
        sizes = np.concatenate([x, u, z, c[: arc.model.size(Kind.VARIABLE)]])
        return np.nan_to_num(
            at_each(self._measure, len(taus), *_inputs(arc, numbers, taus), sizes)[0], posinf=0
        )

    def active(self, arc: Arc, numbers: Integers, taus: Vector) -> NDArray[np.bool_]:
        """Return whether each row is at its lower limit, and at its upper: (2, rows, times)."""
        if not self.rows:
            return np.zeros((2, 0, len(taus)), bool)
        return self.beyond(arc, numbers, taus) >= -_REACHED * self.measure(arc, numbers, taus)


def path_rows(model: Dynamics) -> PathRows:
    return kept(model, "path rows", lambda: PathRows(model))


def violations(arc: Arc, noise: float) -> Violations:
    """`noise` is the solver's tolerance: a row may miss its limit by that share of its sensitivity."""
    rows, count = path_rows(arc.model), arc.part.intervals
    worst = Violations(np.zeros(count), np.zeros(count, np.intp), np.zeros(count), np.zeros(count))
    # A control's own bounds are kept by clipping.
    if arc.model.discrete or all(row.bounds and row.uses(Kind.CONTROL) for row in rows.rows):
        return worst
    numbers, taus = scan(arc.part, _IN_INTERVAL)
    counts = np.bincount(numbers)
    firsts, steps = np.cumsum(counts) - counts, 1 / (counts - 1)

    def excess(numbers: Integers, taus: Vector) -> Vector:
        return np.nan_to_num(rows.beyond(arc, numbers, taus).max(axis=0), nan=-1e300, neginf=-1e300)

    table = excess(numbers, taus)
    before, after = (np.roll(table, shift, axis=1) for shift in (1, -1))
    before[:, firsts], after[:, firsts + counts - 1] = table[:, firsts], table[:, firsts + counts - 1]
    # A peak between two samples is no higher above the better one than that is above its neighbour.
    hope = 2 * table - np.minimum(before, after)
    row, at = np.nonzero((table >= np.maximum(before, after)) & (hope > 0))
    if len(at):
        sensitivity = rows.measure(arc, numbers[at], taus[at])[row, np.arange(len(at))]
        row, at = (own[hope[row, at] > noise * sensitivity] for own in (row, at))
    if not len(at):
        return worst

    own, tau, step, each = numbers[at], taus[at], steps[numbers[at]], np.arange(len(at))
    reach = np.add.reduceat(table > 0, firsts, axis=1, dtype=int)[row, own] * step / 2
    for _ in range(_ZOOMS):
        trials = np.clip(tau[:, None] + step[:, None] * _ZOOM, 0, 1)
        found = excess(np.repeat(own, len(_ZOOM)), trials.ravel()).reshape(-1, *trials.shape)[row, each]
        tau, height, step = trials[each, found.argmax(axis=1)], found.max(axis=1), step / 4
        reach = np.maximum(reach, (found > 0).sum(axis=1) * step / 2)
    sensitivity = rows.measure(arc, own, tau)[row, each]
    height = np.maximum(height - noise * sensitivity, 0)
    amounts = height / np.maximum(sensitivity, height + 1e-300)
    order = np.argsort(amounts)
    for column, values in zip(worst, (amounts, row, tau, reach), strict=True):
        column[own[order]] = values[order]
    return worst


def _changes(model: Dynamics, row: Row) -> bool:
    function = model.pointwise("row", row.expression)
    return any(function.jac_sparsity(0, k).nnz() for k in (0, 1, 3)) or (
        row.uses(Kind.SIGNAL) and ca.is_equal(row.lower, row.upper, 2)
    )


def _inputs(arc: Arc, numbers: Integers, taus: Vector) -> list[Vector]:
    return inputs_at(arc, fractions_at(arc.part, numbers, taus), numbers)
