"""The discretisation error: each interval against an accurate integration from its own start."""

from __future__ import annotations

import contextlib
import io

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.transcription.expressions import Graph

# Where in each interval to compare. Collocation is at its best at the end, so look inside too.
_STOPS = [0.2, 0.4, 0.6, 0.8, 1.0]
_ACCURATE = {"abstol": 1e-13, "reltol": 1e-13, "disable_internal_warnings": True, "show_eval_warnings": False}


def interval_errors(graph: Graph, states: Vector, inputs: list[Vector]) -> Vector:
    """Return each interval's largest error in a state or an integral, relative to that one's size.

    The size is the largest magnitude over the horizon, or the scale if that is larger. The error is
    infinite where the integration fails.
    """
    interval, scheme, integrand = graph.interval, graph.interval.scheme, graph.totals.integrand
    z0 = interval.consistent(0.0, *scheme.interpolate(interval, 0.0))
    true_x, _, true_integral = interval.flow("cvodes", _ACCURATE, integrand, z0, 1.0, _STOPS)
    x = ca.horzcat(*(scheme.interpolate(interval, tau)[0] for tau in _STOPS[:-1]), interval.x[:, -1])
    integral = scheme.equations(interval, integrand)[1]
    gaps = ca.vertcat(ca.vec(x - true_x), integral - true_integral[:, -1])
    compare = ca.Function("compare", interval.inputs, [ca.vertcat(gaps, integral)])

    *own, constants = inputs
    count = own[0].shape[1] // interval.x.size2()
    results = np.full((count, compare.numel_out(0)), np.nan)
    pieces = zip(*(np.hsplit(values, count) for values in own), strict=True)
    # CasADi prints the inputs of a failed integration.
    with contextlib.redirect_stderr(io.StringIO()):
        for number, arguments in enumerate(pieces):
            with contextlib.suppress(RuntimeError):
                results[number] = compare(*arguments, constants).nonzeros()
    errors, integrals = np.hsplit(results, [gaps.numel()])
    sizes = np.append(np.tile(np.abs(states).max(axis=1), len(_STOPS)), np.nansum(np.abs(integrals), axis=0))
    return np.nan_to_num((np.abs(errors) / np.maximum(sizes, 1)).max(axis=1), nan=np.inf, posinf=np.inf)
