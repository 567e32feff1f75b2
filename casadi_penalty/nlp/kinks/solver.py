"""Solve a model as it is written until a convex kink holds the iterates up, and lifted from then on.

A smooth model pays nothing for this until its steps are cut, and then only for one look at its operations.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.kinks import naming
from casadi_penalty.nlp.kinks.lifted import Lifting, lift
from casadi_penalty.nlp.kinks.survey import Survey, survey
from casadi_penalty.nlp.smooth import Run, SmoothSolver
from casadi_penalty.sqp.result import Attempt, Point, Result, Status, Way

# Good runs have a few cut steps too. Kinks are looked at from this one on ...
_FIRST_LOOK = 3
# ... and lifted once this many have crossed a convex kink or ended on one.
_STRIKES = 2
# The lifted problems that are kept, for parameters or bounds that switch kinks on and off.
_KEPT = 4
_HELD_UP = (Status.STALLED, Status.MAX_ITER)


@dataclass(slots=True)
class LiftedResult(Result):
    # The multiplier of each leaf of the survey's terms; zero for those that were not lifted.
    lam_leaves: Vector


class KinkSolver:
    def __init__(self, smooth: SmoothSolver) -> None:
        self._smooth = smooth
        self._lifted: dict[bytes, tuple[Lifting, SmoothSolver]] = {}

    @cached_property
    def survey(self) -> Survey | None:
        return survey(self._smooth.functions)

    def solve(self, values: tuple[Any, ...], run: Run) -> Result:
        """`values` are the fields of Arguments, as the user gave them."""
        self._smooth.load(values)
        watch = _Watch(self, values)
        if self._lifted and watch.convex.any():
            return self._solve_lifted(watch, run, None)
        result = self._smooth.run(values, run, watch.after_cut)
        if result.success or not result.history:
            return result
        if watch.strikes >= _STRIKES or (result.status is not Status.USER_STOP and watch.met(result.last.x)):
            return self._solve_lifted(watch, run, result)
        return self._named(result, set())

    def arguments(self, values: tuple[Any, ...]) -> Arguments:
        return Arguments.of(self._smooth.problem, values)

    def _prepare(self, found: Survey, chosen: Any) -> tuple[Lifting, SmoothSolver]:
        key = chosen.tobytes()
        if (pair := self._lifted.pop(key, None)) is None:
            terms = found.terms.only(chosen)
            options = replace(self._smooth.options, equality=None)
            solver = SmoothSolver(lift(found, terms), options, self._smooth.lam_p)
            pair = Lifting(found, terms, solver.functions), solver
        self._lifted[key] = pair
        if len(self._lifted) > _KEPT:
            del self._lifted[next(iter(self._lifted))]
        return pair

    def _solve_lifted(self, watch: _Watch, run: Run, result: Result | None) -> Result:
        """Start from the user's own start, so that the answer does not depend on when the kink was met."""
        found = self.survey
        assert found is not None
        given, convex = watch.given, watch.convex
        chosen = np.isin(found.terms.roots, found.kinks[convex])
        lifting, solver = self._prepare(found, chosen)
        if result is not None and len(result.history) > run.max_iter:
            return _stopped_by_limit(result)
        if (callback := run.callback) is not None:
            run = run._replace(callback=lambda point: callback(self._own(point)))
        start: Arguments | None = lifting.arguments(given)
        while start is not None:
            solver.load(start)
            left = run.max_iter - (len(result.history) if result else 0)
            result = _joined(result, solver.run(start, run._replace(max_iter=left)))
            start = self._tightened(lifting, start, result.point) if result.success else None
            if start is not None and len(result.history) > run.max_iter:
                result, start = _stopped_by_limit(result), None
        assert result is not None
        m, point = self._smooth.problem.m, result.point
        lam_leaves = np.zeros(len(found.terms.term))
        lam_leaves[chosen[found.terms.term]] = point.lam_g[m:]
        result.point, result.last = self._own(point), self._own(result.last)
        if result.success:
            self._smooth.audit.check(result, given, point.g[:m])
        result = self._named(result, set(found.kinks[convex].tolist()))
        return LiftedResult(
            **{own.name: getattr(result, own.name) for own in fields(Result)}, lam_leaves=lam_leaves
        )

    def _tightened(self, lifting: Lifting, start: Arguments, point: Point) -> Arguments | None:
        """Return a new start if the point is stationary only because a t with no weight is slack."""
        x, _ = lifting.tight(point.x[: self._smooth.problem.n], start.p)
        tol = self._smooth.options.acceptable_tol
        if np.allclose(x, point.x, tol, tol):
            return None
        gradients = []
        for at in (x, point.x):
            lifting.differentiate(at, start.p)
            gradients.append(lifting.gradient(point.lam_g))
        if np.allclose(
            gradients[0], gradients[1], 0, tol * max(1.0, np.abs(lifting.functions.gradient).max())
        ):
            return None
        return start._replace(x0=x, lam_x0=point.lam_x, lam_g0=point.lam_g)

    def _own(self, point: Point) -> Point:
        """Return a lifted point in the user's sizes, with the true f and g."""
        functions, n, m = self._smooth.functions, self._smooth.problem.n, self._smooth.problem.m
        functions.x[:] = point.x[:n]
        functions.prepare()
        try:
            functions.evaluate_values()
        except EvaluationError:
            functions.outputs[: 1 + m] = np.nan
        return Point(point.x[:n], float(functions.f[0]), functions.g.copy(), point.lam_x[:n], point.lam_g[:m])

    def _named(self, result: Result, lifted: set[int]) -> Result:
        # A solve that is meant to stop after a few steps is not held up.
        if result.status in _HELD_UP and (result.status is Status.STALLED or _was_cut(result)):
            if self.survey is not None:
                result.message += naming.kinks_at(
                    self.survey, result.point.x, self._smooth.functions.p, lifted
                )
            result.message += naming.linear_tables(self._smooth.problem)
        return result


