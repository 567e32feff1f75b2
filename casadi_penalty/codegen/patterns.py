"""The repeated pieces of a model, each differentiated once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices
from casadi_penalty.codegen.derivatives import curvature_pattern, lower_hessian
from casadi_penalty.codegen.gauss_newton import convex_curvature, gauss_newton
from casadi_penalty.codegen.graph import CONST, INPUT, PAIR, Flat, Graph, depends_on, read, replay
from casadi_penalty.codegen.inner_calls import Callees, Expansion

# Pieces must be this many times smaller than the model to be worth their set-up ...
_LEAST_REPETITION = 3
# ... counting this many nodes for each, and they must leave CasADi no more than this to differentiate.
_PIECE_OVERHEAD = 15
_MOST_DISTINCT_NODES = 60_000
# The derivatives of a piece with more variables than this may be too large to hold as straight-line code.
_MOST_VARIABLES = 2000
NO_ROWS = np.zeros(0, np.int32)


class Group(NamedTuple):
    """Instances of one shape. The tables have one row for each input or output, one column an instance."""

    shape: Graph
    outputs: Indices
    # The variable behind each input, or the fixed node: one that depends on no variable.
    inputs: Indices
    is_variable: Any
    # Row 0 is the cost, and row 1 + i is g[i].
    rows: Indices
    # The outputs whose convex curvature a Gauss–Newton Hessian keeps.
    curved: tuple[int, ...] = ()

    @property
    def instances(self) -> int:
        return self.rows.shape[1]

    @property
    def work(self) -> int:
        """About the number of operations in its derivatives."""
        return self.shape.size * int(self.is_variable.sum())


def find_groups(flat: Flat, n: int, curved: Indices = NO_ROWS) -> tuple[Graph, list[Group]]:
    """Return the graph that fixed nodes refer to, and its groups. The `curved` rows of g are not split."""
    arrays, found = kernel.find_pieces(*flat.graph, flat.outputs, n, flat.inputs - n, 1 + curved)
    groups = []
    for shape_arrays, outputs, count, inputs, rows in found:
        shape = Graph(*shape_arrays)
        is_variable = shape.value[shape.operation == INPUT] == 1
        groups.append(
            Group(shape, outputs, inputs.reshape(count, -1).T, is_variable, rows.reshape(count, -1).T)
        )
    return Graph(*arrays), groups


def are_worth_differentiating(groups: list[Group], among: list[Group], spare: int) -> bool:
    """Whether these groups repeat enough, as a part of the model that all of `among` make up."""
    distinct = sum(group.shape.size + _PIECE_OVERHEAD for group in groups)
    total = sum(group.shape.size * group.instances for group in among)
    return distinct <= min(spare + total / _LEAST_REPETITION, _MOST_DISTINCT_NODES) and not any(
        group.instances < _LEAST_REPETITION and group.is_variable.sum() > _MOST_VARIABLES for group in groups
    )


@dataclass
class Piece:
    """A group's outputs and derivatives, as one graph of its variables, multipliers and fixed nodes."""

    variables: Indices
    rows: Indices
    fixed: Indices
    graph: Graph
    # The nodes of the values, of the Jacobian's nonzeros and, if asked for, of the Hessian's.
    results: Indices
    # The (row, column) of each nonzero within the piece.
    jacobian_entries: Any
    hessian_entries: Any

    def depending_on(self, inputs: int) -> Any:
        """Return, by result, whether it depends on one of the first inputs."""
        # So does a call, which only compiled pieces can make.
        operation, a, b, value = self.graph
        calls = operation > PAIR
        graph = Graph(np.where(calls, np.int32(INPUT), operation), np.where(calls, np.int32(0), a), b, value)
        return depends_on(graph, inputs)[self.results]


def by_role(group: Group, curved: Indices) -> list[Group]:
    """Split a group so that in all its instances each output is the cost, a `curved` row, or neither."""
    roles = np.isin(group.rows, 1 + curved).astype(np.int8) - (group.rows == 0)
    distinct, kinds = np.unique(roles, axis=1, return_inverse=True)
    return [
        group._replace(
            inputs=group.inputs[:, kinds.ravel() == kind],
            rows=group.rows[:, kinds.ravel() == kind],
            curved=tuple(np.flatnonzero(own > 0).tolist()),
        )
        for kind, own in enumerate(distinct.T)
    ]


def differentiate(group: Group, graph: Graph, curvature: str, callees: Callees | None = None) -> Piece:
    """`curvature` is "exact", "bfgs" for the pattern alone, or "gauss-newton" for a group from `by_role`."""
    callees = callees or Callees()
    variables = group.inputs[group.is_variable]
    x, lam = ca.SX.sym("x", len(variables)), ca.SX.sym("lam", len(group.rows))
    # The cost's weight is always 1, so a quadratic cost's Hessian comes out constant.
    costs = (group.rows == 0).all(axis=1)
    weights = lam * ca.DM(1.0 - costs) + ca.DM(1.0 * costs) if costs.any() else lam
    inputs, fixed, symbols = _bind_inputs(group, graph, x)
    expansion = Expansion(callees, x)
    nodes = replay(group.shape, inputs, callees.calling(expansion))
    values = ca.cse(ca.densify(ca.vertcat(*[nodes[node] for node in group.outputs])))
    jacobian = ca.jacobian(values, x)
    if curvature == "gauss-newton":
        hessian = gauss_newton(sum((values[k] for k in np.flatnonzero(group.rows[:, 0] == 0)), ca.SX(0)), x)
        if curved := list(group.curved):
            hessian += convex_curvature(values[curved], lam[curved], x)
    else:
        gradient = ca.gradient(ca.dot(weights, values), x)
        hessian = lower_hessian(gradient, x) if curvature == "exact" else ca.SX(0, 0)
    pattern = curvature_pattern(gradient, x) if curvature == "bfgs" else hessian.sparsity()
    results = expansion.resolve([values, jacobian, hessian])
    flat = callees.encode(read(ca.Function("piece", [x, lam, symbols], results, {"cse": True})))
    entries = (np.array(sparsity.get_triplet(), int) for sparsity in (jacobian.sparsity(), pattern))
    return Piece(variables, group.rows, fixed, flat.graph, flat.outputs, *entries)


def _bind_inputs(group: Group, graph: Graph, x: ca.SX) -> tuple[list[Any], Indices, ca.SX]:
    """Give each input an expression. A constant that all instances share is written into the piece."""
    variables, inputs = iter(ca.vertsplit(x) if x.numel() else ()), []
    distinct: dict[bytes, tuple[ca.SX, Indices]] = {}
    for nodes, is_variable in zip(group.inputs, group.is_variable, strict=True):
        if is_variable:
            inputs.append(next(variables))
            continue
        values, constant = graph.value[nodes], (graph.operation[nodes] == CONST).all()
        if constant and (values == values[0]).all():
            inputs.append(ca.SX(float(values[0])))
            continue
        key = (values if constant else nodes).tobytes()
        if key not in distinct:
            distinct[key] = ca.SX.sym("c"), nodes
        inputs.append(distinct[key][0])
    fixed = np.array([nodes for _, nodes in distinct.values()], np.int32).reshape(-1, group.inputs.shape[1])
    return inputs, fixed, ca.vertcat(ca.SX(0, 1), *(symbol for symbol, _ in distinct.values()))
