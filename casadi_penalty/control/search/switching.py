"""Pin the steps that a path meets, and smooth the switches that hold a solve up."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from casadi_penalty.control.accuracy.crossings import Crossings
from casadi_penalty.control.accuracy.errors import Doubts
from casadi_penalty.control.accuracy.schedule import Schedule
from casadi_penalty.control.accuracy.sliding import can_slide
from casadi_penalty.control.search.candidate import Candidate, Round, Start, Trial
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.mesh import Mesh, among

# Smoothing begins at the first share of a condition's variation if the path is far off, and else at the
# second. There a step's crossings are near enough to be pinned.
WIDE, NARROW = 0.1, 0.01
# More free crossings than this are chatter.
_MOST_CROSSINGS = 200
# A mesh point that is this close to a crossing, as a share of its interval, makes way for it.
_CROWDED = 0.2
_SQUEEZED = 1e-6


def pinned(candidate: Candidate, trial: Trial, doubts: Doubts, opening: bool = True) -> Candidate:
    """Return a candidate with the levels that a trial's path has, for the switches that are in doubt too."""
    switches, schedules = trial.candidate.pinned | doubts.switches, {}
    better = dict(doubts.sliding)
    for number, survey in candidate.surveys.items():
        if not switches.isdisjoint(survey.switches):
            crossings, jumps = (
                Crossings(trial.path.arcs[number], survey),
                candidate.jumps.get(number, np.zeros(0)),
            )
            schedules[number] = crossings.schedule(switches, candidate.kept[number], jumps, better, opening)
    # No equation holds a control to its side.
    confined = candidate.confined.union(better, (own for own in switches if Kind.CONTROL in own.kinds))
    smoothed = {own: size for own, size in candidate.smoothed.items() if own not in switches}
    return _scheduled(replace(candidate, confined=confined, smoothed=smoothed), schedules)


def with_stairs_pinned(candidate: Candidate, failed: Trial) -> Candidate | None:
    """Stairs cannot be smoothed, so their levels are read from the path at which a solve gave up."""
    stairs = {
        switch
        for number, survey in candidate.surveys.items()
        for switch in survey.switches
        if switch.is_stairs and switch not in candidate.pinned and number not in failed.path.model.stepwise
    }
    if not stairs or not np.isfinite(failed.path.point.g).all():
        return None
    other = pinned(replace(candidate, starts=(Start(failed.path),)), failed, Doubts(frozenset(stairs)))
    return other if _can_follow(other, failed.path) else None


def rescheduled(candidate: Candidate, rounds: list[Round]) -> Candidate | None:
    """Return the first change of the levels that the last round calls for, and that has not been tried."""
    trial, errors = rounds[-1]
    assert errors
    if errors.doubts.unpinned & candidate.smoothed.keys() and candidate.smoothing > NARROW:
        return replace(candidate, smoothing=max(candidate.smoothing / 3.2, NARROW))
    tried = {_order(own.trial.candidate) for own in rounds if own.errors}
    for other in _alternatives(candidate, trial, errors.doubts):
        if _order(other) not in tried and _can_follow(other, trial.path):
            return other
    return None


def smoothed(candidate: Candidate, path: Trajectory, is_near: bool) -> Candidate | None:
    """Return a candidate with its switches smoothed, if it has any. A path that `is_near` keeps its pins."""
    keeps = candidate.pinned if is_near else frozenset(own for own in candidate.pinned if own.is_known)
    switches = {
        switch
        for number, survey in candidate.surveys.items()
        for switch in survey.switches
        if not (switch.is_known or switch.is_stairs or switch in keeps or path.arcs[number].model.discrete)
    }
    if driving := {own for own in switches if not own.may_be_lifted} - candidate.smoothed.keys():
        switches = driving | candidate.smoothed.keys()
    if not switches:
        return None
    if not is_near:
        candidate = replace(candidate, schedules={}, confined=frozenset())
    own = sizes(candidate, path, switches, 0.0 if is_near else 1.0)
    return replace(candidate, smoothed=own, smoothing=NARROW if is_near else WIDE)


def can_smooth(candidate: Candidate) -> bool:
    """Whether there is a switch that could hold a solve up, and is still as it was written."""
    treated = candidate.pinned | candidate.smoothed.keys()
    switches = (switch for survey in candidate.surveys.values() for switch in survey.switches)
    return any(not (own.may_be_lifted or own.is_known or own.is_stairs or own in treated) for own in switches)


def sizes(
    candidate: Candidate, path: Trajectory, switches: Mapping[Switch, float] | set[Switch], least: float = 0.0
) -> dict[Switch, float]:
    """Return how much each of some conditions varies along a path."""
    found: dict[Switch, float] = {}
    for number, survey in candidate.surveys.items():
        if own := [switch for switch in survey.switches if switch in switches]:
            crossings = Crossings(path.arcs[number], survey)
            found |= {switch: crossings.size(switch, least) for switch in own}
    return found


def _alternatives(candidate: Candidate, trial: Trial, doubts: Doubts) -> Iterator[Candidate]:
    if doubts.switches:
        yield (read := pinned(candidate, trial, doubts, opening=bool(doubts.unpinned)))
        # A path that keeps crossing, whatever its levels, is best kept to one side.
        if doubts.disagreeing and not doubts.unpinned:
            yield replace(candidate, confined=candidate.confined | doubts.disagreeing)
            yield replace(read, confined=read.confined | doubts.disagreeing)
        return
    for number, k, direction in trial.pressed:
        schedule = candidate.schedules[number]
        yield (
            pushed := _scheduled(
                candidate, {number: schedule.pushed_on(k, direction, candidate.kept[number])}
            )
        )
        if len(pushed.schedules[number].crossings) < len(schedule.crossings):
            on_path = {own for own in schedule.crossings[k].levels if own.follows_path}
            yield replace(pushed, confined=pushed.confined | on_path)


def _scheduled(candidate: Candidate, schedules: Mapping[int, Schedule]) -> Candidate:
    """Return a candidate with new schedules, and with a mesh point at each of their crossings."""
    meshes, placed = {}, dict(candidate.schedules)
    for number, schedule in schedules.items():
        mesh, times = candidate.meshing.meshes[number], schedule.times
        widths = np.diff(mesh.points)
        apart = np.abs(mesh.points[:, None] - times).min(axis=1, initial=np.inf)
        room = np.minimum(np.append(widths, 1), np.append(1, widths))
        stays = among(mesh.points, candidate.kept[number]) | ((apart > _CROWDED * room) & (room > _SQUEEZED))
        thinned = Mesh(mesh.points[stays], tuple(mesh.methods[k] for k in np.flatnonzero(stays[:-1])))
        meshes[number] = thinned.including(times)
        placed[number] = schedule
    return candidate.on(meshes, schedules=placed, moving={})


def _order(candidate: Candidate) -> Hashable:
    orders = frozenset((n, own.order(candidate.kept[n])) for n, own in candidate.schedules.items())
    return orders, candidate.confined


def _can_follow(candidate: Candidate, path: Trajectory) -> bool:
    for number, schedule in candidate.schedules.items():
        free, part = sum(own.is_free for own in schedule.crossings), path.arcs[number].part
        if number in path.model.stepwise and not among(schedule.times, part.mesh).all():
            return False
        if free > _MOST_CROSSINGS or (free and (number in path.model.stepwise or not can_slide(part))):
            return False
    return True
