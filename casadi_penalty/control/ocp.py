"""An optimal control problem: its phases, and the call that solves it."""

from __future__ import annotations

import difflib
import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.sampled import Sampled, course_of
from casadi_penalty.control.search import loop
from casadi_penalty.control.search.openings import Request
from casadi_penalty.control.search.solving import Solving
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement import constraints
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.statement import FreeTime, Stage, declarations, phase_of
from casadi_penalty.control.statement.symbols import When
from casadi_penalty.control.transcription.meshing import lay
from casadi_penalty.control.transcription.method import SETTINGS, Method
from casadi_penalty.control.transcription.program import horizons
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.sqp.options import DECLARED, Options

if TYPE_CHECKING:
    from casadi_penalty.control.flight.simulate import Flight


class Ocp(Stage):
    """An optimal control problem. Its transcription is chosen in `solve`."""

    def __init__(self, T: float | FreeTime = 1.0, t0: float | FreeTime = 0.0) -> None:
        """Start a problem over the times from `t0` to `t0 + T`."""
        super().__init__(Declarations(), "", T, t0)
        self._solving = Solving(declarations(self))

    def stage(self, name: str, T: float | FreeTime = 1.0, t0: float | FreeTime | None = None) -> Stage:
        """Add a phase, with its own states, dynamics and mesh. By default it starts as the last ends."""
        declared = declarations(self)
        if not isinstance(name, str) or not name or any(name == phase.name for phase in declared.phases):
            raise ValueError(f"Every phase needs a name of its own as its first argument, not {name!r}.")
        last = declared.phases[-1]
        follows = last if last.number or declared.states(last) else last.origin
        declared.revision += 1
        return Stage(declared, name, T, follows if t0 is None else t0)

    def link(self, first: Stage, second: Stage, names: Sequence[str] | None = None) -> None:
        """Make states go on from the end of one phase into another: those named, or all that share a name."""
        declared = declarations(self)
        if not all(isinstance(stage, Stage) and declarations(stage) is declared for stage in (first, second)):
            raise ValueError(f"link() takes two phases of this Ocp, not {first!r} and {second!r}.")
        before, after = (
            {state.name.removeprefix(phase.prefix): state for state in declared.states(phase)}
            for phase in map(phase_of, (first, second))
        )
        shared = [name for name in before if name in after]
        chosen = shared if names is None else [names] if isinstance(names, str) else list(names)
        if not chosen or set(chosen) - set(shared):
            raise ValueError(
                f"The states that the phases {first.name!r} and {second.name!r} share are "
                f"{', '.join(shared) or 'none'}. Tie others with subject_to(), at_tf() and at_t0()."
            )
        for name in chosen:
            if before[name].shape != after[name].shape:
                raise ValueError(f"The {before[name]} and the {after[name]} differ in size.")
        for name in chosen:
            gap = (after[name].symbols[When.START] - before[name].symbols[When.END]) / ca.DM(
                after[name].scale
            )
            label = f"the link from {before[name].name} to {after[name].name}"
            declared.rows += constraints.parse(declared.symbols, gap == 0, label, np.inf, 0, None)
        declared.revision += 1

    def solve(
        self,
        method: str | None = None,
        grid: Any = None,
        *,
        guess: OcpSolution | None = None,
        mesh_tol: float | None = None,
        max_intervals: int = 2000,
        max_refinements: int = 15,
        **options: Any,
    ) -> OcpSolution:
        """Solve, and raise `SolveError` on failure.

        With no `method` and no `grid`, a number of intervals or their end points, the cost is within 0.1% of
        the continuous problem's optimum. With `mesh_tol` the mesh is refined until its errors are below that.
        `guess` is an earlier solution to start from. `options` are the method's settings and the solver's.
        """
        named = frozenset(options.keys() & set(SETTINGS) | ({"method"} if method is not None else set()))
        chosen = Method.take("multiple_shooting" if method is None else method, options)
        parsed = parse_options({"error_on_fail": True} | options, Ocp.solve)
        if guess is not None and not isinstance(guess, Sampled):
            raise ValueError("guess must be an earlier solution. Use set_guess() for anything else.")
        if mesh_tol is not None and not (isinstance(mesh_tol, numbers.Real) and mesh_tol > 0):
            raise ValueError(f"mesh_tol must be a positive number, not {mesh_tol!r}.")
        for name, limit in (("max_intervals", max_intervals), ("max_refinements", max_refinements)):
            if not (isinstance(limit, numbers.Real) and limit >= 0):
                raise ValueError(f"{name} must be a number, 0 or more, not {limit!r}.")
        path, is_refined = guess and course_of(guess), getattr(guess, "refinement", None) is not None
        request = Request(chosen, named, grid, mesh_tol, max_intervals, max_refinements, path, is_refined)
        solution = loop.solve(self._solving, request, parsed)
        if parsed.error_on_fail and not solution.success:
            raise SolveError(f"Solver failed with {solution.status}. {solution.message}", solution)
        return solution

    def simulate(
        self,
        policy: Any = None,
        start: Any = None,
        parameters: Any = None,
        *,
        T: float | None = None,
        dt: float | None = None,
        estimator: Any = None,
        noise: Any = None,
        disturbance: Any = None,
        seed: Any = 0,
    ) -> Flight:
        """Integrate the dynamics accurately, under a solution, its `feedback`, an `Mpc` or f(t, state).

        `start` has the first states, and `parameters` the plant's own parameters and variables, by name.
        A controller or a function runs for the time `T`, by default the horizon. With `dt` the policy is
        asked once a step, at states that `estimator`, an `Mhe`, may supply. `noise` and `disturbance` are the
        standard deviations of a measurement and of what each step adds to the states, drawn from `seed`.
        """
        from casadi_penalty.control.flight.simulate import simulate  # it needs Mpc, which needs this class

        return simulate(
            declarations(self), policy, start, parameters, T, dt, estimator, noise, disturbance, seed
        )

    def to_nlp(
        self, method: str = "multiple_shooting", grid: Any = None, **settings: Any
    ) -> tuple[dict[str, Any], dict[str, Vector]]:
        """Return the transcription as an nlp dict and the arguments of its call, for any `nlpsol`."""
        chosen = Method.take(method, settings)
        for name in settings:
            raise ValueError(f"Method {method!r} has no setting {name!r}.")
        model = self._solving.stated()
        meshing = lay(model, declarations(self).profiles, chosen, grid, loop.INTERVALS)
        program = self._solving.program(model, meshing)
        if program.limits.soft(horizons(model, meshing.profiles)) is not None:
            raise ValueError("An nlp dict cannot hold soft constraints.")
        return dict(program.graph.nlp), program.arguments(meshing.profiles)


def parse_options(options: dict[str, Any], caller: Callable[..., Any]) -> Options:
    """As `Options.parse`, but a misspelt name may also be one of the caller's own keywords."""
    own = [*list(inspect.signature(caller).parameters)[1:-1], *SETTINGS]
    for name in options.keys() - DECLARED.keys():
        # N is what other toolboxes call the number of intervals.
        nearest = ["grid"] if name == "N" else difflib.get_close_matches(name, [*own, *DECLARED], n=1)
        if nearest and nearest[0] in own and nearest[0] != name:
            raise ValueError(f"Unknown option {name!r}. Did you mean {nearest[0]!r}?")
    if (parsed := Options.parse(options)).maximise:
        raise ValueError("An Ocp's objective is always minimised. To maximise a term, add its negative.")
    return parsed
