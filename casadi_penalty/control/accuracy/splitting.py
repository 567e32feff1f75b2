"""What to do with an interval whose error is too large: raise its degree, or cut it, and where."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.accuracy.violation import Violations
from casadi_penalty.control.transcription.mesh import SAME, Mesh
from casadi_penalty.control.transcription.method import Method

# Each degree in use costs a set of derivatives, so there are few.
DEGREES = (3, 5, 7)
# An estimate from a coarse interval is too rough to justify more pieces at once.
_MOST_PIECES = 6
# Aim this far below the tolerance, or the next mesh would miss it narrowly.
_MARGIN = 3
# A switch gets a piece on either side, this share of its interval long, in which it is free to move.
_SWITCH = 0.1
# An error this far above both neighbours' comes from a jump or a kink in the dynamics.
_SPIKE = 1e3
# A violation this large is an obstacle that the path has slipped through.
_GROSS = 0.05
_GRADED = np.array([-16, -8, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 8, 16])


class Freedom(NamedTuple):
    """What refinement may change in a phase."""

    points: bool
    degree: bool
    holding: bool


class Excess(NamedTuple):
    """Each interval's errors, as multiples of what is allowed."""

    dynamics: Vector
    violation: Vector
    gain: Vector


class Plan(NamedTuple):
    """An interval's pieces: the τ at which each starts, and its method."""

    taus: list[float]
    methods: list[Method]


class Splitter:
    def __init__(
        self, mesh: Mesh, structure: Structure, excess: Excess, worst: Violations, free: Freedom, tol: float
    ) -> None:
        self._mesh, self._structure, self._worst, self._free, self._tol = mesh, structure, worst, free, tol
        self._excess = excess = Excess(*np.minimum(excess, 1e12))
        self.urgency = np.max(excess, axis=0)
        self._holding = free.holding & structure.may_hold
        # A path that is stopped at one time slips through at the next, so guard all round an obstacle.
        widths, gross = np.diff(mesh.points), np.flatnonzero(worst.amount > _GROSS)
        gross = gross[
            [worst.reach[k] < 0.25 and structure.is_obstacle(k, worst.row[k]) for k in gross.tolist()]
        ]
        taus = worst.tau[gross, None] + worst.reach[gross, None] * _GRADED
        self._guards = np.sort(mesh.points[gross, None] + widths[gross, None] * taus, axis=None)
        guarded = np.diff(np.searchsorted(self._guards, mesh.points)) > 0
        self.urgency[guarded] = np.maximum(self.urgency[guarded], 2)

    def spare(self, switches: Vector) -> None:
        """Leave alone the intervals at some switches, whose errors will go once those are mesh points."""
        for side in (-SAME, SAME):
            self.urgency[np.searchsorted(self._mesh.points, switches + side) - 1] = 0

    def plan(self, k: int, most: int) -> Plan:
        """Return at most `most` pieces for the interval k."""
        method, (start, end) = self._mesh.methods[k], self._mesh.points[k : k + 2]
        if not self._free.points:
            higher = [degree for degree in DEGREES if degree > method.degree and self._free.degree]
            return Plan([0], [replace(method, degree=min(higher, default=method.degree))])
        guards = self._guards[(self._guards > start) & (self._guards < end)]
        if len(guards):
            plan = Plan([0, *((guards - start) / (end - start))], [self._low(method)] * (len(guards) + 1))
        else:
            plan = self._rough(k, method) or self._smooth(k, method)
        # No sliver is worth a mesh point.
        least, kept = max(1e-3, SAME / (end - start)), Plan([0], plan.methods[:1])
        for tau, own in zip(*plan, strict=True):
            if tau - kept.taus[-1] < least:
                kept.methods[-1] = own
            elif tau < 1 - least and len(kept.taus) < most:
                kept.taus.append(tau)
                kept.methods.append(own)
        return kept

    def _rough(self, k: int, method: Method) -> Plan | None:
        """Put mesh points on a switch, on a junction or on the peak of a violation."""
        structure, excess, worst = self._structure, self._excess, self._worst
        junctions, low = structure.junctions(k), self._low(method)
        held = replace(low, constant_controls=True) if self._holding[k] else low
        inner = [junction for junction in junctions if junction[0] < junction[1]]
        if len(inner) > 2 and any(on_control for *_, on_control in inner):
            return _even(4, held)
        switch = structure.switch(k) if any(on_control for *_, on_control in junctions) else None
        overshoots = excess.violation[k] > 1 and structure.has_control(worst.row[k])
        if switch is not None and (overshoots or max(excess.dynamics[k], excess.gain[k]) > 1):
            near = (
                replace(low, constant_controls=True)
                if self._free.holding and structure.may_hold_briefly
                else low
            )
            return Plan(
                [0, max(switch - _SWITCH, 0), switch, min(switch + _SWITCH, 1)], [held, near, near, held]
            )
        if excess.violation[k] > 1 and not (structure.is_active(k, worst.row[k]) or (overshoots and inner)):
            around = worst.tau[k] + max(worst.reach[k], 0.02) * np.array([-1, -0.3, 0, 0.3, 1])
            taus = [0, *around[(around > 0.02) & (around < 0.98)]]
            if len(taus) > 1:
                return _halved(Plan(taus, [self._released(k, method)] * len(taus)))
        if not inner:
            return None
        cuts = {0.0: self._released(k, method)}
        for early, late, on_control in inner:
            within = held if on_control and self._holding[k] else method
            cuts |= {early: within, (early + late) / 2: within, late: self._released(k, method)}
        cuts.pop(1.0, None)
        return _halved(Plan(list(cuts), list(cuts.values())))

    def _smooth(self, k: int, method: Method) -> Plan:
        dynamics, violation, gain = (_MARGIN * own[k] for own in self._excess)
        order, released = method.scheme().local_order, self._released(k, method)
        if released != method and max(gain, violation) > _MARGIN:
            # Beside a switch a polynomial would overshoot.
            sides = [method if self._structure.parts(j) else released for j in (k, k + 1)]
            if method not in sides:
                return _even(1, released)
            return Plan([0, 0.25, 0.75], [sides[0], released, sides[1]])
        neighbours = self._excess.dynamics[[j for j in (k - 1, k + 1) if 0 <= j < len(self.urgency)]]
        if len(neighbours) == 2 and self._excess.dynamics[k] > max(1, _SPIKE * neighbours.max()):
            return _even(_MOST_PIECES, self._low(method))
        if self._free.degree and not (method.holds_controls and max(gain, violation) > _MARGIN):
            # The error of a smooth function's polynomial falls by the same factor with each degree.
            error = min(self._tol * self.urgency[k], 0.5)
            needed = order * math.log(min(self._tol, 0.5) / _MARGIN) / math.log(error) - 1
            for degree in DEGREES:
                if degree > method.degree and degree >= needed:
                    return Plan([0], [replace(method, degree=degree)])
            method = replace(method, degree=min([d for d in DEGREES if d > method.degree] or [method.degree]))
        controls = len(method.scheme().control_points)
        pieces = max(
            dynamics ** (1 / order), violation ** (1 / max(controls, 2)), gain ** (1 / min(2 * controls, 4))
        )
        return _even(int(np.clip(math.ceil(pieces), 2, _MOST_PIECES)), method)

    def _low(self, method: Method) -> Method:
        return replace(method, degree=DEGREES[0]) if self._free.degree else method

    def _released(self, k: int, method: Method) -> Method:
        """Return the method with a polynomial control, but on a singular arc, where that would chatter."""
        if not self._free.holding or (self._holding[k] and self._structure.singular[k]):
            return method
        return replace(method, constant_controls=False)


