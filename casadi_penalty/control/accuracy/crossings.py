"""Where a trajectory meets the switches of its model, and whether it agrees with their levels."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.measures import IN_PHASE, fractions_at, inputs_at, scan, variations
from casadi_penalty.control.accuracy.schedule import Crossing, Schedule
from casadi_penalty.control.costates import adjoints, costates, rates_of
from casadi_penalty.control.statement.nodes import operations
from casadi_penalty.control.statement.rewriting import Rewriter, Treatment
from casadi_penalty.control.statement.survey import Survey
from casadi_penalty.control.statement.switches import JUMPING, Switch
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.mesh import among

Mask = NDArray[np.bool_]
_Across = Callable[[ca.Function, float], Vector]
# Within this share of its variation a condition is on its boundary, and within this a path stays along it.
ON_BOUNDARY, _ALONG = 1e-6, 1e-4
# A condition that stands still is taken to vary by this share of what its arguments could make of it.
_STILL = 1e-2
# A jump is a difference across the boundary that does not shrink between these two distances from it.
_ACROSS = 1e-8, 1e-5
_PROBES, _NEWTON_STEPS, _BISECTIONS, _ZOOMS = 24, 6, 34, 7
_ROUNDING = 1e-12
# A control is saturated if the model is the same at all these distances beyond a kink.
_BEYOND = 1e-5, 0.1, 1, 1e3
# A sliding mode lasts for more than this share of the phase.
_LASTING = 0.01
# Crossings that are closer than the first are one. Those that must not be are parted by the second.
_TOGETHER, _APART = 1e-7, 1e-4


class Crossings:
    def __init__(self, arc: Arc, survey: Survey) -> None:
        self._arc, self._survey = arc, survey
        numbers, taus = scan(arc.part, 8)
        # A mesh point itself could be on either side.
        self._look(fractions_at(arc.part, numbers, taus.clip(1e-6, 1 - 1e-6)), numbers)
        if len(more := np.concatenate([np.zeros(0), *map(self._between, survey.switches)])):
            order = np.argsort(fractions := np.append(self._fractions, more))
            self._look(fractions[order], np.append(numbers, arc.locate(more)[0])[order])
        self._sizes: dict[Switch, float] = {}

    def _look(self, fractions: Vector, numbers: Integers) -> None:
        self._fractions, self._numbers, switches = fractions, numbers, self._survey.switches
        self._inputs = inputs_at(self._arc, fractions, numbers)
        conditions = self._stated("conditions", lambda: ca.vertcat(*(own.condition for own in switches)))
        self._values = dict(zip(switches, at_each(conditions, len(numbers), *self._inputs)[0], strict=True))

    def _between(self, switch: Switch) -> Vector:
        """Return times at which a condition has crossed, and goes back before the next time of the scan."""
        c, at = self._values[switch], self._fractions
        gaps, levels = np.abs(c - switch.boundary(c)), switch.level(c)
        nearer, further = np.minimum(gaps[:-2], gaps[2:]), np.maximum(gaps[:-2], gaps[2:])
        noise = (ON_BOUNDARY if switch.follows_path else 0) * gaps.max()
        is_dip = (gaps[1:-1] <= nearer) & (2 * gaps[1:-1] < further) & (further > noise)
        (k,) = np.nonzero(is_dip & (levels[:-2] == levels[1:-1]) & (levels[2:] == levels[1:-1]))
        if not len(k):
            return np.zeros(0)
        early, late, sides = at[k], at[k + 2], np.sign(c - switch.boundary(c))[k + 1]
        for _ in range(_ZOOMS):
            trials = np.linspace(early, late, 17)
            values = self._condition(switch, trials.ravel()).reshape(trials.shape)
            best, each = (sides * values).argmin(axis=0), np.arange(len(k))
            early, late = trials[(best - 1).clip(0), each], trials[(best + 1).clip(0, 16), each]
        depths = sides * (switch.boundary(c[k + 1]) - values[best, each])
        return trials[best, each][depths > _ROUNDING * further[k]]

    def size(self, switch: Switch, least: float = 0.0) -> float:
        """Return how much a condition varies, or would if each unknown varied by at least `least`."""
        if least or switch not in self._sizes:
            some = np.linspace(0, len(self._fractions) - 1, _PROBES).astype(int)
            slopes = np.abs(self._linearised(switch, self._points[:, some])[1])
            reach = np.nan_to_num(self._spans.clip(least * (self._spans > 0)) @ slopes, posinf=0).mean()
            spread = np.ptp(np.nan_to_num(self._values[switch], posinf=0, neginf=0))
            size = min(
                max(spread, reach * (1 if least else _STILL), 1e-300), 1 if switch.is_stairs else np.inf
            )
            if least:
                return size
            self._sizes[switch] = size
        return self._sizes[switch]

    def steps(self, among: Collection[Switch], near: float = ON_BOUNDARY) -> list[Switch]:
        """Return those of some switches that the path crosses, or comes `near`, where the model jumps.

        Two kinks in time count too, if they are so close that the other checks could miss what lies between.
        """
        found = []
        for switch in (
            own for own in self._survey.switches if own in among and (own.is_known or not own.is_kink)
        ):
            met = np.diff(switch.level(self._values[switch]), append=np.nan) != 0
            met[-1] = False
            if switch.is_kink:
                met &= np.diff(self._fractions[met]).min(initial=1) < 4 / IN_PHASE
            if not switch.is_known:
                met |= self._is_near(switch, near)
                # Leaving a boundary at once is no crossing, unless an unknown could put that off.
                met[0] &= Kind.VARIABLE in switch.kinds
            if met.any() and (switch.is_known or self._jumps(switch, np.flatnonzero(met))):
                found.append(switch)
        return found

    def saturated(self, among: Collection[Switch]) -> list[Switch]:
        """Return those of some switches beyond which the path has a control that changes nothing.

        There the solver sees no slope, and stops. Nothing is lost by keeping the control to the other side.
        """
        levels = {own: self._unsaturated(own) for own in self._survey.switches if own in among}
        return [
            own
            for own, level in levels.items()
            if level is not None and (own.level(self._values[own]) != level).any()
        ]

    def _unsaturated(self, switch: Switch) -> float | None:
        """Return the level at which a control matters, if the other one offers nothing that this does not."""
        if not switch.may_saturate or self._arc.model.rates:
            return None
        arc, effects = self._arc, self._stated("effects", lambda: self._survey.effects)
        probes, controls = np.linspace(0, len(self._fractions) - 1, _PROBES).astype(int), 0 * self._spans
        self._split(controls[:, None])[2][:, 0] = variations(arc).u
        with np.errstate(all="ignore"):
            across, is_found, points = self._across(switch, probes, controls)
            near, *further = (across(effects, distance)[:, :, is_found] for distance in _BEYOND)
        u = self._split(points)[2][:, is_found]
        lower, upper = (arc.limits(Kind.CONTROL) - arc.model.origin[Kind.CONTROL]) / arc.model.scale[
            Kind.CONTROL
        ]
        is_moved = u != self._inputs[2][:, probes][:, is_found]
        is_reached = ((u > lower[:, None]) & (u < upper[:, None]))[is_moved].all()
        rise = np.abs(further[0][0] - further[0][1])
        is_joined = (np.abs(near[0] - near[1]) <= rise / 2).all()
        below, above = (np.abs(further - near) <= ON_BOUNDARY * rise).all(axis=(0, 2, 3))
        return float(below) if below != above and is_reached and is_joined else None

    def restricting(self, pinned: Collection[Switch]) -> list[Switch]:
        """Return the clippings that the control can no longer reach, which would confine the states."""
        return [own for own in pinned if own.is_kink and not own.is_known and self._unsaturated(own) is None]

    def disagreeing(self, schedule: Schedule, by: float) -> list[Switch]:
        """Return the switches whose condition is on the wrong side, by more than a share of its variation."""

        def depth(switch: Switch) -> float:
            margins = switch.margins(self._values[switch], schedule.levels(switch, self._fractions))
            return -np.nanmin(margins, initial=0) / self.size(switch)

        return [own for own in schedule.first if depth(own) > (ON_BOUNDARY if own.is_known else by)]

    def sliding(self, path: Trajectory, schedule: Schedule) -> dict[Switch, tuple[float, Vector]]:
        """Return what the cost would gain from the other level where the path stays along a boundary.

        That is the fall in the Hamiltonian. Each comes with the better level at each time, or NaN.
        """
        arc, found = self._arc, {}
        firsts = np.searchsorted(self._numbers, np.arange(arc.part.intervals))
        for switch in (own for own in schedule.first if own.follows_path):
            along = np.logical_and.reduceat(self._is_near(switch, _ALONG), firsts)[self._numbers]
            if not along.any():
                continue
            fractions, numbers = self._fractions[along], self._numbers[along]
            own, boundary = schedule.levels(switch, fractions), switch.boundary(self._values[switch][along])
            other = 2 * boundary - 1 - own if switch.is_stairs else 1 - own
            weights = np.vstack(
                [costates(path, arc, fractions, numbers), np.outer(adjoints(path, arc)[1], 1 + 0 * own)]
            )
            rates = rates_of(arc.model, path.program.graph.totals.integrands[arc.part.number])
            inputs, hamiltonians = inputs_at(arc, fractions, numbers), []
            assert self._survey.settings
            for level in (own, other):
                inputs[4][arc.model.entries(self._survey.settings)][self._survey.switches.index(switch)] = (
                    level
                )
                hamiltonians.append((weights * np.vstack(at_each(rates, len(own), *inputs))).sum(axis=0))
            gains = (
                np.nan_to_num(np.subtract(*hamiltonians)).clip(0)
                * arc.T
                * np.gradient(self._fractions)[along]
            )
            better = np.full(len(along), np.nan)
            better[along] = np.where(np.bincount(numbers, gains)[numbers] > 0, other, np.nan)
            found[switch] = float(gains.sum()), better
        return found

    def attracts(self, switch: Switch, near: float) -> bool:
        """Whether the path stays `near` a boundary because the dynamics on either side lead back to it."""
        (where,) = np.nonzero(self._is_near(switch, near))
        if not len(where) or not switch.kinds.isdisjoint((Kind.CONTROL, Kind.ALGEBRAIC, Kind.SIGNAL)):
            return False

        def rate() -> ca.SX:
            t, slopes = self._arc.model.symbols.t, self._arc.model.phase.dynamics
            x = ca.vertcat(t, *(state.symbol for state in slopes))
            return ca.jtimes(switch.condition, x, ca.vertcat(1, *slopes.values()))

        with np.errstate(all="ignore"):
            across = self._across(switch, where, self._spans)[0]
            below, above = across(self._stated((switch, "rate"), rate), _ACROSS[1])[:, 0]
        return bool(np.gradient(self._fractions)[where] @ ((below > 0) & (above < 0)) > _LASTING)

    def schedule(
        self,
        pinned: Collection[Switch],
        fixed: Vector,
        jumps: Vector,
        better: dict[Switch, Vector],
        opening: bool,
    ) -> Schedule:
        """Return the levels that the path has, or that are `better`. The data `jumps` at some `fixed` points.

        With `opening`, a crossing that an unknown could bring in at either end is given the room to.
        """
        first, changes = {}, []
        for switch in (own for own in self._survey.switches if own in pinned):
            levels = self._levels(switch)
            if switch in better:
                levels = np.where(np.isnan(better[switch]), levels, better[switch])
            first[switch], (where,) = levels[0], np.nonzero(np.diff(levels))
            changes += self._located(switch, where, levels)
            for end in (0, -1) if opening and Kind.VARIABLE in switch.kinds and not switch.is_stairs else ():
                if (
                    self._is_near(switch, ON_BOUNDARY)[end]
                    and not self._is_near(switch, ON_BOUNDARY)[self._numbers == self._numbers[end]].all()
                ):
                    first[switch] = first[switch] if end else 1 - levels[0]
                    level = 1 - levels[-1] if end else levels[0]
                    changes.append(Crossing(abs(end + 10 * _APART), {switch: level}, True, (switch, 0.0)))
        return Schedule(first, self._gathered(sorted(changes, key=lambda own: own.at), fixed, jumps))

    def first_time(self, switch: Switch, along: bool = False) -> float:
        """Return when the path first meets a switch, or the middle of the times that it is `along` it."""
        near = self._is_near(switch, _ALONG)
        if along and near.any():
            return float(self._arc.times(self._fractions[near])[near.sum() // 2])
        near[1:] |= np.diff(switch.level(self._values[switch])) != 0
        return float(self._arc.times(self._fractions[near.argmax()]))

    def _is_near(self, switch: Switch, share: float) -> Mask:
        c = self._values[switch]
        return np.abs(c - switch.boundary(c)) <= share * self.size(switch)

    def _levels(self, switch: Switch) -> Vector:
        """A path keeps its level while it is on the boundary. A control has the boundary's own there."""
        c = self._values[switch]
        if (level := self._unsaturated(switch)) is not None:
            return np.full(len(c), level)
        levels, unsure = switch.level(c), self._is_near(switch, ON_BOUNDARY) & (not switch.is_known)
        if unsure.all() or Kind.CONTROL in switch.kinds:
            return np.where(unsure, switch.level(switch.boundary(c)), levels)
        (sure,) = np.nonzero(~unsure)
        return levels[sure[(np.searchsorted(sure, np.arange(len(c)), "right") - 1).clip(0)]]

    def _located(self, switch: Switch, where: Integers, levels: Vector) -> list[Crossing]:
        """Return the crossings after some of the times, by bisection."""
        if not len(where):
            return []
        early, late, before, after = *self._fractions[[where, where + 1]], *levels[[where, where + 1]]
        for _ in range(_BISECTIONS):
            is_past = switch.level(self._condition(switch, middle := (early + late) / 2)) != before
            early, late = np.where(is_past, early, middle), np.where(is_past, middle, late)
        boundaries = np.maximum(before, after) * switch.is_stairs
        passes = np.full(len(where), Kind.CONTROL not in switch.kinds)
        if (
            not switch.kinds.isdisjoint((Kind.SIGNAL, Kind.ALGEBRAIC))
            or operations(switch.condition) & JUMPING
        ):
            # A condition that jumps past its boundary does so for another reason, and has no equation.
            sides = [self._condition(switch, (early + side * _TOGETHER / 10).clip(0, 1)) for side in (-1, 1)]
            passes &= np.abs(sides - boundaries).max(axis=0) <= _ALONG * self.size(switch)
        return [
            Crossing(
                at,
                {switch: level},
                not switch.is_known,
                (switch, boundary) if equal and not switch.is_known else None,
            )
            for at, level, boundary, equal in zip(
                late.tolist(), after.tolist(), boundaries.tolist(), passes, strict=True
            )
        ]

    def _gathered(self, changes: list[Crossing], fixed: Vector, jumps: Vector) -> tuple[Crossing, ...]:
        """Make one crossing of those that happen together for one reason, and part the others."""
        crossings: list[Crossing] = []
        for own in changes:
            point = float(fixed[np.abs(fixed - own.at).argmin()])
            if abs(point - own.at) <= _TOGETHER:
                stays = not own.is_free or (not own.equation and among(np.array([point]), jumps)[0])
                own = (
                    own._replace(at=point, is_free=False)
                    if stays
                    else own._replace(at=point + _APART * (-1) ** (point == 1))
                )
            last = crossings[-1] if crossings else None
            if last and own.at - last.at <= _TOGETHER:
                if self._are_one(last, own):
                    lead = max(last, own, key=lambda one: (bool(one.equation), not one.is_free))
                    crossings[-1] = lead._replace(levels=last.levels | own.levels)
                    continue
                if own.is_free:
                    own = own._replace(at=last.at + min(_APART, (1 - last.at) / 2))
                else:
                    crossings[-1] = last._replace(at=own.at - min(_APART, own.at / 2))
            crossings += [own] * (0 < own.at < 1)
        return tuple(sorted(crossings, key=lambda own: own.at))

    def _are_one(self, first: Crossing, second: Crossing) -> bool:
        if not (first.equation and second.equation):
            return all(own.equation or own.is_free for own in (first, second)) or not (
                first.equation or second.equation
            )
        point = self._stacked(inputs_at(self._arc, np.array([first.at])))
        a, b = (
            self._linearised(own[0], point)[1][:, 0] * self._spans
            for own in (first.equation, second.equation)
        )
        return bool(abs(a @ b) >= (1 - 1e-9) * np.linalg.norm(a) * np.linalg.norm(b))

    def _jumps(self, switch: Switch, where: Integers) -> bool:
        """Whether the model as stated jumps at the points of a boundary that are nearest some times."""
        some = where[np.linspace(0, len(where) - 1, min(len(where), _PROBES)).astype(int)]
        outputs = self._stated("outputs", lambda: self._survey.outputs)
        with np.errstate(all="ignore"):
            across, is_found, _ = self._across(switch, some, self._spans)
            (a, b), (wide_a, wide_b) = (across(outputs, distance) for distance in _ACROSS)
            gaps = np.abs(a - b)
            is_jump = (gaps > 0.5 * np.abs(wide_a - wide_b)) & (gaps > _ROUNDING * np.abs(a))
        # Where the boundary was not found, nothing shows that the model is continuous.
        return bool(is_jump.any() or not is_found.any())

    def _across(self, switch: Switch, where: Integers, spans: Vector) -> tuple[_Across, Mask, Vector]:
        """Find the points of a boundary that are nearest some times, if each input may move by its span.

        Return what evaluates a Function at a distance below and above them, which were found, and the points.
        """
        points = self._points[:, where]
        for _ in range(_NEWTON_STEPS):
            c, slopes = self._linearised(switch, points)
            normal = spans[:, None] ** 2 * slopes
            normal /= (normal * slopes).sum(axis=0)
            points = points - (c - switch.boundary(c)) * normal

        def across(function: ca.Function, distance: float) -> Vector:
            sides = (points + side * distance * self.size(switch) * normal for side in (-1, 1))
            return np.array([at_each(function, len(c), *self._split(own))[0] for own in sides])

        return across, np.abs(c - switch.boundary(c)) <= _ACROSS[0] * self.size(switch) / 2, points

    @cached_property
    def _points(self) -> Vector:
        return self._stacked(self._inputs)

    @cached_property
    def _spans(self) -> Vector:
        """How much each input of a pointwise Function varies."""
        spans = variations(self._arc)._replace(q=np.ptp(self._arc.values.q, axis=1))
        return np.concatenate([[self._arc.T], *spans])

    def _stacked(self, inputs: list[Vector]) -> Vector:
        return np.vstack([*inputs[:-1], np.repeat(inputs[-1][:, None], len(inputs[0]), axis=1)])

    def _split(self, points: Vector) -> list[Vector]:
        return np.vsplit(points, np.cumsum([1, *map(len, self._inputs[1:-1])]))

    def _condition(self, switch: Switch, fractions: Vector) -> Vector:
        return self._linearised(switch, self._stacked(inputs_at(self._arc, fractions)))[0]

    def _linearised(self, switch: Switch, points: Vector) -> tuple[Vector, Vector]:
        """Return a condition and its gradient, with a column for each point."""

        def build() -> ca.Function:
            function = self._stated(switch, lambda: switch.condition)
            c = function(*(inputs := function.sx_in()))
            return ca.Function("linearised", inputs, [c, ca.densify(ca.gradient(c, ca.vertcat(*inputs)))])

        c, slopes = at_each(
            kept(self._arc.model, (switch, "slopes"), build), points.shape[1], *self._split(points)
        )
        return c[0], slopes

    def _stated(self, key: object, expression: Callable[[], ca.SX]) -> ca.Function:
        model, stated = self._arc.model, Rewriter(self._survey, Treatment())
        return kept(
            model, (self._survey, key), lambda: model.pointwise("stated", ca.densify(expression()), stated)
        )
