"""Scalar expression graphs as arrays, to and from CasADi's SX."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices, Vector
from casadi_penalty.codegen.probes import probe

# OPAQUE stands for a value which only CasADi can compute. Its argument only shows what it depends on.
OPAQUE, CONST, INPUT = -1, 0, 1
NAMES = [name for name, _, _ in kernel.OPERATIONS]
# This and higher operations belong to calls; see inner_calls.py.
PAIR = len(NAMES)
ARGUMENTS = [arguments for _, arguments, _ in kernel.OPERATIONS]
TO_CASADI = [getattr(ca, f"OP_{name}") for name in NAMES]
FROM_CASADI = {code: own for own, code in enumerate(TO_CASADI)}
_MEANINGS = FROM_CASADI | {ca.OP_OUTPUT: -2}  # Listing::kOutput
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


class Call(NamedTuple):
    """Calls to one function. The tables hold nodes: a row for each call, and a column for each nonzero."""

    function: ca.Function
    arguments: Indices
    results: Indices


class Flat(NamedTuple):
    """A function as a graph whose first nodes are its inputs' nonzeros, in order."""

    graph: Graph
    inputs: int
    # The node of each output nonzero, over all outputs.
    outputs: Indices
    calls: tuple[Call, ...] = ()


def read(function: ca.Function, opaque: list[tuple[int, int]] | None = None) -> Flat:
    """Read an SX function. If given, `opaque` gains the instruction and the output behind each such node."""
    if function.has_free():
        raise NotFlat
    first_input = _indices([0, *accumulate(map(function.nnz_in, range(function.n_in())))])
    first_output = _indices([0, *accumulate(map(function.nnz_out, range(function.n_out())))])
    listing, expressions = (
        kernel.Listing(first_input, first_output, function.sz_w()),
        cache(function.instructions_sx),
    )
    calls: dict[int, tuple[ca.Function, list[list[int]], list[list[int]]]] = {}

    def other(k: int) -> None:
        made = function.instruction_output(k)
        if opaque is not None:
            for output, slot in enumerate(made):
                if slot >= 0:
                    opaque.append((k, output))
                    listing.add(OPAQUE, 0, 0, slot)
            return
        if function.instruction_id(k) != ca.OP_CALL:
            raise NotFlat
        callee, given = (
            expressions()[k].which_function(),
            list(map(listing.node_in, function.instruction_input(k))),
        )
        _, arguments, results = calls.setdefault(hash(callee), (callee, [], []))
        arguments.append(given)
        results.append(_add_call(listing, given, made))

    try:
        listing.read(
            function.str(True).encode(),
            function.n_instructions(),
            bool(function.find_functions(0)),
            lambda k: _MEANINGS.get(function.instruction_id(k), OPAQUE),
            function.instruction_constant,
            other,
        )
    except (ValueError, IndexError):  # a line of a form that the probe did not meet
        raise NotFlat from None
    graph, outputs = listing.result()
    tables = (Call(callee, _indices(given), _indices(made)) for callee, given, made in calls.values())
    return Flat(Graph(*graph), int(first_input[-1]), outputs, tuple(tables))


@probe("the listing of a Function")
def listings_are_readable() -> bool:
    """Read a chain through every operation, and compare it with what CasADi says of each instruction."""
    x, y = ca.SX.sym("x"), ca.SX.sym("y", 2)
    others, link = ca.vertsplit(y), x * 0.3 + -2.5
    for code, count in zip(TO_CASADI[INPUT + 1 :], ARGUMENTS[INPUT + 1 :], strict=True):
        link = ca.SX.unary(code, link) if count == 1 else ca.SX.binary(code, link, others[code % 2])
    function = ca.Function("probe", [x, y], [link, y])
    try:
        graph, inputs, outputs, _ = read(function)
    except NotFlat:
        return False
    nodes, results = [], []
    work: dict[int, int] = {}
    for k in range(function.n_instructions()):
        code, given, made = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == ca.OP_OUTPUT:
            results.append((sum(made), work[given[0]]))
        elif code == ca.OP_INPUT:
            work[made[0]] = sum(given)
        else:
            operands = (work[given[0]], work[given[-1]]) if given else (0, 0)
            nodes.append((FROM_CASADI[code], *operands, 0.0 if given else function.instruction_constant(k)))
            work[made[0]] = inputs + len(nodes) - 1
    found = list(zip(*(own[inputs:].tolist() for own in graph), strict=True))
    return found == nodes and list(enumerate(outputs.tolist())) == sorted(results)


