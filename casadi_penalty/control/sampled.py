"""What a solution and a simulated flight have in common: they are read by name or expression, at any time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control import table
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, When
from casadi_penalty.control.trajectory import OVERSHOOT, Course, Span, fractions_of
from casadi_penalty.files import AnyPath, write_file

_Self = TypeVar("_Self", bound="Sampled")


class Sampled:
    def __init__(self, course: Course) -> None:
        self._course = course
        # The one phase that `sol(stage)` is about.
        self._only: int | None = None

    def __call__(self: _Self, stage: Any) -> _Self:
        """Return this within one phase, given that or its name."""
        numbers = {dynamics.phase.name: number for number, dynamics in self._course.model.phases.items()}
        name = stage if isinstance(stage, str) else getattr(stage, "name", None)
        if not isinstance(name, str) or name not in numbers:
            raise ValueError(f"Expected one of the phases {', '.join(map(repr, numbers))}, not {stage!r}.")
        return self._within(numbers[name])

    def _within(self: _Self, number: int | None) -> _Self:
        view = copy.copy(self)
        view._only = number
        return view

    def __copy__(self: _Self) -> _Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self: _Self, _: Any) -> _Self:
        """Nothing that it holds ever changes."""
        return copy.copy(self)

    @property
    def T(self) -> float:
        """The length of the horizon: from the first start of a phase to the last end."""
        first = min(span.t0 for span in spans_of(self))
        return max(span.t0 - first + span.T for span in spans_of(self))

    @property
    def t(self) -> Vector:
        """The times of the mesh points, phase after phase."""
        return np.concatenate([span.times(span.mesh) for span in spans_of(self)])

    def sample(self, expression: Any, t: Any = None, *, keep_shape: bool = False) -> Any:
        """Evaluate an expression, or a quantity by name, at the times `t`: by default the mesh points.

        The result has a row for each time. A single time or a scalar expression drops that axis.
        A name spans the phases that have it. With `keep_shape`, a matrix expression is not flattened.
        """
        columns, width = pieces(self, expression)
        values = self._along(columns, lambda span, at: span.sample(columns[span], at), t)
        return shaped(values, _width(expression, width, keep_shape), t)

    def value(self, expression: Any, *, keep_shape: bool = False) -> Any:
        """Evaluate an expression of variables, parameters, `at_t0`, `at_tf`, `at`, `integral` and `sum`."""
        column, width = self._constant(expression, "The expression")
        return shaped(self._course.value(column)[None], _width(expression, width, keep_shape), 0.0)

    def table(self, t: Any = None) -> dict[str, Any]:
        """Return columns by name, as `pandas.DataFrame` takes them, with a row for each time in `t`.

        They are "t", "phase" if there are several, and each entry of each quantity that changes with time.
        """
        spans = spans_of(self)
        if t is None:
            ends = np.cumsum([0, *(len(span.mesh) for span in spans)])
            rows = [(span, slice(ends[k], ends[k + 1]), span.mesh) for k, span in enumerate(spans)]
            return table.columns(self.t, rows, len(spans) > 1)
        times, chosen = located(spans, t)
        found = [(span, chosen == k, fractions_of(span, times[chosen == k])) for k, span in enumerate(spans)]
        return table.columns(times, found, len(spans) > 1)

    def to_csv(self, path: AnyPath, t: Any = None) -> None:
        """Write `table(t)`. A name that a spreadsheet could take for a formula or a number gets a quote."""
        write_file(path, table.as_csv(self.table(t)))

    def _constant(self, expression: Any, what: str) -> tuple[ca.SX, int]:
        """Return an expression that must not change along the path, and its number of columns."""
        symbols = self._course.model.symbols
        if isinstance(expression, str):
            quantity = self._find(expression)
            column, width = quantity.symbol, quantity.columns
        else:
            column, width = symbols.column(expression, what), symbols.columns(expression)
        for role in symbols.roles(column):
            if role.when is When.PATH:
                raise ValueError(f"The {role.quantity} changes along the path. Use sample() for it.")
        return column, width

    def _find(self, key: Any) -> Quantity:
        model = self._course.model
        return model.symbols.find(key, "" if self._only is None else model.phases[self._only].phase.prefix)

    def _along(self, columns: Mapping[Any, ca.SX], read: Callable[[Any, Vector], Vector], t: Any) -> Vector:
        """Read each time in its phase. By default those are all mesh points, with NaN in a phase without."""
        size = next(iter(columns.values())).numel()
        if any(column.numel() != size for column in columns.values()):
            raise ValueError("Its size differs between the phases. Pick one with sol(stage).")
        if t is None:
            return np.vstack(
                [
                    read(span, span.mesh) if span in columns else np.full((len(span.mesh), size), np.nan)
                    for span in spans_of(self)
                ]
            )
        spans = list(columns)
        times, chosen = located(spans, t)
        values = np.zeros((len(times), size))
        for index in np.unique(chosen):
            values[chosen == index] = read(spans[index], fractions_of(spans[index], times[chosen == index]))
        return values


def located(spans: list[Span], t: Any) -> tuple[Vector, Any]:
    """Return the times as a vector, and the phase of each. Where two meet, it belongs to the later."""
    times = np.array(t.nonzeros() if isinstance(t, ca.DM) else t, float).ravel()
    # How far inside each phase each time lies.
    depths = np.array([0.5 - np.abs((times - span.t0) / (span.T or 1.0) - 0.5) for span in spans])
    for time in times[(depths > OVERSHOOT).sum(axis=0) > 1][:1]:
        raise ValueError(f"t = {time:g} lies in several phases. Pick one with sol(stage).")
    return times, len(spans) - 1 - np.argmax(np.minimum(depths[::-1], -1e-12), axis=0)


def course_of(sampled: Sampled) -> Course:
    """Return what it reads from, for the package's own use."""
    return sampled._course


