"""Which round is the answer, and what is said of it. Nothing else calls a search a success."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casadi_penalty.control import diagnosis
from casadi_penalty.control.accuracy.crossings import Crossings
from casadi_penalty.control.accuracy.error import drift
from casadi_penalty.control.accuracy.errors import Errors
from casadi_penalty.control.accuracy.ranges import Excursion, excursions, excursions_of_totals
from casadi_penalty.control.accuracy.violation import violations
from casadi_penalty.control.search.candidate import PROMISE, SOUND, Goal, Purpose, Round, Start, Trial, chain
from casadi_penalty.control.search.proposal import keeps_promise, limit, promise_for
from casadi_penalty.control.search.solves import Solves
from casadi_penalty.control.solution import Refinement
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.sqp.result import Result, Status, Stop

_STOPPED = {
    Stop.MAX_TIME: (Status.MAX_TIME, "The time ran out", " Raise max_wall_time."),
    Stop.MAX_ITER: (Status.MAX_ITER, "A solve reached the iteration limit", " Raise max_iter."),
    Stop.INTERRUPTED: (Status.USER_STOP, "The search was interrupted", ""),
    Stop.CALLBACK: (Status.USER_STOP, "The callback stopped the search", ""),
}
# Shooting's failure is the plainest to report, unless its violation is this many times the least.
_BLOWN_UP = 1e4
# Shooting's answer may be this far from the dynamics in one interval, if its cost is shown to be right.
_FAIR = 0.05


class Verdict(NamedTuple):
    path: Trajectory
    result: Result
    refinement: Refinement | None = None
    warnings: tuple[str, ...] = ()
    errors: Errors | None = None

    def unless_interrupted(self, stop: Stop | None) -> Verdict:
        """Ctrl-C may have come while the verdict itself was reached."""
        return _stopped(self, stop) if stop is Stop.INTERRUPTED and self.result.success else self


def is_final(rounds: list[Round], goal: Goal) -> bool:
    """Whether a chain that has ended leaves nothing for another opening to do."""
    rounds = chain(rounds)
    last, purposes = rounds[-1], [own.trial.candidate.purpose for own in rounds]
    if purposes[-1] is Purpose.GLANCE:
        return last.trial.result.success and keeps_promise(last)
    is_lost = last.errors is None or (not last.trial.result.success and purposes[-1] is not Purpose.REFINE)
    return Purpose.THIN in purposes or not is_lost or bool(last.errors and last.errors.doubts.switches)


def on_named_grid(trials: list[Trial], solves: Solves) -> Verdict:
    """The answer is that of the grid, with a warning for what that cannot show."""
    trial = trials[-1] if trials[-1].result.success or solves.budget.stop else trials[0]
    path = trial.path
    if not trial.result.success:
        return Verdict(path, diagnosis.with_cause(path, trial.result))
    notes = [*map(str, _excursions(trial, solves)), *_unseen(trial)]
    if found := drift(path):
        notes.append(
            f"This answer is far from the dynamics: {found}. Try a finer grid, "
            'method="radau" if they are stiff, or solve() with no method and no grid.'
        )
    for number, survey in trial.candidate.surveys.items():
        moving = [own for own in survey.switches if not (own.is_known or own.is_kink)]
        if moving and not path.arcs[number].model.discrete:
            crossings = Crossings(path.arcs[number], survey)
            notes += [
                f"This answer meets the step {switch} at t = {crossings.first_time(switch):.4g}. "
                "On a fixed grid the solver cannot see that time move, so the answer may not be optimal. "
                "Use solve() with no method and no grid."
                for switch in crossings.steps(moving)[:1]
            ]
    return Verdict(path, trial.result, None, tuple(notes))


def verdict(rounds: list[Round], goal: Goal, solves: Solves) -> Verdict:
    own, stop = chain(rounds), solves.budget.stop
    if stop or not is_final(rounds, goal):
        return _unfinished(rounds, goal, stop)
    met = [r for r in own if r.trial.result.success and r.errors and r.errors.within(goal.tol, goal.tol)]
    is_thinned = any(r.trial.candidate.purpose is Purpose.THIN for r in own)
    last = min(met, key=lambda r: r.trial.candidate.intervals) if is_thinned else own[-1]
    (trial, errors), reached = last, limit(own, goal)
    assert errors
    refinement = _refinement(_up_to(own, last), goal, f"within {reached}" if reached else None)

    def failure(status: Status, message: str) -> Verdict:
        return Verdict(trial.path, replace(trial.result, status=status, message=message), refinement)

    if errors.doubts.attracting or (errors.doubts.switches and not reached):
        return failure(Status.STALLED, _sliding(last))
    outside = list(_excursions(trial, solves))
    for excursion in (own for own in outside if own.is_fatal):
        return failure(Status.INVALID_NUMBER, str(excursion))
    if not trial.result.success or errors.doubts.switches or (goal.promises and not keeps_promise(last)):
        assert refinement
        return failure(
            Status.INACCURATE,
            f"The answer is not known to be within {PROMISE:.1%} of the optimum: {refinement.message} "
            f"{'Raise that limit, give' if reached else 'Give'} a better guess, "
            f"or name a method and a grid to take their answer.{_cliff(last)}",
        )
    notes = (*map(str, outside), *_unseen(trial))
    glance = next((r for r in rounds if r.trial.candidate.purpose is Purpose.GLANCE), last)
    if goal.promises and glance is not last and _is_borne_out(glance, last, solves):
        return Verdict(glance.trial.path, glance.trial.result, None, notes)
    return Verdict(trial.path, trial.result, refinement, notes, errors)


def _is_borne_out(glance: Round, last: Round, solves: Solves) -> bool:
    """Whether shooting's first answer keeps the promise after all, as a finer one shows."""
    (first, errors), (final, exact) = glance, last
    if not (
        errors and exact and first.result.success and errors.dynamic <= _FAIR and errors.violation <= SOUND
    ):
        return False
    cost = final.path.point.f
    if abs(first.path.point.f - cost) > (promise_for(first.candidate) - exact.cost) * abs(cost):
        return False
    if first.path.model.objective.is_constant():
        return False
    # It must also meet the constraints with all of their data, which only the final program has.
    program, arguments = solves.posed(final.candidate, Start(first.path))
    carried = Trajectory(program, arguments["p"], final.path.point._replace(x=arguments["x0"]))
    arcs = [arc for arc in carried.arcs.values() if arc.values.q.size]
    return all(violations(arc, solves.options.tol).amount.max() <= SOUND for arc in arcs)


