"""Guesses and parameter values, in every form that a user may give them, as functions of time."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Symbols


@dataclass(frozen=True, eq=False)
class Samples:
    """The value of a varying parameter as samples, a row for each time, joined by straight lines.

    They are at the mesh points, unless `t` gives their times, or `dt` their spacing from the Ocp's t0.
    Before the first time and after the last, the nearest sample is held.
    """

    values: Any
    t: Any = None
    dt: float | None = None


@dataclass(frozen=True, eq=False)
class Profile:
    # (fractions of the horizon, the same as times) -> a row of values for each.
    read: Callable[[Vector, Vector], Vector]
    # Whether it is read at both ends of an interval. Any other is held at its value in the middle.
    joined: bool = False
    # Whether it is a function of time.
    smooth: bool = False
    # Where it jumps or bends: as fractions of the horizon, and as times.
    fractions: Vector = field(default_factory=lambda: np.zeros(0))
    times: Vector = field(default_factory=lambda: np.zeros(0))
    # Samples that belong at the mesh points. Until `on_mesh` puts them there, they are evenly spaced.
    table: Vector | None = None
    # The function of time, if it was given as an expression.
    expression: ca.SX | None = None


def profile(symbols: Symbols, quantity: Quantity, given: Any, t0: float) -> Profile:
    """Check a guess or a value now, so that a mistake is raised where it was made."""
    what = f"The {'value' if quantity.kind in (Kind.PARAMETER, Kind.SIGNAL) else 'guess'} for {quantity}"
    if quantity.kind not in RUNNING:
        if isinstance(given, Samples):
            raise ValueError(f"{what} cannot be Samples. Declare a parameter with varying=True for those.")
        return constant(entries(given, quantity, what))
    if isinstance(given, Samples):
        return _sampled(given, quantity, t0, what)
    if isinstance(given, ca.SX):
        if any(role.kind is not Kind.TIME for role in symbols.roles(given, what)):
            raise ValueError(f"{what} may depend on ocp.t, but on no other symbol.")
        function = profile(symbols, quantity, ca.Function("profile", [symbols.t], [given]), t0)
        return replace(function, expression=ca.densify(given))
    if callable(given):
        entries(given(t0), quantity, what)
        return Profile(
            lambda _, times: np.array([entries(given(float(t)), quantity, what) for t in times]), smooth=True
        )
    table = _table(given, quantity, what)
    if len(table) == 1:
        return constant(table[0])
    knots = np.linspace(0, 1, len(table) + (quantity.kind is Kind.SIGNAL))
    if quantity.kind is not Kind.SIGNAL:
        return joined(knots, table)
    last = len(table) - 1
    return Profile(lambda at, _: table[np.minimum(at * len(table) + 1e-9, last).astype(int)], fractions=knots)


def constant(values: Vector) -> Profile:
    return Profile(lambda fractions, _: values[None].repeat(len(fractions), 0))


def on_mesh(given: Profile, mesh: Vector, quantity: Quantity) -> Profile:
    """Put samples that have no times at the mesh points."""
    if given.table is None:
        return given
    if len(given.table) != len(mesh):
        raise ValueError(
            f"The {quantity} has {len(given.table)} samples, but the grid has {len(mesh)} points. "
            "Give one for each point, or say when they were taken: Samples(values, dt=...) or t=..."
        )
    return joined(mesh, given.table)


def number(given: Profile) -> float:
    return given.read(np.zeros(1), np.zeros(1)).item()


def entries(given: Any, quantity: Quantity, what: str) -> Vector:
    """Return one value of a quantity, as a vector."""
    if quantity.columns == 1:
        return vector(given, quantity.size, what)
    values = _numbers(given, what)
    if values.size != 1 and values.shape != quantity.shape:
        raise ValueError(f"{what} has shape {values.shape}, but its size is {quantity.shape}.")
    return np.resize(values.ravel(order="F"), quantity.size)


def vector(given: Any, size: int, what: str) -> Vector:
    """Return `size` finite numbers, from that many or from one."""
    values = _numbers(given, what)
    if values.size not in (1, size) or values.squeeze().ndim > 1:
        raise ValueError(f"{what} has shape {values.shape}, but its size is {size}.")
    return values.ravel() if values.size == size else np.full(size, values.item())


def _numbers(given: Any, what: str) -> Vector:
    try:
        if isinstance(given, ca.SX | ca.MX):
            raise TypeError
        values = np.array(given.full() if isinstance(given, ca.DM) else given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, not {given!r}.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, not {given!r}.")
    return values


def _table(given: Any, quantity: Quantity, what: str) -> Vector:
    """Return rows of values that are spread evenly over the horizon."""
    size = quantity.size
    if isinstance(given, tuple) and len(given) == 2:
        if size == 2 and all(isinstance(end, numbers.Real) for end in given):
            raise ValueError(f"{what} is ambiguous: write [a, b] for a constant, or ([a, b], [c, d]).")
        return np.array([entries(end, quantity, what) for end in given])
    values = _numbers(given, what)
    if quantity.columns > 1:
        return np.array([entries(one, quantity, what) for one in (values if values.ndim > 2 else [values])])
    if values.ndim < 2 and values.size in (1, size):
        return vector(values, size, what)[None]
    table = values[:, None] if values.ndim == 1 and size == 1 else values
    if table.ndim == 2 and table.size and size in table.shape:
        return table if table.shape[1] == size else table.T
    raise ValueError(
        f"{what} has shape {values.shape}, but its size is {size}. Give a constant, "
        f"a tuple (first, last), an array of shape (times, {size}) or a function of time."
    )


def _sampled(given: Samples, quantity: Quantity, t0: float, what: str) -> Profile:
    table = _table(_numbers(given.values, what), quantity, what)
    if given.t is None and given.dt is None:
        return replace(joined(np.linspace(0, 1, len(table)), table), table=table)
    if given.dt is None:
        times = _numbers(given.t, f"{what}: t").ravel()
    elif given.t is None:
        times = t0 + vector(given.dt, 1, f"{what}: dt") * np.arange(len(table))
    else:
        raise ValueError(f"{what} has both t and dt. Give one.")
    if len(times) != len(table) or not np.all(np.diff(times) > 0):
        raise ValueError(f"{what} has {len(table)} samples, and needs as many times, in increasing order.")
    columns = np.ascontiguousarray(table.T)
    return Profile(lambda _, at: _interpolate(at, times, columns), joined=True, times=times)


def joined(knots: Vector, table: Vector) -> Profile:
    return Profile(lambda at, _: _interpolate(at, knots, table.T), joined=True, fractions=knots)


def _interpolate(at: Vector, knots: Vector, columns: Vector) -> Vector:
    return np.column_stack([np.interp(at, knots, entry) for entry in columns])
