"""What a step is given besides the state: the time, the parameters, and the limits that follow from them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from casadi_penalty.arrays import Indices, Vector
from casadi_penalty.control.online.receding import new_values
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.profiles import Profile, constant, entries, vector
from casadi_penalty.control.statement.symbols import Kind, Quantity


class Setting:
    """`p` and `limits` are replaced when they change, and only then, so identity tells whether they have."""

    def __init__(self, declared: Declarations, wiring: Wiring) -> None:
        self.declared, self.wiring = declared, wiring
        program, dynamics = wiring.program, wiring.dynamics
        self.now = wiring.horizon.t0
        self.clock = next(slots for quantity, slots in program.slots.items() if quantity.name == "t0")
        # If the model does not read the time, p need not follow it.
        used = program.problem.function.which_depends("p", ["f", "g"])
        self.reads_time = bool(np.take(used, self.clock).any()) or program.limits.depend_on(self.clock)
        self.p: Vector = np.zeros(0)
        # lbx, ubx, lbg, ubg and soft.
        self.limits: dict[str, Vector] = {}
        # The variables that a step may fix, and the values of those that one has.
        self.variables = {q.name: q for q in dynamics.visible(Kind.VARIABLE) if q is not dynamics.phase.T}
        self.fixed: dict[Quantity, Vector] = {}
        self.parameters = {q.name: q for q in program.slots if not q.hidden and q.name not in ("t0", "T")}
        # Arrays go straight into p. They become profiles only if those are asked for.
        self._profiles, self._arrays = dict(wiring.profiles), dict[str, Vector]()
        self._selection = cache(self._find_selection)
        # The names whose values follow the time, and the time that p is for.
        self._moving: set[str] = set()
        self._read_at = self.now

    @property
    def profiles(self) -> dict[str, Profile]:
        if self._arrays:
            self._profiles, self._arrays = self._profiles | new_values(self.declared, self._arrays), {}
        return self._profiles

    def update(self, parameters: Mapping[str, Any] | None, t: float | None) -> None:
        """Bring `p` and `limits` up to date. Bad input changes nothing."""
        now = self.now if t is None else vector(t, 1, "The time t").item()
        stale = not self.limits or (self._moving and now != self._read_at)
        if stale or (parameters is not None and not self._take_arrays(parameters)):
            self._read({} if parameters is None else parameters, now)
        self.now = now

    def dated(self, p: Vector, now: float) -> Vector:
        """Return p with the time in it, as a solution needs."""
        p = p.copy()
        p[self.clock] = now
        return p

    def profiles_at(self, now: float) -> dict[str, Profile]:
        return self.profiles | {"t0": constant(np.array([now]))}

    def _take_arrays(self, parameters: Any) -> bool:
        """The quick way, for a dict of plain numbers. Return whether it was one."""
        if type(parameters) is not dict:
            return False
        p, arrays = self.p.copy(), {}
        for name, given in parameters.items():
            plain = type(name) is str and isinstance(given, np.ndarray | float | int | list)
            if not plain or name not in self.parameters or name in self._moving:
                return False
            try:
                values = np.array(given, float)
            except (TypeError, ValueError):
                return False
            if not math.isfinite(values.sum()):
                return False
            slots, selection = self._selection(name, values.shape)
            p[slots], arrays[name] = values.take(selection), values
        self._accept(p, self.fixed)
        self._arrays = self._arrays | arrays
        return True

    def _find_selection(self, name: str, shape: tuple[int, ...]) -> tuple[Any, Indices]:
        """Return a parameter's slots, and which entry of such an array each takes."""
        program, quantity = self.wiring.program, self.parameters[name]
        numbered = new_values(self.declared, {name: np.arange(math.prod(shape)).reshape(shape)})
        slots, taken = program.slots[quantity], program.value(quantity, self._profiles | numbered)
        return slots.ravel(), np.broadcast_to(taken, slots.shape).ravel().astype(np.intp)

    def _read(self, parameters: Any, now: float) -> None:
        fixed = dict(self.fixed)
        if isinstance(parameters, Mapping):
            named = {self.declared.symbols.find(key).name: value for key, value in parameters.items()}
            for quantity in (self.variables[name] for name in named.keys() & self.variables.keys()):
                fixed.pop(quantity, None)
                if (value := named.pop(quantity.name)) is not None:
                    fixed[quantity] = entries(value, quantity, f"The value for {quantity}")
            parameters = named
        given = self.wiring.on_grid(new_values(self.declared, parameters))
        program, profiles = self.wiring.program, self.profiles_at(now) | given
        if self.limits:
            p, changed = self.p.copy(), self._moving | given.keys()
            for quantity, slots in program.slots.items():
                if quantity.name in changed:
                    p[slots] = program.value(quantity, profiles)
        else:
            p = program.parameters(profiles)
        same = fixed.keys() == self.fixed.keys() and all(
            (own == self.fixed[q]).all() for q, own in fixed.items()
        )
        self._accept(p, self.fixed if same else fixed)
        self._profiles, self._read_at = profiles, now
        signals = (q.name for q in program.slots if q.kind is Kind.SIGNAL and not q.hidden)
        self._moving = {name for name in signals if profiles[name].smooth or len(profiles[name].times)}
        if self.reads_time:
            self._moving.add("t0")

    def _accept(self, p: Vector, fixed: dict[Quantity, Vector]) -> None:
        wiring, changed = self.wiring, p.tobytes() != self.p.tobytes()
        program = wiring.program
        if not self.limits or (changed and program.limits.depend_on_parameters):
            prices = program.limits.prices({0: wiring.horizon}, p)
            soft = np.full(program.problem.m, np.inf) if prices is None else prices
            self._declared_limits = program.limits.arguments(p) | {"soft": soft}
        elif fixed is self.fixed:
            self.p = p if changed else self.p
            return
        lbx, ubx = self._declared_limits["lbx"].copy(), self._declared_limits["ubx"].copy()
        for quantity, values in fixed.items():
            where = program.transcription.positions(quantity)
            lbx[where] = ubx[where] = values / wiring.dynamics.scale_of(quantity)
        self.p, self.fixed, self.limits = p, fixed, self._declared_limits | {"lbx": lbx, "ubx": ubx}
