"""Rows that are sums of products, as complementarity is written."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.graph import CONST, NAMES, Flat, Graph, depends_on

_ADD, _SUB, _MUL, _DIV, _NEG, _TWICE, _ASSIGN = map(
    NAMES.index, ["ADD", "SUB", "MUL", "DIV", "NEG", "TWICE", "ASSIGN"]
)
_LINEAR = {ca.OP_ADD, ca.OP_SUB, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}
_EXTREMES = NAMES.index("FMIN"), NAMES.index("FMAX")


class Products(NamedTuple):
    """Each row that is listed is the sum of its terms, weight × a × b. The factors are nodes."""

    row: Any
    weight: Vector
    a: Any
    b: Any


def may_have_products(function: ca.Function) -> bool:
    """A quick look at a small SX model, which spares most of them the reading of their graph."""
    for row in ca.vertsplit(function.call(function.sx_in())[1]):
        if (operation := row.op()) in (ca.OP_FMIN, ca.OP_FMAX):
            return True
        # One term of the sum is enough to rule it out.
        while operation in _LINEAR or (
            operation == ca.OP_MUL and any(row.dep(k).is_constant() for k in (0, 1))
        ):
            last = row.dep(row.n_dep() - 1)
            row = row.dep(0) if last.is_constant() else last
            operation = row.op()
        if operation == ca.OP_MUL or row.is_output():  # of a call, which may hide one
            return True
    return False


def may_have_pairs(flat: Flat, variables: int) -> bool:
    """Whether some row is a minimum, a maximum, or a sum of products of functions of the variables."""
    rows = flat.outputs[1:]
    operation = flat.graph.operation[rows]
    if (operation == _EXTREMES[0]).any() or (operation == _EXTREMES[1]).any():
        return True
    found = products(flat.graph, rows)
    if not len(found.row):
        return False
    varies = depends_on(flat.graph, variables)
    return bool((varies[found.a] & varies[found.b]).any())


def products(graph: Graph, rows: Any) -> Products:
    """Open the sums of all rows at once, and drop a row at its first term that is no product."""
    row, node, weight = np.arange(len(rows)), np.asarray(rows), np.ones(len(rows))
    alive, terms = np.ones(len(rows), bool), [(row[:0], weight[:0], node[:0], node[:0])]
    while len(row):
        operation, a, b, value = graph.take(node)
        # An input's arguments are no nodes.
        a, b = (np.minimum(own, graph.size - 1) for own in (a, b))
        by_a, by_b = graph.operation[a] == CONST, graph.operation[b] == CONST
        scaled = ((operation == _MUL) & (by_a | by_b)) | ((operation == _DIV) & by_b)
        product, binary = (operation == _MUL) & ~scaled, (operation == _ADD) | (operation == _SUB)
        opened = binary | scaled | (operation == _NEG) | (operation == _TWICE) | (operation == _ASSIGN)
        alive[row[~(opened | product | ((operation == CONST) & (value == 0)))]] = False
        terms.append((row[product], weight[product], a[product], b[product]))
        first, second = np.flatnonzero(opened & alive[row]), np.flatnonzero(binary & alive[row])
        factor = np.where(scaled, graph.value[np.where(by_b, b, a)], 1 + (operation == _TWICE))
        with np.errstate(divide="ignore"):
            factor = np.where(operation == _DIV, 1 / factor, np.where(operation == _NEG, -1, factor))
        row = np.concatenate([row[first], row[second]])
        node = np.concatenate([np.where(scaled & ~by_b, b, a)[first], b[second]])
        weight = np.concatenate(
            [(weight * factor)[first], np.where(operation == _SUB, -weight, weight)[second]]
        )
        # A sum that is used twice at each level would double the front without end.
        if len(row) > graph.size:
            alive[row] = False
            break
    found = Products._make(map(np.concatenate, zip(*terms, strict=True)))
    return Products._make(own[alive[found.row]] for own in found)