def as_call(function: ca.Function) -> Flat:
    """Return the graph of a function whose every output is opaque."""
    inputs = function.nnz_in()
    listing = kernel.Listing(_indices([inputs]), _indices([0]), 0)
    results = _indices([_add_call(listing, range(inputs), [-1] * function.nnz_out())])
    graph, _ = listing.result()
    return Flat(Graph(*graph), inputs, results[0], (Call(function, _indices([range(inputs)]), results),))


def _add_call(listing: kernel.Listing, arguments: Sequence[int], slots: Sequence[int]) -> list[int]:
    """The results hang on the sum of the arguments."""
    if not (arguments and slots):
        raise NotFlat
    joined = reduce(lambda a, b: listing.add(FROM_CASADI[ca.OP_ADD], a, b, -1), arguments)
    return [listing.add(OPAQUE, joined, joined, slot) for slot in slots]


def _indices(values: Sequence[Any]) -> Indices:
    return np.array(values, np.int32)


def replay(graph: Graph, inputs: Sequence[Any], call: Any = None) -> list[Any]:
    """Return the SX expression of every node. `call` takes a result's operation and its arguments."""
    nodes: list[Any] = []
    for operation, a, b, value in zip(*(array.tolist() for array in graph), strict=True):
        if operation == INPUT:
            nodes.append(inputs[a])
        elif operation == CONST:
            nodes.append(ca.SX(value))
        elif operation >= PAIR:
            given = nodes[a] if isinstance(nodes[a], list) else [nodes[a]]
            nodes.append([*given, nodes[b]] if operation == PAIR else call(operation, given))
        elif ARGUMENTS[operation] == 1:
            nodes.append(ca.SX.unary(TO_CASADI[operation], nodes[a]))
        else:
            nodes.append(ca.SX.binary(TO_CASADI[operation], nodes[a], nodes[b]))
    return nodes


def function_of(graph: Graph, inputs: int, parts: Any) -> ca.Function:
    """Return the function from the graph's inputs to the values of each array of nodes."""
    kept, symbols = np.array(needed_by(graph, np.concatenate(parts).tolist())), ca.SX.sym("v", inputs)
    nodes = replay(graph.only(kept), ca.vertsplit(symbols))
    outputs = [ca.vcat([nodes[k] for k in np.searchsorted(kept, part).tolist()]) for part in parts]
    return ca.Function("nodes", [symbols], outputs)


def evaluate(graph: Graph, nodes: Any, inputs: Vector) -> Vector:
    """Return, by node, the values of these nodes."""
    values, wanted = np.zeros(graph.size), np.array(nodes, np.int32)
    program = kernel.Program(inputs, values, values.copy(), 0, 0, 1)
    program.add(*graph, wanted, 1, np.arange(len(inputs), dtype=np.int32), wanted)
    program.run()
    return values


def is_smooth(graph: Graph) -> bool:
    return NOT_SMOOTH.isdisjoint(TO_CASADI[own] for own in np.flatnonzero(np.bincount(graph.operation)))


def depends_on(graph: Graph, marked_inputs: int) -> Any:
    """Return, by node, whether it depends on one of the first `marked_inputs` inputs."""
    return kernel.trace_dependence(graph.operation, graph.a, graph.b, marked_inputs)[0] != 0


def needed_by(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Return, in order, the nodes that the outputs are computed from, themselves included."""
    needed, front = np.zeros(graph.size, bool), np.array(outputs, np.intp)
    needed[front] = True
    # A wide front is followed as an array, and the narrow rest, which may be deep, node by node.
    while len(front) > 32:
        front = front[graph.operation[front] > INPUT]
        operands = np.concatenate([graph.a[front], graph.b[front]])
        front = np.unique(operands[~needed[operands]])
        needed[front] = True
    pending = front.tolist()
    while pending:
        if graph.operation[node := pending.pop()] > INPUT:
            for operand in (graph.a[node], graph.b[node]):
                if not needed[operand]:
                    needed[operand] = True
                    pending.append(operand)
    return np.flatnonzero(needed).tolist()