def covers(sampled: Sampled, phase: int) -> bool:
    return sampled._only in (None, phase)


def spans_of(sampled: Sampled) -> list[Span]:
    return [span for number, span in sampled._course.arcs.items() if covers(sampled, number)]


def names_of(sampled: Sampled, *kinds: Kind) -> list[str]:
    """Return the names of the user's quantities, each once, and without the phase's if it runs along one."""
    return list(
        dict.fromkeys(
            quantity.name.removeprefix(span.model.phase.prefix if kind in RUNNING else "")
            for kind in kinds
            for span in spans_of(sampled)
            for quantity in span.model.visible(kind)
        )
    )


def pieces(sampled: Sampled, expression: Any) -> tuple[dict[Span, ca.SX], int]:
    """Return what a name or an expression is in each phase that has it, and its number of columns."""
    course, spans, what = sampled._course, spans_of(sampled), "The expression to sample"
    symbols = course.model.symbols
    if isinstance(expression, str):
        found: dict[Span, Quantity] = {
            span: quantity
            for span in spans
            if (quantity := symbols.quantities.get(span.model.phase.prefix + expression))
            and (quantity.kind in RUNNING or span.number)
        }
        if found:
            return {span: own.symbol for span, own in found.items()}, max(q.columns for q in found.values())
        quantity = symbols.find(expression)
        column, width = quantity.symbol, quantity.columns
    else:
        column, width = course.settled(symbols.column(expression, what)), symbols.columns(expression)
    number = symbols.phase(column, what)
    if columns := {span: column for span in spans if number in (None, span.number)}:
        return columns, width
    raise ValueError(f"{what} belongs to a phase that is not in this solution.")


def _width(expression: Any, width: int, keep_shape: bool) -> int:
    return expression.size2() if keep_shape and isinstance(expression, ca.SX | ca.DM) else width


def shaped(values: Vector, columns: int, t: Any) -> Any:
    """Give rows of entries, one for each time, the shape that the user expects."""
    if columns > 1:
        values = values.reshape(len(values), columns, values.shape[1] // columns).transpose(0, 2, 1)
    elif values.shape[1] == 1:
        values = values[:, 0]
    if t is None or isinstance(t, ca.DM) or np.ndim(t):
        return values
    return values[0] if values.ndim > 1 else float(values[0])
