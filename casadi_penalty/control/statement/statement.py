"""How a user states an optimal control problem, or one phase of it."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.control.sampled import Sampled, course_of
from casadi_penalty.control.statement import calls, constraints, rates, tables
from casadi_penalty.control.statement.declarations import Declarations, Phase
from casadi_penalty.control.statement.guarded import guarded
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import GIVEN, TERMS, Kind, Quantity, Term, When

# A number of entries, or (rows, columns).
Size = int | tuple[int, int]
_TIMES = ("t", "t0", "T")


@dataclass(frozen=True)
class FreeTime:
    """A length of time, or a start time, that the solver chooses."""

    guess: float
    lower: float = 0.0
    upper: float = math.inf


class Stage:
    """A phase of a problem: what `Ocp.stage` returns. An Ocp is its own first phase."""

    def __init__(
        self, declared: Declarations, name: str, T: float | FreeTime, t0: float | FreeTime | Phase | Quantity
    ) -> None:
        self._declared, self._symbols = declared, declared.symbols
        self._number, self._prefix = len(declared.phases), f"{name}." if name else ""
        guess = T.guess if isinstance(T, FreeTime) else T
        if T is None:
            raise ValueError("T must be a number, or FreeTime(guess) for a free horizon.")
        if isinstance(guess, numbers.Real) and float(guess) <= 0:
            raise ValueError(f"The horizon {self._prefix}T must be positive, not {guess!r}.")
        origin = t0 if isinstance(t0, Phase | Quantity) else self._time("t0", t0)
        self._phase = Phase(self._number, name, self._time("T", T), origin)
        declared.phases.append(self._phase)

    @property
    def name(self) -> str:
        """The phase's name. That of the Ocp itself is empty."""
        return self._phase.name

    @property
    def t(self) -> ca.SX:
        """The time."""
        return guarded(self._symbols.t)

    @property
    def t0(self) -> ca.SX:
        """The time at the start."""
        return guarded(self._phase.horizon().t0)

    @property
    def T(self) -> ca.SX:
        """The length of the horizon."""
        return guarded(self._phase.T.symbol)

    @property
    def tf(self) -> ca.SX:
        """The time at the end."""
        return self.t0 + self.T

    def __repr__(self) -> str:
        own = [
            str(quantity)
            for name, quantity in self._symbols.quantities.items()
            if name.startswith(self._prefix)
            and name.removeprefix(self._prefix) not in _TIMES
            and not quantity.hidden
        ]
        return f"<{type(self).__name__}: {', '.join(own) or 'empty'}>"

    def state(
        self,
        name: str,
        size: Size = 1,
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
        return guarded(quantity.symbol, quantity.columns)

    def control(
        self, name: str, size: Size = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare a control."""
        return self._declare(name, Kind.CONTROL, size, bounds, scale, guess)

    def algebraic(
        self, name: str, size: Size = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare an algebraic variable, which the equations given to `add_alg` determine."""
        return self._declare(name, Kind.ALGEBRAIC, size, bounds, scale, guess)

    def variable(
        self, name: str, size: Size = 1, *, bounds: Any = None, scale: Any = 1.0, guess: Any = None
    ) -> ca.SX:
        """Declare an unknown that does not change with time."""
        return self._declare(name, Kind.VARIABLE, size, bounds, scale, guess)

    def parameter(self, name: str, size: Size = 1, *, value: Any = None, varying: bool = False) -> ca.SX:
        """Declare a given value, which can change between solves. A `varying` one has a value an interval."""
        return self._declare(name, Kind.SIGNAL if varying else Kind.PARAMETER, size, None, 1.0, value)

    def set_der(self, state: Any, derivative: Any) -> None:
        """Give a state its derivative with respect to time."""
        self._set_dynamics(state, derivative, "derivative", discrete=False)

    def set_next(self, state: Any, value: Any) -> None:
        """Give a state its value at the next step, in discrete time."""
        self._set_dynamics(state, value, "next value", discrete=True)

    def add_alg(self, residual: Any) -> None:
        """Add the algebraic equations `residual` = 0."""
        phase, column = self._pointwise(residual, "The algebraic equation")
        for entry in ca.vertsplit(column):
            equation = entry.dep(0) - entry.dep(1) if entry.is_op(ca.OP_EQ) else entry
            phase.equations = ca.vertcat(phase.equations, equation)
        self._declared.revision += 1

    def call(self, function: ca.Function, *arguments: Any) -> Any:
        """Apply any CasADi Function to expressions, even one with no SX form, such as a linear solve."""
        return calls.apply(function, arguments)

    def table(self, grids: Any, values: Any, *arguments: Any, name: str | None = None) -> ca.SX:
        """Return a cubic spline through gridded values at some expressions, one for each grid.

        `values[i, j]` belongs to `grids[0][i]` and `grids[1][j]`, and a further axis makes the result a
        vector. A NaN is a hole, which is filled smoothly. Outside its grids the table goes on linearly.
        """
        columns = [self._symbols.column(argument, "An argument of table()") for argument in arguments]
        table = tables.declare(self._declared.tables, grids, values, name)
        return guarded(tables.look_up(table, columns))

    def der(self, expression: Any) -> ca.SX:
        """Return the rate of change of a control, or of an expression of controls, states and time."""
        phase, column = self._pointwise(expression, "The argument of der()")
        return guarded(rates.derivative(self._declared, phase, column), self._symbols.columns(expression))

    def prev(self, expression: Any) -> ca.SX:
        """Return a control, or an expression of controls, as it was one step earlier."""
        phase, column = self._pointwise(expression, "The argument of prev()")
        return guarded(rates.previous(self._declared, phase, column), self._symbols.columns(expression))

    def at_t0(self, expression: Any) -> ca.SX:
        """Return the value of an expression at the start."""
        return self._at(expression, When.START)

    def at_tf(self, expression: Any) -> ca.SX:
        """Return the value of an expression at the end."""
        return self._at(expression, When.END)

    def at(self, expression: Any, t: Any) -> ca.SX:
        """Return the value of an expression at a time or, with a row for each, at several."""
        phase, column = self._pointwise(expression, "The first argument of at()")
        times = self._symbols.column(t, "The time given to at()")
        if not times.numel() or any(
            role.when is not When.CONSTANT or role.kind in TERMS for role in self._symbols.roles(times)
        ):
            raise ValueError(
                f"at() takes an expression and then its times, which must be constants, not {t}."
            )
        several = times.numel() > 1 or isinstance(t, list | tuple | np.ndarray)
        columns = times.numel() if several else self._symbols.columns(expression)
        symbols = self._symbols.stand_in(
            Kind.SAMPLE, phase.number, Term(column, times), column.numel() if several else columns
        )
        if several:
            return guarded(ca.vec(ca.reshape(symbols, -1, columns).T), column.numel())
        return guarded(symbols, columns)

    def integral(self, expression: Any) -> ca.SX:
        """Return the integral of an expression over the horizon."""
        return self._accumulate(Kind.INTEGRAL, expression)

    def sum(self, expression: Any, *, include_last: bool = False) -> ca.SX:
        """Return the sum of an expression over the steps: at the start of each, and perhaps at the end."""
        total = self._accumulate(Kind.SUM, expression)
        return total + self.at_tf(expression) if include_last else total

    def add_objective(self, term: Any) -> None:
        """Add a term to the cost that is minimised."""
        column = self._symbols.column(term, "The objective")
        if column.numel() != 1:
            raise ValueError(f"The objective must be a scalar, but it has {column.numel()} entries.")
        for role in self._symbols.roles(column):
            if role.when is When.PATH:
                raise ValueError(
                    f"The objective uses the {role.quantity}, which changes along the path. "
                    "Put it inside ocp.integral(), ocp.sum(), ocp.at(), ocp.at_t0() or ocp.at_tf()."
                )
        self._declared.objective = self._declared.objective + column
        self._declared.revision += 1

    def subject_to(self, constraint: Any, *, name: str | None = None, soft: Any = math.inf) -> None:
        """Add a path, boundary or integral constraint. A `soft` one may be violated, at that price."""
        caller = inspect.getframeinfo(inspect.currentframe().f_back, 0)  # type: ignore[arg-type,union-attr]
        place = f"{Path(caller.filename).name}:{caller.lineno}"
        label = f"the constraint at {place}" if name is None else f"the constraint {name!r} ({place})"
        relation = self._symbols.column(constraint, "T" + label[1:])
        self._declared.rows += constraints.parse(self._symbols, relation, label, soft, self._number, name)
        self._declared.revision += 1

    def set_value(self, parameter: Any, value: Any) -> None:
        """Give a parameter, by symbol or name, its value for the next solves."""
        quantity = self._symbols.find(parameter, self._prefix)
        if quantity.kind not in (Kind.PARAMETER, Kind.SIGNAL):
            raise ValueError(f"The {quantity} is not a parameter. Use set_guess() for an unknown.")
        self._declared.profiles[quantity.name] = self._profile(quantity, value)

    def set_guess(self, unknown: Any, guess: Any) -> None:
        """Say, by symbol or name, where the next solves start."""
        quantity = self._symbols.find(unknown, self._prefix)
        if quantity.kind in GIVEN:
            raise ValueError(f"The {quantity} takes no guess. Use set_value() for a parameter.")
        self._declared.profiles[quantity.name] = self._profile(quantity, guess)

    def _profile(self, quantity: Quantity, given: Any) -> Profile:
        if isinstance(given, Sampled):
            return course_of(given).profile(quantity)
        return self._declared.profile(quantity, given)

    def _time(self, name: str, given: Any) -> Quantity:
        if isinstance(given, FreeTime):
            self.variable(name, bounds=(given.lower, given.upper), guess=given.guess)
        else:
            self.parameter(name, value=given)
        return self._symbols.find(self._prefix + name)

    def _declare(self, *declaration: Any) -> ca.SX:
        with self._declaring(*declaration) as quantity:
            return guarded(quantity.symbol, quantity.columns)

    @contextmanager
    def _declaring(
        self, name: str, kind: Kind, size: Size, bounds: Any, scale: Any, given: Any
    ) -> Iterator[Quantity]:
        """Declare a quantity, and leave no trace if that fails, so that a notebook can try again."""
        if not isinstance(name, str) or not name:
            raise ValueError(f"Every {kind} needs a name as its first argument, not {name!r}.")
        declared, rows = self._declared, len(self._declared.rows)
        quantity = self._symbols.declare(self._prefix + name, kind, size, scale, self._number)
        try:
            if bounds is not None:
                if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
                    raise ValueError(f"The bounds of {quantity} must be (lower, upper), not {bounds!r}.")
                self._limit(quantity, next(iter(quantity.symbols)), bounds[0], bounds[1], "bounds")
            yield quantity
            if given is not None:
                declared.profiles[quantity.name] = self._profile(quantity, given)
        except ValueError:
            self._symbols.forget(quantity)
            del declared.rows[rows:]
            raise
        declared.revision += 1

    def _limit(self, quantity: Quantity, when: When, lower: Any, upper: Any, noun: str) -> None:
        self._declared.rows += constraints.limit(self._symbols, quantity, when, lower, upper, noun)

    def _pointwise(self, expression: Any, what: str) -> tuple[Phase, ca.SX]:
        """Return an expression of one instant, and the phase that it belongs to."""
        column = self._symbols.pointwise(expression, what)
        number = self._symbols.phase(column, what)
        return self._phase if number is None else self._declared.phases[number], column

    def _set_dynamics(self, state: Any, given: Any, noun: str, discrete: bool) -> None:
        quantity = self._symbols.find(state, self._prefix)
        if quantity.kind is not Kind.STATE:
            raise ValueError(f"Only a state has a {noun}, and this is the {quantity}.")
        what, phase = f"The {noun} of {quantity}", self._declared.phases[quantity.phase]
        column = self._symbols.pointwise(constraints.by_columns(given, quantity, what), what)
        self._symbols.phase(ca.vertcat(quantity.symbol, column), what)
        if column.numel() != quantity.size:
            raise ValueError(f"{what} has size {column.numel()}, not {quantity.size}.")
        for other in phase.dynamics:
            if phase.discrete != discrete and other is not quantity:
                raise ValueError(
                    f"The {quantity} and the {other} mix set_der() and set_next(). Use one for all states."
                )
        phase.dynamics[quantity], phase.discrete = column, discrete
        self._declared.revision += 1

    def _accumulate(self, kind: Kind, expression: Any) -> ca.SX:
        phase, column = self._pointwise(expression, f"The argument of {kind}()")
        columns = self._symbols.columns(expression)
        return guarded(self._symbols.stand_in(kind, phase.number, Term(column), columns), columns)

    def _at(self, expression: Any, when: When) -> ca.SX:
        phase, column = self._pointwise(expression, f"The argument of at_{when}()")
        return guarded(phase.at(self._symbols, column, when), self._symbols.columns(expression))


def declarations(stage: Stage) -> Declarations:
    """Return what has been declared, for the package's own use."""
    return stage._declared


def phase_of(stage: Stage) -> Phase:
    return stage._phase
