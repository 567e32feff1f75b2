"""What one solve has found so far."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import AsWritten, Formulation
from casadi_penalty.nlp.kinks.watch import Kinks, Watch
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.monitor import Patience
from casadi_penalty.sqp.outcome import Candidate, Kind, Outcome, better, status_of
from casadi_penalty.sqp.result import Attempt, Iteration, Point, Stop, Way


class Start(NamedTuple):
    way: Way
    form: Formulation
    # The fields of Arguments, in the user's sizes.
    arguments: Any
    patience: Patience
    # Whether the first steps are short, and whether a start with no value may be moved.
    cautious: bool = False
    nudge: bool = True
    # Whether it keeps the units of the run before it.
    continues: bool = False


class Lead(NamedTuple):
    """A point from which no run has gone on yet."""

    found: Candidate
    # Whether a run has left it for worse, and whether one was still gaining here.
    left: bool
    gaining: bool

    @property
    def is_nearly_feasible(self) -> bool:
        return self.found.scaled_violation <= tuning.NEARLY_FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.is_nearly_feasible else self.found.violation, self.found.cost


class Search:
    # The best point by `better`, and the latest outcome.
    best: Candidate
    outcome: Outcome
    # The latest outcome in the terms of the problem that was run.
    own_outcome: Outcome
    # The cheapest point that passes the stopping test; the latest that ran off; and the most promising lead.
    certified: Candidate | None = None
    unbounded: Candidate | None = None
    lead: Lead | None = None
    # Where the model last had no value, in a run that this ended.
    undefined: Vector | None = None
    # Whether no other start could change the verdict.
    is_settled = False
    _least_minimum = math.inf
    # The first start, while it is the best point.
    _guess: Point | None = None

    def __init__(self, written: AsWritten, kinks: Kinks, values: tuple[Any, ...], budget: Budget) -> None:
        self.written, self.kinks, self.values, self.budget = written, kinks, values, budget
        self.options, self.watch = written.options, Watch(kinks, values)
        self.attempts: list[Attempt] = []
        self.history: list[Iteration] = []
        self.used = [written]

    @cached_property
    def given(self) -> Arguments:
        return Arguments.of(self.written.problem, self.values)

    def take(self, start: Start, outcome: Outcome) -> None:
        self.own_outcome, kind = outcome, outcome.last.kind
        if start.form is not self.written:
            last = start.form.back(outcome.last, start.arguments)
            best = last if outcome.best is outcome.last else start.form.back(outcome.best, start.arguments)
            least_minimum = outcome.least_minimum if last.kind is kind else math.inf
            outcome = outcome._replace(last=last, best=best, least_minimum=least_minimum)
        stop, last, best, history, index, least_minimum = self.outcome = outcome
        first = not self.attempts
        count = len(history) - (0 if self.history or not history else 1)
        self.attempts.append(tuple.__new__(Attempt, (start.way, status_of(stop, kind), count)))
        self.history += history
        if start.form.smooth not in self.used:
            self.used.append(start.form.smooth)
        if first and best is last and last.kind is Kind.STATIONARY:
            self.best = self.certified = last
            self.is_settled = True
            return
        if first and index == 0:
            self._guess = best.point
        self._least_minimum = min(self._least_minimum, least_minimum)
        self._hold(better(better(best, last), best if first else self.best), last, first)
        if last.kind is Kind.UNDEFINED:
            self.undefined = start.form.smooth.engine.work.calls.undefined() if history else last.point.x
        if last.kind is Kind.UNBOUNDED:
            self.unbounded = last
        if last.certified and (self.certified is None or _outranks(last, self.certified)):
            self.certified = last
        if best.violation == 0 and best is not last:
            self._follow(Lead(best, True, False))
        if last.kind is Kind.ORDINARY and (not start.form.restoring or last.violation == 0):
            self._follow(Lead(last, False, stop is Stop.SET_ASIDE))
        if self.certified:
            self.is_settled = not self.holds_cheaper
        elif last.kind is Kind.UNBOUNDED:
            self.is_settled = last.scaled_violation <= tuning.NEARLY_FEASIBLE

    def _hold(self, best: Candidate, last: Candidate, first: bool) -> None:
        """A point that is not much nearer to feasibility than a minimum of the violation shares its fate."""
        if best.violation > tuning.REFUTED * self._least_minimum:
            best = best._replace(kind=Kind.INFEASIBLE)
        elif last.kind is Kind.UNDEFINED and (first or self.best.kind is Kind.UNDEFINED):
            best = best._replace(kind=Kind.UNDEFINED)
        elif not best.certified:
            best = best._replace(kind=Kind.ORDINARY)
        self.best = best

    def _follow(self, lead: Lead) -> None:
        if self.lead is None or lead.rank <= self.lead.rank:
            self.lead = lead

    @property
    def holds_cheaper(self) -> bool:
        """Whether a feasible point is known that is clearly cheaper than the certified one."""
        best, certified = self.best, self.certified
        if certified is None or best is certified or best.violation > 0:
            return False
        # A violation within the tolerance buys some cost too.
        bought = best.inf_pr * float(np.abs(certified.point.lam_g).sum())
        return best._replace(cost=best.cost + bought).is_clearly_cheaper_than(certified)

    @property
    def answer(self) -> Candidate:
        """The point to return."""
        stop, best, last = self.budget.stop, self.best, self.outcome.last
        if stop is Stop.CALLBACK:
            return last
        if self.certified and (stop is None or self.certified.kind is Kind.STATIONARY):
            return self.certified
        if stop is None:
            return self.unbounded if self.unbounded and best.kind is not Kind.INFEASIBLE else best
        # The user has the guess already, and calling again from it under the same limit would never get on.
        return last if best.point is self._guess and last.cost < best.cost else best


def _outranks(new: Candidate, old: Candidate) -> bool:
    if new.is_clearly_cheaper_than(old) or old.is_clearly_cheaper_than(new):
        return new.cost < old.cost
    return new.kind is Kind.STATIONARY
