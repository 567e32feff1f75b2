"""Where an error is looked for, and what it is measured against."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import Part, Values

# A check looks at this many times in a phase, and an integrator takes at least as many steps.
IN_PHASE = 2000
# A quantity that stands still is taken to vary by this share of its scale, and this of its magnitude.
_STILL, _ROUNDING = 1e-2, 1e-6
# A total of 0 has no relative error. It is as large as its change when every unknown changes by a share of
# its variation: the first, or the second if that change is of second order.
_NUDGES = 1e-4, 1e-3


def variations(arc: Arc) -> Values:
    """Return how much each unknown varies along an arc. For a control or a variable, that is its size."""
    x, u, z, q, c = arc.values

    def spread(table: Vector) -> Vector:
        return np.maximum(np.ptp(table, axis=1), _ROUNDING * np.abs(table).max(axis=1)).clip(_STILL)

    variables = np.abs(c).clip(_STILL) * (np.arange(len(c)) < arc.model.size(Kind.VARIABLE))
    return Values(spread(x), np.abs(u).max(axis=1, initial=_STILL), spread(z), np.zeros(len(q)), variables)


def least_size(change: Callable[[float], Vector]) -> Vector:
    """Return the size of totals that are 0, given their `change` under a nudge."""
    slight, more = (np.nan_to_num(change(share), posinf=0) for share in _NUDGES)
    return np.where(more > 3 * slight * _NUDGES[1] / _NUDGES[0], more, slight).clip(1e-300)


def signs(shape: int | tuple[int, ...]) -> Vector:
    """Return a direction for a nudge."""
    return np.random.default_rng(0).choice([-1.0, 1.0], shape)


def scan(part: Part, least: int) -> tuple[Integers, Vector]:
    """Return the interval and the τ of times all over a phase: both ends of each, and `least` in all."""
    counts = np.maximum(np.ceil(IN_PHASE * np.diff(part.mesh)).astype(int), least)
    numbers = np.repeat(np.arange(part.intervals), counts)
    return numbers, (np.arange(len(numbers)) - (np.cumsum(counts) - counts)[numbers]) / (counts - 1)[numbers]


def fractions_at(part: Part, numbers: Integers, taus: Vector) -> Vector:
    return part.mesh[numbers] + np.diff(part.mesh)[numbers] * taus


def inputs_at(arc: Arc, fractions: Vector, numbers: Integers | None = None) -> list[Vector]:
    """Return the inputs of a pointwise Function."""
    return [arc.times(fractions), *arc.interpolate(fractions, numbers)]