class _Watch:
    """Sees the cut steps of one solve."""

    def __init__(self, solver: KinkSolver, values: tuple[Any, ...]) -> None:
        self._solver, self._values = solver, values
        self._cuts = self.strikes = 0
        self._sides: Vector | None = None

    @cached_property
    def given(self) -> Arguments:
        return self._solver.arguments(self._values)

    @cached_property
    def convex(self) -> Any:
        found = self._solver.survey
        return np.zeros(0, bool) if found is None else found.convex(self.given)

    def after_cut(self, x: Vector) -> bool:
        self._cuts += 1
        self.strikes += self._cuts >= _FIRST_LOOK and self.met(x)
        return self.strikes >= _STRIKES

    def met(self, x: Vector) -> bool:
        """Whether x is on a convex kink, or across one from the last point that was looked at."""
        if (found := self._solver.survey) is None or not self.convex.any():
            return False
        given, before = self.given, self._sides
        if before is None:
            before = found.sides(np.clip(given.x0, given.lbx, given.ubx), given.p)
        self._sides = found.sides(x, given.p)
        return bool((self._sides * before <= 0)[self.convex].any())


def _was_cut(result: Result) -> bool:
    return sum(row.alpha_pr < 1 for row in result.history[1:]) >= _FIRST_LOOK


def _stopped_by_limit(result: Result) -> Result:
    if result.status is not Status.MAX_ITER:
        result.status, result.message = Status.MAX_ITER, "The iteration limit was reached. Raise max_iter."
    return result


def _joined(first: Result | None, second: Result) -> Result:
    """The restart counts as an iteration."""
    if first is not None:
        second.history = first.history + second.history
        restart = [Attempt(Way.LIFTED, status, count + 1) for _, status, count in second.attempts[:1]]
        second.attempts = [*first.attempts, *restart, *second.attempts[1:]]
        for key, amount in first.effort.items():
            if not key.endswith("_total"):
                second.effort[key] = second.effort.get(key, 0) + amount
    return second
