"""One step of a closed loop: measure with noise, estimate, and ask the controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.flight.given import gathered
from casadi_penalty.control.online.mhe import Mhe, measured_of
from casadi_penalty.control.online.mpc import Mpc, declarations_of
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.model import CONSTANTS, Dynamics
from casadi_penalty.control.statement.profiles import vector
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Symbols
from casadi_penalty.control.traced import Traced, TracedSpan
from casadi_penalty.control.transcription.evaluation import at_each


def spread(given: Any, phase: Dynamics, name: str) -> Vector:
    """Return a standard deviation for each state, from one for all, a vector, or a dict by name."""
    none = np.zeros(len(phase.positions(Kind.STATE)))
    if isinstance(given, Mapping) or np.size(given) > 1:
        return _deviations(gathered(given, phase, Kind.STATE, f"The {name}", none), name)
    return _deviations(vector(given, len(none), f"The {name}"), name)


def _deviations(values: Vector, name: str) -> Vector:
    if (values < 0).any():
        raise ValueError(f"The {name} is a standard deviation, and cannot be negative.")
    return values


class Loop:
    """The controller and the estimator may be made from other Ocps than the plant's. Names join them."""

    def __init__(
        self, policy: Any, estimator: Mhe | None, noise: Any, course: Traced, rng: np.random.Generator
    ) -> None:
        self._mpc, self._mhe = policy if isinstance(policy, Mpc) else None, estimator
        self._noise, self._c, self._rng = 0.0 if noise is None else noise, course.c, rng
        self._estimates: list[dict[str, Any]] = []
        for own in self._mpc, self._mhe:
            if own is not None:
                own.reset()

    def estimates(self) -> dict[str, Vector]:
        return {
            name: np.array([own[name] for own in self._estimates]) for name in next(iter(self._estimates), ())
        }

    def around(self, phase: Dynamics, function: Callable[[float, Vector], Any] | None) -> Callable[..., Any]:
        """Return what a `Stepping` pilot calls. With no function, the Mpc decides."""
        states, controls = phase.visible(Kind.STATE), phase.visible(Kind.CONTROL)
        sense = None if self._mhe is None else self._sensor(phase, self._mhe)
        noise = spread(self._noise, phase, "noise") if sense is None else np.zeros(0)

        def step(t: float, x: Vector, now: Callable[[], Vector], applied: Vector | None) -> Any:
            last = None if applied is None else _by_name(controls, applied)
            if self._mhe is not None and sense is not None:
                self._mhe.step(sense(t, now()), last and _only(last, measured_of(self._mhe)[0], Kind.CONTROL))
                self._estimates.append(known := self._mhe.estimate)
            else:
                known = _by_name(states, x + noise * self._rng.standard_normal(len(x)))
            if function is not None:
                seen = {own.name: known[own.name] for own in states if own.name in known}
                return function(t, gathered(seen, phase, Kind.STATE, "The estimate"))
            assert self._mpc is not None
            symbols = declarations_of(self._mpc).symbols
            values = {
                name: known[name]
                for name, own in symbols.quantities.items()
                if name in known and own.kind in (*CONSTANTS, Kind.SIGNAL)
            }
            asked = self._mpc.step(
                _only(known, symbols, Kind.STATE),
                values or None,
                t,
                applied=last and _only(last, symbols, Kind.CONTROL),
            )
            return _by_name(_visible(symbols, Kind.CONTROL), asked)

        return step

    def _sensor(self, phase: Dynamics, mhe: Mhe) -> Callable[[float, Vector], Vector]:
        """Return (t, all of x, u, z and q) -> the estimator's measurement of the plant."""
        symbols, measured = measured_of(mhe)
        for quantity in {role.quantity for role in symbols.roles(measured)}:
            own = phase.symbols.quantities.get(quantity.name)
            if own is None or own.size != quantity.size:
                raise ValueError(f"The estimator measures the {quantity}, which the plant does not have.")
            measured = ca.substitute(measured, quantity.symbol, own.symbol)
        function = phase.pointwise("measured", ca.densify(measured))
        noise = _deviations(vector(self._noise, measured.numel(), "The noise of the measurement"), "noise")
        ends = np.cumsum([phase.size(kind) for kind in RUNNING])[:-1]
        limits = TracedSpan(phase, np.zeros(0), Horizon(0, 0), self._c, {}).limits(Kind.CONTROL)

        def sense(t: float, values: Vector) -> Vector:
            x, u, z, q = np.split(values, ends)
            scaled = (
                own / phase.scale[kind]
                for own, kind in zip((x, np.clip(u, *limits), z, q), RUNNING, strict=True)
            )
            (exact,) = at_each(function, 1, np.array(t), *scaled, self._c)
            return exact[:, 0] + noise * self._rng.standard_normal(len(noise))

        return sense


def _visible(symbols: Symbols, kind: Kind) -> list[Quantity]:
    return [own for own in symbols.quantities.values() if own.kind is kind and not own.hidden]


def _only(values: Mapping[str, Any], symbols: Symbols, kind: Kind) -> dict[str, Any]:
    return {own.name: values[own.name] for own in _visible(symbols, kind) if own.name in values}


def _by_name(quantities: list[Quantity], values: Vector) -> dict[str, Any]:
    parts = np.split(values, np.cumsum([own.size for own in quantities])[:-1])
    return {
        own.name: part.reshape(own.shape, order="F") for own, part in zip(quantities, parts, strict=False)
    }
