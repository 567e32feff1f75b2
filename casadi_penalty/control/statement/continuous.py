"""A finished statement as CasADi Functions, in which every unknown is divided by its scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Role, Symbols, When, is_global


class Totals(NamedTuple):
    # Pointwise.
    integrand: ca.Function
    # ((x, u, z, q) at the start, the same at the end, the integrals or nothing, c) -> the totals.
    outer: ca.Function
    # If `outer` takes no integrals: the total to which each is added.
    added_to: list[int]


class Continuous:
    """x' = ode(t, x, u, z, q, c) and 0 = alg(t, x, u, z, q, c), with a cost and rows.

    q holds the varying parameters, and c what is constant: the variables, then the parameters.
    """

    def __init__(
        self,
        symbols: Symbols,
        derivatives: Mapping[Quantity, ca.SX],
        equations: ca.SX,
        objective: ca.SX,
        rows: list[Row],
    ) -> None:
        self.symbols = symbols
        self.quantities = {kind: [q for q in symbols.quantities.values() if q.kind is kind] for kind in Kind}
        self.scale = {
            kind: np.concatenate([np.zeros(0), *(quantity.scale for quantity in quantities)])
            for kind, quantities in self.quantities.items()
        }
        self.c = ca.vertcat(self._stack(Kind.VARIABLE), self._stack(Kind.PARAMETER))
        self.t0, self.T = symbols.find("t0").symbol, symbols.find("T").symbol
        self._check(derivatives, equations)

        slopes = ca.vertcat(*(derivatives[state] for state in self.quantities[Kind.STATE]))
        self.ode = self.pointwise("ode", slopes / self.scale[Kind.STATE])
        self.alg = self.pointwise("alg", equations)
        self.objective = objective
        self.rows = list(rows)
        for index, equation in enumerate(ca.vertsplit(equations)):
            zero = ca.SX(0)
            self.rows.append(
                Row(f"algebraic equation {index}", equation, zero, zero, symbols.roles(equation))
            )

    def _check(self, derivatives: Mapping[Quantity, ca.SX], equations: ca.SX) -> None:
        if not self.quantities[Kind.STATE]:
            raise ValueError("The Ocp has no state. Declare one with ocp.state().")
        for state in self.quantities[Kind.STATE]:
            if state not in derivatives:
                raise ValueError(f"The {state} has no dynamics. Give them with ocp.set_der().")
        z = self._stack(Kind.ALGEBRAIC)
        names = ", ".join(repr(quantity.name) for quantity in self.quantities[Kind.ALGEBRAIC]) or "none"
        if equations.numel() != z.numel():
            raise ValueError(
                f"There are {equations.numel()} algebraic equations for {z.numel()} algebraic variables "
                f"({names}). Give one equation for each with ocp.add_alg()."
            )
        if z.numel() and ca.sprank(ca.jacobian_sparsity(equations, z)) < z.numel():
            raise ValueError(
                f"The algebraic equations do not determine the algebraic variables ({names}): "
                "the DAE's index is above 1. Differentiate the equations that hold none of them."
            )

    def size(self, kind: Kind) -> int:
        return len(self.scale[kind])

    def entries(self, quantity: Quantity) -> slice:
        """Where a quantity lies among those of its kind."""
        peers = self.quantities[quantity.kind]
        if quantity not in peers:
            raise ValueError(f"The {quantity} was declared after this solve.")
        first = sum(peer.size for peer in peers[: peers.index(quantity)])
        return slice(first, first + quantity.size)

    def position(self, role: Role) -> int:
        return self.entries(role.quantity).start + role.entry

    def names(self, kind: Kind) -> list[str]:
        return [quantity.entry(index) for quantity in self.quantities[kind] for index in range(quantity.size)]

    def pointwise(self, name: str, expression: ca.SX) -> ca.Function:
        """Return an expression as a Function of (t, x, u, z, q, c)."""
        scales = [np.ones(1), *(self.scale[kind] for kind in RUNNING)]
        return self._scaled(name, [self.symbols.t, *map(self._stack, RUNNING)], scales, expression)

    def totals(self, expression: ca.SX) -> Totals:
        """Split an expression of the two ends, the constants and integrals at its integrals."""
        roles = [role for role in self.symbols.roles(expression) if role.kind is Kind.INTEGRAL]
        integrals = ca.vertcat(ca.SX(0, 1), *(role.quantity.symbol[role.entry] for role in roles))
        integrands = ca.vertcat(ca.SX(0, 1), *(self.symbols.integrands[r.quantity][r.entry] for r in roles))
        weights, added_to = ca.jacobian(expression, integrals), []
        if not any(map(is_global, self.symbols.roles(weights))):
            # Weights that are constant in time move inside. What is left is a plain sum over the
            # intervals, which keeps the Hessian sparse and lets code generation see the stages.
            added_to = sorted(set(weights.sparsity().row()))
            integrands = ca.vertcat(ca.SX(0, 1), *(weights[entry, :] @ integrands for entry in added_to))
            expression, integrals = ca.substitute(expression, integrals, 0 * integrals), ca.SX(0, 1)
        ends = [ca.vertcat(*(self._stack(kind, when) for kind in RUNNING)) for when in (When.START, When.END)]
        scale = np.concatenate([self.scale[kind] for kind in RUNNING])
        outer = self._scaled("outer", [*ends, integrals], [scale, scale, np.ones(1)], expression)
        return Totals(self.pointwise("integrand", integrands), outer, added_to)

    def _scaled(self, name: str, inputs: list[ca.SX], scales: list[Vector], output: ca.SX) -> ca.Function:
        for role in self.symbols.roles(output):
            if role.kind is not Kind.INTEGRAL:
                self.entries(role.quantity)  # raises for a symbol that is newer than this snapshot
        inputs = [*inputs, self.c]
        scales = [*scales, np.concatenate([self.scale[Kind.VARIABLE], self.scale[Kind.PARAMETER]])]
        unscaled = [symbol * ca.DM(scale) for symbol, scale in zip(inputs, scales, strict=True)]
        return ca.Function(name, inputs, [ca.substitute(output, ca.vertcat(*inputs), ca.vertcat(*unscaled))])

    def _stack(self, kind: Kind, when: When | None = None) -> ca.SX:
        symbols = (q.symbols[when] if when else q.symbol for q in self.quantities[kind])
        return ca.vertcat(ca.SX(0, 1), *symbols)
