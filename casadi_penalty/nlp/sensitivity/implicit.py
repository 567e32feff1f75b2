"""The implicit function theorem applied to the KKT conditions, with the active set held fixed."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nlp.kinks.pieces import Pieces
from casadi_penalty.nlp.maximising import mirrored
from casadi_penalty.nlp.sensitivity.kkt import Kkt
from casadi_penalty.nlp.sensitivity.lifetime import keep_alive
from casadi_penalty.nlp.sensitivity.node import Node, depending_on
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.result import Result, Status

Solve = Callable[[dict[str, Any]], Result]

# A status as a number is its place here; 0 is success.
STATUSES = tuple(Status)
# A bound is only weakly active when its relative slack and its relative multiplier are both below this.
_WEAK = 1e-6


def as_function(
    name: str, solver: Solver, *, status: bool = False, solve: Solve | None = None
) -> ca.Function:
    """Return an MX Function with the inputs and outputs of `casadi.nlpsol`'s, which keeps `solver` alive.

    `status` adds an output of that name, an index into STATUSES. `solve` stands in for `solver.solve`.
    """
    node = _Solve(solver, solve or (lambda arguments: solver.solve(**arguments)))
    names = ca.nlpsol_in()
    inputs = [ca.MX.sym(key, node.numel_in(key)) for key in names]
    # The answer depends on the parameters and the bounds, but not on the start.
    outputs = node.apply(inputs, keep_alive(node, depending_on(inputs[1:6])))
    if solver.options.maximise:
        # The node is the minimisation's.
        for k in map(ca.nlpsol_out().index, ("f", "lam_x", "lam_g", "lam_p")):
            outputs[k] = -outputs[k]
    if shape := solver.problem.shapes.get("p"):
        inputs[1], outputs[5] = ca.reshape(inputs[1], shape), ca.reshape(outputs[5], shape)
    names_out = ca.nlpsol_out() + ["status"] * status
    # Once inlined, a derivative uses the caller's own solution and does not solve again.
    options = {"default_in": ca.nlpsol_default_in(), "always_inline": True}
    return ca.Function(name, inputs, outputs[: len(names_out)], names, names_out, options)


class _Solve(Node):
    def __init__(self, solver: Solver, solve: Solve) -> None:
        self._solver, self._solve = solver, solve
        n, m, k = solver.problem.n, solver.problem.m, solver.problem.n_parameters
        inputs = dict(zip(ca.nlpsol_in(), (n, k, n, n, m, m, n, m), strict=True))
        outputs = dict(zip(ca.nlpsol_out(), (n, 1, m, n, m, k), strict=True))
        survey = solver.kinks.survey
        self._survey = survey = survey if survey is not None and len(survey.kinks) else None
        terms, leaves = (len(survey.terms.roots), len(survey.terms.term)) if survey else (0, 0)
        # Derivatives are those of the problem with its kinks lifted, which adds `t` to x, and rows to g.
        # `side` is −1, 0 or 1 for each of its variables and rows: at the lower bound, free, or at the upper.
        # `weak` is the index of one that is weakly active, or −1.
        hidden = {"side": n + terms + m + leaves, "weak": 1, "t": terms, "lam_leaves": leaves}
        super().__init__("solve", inputs, outputs | {"status": 1} | hidden)

    def compute(self, *inputs: Vector) -> Iterator[Any]:
        result = self._solve(dict(zip(ARGUMENTS, inputs, strict=True)))
        if self._solver.options.maximise:
            result = mirrored(result)
        point, (lbx, ubx, lbg, ubg) = result.point, inputs[2:6]
        yield from (*point, result.lam_p, STATUSES.index(result.status))
        pairs = (point.x, point.g), (point.lam_x, point.lam_g), (lbx, lbg), (ubx, ubg)
        side, weak = _activity(*map(np.concatenate, pairs))
        t = lam = np.zeros(0)
        if self._pieces is not None:
            with self._solver.lock:
                t, lam, active = self._pieces.at(result, inputs[1])
            n = len(point.x)
            side = np.concatenate([side[:n], np.zeros(len(t)), side[n:], -1.0 * active])
            weak += len(t) * (weak >= n)
        yield from (side, weak, t, lam)

    @cached_property
    def _pieces(self) -> Pieces | None:
        return None if self._survey is None else Pieces(self._survey, self._solver.options.codegen)

    @cached_property
    def _linear(self) -> _LinearSolve:
        return _LinearSolve(self._solver, (self._pieces or self._solver).functions)

    def tangent(self, inputs: list[Any], outputs: list[Any], seeds: list[Any]) -> list[Any]:
        p, (own_x, _, _, _, own_lam_g, _, status, side, weak, t, lam_leaves) = inputs[1], outputs
        x, lam_g = ca.vertcat(own_x, t), ca.vertcat(own_lam_g, lam_leaves)
        dp, (dlbx, dubx), (dlbg, dubg) = (
            seeds[1],
            (ca.vertcat(seed, ca.MX(*t.shape)) for seed in seeds[2:4]),
            (ca.vertcat(seed, ca.MX(*lam_leaves.shape)) for seed in seeds[4:6]),
        )
        n, linear = x.numel(), self._linear
        # How far each active bound moves.
        moved = (side < 0) * ca.vertcat(dlbx, dlbg) + (side > 0) * ca.vertcat(dubx, dubg)
        free, active = side[:n] == 0, side[n:, :] != 0
        kept = ca.vertcat(free, active)

        _, dg, dgradient, _ = linear.change(x, p, lam_g, moved[:n], dp, ca.MX(*lam_g.shape))
        right = _masked(kept, ca.vertcat(-dgradient, moved[n:, :] - dg))
        step = linear.solve([x, p, lam_g, kept, status, weak], right)
        dx, dlam_g = step[:n] + moved[:n], step[n:, :]
        df, dg, dgradient, dgradient_p = linear.change(x, p, lam_g, dx, dp, dlam_g)
        constant = [ca.MX(*value.shape) for value in (status, side, weak)]
        k, m, dlam_x = own_x.numel(), own_lam_g.numel(), _masked(1 - free, -dgradient)
        own = dx[:k, :], df, dg[:m, :], dlam_x[:k, :], dlam_g[:m, :], -dgradient_p
        return [*own, *constant, dx[k:, :], dlam_g[m:, :]]


class _LinearSolve(Node):
    """(x, p, lam_g, kept, status, weak, right) -> K⁻¹·right, with K as in kkt.py."""

    def __init__(self, solver: Solver, functions: Functions) -> None:
        problem = functions.problem
        self._kkt = Kkt(solver, functions)
        self._lock, self._factorised = threading.Lock(), b""
        n, m, k = problem.n, problem.m, problem.n_parameters
        # (x, p, lam_g, dx, dp, dlam_g) -> the changes in f, g, ∇ₓL and ∇ₚL.
        self.change = _linearised(problem)
        inputs = {"x": n, "p": k, "lam_g": m, "kept": n + m, "status": 1, "weak": 1, "right": n + m}
        super().__init__("kkt_solve", inputs, {"step": n + m})

    def solve(self, at: list[Any], right: Any) -> Any:
        return self.apply([*at, right], depending_on([*at[:3], right]))[0]

    def compute(self, *inputs: Vector) -> Sequence[Any]:
        x, p, lam_g, kept, status, weak, right = inputs
        if not right.any():
            return [right]
        with self._lock:
            if (key := np.concatenate(inputs[:-1]).tobytes()) != self._factorised:
                self._factorised = b""
                self._warn(STATUSES[int(status[0])], int(weak[0]), self._kkt.factor(x, p, lam_g, kept))
                self._factorised = key
            return [self._kkt.solve(right)]

    def tangent(self, inputs: list[Any], outputs: list[Any], seeds: list[Any]) -> list[Any]:
        """d(K⁻¹·b) = K⁻¹·(db − dK·K⁻¹·b)."""
        ((moved,),) = ca.forward([self._product(inputs, outputs[0])], inputs[:3], [seeds[:3]])
        return [self.solve(inputs[:-1], seeds[-1] - moved)]

    def adjoint(self, inputs: list[Any], outputs: list[Any], weights: list[Any]) -> list[Any]:
        """K is symmetric, so its transpose needs no other solve."""
        right = self.solve(inputs[:-1], weights[0])
        (point,) = ca.reverse([self._product(inputs, outputs[0])], inputs[:3], [[-right]])
        return [*point, *(ca.MX(*value.shape) for value in inputs[3:-1]), right]

    def _product(self, inputs: list[Any], step: Any) -> Any:
        """The part of K·step that depends on the point."""
        x, p, lam_g, kept = inputs[:4]
        n, step = x.numel(), kept * step
        _, dg, dgradient, _ = self.change(x, p, lam_g, step[:n], ca.MX(*p.shape), step[n:, :])
        return _masked(kept, ca.vertcat(dgradient, dg))

    def _warn(self, status: Status, weak: int, fault: str) -> None:
        if not status.success:
            message = f"Derivatives were taken at a point that is not a solution ({status.value})."
        elif fault:
            message = f"The solution is degenerate: {fault}. Its derivatives may not exist."
        elif weak >= 0:
            name = self._kkt.name(weak)
            message = (
                f"The solution is degenerate: {name} is at its bound with a zero multiplier. "
                "Its derivatives are one-sided."
            )
        else:
            return
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _masked(mask: Any, values: Any) -> Any:
    """Unlike a product, this drops NaN too."""
    return ca.if_else(mask, values, 0)


def _linearised(problem: Problem) -> ca.Function:
    kind = ca.SX if problem.function.is_a("SXFunction") else ca.MX
    sizes = problem.n, problem.n_parameters, problem.m
    point, seeds = ([kind.sym("v", size) for size in sizes] for _ in range(2))
    x, p, lam_g = point
    f, g = problem.function.call([x, p], True, False) if kind is ca.SX else problem.function(x, p)
    (gradients,) = ca.reverse([f, g], [x, p], [[kind(1), lam_g]])
    (changes,) = ca.forward([f, g, *gradients], point, [seeds])
    return ca.Function("change", point + seeds, [ca.densify(change) for change in changes])


def _activity(value: Vector, lam: Vector, lower: Vector, upper: Vector) -> tuple[Vector, int]:
    """Return the `side` and `weak` outputs of a solve."""
    with np.errstate(invalid="ignore"):
        slack = np.minimum(value - lower, upper - value) / np.maximum(1, np.abs(value))
        force = np.abs(lam) / max(np.abs(lam).max(), 1.0)
        fixed = lower == upper
        active = fixed | (force > np.maximum(slack, 0))
        side = np.where(active, np.where(lam > 0, 1.0, -1.0), 0.0)
        weak = np.flatnonzero(~fixed & (slack < _WEAK) & (force < _WEAK))
    return side, int(weak[0]) if len(weak) else -1