def _halved(plan: Plan) -> Plan:
    """Halve a piece that is most of its interval, for the error may have another cause than was thought."""
    lengths = np.diff([*plan.taus, 1])
    if lengths[k := int(lengths.argmax())] > 0.6:
        plan.taus.insert(k + 1, plan.taus[k] + lengths[k] / 2)
        plan.methods.insert(k, plan.methods[k])
    return plan


def _even(pieces: int, method: Method) -> Plan:
    return Plan([piece / pieces for piece in range(pieces)], [method] * pieces)


def split(meshes: dict[int, Mesh], splitters: dict[int, Splitter], max_intervals: int) -> dict[int, Mesh]:
    """Refine the intervals whose error is too large, worst first, as far as the limit allows."""
    spare, plans = max_intervals - sum(len(mesh.methods) for mesh in meshes.values()), {}
    wanted = [
        (-own.urgency[k], n, k)
        for n, own in splitters.items()
        for k in np.flatnonzero(own.urgency > 1).tolist()
    ]
    for _, number, k in sorted(wanted):
        if spare > 0:
            plans[number, k] = splitters[number].plan(k, spare + 1)
            spare -= len(plans[number, k].taus) - 1
    result = {}
    for number, mesh in meshes.items():
        own = [plans.get((number, k)) or Plan([0], [method]) for k, method in enumerate(mesh.methods)]
        places = [k + tau for k, plan in enumerate(own) for tau in plan.taus]
        points = np.interp([*places, len(own)], np.arange(len(own) + 1), mesh.points)
        result[number] = Mesh(points, tuple(method for plan in own for method in plan.methods))
    return result
