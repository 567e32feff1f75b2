"""A model split around its calls: the arithmetic runs by pieces, and the chain rule joins the two.

The outer model has the variables (x, y) and the rows (f, g, a), where y = call(a). With Z = ∂(x, y, a)/∂x,
the Jacobian is the outer one times Z. The Hessian is Zᵀ·H·Z, where H holds the outer model's, whose rows `a`
are weighted by their adjoints, and each call's, weighted by those of its results.
"""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen import emit
from casadi_penalty.codegen.calls import Batch, Split
from casadi_penalty.codegen.functions import Functions, Pattern, Source
from casadi_penalty.codegen.sparse_plan import NOTHING, Matrix, Plan, Product, indices, runner
from casadi_penalty.codegen.system import PIECE_FLAGS
from casadi_penalty.codegen.whole import EvaluationError, bind, c_source, require_c_form
from casadi_penalty.kernel.host import threads
from casadi_penalty.model.problem import Problem

Steps = list[Callable[[], object]]


def outer_problem(split: Split) -> Problem:
    """Return a problem with the outer model's sizes."""
    x, p = ca.MX.sym("x", split.variables), ca.MX.sym("p", split.outer.inputs - split.variables)
    return Problem(ca.Function("outer", [x, p], [ca.MX(0), ca.MX.zeros(len(split.outer.outputs) - 1)]))


class _Level(NamedTuple):
    """Forward: the arguments' slopes, then the results'. Back: the results' adjoints, then the arguments'."""

    forward: list[Product]
    weights: Product
    adjoints: Product
    # Each batch, with the places of its weights, its Jacobians and its Hessians.
    batches: list[tuple[Batch, slice, slice, slice]]


class _ChainRule:
    """Indices run over the outer model's variables, then its cost, and then its rows."""

    def __init__(self, problem: Problem, outer: Functions, batches: list[Batch]) -> None:
        n, m, self._cost = problem.n, problem.m, outer.problem.n
        self.plan = plan = Plan()
        self._exact, cost = outer.second_order, self._cost
        self.one, self.lam = plan.reserve(1), plan.reserve(outer.problem.m)
        self.gradient, self.jacobian = plan.reserve(cost), plan.reserve(len(outer.jacobian))
        self.hessian = plan.reserve(len(outer.hessian_pattern.row))
        slopes = _matrix(outer.jacobian_pattern, self.jacobian)
        self._slopes = slopes = Matrix.of(cost, np.arange(cost), indices(self.gradient)).plus(
            slopes._replace(row=cost + 1 + slopes.row)
        )
        # The multipliers as a column, with the cost's first.
        self._lam = Matrix.of(cost + np.arange(1 + outer.problem.m), 0, np.arange(self.lam.stop))
        self._z = Matrix.of(np.arange(n), np.arange(n), self.one.start)
        self._bends = _matrix(outer.hessian_pattern, self.hessian)
        self.levels = [self._level(list(own)) for _, own in itertools.groupby(batches, lambda own: own.level)]
        self.total_gradient = plan.product(slopes.where(slopes.row == cost), self._z)
        rows = slopes.where((cost < slopes.row) & (slopes.row <= cost + m))
        self.total_jacobian = plan.product(rows._replace(row=rows.row - cost - 1), self._z)
        self.half = plan.product(self._bends.symmetric(), self._z)
        self.total_hessian = plan.product(self._z.T, self.half.matrix, lower=True)

    def _level(self, batches: list[Batch]) -> _Level:
        plan, first_row, slopes = self.plan, self._cost + 1, self._slopes
        first, last = batches[0], batches[-1]
        results = np.arange(first.results.start, last.results.stop)
        arguments = first_row + np.arange(first.arguments.start, last.arguments.stop)
        # A product with zero keeps an entry for every result, so that the weights lie in their order.
        nothing = Matrix.of(results, self._cost, plan.reserve(1).start)
        using = slopes.where((results[0] <= slopes.column) & (slopes.column <= results[-1]))
        weights = plan.product(using.T.plus(nothing), self._lam)
        jacobian, places = NOTHING, []
        for batch in batches:
            callee, calls = batch.callee, np.arange(batch.count)[:, None]
            ys = batch.results.start + calls * callee.values.nnz_out(0)
            given = first_row + batch.arguments.start + calls * callee.values.nnz_in(0)
            (row, column), (i, j) = callee.jacobian_entries, callee.hessian_entries(self._exact)
            own, bends = plan.reserve(batch.count * len(row)), plan.reserve(batch.count * len(i))
            jacobian = jacobian.plus(Matrix.of(ys + row, given + column, indices(own).reshape(len(ys), -1)))
            self._bends = self._bends.plus(
                Matrix.of(given + i, given + j, indices(bends).reshape(len(ys), -1))
            )
            shift = weights.places.start - first.results.start
            places.append((batch, slice(batch.results.start + shift, batch.results.stop + shift), own, bends))
        moved = plan.product(
            slopes.where((arguments[0] <= slopes.row) & (slopes.row <= arguments[-1])), self._z
        )
        returned = plan.product(jacobian, moved.matrix)
        self._z = self._z.plus(moved.matrix, returned.matrix)
        # These go straight to their rows' multipliers.
        adjoints = plan.product(jacobian.T, weights.matrix)
        rows = adjoints.matrix.row[adjoints.targets - adjoints.places.start] - self._cost
        own = slice(int(arguments[0]) - self._cost, int(arguments[-1]) + 1 - self._cost)
        adjoints = adjoints._replace(places=own, targets=rows.astype(np.int32))
        return _Level([moved, returned], weights, adjoints, places)


