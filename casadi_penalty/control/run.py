"""The solves behind one call of `Ocp.solve`: where they start, and how far they go."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control import simulation
from casadi_penalty.control.accuracy.error import drift
from casadi_penalty.control.solution import OcpSolution, trajectory_of
from casadi_penalty.control.solving import Solving
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.mesh import Mesh
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result, Status

# Two answers whose costs differ by less than this share are equally good.
_ALIKE = 1e-3
# A draft's most iterations, the number over which its cost must have settled, and its relative violation.
_DRAFT, _LATELY, _FEASIBLE = 150, 4, 1e-6
# A mesh is cut to follow a simulation at most this often, which reaches jumps of 1e-8 of the horizon.
_CUTTINGS, _SHOOTING = 11, Method("multiple_shooting")


class Run:
    """They share the call's guess, its options and its time limit."""

    def __init__(
        self, solving: Solving, guess: OcpSolution | None, options: Options, mesh_tol: float, watched: bool
    ) -> None:
        """With `watched` a callback sees every solve but the checks, and otherwise only the first."""
        self.solving, self.guess, self.options, self._watched = solving, guess, options, watched
        self.mesh_tol = mesh_tol
        self._deadline, self._count = perf_counter() + options.max_wall_time, 0
        self._simulated: dict[str, Profile] | None = None
        self._has_simulated = guess is not None

    @property
    def is_over(self) -> bool:
        return perf_counter() >= self._deadline

    def is_spent(self, solution: OcpSolution) -> bool:
        """Whether a solve was ended by the user, or by a limit that the user has lowered."""
        lowered = solution.status == Status.MAX_ITER and self.options.max_iter < Options.max_iter
        return lowered or solution.status in (Status.USER_STOP, Status.MAX_TIME)

    def is_usable(self, result: Result) -> bool:
        """Whether a draft shows what its mesh gives."""
        return result.success or (
            result.status is Status.MAX_ITER and result.iter_count < self.options.max_iter
        )

    def options_for(self, watched: bool) -> Options:
        """Return the options of the next solve."""
        options, callback = self.options, self.options.iteration_callback
        if self._count:
            # These two are made for the first program's sizes.
            fits = watched and self._watched and not isinstance(callback, ca.Function)
            options = replace(options, equality=None, iteration_callback=callback if fits else None)
        self._count += 1
        return replace(options, max_wall_time=max(self._deadline - perf_counter(), 1e-9))

    def solve(self, model: Model, meshing: Meshing, guess: OcpSolution | None) -> OcpSolution:
        (program, arguments), options = self.solving.start(model, meshing, guess), self.options_for(True)
        result = self.solving.solver(program).solve(program.problem, options, None, **arguments)
        if self._count > 1 and result.status is Status.USER_STOP and options.iteration_callback is None:
            raise KeyboardInterrupt
        return OcpSolution(program, arguments["p"], result)

    def finish(self, meshing: Meshing, draft: OcpSolution) -> OcpSolution:
        """Take a draft to the solver's tolerance."""
        return self.solve(trajectory_of(draft).model, meshing, draft)

    def sketch(
        self, model: Model, meshing: Meshing, guess: OcpSolution, share: float, watched: bool = True
    ) -> tuple[OcpSolution, Vector]:
        """Return a draft of a solution, and the point that it started from."""
        program, arguments = self.solving.start(model, meshing, guess)
        result = self.draft(self.solving.solver(program), program.problem, arguments, share, watched)
        start = np.clip(arguments["x0"], arguments["lbx"], arguments["ubx"])
        return OcpSolution(program, arguments["p"], result), start

    def draft(
        self, solver: LastSolver, problem: Problem, arguments: dict[str, Any], share: float, watched: bool
    ) -> Result:
        """Solve until the cost has settled to a share of itself, for the last digits can be slow to come.

        The status is then MAX_ITER. It is that too if a `watched` draft is feasible when its budget ends.
        """
        options, costs = self.options_for(watched), []
        lbg, ubg, soft = (arguments[key] for key in ("lbg", "ubg", "soft"))

        def watch(point: Point) -> bool:
            gaps = np.maximum(lbg - point.g, point.g - ubg)[... if soft is None else soft == np.inf]
            costs.append(point.f if gaps.max(initial=0) <= _FEASIBLE * np.abs(point.x).max() else np.nan)
            return has_settled() or bool(options.iteration_callback and options.iteration_callback(point))

        def has_settled() -> bool:
            return len(costs) > _LATELY and np.ptp(costs[-_LATELY:]) <= share * abs(costs[-1])

        budget = min(options.max_iter, _DRAFT)
        brief = replace(options, iteration_callback=watch, max_iter=budget, retry=False)
        result = solver.solve(problem, brief, None, **arguments)
        if result.status is Status.MAX_ITER:
            return replace(result, status=Status.STALLED) if np.isnan(costs[-1]) or not watched else result
        if result.status is Status.USER_STOP and has_settled():
            return replace(result, status=Status.MAX_ITER, point=result.last)
        if result.status is Status.USER_STOP and options.iteration_callback is None:
            raise KeyboardInterrupt
        return result

    def first(self, meshing: Meshing) -> OcpSolution:
        """Solve from one start, and if that fails from the other. States with no aim begin simulated."""
        model, failures = self.solving.model(), []
        order = (True, False) if simulation.has_no_aim(model, meshing.profiles) else (False, True)
        for simulate in order:
            if not simulate:
                solution = self.solve(model, meshing, self.guess)
            elif guesses := self._simulation(model, meshing):
                started = meshing._replace(profiles=meshing.profiles | guesses)
                solution = self.solve(self.rescaled(meshing, None), started, None)
            else:
                continue
            if solution.success:
                return solution
            failures.append(solution)
            if self.is_spent(solution) or not self.options.retry:
                break
        return failures[0]

    def opening(self, meshing: Meshing) -> OcpSolution:
        """Return the first answer for a call that names no method. A callback sees the user's own scales."""
        watched = self.options.iteration_callback is not None
        return self.best(self.solving.model() if watched else self.rescaled(meshing, None), meshing)

    def best(self, model: Model, meshing: Meshing) -> OcpSolution:
        """Solve from the guesses and from simulation, and return the better of the two."""
        plain = self.solve(model, meshing, self.guess)
        if (
            self.is_spent(plain)
            or not self.options.retry
            or not (guesses := self._simulation(model, meshing))
        ):
            return plain
        other = self.solve(model, meshing._replace(profiles=meshing.profiles | guesses), None)
        if not (plain.success and other.success):
            return other if other.success or other.status == Status.USER_STOP else plain
        if abs(other.cost - plain.cost) <= _ALIKE * abs(plain.cost):
            return plain
        # A cost that comes from cheating on the dynamics counts for nothing.
        ranks = [
            (found.error if (found := drift(trajectory_of(own))) else 0, own.cost) for own in (other, plain)
        ]
        return other if ranks[0] <= ranks[1] else plain

    def rescaled(self, meshing: Meshing, solution: OcpSolution | None) -> Model:
        """Return the model with the states scaled from simulation, and from a solution."""
        model = self.solving.model()
        known = [self._simulation(model, meshing) or {}]
        if solution is not None:
            states = [state for phase in model.phases.values() for state in phase.visible(Kind.STATE)]
            known.append(trajectory_of(solution).guesses(states))
        return self.solving.model(simulation.scales(model, *known))

    def along_simulation(self, model: Model, meshing: Meshing, most: float) -> Meshing | None:
        """Return guesses from a simulation, on meshes that are cut until they can follow it."""
        for _ in range(_CUTTINGS):
            shooting = {n: Mesh.of(mesh.points, _SHOOTING) for n, mesh in meshing.meshes.items()}
            program, guesses = self.solving.program(model, meshing._replace(meshes=shooting)), None
            with contextlib.suppress(RuntimeError):
                guesses = simulation.simulated(program, meshing.profiles, exact=True)
            if not guesses:
                return None
            found = meshing._replace(profiles=meshing.profiles | guesses)
            finer = simulation.following(model, meshing.meshes, guesses)
            if finer == meshing.meshes or sum(len(mesh.methods) for mesh in finer.values()) > most:
                break
            meshing = meshing._replace(meshes=finer)
        return found

    def _simulation(self, model: Model, meshing: Meshing) -> dict[str, Profile] | None:
        if not self._has_simulated:
            self._has_simulated = True
            # Some models that can be solved cannot be given to an integrator.
            with contextlib.suppress(RuntimeError):
                self._simulated = simulation.simulated(self.solving.program(model, meshing), meshing.profiles)
        return self._simulated
