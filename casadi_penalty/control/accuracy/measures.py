"""Where an error is looked for, and what it is measured against."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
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

    count = arc.model.size(Kind.VARIABLE)
    sizes = np.append(np.abs(u).max(axis=1, initial=0), np.abs(c[:count]))
    if (sizes < _STILL).any():
        # A small number may be a large input, in its unit.
        sizes = sizes.clip(_STILL / kept(arc, "leverage", lambda: _leverage(arc, spread(x))).clip(1))
    variables = np.append(sizes[len(u) :], np.zeros(len(c) - count))
    return Values(spread(x), sizes[: len(u)], spread(z), np.zeros(len(q)), variables)


def _leverage(arc: Arc, spans: Vector) -> Vector:
    """Return by how many of their `spans` a unit of each control, and of each variable, moves the states."""
    model, fractions = arc.model, np.linspace(0.05, 0.95, 7)

    def build() -> ca.Function:
        inputs = model.ode.sx_in()
        causes = ca.vertcat(inputs[2], inputs[5][: model.size(Kind.VARIABLE), 0])
        return ca.Function("leverage", inputs, [ca.densify(ca.jacobian(model.ode(*inputs), causes))])

    slopes = at_each(kept(model, "leverage", build), len(fractions), *inputs_at(arc, fractions))[0]
    usual = np.median(np.nan_to_num(np.abs(slopes), posinf=0), axis=1).reshape(-1, len(spans))
    return (usual / spans).max(axis=1) * (1 if model.discrete else arc.T)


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
