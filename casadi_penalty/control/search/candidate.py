"""What the search passes round: its goal, a program to solve, and what came of that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.errors import Errors
from casadi_penalty.control.accuracy.schedule import Schedule
from casadi_penalty.control.accuracy.splitting import Freedom
from casadi_penalty.control.statement.model import Unit
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.rewriting import Treatment
from casadi_penalty.control.statement.survey import Survey
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.events import Equation, Events
from casadi_penalty.control.transcription.mesh import Mesh, among, nearest
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.sqp.result import Result

# What a solve with no settings promises of the cost, and the tolerance to which it refines to keep that.
PROMISE, MESH_TOL = 1e-3, 1e-4
# An answer keeps it only if no constraint, and no interval's dynamics, is off by more than this.
SOUND = 1e-2
_NONE = np.zeros(0)


class Goal(NamedTuple):
    tol: float
    # Whether success means the promise. Under the user's `mesh_tol` it means that the last mesh was solved.
    promises: bool
    freedom: dict[int, Freedom]
    max_intervals: int
    max_refinements: int


class Purpose(Enum):
    """Why a candidate is solved."""

    # The first two begin afresh. A glance is shooting on the default grid, which is never refined.
    GLANCE = auto()
    OPEN = auto()
    REFINE = auto()
    RESCHEDULE = auto()
    RESCUE = auto()
    FINISH = auto()
    THIN = auto()


class Effort(Enum):
    # Until the cost has settled, for the last digits can be slow to come.
    DRAFT = auto()
    # To the solver's tolerance: in one run, with its retries, or with all that the user allows.
    DIRECT = auto()
    BRIEF = auto()
    FULL = auto()


class Start(NamedTuple):
    """An earlier solution, or guesses in place of the user's, or neither."""

    path: Any = None
    guesses: Mapping[str, Profile] | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """The dicts are by phase, and times are fractions of it."""

    purpose: Purpose
    meshing: Meshing
    surveys: Mapping[int, Survey]
    units: Mapping[Quantity, Unit]
    # They are tried until one is solved or, with `compares`, all of them.
    starts: tuple[Start, ...]
    effort: Effort
    compares: bool = False
    # A draft ends when its cost has settled to this share.
    settles: float = MESH_TOL / 10
    # The points that every mesh must have, and those of them at which the data jumps.
    kept: Mapping[int, Vector] = field(default_factory=dict)
    jumps: Mapping[int, Vector] = field(default_factory=dict)
    # How many mesh points are there for the data.
    knots: int = 0
    # Switches of the controls and touches of constraints, whose times are unknowns in this solve.
    moving: Mapping[int, Vector] = field(default_factory=dict)
    schedules: Mapping[int, Schedule] = field(default_factory=dict)
    confined: frozenset[Switch] = frozenset()
    # How much each smoothed switch's condition varies, and the share of that over which it is smoothed.
    smoothed: Mapping[Switch, float] = field(default_factory=dict)
    smoothing: float = 0.0

    @property
    def pinned(self) -> frozenset[Switch]:
        return frozenset(switch for schedule in self.schedules.values() for switch in schedule.first)

    @property
    def treatment(self) -> Treatment:
        return Treatment(self.pinned, self.confined, frozenset(self.smoothed))

    @property
    def intervals(self) -> int:
        return sum(len(mesh.methods) for mesh in self.meshing.meshes.values())

    def on(self, meshes: Mapping[int, Mesh], **changes: Any) -> Candidate:
        """Return this with other meshes for some phases."""
        return replace(
            self, meshing=self.meshing._replace(meshes={**self.meshing.meshes, **meshes}), **changes
        )

    def anchors(self, number: int) -> Vector:
        """Return the points that refinement must leave in place."""
        return np.union1d(self.kept[number], self.schedules[number].times if number in self.schedules else [])

    def profiles(self) -> dict[str, Profile]:
        """Return the guesses and the values, with each switch's level or width."""

        def settings(number: int, switches: list[Switch]) -> Profile:
            schedule = self.schedules.get(number, Schedule({}))
            return Profile(
                lambda at, _: np.column_stack(
                    [
                        schedule.levels(own, at)
                        if own in schedule.first
                        else np.full(len(at), self.smoothing * self.smoothed.get(own, 0))
                        for own in switches
                    ]
                )
            )

        return self.meshing.profiles | {
            own.settings.name: settings(n, own.switches) for n, own in self.surveys.items() if own.settings
        }

    def events(self, lengths: Mapping[int, float]) -> dict[int, Events]:
        """`lengths` are those that are expected of the phases whose soft constraints have a price in time."""
        found = {}
        for number, kept in self.kept.items():
            mesh = self.meshing.meshes[number].points
            crossings = self.schedules.get(number, Schedule({})).crossings

            def points(times: Any, mesh: Vector = mesh) -> tuple[float, ...]:
                return tuple(mesh[np.unique(nearest(mesh, np.array(times, float)))].tolist())

            far = points([own.at for own in crossings if own.is_free])
            moving = np.array(points(self.moving.get(number, _NONE)))
            free = points([*far, *moving[~among(moving, self.anchors(number))]])
            jumps = points([*self.jumps.get(number, _NONE), *(own.at for own in crossings)])
            equations = tuple(
                Equation(points([own.at])[0], *own.equation)
                for own in crossings
                # A confined state has its level on both sides of the point, which is that equation.
                if own.equation
                and (own.equation[0] not in self.confined or Kind.ALGEBRAIC in own.equation[0].kinds)
            )
            if free or jumps or number in lengths:
                fixed = points([*kept, *(own.at for own in crossings if not own.is_free)])
                found[number] = Events(fixed, free, far, jumps, equations, lengths.get(number, 1.0))
        return found


class Trial(NamedTuple):
    # With its mesh as the solve left it.
    candidate: Candidate
    path: Trajectory
    result: Result
    # Whether it shows what its mesh gives: it has converged, or is a feasible draft.
    is_usable: bool
    # The crossings that have come up against a neighbour: (phase, number in the schedule, direction).
    pressed: tuple[tuple[int, int, int], ...] = ()


class Round(NamedTuple):
    trial: Trial
    # None for a trial that is not usable, or that the budget left no time for.
    errors: Errors | None


def chain(rounds: list[Round]) -> list[Round]:
    """Return the rounds since the search last began afresh."""
    first = max(
        k for k, own in enumerate(rounds) if own.trial.candidate.purpose in (Purpose.GLANCE, Purpose.OPEN)
    )
    return rounds[first:]
