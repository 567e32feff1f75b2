"""The discretisation error: each interval against an accurate integration from its own start."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import IN_PHASE, least_size, signs, variations
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept, stage
from casadi_penalty.control.transcription.interval import QUIET, Interval, Scheme
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import Part, Values

# Where in each interval to compare. Collocation is at its best at the end, so look inside too.
_STOPS = [0.2, 0.4, 0.6, 0.8, 1.0]
# The integrator's tolerance: at its tightest, and where only a large error matters.
TIGHTEST, _LOOSE = 1e-13, 1e-8
# It would step over a short pulse, so it takes at least one of these numbers of steps in an interval.
# Each number costs an integrator, so there are few.
_STEPS = (10, 40, 320, 2000)
# An answer with a larger error in one interval is far from the dynamics.
_FAR = 2e-2
# Simpson's rule on two panels, at points where no method collocates.
_PANELS, _SIMPSON = np.array([0, 0.2, 0.4, 0.7, 1]), np.array([[4, 16, 4, 0, 0], [4, 16, 10, 24, 6]]) / 60
# So many of the worst suspects are integrated accurately.
_SUSPECTS = 3
# An interval that needs more steps between two stops is cut instead.
_MOST_STEPS = 2000
# The size of an integrand that is 0 all along the path.
_NOTHING = 1e-12


class Gaps(NamedTuple):
    """An accurate integration of each interval, less the method's. The rows are the intervals."""

    # The largest in a state or an integral, relative to how much that varies. Infinite where none is known.
    relative: Vector
    # In each state at the interval's end, and in each integral.
    states: Vector
    integrals: Vector


def interval_errors(path: Trajectory, arc: Arc) -> Vector:
    return gaps(path, arc, TIGHTEST).relative


def gaps(path: Trajectory, arc: Arc, tol: float, numbers: Integers | None = None) -> Gaps:
    """`tol` is the integrator's. For only some `numbers`, the integrals are left out."""
    part, integrand = arc.part, path.program.graph.totals.integrands[arc.part.number]
    chosen, count = np.arange(part.intervals) if numbers is None else numbers, integrand.numel_out(0)
    size = arc.model.size(Kind.STATE)
    results = np.zeros((len(chosen), len(_STOPS) * size + count))
    if arc.model.discrete:
        return Gaps(np.zeros(len(chosen)), results[:, :size], results[:, :count])
    totals = _sizes_of_integrals(path, arc) if numbers is None else np.full(count, 1e300)
    # CasADi prints the inputs of a failed integration.
    with contextlib.redirect_stderr(io.StringIO()):
        for scheme, steps, where in _batches(part, chosen, thorough=numbers is None):
            build = partial(_compare, arc.model, scheme, integrand, tol, steps)
            compare = kept(integrand, ("compare", scheme, tol, steps), build)
            batches = [where]
            for batch in batches:
                try:
                    inputs = part.inputs(arc.values, scheme, chosen[batch])
                    results[batch] = at_each(compare, len(batch), *inputs, totals)[0].T
                except RuntimeError:
                    results[batch] = np.nan
                    batches += list(batch[:, None]) if len(batch) > 1 else []
    sizes = np.append(np.tile(variations(arc).x, len(_STOPS)), totals)
    relative = np.nan_to_num((np.abs(results) / sizes).max(axis=1), nan=np.inf, posinf=np.inf)
    return Gaps(relative, *np.hsplit(results[:, (len(_STOPS) - 1) * size :], [size]))


def integrals(path: Trajectory, arc: Arc, values: Values | None = None) -> Vector:
    """Return the method's own integrals, with a row for each interval."""
    part, integrand = arc.part, path.program.graph.totals.integrands[arc.part.number]
    table = np.zeros((part.intervals, integrand.numel_out(0)))
    for scheme, numbers in part.by_scheme(np.arange(part.intervals)) if table.size else ():
        inputs = part.inputs(values or arc.values, scheme, numbers)
        table[numbers] = at_each(stage(arc.model, scheme, integrand), len(numbers), *inputs)[1].T
    return table


def _sizes_of_integrals(path: Trajectory, arc: Arc) -> Vector:
    (x, u, z, q, c), spans, own = arc.values, variations(arc), integrals(path, arc)

    def change(share: float) -> Vector:
        moved = [
            v + share * span[:, None] * signs(v.shape) for v, span in zip((x, u, z), spans, strict=False)
        ]
        return np.nansum(np.abs(integrals(path, arc, Values._make([*moved, q, c])) - own), axis=0)

    sizes = np.maximum(np.nansum(np.abs(own), axis=0), least_size(change))
    return np.where(sizes > 1e-300, sizes, _NOTHING)


def _batches(part: Part, chosen: Integers, thorough: bool) -> Iterator[tuple[Scheme, int, Integers]]:
    """Sort some intervals by their scheme, and by the fewest steps that the integrator is to take in each."""
    wanted = IN_PHASE * np.diff(part.mesh)[chosen] * thorough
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
        return f"over its interval from t = {self.time:.4g}, a state is off by {self.error:.0%} of its range"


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
            residuals = (
                x[:, :, 2::2] - x[:, :, :1] - slopes @ _SIMPSON.T * arc.T * np.diff(part.mesh)[:, None]
            )
            sizes = variations(arc).x[:, None, None]
            screen = np.nan_to_num(np.abs(residuals / sizes).max(axis=(0, 2)), nan=np.inf)
        # The residual overstates the error of stiff dynamics, so it only names suspects.
        suspects = np.argsort(-screen)[: min((screen > limit / 2).sum(), _SUSPECTS)]
        if len(suspects) and (errors := gaps(path, arc, _LOOSE, suspects).relative).max() > limit:
            return Drift(errors.max(), arc.times(part.mesh[suspects[errors.argmax()]]).item())
    return None


def _dense(function: ca.Function) -> ca.Function:
    inputs = function.sx_in()
    return ca.Function(function.name(), inputs, [ca.densify(function(*inputs))])


def _compare(model: Dynamics, scheme: Scheme, integrand: ca.Function, tol: float, steps: int) -> ca.Function:
    """(One interval's inputs, the integrals' sizes) -> the gaps at each stop, and in the integrals."""
    interval, sizes = Interval(model, scheme, clipped=True), ca.SX.sym("sizes", integrand.numel_out(0))
    z0 = interval.consistent(0.0, *scheme.interpolate(interval, 0.0))
    options = {"abstol": tol, "reltol": tol, "max_step_size": 1 / steps, "max_num_steps": _MOST_STEPS} | QUIET
    true_x, _, true_integral = interval.flow("cvodes", options, integrand, z0, 1.0, _STOPS, sizes)
    x = ca.horzcat(*(scheme.interpolate(interval, tau)[0] for tau in _STOPS[:-1]), interval.x[:, -1])
    integral = scheme.equations(interval, integrand)[1]
    both = ca.vertcat(ca.vec(true_x - x), sizes * true_integral[:, -1] - integral)
    return ca.Function("compare", [*interval.inputs, sizes], [ca.densify(both)])
