"""How a user states an optimal control problem, in continuous time."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.control.statement import constraints
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.continuous import Continuous
from casadi_penalty.control.statement.profiles import Profile, number, profile
from casadi_penalty.control.statement.symbols import GIVEN, RUNNING, Kind, Quantity, Role, Symbols, When
from casadi_penalty.control.trajectory import Trajectory


@dataclass(frozen=True)
class FreeTime:
    """A horizon whose length the solver chooses."""

    guess: float
    lower: float = 0.0
    upper: float = math.inf


class Statement:
    def __init__(self, T: float | FreeTime = 1.0, t0: float = 0.0) -> None:
        """Start a problem over the times from `t0` to `t0 + T`."""
        self._symbols = Symbols()
        self._derivatives: dict[Quantity, ca.SX] = {}
        self._equations = ca.SX(0, 1)
        self._objective = ca.SX(0)
        self._rows: list[Row] = []
        self._profiles: dict[str, Profile] = {}
        # Counts the changes after which a transcription must be built again.
        self._revision = 0
        self._t0 = self.parameter("t0", value=t0)
        if T is None:
            raise ValueError("T must be a number, or FreeTime(guess) for a free horizon.")
        if isinstance(T, FreeTime):
            self._T = self.variable("T", bounds=(T.lower, T.upper), guess=T.guess)
        else:
            self._T = self.parameter("T", value=T)

    @property
    def t(self) -> ca.SX:
        """The time."""
        return self._symbols.t

    @property
    def T(self) -> ca.SX:
        """The length of the horizon."""
        return self._T

    def __repr__(self) -> str:
        own = [
            str(quantity)
            for name, quantity in self._symbols.quantities.items()
            if name not in ("t", "t0", "T")
        ]
        return f"<{type(self).__name__}: {', '.join(own) or 'empty'}>"

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        bounds: Any = None,
        start: Any = None,
        end: Any = None,
        scale: Any = 1.0,
        guess: Any = None,
    ) -> ca.SX:
        """Declare a state. `start` and `end` fix its first and last values; an entry of None stays free."""
        with self._declaring(name, Kind.STATE, size, bounds, scale, guess) as quantity:
            self._limit(quantity, When.START, start, start, "start value")
            self._limit(quantity, When.END, end, end, "end value")
        return quantity.symbol

    def control(
        self, name: str, size: int = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare a control."""
        return self._declare(name, Kind.CONTROL, size, bounds, scale, guess)

    def algebraic(
        self, name: str, size: int = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare an algebraic variable, which the equations given to `add_alg` determine."""
        return self._declare(name, Kind.ALGEBRAIC, size, bounds, scale, guess)

    def variable(
        self, name: str, size: int = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare an unknown that does not change with time."""
        return self._declare(name, Kind.VARIABLE, size, bounds, scale, guess)

    def parameter(self, name: str, size: int = 1, *, value: Any = None, varying: bool = False) -> ca.SX:
        """Declare a given value, which can change between solves. A `varying` one has a value an interval."""
        return self._declare(name, Kind.SIGNAL if varying else Kind.PARAMETER, size, None, 1.0, value)

    def set_der(self, state: Any, derivative: Any) -> None:
        """Give a state its derivative with respect to time."""
        quantity = self._symbols.find(state)
        if quantity.kind is not Kind.STATE:
            raise ValueError(f"Only a state has a derivative, and this is the {quantity}.")
        column = self._symbols.pointwise(derivative, f"The derivative of {quantity}")
        if column.numel() != quantity.size:
            raise ValueError(f"The derivative of {quantity} has size {column.numel()}, not {quantity.size}.")
        self._derivatives[quantity] = column
        self._revision += 1

    def add_alg(self, residual: Any) -> None:
        """Add the algebraic equations `residual` = 0."""
        for entry in ca.vertsplit(self._symbols.pointwise(residual, "The algebraic equation")):
            equation = entry.dep(0) - entry.dep(1) if entry.is_op(ca.OP_EQ) else entry
            self._equations = ca.vertcat(self._equations, equation)
        self._revision += 1

    def at_t0(self, expression: Any) -> ca.SX:
        """Return the value of an expression at the start."""
        return self._at(expression, When.START, self._t0)

    def at_tf(self, expression: Any) -> ca.SX:
        """Return the value of an expression at the end."""
        return self._at(expression, When.END, self._t0 + self._T)

    def integral(self, expression: Any) -> ca.SX:
        """Return the integral of an expression over the horizon."""
        return self._symbols.integral(self._symbols.pointwise(expression, "The argument of integral()"))

    def add_objective(self, term: Any) -> None:
        """Add a term to the cost that is minimised."""
        column = self._symbols.column(term, "The objective")
        if column.numel() != 1:
            raise ValueError(f"The objective must be a scalar, but it has {column.numel()} entries.")
        for role in self._symbols.roles(column):
            if role.when is When.PATH:
                raise ValueError(
                    f"The objective uses the {role.quantity}, which changes along the path. "
                    "Put it inside ocp.integral(), ocp.at_t0() or ocp.at_tf()."
                )
        self._objective = self._objective + column
        self._revision += 1

    def subject_to(self, constraint: Any, *, name: str | None = None, soft: float = math.inf) -> None:
        """Add a path, boundary or integral constraint. A `soft` one may be violated, at that price."""
        caller = inspect.getframeinfo(inspect.currentframe().f_back, 0)  # type: ignore[arg-type,union-attr]
        place = f"{Path(caller.filename).name}:{caller.lineno}"
        label = f"the constraint at {place}" if name is None else f"the constraint {name!r} ({place})"
        if isinstance(soft, bool) or not (isinstance(soft, numbers.Real) and soft > 0):
            raise ValueError(f"The weight `soft` of {label} must be a positive number, not {soft!r}.")
        relation = self._symbols.column(constraint, "T" + label[1:])
        self._rows += constraints.parse(self._symbols, relation, label, soft)
        self._revision += 1

    def set_value(self, parameter: Any, value: Any) -> None:
        """Give a parameter, by symbol or name, its value for the next solves."""
        self._profiles.update(self._values({self._symbols.find(parameter).name: value}))

    def set_guess(self, unknown: Any, guess: Any) -> None:
        """Say, by symbol or name, where the next solves start."""
        quantity = self._symbols.find(unknown)
        if quantity.kind in GIVEN:
            raise ValueError(f"The {quantity} takes no guess. Use set_value() for a parameter.")
        self._profiles[quantity.name] = self._profile(quantity, guess)

    def _values(self, values: Mapping[str, Any]) -> dict[str, Profile]:
        profiles = {}
        for name, value in values.items():
            quantity = self._symbols.find(name)
            if quantity.kind not in (Kind.PARAMETER, Kind.SIGNAL):
                raise ValueError(f"The {quantity} is not a parameter. Use set_guess() for an unknown.")
            profiles[quantity.name] = self._profile(quantity, value)
        return profiles

    def _profile(self, quantity: Quantity, given: Any) -> Profile:
        if isinstance(given, Trajectory):
            return given._profile(quantity)
        t0 = number(self._profiles["t0"]) if self._profiles else 0.0
        checked = profile(self._symbols, quantity, given, t0)
        if quantity.name == "T" and number(checked) <= 0:
            raise ValueError(f"The horizon T must be positive, not {given!r}.")
        return checked

    def _declare(self, *declaration: Any) -> ca.SX:
        with self._declaring(*declaration) as quantity:
            return quantity.symbol

    @contextmanager
    def _declaring(
        self, name: str, kind: Kind, size: int, bounds: Any, scale: Any, given: Any
    ) -> Iterator[Quantity]:
        """Declare a quantity, and leave no trace if that fails, so that a notebook can try again."""
        quantity, rows = self._symbols.declare(name, kind, size, scale), len(self._rows)
        try:
            if bounds is not None:
                if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
                    raise ValueError(f"The bounds of {quantity} must be (lower, upper), not {bounds!r}.")
                self._limit(quantity, next(iter(quantity.symbols)), bounds[0], bounds[1], "bounds")
            yield quantity
            if given is not None:
                self._profiles[name] = self._profile(quantity, given)
        except ValueError:
            self._symbols.forget(quantity)
            del self._rows[rows:]
            raise
        self._revision += 1

    def _limit(self, quantity: Quantity, when: When, lower: Any, upper: Any, noun: str) -> None:
        what = f"The {noun} of {quantity}"
        lows = self._entries(lower, quantity.size, -math.inf, what)
        highs = self._entries(upper, quantity.size, math.inf, what)
        for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
            if low.is_constant() and high.is_constant():
                if not float(high) - float(low) >= 0:
                    raise ValueError(f"{what}: no number lies between {low} and {high}.")
                if (float(low), float(high)) == (-math.inf, math.inf):
                    continue
            name, role = f"the {noun} of {quantity.entry(index)}", Role(quantity, index, when)
            self._rows.append(Row(name, quantity.symbols[when][index], low, high, [role]))

    def _entries(self, given: Any, size: int, missing: float, what: str) -> list[ca.SX]:
        parts = given if isinstance(given, list | tuple) else [given]
        column = self._symbols.column([missing if part is None else part for part in parts], what)
        if column.numel() not in (1, size):
            raise ValueError(f"{what}: {column.numel()} entries were given, but its size is {size}.")
        if any(role.kind is not Kind.PARAMETER for role in self._symbols.roles(column)):
            raise ValueError(f"{what} may depend on constant parameters only. Use subject_to() instead.")
        return ca.vertsplit(column) * (size // column.numel())

    def _at(self, expression: Any, when: When, time: ca.SX) -> ca.SX:
        column = self._symbols.pointwise(expression, f"The argument of at_{when}()")
        running = [quantity for quantity in self._symbols.quantities.values() if quantity.kind in RUNNING]
        now = ca.vertcat(self.t, *(quantity.symbol for quantity in running))
        return ca.substitute(column, now, ca.vertcat(time, *(quantity.symbols[when] for quantity in running)))

    def _freeze(self, rows: list[Row]) -> Continuous:
        return Continuous(self._symbols, self._derivatives, self._equations, self._objective, rows)