def _matrix(pattern: Pattern, places: slice) -> Matrix:
    columns = np.repeat(np.arange(len(pattern.start) - 1), np.diff(pattern.start))
    return Matrix.of(pattern.row, columns, indices(places))


def _pattern(product: Product, columns: int) -> Pattern:
    start = np.searchsorted(product.matrix.column, np.arange(columns + 1))
    return Pattern(start.astype(np.int32), product.matrix.row.astype(np.int32))


class ComposedFunctions(Functions):
    def __init__(self, problem: Problem, outer: Functions, batches: list[Batch]) -> None:
        self._outer, self._batches = outer, batches
        self._rule = rule = _ChainRule(problem, outer, [batch for batch in batches if batch.varies])
        jacobian, hessian = (_pattern(own, problem.n) for own in (rule.total_jacobian, rule.total_hessian))
        super().__init__(problem, jacobian, hessian, outer.curvature)
        self._array, self._zeros = np.zeros(rule.plan.size), np.zeros(rule.plan.size)
        self._array[rule.one] = 1
        self._prepared_for: bytes | None = None
        self._called_at: bytes | None = None
        # Of a call that depends on p alone.
        self._failure: EvaluationError | None = None
        self._with_values = False
        self._pieces: Source | None = None
        self._mapped: list[ca.Function] = []
        self._library: ca.Importer | None = None
        self._bind()

    def _call(self, batch: Batch, single: ca.Function, inputs: list[Vector], outputs: list[Vector]) -> Any:
        """The arguments come first, from the outer model's rows."""
        function = batch.callee.mapped(single, batch.count, threads())
        name = f"calls{len(self._mapped)}"
        self._mapped.append(function)
        if self._library is not None:
            function = ca.external(name, self._library)
        return bind(function, [self._outer.g[batch.arguments], *inputs], outputs)

    def _bind(self) -> None:
        """Set the steps of each evaluation."""
        outer, rule, array, self._mapped = self._outer, self._rule, self._array, []
        self._fixed: Steps = []
        self._values: Steps = []
        for (varies, _), batches in itertools.groupby(self._batches, lambda own: (own.varies, own.level)):
            steps, results = (self._values, outer.x) if varies else (self._fixed, outer.p)
            steps += [outer.prepare] * (not varies) + [self._evaluate_outer]
            steps += [self._call(own, own.callee.values, [], [results[own.results]]) for own in batches]

        def run(product: Product) -> Callable[[], None]:
            return runner(product, array, self._zeros)

        forward = [run(own) for level in rule.levels for own in level.forward]
        forward += [run(rule.total_gradient), run(rule.total_jacobian)]
        self._gradients: Steps = [
            self._call(batch, batch.callee.gradients, [array[weights]], [array[jacobian]])
            for level in rule.levels
            for batch, weights, jacobian, _ in level.batches
        ]
        self._gradients += forward
        self._hessians: Steps = []
        for level in rule.levels[::-1] if self.second_order else ():
            self._hessians.append(run(level.weights))
            for batch, weights, *places in level.batches:
                outputs = [array[own] for own in places]
                self._hessians.append(self._call(batch, batch.callee.hessians, [array[weights]], outputs))
            self._hessians.append(run(level.adjoints))
        self._hessians += [self._evaluate_outer_hessian, *forward, run(rule.half), run(rule.total_hessian)]
        self.evaluate_values = self._evaluate_values
        self.evaluate_gradients = partial(self._differentiate, self._gradients)
        self.evaluate_hessian = self._evaluate_hessian

    def prepare(self) -> None:
        if (parameters := self.p.tobytes()) == self._prepared_for:
            return
        self._outer.p[: len(self.p)] = self.p
        self._prepared_for, self._called_at, self._failure = None, None, None
        try:
            for step in self._fixed:
                step()
        except EvaluationError as error:
            self._failure = error
        self._outer.prepare()
        self._prepared_for = parameters

    def _evaluate_outer(self) -> None:
        self._outer.evaluate_values()

    def _evaluate_values(self) -> None:
        if self._failure is not None:
            raise self._failure
        self._outer.x[: len(self.x)], self._called_at = self.x, None
        for step in self._values:
            step()
        self._outer.evaluate_values()
        self._called_at = self.x.tobytes()
        self.outputs[: 1 + len(self.g)] = self._outer.outputs[: 1 + len(self.g)]

    def _differentiate(self, steps: Steps) -> None:
        outer, rule, array = self._outer, self._rule, self._array
        if self.x.tobytes() != self._called_at:
            kept = self.outputs[: 1 + len(self.g)].copy()
            self._evaluate_values()
            self.outputs[: len(kept)] = kept
        outer.evaluate_gradients()
        array[rule.gradient], array[rule.jacobian] = outer.gradient, outer.jacobian
        for step in steps:
            step()
        self.gradient.fill(0)
        self.gradient[rule.total_gradient.matrix.column] = array[rule.total_gradient.places]
        self.jacobian[:] = array[rule.total_jacobian.places]

    def _evaluate_hessian(self) -> None:
        if self._with_values:
            self._evaluate_values()
        self._array[self._rule.lam][: len(self.lam)] = self.lam
        self._differentiate(self._hessians)
        self.hessian[:] = self._array[self._rule.total_hessian.places]

    def for_steps(self) -> ComposedFunctions:
        """Let `evaluate_hessian` give f and g too."""
        self._with_values = True
        return self

    def _evaluate_outer_hessian(self) -> None:
        self._outer.lam[:] = self._array[self._rule.lam]
        self._outer.evaluate_hessian()
        self._array[self._rule.hessian] = self._outer.hessian

    def compile_seconds(self) -> float:
        return self._outer.compile_seconds() + len(self._mapped) * emit.seconds_to_compile(0)

    def source(self) -> Source:
        for batch in self._batches:
            require_c_form(batch.callee.values)
        named = [
            ca.Function(f"calls{k}", inputs := own.mx_in(), own.call(inputs))
            for k, own in enumerate(self._mapped)
        ]
        self._pieces = self._outer.source()
        return Source(c_source("model", named) + (self._pieces.text if self._pieces else ""), PIECE_FLAGS)

    def use(self, library: ctypes.CDLL) -> None:
        if self._pieces is not None:
            self._outer.use(library)
        self._library, self.compiled = ca.Importer(library._name, "dll"), True
        self._bind()
