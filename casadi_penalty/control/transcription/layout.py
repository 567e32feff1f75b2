"""Where each time's values lie in the NLP's vectors, and how to carry them to other times."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector

Integers = NDArray[np.intp]


class Points:
    """The same local points in every interval of a mesh, numbered in order of time."""

    def __init__(self, mesh: Vector, taus: Vector, shares_ends: bool = False) -> None:
        intervals, stride = len(mesh) - 1, len(taus) - shares_ends
        # The number of each interval's each point.
        self.of_interval = stride * np.arange(intervals)[:, None] + np.arange(len(taus))
        numbers = np.arange(intervals * stride + shares_ends)
        # A shared point belongs to the later interval.
        self.interval = np.minimum(numbers // stride, intervals - 1)
        self.local = numbers - stride * self.interval
        self.widths = np.diff(mesh)[self.interval]
        self.fractions = mesh[self.interval] + self.widths * taus[self.local]


@dataclass(frozen=True)
class Block:
    """A run of entries: the same few at each of several times."""

    # A row of positions in the vector for each time.
    positions: Integers
    fractions: Vector
    # A multiplier is proportional to this: to its interval's length, for a constraint along the path.
    widths: Vector


class Layout:
    def __init__(self) -> None:
        self.blocks: dict[Hashable, Block] = {}
        self.size = 0

    def add(self, key: Hashable, entries: int, fractions: Vector, widths: Vector | None = None) -> Block:
        positions = self.size + np.arange(len(fractions) * entries).reshape(len(fractions), entries)
        self.blocks[key] = Block(positions, fractions, np.ones(len(fractions)) if widths is None else widths)
        self.size += positions.size
        return self.blocks[key]

    def fractions(self) -> Vector:
        """Return the time of every entry; NaN for one that has none."""
        return np.concatenate([np.repeat(b.fractions, b.positions.shape[1]) for b in self.blocks.values()])


class Transfer:
    """Carries a vector to another layout of the same blocks, reading it `shift` of the horizon later."""

    def __init__(self, old: Layout, new: Layout, shift: float = 0.0) -> None:
        self._before, self._after, self._nearest = np.zeros((3, new.size), np.intp)
        self._blend, self._factor = np.zeros((2, new.size))
        for key, target in new.blocks.items():
            source = old.blocks[key]
            last = len(source.fractions) - 1
            place = np.zeros(len(target.fractions))
            if last:
                place = np.interp(target.fractions + shift, source.fractions, np.arange(last + 1))
            before, nearest = place.astype(int), np.rint(place).astype(int)
            self._before[target.positions] = source.positions[before]
            self._after[target.positions] = source.positions[np.minimum(before + 1, last)]
            self._blend[target.positions] = (place - before)[:, None]

            # The multipliers of a state's first and last values answer to boundary conditions:
            # they stay at their end, and keep their size.
            pinned = np.zeros(len(place), bool)
            if last > 1 and np.allclose(source.fractions[[0, -1]], [0, 1], rtol=0, atol=1e-12):
                nearest = np.clip(nearest, 1, last - 1)
                nearest[[0, -1]], pinned[[0, -1]] = (0, last), True
            self._nearest[target.positions] = source.positions[nearest]
            self._factor[target.positions] = np.where(pinned, 1, target.widths / source.widths[nearest])[
                :, None
            ]

    def values(self, old: Vector) -> Vector:
        before = old[self._before]
        return before + self._blend * (old[self._after] - before)

    def multipliers(self, old: Vector) -> Vector:
        """Take the nearest in time, not a blend, so that the signs still spell the active set."""
        return self._factor * old[self._nearest]