def _unfinished(rounds: list[Round], goal: Goal, stop: Stop | None) -> Verdict:
    """The budget is spent, or every opening has ended in a solve that failed."""
    usable = [own for own in rounds if own.trial.is_usable]
    if stop and usable:
        best = min(reversed(usable), key=_distance)
        own = chain(_up_to(rounds, best))
        reason = f"before {_STOPPED[stop][1].lower()}"
        found = _stopped(best.trial, stop)
        return found._replace(refinement=_refinement(own, goal, reason) if own[0].errors else None)
    if not stop and (doubted := [own for own in usable if own.errors and own.errors.doubts.switches]):
        best = min(reversed(doubted), key=_distance)
        return Verdict(
            best.trial.path, replace(best.trial.result, status=Status.STALLED, message=_sliding(best))
        )
    failures = [own.trial for own in rounds if not own.trial.result.success and not own.errors] or [
        rounds[-1].trial
    ]
    least = np.nanmin([np.inf, *(own.result.inf_pr for own in failures)])
    # A solve that was cut short says less than one that came to its end.
    trial = min(
        failures,
        key=lambda own: (not own.result.inf_pr <= _BLOWN_UP * least, own.result.stop is Stop.MAX_ITER),
    )
    if stop and trial.result.stop is not stop:
        return _stopped(trial, stop)
    result = trial.result
    if result.success or (result.stop is Stop.CALLBACK and not stop):
        result = replace(result, status=Status.INACCURATE, message="No solve on a finer mesh converged.")
    refinement = None
    if not goal.promises:
        message = (
            f"mesh_tol = {goal.tol:g} not met: the solve on {trial.candidate.intervals} intervals failed."
        )
        refinement = Refinement(False, message, *_history(rounds))
    return Verdict(trial.path, result if stop else diagnosis.with_cause(trial.path, result), refinement)


