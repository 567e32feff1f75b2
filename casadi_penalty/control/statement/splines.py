"""Cubic splines through gridded values, which go on along their tangents outside the grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector

# The curvature falls to 0 within this share of the last cell beyond the grid.
_RAMP = 1e-6
# The tangents reach this many widths of the grid. A B-spline has to end somewhere.
_REACH = 1e9
# Of the fillings that bend equally little, take the flattest.
_FLAT = 1e-8


def spline(name: str, grids: Sequence[Vector], values: Vector) -> ca.Function:
    """`values` has an axis for each grid, and a last one for the entries of the result."""
    knots = []
    for axis, grid in enumerate(grids):
        own, lines = _along(grid, np.moveaxis(values, axis, 0).reshape(len(grid), -1))
        others = np.delete(values.shape, axis)
        values = np.moveaxis(lines.reshape(len(lines), *others), 0, axis)
        knots.append(own.tolist())
    x, coefficients = ca.MX.sym("x", len(grids)), ca.DM(np.moveaxis(values, -1, 0).ravel(order="F"))
    value = ca.bspline(x, coefficients, knots, [3] * len(grids), values.shape[-1], {})
    return ca.Function(name, [x], [value], {"never_inline": True})


def _along(grid: Vector, values: Vector) -> tuple[Vector, Vector]:
    """Return the knots and the B-spline coefficients of the spline through each column."""
    h, curvature = np.diff(grid)[:, None], _curvatures(grid, values)
    secants = np.diff(values, axis=0) / h
    slopes = np.vstack(
        [
            secants - h * (2 * curvature[:-1] + curvature[1:]) / 6,
            secants[-1] + h[-1] * (curvature[-2] + 2 * curvature[-1]) / 6,
        ]
    )
    far = _REACH * np.ptp(grid) * np.ones(4)
    knots = np.concatenate(
        [grid[0] - far, grid[:1] - _RAMP * h[0], grid, grid[-1:] + _RAMP * h[-1], grid[-1] + far]
    )
    # De Boor and Fix: a coefficient is the blossom of the spline at its three inner knots.
    a, b, c = (knots[k : k + len(grid) + 6, None] for k in (1, 2, 3))
    at = np.clip(np.arange(len(b)) - 3, 0, len(grid) - 1)
    a, b, c = (own - grid[at, None] for own in (a, b, c))
    ramp, mean = np.clip(b, -_RAMP * h[0], _RAMP * h[-1]), (a + b + c) / 3
    bend = np.where(b == 0, a * c / 6, ramp * mean / 2 - ramp**2 / 6)
    return knots, values[at] + slopes[at] * mean + curvature[at] * bend


def _curvatures(grid: Vector, values: Vector) -> Vector:
    """Return the second derivatives of the not-a-knot spline: of a line or a parabola, for 2 or 3 points."""
    count, h = len(grid), np.diff(grid) / np.ptp(grid)
    if count < 4:
        second = 2 * _differences(grid, 2).full() @ values if count == 3 else 0 * values[:1]
        return np.repeat(second, count, axis=0)
    inner = np.arange(1, count - 1)
    rows = [*np.tile(inner, 3), 0, 0, 0, *[count - 1] * 3]
    columns = [*(inner - 1), *inner, *(inner + 1), 0, 1, 2, *range(count - 3, count)]
    entries = [*h[:-1], *2 * (h[:-1] + h[1:]), *h[1:], h[1], -h[0] - h[1], h[0], h[-1], -h[-2] - h[-1], h[-2]]
    system = ca.DM.triplet(list(map(int, rows)), list(map(int, columns)), ca.DM(entries), count, count)
    sides = np.pad(6 * np.diff(np.diff(values, axis=0) / h[:, None], axis=0), ((1, 1), (0, 0)))
    return ca.solve(system, ca.DM(sides), "csparse").full() / np.ptp(grid) ** 2


def filled(grids: Sequence[Vector], values: Vector) -> Vector:
    """Replace each NaN so that the table bends least, as a thin plate would."""
    flat = values.ravel().copy()
    holes = np.flatnonzero(np.isnan(flat))
    if not len(holes):
        return values
    grids, axes = [(grid - grid[0]) / np.ptp(grid) for grid in grids], range(len(grids))

    def derivative(*along: int) -> ca.DM:
        return reduce(ca.kron, [_weighted(grid, along.count(axis)) for axis, grid in enumerate(grids)])

    energy = ca.vertcat(
        *(np.sqrt(1 + (a != b)) * derivative(a, b) for a, b in combinations_with_replacement(axes, 2)),
        *(np.sqrt(_FLAT) * derivative(axis) for axis in axes),
    )
    flat[holes] = 0
    free = energy[:, holes.tolist()]
    flat[holes] = -ca.solve(free.T @ free, ca.densify(free.T @ (energy @ flat)), "csparse").full().ravel()
    return flat.reshape(values.shape)


def _weighted(grid: Vector, order: int) -> ca.DM:
    """Return the matrix whose sum of squares is the integral of a derivative's square."""
    if len(grid) <= order:
        return ca.DM(1, len(grid))
    widths = (grid[order:] - grid[:-order]) / order if order else np.gradient(grid)
    return ca.diag(ca.DM(np.sqrt(widths))) @ _differences(grid, order) * max(order, 1)


def _differences(grid: Vector, order: int) -> ca.DM:
    """Return the matrix of Newton's divided differences."""
    matrix = ca.DM.eye(len(grid))
    for k in range(1, order + 1):
        matrix = ca.diag(ca.DM(1 / (grid[k:] - grid[:-k]))) @ (matrix[1:, :] - matrix[:-1, :])
    return matrix
