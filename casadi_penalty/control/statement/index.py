"""Reduce a DAE of index 2 or 3 to index 1, by differentiating its constraints along the dynamics."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.control.statement.symbols import Kind, Symbols

_HIGHEST = 5


class Reduced(NamedTuple):
    """Equations of index 1. Their solutions meet the user's, if the start meets the `constraints`."""

    equations: ca.SX
    # Each with the number of the user's equation, and how often that was differentiated.
    constraints: list[tuple[int, int, ca.SX]]


def reduced(symbols: Symbols, equations: ca.SX, z: ca.SX, x: ca.SX, slopes: ca.SX, names: str) -> Reduced:
    """`names` are those of the algebraic variables z. An equation left without one is a constraint."""
    current, orders, constraints = ca.vertsplit(equations), [0] * z.numel(), []
    while z.numel() and (spare := _unmatched(ca.vertcat(*current), z)):
        k, rows, columns = spare
        constraint = current[k]
        if rows:
            # The others decide its algebraic variables, so one step of Newton's method takes those out.
            others, own = ca.vertcat(*(current[row] for row in rows)), z[columns]
            constraint -= ca.jacobian(constraint, own) @ ca.solve(ca.jacobian(others, own), others)
        subject = f"The algebraic equations do not determine the algebraic variables ({names})"
        for role in symbols.roles(constraint):
            if role.kind in (Kind.CONTROL, Kind.SIGNAL):
                raise ValueError(
                    f"{subject}. That takes the derivative of equation {k}, and so of the {role.quantity}. "
                    "Make that a state, or an expression of ocp.t."
                )
        if orders[k] + 1 >= _HIGHEST or not ca.depends_on(constraint, x):
            raise ValueError(f"{subject}, however often equation {k} is differentiated.")
        constraints.append((k, orders[k], constraint))
        current[k] = ca.jtimes(constraint, ca.vertcat(symbols.t, x), ca.vertcat(1, slopes))
        orders[k] += 1
    return Reduced(ca.vertcat(ca.SX(0, 1), *current), constraints)


def _unmatched(equations: ca.SX, z: ca.SX) -> tuple[int, list[int], list[int]] | None:
    """Return an equation that no variable is left for, and the equations and variables that it leans on.

    This is Pantelides' search for an augmenting path.
    """
    pattern = ca.jacobian_sparsity(equations, z)
    if ca.sprank(pattern) == z.numel():
        return None
    uses, owner = np.array(ca.DM(pattern, 1), bool), dict[int, int]()

    def assign(row: int, visited: list[int]) -> bool:
        for column in np.flatnonzero(uses[row]).tolist():
            if column not in visited:
                visited.append(column)
                if column not in owner or assign(owner[column], visited):
                    owner[column] = row
                    return True
        return False

    for row in range(len(uses)):
        if not assign(row, visited := list[int]()):
            return row, [owner[column] for column in visited], visited
    return None
