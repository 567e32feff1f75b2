"""Which start is tried next. Each is chosen in view of all the runs before it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nlp import infeasibility
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import Formulation, Restoration, Stage
from casadi_penalty.nlp.pairs.homotopy import Homotopy
from casadi_penalty.nlp.search import Lead, Search, Start
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.monitor import Patience
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Stop, Way
from casadi_penalty.sqp.simulation import Simulation

_BRISK, _PATIENT, _ONLY = Patience(), Patience(brisk=False), Patience(brisk=False, bounded=False)


def starts(search: Search) -> Iterator[Start]:
    retry = search.options.retry and search.options.rule != "paper"
    form = search.kinks.first_form(search.watch)
    arguments = search.values if form is search.written else search.given
    yield from _runs(search, Start(Way.AS_GIVEN, form, arguments, _BRISK if retry else _ONLY, nudge=False))
    for start in _Planner(search, form, retry).starts():
        yield from _runs(search, start)


def _runs(search: Search, start: Start) -> Iterable[Start]:
    """A start is one run, unless the problem has complementarity pairs."""
    smooth = start.form.smooth
    if smooth.finder is None or start.form.restoring or search.options.rule == "paper":
        return (start,)
    smooth.engine.load(start.form.forward(start.arguments))
    if (pairs := smooth.finder.pairs(smooth.engine.loaded)) is None:
        return (start,)
    given = Arguments.of(smooth.problem, smooth.engine.loaded)
    own = start._replace(arguments=search.given) if start.arguments is search.values else start
    return Homotopy(search, own, given, pairs).starts()


class _Planner:
    """The starts after the first."""

    def __init__(self, search: Search, form: Formulation, retry: bool) -> None:
        self._search, self._form, self._retry, self._given = search, form, retry, search.given
        self._guess = np.clip(self._given.x0, self._given.lbx, self._given.ubx)
        self._guess_has_value, self._first_length = bool(search.history), max(len(search.history) - 1, 1)
        self._fresh = iter(map(Way, tuning.FRESH_STARTS if retry else [Way.NUDGED.value]))
        # The lead that was resumed last, and whether one has been given all the time that it wants.
        self._resumed: Candidate | None = None
        self._was_patient = False

    def starts(self) -> Iterator[Start]:
        while not self._is_shown_infeasible() and (planned := self._next()) is not None:
            yield from planned

    def _next(self) -> Iterable[Start] | None:
        """Go on from the best feasible point before starting afresh, and at last from any stop."""
        search, lead = self._search, self._search.lead
        if self._is_held_up_by_kinks():
            # From the user's own start, so that the answer does not depend on when the kink was met.
            self._form, search.lead = search.kinks.lifted(search.watch), None
            return [self._start(Way.LIFTED, self._given.x0, self._given.lam_g0)]
        if search.certified:
            return self._towards_cheaper(search.certified) if self._retry else None
        # With no retries, a lead is followed only where a reformulation's solution was none of the user's.
        if lead and (self._is_promising(lead) if self._retry else search.outcome.stop is Stop.CONVERGED):
            return self._resume(lead, _BRISK)
        for way in self._fresh:
            search.written.engine.load(self._given)
            if start := self._fresh_start(way):
                return [start]
        if lead and self._retry and (lead.gaining or not self._was_patient):
            self._was_patient = True
            return self._resume(lead, _PATIENT)
        return None

    def _towards_cheaper(self, certified: Candidate) -> Iterable[Start] | None:
        """A feasible point is known that is cheaper than the solution."""
        best, lead = self._search.best, self._search.lead
        if self._is_new(best):
            return self._resume(Lead(best, left=True, gaining=False), _PATIENT)
        if lead and lead.gaining and lead.found.is_clearly_cheaper_than(certified):
            return self._resume(lead, _PATIENT)
        return None

    def _is_promising(self, lead: Lead) -> bool:
        return lead.is_nearly_feasible and self._is_new(lead.found)

    def _is_new(self, found: Candidate) -> bool:
        return self._resumed is None or found.is_clearly_cheaper_than(self._resumed)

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

    def _fresh_start(self, way: Way) -> Start | None:
        """Return None where this way does not apply."""
        search, guess, x = self._search, self._guess, None
        has_run, is_infeasible = bool(search.history), search.best.violation > 0
        match way:
            case Way.PERTURBED if is_infeasible:
                return self._off_a_bound()
            case Way.SIMULATED:
                x = self._simulation.from_start(guess)
            case Way.SIMULATED_FROM_MIDDLE:
                x = self._simulation.from_middle()
            case Way.NUDGED if not self._guess_has_value:
                x = guess
            case Way.RESTORATION if has_run and is_infeasible:
                return self._start(way, guess, restoring=True)
            case Way.CAUTIOUS if has_run:
                return self._start(way, guess, cautious=True)
        return None if x is None else self._start(way, x)

    def _off_a_bound(self) -> Start | None:
        """Seek a feasible point with a pinned variable kept away, since the way back is downhill."""
        written = self._search.written
        if (freed := infeasibility.freed(written, self._given, self._guess, self._search.best.point)) is None:
            return None
        simulated = self._simulation.from_start(freed.x0)
        start = self._start(Way.PERTURBED, freed.x0 if simulated is None else simulated, restoring=True)
        limits = start.form.forward(start.arguments._replace(lbx=freed.lbx, ubx=freed.ubx))
        return start._replace(form=Stage(start.form, written, Arguments(*limits), is_last=False))

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self._search.written.engine.work, self._guess)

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
