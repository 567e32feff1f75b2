"""Where a path passes a place at which its model changes as steeply as at a step, as with a sharp tanh.

The time of that sticks to where the mesh is fine, so the mesh must be free to move there.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import fractions_at, inputs_at, scan, variations
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept

# On a cliff a term makes this share of all its change, and makes it so many times faster than the states do.
_HEIGHT, _STEEP = 0.03, 30
# A smaller change, as a share of the term itself, has no effect on the cost.
_SLIGHT = 1e-4


def cliffs(arc: Arc, integrand: ca.Function) -> Vector:
    """Return their fractions of the phase."""
    model, (numbers, taus) = arc.model, scan(arc.part, 4)
    fractions = fractions_at(arc.part, numbers, taus)
    t, x, u, z, q, c = inputs_at(arc, fractions, numbers)
    terms, count = kept(integrand, "terms", lambda: _terms(model, integrand)), len(t) - 1
    # A given time keeps its place in the mesh, unless a variable can shift it.
    is_timed = bool(model.size(Kind.VARIABLE))
    held = u[:, :-1], z[:, :-1], q[:, :-1], c
    before = at_each(terms, count, t[:-1], x[:, :-1], *held)[0]
    after = at_each(terms, count, t[1:] if is_timed else t[:-1], x[:, 1:], *held)[0]
    changes = np.nan_to_num(np.abs(after - before), posinf=0)
    shares = changes / (changes.sum(axis=1, keepdims=True) + 1e-300)
    strides = np.maximum((np.abs(np.diff(x)) / variations(arc).x[:, None]).max(axis=0), np.diff(fractions))
    shares[changes.sum(axis=1) <= _SLIGHT * np.nan_to_num(np.abs(before), posinf=0).max(axis=1)] = 0
    steep = np.where(shares > _STEEP * strides, shares, 0).max(axis=0)
    (where,) = np.nonzero(steep)
    # The scan has each mesh point twice, which does not end a cliff.
    runs = np.split(where, np.flatnonzero(np.diff(where) > 2) + 1)
    return np.array([np.average(fractions[k], weights=steep[k]) for k in runs if steep[k].sum() > _HEIGHT])


def _terms(model: Dynamics, integrand: ca.Function) -> ca.Function:
    inputs = model.ode.sx_in()
    rows = model.pointwise("rows", ca.vertcat(ca.SX(0, 1), *(row.expression for row in model.rows)))
    terms = ca.vertcat(*(function(*inputs) for function in (model.ode, integrand, rows)))
    return ca.Function("terms", inputs, [ca.densify(terms)])
