"""Random guesses for an Ocp, and the numbers by which its minima are told apart."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.sampled import course_of
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.profiles import Profile, constant, entries, joined
from casadi_penalty.control.statement.symbols import Kind, Quantity, When

# A random guess runs straight between its values at these fractions of its phase.
_KNOTS = np.linspace(0, 1, 5)
# Those differ by up to this share of its box.
_WANDER = 0.5
_COMPARED = np.linspace(0, 1, 25)
# A variable with no bound is drawn this many times its size to either side; a length of time, by this factor.
_REACH = 3.0


def given_guesses(declared: Declarations, given: Any) -> dict[str, Profile]:
    if not isinstance(given, Mapping):
        raise ValueError(f"Each start of an Ocp is a dict of guesses by name, not {given!r}.")
    found = {declared.symbols.find(key): guess for key, guess in given.items()}
    for quantity in found:
        if quantity.kind in (Kind.PARAMETER, Kind.SIGNAL, Kind.TIME):
            raise ValueError(f"The {quantity} takes no guess.")
    return {quantity.name: declared.profile(quantity, guess) for quantity, guess in found.items()}


def checked_boxes(declared: Declarations, within: Any) -> dict[str, Vector]:
    if not isinstance(within, Mapping | None):
        raise ValueError("For an Ocp, within is a dict of (lower, upper) by name.")
    boxes = {}
    for key, box in (within or {}).items():
        quantity = declared.symbols.find(key)
        if quantity.kind not in (Kind.STATE, Kind.CONTROL, Kind.VARIABLE):
            raise ValueError(f"Starts are drawn for states, controls and variables, not for the {quantity}.")
        if not isinstance(box, tuple | list) or len(box) != 2:
            raise ValueError(f"within[{quantity.name!r}] must be a pair: (lower, upper).")
        boxes[quantity.name] = np.array(
            [entries(side, quantity, f"within[{quantity.name!r}]") for side in box]
        )
        if (np.diff(boxes[quantity.name], axis=0) < 0).any():
            raise ValueError(f"within[{quantity.name!r}] has its lower end above its upper one.")
    return boxes


def drawn(
    first: OcpSolution, boxes: Mapping[str, Vector], count: int, cube: Callable[[int], Vector]
) -> list[dict[str, Profile]]:
    """Return guesses about a first solution. `cube(n)` has a row of n numbers from 0 to 1 for each."""
    course, guesses = course_of(first), [dict[str, Profile]() for _ in range(count)]
    for quantity, table in _tables(first, _COMPARED).items():
        low, high = boxes[quantity.name] if quantity.name in boxes else _box(first, quantity, table)
        shares = cube(quantity.size)[:, None]
        if quantity.kind is not Kind.VARIABLE:  # it wanders about its level, and so keeps to one side
            wander = cube(len(_KNOTS) * quantity.size).reshape(count, len(_KNOTS), quantity.size) - 0.5
            shares = np.clip(shares + _WANDER * wander, 0, 1)
        values = low + (high - low) * shares
        if quantity.kind is Kind.STATE:  # an end that is fixed stays
            for row in course.model.rows:
                if (
                    (role := row.bounds)
                    and role.quantity is quantity
                    and role.when is not When.PATH
                    and (row.lower - row.upper).is_zero()
                ):
                    values[:, -(role.when is When.END), role.entry] = table[
                        -(role.when is When.END), role.entry
                    ]
        for guess, own in zip(guesses, values, strict=True):
            guess[quantity.name] = constant(own[0]) if quantity.kind is Kind.VARIABLE else joined(_KNOTS, own)
    return guesses


def _box(first: OcpSolution, quantity: Quantity, table: Vector) -> tuple[Vector, Vector]:
    """Return the bounds or, where one is missing, a box about the line between the first solution's ends."""
    middle = table[0]
    if quantity.kind is not Kind.VARIABLE:
        middle = middle + np.outer(_KNOTS, table[-1] - table[0])
        # The entries of a vector share their reach, so that a path may stray sideways.
        reach = (np.ptp(table, axis=0) / quantity.scale).max()
        low, high = (middle + side * quantity.scale * (reach if reach > 1e-3 else 1) for side in (-1, 1))
    elif any(quantity is own.phase.T for own in course_of(first).model.phases.values()):
        low, high = middle / _REACH, middle * _REACH
    else:
        low, high = (middle + side * _REACH * np.maximum(np.abs(middle), quantity.scale) for side in (-1, 1))
    lower, upper = _bounds(first, quantity)
    bounded = np.isfinite(lower) & np.isfinite(upper)
    return np.where(bounded, lower, np.maximum(low, lower)), np.where(bounded, upper, np.minimum(high, upper))


def features(solutions: list[OcpSolution]) -> tuple[Vector, Vector]:
    """Return a row of states and variables for each solution, and the size of each column."""
    tables = [
        {q.name: own for q, own in _tables(each, _COMPARED).items() if q.kind is not Kind.CONTROL}
        for each in solutions
    ]
    quantities = course_of(solutions[0]).model.symbols.quantities
    sizes = []
    for name, table in tables[0].items():
        values = np.vstack([own[name] for own in tables])
        size = np.ptp(values, axis=0) if len(table) > 1 else np.abs(values).max(axis=0) / 10
        sizes.append(
            np.tile(size + 1e-4 * np.maximum(np.abs(values).max(axis=0), quantities[name].scale), len(table))
        )
    return np.array(
        [np.concatenate([own.ravel() for own in each.values()]) for each in tables]
    ), np.concatenate(sizes)


def _tables(solution: OcpSolution, fractions: Vector) -> dict[Quantity, Vector]:
    """Return the states and the controls with a row for each fraction, and the variables with one."""
    course = course_of(solution)
    found = {own: course.constant(own)[None] for own in course.model.first.visible(Kind.VARIABLE)}
    for span in course.arcs.values():
        for kind, values in zip((Kind.STATE, Kind.CONTROL), span.interpolate(fractions), strict=False):
            found |= {
                q: span.model.unscaled(q, values[span.model.entries(q)].T) for q in span.model.visible(kind)
            }
    return {quantity: np.nan_to_num(table, posinf=0, neginf=0) for quantity, table in found.items()}


def _bounds(solution: OcpSolution, quantity: Quantity) -> Vector:
    course = course_of(solution)
    if quantity.kind is not Kind.VARIABLE:
        span = course.arcs[quantity.phase]
        return span.limits(quantity.kind)[:, span.model.entries(quantity)]
    bounds = np.outer([-np.inf, np.inf], np.ones(quantity.size))
    for row in course.model.rows:
        if (role := row.bounds) and role.quantity is quantity:
            lower, upper = course.value(row.lower).item(), course.value(row.upper).item()
            bounds[:, role.entry] = max(bounds[0, role.entry], lower), min(bounds[1, role.entry], upper)
    return bounds