def _distance(own: Round) -> tuple[bool, float]:
    """Rank a round by how far it is from the model as that was stated."""
    errors = own.errors
    return (bool(errors.doubts.disagreeing), max(errors.local, SOUND)) if errors else (False, SOUND)


def _stopped(trial: Trial | Verdict, stop: Stop) -> Verdict:
    status, what, remedy = _STOPPED[stop]
    message = (
        f"{what} before an answer had been found and checked. This is the best trajectory so far.{remedy}"
    )
    return Verdict(trial.path, replace(trial.result, status=status, message=message, stop=stop))


def _refinement(rounds: list[Round], goal: Goal, reason: str | None) -> Refinement | None:
    trial, errors = next(own for own in reversed(rounds) if own.errors)
    if trial.candidate.purpose is Purpose.GLANCE:
        return None
    assert errors
    tol = goal.tol
    if goal.promises and not errors.within(tol, tol) and keeps_promise(Round(trial, errors)) and not reason:
        return Refinement(
            True, f"The promise of {PROMISE:.1%} is met: {errors.described(trial.path)}.", *_history(rounds)
        )
    is_met = errors.within(tol, tol) and trial.result.success
    outcome = "met" if is_met else f"not met {reason or 'by any finer mesh'}"
    return Refinement(
        is_met, f"mesh_tol = {tol:g} {outcome}: {errors.described(trial.path)}.", *_history(rounds)
    )


def _up_to(rounds: list[Round], last: Round) -> list[Round]:
    return rounds[: 1 + [own is last for own in rounds].index(True)]


def _history(rounds: list[Round]) -> tuple[list[int], list[float]]:
    """Return the intervals and the error of each mesh that was solved."""
    meshes: list[tuple[int, float]] = []
    for trial, errors in rounds:
        if errors and trial.candidate.purpose is not Purpose.GLANCE:
            meshes[len(meshes) - (trial.candidate.purpose is Purpose.FINISH) :] = [
                (trial.candidate.intervals, errors.dynamic)
            ]
    return [count for count, _ in meshes], [error for _, error in meshes]


def _sliding(last: Round) -> str:
    trial, errors = last
    assert errors
    number, survey, switch = next(
        (number, survey, switch)
        for number, survey in trial.candidate.surveys.items()
        for switch in survey.switches
        if switch in (errors.doubts.attracting or errors.doubts.switches)
    )
    time = Crossings(trial.path.arcs[number], survey).first_time(switch, along=True)
    return (
        f"The times at which {switch} switches could not be found. Near t = {time:.4g} the path stays "
        "on its boundary or chatters across it, as in a sliding mode, or the mesh cannot move. "
        "Smooth it with tanh, or give each side a phase of its own."
    )


def _cliff(last: Round) -> str:
    assert last.errors
    for number, structure in last.errors.structures.items():
        for time in last.trial.path.arcs[number].times(structure.cliffs):
            return (
                f" Near t = {time:.4g} the model changes almost as at a step. "
                "Write that as one, with if_else or sign, or make it gentler."
            )
    return ""


def _excursions(trial: Trial, solves: Solves) -> Iterator[Excursion]:
    for number, survey in trial.candidate.surveys.items():
        yield from excursions(trial.path.arcs[number], survey)
    yield from excursions_of_totals(trial.path, solves.solving.declared.tables)


def _unseen(trial: Trial) -> list[str]:
    return [
        f"The Function {name!r} stays one call, and holds a step such as if_else or sign. The solver "
        "cannot see when that switches, so the answer may not be optimal. "
        "Write the step outside the Function."
        for number, survey in trial.candidate.surveys.items()
        if not trial.path.arcs[number].model.discrete
        for name in survey.opaque
    ]
