"""From the rounds so far to the next candidate. These are pure functions."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.gain import level
from casadi_penalty.control.accuracy.merging import merged
from casadi_penalty.control.accuracy.ranges import overlooked
from casadi_penalty.control.accuracy.sliding import aligned, can_slide
from casadi_penalty.control.accuracy.splitting import Excess, Splitter, split
from casadi_penalty.control.search import switching, units
from casadi_penalty.control.search.candidate import (
    PROMISE,
    SOUND,
    Candidate,
    Effort,
    Goal,
    Purpose,
    Round,
    Start,
    chain,
)
from casadi_penalty.control.search.estimate import ROUGH, SETTLED, is_sound
from casadi_penalty.control.transcription.mesh import SAME, among, nearest

# One refinement aims to lower the largest error by no more than this factor.
_STRIDE = 1e-3
# The intervals that are left as they are may together use this share of the cost's tolerance.
_SHARE = 0.3
# A solution with an error above this may be a false root of its equations, and is no start for the next.
_ASTRAY = 0.5
# Merging is tried if it leaves no more than this share of the intervals, and gets so many more rounds.
_WORTH_MERGING, _ROUNDS_AFTER_MERGING = 0.75, 3
# Switches and touches are moved in at most so many rounds. More than so many switches are chatter.
_MOVING_ROUNDS, _MOST_SWITCHES = 8, 100
# Touches are moved once the obstacle holds the path to within this violation.
_HELD = 0.3
# The levels of the switches are changed at most this often.
_RESCHEDULINGS = 40


def keeps_promise(last: Round) -> bool:
    """The estimate must leave room for its own error. With no cost, the states must keep the promise."""
    (trial, errors), model = last, last.trial.path.model
    if errors is None or (model.objective.is_constant() and errors.accumulated > PROMISE):
        return False
    return is_sound(trial, errors) and errors.cost <= promise_for(trial.candidate) / 2


def promise_for(candidate: Candidate) -> float:
    """A fit is read for its parameters, in which the cost is flat, so a first answer must be more exact."""
    return PROMISE / 100 if candidate.purpose is Purpose.GLANCE and candidate.meshing.samples else PROMISE


def limit(rounds: list[Round], goal: Goal) -> str | None:
    """Return the user's limit that refinement has reached, if there is one."""
    last = rounds[-1].trial.candidate
    if last.intervals >= most_intervals(last, goal):
        return f"max_intervals = {goal.max_intervals}"
    count = sum(own.trial.candidate.purpose in (Purpose.REFINE, Purpose.THIN) for own in rounds)
    return f"max_refinements = {goal.max_refinements}" if count >= goal.max_refinements else None


def most_intervals(candidate: Candidate, goal: Goal) -> int:
    """The points that the data needs are not counted."""
    return int(min(goal.max_intervals, 1e9)) + candidate.knots


def propose(rounds: list[Round], goal: Goal, is_dear: bool) -> Candidate | None:
    """Return None if nothing more can come of the present opening, or need to."""
    rounds = chain(rounds)
    (trial, errors), purposes = rounds[-1], [own.trial.candidate.purpose for own in rounds]
    if purposes[-1] is Purpose.GLANCE:
        return None
    if errors and errors.doubts.attracting:
        return None
    if errors is None:
        return None if Purpose.THIN in purposes else _rescued(rounds)
    onward = replace(
        trial.candidate,
        units=units.found(trial.path),
        starts=(Start(trial.path),),
        effort=Effort.DRAFT,
        compares=False,
        moving={},
        smoothed=switching.sizes(trial.candidate, trial.path, trial.candidate.smoothed),
    )
    if purposes.count(Purpose.RESCHEDULE) < _RESCHEDULINGS and (
        other := switching.rescheduled(onward, rounds)
    ):
        return replace(other, purpose=Purpose.RESCHEDULE)
    if errors.doubts.switches and errors.local <= ROUGH:
        return None

    is_met = errors.within(goal.tol, goal.tol) or (is_dear and keeps_promise(rounds[-1]))
    is_over = limit(rounds, goal) or (Purpose.THIN in purposes[:-_ROUNDS_AFTER_MERGING])
    if not (is_met or is_over) and (finer := _refined(onward, rounds, goal, is_dear)):
        return finer
    if not trial.result.success:
        if purposes[-1] is Purpose.FINISH:
            return _rescued(rounds)
        is_wanted = is_met or not goal.promises or keeps_promise(rounds[-1])
        return (
            replace(onward, purpose=Purpose.FINISH, effort=Effort.DIRECT, units=trial.candidate.units)
            if is_wanted
            else None
        )
    if is_met and not (goal.promises or is_over or Purpose.THIN in purposes):
        return _thinned(onward, rounds[-1], goal)
    return None


