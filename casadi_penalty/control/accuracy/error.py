"""The discretisation error: each interval against an accurate integration from its own start."""

from __future__ import annotations

import contextlib
import io

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.interval import Interval, Scheme

# Where in each interval to compare. Collocation is at its best at the end, so look inside too.
_STOPS = [0.2, 0.4, 0.6, 0.8, 1.0]
_ACCURATE = {"abstol": 1e-13, "reltol": 1e-13, "disable_internal_warnings": True, "show_eval_warnings": False}


def interval_errors(path: Trajectory, arc: Arc) -> Vector:
    """Return each interval's largest error in a state or an integral, relative to that one's size.

    The size is the largest magnitude over the horizon, or the scale if that is larger. The error is
    infinite where the integration fails.
    """
    part, integrand = arc.part, path.program.graph.totals.integrands[arc.part.number]
    if arc.model.discrete:
        return np.zeros(part.intervals)
    count = integrand.numel_out(0)
    results = np.full((part.intervals, len(_STOPS) * arc.model.size(Kind.STATE) + 2 * count), np.nan)
    # CasADi prints the inputs of a failed integration.
    with contextlib.redirect_stderr(io.StringIO()):
        for scheme, numbers in part.by_scheme(np.arange(part.intervals)):
            compare = kept(integrand, ("compare", scheme), lambda: _compare(arc.model, scheme, integrand))  # noqa: B023
            for number in numbers:
                with contextlib.suppress(RuntimeError):
                    results[number] = at_each(compare, 1, *part.inputs(arc.values, scheme, number[None]))[
                        0
                    ].ravel()
    errors, integrals = np.hsplit(results, [results.shape[1] - count])
    sizes = np.append(
        np.tile(np.abs(arc.values.x).max(axis=1), len(_STOPS)), np.nansum(np.abs(integrals), axis=0)
    )
    return np.nan_to_num((np.abs(errors) / np.maximum(sizes, 1)).max(axis=1), nan=np.inf, posinf=np.inf)


def _compare(model: Dynamics, scheme: Scheme, integrand: ca.Function) -> ca.Function:
    """One interval's inputs -> the gaps at each stop and in the integrals, then the integrals."""
    interval = Interval(model, scheme, clipped=True)
    z0 = interval.consistent(0.0, *scheme.interpolate(interval, 0.0))
    true_x, _, true_integral = interval.flow("cvodes", _ACCURATE, integrand, z0, 1.0, _STOPS)
    x = ca.horzcat(*(scheme.interpolate(interval, tau)[0] for tau in _STOPS[:-1]), interval.x[:, -1])
    integral = scheme.equations(interval, integrand)[1]
    gaps = ca.vertcat(ca.vec(x - true_x), integral - true_integral[:, -1], integral)
    return ca.Function("compare", interval.inputs, [ca.densify(gaps)])
