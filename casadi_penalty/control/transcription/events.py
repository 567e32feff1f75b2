"""The mesh points at which something happens: a jump in the data, a switch, or a touch of a constraint."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.transcription.mesh import nearest

# Moving points squeeze no interval below this share of the phase.
_NARROWEST = 1e-7
# A point that only the cost places may go this share of the way to its neighbours.
_REACH = 0.45


class Equation(NamedTuple):
    """At a mesh point, a switch's condition has this value."""

    at: float
    switch: Switch
    value: float


class Events(NamedTuple):
    """Those of one phase. Every time is a mesh point, as a fraction of the phase."""

    # These stay where they are. They include 0 and 1.
    fixed: tuple[float, ...]
    # The times of these are unknowns, and the points between follow in proportion.
    free: tuple[float, ...]
    # Those of the free that may go all the way to the next.
    far: tuple[float, ...]
    # Where a varying parameter jumps, so that a constraint must hold on either side.
    jumps: tuple[float, ...]
    equations: tuple[Equation, ...]
    # The length of the phase for which soft constraints are priced.
    length: float


class Motion:
    """The unknowns are each free point's move, and then how much each stretch beside one grows, as a share.

    Rows tie the two. An interval's length is read from the second, whose bounds show that it is positive.
    """

    def __init__(self, mesh: Vector, events: Events) -> None:
        free = np.array(events.free)
        anchors = np.union1d(events.fixed, free)
        places, nodes = nearest(anchors, free), nearest(mesh, anchors)
        # Stretch k lies between the anchors k and k + 1.
        stretches = np.union1d(places - 1, places)
        self.fractions = np.append(free, (anchors[stretches] + anchors[stretches + 1]) / 2)
        self._sides = len(free) + np.searchsorted(stretches, [places - 1, places])
        hats = np.column_stack([np.interp(mesh, anchors, np.arange(len(anchors)) == k) for k in places])
        within = np.repeat(np.arange(len(anchors) - 1), np.diff(nodes))[:, None] == stretches
        # Times the unknowns: each mesh point's move, each interval's growth, and 0.
        self.moves = np.pad(hats, ((0, 0), (0, len(stretches))))
        self.growths = np.pad(1.0 * within, ((0, 0), (len(free), 0)))
        self.ties = np.hstack(
            [np.diff(hats[nodes], axis=0)[stretches], -np.diag(np.diff(anchors)[stretches])]
        )

        narrowest = np.minimum.reduceat(np.diff(mesh), nodes[:-1])[stretches]
        is_far = np.isin(anchors, events.far)
        reach = np.where(is_far[stretches] | is_far[stretches + 1], 1, _REACH)
        self.lower = np.append(np.full(len(free), -np.inf), -np.clip(1 - _NARROWEST / narrowest, 0, reach))

    def pressed(self, unknowns: Vector) -> Vector:
        """Return −1 or 1 for each free point that has come up against the anchor before or after it."""
        before, after = (unknowns <= self.lower + _NARROWEST)[self._sides]
        return 1.0 * after - (before & ~after)
