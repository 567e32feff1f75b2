"""The ways in which a search begins. Each is made only once those before it have led nowhere."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control import simulation
from casadi_penalty.control.accuracy.gain import halved
from casadi_penalty.control.search import switching, units
from casadi_penalty.control.search.candidate import SOUND, Candidate, Effort, Purpose, Round, Start
from casadi_penalty.control.search.solves import Solves
from casadi_penalty.control.statement.model import given
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.signals import as_expressions
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.mesh import Mesh, among, including
from casadi_penalty.control.transcription.meshing import Meshing, knots
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.sqp.result import Point, Stop

# A mesh is cut to follow a simulation at most this often, which reaches jumps of 1e-8 of the horizon.
_CUTTINGS = 11
# A solve that took more iterations may have ended in another valley than that of the guess.
_WANDERED = 100
_SHOOTING, _RADAU = Method("multiple_shooting"), Method("radau")


class Request(NamedTuple):
    """What the user has asked of `Ocp.solve`."""

    method: Method
    # Which of "method" and the method's settings were given.
    named: frozenset[str]
    grid: Any
    mesh_tol: float | None
    max_intervals: int
    max_refinements: int
    # An earlier solution's trajectory, and whether that came from refinement.
    guess: Any
    guess_is_refined: bool


class Openings:
    def __init__(self, solves: Solves, request: Request, meshing: Meshing) -> None:
        self._solves, self._request, self._model = solves, request, solves.solving.stated()
        surveys = {number: solves.solving.survey(number) for number in self._model.phases}
        self._given = Candidate(Purpose.OPEN, meshing, surveys, {}, (Start(request.guess),), Effort.FULL)
        self._simulation: tuple[units.Units, Mapping[str, Profile] | None] | None = None

    def as_named(self) -> Iterator[Candidate]:
        """From the guesses and from simulation. States with no aim begin simulated."""
        is_aimless = simulation.has_no_aim(self._model, self._given.meshing.profiles)
        for simulated in (True, False) if is_aimless else (False, True):
            if not simulated:
                yield self._given
            elif self._request.guess is None and (guesses := self._simulated()[1]):
                yield replace(self._given, units=self._simulated()[0], starts=(Start(guesses=guesses),))

    def to_refine(self, rounds: list[Round]) -> Iterator[Candidate]:
        """`rounds` grows while this is read."""
        request, model = self._request, self._model
        if request.named or all(phase.discrete for phase in model.phases.values()):
            yield from (self._with_data(own, None) for own in self.as_named())
            return
        if request.mesh_tol is None and self._goes_on():
            guess = request.guess
            yield self._with_data(
                self._given.on(guess.transcription.meshes, units=units.found(guess), effort=Effort.BRIEF),
                guess,
            )

        own, guesses = self._simulated()
        starts = (Start(request.guess), *[Start(guesses=guesses)] * bool(guesses))
        brief = replace(self._given, units=own, starts=starts, effort=Effort.BRIEF, compares=True)
        # A callback sees the user's own scales.
        is_watched = self._solves.options.iteration_callback is not None
        yield replace(brief, purpose=Purpose.GLANCE, units={} if is_watched else own, kept=self._ends())
        glance, errors = rounds[-1]

        meshes = {
            number: Mesh.of(mesh.points, replace(_RADAU, constant_controls=number in model.stepwise))
            for number, mesh in brief.meshing.meshes.items()
            if not model.phases[number].discrete
        }
        radau = self._with_data(brief.on(meshes), glance.path if glance.is_usable else None)
        onward = replace(radau, starts=(Start(glance.path),), compares=False)
        if glance.result.iter_count > _WANDERED:
            onward = replace(radau, starts=onward.starts + radau.starts[:1], effort=Effort.DIRECT)
        is_sound = errors is not None and (errors.dynamic <= SOUND or bool(errors.doubts.switches))
        if errors and is_sound:
            onward = replace(onward, units=units.found(glance.path))
            yield (
                switching.pinned(onward, glance, errors.doubts) if radau.surveys == brief.surveys else onward
            )
        yield replace(radau, effort=Effort.DIRECT)
        if not self._solves.options.retry:
            return
        yield radau
        # A mesh may be too coarse to be feasible, or have only false roots, which refinement loses.
        if fitted := self._along_simulation(radau):
            yield fitted
        finer = {
            n: halved(halved(mesh)) for n, mesh in radau.meshing.meshes.items() if n not in model.stepwise
        }
        if (fine := radau.on(finer, compares=False)).intervals <= request.max_intervals:
            yield fine
        if glance.is_usable and not is_sound:
            yield onward
        if any(own.trial.result.stop is Stop.MAX_ITER for own in rounds):
            yield replace(radau, effort=Effort.FULL)

    def _goes_on(self) -> bool:
        """Whether the guess was refined for this very problem, so that its mesh is the best start."""
        guess, model = self._request.guess, self._model
        return (
            self._request.guess_is_refined
            and isinstance(guess, Trajectory)
            and (guess.model.symbols, guess.model.revision) == (model.symbols, model.revision)
            and all(part.methods[0].name == "radau" for part in guess.transcription.parts.values())
        )

    def _ends(self) -> dict[int, Vector]:
        """Return the ends of each phase, with the times given to `at`, and a grid that was named."""
        meshing, kept = self._given.meshing, {}
        for number, mesh in meshing.meshes.items():
            samples = [at for sample, at in meshing.samples.items() if sample.phase == number]
            is_named = self._request.grid is not None
            kept[number] = (
                mesh.points if is_named else including(np.array([0.0, 1]), np.concatenate([[0], *samples]))
            )
        return kept

    def _with_data(self, candidate: Candidate, path: Trajectory | None) -> Candidate:
        """Return a candidate that sees all its data: functions of time, and every row of an array."""
        profiles, surveys, kept = dict(candidate.meshing.profiles), dict(candidate.surveys), self._ends()
        meshes, jumps = {}, {}
        for number, phase in self._model.phases.items():
            if number in self._model.stepwise or not phase.visible(Kind.SIGNAL):
                continue
            guessed = phase.phase.expected(profiles)
            horizon = path.horizons[number] if path and phase.is_free else guessed
            start = min(horizon.t0, guessed.t0)
            timed = as_expressions(phase, profiles, start, max(sum(horizon), sum(guessed)) - start)
            profiles |= timed.profiles
            surveys[number], mesh, sudden = (
                self._solves.solving.survey(number, timed),
                candidate.meshing.meshes[number],
                [],
            )
            for signal in phase.visible(Kind.SIGNAL):
                points = knots(profile := given(signal, profiles), horizon)
                mesh = mesh.including(points)
                # What happens at given times has no fixed place in a free horizon.
                if not (phase.is_free and signal in timed.expressions):
                    kept[number] = including(kept[number], points)
                    sudden += [] if profile.joined else list(points)
            meshes[number], jumps[number] = mesh, np.unique(sudden)
            kept[number] = mesh.points[among(mesh.points, kept[number])]
        count = sum(len(mesh.points) - len(candidate.meshing.meshes[n].points) for n, mesh in meshes.items())
        exact = replace(candidate, meshing=candidate.meshing._replace(profiles=profiles))
        return exact.on(meshes, surveys=surveys, kept=kept, jumps=jumps, knots=count)

    def _simulated(self) -> tuple[units.Units, Mapping[str, Profile] | None]:
        """Return the units that are expected, and guesses from a simulation if there is one."""
        if self._simulation is None:
            own, guesses = units.expected(self._guessed(self._given, self._given.starts[0])), None
            scaled = replace(self._given, units=own)
            if self._request.guess is None and (guesses := self._simulate(scaled, False)):
                own = units.expected(*(self._guessed(scaled, at) for at in (Start(), Start(guesses=guesses))))
            self._simulation = own, guesses
        return self._simulation

    def _guessed(self, candidate: Candidate, start: Start) -> Trajectory:
        program, arguments = self._solves.posed(candidate, start)
        x, nothing = np.clip(arguments["x0"], arguments["lbx"], arguments["ubx"]), np.zeros(0)
        return Trajectory(program, arguments["p"], Point(x, 0.0, nothing, nothing, nothing))

    def _simulate(self, candidate: Candidate, exact: bool) -> dict[str, Profile] | None:
        # Some models that can be solved cannot be given to an integrator.
        with contextlib.suppress(RuntimeError):
            program, _ = self._solves.posed(candidate, Start())
            return simulation.simulated(program, candidate.meshing.profiles, exact)
        return None

    def _along_simulation(self, candidate: Candidate) -> Candidate | None:
        """Return guesses from a simulation, on meshes that are cut until they can follow it."""
        for _ in range(_CUTTINGS):
            meshes, stepwise = candidate.meshing.meshes, self._model.stepwise
            # A stiff state is far from straight within an interval.
            finer = {n: mesh if n in stepwise else halved(halved(mesh)) for n, mesh in meshes.items()}
            shooting = candidate.on({n: Mesh.of(mesh.points, _SHOOTING) for n, mesh in finer.items()})
            if not (self._solves.budget.allows_more() and (guesses := self._simulate(shooting, True))):
                return None
            found = replace(candidate, starts=(Start(guesses=guesses),))
            candidate = candidate.on(simulation.following(self._model, meshes, guesses))
            if candidate.meshing.meshes == meshes or candidate.intervals > self._request.max_intervals:
                break
        return found
