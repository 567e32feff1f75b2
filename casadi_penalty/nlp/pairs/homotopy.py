"""Scholtes' relaxation, driven to zero, and the finish on the branch that it points to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import Stage
from casadi_penalty.nlp.pairs.branch import Branches
from casadi_penalty.nlp.pairs.finding import Pairs
from casadi_penalty.nlp.search import Search, Start
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.monitor import Patience
from casadi_penalty.sqp.outcome import Kind
from casadi_penalty.sqp.result import Point, Stop, Way


class Homotopy:
    """The runs that replace one start, in the terms of the smooth problem that it would have run."""

    def __init__(self, search: Search, start: Start, given: Arguments, pairs: Pairs) -> None:
        self._search, self._start, self._given = search, start, given
        self._iterates_before = len(search.history)
        engine = start.form.smooth.engine
        self._first, iterate = engine.measure(given), engine.work.iterate
        self._branches = Branches(
            pairs, given, np.concatenate([iterate.variable_scale, 1 / iterate.row_scale])
        )

    def starts(self) -> Iterator[Start]:
        given, branches, level = self._given, self._branches, tuning.FIRST_LEVEL
        point = self._first.point._replace(lam_x=given.lam_x0, lam_g=given.lam_g0)
        before = self._search.certified
        is_warm = self._first.violation == 0 or point.lam_g.any() or point.lam_x.any()
        if (
            is_warm
            and self._first.kind is not Kind.UNDEFINED
            and branches.level(point) <= tuning.BRANCH_LEVEL
        ):
            yield from self._finish(point)
            level = tuning.WARM_LEVEL
        while level > tuning.LEAST_LEVEL and self._search.certified is before:
            rough = self._start.patience._replace(enough=min(level, tuning.ROUGH), escapes=False)
            yield self._stage(Way.RELAXED, branches.relaxed(point, level), rough)
            stop, found, *_ = self._search.own_outcome
            if stop is Stop.KINK:
                return
            if found.kind is Kind.UNBOUNDED or found.scaled_violation > max(
                rough.enough, tuning.NEARLY_FEASIBLE
            ):
                break
            point = found.point
            if (level := min(level, branches.level(point))) <= tuning.BRANCH_LEVEL:
                # A tight level's multipliers are huge, and a branch's dependent rows would keep them so.
                yield from self._finish(point._replace(lam_x=0 * point.lam_x, lam_g=0 * point.lam_g))
            level *= tuning.SHRINK
        if self._search.certified is before:
            yield self._stage(Way.RESUMED, branches.as_given(point), self._start.patience)

    def _finish(self, near: Point) -> Iterator[Start]:
        """Hold the nearer side of each pair at 0. Where both are 0 and the held one pulls, change sides."""
        branches, tol, patience = self._branches, self._search.options.tol, self._start.patience
        distances, point = branches.distances(near), (near := branches.without_products(near))
        held = np.array([distances[0] <= distances[1], distances[0] > distances[1]])
        tried, least = set(), np.zeros(held.shape)
        for _ in range(tuning.MOST_BRANCHES):
            yield self._stage(
                Way.BRANCH, branches.branch(point, held, least), patience._replace(escapes=False)
            )
            if not (found := self._search.own_outcome.last).certified:
                return
            point = found.point
            pulling = held & (branches.pulls(point) > tol * found.cost_unit)
            changing = pulling.any(axis=0) & (branches.distances(point) <= tuning.BIACTIVE).all(axis=0)
            if least.any() or not changing.any():
                arguments = branches.as_given(branches.with_products(point, pulling))
                # Beside a minimum, a multiplier times its slack is only small in the solver's units.
                enough = tol / tuning.BESIDE if least.any() else 0
                checking = patience._replace(
                    allowance=tuning.CHECKING, refuting=0, enough=enough, escapes=not enough
                )
                yield self._stage(Way.RESUMED, arguments, checking)
                return
            tried.add(held.tobytes())
            if (held ^ changing).tobytes() not in tried:
                held = held ^ changing
            else:
                # The point solves each branch, but has no multipliers. One beside it has huge ones.
                point, least = near, (changing & ~held) * tuning.BESIDE * tol

    def _stage(self, way: Way, arguments: Arguments, patience: Patience) -> Start:
        start, continues = self._start, len(self._search.history) > self._iterates_before
        form = Stage(start.form, self._search.written, arguments, is_last=way is Way.RESUMED)
        return start._replace(way=way, form=form, patience=patience, cautious=False, continues=continues)
