"""Varying parameters as expressions of time, which a solve follows exactly wherever its mesh points go."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics, given
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.splines import spline
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.statement.tables import Table

# A Python function is read at this many times in a horizon.
_READINGS = 4000
# Where the horizon is free, it is read this many times as far as that is expected to reach.
_REACH = 3
# A smaller share of a function's range is rounding.
_ROUNDING = 1e-10
_BISECTIONS, _FAR = 32, 1e9


class Timed(NamedTuple):
    expressions: dict[Quantity, ca.SX]
    # The values that an expression's own parameter has from now on.
    profiles: dict[str, Profile]
    tables: dict[str, Table]


def as_expressions(model: Dynamics, profiles: Mapping[str, Profile], start: float, length: float) -> Timed:
    """The phase is expected to have this start and length. Arrays stay, since they stretch with it."""
    timed, t = Timed({}, {}, {}), model.symbols.t
    for signal in model.visible(Kind.SIGNAL):
        profile = given(signal, profiles)
        if profile.expression is not None:
            timed.expressions[signal] = ca.SX.ones(signal.size) * ca.vec(profile.expression)
        elif profile.smooth:
            _from_function(timed, model, signal, profile, start, length)
        elif len(profile.times) and model.is_free:
            times = np.concatenate(
                [profile.times[:1] - _FAR * length, profile.times, profile.times[-1:] + _FAR * length]
            )
            table = ca.interpolant("samples", "linear", [times], profile.read(times, times).ravel())
            timed.expressions[signal] = table(t)
    return timed


def _from_function(
    timed: Timed, model: Dynamics, signal: Quantity, profile: Profile, start: float, length: float
) -> None:
    """A Python function is the sum of its jumps and of a spline."""

    def read(times: Vector) -> Vector:
        return profile.read(times, times)

    def inside(before: int, after: int) -> tuple[Vector, Vector]:
        times = start + length * (np.arange(-before * _READINGS, after * _READINGS) + 0.5) / _READINGS
        return times, read(times)

    try:
        times, values = inside(int(not model.t0_is_known), _REACH) if model.is_free else inside(0, 1)
    except Exception:
        times, values = inside(0, 1)
    at, rises = _jumps(read, times, values)
    stairs = np.vstack([np.zeros(signal.size), np.cumsum(rises, axis=0)])
    rest, name = values - stairs[np.searchsorted(at, times)], f"ocp_signal_{len(timed.tables)}"
    is_flat = np.all(np.ptp(rest, axis=0) <= _ROUNDING * np.ptp(values, axis=0))
    smooth = spline(name, [times], rest)
    if model.is_free:
        timed.tables[name] = Table(f"{signal}, as far as it was read,", [times], True, smooth)
        steps = (
            ca.DM(rise) * (model.symbols.t > time) for time, rise in zip(at.tolist(), rises, strict=True)
        )
        timed.expressions[signal] = sum(steps, smooth(model.symbols.t))
    else:
        stairs += rest[0] * is_flat
        timed.profiles[signal.name] = Profile(lambda _, when: stairs[np.searchsorted(at, when)], times=at)
        if not is_flat:
            timed.expressions[signal] = signal.symbol + smooth(model.symbols.t)


def _jumps(read: Callable[[Vector], Vector], times: Vector, values: Vector) -> tuple[Vector, Vector]:
    """Return the times at which a function jumps, and a row for each jump. A jump survives bisection."""
    sizes, rises = np.ptp(values, axis=0) + 1e-300, np.diff(values, axis=0)
    padded = np.pad(rises, ((1, 1), (0, 0)), "reflect")
    usual = np.median([padded[:-2], rises, padded[2:]], axis=0)
    excess = np.abs((rises - usual) / sizes).max(axis=1)
    (cells,) = np.nonzero(excess > _ROUNDING)
    early, late, before, after = times[cells], times[cells + 1], values[cells], values[cells + 1]
    usual, excess = usual[cells], excess[cells]
    for _ in range(_BISECTIONS):
        if not len(early):
            break
        middle, usual = (early + late) / 2, usual / 2
        halves = np.array([(value := read(middle)) - before, after - value])
        first, second = np.abs((halves - usual) / sizes).max(axis=2)
        left, kept = first > second, np.maximum(first, second) > excess / 4
        early, late = np.where(left, early, middle)[kept], np.where(left, middle, late)[kept]
        before, after = (
            np.where(left[:, None], before, value)[kept],
            np.where(left[:, None], value, after)[kept],
        )
        usual, excess = usual[kept], excess[kept]
    return (early + late) / 2, after - before
