"""Read a relation such as `x <= 1` as rows of the form lower ≤ expression ≤ upper."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.control.statement.symbols import GIVEN, Kind, Quantity, Role, Symbols, When, is_global


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint. Its limits depend on constant parameters only."""

    name: str
    expression: ca.SX
    lower: ca.SX
    upper: ca.SX
    # The symbols in the expression.
    roles: list[Role]
    # The price of a unit of violation; infinite for a hard constraint.
    soft: float = math.inf
    # Multiplies `soft`: a price in terms of constant parameters.
    price: ca.SX | float = 1.0
    # The phase along which it holds, if it is on the path.
    phase: int = 0
    # The name that the user gave it.
    key: str | None = None
    # Whether it holds at the controls' points, though it has states too.
    with_controls: bool = False
    # Whether it is a part of a quantity's declaration.
    declared: bool = False

    @property
    def on_path(self) -> bool:
        return any(role.when is When.PATH for role in self.roles)

    @property
    def bounds(self) -> Role | None:
        """The symbol that this row bounds, if that is all it does."""
        return self.roles[0] if self.expression.is_symbolic() and self.soft == math.inf else None

    def uses(self, *kinds: Kind) -> bool:
        return any(role.kind in kinds for role in self.roles)


def parse(symbols: Symbols, relation: ca.SX, name: str, soft: Any, phase: int, key: str | None) -> list[Row]:
    """`phase` is for a row whose symbols do not tell."""
    subject = name[0].upper() + name[1:]
    if relation.is_constant():
        raise ValueError(f"{subject} is a constant: it has no symbol, or CasADi found it always true.")
    rows, prices = [], _prices(symbols, soft, relation.numel(), name)
    for index, element in enumerate(ca.vertsplit(relation)):
        if element.is_one():
            continue
        if not (element.is_op(ca.OP_EQ) or _is_inequality(element)):
            raise ValueError(
                f"{subject} must be a comparison made with ==, <= or >=. Write a range as lo <= (x <= hi)."
            )
        label = name if relation.numel() == 1 else f"entry {index} of {name}"
        for lower, expression, upper in _ranges(symbols, element):
            own, roles = symbols.phase(expression, subject), symbols.roles(expression)
            row = Row(
                label,
                expression,
                ca.SX(lower),
                ca.SX(upper),
                roles,
                *prices[index],
                phase if own is None else own,
                key,
            )
            if all(role.kind in GIVEN for role in row.roles):
                raise ValueError(f"{subject} has no state, control or variable to act on.")
            if row.on_path and any(map(is_global, row.roles)):
                symbols.pointwise(expression, f"{subject} holds along the path, so it")
            rows.append(row)
    return rows


def _prices(symbols: Symbols, soft: Any, count: int, name: str) -> list[tuple[float, ca.SX | float]]:
    """Return `soft` and `price` for each of `count` rows."""
    what = f"The weight `soft` of {name}"
    if isinstance(soft, bool | str) or soft is None:
        raise ValueError(f"{what} must be a positive number, not {soft!r}.")
    column = symbols.column(soft, what)
    if column.numel() not in (1, count):
        raise ValueError(f"{what} has {column.numel()} entries, but the constraint has {count}.")
    if any(role.kind is not Kind.PARAMETER for role in symbols.roles(column)):
        raise ValueError(f"{what} may depend on constant parameters only.")
    entries = ca.vertsplit(column) * (count // column.numel())
    if not all(float(own) > 0 for own in entries if own.is_constant()):
        raise ValueError(f"{what} must be a positive number, not {soft!r}.")
    return [(float(own), 1.0) if own.is_constant() else (1.0, own) for own in entries]


def limit(symbols: Symbols, quantity: Quantity, when: When, lower: Any, upper: Any, noun: str) -> list[Row]:
    """Return the rows for the bounds, the start or the end in a declaration."""
    what, rows = f"The {noun} of {quantity}", []
    lows = _entries(symbols, lower, quantity, -math.inf, what)
    highs = _entries(symbols, upper, quantity, math.inf, what)
    for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if low.is_constant() and high.is_constant():
            if not float(high) - float(low) >= 0:
                raise ValueError(f"{what}: no number lies between {low} and {high}.")
            if (float(low), float(high)) == (-math.inf, math.inf):
                continue
        name, roles = f"the {noun} of {quantity.entry(index)}", [Role(quantity, index, when)]
        rows.append(
            Row(name, quantity.symbols[when][index], low, high, roles, phase=quantity.phase, declared=True)
        )
    return rows


def by_columns(given: Any, quantity: Quantity, what: str) -> Any:
    """Check the shape of what is given for a matrix. A list of its rows becomes a list of its entries."""
    if quantity.columns == 1:
        return given
    shape = getattr(given, "shape", ())
    if isinstance(given, list | tuple):
        rows = [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in given]
        shape = len(rows), *{len(row) for row in rows}
        given = [entry for column in zip(*rows, strict=False) for entry in column]
    if shape not in ((), (1, 1), quantity.shape):
        raise ValueError(f"{what} has shape {shape}, but its size is {quantity.shape}.")
    return given


def _entries(symbols: Symbols, given: Any, quantity: Quantity, missing: float, what: str) -> list[ca.SX]:
    given, size = by_columns(given, quantity, what), quantity.size
    parts = given if isinstance(given, list | tuple) else [given]
    column = symbols.column([missing if part is None else part for part in parts], what)
    if column.numel() not in (1, size):
        raise ValueError(f"{what}: {column.numel()} entries were given, but its size is {size}.")
    if any(role.kind is not Kind.PARAMETER for role in symbols.roles(column)):
        raise ValueError(f"{what} may depend on constant parameters only. Use subject_to() instead.")
    return ca.vertsplit(column) * (size // column.numel())


def _is_inequality(element: ca.SX) -> bool:
    return element.is_op(ca.OP_LE) or element.is_op(ca.OP_LT)


def _terms(element: ca.SX) -> list[ca.SX]:
    """Unchain `a <= (b <= c)`, smallest first."""
    return _terms(element.dep(0)) + _terms(element.dep(1)) if _is_inequality(element) else [element]


def _ranges(symbols: Symbols, element: ca.SX) -> Iterator[tuple[ca.SX | float, ca.SX, ca.SX | float]]:
    def known(term: ca.SX) -> bool:
        return all(role.kind is Kind.PARAMETER for role in symbols.roles(term))

    equality = element.is_op(ca.OP_EQ)
    terms = [element.dep(0), element.dep(1)] if equality else _terms(element)
    if len(terms) == 3 and known(terms[0]) and known(terms[2]):
        yield terms[0], terms[1], terms[2]
        return
    for left, right in pairwise(terms):
        if known(right):
            yield (right if equality else -math.inf), left, right
        elif known(left):
            yield left, right, (left if equality else math.inf)
        else:
            yield (0.0 if equality else -math.inf), left - right, 0.0
