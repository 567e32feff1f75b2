"""The choice of method: try shooting, check its answer, and turn to Radau with refinement if it is off."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.assessment import Assessment
from casadi_penalty.control.accuracy.error import drift
from casadi_penalty.control.accuracy.gain import halved
from casadi_penalty.control.accuracy.refinement import Refiner
from casadi_penalty.control.accuracy.splitting import Freedom
from casadi_penalty.control.run import Run
from casadi_penalty.control.solution import OcpSolution, inaccurate, result_of, trajectory_of
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.transcription.mesh import Mesh, including
from casadi_penalty.control.transcription.meshing import Meshing, knots
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.sqp.result import Status

# What a solve with no settings promises of the cost, and the tolerance to which it refines to keep that.
PROMISE, MESH_TOL = 1e-3, 1e-4
# Shooting's answer stands only if it breaks no constraint by more than this, and no interval's dynamics.
_SOUND = 1e-2
# Nor may the errors of all its intervals add up to more than this.
_ACCUMULATED = 3e-2
# Halving the intervals should lower that sum sixteenfold, and must by this much.
_FALL = 8
_BLOWN_UP = 1e4
_RADAU = Method("radau")


def freedoms(model: Model, degree: bool, holding: bool) -> dict[int, Freedom]:
    stepwise = model.stepwise
    return {n: Freedom(n not in stepwise, degree, holding and n not in stepwise) for n in model.phases}


def with_knots(model: Model, meshing: Meshing, most: float) -> tuple[Meshing, dict[int, Vector]]:
    """Add mesh points where a varying parameter jumps or bends. Also return those, and the samples'."""
    meshes, needed = dict(meshing.meshes), {}
    for number, mesh in meshes.items():
        own = knots(model.phases[number], meshing.profiles)
        if number in model.stepwise or len(own) > most / 2:
            own = np.zeros(0)
        samples = [at for sample, at in meshing.samples.items() if sample.phase == number]
        needed[number] = np.unique(np.concatenate([[0, 1], own, *samples]))
        meshes[number] = Mesh.of(including(mesh.points, own), mesh.methods[0])
    return meshing._replace(meshes=meshes, follow=True), needed


def by_radau(
    run: Run,
    meshing: Meshing,
    first: OcpSolution,
    sound: bool,
    most: float,
    refine: Callable[[Assessment], OcpSolution],
) -> OcpSolution:
    """Solve by Radau and `refine` that. `first` is shooting's answer, and the best start if `sound`."""
    model = run.rescaled(meshing, first if sound else None)
    meshes = {
        number: mesh
        if model.phases[number].discrete
        else Mesh.of(mesh.points, replace(_RADAU, constant_controls=number in model.stepwise))
        for number, mesh in meshing.meshes.items()
    }
    meshing = meshing._replace(meshes=meshes)

    def usual() -> Iterator[OcpSolution]:
        if sound:
            yield run.solve(model, meshing, first)
        yield run.best(model, meshing)

    def further() -> Iterator[OcpSolution]:
        # A mesh may be too coarse to be feasible, or have only false roots, which refinement loses.
        if fitted := run.along_simulation(model, meshing, most):
            yield run.solve(model, fitted, None)
        if not sound:
            yield run.solve(model, meshing, first)
        finer = {n: mesh if n in model.stepwise else halved(halved(mesh)) for n, mesh in meshes.items()}
        yield run.solve(model, meshing._replace(meshes=finer), run.guess)

    failures: list[OcpSolution] = []
    lost: list[OcpSolution] = []
    for attempts in (usual, further) if run.options.retry else (usual,):
        for solution in attempts():
            if solution.success:
                solution = refine(Assessment(run, meshing, solution))
                if solution.success or solution.status == Status.INACCURATE or run.is_spent(solution):
                    return solution
                lost.append(solution)
                break
            failures.append(solution)
            if run.is_spent(solution):
                break
        if run.is_spent(solution):
            break
    if lost:
        return lost[0]
    # Shooting's failure is the one to report, unless its steps have blown up.
    least = min(failures, key=lambda failure: result_of(failure).inf_pr)
    stands = not first.success and result_of(first).inf_pr <= _BLOWN_UP * result_of(least).inf_pr
    return refine(Assessment(run, meshing, first if stands else failures[0]))


def is_sound(solution: OcpSolution) -> bool:
    return solution.success and not drift(trajectory_of(solution), _SOUND)


def checked(run: Run, meshing: Meshing, first: OcpSolution, limits: tuple[int, int]) -> OcpSolution:
    """Return `first` if it is the continuous problem's optimum, as promised, and else find that."""
    if run.is_spent(first):
        return first
    model, sound = trajectory_of(first).model, is_sound(first)
    shooting = Assessment(run, meshing, first)
    # With no cost to vouch for them, the states themselves must keep the promise.
    allowed = PROMISE if model.objective.is_constant() else _ACCUMULATED
    stands = sound and max(shooting.error, shooting.violation) <= _SOUND and shooting.accumulated <= allowed
    # A fit is read for its parameters, in which the cost is flat, so its cost must be more exact.
    within = MESH_TOL / 10 if model.samples else PROMISE
    if stands and shooting.gain is not None and shooting.gain.total <= within / 2 and _converges(shooting):
        return first
    knotted, kept = with_knots(model, meshing, limits[0])
    last = by_radau(run, knotted, first, sound, limits[0], lambda start: refined(run, start, kept, limits))
    if not stands:
        return last
    if last.success:
        return first if abs(first.cost - last.cost) <= within * abs(last.cost) else last
    if shooting.gain is None:
        message = f"The cost could not be checked: a solve on a finer mesh ended with {last.status}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return first if shooting.gain is None or shooting.gain.total <= PROMISE else last


def _converges(shooting: Assessment) -> bool:
    """Whether the finer mesh has a smaller error, as it should. Two that miss a pulse agree in cost."""
    if shooting.accumulated <= PROMISE / 2 or shooting.finer is None:
        return True
    return shooting.finer.accumulated <= max(PROMISE / 2, shooting.accumulated / _FALL)


def refined(run: Run, start: Assessment, kept: dict[int, Vector], limits: tuple[int, int]) -> OcpSolution:
    """Refine as far as the promise needs. A solution that does not keep it is no success."""
    if not start.solution.success:
        return start.solution
    refiner = Refiner(run, freedoms(start.path.model, True, True), kept, *limits)
    last, refinement = refiner.refine(start, thin=False)
    solution = last.solution
    if solution.success and not last.meets(PROMISE):
        solution = inaccurate(
            solution,
            f"The answer is not known to be within {PROMISE:.1%} of the optimum: {refinement.message} "
            "Raise that limit, give a better guess, or name a method and a grid to take their answer.",
        )
    solution.refinement = refinement
    return solution
