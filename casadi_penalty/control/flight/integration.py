"""Integrate by CVODES, one stretch after another, each short enough to be kept as one polynomial."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.whole import EvaluationError, bind
from casadi_penalty.control.curve import NODES, TRANSFORM, tail
from casadi_penalty.control.transcription.interval import QUIET

# The integrator's tolerance, as a share of how far each state moves in a stretch.
_TOL = 1e-10
# Its steps are no longer than this share of a stretch, or it could pass over a pulse.
_LONGEST_STEP = 1 / 16
# A polynomial is this close to what it stands for, unless so many halvings do not get it there.
CLOSE, _HALVINGS = 1e-8, 20
# A stretch on which the integrator fails is halved so often, each time with a looser tolerance.
_RETRIES = 4
# No state is asked to be more exact than this share of the terms in its slope: twenty roundings.
_ROUNDING = 20 * np.finfo(float).eps


class Stuck(Exception):
    """The integration cannot go on from a place."""

    def __init__(self, place: float) -> None:
        self.place = place


class Flow:
    """dy/dτ = slope(τ, y, data) for τ from 0 to 1. It integrates the change of y, over a given size."""

    def __init__(self, slope: ca.Function) -> None:
        kind = ca.SX if slope.is_a("SXFunction") else ca.MX
        n, self.inputs = slope.numel_in(1), slope.numel_in(2)
        tau, change, y, sizes, data = (kind.sym("v", size) for size in (1, n, n, n, self.inputs))
        equations = {"t": tau, "x": change, "p": ca.vertcat(y, sizes, data)}
        equations["ode"] = ca.densify(slope(tau, y + sizes * change, data) / sizes)
        options = {"abstol": _TOL, "reltol": _TOL, "max_step_size": _LONGEST_STEP, "max_num_steps": 3000}
        integrator = ca.integrator("flow", "cvodes", equations, 0.0, [*NODES, 1.0], options | QUIET)
        given = ca.MX.sym("given", 2 * n + self.inputs)
        self.changes = ca.Function("changes", [given], [integrator(p=given)["xf"]])
        first, middle, last = (slope(at, y, data) for at in (0.02, 0.47, 0.98))
        by_y, by_data = (ca.fabs(ca.jacobian(middle, own)) for own in (y, data))
        # What is not known is NaN, and a bound may be infinite. Neither has a part in the slope.
        terms = by_y @ ca.fabs(y) + by_data @ ca.if_else(ca.fabs(data) < np.inf, ca.fabs(data), 0)
        moves = ca.fmax(ca.fmax(ca.fabs(first), ca.fabs(last)), ca.fabs(middle))
        outputs = [ca.densify(ca.fmax(moves, _ROUNDING / _TOL * terms)), ca.densify(by_y.T)]
        self.survey = ca.Function("survey", [equations["p"]], outputs)


class Stretch(NamedTuple):
    start: float
    end: float
    # A row for each of NODES.
    values: Vector


# (start, end) -> the flow's data, and whether polynomials have followed what those stand for.
Pose = Callable[[float, float], tuple[Vector, bool]]
# (y at NODES, the data) -> what to keep of a stretch, and whether polynomials can follow that.
Read = Callable[[Vector, Vector], tuple[Vector, bool]]


class March:
    """One integration. `y` is where it has got to."""

    def __init__(self, flow: Flow, y: Vector, scale: Vector) -> None:
        """`scale` is for a state whose size shows in no other way."""
        n = len(y)
        self._given = np.zeros(2 * n + flow.inputs)
        self.y, self._sizes, self._data = np.split(self._given, [n, 2 * n])
        self.y[:], self._scale = y, scale
        self._lowest, self._highest = y.copy(), y.copy()
        self._changes, self._moves, self._slopes = (
            np.zeros((len(NODES) + 1, n)),
            np.zeros(n),
            np.zeros((n, n)),
        )
        self._integrate = bind(flow.changes, [self._given], [self._changes.reshape(-1)])
        self._survey = bind(flow.survey, [self._given], [self._moves, self._slopes.reshape(-1)])

    def across(self, start: float, end: float, pose: Pose, read: Read) -> Iterator[Stretch]:
        """Yield stretches from `start` to `end`, which may be the smaller. Raise Stuck if that fails."""
        pending = [(start, end, 0, 0)]
        while pending:
            a, b, halvings, failures = pending.pop()
            self._data[:], smooth = pose(a, b)
            last = halvings >= _HALVINGS or abs(b - a) < 1e-11
            if smooth or last:
                path = self._path(failures)
                if path is not None:
                    values, smooth = read(path[:-1], self._data)
                    if last or (smooth and self._is_smooth(path[:-1])):
                        self.y[:] = path[-1]
                        yield Stretch(a, b, values)
                        continue
                elif (failures := failures + 1) > _RETRIES:
                    raise Stuck(a)
            pending += [((a + b) / 2, b, halvings + 1, failures), (a, (a + b) / 2, halvings + 1, failures)]

    def _path(self, failures: int) -> Any:
        """Return y at NODES and at the end, or None."""
        try:
            # CasADi prints the inputs of a failed integration.
            with contextlib.redirect_stderr(io.StringIO()):
                self._survey()
                self._sizes[:] = self._expected(failures)
                self._integrate()
        except EvaluationError:
            return None
        path = self.y + self._sizes * self._changes
        if not np.isfinite(path).all():
            return None
        self._lowest, self._highest = np.fmin(self._lowest, path.min(0)), np.fmax(self._highest, path.max(0))
        return path

    def _expected(self, failures: int) -> Vector:
        """Estimate how far each state will move, so that the tolerance depends on no unit or origin."""
        moves, slopes = (np.where(np.isfinite(own), own, 0) for own in (self._moves, self._slopes))
        reach = self._highest - self._lowest
        damping = 1 + slopes.diagonal()
        sizes = np.fmax(moves / damping, 2e-5 * np.abs(self.y) + 1e-6 * reach)
        # A state at rest is moved by those that drive it, and inherits their errors.
        for _ in range(3):
            sizes = np.maximum(sizes, 1e-2 * (slopes @ sizes) / damping)
        sizes = np.where(sizes > 1e-200, sizes, 1e-3 * self._scale)
        if failures:  # a switch may be about to move a state that has been still
            sizes = np.maximum(np.maximum(sizes, reach), self._scale * (failures > 1)) * 30 ** max(
                failures - 2, 0
            )
        return sizes

    def _is_smooth(self, values: Vector) -> bool:
        reach = self._highest - self._lowest
        size = np.maximum(np.minimum(reach, np.abs(values).max(axis=0)) + 1e-4 * reach, self._sizes)
        return bool((tail(TRANSFORM @ values) <= CLOSE * size).all())
