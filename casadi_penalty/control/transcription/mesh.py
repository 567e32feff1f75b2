"""Meshes, held as increasing fractions of a phase from 0 to 1."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.method import Method

# Times this close, as fractions, are one mesh point.
SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Mesh:
    points: Vector
    # Each interval's method. Radau's degree and `constant_controls` may differ, and nothing else.
    methods: tuple[Method, ...]

    @classmethod
    def of(cls, points: Vector, method: Method) -> Mesh:
        return cls(points, (method,) * (len(points) - 1))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and self.methods == other.methods
            and np.array_equal(self.points, other.points)
        )

    def including(self, wanted: Vector) -> Mesh:
        """Return this mesh with some more points. The pieces of an interval keep its method."""
        points = including(self.points, wanted)
        numbers = np.searchsorted(self.points, (points[:-1] + points[1:]) / 2) - 1
        return Mesh(points, tuple(self.methods[k] for k in numbers))


def including(points: Vector, wanted: Vector) -> Vector:
    """Return mesh points with some more among them."""
    wanted = np.unique(wanted)
    wanted = wanted[np.diff(wanted, prepend=-1) > SAME]
    return np.union1d(points, wanted[np.abs(points[nearest(points, wanted)] - wanted) > SAME])


def among(points: Vector, others: Vector) -> NDArray[np.bool_]:
    """Return which of some points are also among some others, which are in order."""
    if not len(others):
        return np.zeros(len(points), bool)
    return np.abs(others[nearest(others, points)] - points) <= SAME


def nearest(points: Vector, fractions: Vector) -> Integers:
    return np.searchsorted((points[:-1] + points[1:]) / 2, fractions)


def make_points(grid: Any, t0: float, T: float) -> Vector:
    """Return the mesh for a number of intervals, or for given times or fractions."""
    if isinstance(grid, numbers.Integral) and int(grid) > 0:
        return np.linspace(0, 1, int(grid) + 1)
    try:
        points = np.array(grid, float).ravel()
    except (TypeError, ValueError):
        points = np.zeros(0)
    if len(points) < 2 or not np.all(np.diff(points) > 0):
        raise ValueError(f"grid must be a positive whole number or increasing times, not {grid!r}.")
    first, length = points[0], points[-1] - points[0]
    if not (np.allclose([first, length], [0, 1]) or np.allclose([first, length], [t0, T])):
        raise ValueError(
            f"grid runs from {first:g} to {points[-1]:g}. "
            f"Give times from {t0:g} to {t0 + T:g}, or fractions of the horizon from 0 to 1."
        )
    return (points - first) / length
