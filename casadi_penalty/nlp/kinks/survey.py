"""Where a model's kinks are, which side of them a point is on, and which way a solve pushes them."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices, Vector
from casadi_penalty.codegen import plain
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.graph import ARGUMENTS, CONST, FROM_CASADI, NOT_SMOOTH, NotFlat
from casadi_penalty.codegen.partial import Partial, flatten_partly
from casadi_penalty.codegen.whole import EvaluationError, bind
from casadi_penalty.model.problem import NO_BOUND, Problem
from casadi_penalty.nlp.arguments import Arguments

FABS, FMIN, FMAX = (FROM_CASADI[code] for code in (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX))
# The kernel's wishes.
_SMALLER, _LARGER = 1, 2
# A point is on a kink when the two sides differ by this share of their size.
ON_KINK = 1e-6


class Terms(NamedTuple):
    """Each term is the largest of its leaves, or the smallest. Nested maxima make one term."""

    roots: Indices
    # 1 for a maximum, and −1 for a minimum.
    directions: Vector
    # By leaf, in the order of the terms: it is sign × node.
    term: Indices
    node: Indices
    sign: Vector

    def only(self, chosen: Any) -> Terms:
        kept = chosen[self.term]
        term = (np.cumsum(chosen) - 1)[self.term[kept]]
        return Terms(self.roots[chosen], self.directions[chosen], term, self.node[kept], self.sign[kept])


def survey(functions: Functions) -> Survey | None:
    """Return None for a model with no operation that has a kink or a step."""
    problem = functions.problem
    if functions.flat is not None:
        return Survey(problem, Partial(functions.flat))
    if functions.smooth:
        return None
    parts = (problem.function, *plain.callees(problem.function))
    if all(NOT_SMOOTH.isdisjoint(plain.operations(part)) for part in parts):
        return None
    try:
        return Survey(problem, flatten_partly(problem.function))
    except NotFlat:
        return None


class Survey:
    def __init__(self, problem: Problem, partial: Partial) -> None:
        (self.graph, known, self.outputs, _), self.opaque = partial
        self.problem, n = problem, problem.n
        # x, p and the opaque values.
        self.inputs = np.zeros(known + (0 if self.opaque is None else self.opaque.nnz_out(0)))
        self._x, self._p, self._rest = np.split(self.inputs, [n, known])
        self._compute_rest = (
            None if self.opaque is None else bind(self.opaque, [self._x, self._p], [self._rest])
        )
        self._kernel = kernel.Monotonicity(*self.graph, self.outputs, len(self.inputs), n, known)
        self.kinks = self._kernel.kinks()
        self._values = np.zeros(self.graph.size)

    def values(self, x: Vector, p: Vector) -> Vector:
        """Return, by node, the values of the kinks and their arguments; valid until the next call."""
        self._x[:], self._p[:] = x, p
        if self._compute_rest is not None:
            try:
                self._compute_rest()
            except EvaluationError:
                self._rest.fill(np.nan)
        self._kernel.evaluate(self.inputs, self._values)
        return self._values

    def sides(self, x: Vector, p: Vector) -> Vector:
        """Return, for each kink, which argument is the larger: −1 or 1, or 0 on the kink."""
        values, (operation, a, b, _) = self.values(x, p), self.graph.take(self.kinks)
        return side(values[a], np.where(operation == FABS, 0, values[b]))

    def convex(self, given: Arguments) -> Any:
        """Return which kinks a solve with these bounds and parameters only ever pushes inwards."""
        unbounded = np.full(len(self._rest), np.inf)
        lower = np.concatenate([given.lbx, given.p, -unbounded])
        upper = np.concatenate([given.ubx, given.p, unbounded])
        wanted = np.append(_SMALLER, _SMALLER * (given.ubg < NO_BOUND) + _LARGER * (given.lbg > -NO_BOUND))
        wishes = self._kernel.wishes(lower, upper, wanted.astype(np.int32))
        return wishes == np.where(self.graph.operation[self.kinks] == FMIN, _LARGER, _SMALLER)

    @cached_property
    def terms(self) -> Terms:
        operation, a, b, constant = self.graph
        count = np.array(ARGUMENTS)[operation]
        users = np.concatenate([a[count > 0], b[count > 1], self.outputs])
        # A kink that something else uses must stay a term of its own.
        free = set(self.kinks[np.bincount(users, minlength=len(a))[self.kinks] == 1].tolist())
        roots: list[int] = []
        rows: list[tuple[int, int, int]] = []
        absorbed = set()
        for root in self.kinks[::-1].tolist():
            if root in absorbed:
                continue
            family = (FMIN,) if operation[root] == FMIN else (FMAX, FABS)
            leaves: set[tuple[int, int]] = set()
            pending, floor = [root], -np.inf
            while pending:
                node = pending.pop()
                if node != root and not (node in free and operation[node] in family):
                    leaves.add((node, 1))
                    continue
                absorbed.add(node)
                if operation[node] == FABS:
                    leaves |= {(int(a[node]), 1), (int(a[node]), -1)}
                    floor = 0
                else:
                    pending += [int(a[node]), int(b[node])]
            # norm_inf starts from a zero, which its magnitudes make needless.
            kept = [(v, s) for v, s in sorted(leaves) if operation[v] != CONST or s * constant[v] > floor]
            rows += [(len(roots), *leaf) for leaf in kept]
            roots.append(root)
        term, node_of, sign = np.array(rows, np.int32).reshape(-1, 3).T
        directions = np.where(operation[roots] == FMIN, -1.0, 1.0)
        return Terms(np.array(roots, np.int32), directions, term, node_of, sign.astype(float))


def side(first: Vector, second: Vector) -> Vector:
    with np.errstate(invalid="ignore"):
        size = np.maximum(1, np.minimum(np.abs(first), np.abs(second)))
        return np.where(np.abs(first - second) <= ON_KINK * size, 0, np.sign(first - second))
