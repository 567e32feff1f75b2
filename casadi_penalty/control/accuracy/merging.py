"""Join neighbouring intervals where one would do as well."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import variations
from casadi_penalty.control.accuracy.splitting import DEGREES, Freedom
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.mesh import Mesh, among
from casadi_penalty.control.transcription.method import Method

_TAUS = (1 - np.cos(np.pi * (np.arange(10) + 0.5) / 10)) / 2
# Collocation is less exact than the best fit, by about this factor.
_SAFETY = 10
# An error in a control reaches the states only through an integral.
_CONTROLS = 10


def merged(arc: Arc, structure: Structure, kept: Vector, free: Freedom, tol: float) -> Mesh:
    """Return a mesh that has the points `kept`, and those of the arc's own that the solution needs."""
    part = arc.part
    if not free.points:
        return Mesh(part.mesh, part.methods)
    fractions, numbers = arc.within(_TAUS)
    x, u, z, q, _ = arc.interpolate(fractions, numbers)
    spans = variations(arc)
    sizes = np.concatenate([spans.u, spans.z, np.abs(q).max(axis=1, initial=1e-300)])
    states, inputs = x.T / spans.x / tol, np.vstack([u, z, q]).T / sizes / tol

    def joined(first: int, last: int) -> Method | None:
        """Return the simplest method that can stand for the intervals from `first` up to `last`."""
        own, method = slice(first * len(_TAUS), last * len(_TAUS)), part.methods[first]
        local = 2 * (fractions[own] - part.mesh[first]) / (part.mesh[last] - part.mesh[first]) - 1
        if free.holding:
            method = replace(
                method,
                constant_controls=bool(structure.may_hold[first:last].all() and part.held[first:last].any()),
            )
        for trial in [replace(method, degree=degree) for degree in DEGREES] if free.degree else [method]:
            scheme = trial.scheme()
            if (
                _misfit(local, inputs[own], len(scheme.control_points) - 1) <= _CONTROLS
                and _misfit(local, states[own], scheme.local_order - 1) <= 1 / _SAFETY
            ):
                return trial
        return None

    fixed = among(part.mesh, kept)
    fixed[1:-1] |= np.array([structure.parts(k) for k in range(1, part.intervals)], bool)
    ends, points, methods = np.flatnonzero(fixed), [0], []
    while (first := points[-1]) < part.intervals:
        # Search by bisection for the longest run that can be joined.
        good, bad, method = first + 1, ends[np.searchsorted(ends, first, "right")] + 1, part.methods[first]
        trial = bad - 1
        while bad - good > 1:
            if found := joined(first, trial):
                good, method = trial, found
            else:
                bad = trial
            trial = min((good + bad) // 2, 2 * good - first)
        points.append(good)
        methods.append(method)
    return Mesh(part.mesh[points], tuple(methods))


def _misfit(at: Vector, values: Vector, degree: int) -> float:
    basis = legvander(at, degree)
    return float(np.abs(values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]).max(initial=0))
