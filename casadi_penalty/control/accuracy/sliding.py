"""Put mesh points on switches and on the touches of obstacles, by letting the solver move them.

On a fixed mesh a switch sticks to the nearest mesh point, since a control that is half on is wasteful. The
passing of a thin obstacle likewise sticks to the time at which the mesh is fine.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casadi_penalty.arrays import Vector
from casadi_penalty.control.run import Run
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.expressions import Graph
from casadi_penalty.control.transcription.mesh import SAME, Mesh, including, nearest
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.control.transcription.transcription import Part
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.reuse import LastSolver

# A mesh point within this share of an interval of a switch is moved there. Otherwise one is added.
_NEAR = 0.3
# A switch may go this share of the way to the next point that is fixed, or is a switch too.
_REACH = 0.45
# If one is stopped by that, it is given so many more tries.
_TRIES = 3
# The cost is flat in the switches' places, so it must settle well.
_SETTLED = 1e-8


def can_slide(part: Part) -> bool:
    return not (part.sequential or (part.model.rates and part.held.any()))


def slides_exactly(part: Part) -> bool:
    """Whether no number in the program depends on where the mesh points are."""
    model = part.model
    return (
        can_slide(part) and not model.visible(Kind.SIGNAL) and all(row.soft == np.inf for row in model.rows)
    )


def aligned(mesh: Mesh, switches: Vector, kept: Vector) -> Mesh:
    """Return a mesh with a point at each switch, and constant controls on both sides of it."""
    points, taken = mesh.points.copy(), _among(mesh.points, kept)
    for switch in switches:
        k, after = nearest(mesh.points, switch), np.searchsorted(mesh.points, switch)
        if not taken[k] and abs(mesh.points[k] - switch) < _NEAR * np.diff(mesh.points)[after - 1]:
            points[k], taken[k] = switch, True
    points = including(points, switches)
    methods = [mesh.methods[k] for k in np.searchsorted(mesh.points, (points[:-1] + points[1:]) / 2) - 1]
    for k in nearest(points, switches):
        methods[k - 1 : k + 1] = (
            method if method.holds_controls else replace(method, constant_controls=True)
            for method in methods[k - 1 : k + 1]
        )
    return Mesh(points, tuple(methods))


def slid(
    run: Run,
    model: Model,
    meshing: Meshing,
    guess: OcpSolution,
    switches: dict[int, Vector],
    kept: dict[int, Vector],
) -> tuple[Meshing, OcpSolution]:
    """Solve with some mesh points as unknowns, which take their neighbours along.

    Return the meshes that result, and a guess for them."""
    free = {
        n: _among(meshing.meshes[n].points, own) & ~_among(meshing.meshes[n].points, kept[n])
        for n, own in switches.items()
    }
    free = {number: own for number, own in free.items() if own.any()}
    for _ in range(_TRIES if free else 0):
        hats, lower, upper = {}, [], []
        for number, own in free.items():
            points = meshing.meshes[number].points
            anchors = points[own | _among(points, kept[number])]
            places = nearest(anchors, points[own])
            hats[number] = np.column_stack(
                [np.interp(points, anchors, np.arange(len(anchors)) == k) for k in places]
            )
            lower += list(_REACH * (anchors[places - 1] - anchors[places]))
            upper += list(_REACH * (anchors[places + 1] - anchors[places]))

        program, arguments = run.solving.start(model, meshing, guess)
        size, nothing = program.problem.n, np.zeros(len(lower))
        extra: dict[str, ArrayLike] = {"x0": nothing, "lam_x0": nothing, "lbx": lower, "ubx": upper}
        arguments |= {key: np.append(arguments[key], own) for key, own in extra.items() if key in arguments}
        graph = Graph(program.transcription, {n: ca.sparsify(ca.DM(own)) for n, own in hats.items()})
        result = run.draft(LastSolver(), Problem.from_nlp(graph.nlp), arguments, _SETTLED, watched=False)
        if not run.is_usable(result):
            break

        point, meshes = result.point, dict(meshing.meshes)
        moves = np.split(point.x[size:], np.cumsum([own.shape[1] for own in hats.values()])[:-1])
        for (number, own), move in zip(hats.items(), moves, strict=True):
            meshes[number] = Mesh(meshes[number].points + own @ move, meshes[number].methods)
        meshing, plain = (
            meshing._replace(meshes=meshes),
            point._replace(x=point.x[:size], lam_x=point.lam_x[:size]),
        )
        guess = OcpSolution(
            run.solving.program(model, meshing), arguments["p"], replace(result, point=plain, last=plain)
        )
        if np.all((point.x[size:] > 0.99 * np.array(lower)) & (point.x[size:] < 0.99 * np.array(upper))):
            break
    return meshing, guess


def _among(points: Vector, others: Vector) -> np.ndarray:
    return np.abs(others[nearest(others, points)] - points) <= SAME
