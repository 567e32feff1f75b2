"""Put mesh points on switches and on the touches of obstacles, for the solver to move.

On a fixed mesh a switch sticks to the nearest mesh point, since a control that is half on is wasteful. The
passing of a thin obstacle likewise sticks to the time at which the mesh is fine.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.transcription.mesh import Mesh, among, including, nearest
from casadi_penalty.control.transcription.transcription import Part

# A mesh point within this share of an interval of a switch is moved there. Otherwise one is added.
_NEAR = 0.3


def can_slide(part: Part) -> bool:
    return not (part.sequential or (part.model.rates and part.held.any()))


def aligned(mesh: Mesh, switches: Vector, kept: Vector) -> Mesh:
    """Return a mesh with a point at each switch, and constant controls on both sides of it."""
    points, taken = mesh.points.copy(), among(mesh.points, kept)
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