def _rescued(rounds: list[Round]) -> Candidate | None:
    """After a solve that did not converge, smooth the switches, and then give the solver all its retries."""
    last, earlier = rounds[-1].trial, [own.trial.candidate for own in rounds]
    failed = replace(last.candidate, purpose=Purpose.RESCUE, moving={})
    usable = [own.trial for own in rounds if own.errors]
    if not last.candidate.smoothed or usable:
        is_near = bool(usable) and last.candidate.purpose is not Purpose.RESCHEDULE
        smooth = switching.smoothed(failed, usable[-1].path if usable else last.path, is_near)
        if smooth and all(own.smoothed.keys() != smooth.smoothed.keys() for own in earlier):
            return smooth
    if stairs := switching.with_stairs_pinned(failed, last):
        return stairs
    if usable and not any(own.effort is Effort.FULL for own in earlier[1:]):
        # A solution that cheats on its mesh can be a worse start than the opening's.
        return replace(failed, effort=Effort.FULL, starts=failed.starts + earlier[0].starts, compares=False)
    return None


def _refined(onward: Candidate, rounds: list[Round], goal: Goal, is_dear: bool) -> Candidate | None:
    """Cut or raise the intervals whose errors are too large, and let switches and touches move."""
    errors = rounds[-1].errors
    assert errors
    if errors.gain and (found := errors.gain.elsewhere):
        there = onward.on(found.transcription.meshes, purpose=Purpose.REFINE, starts=(Start(found),))
        if there.intervals <= most_intervals(onward, goal):
            return there
    # Smaller errors will change when the large ones are gone.
    tol = max(goal.tol, _STRIDE * min(errors.local, 1))
    # Once solves are dear, only what the promise needs is refined.
    local = SOUND / 2 if is_dear and not rounds[-1].trial.path.model.objective.is_constant() else tol
    tol = max(tol, PROMISE / 4) if is_dear else tol
    switches, touches = _to_move(rounds, goal)
    switches = {} if is_dear and not errors.is_checked else switches
    # The cost's error may be all in a switch or a touch that has not been free to move.
    is_stuck = bool(switches or touches) and not rounds[-1].trial.candidate.moving
    dynamics, splitters, old = _expected_errors(rounds), {}, onward.meshing.meshes
    if errors.gain and errors.gain.total > tol:
        # What a table holds between the times of the scan may be all of the cost's error.
        arcs = rounds[-1].trial.path.arcs
        seeing = {n: old[n].including(overlooked(arcs[n], onward.surveys[n])) for n in errors.structures}
        other = onward.on({n: mesh for n, mesh in seeing.items() if goal.freedom[n].points})
        if onward.intervals < other.intervals <= most_intervals(onward, goal):
            return replace(other, purpose=Purpose.REFINE)
    for number, structure in errors.structures.items():
        gains, broken = np.zeros(len(old[number].methods)), errors.violations[number]
        if errors.gain and errors.gain.total > tol + errors.blur and not is_stuck:
            gains = errors.gain.parts[number] / level(errors.gain.parts, _SHARE * tol)
        elif errors.is_checked and not errors.gain and errors.local <= local:
            gains += 2
        excess = Excess(dynamics[number] / local, broken.amount / local, gains)
        splitters[number] = Splitter(old[number], structure, excess, broken, goal.freedom[number], local)
        own = switches.get(number, np.zeros(0))
        splitters[number].spare(own[~among(own, old[number].points)])
    meshes = split(old, splitters, most_intervals(onward, goal) - sum(map(len, switches.values())))
    for number, own in switches.items():
        meshes[number] = aligned(meshes[number], own, onward.anchors(number))
    moving = {n: np.union1d(switches.get(n, []), touches.get(n, [])) for n in switches | touches}
    is_blurred = errors.blur > (tol if is_dear else _SHARE * goal.tol)
    if meshes == old and not (moving or is_blurred):
        return None
    starts = rounds[0].trial.candidate.starts * (errors.dynamic > _ASTRAY) + onward.starts
    smoothing = onward.smoothing / (10 if is_blurred else 1)
    return onward.on(
        meshes,
        purpose=Purpose.REFINE,
        starts=starts,
        moving=moving,
        smoothing=smoothing,
        settles=SETTLED * tol,
    )


