"""Solve an optimal control problem: transcribe it, solve the NLP, and refine the mesh."""

from __future__ import annotations

import difflib
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.solution import OcpSolution, Refinement
from casadi_penalty.control.statement.statement import FreeTime, Statement
from casadi_penalty.control.statement.symbols import GIVEN
from casadi_penalty.control.transcription.layout import Transfer
from casadi_penalty.control.transcription.mesh import make_mesh, refine
from casadi_penalty.control.transcription.method import SETTINGS, Method
from casadi_penalty.control.transcription.program import Program, horizon
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.options import DECLARED, Options


class Ocp(Statement):
    """An optimal control problem in continuous time. Its transcription is chosen in `solve`."""

    def __init__(self, T: float | FreeTime = 1.0, t0: float = 0.0) -> None:
        super().__init__(T, t0)
        self._built: tuple[int, Program] | None = None
        self._solver = LastSolver()

    def __getstate__(self) -> dict[str, Any]:
        """A copy, made with `copy.deepcopy`, builds its own transcription and solver."""
        return vars(self) | {"_built": None, "_solver": LastSolver()}

    def solve(
        self,
        method: str = "multiple_shooting",
        grid: Any = 50,
        *,
        guess: OcpSolution | None = None,
        mesh_tol: float | None = None,
        max_intervals: int = 2000,
        max_refinements: int = 15,
        **options: Any,
    ) -> OcpSolution:
        """Solve on `grid`, a number of intervals or their end points, and raise `SolveError` on failure.

        `guess` is an earlier solution to start from. With `mesh_tol` the mesh is refined until the
        discretisation error is below it. `options` are the method's settings and the solver's options.
        """
        chosen = Method.take(method, options)
        parsed = parse_options({"error_on_fail": True} | options, Ocp.solve)
        if guess is not None and not isinstance(guess, OcpSolution):
            raise ValueError("guess must be an earlier solution. Use set_guess() for anything else.")
        if mesh_tol is not None and not (isinstance(mesh_tol, numbers.Real) and mesh_tol > 0):
            raise ValueError(f"mesh_tol must be a positive number, not {mesh_tol!r}.")
        for name, limit in (("max_intervals", max_intervals), ("max_refinements", max_refinements)):
            if not (isinstance(limit, numbers.Real) and limit >= 0):
                raise ValueError(f"{name} must be a number, 0 or more, not {limit!r}.")
        solution = self._solve(chosen, make_mesh(grid, *horizon(self._profiles)), guess, parsed)
        if mesh_tol is not None:
            solution = self._refine(solution, mesh_tol, max_intervals, max_refinements, parsed)
        if parsed.error_on_fail and not solution.success:
            raise SolveError(f"Solver failed with {solution.status}. {solution.message}", solution)
        return solution

    def to_nlp(
        self, method: str = "multiple_shooting", grid: Any = 50, **settings: Any
    ) -> tuple[dict[str, Any], dict[str, Vector]]:
        """Return the transcription as an nlp dict and the arguments of its call, for any `nlpsol`."""
        chosen = Method.take(method, settings)
        for name in settings:
            raise ValueError(f"Method {method!r} has no setting {name!r}.")
        program = self._program(chosen, make_mesh(grid, *horizon(self._profiles)))
        if program.limits.soft(1.0) is not None:
            raise ValueError("An nlp dict cannot hold soft constraints.")
        return dict(program.graph.nlp), program.arguments(self._profiles)

    def _program(self, method: Method, mesh: Vector) -> Program:
        if self._built is None or self._built[0] != self._revision:
            model = self._freeze(self._rows)
        else:
            last = self._built[1]
            if last.transcription.method == method and np.array_equal(last.transcription.mesh, mesh):
                return last
            model = last.model
        self._built = self._revision, Program(Transcription(model, method, mesh))
        return self._built[1]

    def _solve(
        self, method: Method, mesh: Vector, guess: OcpSolution | None, options: Options
    ) -> OcpSolution:
        program, profiles = self._program(method, mesh), dict(self._profiles)
        if guess is not None:
            known = {own.name for group in guess._model.quantities.values() for own in group}
            for quantity in self._symbols.quantities.values():
                if quantity.kind not in GIVEN and quantity.name in known:
                    profiles[quantity.name] = guess._profile(quantity)
        arguments = program.arguments(profiles)
        if guess is not None and guess._model is program.model and guess._transcription.method == method:
            old, new = guess._transcription, program.transcription
            arguments["lam_x0"] = Transfer(old.variables, new.variables).multipliers(guess._point.lam_x)
            arguments["lam_g0"] = Transfer(old.rows, new.rows).multipliers(guess._point.lam_g)
        soft = program.limits.soft(horizon(self._profiles)[1])
        result = self._solver.solve(program.problem, options, None, **arguments, soft=soft)
        return OcpSolution(program, arguments["p"], result)

    def _refine(
        self,
        solution: OcpSolution,
        tolerance: float,
        max_intervals: int,
        max_refinements: int,
        options: Options,
    ) -> OcpSolution:
        intervals: list[int] = []
        errors: list[float] = []
        while solution.success:
            transcription = solution._transcription
            intervals.append(transcription.intervals)
            errors.append(solution.error)
            if errors[-1] <= tolerance:
                outcome = "met"
            elif intervals[-1] >= max_intervals:
                outcome = f"not met within max_intervals = {max_intervals}"
            elif len(intervals) > max_refinements:
                outcome = f"not met within max_refinements = {max_refinements}"
            else:
                order = transcription.scheme.local_order
                mesh = refine(transcription.mesh, solution.interval_errors, tolerance, order, max_intervals)
                solution = self._solve(transcription.method, mesh, solution, options)
                continue
            outcome += f": the error is {errors[-1]:.1e} on {intervals[-1]} intervals"
            break
        else:
            outcome = f"not met: the solve on {solution._transcription.intervals} intervals failed"
        met = solution.success and errors[-1] <= tolerance
        solution.refinement = Refinement(met, f"mesh_tol = {tolerance:g} {outcome}.", intervals, errors)
        if options.print_level:
            print(solution.refinement.message)
        return solution


def parse_options(options: dict[str, Any], caller: Callable[..., Any]) -> Options:
    """As `Options.parse`, but a misspelt name may also be one of the caller's own keywords."""
    own = [*list(inspect.signature(caller).parameters)[1:-1], *SETTINGS]
    for name in options.keys() - DECLARED.keys():
        # N is what other toolboxes call the number of intervals.
        nearest = ["grid"] if name == "N" else difflib.get_close_matches(name, [*own, *DECLARED], n=1)
        if nearest and nearest[0] in own and nearest[0] != name:
            raise ValueError(f"Unknown option {name!r}. Did you mean {nearest[0]!r}?")
    return Options.parse(options)
