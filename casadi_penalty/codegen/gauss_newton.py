"""The Gauss–Newton Hessian: the cost's own curvature, without that of its residuals or of the dynamics.

The cost is read as a weighted sum of terms. A square r² gives 2∇r∇rᵀ, and so do the products that make up a
quadratic form eᵀQe. Any other term keeps its exact Hessian.

The real-time step adds the convex part of the curvature of its inequalities, as in sequential convex
quadratic programming (Verschueren, van Duijkeren, Quirynen and Diehl, 2016).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca

from casadi_penalty.codegen.derivatives import lower_hessian

_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
_NORMS = (ca.OP_SQRT, ca.OP_HYPOT, ca.OP_FABS)
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
# A pivot below this share of a matrix's largest entry is rounding.
_FLAT = 1e-12
# A norm's curvature has no limit at its tip, so it counts as that of a tip rounded to this radius.
_TIP = 1e-3


class _Node(NamedTuple):
    expression: ca.SX
    operation: int
    arguments: tuple[int, ...]
    varies: bool


class _Cost:
    """A cost's graph. Nodes go by their hash, and arguments come before their users."""

    def __init__(self, cost: ca.SX, x: ca.SX) -> None:
        variables = {entry.element_hash() for entry in x.nonzeros()}
        self.root = cost.element_hash()
        self.nodes: dict[int, _Node] = {}
        pending: list[tuple[ca.SX, list[ca.SX] | None]] = [(cost, None)]
        while pending:
            node, given = pending.pop()
            if (key := node.element_hash()) in self.nodes:
                continue
            if given is None:
                given = [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]
                pending += [(node, given), *((argument, None) for argument in given)]
                continue
            arguments = tuple(argument.element_hash() for argument in given)
            varies = key in variables or any(self.nodes[argument].varies for argument in arguments)
            self.nodes[key] = _Node(node, node.op(), arguments, varies)

    def summands(self, key: int) -> list[int]:
        """Return the varying arguments of a node that is linear in them, and otherwise none."""
        node = self.nodes[key]
        varying = [argument for argument in node.arguments if self.nodes[argument].varies]
        scaled = node.operation == ca.OP_MUL or (
            node.operation == ca.OP_DIV and varying == [node.arguments[0]]
        )
        return varying if node.operation in _SUMS or (scaled and len(varying) == 1) else []

    def reach(self, key: int) -> set[int]:
        """Return a node, and all that it is a linear combination of."""
        found, pending = {key}, [key]
        while pending:
            fresh = set(self.summands(pending.pop())) - found
            found |= fresh
            pending += fresh
        return found

    def slope(self, key: int) -> ca.SX:
        """Return the derivative of the whole with respect to one node."""
        symbol = ca.SX.sym("node")
        rebuilt = {key: symbol}
        for other, node in self.nodes.items():
            if rebuilt.keys() & node.arguments:
                if node.operation == ca.OP_CALL:
                    return ca.SX(0)
                rebuilt[other] = self.rebuild(other, rebuilt)
        return ca.substitute(ca.gradient(rebuilt[self.root], symbol), symbol, self.nodes[key].expression)

    def rebuild(self, key: int, changed: dict[int, ca.SX]) -> ca.SX:
        """Return a node's operation on its arguments, of which some have been changed."""
        node = self.nodes[key]
        given = [changed.get(argument, self.nodes[argument].expression) for argument in node.arguments]
        return (ca.SX.unary if len(given) == 1 else ca.SX.binary)(node.operation, *given)

    def core(self, key: int) -> int:
        """Strip a node of its constant factors and offsets."""
        while len(inner := self.summands(key)) == 1:
            key = inner[0]
        return key

    def factors(self, key: int) -> tuple[int, int] | None:
        """Return the two varying factors of a term, if it has them."""
        node = self.nodes[key]
        squared = node.operation in _POWERS and self.nodes[node.arguments[1]].expression.is_constant()
        if node.operation == ca.OP_SQ or (squared and float(self.nodes[node.arguments[1]].expression) == 2):
            return node.arguments[0], node.arguments[0]
        return (node.arguments[0], node.arguments[1]) if node.operation == ca.OP_MUL else None

    def quadratic_terms(self, terms: list[int]) -> dict[int, tuple[int, int]]:
        """Return the squares, and the products of things that are squared, with their factors."""
        products = {key: pair for key in terms if (pair := self.factors(key))}
        own, residuals = set(), set()
        for key, pair in products.items():
            for one, other in (pair, pair[::-1]):
                if one == other or self.core(one) in self.reach(other):
                    own.add(key)
                    residuals.add(self.core(one))
        return {
            key: pair
            for key, pair in products.items()
            if key in own or all(self.core(factor) in residuals for factor in pair)
        }


class Squares(NamedTuple):
    """A cost as outer(s, x) with s = residuals(x), where `outer` is quadratic in s, apart from x."""

    outer: ca.SX
    s: ca.SX
    residuals: ca.SX


