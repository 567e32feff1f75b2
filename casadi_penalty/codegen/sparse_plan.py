"""Products of sparse matrices, planned once as index tables and then run by the kernel on one array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector, matches
from casadi_penalty.codegen.graph import INPUT, NAMES, Graph, NotFlat

# Beyond this many multiplications in one product, its tables would take gigabytes.
_MOST_PRODUCTS = 20_000_000
_PRODUCT = Graph(
    np.array([INPUT, INPUT, NAMES.index("MUL")], np.int32),
    np.array([0, 1, 0], np.int32),
    np.array([0, 1, 1], np.int32),
    np.zeros(3),
)


class Matrix(NamedTuple):
    """Entries, and where in the array their values are. Those with the same row and column add up."""

    row: Any
    column: Any
    place: Any

    @classmethod
    def of(cls, row: Any, column: Any, place: Any) -> Matrix:
        return cls(*(own.astype(np.int64).ravel() for own in np.broadcast_arrays(row, column, place)))

    @property
    def T(self) -> Matrix:
        return Matrix(self.column, self.row, self.place)

    def where(self, kept: Any) -> Matrix:
        return Matrix(self.row[kept], self.column[kept], self.place[kept])

    def plus(self, *others: Matrix) -> Matrix:
        return Matrix(*map(np.concatenate, zip(self, *others, strict=True)))

    def symmetric(self) -> Matrix:
        """Return the whole matrix, given one triangle."""
        return self.plus(self.where(self.row != self.column).T)


NOTHING = Matrix.of([], [], [])


class Product(NamedTuple):
    """Its entries are in column order, and lie together in the array."""

    matrix: Matrix
    places: slice
    factors: Any
    targets: Any


class Plan:
    def __init__(self) -> None:
        self.size = 0

    def reserve(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def product(self, left: Matrix, right: Matrix, lower: bool = False) -> Product:
        """Plan left × right, or its lower triangle. Raise NotFlat if it is too large."""
        inner = 1 + max(left.column.max(initial=0), right.row.max(initial=0))
        if (
            np.bincount(left.column, minlength=inner) @ np.bincount(right.row, minlength=inner)
            > _MOST_PRODUCTS
        ):
            raise NotFlat
        i, j = matches(left.column, right.row)
        if lower:
            i, j = (own[left.row[i] >= right.column[j]] for own in (i, j))
        rows = 1 + left.row.max(initial=0)
        keys, target = np.unique(right.column[j] * rows + left.row[i], return_inverse=True)
        places = self.reserve(len(keys))
        factors = np.concatenate([left.place[i], right.place[j]]).astype(np.int32)
        matrix = Matrix(keys % rows, keys // rows, indices(places))
        return Product(matrix, places, factors, (places.start + target).astype(np.int32))


def indices(places: slice) -> Any:
    return np.arange(places.start, places.stop)


def runner(product: Product, array: Vector, zeros: Vector) -> Callable[[], None]:
    program = kernel.Program(array, array, zeros, product.places.start, product.places.stop, 1)
    if count := len(product.targets):
        program.add(*_PRODUCT, np.array([2], np.int32), count, product.factors, product.targets)
    return program.run
