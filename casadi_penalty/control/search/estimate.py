"""Estimate a trial's errors. That changes nothing, and an error that cannot be found is infinite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casadi_penalty.control.accuracy.crossings import ON_BOUNDARY, Crossings
from casadi_penalty.control.accuracy.error import TIGHTEST, Gaps, gaps
from casadi_penalty.control.accuracy.errors import Doubts, Errors
from casadi_penalty.control.accuracy.gain import Gain, change_with, cost_size, gain, halved
from casadi_penalty.control.accuracy.measures import fractions_at
from casadi_penalty.control.accuracy.ranges import overlooked
from casadi_penalty.control.accuracy.sliding import can_slide
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.accuracy.violation import path_rows, violations
from casadi_penalty.control.search import units
from casadi_penalty.control.search.candidate import (
    PROMISE,
    SOUND,
    Effort,
    Goal,
    Purpose,
    Round,
    Start,
    Trial,
    chain,
)
from casadi_penalty.control.search.solves import Solves
from casadi_penalty.control.search.switching import NARROW
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.mesh import among, nearest
from casadi_penalty.control.transcription.meshing import knots

# The share of the tolerance that the check's own integrator may use.
_INTEGRATOR = 1e-5
# The check's cost must settle to this share of the tolerance.
SETTLED = 0.1
# With errors above this the path is too far off for its cost to be worth a second solve.
ROUGH = 1e-3
# Smoothing over a share of a condition's variation counts as an error of this share of that.
_BLUR = 0.02
# A smoothed step has an effect within this many widths.
_WIDTHS = 5
# No interval's dynamics may be off by more than this, however short it is.
_GROSS = 0.1


def estimate(trial: Trial, rounds: list[Round], goal: Goal, solves: Solves) -> Errors | None:
    """`rounds` are the earlier ones."""
    if not (trial.is_usable and solves.budget.allows_more()):
        return None
    path, candidate = trial.path, trial.candidate
    if candidate.purpose is Purpose.FINISH and (draft := rounds[-1]).errors and draft.errors.gain:
        change = abs(path.point.f - draft.trial.path.point.f) / cost_size(path)
    else:
        change = np.inf
    own_gaps = {n: gaps(path, arc, max(_INTEGRATOR * goal.tol, TIGHTEST)) for n, arc in path.arcs.items()}
    errors = Errors(
        {number: own.relative for number, own in own_gaps.items()},
        {number: violations(arc, solves.options.tol) for number, arc in path.arcs.items()},
        {number: Structure(path, arc) for number, arc in path.arcs.items() if not arc.model.discrete},
        Doubts(),
        _blur(trial),
    )
    errors = errors._replace(doubts=_doubts(trial, errors, goal))
    if errors.doubts.switches or not _is_due(trial, errors, rounds, goal, solves):
        return errors
    if change <= goal.tol * (1 if solves.budget.is_dear and goal.promises else SETTLED):
        assert draft.errors and draft.errors.gain
        # The draft's check holds for its finished solution, unless the draft stood just clear of a touch.
        if _passages(errors) <= _passages(draft.errors):
            total = draft.errors.cost + 2 * change
            return errors._replace(is_checked=True, gain=draft.errors.gain._replace(total=total))
    return errors._replace(is_checked=True, gain=_gain(trial, errors, own_gaps, goal, solves))


def _passages(errors: Errors) -> int:
    return sum(len(structure.passages) for structure in errors.structures.values())


def _blur(trial: Trial) -> float:
    """Return the error that smoothing leaves: in the model at any one time, or in the cost."""
    path, candidate = trial.path, trial.candidate
    if not candidate.smoothed:
        return 0.0
    sharp, p = replace(candidate, smoothing=candidate.smoothing / 100).profiles(), path.p.copy()
    for quantity, slots in path.program.slots.items():
        if any(quantity is survey.settings for survey in candidate.surveys.values()):
            p[slots] = path.program.value(quantity, sharp)
    return max(_BLUR * candidate.smoothing, change_with(path, p))


def _doubts(trial: Trial, errors: Errors, goal: Goal) -> Doubts:
    path, candidate = trial.path, trial.candidate
    unpinned: list[Switch] = []
    disagreeing: list[Switch] = []
    sliding, attracting = [], []
    for number, survey in candidate.surveys.items():
        may_matter = (own.is_known or own.may_saturate or not own.is_kink for own in survey.switches)
        if path.arcs[number].model.discrete or not any(may_matter):
            continue
        crossings = Crossings(path.arcs[number], survey)
        near = max(ON_BOUNDARY, _WIDTHS * candidate.smoothing)
        loose = set(survey.switches) - candidate.pinned
        unpinned += crossings.steps(loose, near)
        if goal.freedom[number].points:
            unpinned += crossings.saturated(loose)
        if 0 < candidate.smoothing <= NARROW:
            attracting += [
                own for own in unpinned if own in candidate.smoothed and crossings.attracts(own, near)
            ]
        if schedule := candidate.schedules.get(number):
            # A confined switch is on its wrong side only between points, as any constraint may be.
            wrong = crossings.disagreeing(schedule, max(ON_BOUNDARY, min(errors.dynamic, goal.tol)))
            disagreeing += [switch for switch in wrong if switch not in candidate.confined]
            disagreeing += crossings.restricting(schedule.first)
            found = crossings.sliding(path, schedule).items()
            sliding += [(own, better) for own, (gain, better) in found if gain > goal.tol * cost_size(path)]
    return Doubts(frozenset(unpinned), frozenset(disagreeing), tuple(sliding), frozenset(attracting))


def is_sound(trial: Trial, errors: Errors) -> bool:
    """Whether the path is near enough to the dynamics and the constraints for its cost to be believed.

    Where the best control chatters, no mesh removes the errors that follow it about. They may stay, if brief.
    """
    if errors.local <= SOUND or trial.candidate.purpose is Purpose.GLANCE or errors.blur > SOUND:
        return errors.local <= SOUND
    for number, arc in trial.path.arcs.items():
        worst, rows = errors.violations[number], path_rows(arc.model)
        widths, is_broken = np.diff(arc.part.mesh), worst.amount > SOUND
        if not rows.on_controls[worst.row[is_broken]].all() or errors.dynamics[number].max() > _GROSS:
            return False
        brief = (
            np.where(errors.dynamics[number] > SOUND, errors.dynamics[number], 0)
            + 2 * worst.reach * worst.amount * is_broken
        )
        if brief @ widths > PROMISE:
            return False
    return True


def _is_due(trial: Trial, errors: Errors, rounds: list[Round], goal: Goal, solves: Solves) -> bool:
    """Whether the cost is to be checked: once early, to guide refinement, and whenever it could end it."""
    candidate = trial.candidate
    if candidate.purpose is Purpose.GLANCE:
        return goal.promises and trial.result.success and errors.local <= SOUND and _sees_its_data(trial)
    earlier = chain([*rounds, Round(trial, None)])[:-1]
    is_last = len(earlier) >= goal.max_refinements or candidate.intervals >= goal.max_intervals
    if goal.promises and (is_last or solves.budget.is_dear or candidate.purpose is Purpose.FINISH):
        return is_sound(trial, errors)
    checks = [own.errors for own in earlier if own.errors and own.errors.is_checked]
    is_early = not checks or checks[-1].cost > max(goal.tol, 0.02 * checks[-1].local)
    return errors.local <= max(goal.tol, ROUGH * (is_early and not solves.budget.is_dear))


def _sees_its_data(trial: Trial) -> bool:
    """Whether the varying parameters are in the program as the user gave them."""
    for arc in trial.path.arcs.values():
        for signal in arc.model.visible(Kind.SIGNAL):
            profile = trial.candidate.meshing.profiles[signal.name]
            points = knots(profile, trial.path.horizons[arc.part.number])
            if profile.smooth or len(points) or (arc.model.is_free and len(profile.times)):
                return False
    return True


def _gain(trial: Trial, errors: Errors, own_gaps: dict[int, Gaps], goal: Goal, solves: Solves) -> Gain | None:
    """Solve with every interval halved, smoothing too, and with switches and touches free to move."""
    path, candidate, meshes, moving = trial.path, trial.candidate, {}, {}
    for number, structure in errors.structures.items():
        if not goal.freedom[number].points:
            continue
        part, switches, worst = path.arcs[number].part, structure.switches(), errors.violations[number]
        # A constraint that is broken between the points of both meshes would cost nothing on either.
        broken = np.flatnonzero((worst.amount > goal.tol) & (np.abs(np.abs(worst.tau - 0.5) - 0.25) < 0.2))
        unseen = overlooked(path.arcs[number], candidate.surveys[number])
        wanted = np.append(fractions_at(part, broken, worst.tau[broken]), unseen)
        meshes[number] = halved(candidate.meshing.meshes[number], switches).including(wanted)
        if can_slide(part):
            at = nearest(part.mesh, switches[among(switches, part.mesh)])
            # On a large mesh free switches are slow, and the short intervals beside them must do.
            at = at[part.held[at - 1] & part.held[at] & (not solves.budget.is_dear)]
            moving[number] = part.mesh[np.append(at, nearest(part.mesh, structure.passages))]
    if path.model.objective.is_constant() or not meshes:
        return Gain(0.0, {number: 0 * own for number, own in errors.dynamics.items()})
    if not solves.budget.allows_more():
        return None
    finer = candidate.on(meshes, moving=moving, smoothing=candidate.smoothing / 2, units=units.found(path))
    fine, start = solves.check(
        replace(finer, starts=(Start(path),), effort=Effort.DRAFT, settles=SETTLED * goal.tol)
    )
    if not fine.is_usable:
        return None
    found = gain(path, fine.path, start, own_gaps)
    if found.total > SOUND and _passages(errors) and not candidate.schedules:
        moved = solves.moved(fine)
        broken = max(violations(arc, solves.options.tol).amount.max() for arc in moved.path.arcs.values())
        if moved.is_usable and moved.path.point.f < path.point.f and broken <= SOUND:
            return found._replace(elsewhere=moved.path)
    return found
