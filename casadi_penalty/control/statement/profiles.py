"""Guesses and parameter values, in every form that a user may give them, as functions of time."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Symbols

# (fractions of the horizon, the same as times) -> a row of values for each.
Profile = Callable[[Vector, Vector], Vector]


def profile(symbols: Symbols, quantity: Quantity, given: Any, t0: float) -> Profile:
    """Check a guess or a value now, so that a mistake is raised where it was made."""
    what = f"The {'value' if quantity.kind in (Kind.PARAMETER, Kind.SIGNAL) else 'guess'} for {quantity}"
    size = quantity.size
    if quantity.kind not in RUNNING:
        return _held(vector(given, size, what)[None])
    if isinstance(given, ca.SX):
        if any(role.kind is not Kind.TIME for role in symbols.roles(given, what)):
            raise ValueError(f"{what} may depend on ocp.t, but on no other symbol.")
        given = ca.Function("profile", [symbols.t], [given])
    if callable(given):
        vector(given(t0), size, what)
        return lambda _, times: np.array([vector(given(float(t)), size, what) for t in times])
    table = _table(given, size, what)
    if quantity.kind is Kind.SIGNAL or len(table) == 1:
        return _held(table)
    knots = np.linspace(0, 1, len(table))
    return lambda fractions, _: np.column_stack([np.interp(fractions, knots, entry) for entry in table.T])


def number(constant: Profile) -> float:
    return constant(np.zeros(1), np.zeros(1)).item()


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


def _table(given: Any, size: int, what: str) -> Vector:
    """Return rows of values that are spread evenly over the horizon."""
    if isinstance(given, tuple) and len(given) == 2:
        if size == 2 and all(isinstance(end, numbers.Real) for end in given):
            raise ValueError(f"{what} is ambiguous: write [a, b] for a constant, or ([a, b], [c, d]).")
        return np.array([vector(end, size, what) for end in given])
    values = _numbers(given, what)
    if values.ndim < 2 and values.size in (1, size):
        return vector(values, size, what)[None]
    table = values[:, None] if values.ndim == 1 and size == 1 else values
    if table.ndim == 2 and table.size and size in table.shape:
        return table if table.shape[1] == size else table.T
    raise ValueError(
        f"{what} has shape {values.shape}, but its size is {size}. Give a constant, "
        f"a tuple (first, last), an array of shape (times, {size}) or a function of time."
    )


def _held(table: Vector) -> Profile:
    return lambda fractions, _: table[np.minimum(fractions * len(table), len(table) - 1).astype(int)]
