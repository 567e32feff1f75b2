"""Which start is tried next. Each is chosen in view of all the runs before it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nlp import infeasibility
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import Formulation, Restoration
from casadi_penalty.nlp.pairs.homotopy import Homotopy
from casadi_penalty.nlp.search import Lead, Search, Start
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.monitor import Patience
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Stop, Way
from casadi_penalty.sqp.simulation import Simulation

_BRISK, _PATIENT, _ONLY = Patience(), Patience(brisk=False), Patience(brisk=False, bounded=False)


def starts(search: Search) -> Iterator[Start]:
    for start in _planned(search):
        smooth = start.form.smooth
        if smooth.finder and not start.form.restoring and search.options.rule != "paper":
            smooth.engine.load(start.form.forward(start.arguments))
            if pairs := smooth.finder.pairs(smooth.engine.loaded):
                own = start._replace(arguments=search.given) if start.arguments is search.values else start
                given = Arguments.of(smooth.problem, smooth.engine.loaded)
                yield from Homotopy(search, own, given, pairs).starts()
                continue
        yield start


def _planned(search: Search) -> Iterator[Start]:
    retry = search.options.retry and search.options.rule != "paper"
    patience = _BRISK if retry else _ONLY
    form = search.kinks.first_form(search.watch)
    yield Start(
        Way.AS_GIVEN, form, search.values if form is search.written else search.given, patience, nudge=False
    )
    yield from _Planner(search, form, retry).starts()


class _Planner:
    def __init__(self, search: Search, form: Formulation, retry: bool) -> None:
        self._search, self._form, self._retry, self._given = search, form, retry, search.given
        self._guess = np.clip(self._given.x0, self._given.lbx, self._given.ubx)
        # The lead that was resumed last.
        self._resumed: Candidate | None = None
        self._first_length = max(len(search.history) - 1, 1)

    def starts(self) -> Iterator[Start]:
        """Go on from the best feasible point before starting afresh, and at last from any stop."""
        search, fresh, patient = self._search, self._fresh_starts(), False
        while not self._is_shown_infeasible():
            lead = search.lead
            if self._is_held_up_by_kinks():
                # From the user's own start, so that the answer does not depend on when the kink was met.
                self._form, search.lead = search.kinks.lifted(search.watch), None
                yield self._start(Way.LIFTED, self._given.x0, self._given.lam_g0)
            elif not self._retry:
                if not search.history and len(search.attempts) == 1:
                    yield self._start(Way.NUDGED, self._guess)
                elif search.outcome.stop is Stop.CONVERGED and lead and not search.certified:
                    yield from self._resume(lead, _ONLY)  # a reformulation's solution was none of the user's
                else:
                    return
            elif search.certified:
                if self._resumed is not None and not search.best.is_clearly_cheaper_than(self._resumed):
                    if not (lead and lead.gaining and lead.found.is_clearly_cheaper_than(search.certified)):
                        return
                    yield from self._resume(lead, _PATIENT)
                else:
                    yield from self._resume(Lead(search.best, True, False), _PATIENT)
            elif lead and lead.is_nearly_feasible and self._is_new(lead):
                yield from self._resume(lead, _BRISK)
            elif start := next(fresh, None):
                yield start
            elif lead and (lead.gaining or not patient):
                patient = True
                yield from self._resume(lead, _PATIENT)
            else:
                return

    def _is_new(self, lead: Lead) -> bool:
        return self._resumed is None or lead.found.is_clearly_cheaper_than(self._resumed)

    def _is_held_up_by_kinks(self) -> bool:
        search, outcome = self._search, self._search.outcome
        if self._form is not search.written or not outcome.history or outcome.last.certified:
            return False
        return outcome.stop is Stop.KINK or search.watch.met(outcome.last.point.x)

    def _is_shown_infeasible(self) -> bool:
        search = self._search
        if search.best.kind is not Kind.INFEASIBLE:
            return False
        if self._allowance() < 1:
            return True
        last = search.outcome.last
        return last.kind is Kind.INFEASIBLE and infeasibility.is_proved(
            search.written, self._given, last.point
        )

    def _allowance(self) -> int:
        """The iterates that the next run may spend on refuting infeasibility."""
        left = tuning.INFEASIBLE_SEARCH * self._first_length - (len(self._search.history) - 1)
        return min(left, max(self._first_length, left // 2))

    def _resume(self, lead: Lead, patience: Patience) -> Iterator[Start]:
        """Go on with the lead's multipliers and fresh units and damping, after meeting the constraints."""
        search, found = self._search, lead.found
        self._resumed, search.lead = found, None
        if found.violation > 0 and self._retry:
            yield self._start(Way.RESTORATION, found.point.x, found.point.lam_g, restoring=True)
            found, search.lead = search.lead.found if search.lead else found, None
        if not self._is_shown_infeasible():
            yield self._start(Way.RESUMED, found.point.x, found.point.lam_g, patience, cautious=lead.left)

    def _fresh_starts(self) -> Iterator[Start]:
        search, guess = self._search, self._guess
        guess_has_value = search.attempts[0].iter_count > 0 or bool(search.history)
        search.written.engine.load(self._given)
        simulation = Simulation(search.written.engine.work, guess)
        if (freed := self._freed()) is not None:
            yield self._start(Way.PERTURBED, _or(simulation.from_start(freed), freed))
        search.written.engine.load(self._given)
        if tuning.SIMULATED_START and (x := simulation.from_start(guess)) is not None:
            yield self._start(Way.SIMULATED, x)
        if not guess_has_value:
            yield self._start(Way.NUDGED, guess)
        search.written.engine.load(self._given)
        if tuning.MIDDLE_START and (x := simulation.from_middle()) is not None:
            yield self._start(Way.SIMULATED_FROM_MIDDLE, x)
        if not search.history:
            return
        if tuning.RESTORED_START and search.best.violation > 0:
            yield self._start(Way.RESTORATION, guess, restoring=True)
        if tuning.CAUTIOUS_START:
            yield self._start(Way.CAUTIOUS, guess, cautious=True)
        if tuning.PERTURBATION:
            shares = np.random.default_rng(0).uniform(-tuning.PERTURBATION, tuning.PERTURBATION, len(guess))
            yield self._start(Way.PERTURBED, guess + shares * np.where(guess == 0, 1, guess))

    def _freed(self) -> Vector | None:
        best = self._search.best
        if best.violation == 0 or not tuning.FAR:
            return None
        return infeasibility.freed(self._search.written, self._given, self._guess, best.point)

    def _start(
        self,
        way: Way,
        x: Vector,
        lam_g: Vector | None = None,
        patience: Patience = _BRISK,
        *,
        cautious: bool = False,
        restoring: bool = False,
    ) -> Start:
        search, given = self._search, self._given
        arguments = given._replace(x0=x, lam_x0=0 * x, lam_g0=0 * given.lam_g0 if lam_g is None else lam_g)
        if not self._retry:
            patience = _ONLY
        elif search.best.kind is Kind.INFEASIBLE:
            patience = patience._replace(
                allowance=self._allowance(), refuting=tuning.REFUTED * search.best.violation
            )
        form = Restoration(self._form, search.written) if restoring else self._form
        return Start(way, form, arguments, patience, cautious)


def _or(x: Vector | None, otherwise: Vector) -> Vector:
    return otherwise if x is None else x
