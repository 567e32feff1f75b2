"""A row that complements a variable, as sign conditions and products.

The row c is 0 while the variable x is between its bounds, may be positive when x is on its lower bound, and
may be negative when x is on its upper one:

    only a lower bound    c ≥ 0               (x − l)·c ≤ 0
    only an upper bound   c ≤ 0               (x − u)·c ≤ 0
    both                  c + w ≥ 0, w ≥ 0    (x − l)·(c + w) ≤ 0, (u − x)·w ≤ 0

Each w comes after the file's variables, and each product after its rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.sqp.result import Point

# The bits of a condition's kind, which say what bounds of the variable take part.
LOWER, UPPER = 1, 2
# What each argument of a solve is for an added variable or row.
_FOR_VARIABLES = {"x0": 0.0, "lbx": 0.0, "ubx": math.inf, "lam_x0": 0.0}
_FOR_ROWS = {"lbg": -math.inf, "ubg": 0.0, "lam_g0": 0.0}


class Condition(NamedTuple):
    row: int
    kind: int
    variable: int


class _Product(NamedTuple):
    row: int
    variable: int
    bound: float
    # The w that is the second factor, or None if the row is.
    slack: int | None = None


class Complementarity:
    def __init__(self, conditions: list[Condition], arguments: dict[str, Vector]) -> None:
        """Give the rows their bounds, and lengthen the arguments for what is added."""
        self._n, self._m = len(arguments["lbx"]), len(arguments["lbg"])
        self._products: list[_Product] = []
        # The rows that are given a w.
        self._lifted: list[int] = []
        for row, kind, variable in conditions:
            lower = arguments["lbx"][variable] if kind & LOWER else -math.inf
            upper = arguments["ubx"][variable] if kind & UPPER else math.inf
            arguments["lbg"][row], arguments["ubg"][row] = self._state(row, variable, lower, upper)
        for added, count in (_FOR_VARIABLES, len(self._lifted)), (_FOR_ROWS, len(self._products)):
            for name in added.keys() & arguments.keys():
                arguments[name] = np.append(arguments[name], np.full(count, added[name]))

    def _state(self, row: int, variable: int, lower: float, upper: float) -> tuple[float, float]:
        """Note a condition's products, and return the bounds of its row."""
        if lower == upper:
            return -math.inf, math.inf
        if math.isfinite(lower):
            self._products.append(_Product(row, variable, lower))
            if math.isfinite(upper):
                self._products.append(_Product(row, variable, upper, self._n + len(self._lifted)))
                self._lifted.append(row)
            return 0.0, math.inf
        if math.isfinite(upper):
            self._products.append(_Product(row, variable, upper))
            return -math.inf, 0.0
        return 0.0, 0.0

    def extended(self, x: ca.SX, g: ca.SX) -> tuple[ca.SX, ca.SX]:
        if not self._products:
            return x, g
        variables, rows = ca.vertsplit(x) + ca.vertsplit(ca.SX.sym("w", len(self._lifted))), ca.vertsplit(g)
        for row, slack in zip(self._lifted, variables[self._n :], strict=True):
            rows[row] = rows[row] + slack
        for row, variable, bound, slack in self._products:
            if slack is None:
                rows.append((variables[variable] - float(bound)) * rows[row])
            else:
                rows.append((float(bound) - variables[variable]) * variables[slack])
        return ca.vertcat(*variables), ca.vertcat(*rows)

    def names(self, variables: list[str], rows: list[str]) -> tuple[list[str], list[str]]:
        return (
            variables + [f"the negative part of {rows[row]}" for row in self._lifted],
            rows + [f"{rows[own.row]} complements {variables[own.variable]}" for own in self._products],
        )

    def in_file(self, point: Point) -> Point:
        """Drop what was added. By the product rule, a product's multiplier goes to each of its factors."""
        x, f, g, lam_x, lam_g = point
        n, m = self._n, self._m
        rows, bound_multipliers, multipliers = g[:m].copy(), lam_x[:n].copy(), lam_g[:m].copy()
        rows[self._lifted] -= x[n:]
        for (row, variable, bound, slack), lam in zip(self._products, lam_g[m:], strict=True):
            if slack is None:
                multipliers[row] += lam * (x[variable] - bound)
            bound_multipliers[variable] += lam * (g[row] if slack is None else -x[slack])
        return Point(x[:n], f, rows, bound_multipliers, multipliers)
