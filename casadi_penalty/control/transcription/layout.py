"""Where each time's values lie in the NLP's vectors, and how to carry them to other times."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector

Integers = NDArray[np.intp]
Key = tuple[int | None, Hashable]


class Points:
    """Some local points in each interval of a mesh, numbered in order of time."""

    def __init__(
        self, mesh: Vector, taus: list[Vector], shares: list[Vector], kinds: Integers, shares_ends: bool
    ) -> None:
        """Interval k has the points `taus[kinds[k]]`, each standing for some share of its length."""
        strides = np.array([len(own) - shares_ends for own in taus])[kinds]
        # The number of each interval's first point.
        self.first = np.cumsum(strides) - strides
        # A shared point belongs to the later interval.
        self.interval = np.append(
            np.repeat(np.arange(len(kinds)), strides), [len(kinds) - 1][:shares_ends]
        ).astype(np.intp)
        self.local = np.arange(len(self.interval)) - self.first[self.interval]
        place = np.cumsum([0, *map(len, taus)])[kinds[self.interval]] + self.local
        self.taus, lengths = np.concatenate(taus)[place], np.diff(mesh)[self.interval]
        self.fractions = mesh[self.interval] + lengths * self.taus
        self.widths = lengths * np.concatenate(shares)[place]

    def of(self, intervals: Integers, count: int) -> list[int]:
        """Return the numbers of the points of some intervals, which have `count` each."""
        return (self.first[intervals, None] + np.arange(count)).ravel().tolist()


@dataclass(frozen=True)
class Block:
    """A run of entries: the same few at each of several times."""

    # A row of positions in the vector for each time.
    positions: Integers
    fractions: Vector
    # A multiplier is proportional to this: to its interval's length, for a constraint along the path.
    widths: Vector


class Layout:
    """The key of a block is (the number of its phase, what it holds)."""

    def __init__(self) -> None:
        self.blocks: dict[Key, Block] = {}
        self.size = 0

    def add(self, key: Key, entries: int, fractions: Vector, widths: Vector | None = None) -> Block:
        positions = self.size + np.arange(len(fractions) * entries).reshape(len(fractions), entries)
        self.blocks[key] = Block(positions, fractions, np.ones(len(fractions)) if widths is None else widths)
        self.size += positions.size
        return self.blocks[key]

    def locate(self, index: int) -> tuple[Key, float, int]:
        """Return an entry's block, its time as a fraction, and its place among the entries of that time."""
        for key, block in self.blocks.items():
            for time, entry in np.argwhere(block.positions == index):
                return key, block.fractions[time], entry
        raise IndexError(index)


class Transfer:
    """Carries a vector to another layout of the same blocks, reading it `shift` of the horizon later.

    The five arrays, each with an entry for each of the new layout's, are all that it does.
    """

    def __init__(self, old: Layout, new: Layout, shift: float = 0.0) -> None:
        self.before, self.after, self.nearest = np.zeros((3, new.size), np.intp)
        self.blend, self.factor = np.zeros((2, new.size))
        for key, target in new.blocks.items():
            source = old.blocks.get(key)
            if (
                source is None
                or not source.positions.size
                or source.positions.shape[1] != target.positions.shape[1]
            ):
                continue  # its multipliers start from 0
            last = len(source.fractions) - 1
            place = np.zeros(len(target.fractions))
            if last:
                place = np.interp(target.fractions + shift, source.fractions, np.arange(last + 1))
            before, nearest = place.astype(int), np.rint(place).astype(int)
            self.before[target.positions] = source.positions[before]
            self.after[target.positions] = source.positions[np.minimum(before + 1, last)]
            self.blend[target.positions] = (place - before)[:, None]

            # The multipliers of a state's first and last values answer to boundary conditions:
            # they stay at their end, and keep their size.
            pinned = np.zeros(len(place), bool)
            if last > 1 and np.allclose(source.fractions[[0, -1]], [0, 1], rtol=0, atol=1e-12):
                nearest = np.clip(nearest, 1, last - 1)
                nearest[[0, -1]], pinned[[0, -1]] = (0, last), True
            self.nearest[target.positions] = source.positions[nearest]
            self.factor[target.positions] = np.where(pinned, 1, target.widths / source.widths[nearest])[
                :, None
            ]

    def values(self, old: Vector) -> Vector:
        before = old[self.before]
        return before + self.blend * (old[self.after] - before)

    def multipliers(self, old: Vector) -> Vector:
        """Take the nearest in time, not a blend, so that the signs still spell the active set."""
        return self.factor * old[self.nearest]
