"""Follow an MX function or a map, node by node, into a scalar graph.

An MX value is followed as an array of node numbers, so slicing costs one NumPy call, and a mapped
function is read once and stamped out for all its instances at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Indices, Vector, distinct, matches, nonzeros
from casadi_penalty.codegen.graph import ARGUMENTS, CONST, FROM_CASADI, INPUT, Call, Flat, Graph, NotFlat
from casadi_penalty.codegen.plain import is_map

# Beyond this the flat graph would take gigabytes.
_MOST_NODES = 50_000_000

_ADD, _MUL, _FABS = FROM_CASADI[ca.OP_ADD], FROM_CASADI[ca.OP_MUL], FROM_CASADI[ca.OP_FABS]
_JOINS = {ca.OP_HORZCAT, ca.OP_VERTCAT, ca.OP_DIAGCAT, ca.OP_RESHAPE, ca.OP_SPARSITY_CAST}
_ARITHMETIC = {ca.OP_DOT, ca.OP_HORZREPSUM, ca.OP_MTIMES, ca.OP_BILIN}
_SPLITS = {ca.OP_HORZSPLIT, ca.OP_VERTSPLIT, ca.OP_DIAGSPLIT}
# What combines a matrix's entries, and whether it takes their magnitudes.
_REDUCTIONS = {
    ca.OP_NORM1: (_ADD, True),
    ca.OP_NORMINF: (FROM_CASADI[ca.OP_FMAX], True),
    ca.OP_MMAX: (FROM_CASADI[ca.OP_FMAX], False),
    ca.OP_MMIN: (FROM_CASADI[ca.OP_FMIN], False),
}


class Unfollowed(Exception):
    """An MX operation that CasADi must expand for us."""


def _positions(info: dict[str, Any]) -> Any:
    """The nonzeros that an indexing instruction refers to."""

    def span(key: str) -> Any:
        return np.arange(info[key]["start"], info[key]["stop"], info[key]["step"])

    if "nz" in info:
        return np.array(info["nz"], int)
    return span("slice") if "slice" in info else np.add.outer(span("outer"), span("inner")).ravel()


def _linear(sparsity: ca.Sparsity) -> Any:
    """Each nonzero's position in the dense matrix, by columns."""
    return np.arange(sparsity.nnz()) if sparsity.is_dense() else np.array(sparsity.find(), int)


def _among(values: Any, ordered: Any) -> Any:
    return np.append(ordered, -1)[np.searchsorted(ordered, values)] == values


