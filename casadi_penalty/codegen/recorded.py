"""A large piece, which the kernel differentiates in numbers and CasADi never sees; see eval/recording.hpp."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices
from casadi_penalty.codegen.graph import ARGUMENTS, CONST, INPUT, NAMES, TO_CASADI, Graph, read
from casadi_penalty.codegen.patterns import Group

# With fewer instances, the lanes of a vector hold directions.
_FEW_INSTANCES = 3
# A piece's work is its nodes times its variables. From this much on a recording is made several times sooner
# than CasADi's expressions, and is interpreted as fast ...
_LARGE = 2500
# ... unless it is looped and has fewer nodes for each variable than this, and the expressions stay in reach.
_DEEP, _HUGE = 12, 300_000
# Up to this much work, compiled expressions are faster still.
_COMPILABLE = 20_000
# A recording takes a sweep of the piece for each block of directions, and memory in proportion.
_MOST_SWEPT = 30_000_000
# Instances with this many variables each are merged, if together they have no more than this multiple.
_MANY_VARIABLES, _MOSTLY_SHARED = 32, 1.5
_ADD = NAMES.index("ADD")
# It hides a NaN, which a product with zero does not.
_MASK = NAMES.index("IF_ELSE_ZERO")


@dataclass
class Recorded:
    """Its fields are those of a Piece."""

    variables: Indices
    rows: Indices
    fixed: Indices
    jacobian_entries: Any
    hessian_entries: Any
    recording: kernel.Recording
    group: Group

    def depending_on(self, inputs: int) -> Any:
        return self.recording.depending_on(inputs) != 0


def is_worth_recording(group: Group) -> bool:
    few = group.instances < _FEW_INSTANCES
    suits = few or group.shape.size >= _DEEP * group.is_variable.sum() or group.work > _HUGE
    return (
        suits
        and _LARGE < group.work <= _MOST_SWEPT * (16 if few else 4)
        and _MASK not in group.shape.operation
    )


def merged_if_dense(group: Group) -> Group:
    """Make one piece of instances that share many variables, as the rows of a matrix product do.

    Each would add a dense Hessian of its own to the same entries. Together they take one product for it.
    """
    variables = group.inputs[group.is_variable]
    if len(variables) < _MANY_VARIABLES or group.instances < _FEW_INSTANCES:
        return group
    shared, place = np.unique(variables, return_inverse=True)
    count, (operation, a, b, value) = group.instances, group.shape
    if len(shared) > _MOSTLY_SHARED * len(variables) or group.work * count > 16 * _MOST_SWEPT:
        return group
    # The shared variables come first, and then each instance's other nodes.
    own = (operation != INPUT) | (value != 1)
    node = np.empty((count, len(own)), np.int32)
    node[:, ~own] = place.reshape(variables.shape).T
    node[:, own] = len(shared) + np.arange(count * own.sum()).reshape(count, -1)
    parts = [
        Graph(*np.broadcast_arrays(INPUT, 0, 0, np.ones(len(shared)))),
        Graph(
            np.tile(operation[own], count),
            node[:, a[own] * (operation[own] != INPUT)].ravel(),
            node[:, b[own] * (operation[own] != INPUT)].ravel(),
            np.zeros(count * own.sum()),
        ),
    ]
    # Outputs of one row are summed along a chain.
    order = np.argsort(rows := group.rows.ravel(), kind="stable")
    rows, terms = rows[order], node[:, group.outputs].T.ravel()[order]
    later = np.append(False, rows[1:] == rows[:-1])
    sums = np.where(later, len(shared) + parts[1].size + np.cumsum(later) - 1, terms)
    parts.append(Graph(*np.broadcast_arrays(_ADD, np.roll(sums, 1)[later], terms[later], 0.0)))
    operation, a, b, value = (np.concatenate(column) for column in zip(*parts, strict=True))
    a[operation == INPUT] = b[operation == INPUT] = np.arange(np.count_nonzero(operation == INPUT))
    inputs, last = np.append(shared, group.inputs[~group.is_variable].T), ~np.roll(later, -1)
    shape = Graph(operation.astype(np.int32), a.astype(np.int32), b.astype(np.int32), value)
    whole = Group(
        shape,
        sums[last].astype(np.int32),
        inputs[:, None],
        np.arange(len(inputs)) < len(shared),
        rows[last, None],
    )
    return whole if is_worth_recording(whole) else group


def is_worth_compiling(group: Group) -> bool:
    return group.instances >= _FEW_INSTANCES and group.work <= _COMPILABLE


def record(group: Group, graph: Graph, second_order: bool) -> Recorded:
    """A constant that all instances share is written into the piece, and so is the cost's weight."""
    operation, a, _, value = group.shape
    variables, outputs = int(group.is_variable.sum()), len(group.rows)
    values = graph.value[group.inputs]
    shared = ~group.is_variable & ((graph.operation[group.inputs] == CONST) & (values == values[:, :1])).all(
        1
    )
    fixed = ~group.is_variable & ~shared
    number = np.where(fixed, variables + outputs + np.cumsum(fixed), np.cumsum(group.is_variable)) - 1

    leaves = np.flatnonzero(operation == INPUT)
    operation, a, value = operation.copy(), a.copy(), value.copy()
    operation[leaves[shared]], value[leaves], a[leaves] = CONST, values[:, 0], number
    weights = variables + np.arange(outputs, dtype=np.int32)
    kinds = np.where((group.rows == 0).all(axis=1), CONST, INPUT).astype(np.int32)
    columns: Any = (operation, kinds), (a, weights), (group.shape.b, weights), (value, np.ones(outputs))
    piece = Graph(*(np.append(*pair) for pair in columns))
    present = np.bincount(operation, minlength=len(NAMES))
    recording = kernel.Recording(
        *piece,
        group.outputs,
        len(operation) + np.arange(outputs * second_order, dtype=np.int32),
        variables,
        group.instances < _FEW_INSTANCES,
        [_rule(own) if own > INPUT and present[own] else None for own in range(len(NAMES))],
    )
    entries = (own.reshape(-1, 2).T for own in recording.entries())
    jacobian, hessian = entries
    return Recorded(
        group.inputs[group.is_variable], group.rows, group.inputs[fixed], jacobian, hessian, recording, group
    )


@cache
def _rule(operation: int) -> tuple[Any, ...]:
    """Return CasADi's derivatives of one operation, by a, b, aa, ab and bb, as a graph and its nodes."""
    z, code = ca.SX.sym("z", 2), TO_CASADI[operation]
    a, b = ca.vertsplit(z)
    value = ca.SX.unary(code, a) if ARGUMENTS[operation] == 1 else ca.SX.binary(code, a, b)
    second, first = ca.hessian(value, z)
    partials = ca.densify(ca.vertcat(first, second[0, 0], second[1, 0], second[1, 1]))
    graph, _, nodes, _ = read(ca.Function("rule", [z], [partials]))
    zero = (graph.operation[nodes] == CONST) & (graph.value[nodes] == 0)
    return *graph, np.where(zero, -1, nodes).astype(np.int32)
