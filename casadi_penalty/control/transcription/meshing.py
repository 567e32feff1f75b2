"""From the user's `method` and `grid` to the mesh of each phase."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.model import Dynamics, Model
from casadi_penalty.control.statement.profiles import Profile, on_mesh
from casadi_penalty.control.statement.symbols import Quantity
from casadi_penalty.control.transcription.mesh import SAME, Mesh, including, make_points
from casadi_penalty.control.transcription.method import Method


class Meshing(NamedTuple):
    meshes: dict[int, Mesh]
    # The fractions at which each sample is read.
    samples: dict[Quantity, Vector]
    # The guesses and values, with any Samples put on the grid.
    profiles: dict[str, Profile]


def lay(model: Model, profiles: Mapping[str, Profile], method: Method, grid: Any, default: int) -> Meshing:
    """`grid` is for every phase, or is a dict by the phases' names. None stands for `default` intervals."""
    names = [dynamics.phase.name for dynamics in model.phases.values()]
    grids = grid if isinstance(grid, Mapping) else dict.fromkeys(names, grid)
    for name in grids.keys() - set(names):
        raise ValueError(f"grid names {name!r}, but the phases are {', '.join(map(repr, names))}.")
    if all(dynamics.discrete for dynamics in model.phases.values()) and (
        method != Method(method.name) or not method.name.endswith("shooting")
    ):
        raise ValueError(
            "In discrete time there is nothing to integrate: "
            "the method is multiple_shooting or single_shooting, with no settings."
        )
    meshing = Meshing({}, model.sample_fractions(profiles), dict(profiles))
    for number, dynamics in model.phases.items():
        own = grids.get(dynamics.phase.name)
        if own is None and number in model.stepwise:
            raise ValueError(
                f"With set_next(), sum() or prev(), the steps{_of(dynamics)} are a part of the problem. "
                "Give their number as grid."
            )
        points = make_points(default if own is None else own, *dynamics.phase.expected(profiles))
        for quantities in dynamics.quantities.values() if own is not None else ():
            for quantity in (quantity for quantity in quantities if quantity.name in profiles):
                meshing.profiles[quantity.name] = on_mesh(profiles[quantity.name], points, quantity)
        wanted = [fractions for sample, fractions in meshing.samples.items() if sample.phase == number]
        whole = including(points, np.concatenate([np.zeros(0), *wanted]))
        if number in model.stepwise and len(whole) > len(points):
            t0, T = dynamics.phase.expected(profiles)
            time = t0 + T * np.setdiff1d(whole, points)[0]
            raise ValueError(f"The time {time:g} given to at() falls between two steps{_of(dynamics)}.")
        meshing.meshes[number] = Mesh.of(whole, _method(dynamics, method))
    return meshing


def knots(profile: Profile, horizon: Horizon) -> Vector:
    """Return the fractions of a phase at which a varying parameter jumps or, if it is joined, bends."""
    fractions = np.union1d(profile.fractions, (profile.times - horizon.t0) / horizon.T)
    fractions = np.concatenate([[0], fractions[(fractions > SAME) & (fractions < 1 - SAME)], [1]])
    at = fractions if profile.joined else (fractions[:-1] + fractions[1:]) / 2
    values = profile.read(at, horizon.t0 + horizon.T * at)
    pieces = np.diff(values, axis=0) / np.diff(at)[:, None] if profile.joined else values
    changes = np.abs(np.diff(pieces, axis=0)) > SAME * profile.joined * np.abs(pieces[1:])
    return fractions[1:-1][changes.any(axis=1)]


def _method(dynamics: Dynamics, method: Method) -> Method:
    if dynamics.discrete:
        return Method(method.name if method.name == "single_shooting" else "multiple_shooting")
    # `prev` means nothing for a control that changes within an interval.
    return replace(method, constant_controls=True) if dynamics.held and not method.holds_controls else method


def _of(dynamics: Dynamics) -> str:
    return f" of the phase {dynamics.phase.name!r}" if dynamics.number else ""