def _to_move(rounds: list[Round], goal: Goal) -> tuple[dict[int, Vector], dict[int, Vector]]:
    """Return the switches and the touches that are not in their places yet, or may not be."""
    trial, errors = rounds[-1]
    assert errors
    switches: dict[int, Vector] = {}
    touches: dict[int, Vector] = {}
    moved = [own.errors for own in rounds if own.trial.candidate.moving and own.errors]
    if len(moved) >= _MOVING_ROUNDS:
        return switches, touches
    may_be_stuck = errors.is_checked and errors.cost > goal.tol
    for number, structure in errors.structures.items():
        part, free = trial.path.arcs[number].part, goal.freedom[number]
        if not (free.points and can_slide(part)):
            continue
        # A polynomial control would cheat its way past the switch.
        if part.held.all() or free.holding:
            own = structure.switches()
            sides = np.searchsorted(part.mesh, own + SAME * np.array([[-1], [1]])) - 1
            own = own[part.held.all() | structure.may_hold[sides].all(axis=0)]
            if 0 < len(own) <= _MOST_SWITCHES and (
                may_be_stuck or not (moved and among(own, part.mesh).all())
            ):
                switches[number] = own
        # The cost is flat in a touch's time, so it is in place once it has moved on a mesh that held it.
        is_placed = any(own.violation <= 0.1 * goal.tol**0.5 for own in moved)
        if errors.violation <= _HELD and (may_be_stuck or not is_placed) and len(own := structure.passages):
            touches[number] = part.mesh[nearest(part.mesh, own)]
    if trial.candidate.intervals + sum(map(len, switches.values())) >= most_intervals(trial.candidate, goal):
        return {}, touches
    return switches, touches


def _expected_errors(rounds: list[Round]) -> dict[int, Vector]:
    """A coarse mesh damps a fast oscillation, and then shows no error where that has died out.

    If the largest error has twice in a row moved on to an interval that was left alone, it is in all of them.
    """
    lately = [(own.trial.candidate.meshing.meshes, own.errors.dynamics) for own in rounds[-3:] if own.errors]
    if len(lately) < 3:
        return lately[-1][1]
    for (before, _), (meshes, dynamics) in pairwise(lately):
        largest, number = max((own.max(), n) for n, own in dynamics.items())
        k, points, old = dynamics[number].argmax(), meshes[number].points, before[number].points
        if largest <= ROUGH or not among(points[k : k + 2], old).all():
            return lately[-1][1]
    widths = np.diff(points)
    return dynamics | {number: np.where(widths > widths[k] / 2, largest, dynamics[number])}


def _thinned(onward: Candidate, last: Round, goal: Goal) -> Candidate | None:
    """Merge the intervals that one polynomial can stand for."""
    errors = last.errors
    assert errors
    meshes = {
        n: merged(last.trial.path.arcs[n], structure, onward.anchors(n), goal.freedom[n], goal.tol)
        for n, structure in errors.structures.items()
    }
    thin = onward.on(meshes, purpose=Purpose.THIN, settles=SETTLED * goal.tol)
    return thin if thin.intervals <= _WORTH_MERGING * onward.intervals else None
