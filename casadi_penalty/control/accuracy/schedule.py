"""The levels of a phase's pinned switches over time, and the mesh points at which they change."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.switches import Switch

# A crossing that has come up against a fixed point goes on from this share of the way to the next.
_BEYOND = 0.1

Levels = dict[Switch, float]


class Crossing(NamedTuple):
    at: float
    # The switches that change here, each with its new level.
    levels: Levels
    # Whether its time is an unknown, and the switch and the boundary whose equation decides that, if any.
    is_free: bool
    equation: tuple[Switch, float] | None = None
    # How far it was last put past a fixed point.
    stride: float = 0.0


class Schedule(NamedTuple):
    first: Levels
    crossings: tuple[Crossing, ...] = ()

    @property
    def times(self) -> Vector:
        return np.array([crossing.at for crossing in self.crossings])

    def levels(self, switch: Switch, fractions: Vector) -> Vector:
        own = [crossing for crossing in self.crossings if switch in crossing.levels]
        levels = np.array([self.first[switch], *(crossing.levels[switch] for crossing in own)])
        return levels[np.searchsorted([crossing.at for crossing in own], fractions)]

    def at(self, times: Vector) -> Schedule:
        """Return this with its crossings at other times."""
        pairs = zip(self.crossings, times.tolist(), strict=True)
        return self._replace(crossings=tuple(own._replace(at=time) for own, time in pairs))

    def order(self, fixed: Vector) -> Hashable:
        """Return what no move of the free crossings can change."""
        between = np.searchsorted(fixed, self.times).tolist()
        changes = (frozenset(own.levels.items()) for own in self.crossings)
        return frozenset(self.first.items()), tuple(zip(between, changes, strict=True))

    def pushed_on(self, k: int, direction: int, fixed: Vector) -> Schedule:
        """Return the schedule in which crossing k has passed what it has come up against."""
        crossings, own = list(self.crossings), self.crossings[k]
        anchors = np.union1d(fixed, self.times)
        place = int(np.searchsorted(anchors, own.at)) + direction
        if place in (0, len(anchors) - 1):
            del crossings[k]
            return Schedule(self.first | (own.levels if place == 0 else {}), tuple(crossings))
        other = crossings[k + direction] if 0 <= k + direction < len(crossings) else None
        if other and other.at == anchors[place] and own.levels.keys() & other.levels.keys():
            # The stretch between the two is gone, and with it the later one's reason.
            early, late = sorted((k, k + direction))
            before = self.first | {s: v for one in crossings[:early] for s, v in one.levels.items()}
            both = crossings[early].levels | crossings[late].levels
            left = {switch: level for switch, level in both.items() if before[switch] != level}
            crossings[early : late + 1] = [other._replace(levels=left)] * bool(left)
            return self._replace(crossings=tuple(crossings))
        # Strides double, so that the rows of a long array are passed in a few solves.
        stride = max(_BEYOND * abs(anchors[place + direction] - anchors[place]), 2 * own.stride * direction)
        beyond = direction * (np.concatenate([[0, 1], self.times]) - anchors[place])
        stride = direction * min(stride, beyond[beyond > 0].min() / 2)
        crossings[k] = own._replace(at=anchors[place] + stride, stride=stride)
        return self._replace(crossings=tuple(sorted(crossings, key=lambda crossing: crossing.at)))
