"""Where a solution is not smooth: its junctions, its switches, its touches and its singular arcs."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.cliffs import cliffs
from casadi_penalty.control.accuracy.violation import path_rows
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.expressions import kept

# A control jumps if it changes across one interval by this share of its range.
_JUMP = 0.2
# A touch lasts less than this share of the phase.
_BRIEF = 0.02


class Structure:
    """Which constraints are active at each point of one phase, and what follows from that."""

    def __init__(self, path: Trajectory, arc: Arc) -> None:
        part, rows = arc.part, path_rows(arc.model)
        self._arc, self._rows = arc, rows
        held_at = [own.points if len(own.points) > 1 else own.state_points for own in part.schemes]
        counts = np.array(list(map(len, held_at)))[part.kinds]
        self._first = np.append(0, np.cumsum(counts))
        self._taus = np.concatenate([held_at[kind] for kind in part.kinds])
        active = rows.active(arc, np.repeat(np.arange(part.intervals), counts), self._taus)
        self._active = active[0] | active[1]
        # The rows that come to or leave a limit between each point and the next.
        self._changes = (active[:, :, 1:] != active[:, :, :-1]).any(axis=0) & ~rows.equalities[:, None]

        self._integrand = integrand = path.program.graph.totals.integrands[part.number]
        linear = kept(integrand, "linear", lambda: _linear(arc.model, integrand))
        decided = rows.controls.T @ self._active | self._active[~rows.on_controls].any(axis=0)
        # Whether the cost's slope in some control is 0 throughout an interval, and so does not decide it.
        self.singular = np.logical_and.reduceat((~decided[linear]).any(axis=0), self._first[:-1])
        # A control that is constant over an interval cannot follow a limit that changes along it. And one
        # whose rate matters should be continuous.
        self.may_hold_briefly = bool(
            arc.model.size(Kind.CONTROL) and not (arc.model.rates or (rows.mixed & rows.equalities).any())
        )
        follows = np.logical_or.reduceat(self._active[rows.mixed].any(axis=0), self._first[:-1])
        self.may_hold = ~follows & self.may_hold_briefly
        self._range = np.maximum(np.ptp(arc.values.u, axis=1), 1e-6)

    def is_active(self, interval: int, row: int) -> bool:
        """Whether a row is at its limit at all points of an interval."""
        return bool(self._active[row, self._first[interval] : self._first[interval + 1]].all())

    def has_control(self, row: int) -> bool:
        return bool(self._rows.on_controls[row])

    def is_obstacle(self, interval: int, row: int) -> bool:
        """Whether a row has no control, and is at its limit at no more than one point of an interval."""
        own = self._active[row, self._first[interval] : self._first[interval + 1]]
        return not self._rows.on_controls[row] and own.sum() <= 1

    def junctions(self, interval: int) -> list[tuple[float, float, bool]]:
        """Return the pairs of τ between which the active rows change, and whether one has a control."""
        first, last = self._first[interval : interval + 2]
        found = []
        for point in range(max(first - 1, 0), min(last, len(self._taus) - 1)):
            if (rows := self._changes[:, point]).any():
                early, late = (
                    self._taus[point] * (point >= first),
                    self._taus[point + 1] if point + 1 < last else 1,
                )
                found.append((float(early), float(late), bool((rows & self._rows.on_controls).any())))
        return found

    def parts(self, interval: int) -> bool:
        """Whether the active rows change at the start of an interval."""
        return bool(self._changes[:, max(self._first[interval] - 1, 0) : self._first[interval]].any())

    def switches(self) -> Vector:
        """Return the fractions at which a control jumps to or from a limit."""
        part, u, places = self._arc.part, self._arc.values.u, []
        steps = (np.abs(np.diff(u, axis=1)) / self._range[:, None]).max(axis=0, initial=0)
        changes = np.flatnonzero(self._changes[self._rows.on_controls].any(axis=0))
        for k in np.unique(np.searchsorted(self._first, [changes, changes + 1], "right") - 1).tolist():
            if (tau := self.switch(k)) is not None:
                places.append(k + tau)
            elif k and self.parts(k) and steps[part.points[Kind.CONTROL].first[k] - 1] > _JUMP:
                places += [] if self.switch(k - 1) else [k]
        return np.interp(places, np.arange(len(part.mesh)), part.mesh)

    @cached_property
    def cliffs(self) -> Vector:
        return cliffs(self._arc, self._integrand)

    @property
    def passages(self) -> Vector:
        """The fractions of the touches and the cliffs: brief events, whose times stick to the mesh."""
        return np.append(self._touches(), self.cliffs)

    def _touches(self) -> Vector:
        """Return the fractions at which the path brushes an obstacle, where the mesh has been made fine."""
        mesh = self._arc.part.mesh
        numbers = np.repeat(np.arange(len(mesh) - 1), np.diff(self._first))
        active, widths = self._active[self._rows.obstacles].any(axis=0), np.diff(mesh)[numbers]
        at, widths = (mesh[numbers] + widths * self._taus)[active], widths[active]
        # Along an arc a row need not be at its limit at every point.
        apart = (np.diff(at) > _BRIEF) & (np.diff(numbers[active]) > 3)
        runs = np.split(np.arange(len(at)), np.flatnonzero(apart) + 1) if len(at) else []
        brief = [run for run in runs if np.ptp(at[run]) < _BRIEF and widths[run].min() < _BRIEF / 2]
        return np.array([at[run].mean() for run in brief])

    def switch(self, interval: int) -> float | None:
        """Return the τ of a jump that would give a control the mean that it has in an interval."""
        part, u = self._arc.part, self._arc.values.u
        points = part.points[Kind.CONTROL]
        own = np.flatnonzero(points.interval == interval)
        mean = u[:, own] @ points.widths[own] / points.widths[own].sum()
        before, after = u[:, max(own[0] - 1, 0)], u[:, min(own[-1] + 1, u.shape[1] - 1)]
        jumps = np.abs(after - before) / self._range
        taus = (after - mean) / np.where(jumps > _JUMP, after - before, np.nan)
        # Each is what the jump would gain, but for a factor.
        worth = np.nan_to_num(jumps * taus * (1 - taus))
        return float(taus[worth.argmax()]) if worth.size and worth.max() > 1e-4 else None


def _linear(model: Dynamics, integrand: ca.Function) -> NDArray[np.bool_]:
    """Return which controls enter the dynamics, and only linearly, as they do the integrands."""
    inputs = model.ode.sx_in()
    u, terms = inputs[2], ca.vertcat(*(function(*inputs) for function in (model.ode, integrand)))
    slopes = ca.jacobian(terms, u)
    return np.array([bool(own.nnz()) and not ca.depends_on(own, u) for own in ca.horzsplit(slopes)], bool)[
        : u.numel()
    ]
