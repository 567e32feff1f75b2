"""Scalar expression graphs as arrays, to and from CasADi's SX."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices, Vector

# OPAQUE is a leaf that stands for a value which only CasADi can compute.
OPAQUE, CONST, INPUT = -1, 0, 1
NAMES = [name for name, _, _ in kernel.OPERATIONS]
ARGUMENTS = [arguments for _, arguments, _ in kernel.OPERATIONS]
TO_CASADI = [getattr(ca, f"OP_{name}") for name in NAMES]
FROM_CASADI = {code: own for own, code in enumerate(TO_CASADI)}
INFIX = {"ADD": "+", "SUB": "-", "MUL": "*", "DIV": "/", "POW": "**", "CONSTPOW": "**", "LT": "<", "LE": "<="}
# CasADi's operations that have a kink or a step.
_ROUGH = "FABS FMIN FMAX NORM1 NORMINF MMIN MMAX SIGN COPYSIGN LT LE FLOOR CEIL FMOD REMAINDER"
NOT_SMOOTH = {getattr(ca, f"OP_{name}") for name in _ROUGH.split()}


class NotFlat(Exception):
    """The model holds something that is not a scalar operation, such as an integrator."""


class Graph(NamedTuple):
    """Arguments come before their users. A unary node has b = a, and an input's number is a."""

    operation: Indices
    a: Indices
    b: Indices
    value: Vector

    @property
    def size(self) -> int:
        return len(self.operation)

    def take(self, nodes: Any) -> Graph:
        """Return these nodes' entries, with their arguments still numbered as before."""
        return Graph(self.operation[nodes], self.a[nodes], self.b[nodes], self.value[nodes])

    def only(self, kept: Indices) -> Graph:
        """Return the graph of these nodes, which are in order and include their own arguments."""
        operation, a, b, value = self.take(kept)
        a, b = (
            np.where(operation == INPUT, own, np.searchsorted(kept, own)).astype(np.int32) for own in (a, b)
        )
        return Graph(operation, a, b, value)


class Flat(NamedTuple):
    """A function as a graph whose first nodes are its inputs' nonzeros, in order."""

    graph: Graph
    inputs: int
    # The node of each output nonzero, over all outputs.
    outputs: Indices


def read(function: ca.Function, opaque: list[tuple[int, int]] | None = None) -> Flat:
    """Read an SX function. If given, `opaque` gains the instruction and the output behind each such node."""
    first_input = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    first_output = np.cumsum([0, *map(function.nnz_out, range(function.n_out()))]).tolist()
    inputs = first_input[-1]
    operation, a, b = [INPUT] * inputs, list(range(inputs)), list(range(inputs))
    constants, outputs, node_in = {}, [0] * first_output[-1], [0] * function.sz_w()
    steps = range(function.n_instructions())
    codes = map(function.instruction_id, steps)
    for k, code, given, made in zip(
        steps,
        codes,
        map(function.instruction_input, steps),
        map(function.instruction_output, steps),
        strict=True,
    ):
        if code == ca.OP_INPUT:
            node_in[made[0]] = first_input[given[0]] + given[1]
        elif code == ca.OP_OUTPUT:
            outputs[first_output[made[0]] + made[1]] = node_in[given[0]]
        elif code in FROM_CASADI:
            if code == ca.OP_CONST:
                constants[len(a)] = function.instruction_constant(k)
            a.append(node_in[given[0]] if given else 0)
            b.append(node_in[given[-1]] if given else 0)
            node_in[made[0]] = len(operation)
            operation.append(FROM_CASADI[code])
        elif opaque is None:
            raise NotFlat
        else:
            for output, slot in enumerate(made):
                if slot >= 0:
                    opaque.append((k, output))
                    node_in[slot] = len(operation)
                    operation.append(OPAQUE)
                    a.append(0)
                    b.append(0)
    value = np.zeros(len(operation))
    value[list(constants)] = list(constants.values())
    return Flat(Graph(_indices(operation), _indices(a), _indices(b), value), inputs, _indices(outputs))


def _indices(values: Sequence[int]) -> Indices:
    return np.array(values, np.int32)


def replay(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    """Return the SX expression of every node."""
    nodes: list[Any] = []
    for operation, a, b, value in zip(*(array.tolist() for array in graph), strict=True):
        if operation == INPUT:
            nodes.append(inputs[a])
        elif operation == CONST:
            nodes.append(ca.SX(value))
        elif ARGUMENTS[operation] == 1:
            nodes.append(ca.SX.unary(TO_CASADI[operation], nodes[a]))
        else:
            nodes.append(ca.SX.binary(TO_CASADI[operation], nodes[a], nodes[b]))
    return nodes


def evaluate(graph: Graph, nodes: Any, inputs: Vector) -> Vector:
    """Return, by node, the values of these nodes."""
    values, wanted = np.zeros(graph.size), np.array(nodes, np.int32)
    program = kernel.Program(inputs, values, values.copy(), 0, 0, 1)
    program.add(*graph, wanted, 1, np.arange(len(inputs), dtype=np.int32), wanted)
    program.run()
    return values


def is_smooth(graph: Graph) -> bool:
    return NOT_SMOOTH.isdisjoint(TO_CASADI[own] for own in np.flatnonzero(np.bincount(graph.operation)))


def depends_on(graph: Graph, marked_inputs: int) -> list[bool]:
    """Return, by node, whether it depends on one of the first `marked_inputs` inputs."""
    found: list[bool] = []
    for operation, a, b in zip(*(array.tolist() for array in graph[:3]), strict=True):
        found.append(found[a] or found[b] if operation > INPUT else operation == INPUT and a < marked_inputs)
    return found


def needed_by(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Return, in order, the nodes that the outputs are computed from, themselves included."""
    needed, pending = set(outputs), list(outputs)
    while pending:
        node = pending.pop()
        if graph.operation[node] > INPUT:
            fresh = {int(graph.a[node]), int(graph.b[node])} - needed
            needed |= fresh
            pending += fresh
    return sorted(needed)
