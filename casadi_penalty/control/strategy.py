"""What `Ocp.solve` does with what the user has named: keep it, and choose the rest."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from casadi_penalty.control.accuracy import automatic
from casadi_penalty.control.accuracy.assessment import Assessment
from casadi_penalty.control.accuracy.error import drift
from casadi_penalty.control.accuracy.refinement import Refiner
from casadi_penalty.control.run import Run
from casadi_penalty.control.sampled import course_of
from casadi_penalty.control.solution import OcpSolution, result_of, trajectory_of
from casadi_penalty.control.solving import Solving
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.meshing import Meshing, lay
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.sqp import log
from casadi_penalty.sqp.options import Options

INTERVALS = 50
# The solver's own errors must be well below the mesh's, as far as rounding allows.
_BELOW_MESH, _TIGHTEST = 1e-2, 1e-11


class Request(NamedTuple):
    method: Method
    # Which of "method" and the method's settings the user gave.
    named: frozenset[str]
    grid: Any
    mesh_tol: float | None
    # max_intervals and max_refinements.
    limits: tuple[int, int]


def solve(solving: Solving, request: Request, guess: OcpSolution | None, options: Options) -> OcpSolution:
    model = solving.model()
    meshing = lay(model, solving.declared.profiles, request.method, request.grid, INTERVALS)
    # Of all the solves, only the one that is returned is summed up.
    inner = options if options.print_level > 1 else replace(options, print_level=0, print_time=False)
    if request.mesh_tol is not None:
        inner = replace(inner, tol=min(inner.tol, max(_BELOW_MESH * request.mesh_tol, _TIGHTEST)))
    is_free = not request.named and request.grid is None
    run = Run(
        solving,
        guess,
        inner,
        request.mesh_tol or automatic.MESH_TOL,
        watched=request.mesh_tol is not None or not is_free,
    )

    if request.mesh_tol is not None:
        solution = _to_tolerance(run, solving, meshing, request)
    elif is_free:
        solution = _by_default(run, solving, meshing, request)
    else:
        solution = run.first(meshing)
        if solution.success and (found := drift(trajectory_of(solution))):
            warnings.warn(
                f"This answer is far from the dynamics: {found}. Try a finer grid, "
                'method="radau" if they are stiff, or solve() with no method and no grid.',
                RuntimeWarning,
                stacklevel=3,
            )
    if options.print_level < 2:
        log.summarise(result_of(solution), options)
    if options.print_level and solution.refinement:
        if not request.named:
            print(f"The method is {trajectory_of(solution).transcription}.", end=" ")
        print(solution.refinement.message)
    return solution


def _by_default(run: Run, solving: Solving, meshing: Meshing, request: Request) -> OcpSolution:
    model = solving.model()
    if (
        run.guess is not None
        and isinstance(old := course_of(run.guess), Trajectory)
        and old in solving.chosen
    ):
        # Shooting was found wanting last time, and that mesh is the best start for this one.
        again, kept = automatic.with_knots(model, meshing, request.limits[0])
        if old.model.revision == model.revision and solving.chosen[old] == again.meshes:
            again = again._replace(meshes=old.transcription.meshes)
            start = Assessment(run, again, run.solve(old.model, again, run.guess))
            if (solution := automatic.refined(run, start, kept, request.limits)).success:
                solving.chosen[trajectory_of(solution)] = solving.chosen[old]
                return solution
    solution = automatic.checked(run, meshing, run.opening(meshing), request.limits)
    if solution.success and solution.refinement:
        solving.chosen[trajectory_of(solution)] = automatic.with_knots(model, meshing, request.limits[0])[
            0
        ].meshes
    return solution


def _to_tolerance(run: Run, solving: Solving, meshing: Meshing, request: Request) -> OcpSolution:
    model, named = solving.model(), request.named
    knotted, kept = automatic.with_knots(model, meshing, request.limits[0])
    if request.grid is not None:
        kept = {number: mesh.points for number, mesh in knotted.meshes.items()}
    # A polynomial control cannot follow a switch, so even a named Radau may hold it there.
    holding = not named or (request.method.name == "radau" and "constant_controls" not in named)
    freedom = automatic.freedoms(model, degree=not named, holding=holding)

    def refine(start: Assessment) -> OcpSolution:
        last, refinement = Refiner(run, freedom, kept, *request.limits).refine(start, thin=True)
        last.solution.refinement = refinement
        return last.solution

    if named or all(phase.discrete for phase in model.phases.values()):
        return refine(Assessment(run, knotted, run.first(knotted)))
    if run.is_spent(first := run.opening(meshing)):
        return refine(Assessment(run, meshing, first))
    return automatic.by_radau(run, knotted, first, automatic.is_sound(first), request.limits[0], refine)
