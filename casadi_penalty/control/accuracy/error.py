"""The discretisation error: each interval against an accurate integration from its own start."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import leggauss

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.interval import QUIET, Interval, Scheme
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import Part

# Where in each interval to compare. Collocation is at its best at the end, so look inside too.
_STOPS = [0.2, 0.4, 0.6, 0.8, 1.0]
# The integrator's tolerance: at its tightest, and where only a large error matters.
TIGHTEST, _LOOSE = 1e-13, 1e-8
# It would step over a short pulse, so it takes at least so many steps in a phase. Each number of steps
# in an interval costs an integrator, so there are few.
_IN_PHASE, _STEPS = 2000, (10, 40, 320, 2000)
# An answer with a larger error in one interval is far from the dynamics.
_FAR = 2e-2
# Simpson's rule on two panels, at points where no method collocates.
_PANELS, _SIMPSON = np.array([0, 0.2, 0.4, 0.7, 1]), np.array([[4, 16, 4, 0, 0], [4, 16, 10, 24, 6]]) / 60
# So many of the worst suspects are integrated accurately.
_SUSPECTS = 3
_NODES, _WEIGHTS = leggauss(12)


def interval_errors(
    path: Trajectory, arc: Arc, tol: float = TIGHTEST, numbers: Integers | None = None
) -> Vector:
    """Return each interval's largest error in a state or an integral, relative to that one's size.

    The size is the largest magnitude over the horizon, or the scale if that is larger. The error is
    infinite where the integration fails. For only some `numbers`, the integrals are left out.
    """
    part, integrand = arc.part, path.program.graph.totals.integrands[arc.part.number]
    chosen, count = np.arange(part.intervals) if numbers is None else numbers, integrand.numel_out(0)
    if arc.model.discrete:
        return np.zeros(len(chosen))
    results = np.full((len(chosen), len(_STOPS) * arc.model.size(Kind.STATE) + 2 * count), np.nan)
    # CasADi prints the inputs of a failed integration.
    with contextlib.redirect_stderr(io.StringIO()):
        for scheme, steps, where in _batches(part, chosen, thorough=numbers is None):
            build = partial(_compare, arc.model, scheme, integrand, tol, steps)
            compare = kept(integrand, ("compare", scheme, tol, steps), build)
            batches = [where]
            for batch in batches:
                try:
                    inputs = part.inputs(arc.values, scheme, chosen[batch])
                    results[batch] = at_each(compare, len(batch), *inputs)[0].T
                except RuntimeError:
                    batches += list(batch[:, None]) if len(batch) > 1 else []
    errors, integrals = np.hsplit(results, [results.shape[1] - count])
    totals = np.nansum(np.abs(integrals), axis=0) if numbers is None else np.full(count, np.inf)
    sizes = np.append(np.tile(np.abs(arc.values.x).max(axis=1), len(_STOPS)), totals)
    return np.nan_to_num((np.abs(errors) / np.maximum(sizes, 1)).max(axis=1), nan=np.inf, posinf=np.inf)


def _batches(part: Part, chosen: Integers, thorough: bool) -> Iterator[tuple[Scheme, int, Integers]]:
    """Sort some intervals by their scheme, and by the fewest steps that the integrator is to take in each."""
    wanted = _IN_PHASE * np.diff(part.mesh)[chosen] * thorough
    levels = np.minimum(np.searchsorted(_STEPS, wanted - 1e-6), len(_STEPS) - 1)
    for scheme, where in part.by_scheme(chosen):
        for level in np.unique(levels[where]):
            yield scheme, _STEPS[level], where[levels[where] == level]


class Drift(NamedTuple):
    """An error in the states, and the time at which its interval starts."""

    error: float
    time: float

    def __str__(self) -> str:
        if np.isinf(self.error):
            return f"they cannot be integrated over its interval from t = {self.time:.4g}"
        return f"over its interval from t = {self.time:.4g}, a state is off by {self.error:.0%} of its size"


def drift(path: Trajectory, limit: float = _FAR) -> Drift | None:
    """Return an error that is above the limit, if there is one. This is cheap where there is none."""
    for arc in path.arcs.values():
        part, model = arc.part, arc.model
        if model.discrete or part.methods[0].integrator in ("cvodes", "idas"):
            continue
        fractions, numbers = arc.within(_PANELS)
        values = arc.interpolate(fractions, numbers)
        ode = kept(model, "slopes", partial(_dense, model.ode))
        slopes = at_each(ode, len(numbers), arc.times(fractions), *values)[0]
        x, slopes = (own.reshape(-1, part.intervals, len(_PANELS)) for own in (values.x, slopes))
        with np.errstate(all="ignore"):
            gaps = x[:, :, 2::2] - x[:, :, :1] - slopes @ _SIMPSON.T * arc.T * np.diff(part.mesh)[:, None]
            sizes = np.abs(arc.values.x).max(axis=1, initial=1)[:, None, None]
            screen = np.nan_to_num(np.abs(gaps / sizes).max(axis=(0, 2)), nan=np.inf)
        # The residual overstates the error of stiff dynamics, so it only names suspects.
        suspects = np.argsort(-screen)[: min((screen > limit / 2).sum(), _SUSPECTS)]
        if len(suspects) and (errors := interval_errors(path, arc, _LOOSE, suspects)).max() > limit:
            return Drift(errors.max(), arc.times(part.mesh[suspects[errors.argmax()]]).item())
    return None


def signal_errors(arc: Arc, profiles: Mapping[str, Profile]) -> Vector:
    """Return what each interval misses of the integral of a parameter that is a function of time."""
    errors, widths = np.zeros(arc.part.intervals), np.diff(arc.part.mesh)
    # Gauss's rule, on panels as short as the integrator's steps would be.
    panels = np.ceil(_IN_PHASE / len(_NODES) * widths).astype(int)
    lengths = np.repeat(widths / panels, panels)
    starts, firsts = np.cumsum(lengths) - lengths, np.cumsum(panels) - panels
    for signal in arc.model.visible(Kind.SIGNAL):
        if profiles[signal.name].smooth and not arc.model.discrete:
            fractions = (starts[:, None] + np.outer(lengths, _NODES + 1) / 2).ravel()
            t0, T = arc.model.phase.expected(profiles)
            true = profiles[signal.name].read(fractions, t0 + T * fractions).T
            means = true.reshape(signal.size, len(lengths), -1) @ _WEIGHTS / 2
            means = np.add.reduceat(means, firsts, axis=1) / panels
            used = arc.values.q[arc.model.entries(signal)].reshape(signal.size, -1, 2).mean(axis=2)
            sizes = np.abs(true).max(axis=1, keepdims=True, initial=1e-300)
            errors = np.maximum(errors, (np.abs(means - used) / sizes).max(axis=0) * widths)
    return errors


def _dense(function: ca.Function) -> ca.Function:
    inputs = function.sx_in()
    return ca.Function(function.name(), inputs, [ca.densify(function(*inputs))])


def _compare(model: Dynamics, scheme: Scheme, integrand: ca.Function, tol: float, steps: int) -> ca.Function:
    """One interval's inputs -> the gaps at each stop and in the integrals, then the integrals."""
    interval = Interval(model, scheme, clipped=True)
    z0 = interval.consistent(0.0, *scheme.interpolate(interval, 0.0))
    options = {"abstol": tol, "reltol": tol, "max_step_size": 1 / steps} | QUIET
    true_x, _, true_integral = interval.flow("cvodes", options, integrand, z0, 1.0, _STOPS)
    x = ca.horzcat(*(scheme.interpolate(interval, tau)[0] for tau in _STOPS[:-1]), interval.x[:, -1])
    integral = scheme.equations(interval, integrand)[1]
    gaps = ca.vertcat(ca.vec(x - true_x), integral - true_integral[:, -1], integral)
    return ca.Function("compare", interval.inputs, [ca.densify(gaps)])
