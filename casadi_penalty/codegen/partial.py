"""The arithmetic of any function as a scalar graph, with whatever else it computes as further inputs."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Indices
from casadi_penalty.codegen import plain
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.graph import INPUT, OPAQUE, Flat, Graph, NotFlat, listings_are_readable, read
from casadi_penalty.codegen.tracer import Tracer, Unfollowed


class Partial(NamedTuple):
    flat: Flat
    # The function's inputs -> the values that the graph does not compute, such as a table's.
    opaque: ca.Function | None = None


def flatten_partly(function: ca.Function) -> Partial:
    """Opaque values are numbered after the function's inputs. Raise NotFlat if the graph is too large."""
    if not listings_are_readable():
        raise NotFlat
    with contextlib.suppress(NotFlat):
        return Partial(flatten(function))
    flat, opaque = _Reader().open(function)
    leaves = np.flatnonzero(flat.graph.operation == OPAQUE)
    flat.graph.operation[leaves] = INPUT
    flat.graph.a[leaves] = flat.graph.b[leaves] = flat.inputs + np.arange(len(leaves))
    return Partial(flat, opaque)


class _Reader:
    """Its graphs have OPAQUE nodes, in the order of the opaque values."""

    def __init__(self) -> None:
        # Each function is kept too: its hash is its address, which must not be reused.
        self._known: dict[int, tuple[ca.Function, Partial]] = {}

    def called(self, function: ca.Function) -> Partial:
        if hash(function) not in self._known:
            self._known[hash(function)] = function, self._first_call(function)
        return self._known[hash(function)][1]

    def _first_call(self, function: ca.Function) -> Partial:
        if plain.is_plain_kind(function) and plain.has_default_derivatives(function):
            with contextlib.suppress(NotFlat):
                return Partial(flatten(function))
            if function.class_name() != "MapSum":
                return self.open(function)
        return self.open(function) if plain.is_map(function) else _closed(function)

    def open(self, function: ca.Function) -> Partial:
        if function.is_a("SXFunction"):
            places: list[tuple[int, int]] = []
            flat, nodes = read(function, places), function.instructions_sx()
            values = [nodes[k].get_output(j) if nodes[k].is_call() else nodes[k] for k, j in places]
            return Partial(flat, _function(function.sx_in(), values))
        tracer = _Tracer(function, self)
        flat = tracer.trace()
        if not plain.is_map(function):
            return Partial(flat, _function(function.mx_in(), tracer.opaque))
        if (inner := self.called(function.info()["f"]).opaque) is None:
            return Partial(flat)
        inputs = function.mx_in()
        return Partial(flat, _function(inputs, inner.map(function.info()["n"]).call(inputs)))


class _Tracer(Tracer):
    def __init__(self, function: ca.Function, reader: _Reader) -> None:
        super().__init__(function, lambda inner: reader.called(inner).flat)
        self._reader = reader
        self.opaque: list[ca.MX] = []

    def apply(self, code: int, node: ca.MX, given: list[Indices]) -> list[Indices]:
        if code == ca.OP_CALL and (inner := self._reader.called(node.which_function()).opaque) is not None:
            self.opaque += inner.call([node.dep(k) for k in range(node.n_dep())])
        try:
            return super().apply(code, node, given)
        except Unfollowed:
            self.opaque.append(node)
            nothing = np.zeros(node.nnz(), np.int32)
            return [self.add(OPAQUE, nothing, nothing)]


def _closed(function: ca.Function) -> Partial:
    """Every output is opaque."""
    inputs, outputs = function.nnz_in(), function.nnz_out()
    numbers = np.arange(inputs + outputs, dtype=np.int32)
    leaves = np.where(numbers < inputs, numbers, 0)
    graph = Graph(np.where(numbers < inputs, INPUT, OPAQUE).astype(np.int32), leaves, leaves, 0.0 * numbers)
    symbols = [ca.MX.sym("v", function.sparsity_in(k)) for k in range(function.n_in())]
    return Partial(Flat(graph, inputs, numbers[inputs:]), _function(symbols, function.call(symbols)))


def _function(inputs: list[ca.MX], values: list[ca.MX]) -> ca.Function | None:
    columns = [ca.sparsity_cast(value, ca.Sparsity.dense(value.nnz())) for value in values if value.nnz()]
    return ca.Function("opaque", inputs, [ca.vertcat(*columns)]) if columns else None
