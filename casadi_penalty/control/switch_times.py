"""The times of a solution's switches as unknowns, so that they can follow a parameter.

With its switches held on mesh points, a bang-bang solution has no freedom left, and no derivative.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.sliding import can_slide
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.events import Events
from casadi_penalty.control.transcription.mesh import Mesh, among, nearest
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import MOVES, Transcription
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result


def freed(path: Trajectory) -> tuple[Trajectory, Result] | None:
    """Return the same solution in a program whose mesh points move with the controls' switches, if any."""
    old = path.transcription
    found = {number: own for number, arc in path.arcs.items() if (own := _with_switches(path, arc))}
    if not found:
        return None
    new = Transcription(old.model, old.meshes, old.samples, events=old.events | found)
    program, x0 = Program(new), np.zeros(new.variables.size)
    for key, block in old.variables.blocks.items():
        if key[1] != MOVES:
            x0[new.variables.blocks[key].positions] = path.point.x[block.positions]
    priced = path.horizons | {n: path.horizons[n]._replace(T=own.length) for n, own in new.events.items()}
    given: dict[str, Any] = program.limits.arguments(path.p) | {"soft": program.limits.prices(priced, path.p)}
    # The multipliers were not unique, and a solve finds those that place the switches. A control stays on its
    # bound meanwhile, since a polynomial would cheat its way past the switch.
    side = np.zeros(len(x0))
    for number in found:
        at = new.variables.blocks[number, Kind.CONTROL].positions
        side[at] = 1.0 * np.isclose(x0[at], given["ubx"][at]) - np.isclose(x0[at], given["lbx"][at])
    given |= {name: np.where(side, x0, given[name]) for name in ("lbx", "ubx")}
    solver = Solver(program.problem, Options(print_level=0, retry=False), lam_p=False)
    if not (result := solver.solve(x0=x0, p=path.p, **given)).success:
        return None
    point = result.point._replace(lam_x=np.where(side, side, result.point.lam_x))
    return Trajectory(program, path.p, point), result


def _with_switches(path: Trajectory, arc: Arc) -> Events | None:
    """Return None if the phase has no switch that is held."""
    part = arc.part
    if arc.model.discrete or arc.model.visible(Kind.SIGNAL) or not can_slide(part):
        return None
    events = part.events or Events((), (), (), (), (), arc.T)
    sampled = [own for sample, own in path.transcription.samples.items() if sample.phase == arc.number]
    fixed = part.mesh[np.unique(nearest(part.mesh, np.concatenate([[0, 1], events.fixed, *sampled])))]
    switches = Structure(path, arc).switches()
    held = switches[among(switches, part.mesh) & ~among(switches, np.union1d(fixed, events.free))]
    if not len(held):
        return None
    free = np.union1d(events.free, part.mesh[nearest(part.mesh, held)])
    return events._replace(fixed=tuple(fixed.tolist()), free=tuple(free.tolist()))


def placed(program: Program, p: Vector, point: Point) -> Trajectory:
    """Return a point of a program as a trajectory, on the mesh to which its free points have gone."""
    old, x = program.transcription, point.x.copy()
    meshes, events = dict(old.meshes), dict(old.events)
    moving = {number: part.motion for number, part in old.parts.items() if part.motion}
    for number, motion in moving.items():
        positions = old.variables.blocks[number, MOVES].positions.ravel()
        mesh, own = meshes[number], events[number]
        points, x[positions] = mesh.points + motion.moves @ x[positions], 0
        to = dict(zip(mesh.points.tolist(), points.tolist(), strict=True))
        meshes[number] = Mesh(points, mesh.methods)
        free, far, jumps = (tuple(to[at] for at in times) for times in (own.free, own.far, own.jumps))
        equations = tuple(equation._replace(at=to[equation.at]) for equation in own.equations)
        events[number] = own._replace(free=free, far=far, jumps=jumps, equations=equations)
    if moving:
        program = Program(Transcription(old.model, meshes, old.samples, events=events))
    return Trajectory(program, p, point._replace(x=x))