class Tracer:
    def __init__(self, function: ca.Function, flatten: Callable[[ca.Function], Flat]) -> None:
        """`flatten` gives the graph of a function that this one calls."""
        self._function, self._flatten = function, flatten
        self._parts: list[tuple[Any, ...]] = []
        self._calls: list[Call] = []
        self._size = 0
        numbers = np.arange(function.nnz_in(), dtype=np.int32)
        self._inputs = self.add(INPUT, numbers, numbers)
        self._arguments = np.split(
            self._inputs, np.cumsum([function.nnz_in(k) for k in range(function.n_in())])
        )
        self._zero = self._constants(np.zeros(1))

    def trace(self) -> Flat:
        function = self._function
        if is_map(function):
            return self._finish(self._call(function, self._arguments[:-1]))
        results = [np.repeat(self._zero, function.nnz_out(k)) for k in range(function.n_out())]
        work: dict[int, Indices] = {}
        for k in range(function.n_instructions()):
            code, node = function.instruction_id(k), function.instruction_MX(k)
            given, made = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_INPUT:
                info = node.info()
                work[made[0]] = self._arguments[info["ind"]][info["offset"] :][: node.nnz()]
            elif code == ca.OP_OUTPUT:
                info, nodes = node.info(), work[given[0]]
                results[info["ind"]][info["offset"] :][: len(nodes)] = nodes
            else:
                values = self.apply(code, node, [work.get(slot, self._zero[:0]) for slot in given])
                work.update((slot, value) for slot, value in zip(made, values, strict=True) if slot >= 0)
        return self._finish(results)

    def _finish(self, results: list[Indices]) -> Flat:
        graph = Graph(*(np.concatenate(column) for column in zip(*self._parts, strict=True)))
        return Flat(graph, len(self._inputs), np.concatenate(results), tuple(self._calls))

    def add(self, operation: Any, a: Indices, b: Indices, value: Vector | None = None) -> Indices:
        if a.shape != b.shape:
            self._make_room(np.broadcast(a, b).size)
            a, b = a + 0 * b, b + 0 * a
        self._make_room(a.size)
        operations, values = np.empty(a.shape, np.int32), np.zeros(a.shape)
        operations[...] = operation
        if value is not None:
            values[...] = value
        self._parts.append((operations.ravel(), a.ravel(), b.ravel(), values.ravel()))
        self._size += a.size
        return np.arange(self._size - a.size, self._size, dtype=np.int32).reshape(a.shape)

    def _make_room(self, nodes: int) -> None:
        if self._size + nodes > _MOST_NODES:
            raise NotFlat

    def _constants(self, values: Vector) -> Indices:
        nothing = np.zeros(len(values), np.int32)
        return self.add(CONST, nothing, nothing, values)

    def _reduce(self, terms: Indices, operation: int = _ADD) -> Indices:
        """Combine along the first axis, in pairs."""
        while len(terms) > 1:
            even = len(terms) // 2 * 2
            terms = np.concatenate([self.add(operation, terms[0:even:2], terms[1:even:2]), terms[even:]])
        return terms[0] if len(terms) else np.full(terms.shape[1:], self._zero[0])

    def _take(self, nodes: Indices, positions: Any) -> Indices:
        """Index, with -1 for a structural zero."""
        return np.concatenate([nodes, self._zero])[positions]

    def apply(self, code: int, node: ca.MX, given: list[Indices]) -> list[Indices]:
        """Return the nodes of each output of one instruction."""
        if code == ca.OP_CALL:
            return self._call(node.which_function(), given)
        if code in _SPLITS:
            return np.split(given[0], node.info()["offset"][1:-1])
        if code == ca.OP_CONST:
            return [self._constants(nonzeros(node.to_DM()))]
        if code in _REDUCTIONS and node.nnz():
            (operation, magnitudes), terms = _REDUCTIONS[code], given[0]
            if magnitudes:
                terms = self.add(_FABS, terms, terms)
            elif not node.dep(0).is_dense():
                terms = np.append(terms, self._zero)
            return [self._reduce(terms[:, None], operation)]
        if code in FROM_CASADI:
            operation = FROM_CASADI[code]
            return [self.add(operation, given[0], given[ARGUMENTS[operation] - 1])]
        return [
            self._arithmetic(code, node, given) if code in _ARITHMETIC else self._rearrange(code, node, given)
        ]

    def _rearrange(self, code: int, node: ca.MX, given: list[Indices]) -> Indices:
        if code in _JOINS:
            return np.concatenate(given)
        if code == ca.OP_GETNONZEROS:
            return self._take(given[0], _positions(node.info()))
        if code == ca.OP_HORZREPMAT:
            return np.tile(given[0], node.nnz() // max(len(given[0]), 1))
        if code == ca.OP_TRANSPOSE:
            before = node.dep(0).sparsity()
            return given[0][np.argsort(_linear(before) % max(before.size1(), 1), kind="stable")]
        if code == ca.OP_PROJECT:
            before, after = _linear(node.dep(0).sparsity()), _linear(node.sparsity())
            return self._take(given[0], np.where(_among(after, before), np.searchsorted(before, after), -1))
        if code in (ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS):
            positions, result = _positions(node.info()), given[0].copy()
            positions, nodes = positions[positions >= 0], given[1][positions >= 0]
            if len(distinct(positions)) == len(positions):
                result[positions] = self.add(_ADD, result[positions], nodes) if node.info()["add"] else nodes
                return result
        raise Unfollowed

    def _arithmetic(self, code: int, node: ca.MX, given: list[Indices]) -> Indices:
        if code == ca.OP_DOT:
            return self._reduce(self.add(_MUL, given[0], given[1])[:, None])
        if code == ca.OP_HORZREPSUM and node.nnz():
            return self._reduce(given[0].reshape(-1, node.nnz()))
        if code == ca.OP_MTIMES and all(node.dep(k).is_dense() for k in range(3)):
            rows, inner, columns = node.size1(), node.dep(1).size2(), node.size2()
            left, right = given[1].reshape(inner, 1, rows), given[2].reshape(columns, inner).T[:, :, None]
            return self.add(_ADD, given[0], self._reduce(self.add(_MUL, left, right)).ravel())
        if code == ca.OP_MTIMES:
            return self._sparse_product(node, given)
        if code == ca.OP_BILIN and node.dep(1).is_dense() and node.dep(2).is_dense():
            return self._bilinear(node.dep(0), *given)
        raise Unfollowed

    def _sparse_product(self, node: ca.MX, given: list[Indices]) -> Indices:
        """z + x·y, on z's pattern."""
        wanted, left, right = (_linear(node.dep(k).sparsity()) for k in range(3))
        rows, inner = max(node.size1(), 1), max(node.dep(2).size1(), 1)
        in_left, in_right = matches(left // rows, right % inner)
        positions = right[in_right] // inner * rows + left[in_left] % rows
        kept = _among(positions, wanted)
        self._make_room(2 * len(kept))
        terms = np.concatenate([given[0], self.add(_MUL, given[1][in_left[kept]], given[2][in_right[kept]])])
        return self._sum_by(np.concatenate([wanted, positions[kept]]), terms)

    def _bilinear(self, matrix: ca.MX, entries: Indices, x: Indices, y: Indices) -> Indices:
        columns, rows = np.divmod(_linear(matrix.sparsity()), max(len(x), 1))
        if np.array_equal(x, y):
            # Each pair of variables then makes one term.
            pairs = np.minimum(rows, columns) * len(x) + np.maximum(rows, columns)
            pairs, where = np.unique(pairs, return_inverse=True)
            columns, rows = np.divmod(pairs, max(len(x), 1))
            if matrix.is_constant():
                entries = self._constants(np.bincount(where, nonzeros(matrix.to_DM())).astype(float))
            else:
                entries = self._sum_by(where, entries)
        return self._reduce(self.add(_MUL, entries, self.add(_MUL, x[rows], y[columns]))[:, None])

    def _sum_by(self, keys: Any, terms: Indices) -> Indices:
        """Return the sum of the terms for each key, in the keys' order."""
        order = np.argsort(keys, kind="stable")
        keys, terms = keys[order], terms[order]
        while True:
            rank = np.arange(len(keys)) - np.searchsorted(keys, keys)
            if not len(odd := np.flatnonzero(rank % 2)):
                return terms
            terms[odd - 1] = self.add(_ADD, terms[odd - 1], terms[odd])
            keys, terms = np.delete(keys, odd), np.delete(terms, odd)

    def _call(self, function: ca.Function, given: list[Indices]) -> list[Indices]:
        # An argument that is left out is zero.
        given = [
            nodes if len(nodes) else np.repeat(self._zero, function.nnz_in(k))
            for k, nodes in enumerate(given)
        ]
        count = 1
        if is_map(function):
            function, count = function.info()["f"], function.info()["n"]
        graph, inputs, outputs, calls = self._flatten(function)
        inner = graph.take(slice(inputs, None))
        self._make_room(count * inner.size)
        fresh = np.arange(self._size, self._size + count * inner.size, dtype=np.int32)
        table = np.hstack([part.reshape(count, len(part) // count) for part in (*given, fresh)])
        self.add(inner.operation, table[:, inner.a], table[:, inner.b], inner.value)
        for callee, arguments, results in calls:
            self._calls.append(
                Call(callee, *(table[:, own].reshape(-1, own.shape[1]) for own in (arguments, results)))
            )
        ends = np.cumsum([function.nnz_out(k) for k in range(function.n_out())])
        return [table[:, own].ravel() for own in np.split(outputs, ends[:-1])]
