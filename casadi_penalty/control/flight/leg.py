"""Fly one phase, and keep what happened as curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.curve import NODES, TRANSFORM, Curve, tail
from casadi_penalty.control.flight.integration import CLOSE, March, Stretch, Stuck
from casadi_penalty.control.flight.pilots import Pilot
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.model import given
from casadi_penalty.control.statement.profiles import Profile, on_mesh
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity
from casadi_penalty.control.traced import TracedSpan
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.nlp.failure import SolveError

# Breaks closer than this are one.
_APART = 1e-10


class Leg:
    def __init__(
        self, pilot: Pilot, horizon: Horizon, c: Vector, profiles: Mapping[str, Profile], z: Vector
    ) -> None:
        """`z` is a guess for the algebraic variables at the start."""
        self._pilot, self._plant, self._model = pilot, pilot.plant, pilot.model
        self._horizon, self._c, self._z = horizon, c, z
        model, mesh = pilot.model, pilot.mesh
        self._limits = TracedSpan(model, mesh, horizon, c, {}).limits(Kind.CONTROL)
        self._signals = {signal: given(signal, profiles) for signal in model.visible(Kind.SIGNAL)}
        for signal, profile in self._signals.items():
            if profile.table is not None and len(profile.table) == len(mesh):
                self._signals[signal] = on_mesh(profile, mesh, signal)
        self._ends = np.cumsum([0, *map(model.size, RUNNING)])
        # The largest magnitude so far of each of x, u, z and q, or a small part of its scale.
        self._sizes = 1e-3 * np.concatenate([model.scale[kind] for kind in RUNNING])
        # What a polynomial may not follow, beside the states: the results of a function, and z.
        controls = self._ends[1] + np.array(self._plant.controls if pilot.law is not None else [], int)
        self._watched = np.append(controls, np.arange(*self._ends[2:4]))

    def fly(self, x: Vector, kick: Callable[[int], Vector] | None) -> dict[Quantity, Curve]:
        """`kick` gives what is added to the states at the end of a step."""
        pilot, model, stretches = self._pilot, self._model, list[Stretch]()
        scale = model.scale[Kind.STATE][self._plant.states]
        march = None if model.discrete else March(self._plant.flow, x, scale)
        x, breaks = x.copy() if march is None else march.y, self._breaks()
        try:
            for index, (start, end) in enumerate(pairwise(pilot.mesh)):
                pilot.decide(index, x, self._limits, partial(self._values, start, x))
                if march is None:
                    x[:], values = self._at(start, x)
                    stretches.append(Stretch(start, end, np.tile(values, (len(NODES), 1))))
                else:
                    inner = breaks[
                        np.searchsorted(breaks, start + _APART) : np.searchsorted(breaks, end - _APART)
                    ]
                    for a, b in pairwise([start, *inner, end]):
                        stretches += march.across(a, b, self._pose, self._read)
                if kick is not None:
                    x[:] += kick(len(x))
            last = self._values(1.0, x) if march is None or kick else None
        except Stuck as stuck:
            raise self._failure(stuck.place, x) from None
        breaks = np.array([*(own.start for own in stretches), 1.0])
        pins = None if last is None else (np.ones(1), last[None])
        whole = Curve(breaks, TRANSFORM @ np.array([own.values for own in stretches]), pins)
        return {
            own: whole.part(slice(first + model.entries(own).start, first + model.entries(own).stop))
            for first, kind in zip(self._ends, RUNNING, strict=False)
            for own in model.quantities[kind]
        }

    def _breaks(self) -> Vector:
        (t0, T), found = self._horizon, [self._pilot.breaks]
        for profile in self._signals.values():
            found += [profile.fractions, (profile.times - t0) / (T or 1.0)]
        breaks = np.sort(np.concatenate(found))
        return breaks[np.diff(breaks, prepend=-np.inf) > _APART]

    def _pose(self, start: float, end: float) -> tuple[Vector, bool]:
        plant, (t0, T) = self._plant, self._horizon
        table, fractions = np.full((len(NODES), plant.ends[-1]), np.nan), start + (end - start) * NODES
        self._pilot.fill(table, start, end)
        smooth = True
        for signal, profile in self._signals.items():
            values, own = profile.read(fractions, t0 + T * fractions), self._model.entries(signal)
            table[:, plant.ends[2] :][:, own] = values
            if profile.smooth:
                smooth &= self._follows(values, np.arange(*self._ends[3:])[own])
        return plant.data(
            t0 + T * start, T * (end - start), self._z, self._limits, self._c, TRANSFORM @ table
        ), smooth

    def _read(self, x: Vector, data: Vector) -> tuple[Vector, bool]:
        try:
            values = at_each(self._plant.at_nodes, 1, x.T, data)[0].reshape(len(NODES), -1)
        except RuntimeError:
            raise Stuck((data[0] - self._horizon.t0) / (self._horizon.T or 1.0)) from None
        smooth = not len(self._watched) or self._follows(values[:, self._watched], self._watched)
        self._z = values[-1 if smooth else 0, slice(*self._ends[2:4])]
        return values, smooth

    def _follows(self, values: Vector, columns: Vector) -> bool:
        self._sizes[columns] = sizes = np.fmax(self._sizes[columns], np.abs(values).max(axis=0))
        return bool((tail(TRANSFORM @ values) <= 10 * CLOSE * sizes).all())

    def _at(self, fraction: float, x: Vector) -> tuple[Vector, Vector]:
        """Return the next state in discrete time, and all of x, u, z and q at one instant."""
        try:
            after, values = at_each(self._plant.point, 1, np.zeros(1), x, self._pose(fraction, fraction)[0])
        except RuntimeError:
            raise Stuck(fraction) from None
        if not np.isfinite(x).all():
            raise Stuck(fraction)
        values = values[:, 0]
        self._z = values[slice(*self._ends[2:4])]
        return after[:, 0], values

    def _values(self, fraction: float, x: Vector) -> Vector:
        return self._at(fraction, x)[1]

    def _failure(self, fraction: float, x: Vector) -> BaseException:
        if (law := self._pilot.law) is not None and law.error is not None:
            return law.error
        model, (t0, T) = self._model, self._horizon
        names = [model.names(Kind.STATE)[k] for k in self._plant.states]
        state = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names[:8], x, strict=False))
        return SolveError(
            f"The dynamics cannot be integrated on from t = {t0 + T * fraction:.6g}, where {state}. "
            "Soon after, they are undefined, run away, or switch back and forth without end, as friction "
            "does when it sticks."
        )
