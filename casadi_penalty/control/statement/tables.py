"""Tables: those of `Ocp.table`, and CasADi's interpolants."""

from __future__ import annotations

import numbers
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.serialised import decoded
from casadi_penalty.control.statement.splines import filled, spline


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    grids: list[Vector]
    # Whether CasADi gives 0 outside the grid.
    vanishes: bool = False
    # The same inside the grid, and continued linearly outside it.
    continued: ca.Function | None = None


def declare(known: dict[str, Table], grids: Any, values: Any, name: str | None) -> Table:
    """Check a user's table, and add it to those that are `known` by the names of their Functions."""
    if name is not None and not isinstance(name, str):
        raise ValueError(f"The name of a table must be a string, not {name!r}.")
    label = f"table {len(known) + 1}" if name is None else f"table {name!r}"
    try:
        grids = grids.full().ravel() if isinstance(grids, ca.DM) else grids
        axes = [
            np.array(own, float).ravel() for own in ([grids] if isinstance(grids[0], numbers.Real) else grids)
        ]
        table = np.array(values, float)
    except (TypeError, ValueError, IndexError, NotImplementedError):
        raise ValueError(f"The {label} takes a list of grids and an array of values, all numbers.") from None
    shape = tuple(map(len, axes))
    if table.shape[: len(shape)] != shape or table.ndim > len(shape) + 1 or not table.size:
        raise ValueError(f"The values of {label} have shape {table.shape}, but its grids need {shape}.")
    table = table.reshape(*shape, -1)
    for axis, grid in enumerate(axes):
        if len(grid) > 1 and grid[0] > grid[-1]:
            axes[axis], table = grid[::-1], np.flip(table, axis)
        if len(grid) < 2 or not (np.isfinite(grid).all() and np.all(np.diff(axes[axis]) > 0)):
            raise ValueError(
                f"Grid {axis} of {label} must be two or more numbers that only rise or only fall."
            )
    entries = np.moveaxis(table, -1, 0)
    if np.isinf(table).any() or any(np.isnan(own).all() for own in entries):
        raise ValueError(f"The values of {label} must be finite, or NaN for some holes.")
    whole = np.stack([filled(axes, own) for own in entries], axis=-1)
    key = f"ocp_table_{len(known)}"
    known[key] = Table(label, axes, continued=spline(key, axes, whole))
    return known[key]


def look_up(table: Table, arguments: Sequence[ca.SX]) -> ca.SX:
    """Take one argument for each grid, or one vector of them. Vectors for each give a row for each entry."""
    count = len(table.grids)
    if len(arguments) == 1 and arguments[0].numel() == count:
        arguments = ca.vertsplit(arguments[0])
    sizes = {own.numel() for own in arguments} - {1}
    if len(arguments) != count or len(sizes) > 1:
        raise ValueError(f"The {table.name} has {count} grids, and takes one argument for each, of one size.")
    assert table.continued is not None
    points = ca.horzcat(*(ca.repmat(own, max(sizes, default=1) // own.numel(), 1) for own in arguments))
    return ca.veccat(*(table.continued(point.T) for point in ca.vertsplit(points)))


def of_casadi(function: ca.Function) -> Table | None:
    """Return a CasADi interpolant as a Table, or None for any other Function."""
    kind = function.class_name()
    if kind not in ("BSplineInterpolant", "LinearInterpolant") or not (grids := _grids(function)):
        return None
    name = f"table {function.name()!r}"
    if kind == "LinearInterpolant":
        return Table(name, grids)
    return Table(name, grids, True, _rebuilt(function, grids) if function.n_in() == 1 else None)


def _grids(function: ca.Function) -> list[Vector]:
    """CasADi shows a grid only in the serialised text: after the sizes, and before where each axis starts."""
    data, count = decoded(function.serialize()), function.size1_in(0)
    mark, start = struct.pack("<2q", count, function.size1_out(0)), -1
    while (start := data.find(mark, start + 1)) >= 0:
        try:
            (size,) = struct.unpack_from("<q", data, start + 16)
            *points, entries = struct.unpack_from(f"<{size}dq", data, start + 24)
            offsets = struct.unpack_from(f"<{count + 1}q", data, start + 32 + 8 * size)
        except struct.error:
            continue
        grids = np.split(np.array(points), offsets[1:-1])
        if (entries, offsets[0], offsets[-1]) == (count + 1, 0, size) and all(
            len(grid) > 1 and np.all(np.diff(grid) > 0) for grid in grids
        ):
            return grids
    return []


def _rebuilt(function: ca.Function, grids: list[Vector]) -> ca.Function | None:
    """Return our spline through an interpolant's values, if it is the same, as it is by CasADi's defaults."""
    if function.size2_in(0) > 1:
        return None
    points = np.reshape(np.meshgrid(*grids, indexing="ij"), (len(grids), -1))
    values = function(points).full().T.reshape(*map(len, grids), -1)
    if not np.isfinite(values).all():
        return None
    ours, random = spline(function.name(), grids, values), np.random.default_rng(0)
    between = np.array([np.interp(random.uniform(0, len(g) - 1, 64), np.arange(len(g)), g) for g in grids])
    gap = np.abs((ours(between) - function(between)).full()).max()
    return ours if gap <= 1e-9 * np.abs(values).max() else None