def find_squares(cost: ca.SX, x: ca.SX) -> Squares:
    graph = _Cost(ca.densify(cost), x)
    reached = graph.reach(graph.root)
    top = [key for key, node in graph.nodes.items() if key in reached and node.varies]
    quadratic = graph.quadratic_terms([key for key in top if not graph.summands(key)])
    symbols = {factor: ca.SX.sym("s") for pair in quadratic.values() for factor in pair}
    rebuilt: dict[int, ca.SX] = {}
    for key in top:
        if key in quadratic:
            rebuilt[key] = symbols[quadratic[key][0]] * symbols[quadratic[key][1]]
        elif graph.summands(key):
            rebuilt[key] = graph.rebuild(key, rebuilt)
    nothing = ca.SX(0, 1)
    residuals = ca.vertcat(nothing, *(graph.nodes[key].expression for key in symbols))
    return Squares(rebuilt.get(graph.root, cost), ca.vertcat(nothing, *symbols.values()), residuals)


def gauss_newton(cost: Any, x: Any, p: Any = None) -> Any:
    """Return the lower triangle. An MX cost that CasADi cannot expand is one term, and keeps its Hessian."""
    if isinstance(cost, ca.MX):
        try:
            scalar = ca.Function("cost", [x, p], [cost]).expand()
        except RuntimeError:
            return lower_hessian(ca.gradient(cost, x), x)
        inputs = scalar.sx_in()
        return ca.Function("gauss_newton", inputs, [gauss_newton(*scalar.call(inputs, True), *inputs)])(x, p)
    outer, s, residuals = find_squares(cost, x)
    hessian = lower_hessian(ca.gradient(outer, x), x)
    if not s.numel():
        return hessian
    weights = ca.substitute(ca.jacobian(ca.gradient(outer, s), s), s, residuals)
    slopes = ca.jacobian(residuals, x)
    return hessian + ca.tril(slopes.T @ (weights @ slopes))


def convex_curvature(rows: Any, lam: Any, x: Any, p: Any = None) -> Any:
    """Return the lower triangle of the sum of the convex parts of lam[i]·∇²rows[i]."""
    total = ca.SX(x.numel(), x.numel())
    if isinstance(rows, ca.MX):
        try:
            scalar = ca.Function("rows", [x, p], [rows]).expand()
        except RuntimeError:
            return ca.MX(total.sparsity())
        inputs, weights = scalar.sx_in(), ca.SX.sym("lam", lam.numel())
        total = convex_curvature(scalar.call(inputs, True)[0], weights, inputs[0])
        return ca.Function("convex_curvature", [*inputs, weights], [total])(x, p, lam)
    pattern = ca.jacobian_sparsity(rows, x).T
    start, used = pattern.colind(), pattern.row()
    for k in range(rows.numel()):
        if own := used[start[k] : start[k + 1]]:
            total[own, own] += _convex_part(_majorising_hessian(lam[k] * rows[k], x[own]))
    return total


def _majorising_hessian(term: ca.SX, x: ca.SX) -> ca.SX:
    """Return the Hessian, but with a norm s = √q bounded from above by its tangent in q.

    A norm is flat along its ray, so Newton's step jumps through the tip of a cone and back for ever. The
    bound, which is that of iteratively reweighted least squares, adds ∇s∇sᵀ/s.
    """
    graph, hessian, share = _Cost(term, x), ca.hessian(term, x)[0], ca.SX(1)
    for key, root in graph.nodes.items():
        if root.varies and root.operation in _NORMS:
            norm, slope = root.expression, ca.gradient(root.expression, x)
            hessian += ca.fmax(graph.slope(key), 0) / norm * (slope @ slope.T)
            share = (norm > 0) * ca.fmin(share, norm / (_TIP * ca.norm_inf(slope)))
    # At the tip itself it is NaN, which would spread to the curvature of the cost.
    return ca.project(ca.if_else(share > 0, share * hessian, 0), hessian.sparsity())


def _convex_part(matrix: ca.SX) -> ca.SX:
    """Return the lower triangle of LDLᵀ without its negative pivots: all if convex, and none if concave.

    In any other, a small pivot is raised so that the factors stay bounded, as Gill and Murray do.
    """
    size = matrix.size1()
    result, largest = ca.SX(size, size), ca.norm_inf(matrix)
    for j in range(size):
        if not matrix.has_nz(j, j):
            continue
        pivot, column = matrix[j, j], ca.SX(size, 1)
        column[j + 1 :, 0] = matrix[j + 1 :, j]
        if not column.nnz():
            result[j, j] += ca.fmax(pivot, 0)
            continue
        column[j] = ca.fmax(pivot, ca.norm_inf(column) ** 2 / largest)
        part = ca.tril(column @ column.T) * ca.if_else(pivot > _FLAT * largest, 1 / column[j], 0)
        result, matrix = result + part, matrix - part
    return result
