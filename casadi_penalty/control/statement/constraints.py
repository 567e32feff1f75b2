"""Read a relation such as `x <= 1` as rows of the form lower ≤ expression ≤ upper."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca

from casadi_penalty.control.statement.symbols import GIVEN, Kind, Role, Symbols, When, is_global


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

    @property
    def on_path(self) -> bool:
        return any(role.when is When.PATH for role in self.roles)

    @property
    def bounds(self) -> Role | None:
        """The symbol that this row bounds, if that is all it does."""
        return self.roles[0] if self.expression.is_symbolic() and self.soft == math.inf else None

    def uses(self, *kinds: Kind) -> bool:
        return any(role.kind in kinds for role in self.roles)


def parse(symbols: Symbols, relation: ca.SX, name: str, soft: float) -> list[Row]:
    subject = name[0].upper() + name[1:]
    if relation.is_constant():
        raise ValueError(f"{subject} is a constant: it has no symbol, or CasADi found it always true.")
    rows = []
    for index, element in enumerate(ca.vertsplit(relation)):
        if element.is_one():
            continue
        if not (element.is_op(ca.OP_EQ) or _is_inequality(element)):
            raise ValueError(f"{subject} must be a comparison made with ==, <= or >=.")
        label = name if relation.numel() == 1 else f"entry {index} of {name}"
        for lower, expression, upper in _ranges(symbols, element):
            row = Row(label, expression, ca.SX(lower), ca.SX(upper), symbols.roles(expression), soft)
            if all(role.kind in GIVEN for role in row.roles):
                raise ValueError(f"{subject} has no state, control or variable to act on.")
            if row.on_path and any(map(is_global, row.roles)):
                symbols.pointwise(expression, f"{subject} holds along the path, so it")
            rows.append(row)
    return rows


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
