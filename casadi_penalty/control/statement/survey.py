"""What in one phase is not smooth everywhere: its switches, and its look-ups in tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca

from casadi_penalty.codegen import plain
from casadi_penalty.control.statement import tables
from casadi_penalty.control.statement.nodes import Node, nodes, operations
from casadi_penalty.control.statement.switches import CONDITIONS, FLAT, JUMPING, Corners, Switch
from casadi_penalty.control.statement.symbols import Kind, Quantity, Symbols
from casadi_penalty.control.statement.tables import Table

_UNKNOWN = frozenset((Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC, Kind.VARIABLE))
_CONSTANT = frozenset((Kind.VARIABLE, Kind.PARAMETER))
# A smoothed table has a term for each of its values.
_MOST_CORNERS = 1000


class Place(NamedTuple):
    name: str
    expression: ca.SX
    is_dynamics: bool = False
    is_bound: bool = False


class Lookup(NamedTuple):
    call: ca.SX
    table: Table
    # Whether zeros outside the grid may be meant, as where the solver has no say in the arguments.
    may_vanish: bool

    @property
    def arguments(self) -> ca.SX:
        return ca.vertcat(*map(self.call.dep, range(len(self.table.grids))))


class Survey:
    def __init__(
        self,
        symbols: Symbols,
        phase: int,
        places: list[Place],
        own_tables: Mapping[str, Table],
        timed: Mapping[Quantity, ca.SX],
        is_free: bool,
    ) -> None:
        """`places` are the phase's expressions, and `is_free` says whether its horizon is.

        `timed` has the varying parameters that are to be read as expressions of time.
        """
        self.timed = dict(timed)
        self.outputs = ca.vertcat(*(place.expression for place in places))
        self.effects = ca.vertcat(*(place.expression for place in places if not place.is_bound))
        self.switches: list[Switch] = []
        self.lookups: list[Lookup] = []
        # The names of the Functions that stay whole and hold a step.
        self.opaque: list[str] = []
        if not operations(ca.vertcat(self.outputs, *timed.values())).isdisjoint({*CONDITIONS, ca.OP_CALL}):
            self._walk(
                symbols, [*(Place(f"the {q}", own) for q, own in timed.items()), *places], own_tables, is_free
            )
        # For each switch: its level where that is given, or its width where it is smoothed.
        self.settings = (
            symbols.unlisted(f"switches({phase})", len(self.switches), phase) if self.switches else None
        )

    def _walk(
        self,
        symbols: Symbols,
        places: list[Place],
        own_tables: Mapping[str, Table],
        is_free: bool,
    ) -> None:
        # By node: the kinds that it changes with, other than by jumps.
        kinds: dict[int, frozenset[Kind]] = {}
        table_of = _finder(own_tables)
        time = frozenset((Kind.TIME, Kind.VARIABLE) if is_free else (Kind.TIME,))

        def visit(node: Node, place: Place) -> frozenset[Kind]:
            value, operation = node.value, node.value.op()
            if value.is_symbolic():
                (role,) = symbols.roles(value)
                return (
                    time if role.kind is Kind.TIME or role.quantity in self.timed else frozenset([role.kind])
                )
            own = frozenset().union(
                *map(kinds.__getitem__, node.arguments[operation == ca.OP_IF_ELSE_ZERO :])
            )
            if operation == ca.OP_CALL:
                function = value.which_function()
                if table := table_of(function):
                    self.lookups.append(Lookup(value, table, own.isdisjoint(_UNKNOWN)))
                    if own & _UNKNOWN and _can_round(function, table):
                        self.switches.append(Corners(value, own, place.name, place.is_dynamics, table.grids))
                elif own & _UNKNOWN and function.name() not in self.opaque and _has_step(function):
                    self.opaque.append(function.name())
            elif operation in CONDITIONS and own - _CONSTANT:
                self.switches.append(
                    Switch(
                        value,
                        kinds[node.arguments[1]] if operation == ca.OP_COPYSIGN else own,
                        place.name,
                        place.is_dynamics,
                    )
                )
            return frozenset() if operation in FLAT else own

        for place in places:
            for node in nodes(place.expression, kinds):
                kinds[node.key] = visit(node, place)


def lookups_in(expression: ca.SX, own_tables: Mapping[str, Table]) -> list[Lookup]:
    """Return the look-ups in an expression that is not rewritten, such as the cost at the end."""
    if ca.OP_CALL not in (used := operations(expression)):
        return []
    # An if_else may guard the table, so that its zeros are no fault.
    is_harmless = ca.OP_IF_ELSE_ZERO in used
    calls, table_of = [own.value for own in nodes(expression) if own.value.is_call()], _finder(own_tables)
    return [Lookup(call, table, is_harmless) for call in calls if (table := table_of(call.which_function()))]


def _finder(own_tables: Mapping[str, Table]) -> Callable[[ca.Function], Table | None]:
    """Reading an interpolant is slow, so each is read once."""
    found: dict[int, Table | None] = {}

    def table_of(function: ca.Function) -> Table | None:
        if hash(function) not in found:
            found[hash(function)] = own_tables.get(function.name()) or tables.of_casadi(function)
        return found[hash(function)]

    return table_of


def _can_round(function: ca.Function, table: Table) -> bool:
    is_plain = function.class_name() == "LinearInterpolant" and function.nnz_in() == len(table.grids)
    return is_plain and math.prod(map(len, table.grids)) <= _MOST_CORNERS


def _has_step(function: ca.Function) -> bool:
    return any(JUMPING & plain.operations(own) for own in (function, *plain.callees(function)))
