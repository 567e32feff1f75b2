"""What a step is given besides the state: the time, the parameters, and the limits that follow from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.online.receding import new_values
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.profiles import Profile, constant, vector
from casadi_penalty.control.statement.symbols import Kind


class Setting:
    """`p` and `limits` are replaced when they change, and only then, so identity tells whether they have."""

    def __init__(self, declared: Declarations, wiring: Wiring) -> None:
        self._declared, self.wiring, self.profiles = declared, wiring, dict(wiring.profiles)
        program = wiring.program
        self.now = wiring.horizon.t0
        self.clock = next(slots for quantity, slots in program.slots.items() if quantity.name == "t0")
        # If the model does not read the time, p need not follow it.
        used = program.problem.function.which_depends("p", ["f", "g"])
        self.reads_time = bool(np.take(used, self.clock).any()) or program.limits.depend_on(self.clock)
        self.p: Vector = np.zeros(0)
        self.limits: dict[str, Vector] = {}
        # The names whose values follow the time, and the time that p is for.
        self._moving: set[str] = set()
        self._read_at = self.now

    def update(self, parameters: Mapping[str, Any] | None, t: float | None) -> None:
        """Bring `p` and `limits` up to date. Bad input changes nothing."""
        now = self.now if t is None else vector(t, 1, "The time t").item()
        given = {} if parameters is None else self.wiring.on_grid(new_values(self._declared, parameters))
        if given or not self.limits or (self._moving and now != self._read_at):
            self._read(given, now)
        self.now = now

    def dated(self, p: Vector, now: float) -> Vector:
        """Return p with the time in it, as a solution needs."""
        p = p.copy()
        p[self.clock] = now
        return p

    def profiles_at(self, now: float) -> dict[str, Profile]:
        return self.profiles | {"t0": constant(np.array([now]))}

    def _read(self, given: dict[str, Profile], now: float) -> None:
        program, profiles = self.wiring.program, self.profiles_at(now) | given
        if self.limits:
            p, changed = self.p.copy(), self._moving | given.keys()
            for quantity, slots in program.slots.items():
                if quantity.name in changed:
                    p[slots] = program.value(quantity, profiles)
        else:
            p = program.parameters(profiles)
        if not self.limits or (p != self.p).any():
            if not self.limits or program.limits.depend_on_parameters:
                self.limits = program.limits.arguments(p)
            self.p = p
        self.profiles, self._read_at = profiles, now
        signals = (q.name for q in program.slots if q.kind is Kind.SIGNAL and not q.hidden)
        self._moving = {name for name in signals if profiles[name].smooth or len(profiles[name].times)}
        if self.reads_time:
            self._moving.add("t0")
