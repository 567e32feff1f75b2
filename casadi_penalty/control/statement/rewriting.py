"""A phase's expressions as the solver is given them: switches at a level or smoothed, tables continued."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.nodes import Node, applied, nodes
from casadi_penalty.control.statement.survey import Lookup, Survey
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.statement.symbols import Symbols

# A time may miss a table's grid by this share of it, through rounding.
_ROUNDING = 1e-9
# Logic on truth values between 0 and 1.
_BLENDED: dict[int, Callable[..., ca.SX]] = {
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: lambda a, b: a * b,
}


class Treatment(NamedTuple):
    """What is done with the switches. The others stay as they were written."""

    # Their level is given for each interval.
    pinned: frozenset[Switch] = frozenset()
    # Those of the pinned that constraints hold to their level.
    confined: frozenset[Switch] = frozenset()
    smoothed: frozenset[Switch] = frozenset()


class Rewriter:
    def __init__(
        self, survey: Survey, treatment: Treatment, shifted: tuple[Lookup, ca.SX] | None = None
    ) -> None:
        """`shifted` is a look-up, and something to add to its results."""
        self.survey, self.treatment, self._shifted = survey, treatment, shifted
        self._treated = [
            own for own in survey.switches if own in treatment.pinned or own in treatment.smoothed
        ]
        # The varying parameter that this adds to the phase.
        self.settings = survey.settings if self._treated else None

    def __getstate__(self) -> dict[str, Any]:
        """What is kept by the nodes' addresses means nothing in a copy."""
        return {name: value for name, value in vars(self).items() if name not in ("_special", "_done")}

    @property
    def is_idle(self) -> bool:
        return not self._special

    def rows(self, symbols: Symbols, phase: int) -> list[Row]:
        """Return the constraints that confine switches."""
        return [
            Row(f"the side of {switch}", margin, ca.SX(0), ca.SX(np.inf), symbols.roles(margin), phase=phase)
            for switch in self._treated
            if switch in self.treatment.confined
            for margin in switch.margins(switch.condition, self._setting(switch))
        ]

    def __call__(self, expression: ca.SX) -> ca.SX:
        if self.is_idle:
            return expression
        done = self._done
        for node in nodes(expression, done):
            done[node.key] = self._rebuilt(node)
        entries = [done[entry.element_hash()].new for entry in expression.nonzeros()]
        return ca.SX(expression.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))

    @cached_property
    def _special(self) -> dict[int, Any]:
        survey = self.survey
        special: dict[int, Any] = {switch.node.element_hash(): switch for switch in self._treated}
        for lookup in survey.lookups:
            if (lookup.table.vanishes and lookup.table.continued) or (
                self._shifted and lookup is self._shifted[0]
            ):
                special[lookup.call.element_hash()] = lookup
        for quantity, expression in survey.timed.items():
            for symbol, entry in zip(quantity.symbol.nonzeros(), expression.nonzeros(), strict=True):
                # An expression may hold its own parameter, for what is left of that.
                special[symbol.element_hash()] = entry
        return special

    @cached_property
    def _done(self) -> dict[int, _Rebuilt]:
        return {}

    def _setting(self, switch: Switch) -> ca.SX:
        assert self.settings
        return self.settings.symbol[self.survey.switches.index(switch)]

    def _rebuilt(self, node: Node) -> _Rebuilt:
        value, special = node.value, self._special.get(node.key)
        parts = [self._done[key] for key in node.arguments]
        arguments = [part.new for part in parts]
        if isinstance(special, ca.SX):
            return _Rebuilt(value, special if ca.depends_on(special, value) else self(special))
        if isinstance(special, Switch):
            if special in self.treatment.pinned:
                return _Rebuilt(value, special.at_level(self._setting(special), *arguments))
            is_truth = value.is_op(ca.OP_LT) or value.is_op(ca.OP_LE)
            return _Rebuilt(value, special.smoothed(self._setting(special), *arguments), is_truth)
        if special is not None:
            return _Rebuilt(value, self._looked_up(special, arguments))
        if all(part.new is part.old for part in parts):
            return _Rebuilt(value, value)
        if value.is_call():
            return _Rebuilt(value, applied(value.which_function(), arguments))
        if value.is_output():
            return _Rebuilt(value, arguments[0][value.which_output()])
        operation = value.op()
        if operation in _BLENDED and any(
            part.is_blend for part in parts[: 1 if operation == ca.OP_IF_ELSE_ZERO else 2]
        ):
            return _Rebuilt(value, _BLENDED[operation](*arguments), operation != ca.OP_IF_ELSE_ZERO)
        return _Rebuilt(value, (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(operation, *arguments))

    def _looked_up(self, lookup: Lookup, arguments: list[ca.SX]) -> list[ca.SX]:
        table = lookup.table
        results = applied(table.continued or lookup.call.which_function(), arguments)
        if table.vanishes and lookup.may_vanish:
            # Here the zeros mislead no solver, and may be meant: a motor's thrust after it has burnt out.
            for argument, grid in zip(arguments, table.grids, strict=False):
                inside = ca.fabs(argument - (grid[0] + grid[-1]) / 2) <= (0.5 + _ROUNDING) * np.ptp(grid)
                results = [inside * result for result in results]
        if self._shifted and lookup is self._shifted[0]:
            results = [result + self._shifted[1] for result in results]
        return results


class _Rebuilt(NamedTuple):
    # Holding the node keeps its address from being used again.
    old: ca.SX
    # For a call, a list of its results.
    new: Any
    # Whether it is a truth value that has been smoothed.
    is_blend: bool = False
