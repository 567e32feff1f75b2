"""What solving an Ocp returns."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.error import interval_errors
from casadi_penalty.control.costates import costates, hamiltonian
from casadi_penalty.control.covariance import covariance
from casadi_penalty.control.diagnosis import explained
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, When
from casadi_penalty.control.trajectory import OVERSHOOT, Arc, Trajectory, fractions_of
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.nlp.failure import outcome
from casadi_penalty.sqp.result import Result, Status


class Refinement(NamedTuple):
    """How mesh refinement went. The lists have an entry for each mesh that was solved."""

    met: bool
    message: str
    intervals: list[int]
    errors: list[float]


class Constraint(NamedTuple):
    """A named constraint, read as lower ≤ value ≤ upper. The multiplier is positive at the upper limit."""

    t: Any
    value: Any
    lower: Any
    upper: Any
    multiplier: Any


class OcpSolution:
    def __init__(
        self,
        program: Program,
        p: Vector,
        result: Result,
        refinement: Refinement | None = None,
        totals: Mapping[str, float] | None = None,
    ) -> None:
        """`totals` are the counts and times of all the solves that led to this one."""
        self._result, self._path = result, Trajectory(program, p, result.point)
        # The one phase that `sol(stage)` is about.
        self._only: int | None = None
        self.refinement, self._totals = refinement, totals or totals_of([result])

    def __call__(self, stage: Any) -> OcpSolution:
        """Return this solution within one phase, given that or its name."""
        numbers = {dynamics.phase.name: number for number, dynamics in self._path.model.phases.items()}
        name = stage if isinstance(stage, str) else getattr(stage, "name", None)
        if not isinstance(name, str) or name not in numbers:
            raise ValueError(f"Expected one of the phases {', '.join(map(repr, numbers))}, not {stage!r}.")
        view = copy.copy(self)
        view._only = numbers[name]
        vars(view).pop("interval_errors", None)
        return view

    @property
    def success(self) -> bool:
        """Whether the problem was solved: on its mesh if that was named, and otherwise as it was stated."""
        return self._result.success

    @property
    def status(self) -> str:
        return self._result.status.value

    @property
    def cost(self) -> float:
        """The objective, without the price of violating soft constraints."""
        return float(self._path.point.f)

    @property
    def message(self) -> str:
        """What happened. After a failure it names the constraints at fault, and when."""
        return self._result.message if self.success else explained(self._path, self._result)

    def stats(self) -> dict[str, Any]:
        """Return the solver's statistics, as `nlpsol` gives them. "total" has those of the whole call."""
        return self._result.stats() | {"total": dict(self._totals)}

    @property
    def T(self) -> float:
        """The length of the horizon: from the first start of a phase to the last end."""
        horizons = [own for number, own in self._path.horizons.items() if self._only in (None, number)]
        first = min(own.t0 for own in horizons)
        return max(own.t0 - first + own.T for own in horizons)

    @property
    def t(self) -> Vector:
        """The times of the mesh points, phase after phase."""
        return np.concatenate([arc.times(arc.part.mesh) for arc in arcs_of(self)])

    def sample(self, expression: Any, t: Any = None) -> Any:
        """Evaluate an expression, or a quantity by name, at the times `t`: by default the mesh points.

        The result has a row for each time. A single time or a scalar expression drops that axis.
        A name spans the phases that have it.
        """
        columns, width = pieces(self, expression)
        return _shaped(self._along(columns, lambda arc, at: arc.sample(columns[arc], at), t), width, t)

    def value(self, expression: Any) -> Any:
        """Evaluate an expression of variables, parameters, `at_t0`, `at_tf`, `at`, `integral` and `sum`."""
        column, width = self._constant(expression, "The expression")
        return _shaped(self._path.value(column)[None], width, 0.0)

    def costate(self, state: Any, t: Any = None) -> Any:
        """Return a state's costate: the gradient of the cost to go."""
        symbols, states = self._path.model.symbols, {}
        columns, width = pieces(self, state if isinstance(state, str) else symbols.find(state).symbol)
        for arc, column in columns.items():
            states[arc] = quantity = symbols.find(column)
            if quantity.kind is not Kind.STATE:
                raise ValueError(f"Only a state has a costate, and this is the {quantity}.")

        def read(arc: Arc, fractions: Vector) -> Vector:
            scaled = costates(self._path, arc, fractions)[arc.model.entries(states[arc])]
            return scaled.T / arc.model.scale_of(states[arc])

        return _shaped(self._along(columns, read, t), max(width, *(q.columns for q in states.values())), t)

    def hamiltonian(self, t: Any = None) -> Any:
        """Return H = L + λᵀf at the times `t`: by default the mesh points.

        L is the cost's integrand, plus that of each integral constraint times its multiplier.
        """
        columns = dict.fromkeys(arcs_of(self), ca.SX(1, 1))
        return _shaped(
            self._along(columns, lambda arc, at: hamiltonian(self._path, arc, at)[:, None], t), 1, t
        )

    def constraint(self, name: str, t: Any = None) -> Constraint:
        """Return a named constraint with its limits and its multiplier.

        One along the path is read at the times `t`, and its multiplier is for a unit of time, or for a step.
        """
        path, symbols = self._path, self._path.model.symbols
        rows = [row for row in path.model.rows if row.key == name and self._only in (None, row.phase)]
        if not rows:
            names = ", ".join(dict.fromkeys(repr(row.key) for row in path.model.rows if row.key is not None))
            raise ValueError(f"No constraint is named {name!r}. The names are {names or 'none'}.")
        rows = [row for row in rows if row.on_path == rows[0].on_path]
        groups = {arc: [row for row in rows if row.phase == arc.part.number] for arc in arcs_of(self)}
        limits = dict(zip(path.model.rows, path.program.limits.of_sources(path.p).T, strict=False))
        if not rows[0].on_path:
            values = path.value(ca.vertcat(*(row.expression for row in rows)))
            forces = [path.program.limits.multipliers(row, path.point, path.p)[1].item() for row in rows]
            tables = values, *np.transpose([limits[row] for row in rows]), np.array(forces)
            return Constraint(None, *(_shaped(table[None], 1, 0.0) for table in tables))

        def read(arc: Arc, fractions: Vector) -> Vector:
            own = groups[arc]
            values = arc.sample(symbols.column([row.expression for row in own], name), fractions)
            sides = np.tile(np.transpose([limits[row] for row in own]).ravel(), (len(fractions), 1))
            forces = [np.interp(fractions, *path.multiplier(row)) for row in own]
            return np.column_stack([values, sides, *forces])

        columns = {arc: ca.SX(4 * len(own), 1) for arc, own in groups.items() if own}
        table = self._along(columns, read, t)
        times = t if t is not None else self.t
        return Constraint(times, *(_shaped(own, 1, t) for own in np.hsplit(table, 4)))

    def covariance(self, of: Any, residuals: Any, *, variance: float | None = None) -> Any:
        """Return the covariance of fitted values, for a cost that is the sum of the squares of `residuals`.

        The `variance` of one residual is estimated from the fit, unless it is given.
        """
        if not self.success:
            raise ValueError(f"A fit that ended with {self.status} has no covariance.")
        fitted, errors = (
            self._constant(of, "The first argument")[0],
            self._constant(residuals, "The residuals")[0],
        )
        return covariance(self._path, fitted, errors, variance)

    @cached_property
    def interval_errors(self) -> Vector:
        """Each interval's relative error against an accurate integration from its own start."""
        return np.concatenate([interval_errors(self._path, arc) for arc in arcs_of(self)])

    @property
    def error(self) -> float:
        """The discretisation error: the largest of `interval_errors`."""
        return float(self.interval_errors.max())

    def __repr__(self) -> str:
        transcription = self._path.transcription
        parts = [
            outcome(self._result),
            f"cost {self.cost:.6g}",
            f"T = {self.T:.6g}",
            f"{transcription} on {transcription.intervals} intervals",
        ]
        if len(transcription.parts) > 1:
            parts[-1] += f" in {len(transcription.parts)} phases"
        if self.refinement:
            parts.append(f"mesh_tol {'met' if self.refinement.met else 'NOT met'}")
        return f"<OcpSolution: {', '.join(parts)}>"

    def _constant(self, expression: Any, what: str) -> tuple[ca.SX, int]:
        """Return an expression that must not change along the path, and its number of columns."""
        symbols = self._path.model.symbols
        if isinstance(expression, str):
            prefix = "" if self._only is None else self._path.model.phases[self._only].phase.prefix
            quantity = symbols.find(expression, prefix)
            column, width = quantity.symbol, quantity.columns
        else:
            column, width = symbols.column(expression, what), symbols.columns(expression)
        for role in symbols.roles(column):
            if role.when is When.PATH:
                raise ValueError(f"The {role.quantity} changes along the path. Use sample() for it.")
        return column, width

    def _along(self, columns: dict[Arc, ca.SX], read: Callable[[Arc, Vector], Vector], t: Any) -> Vector:
        """Read each time in its phase. By default those are all mesh points, with NaN in a phase without."""
        size = next(iter(columns.values())).numel()
        if any(column.numel() != size for column in columns.values()):
            raise ValueError("Its size differs between the phases. Pick one with sol(stage).")
        if t is None:
            return np.vstack(
                [
                    read(arc, arc.part.mesh)
                    if arc in columns
                    else np.full((len(arc.part.mesh), size), np.nan)
                    for arc in arcs_of(self)
                ]
            )
        times, arcs = np.array(t.nonzeros() if isinstance(t, ca.DM) else t, float).ravel(), list(columns)
        # How far inside each phase each time lies. Where two meet, it belongs to the later.
        depths = np.array([0.5 - np.abs((times - arc.t0) / (arc.T or 1.0) - 0.5) for arc in arcs])
        for time in times[(depths > OVERSHOOT).sum(axis=0) > 1][:1]:
            raise ValueError(f"t = {time:g} lies in several phases. Pick one with sol(stage).")
        chosen = len(arcs) - 1 - np.argmax(np.minimum(depths[::-1], -1e-12), axis=0)
        table = np.zeros((len(times), size))
        for index in np.unique(chosen):
            table[chosen == index] = read(arcs[index], fractions_of(arcs[index], times[chosen == index]))
        return table


def totals_of(results: Iterable[Result]) -> dict[str, float]:
    """Add up the solves, their iterations, their calls and their times."""
    totals: Counter[str] = Counter()
    for result in results:
        totals.update({"solves": 1, "iter_count": result.iter_count} | result.effort)
    return dict(totals)


def trajectory_of(solution: OcpSolution) -> Trajectory:
    """Return what a solution reads from, for the package's own use."""
    return solution._path


def result_of(solution: OcpSolution) -> Result:
    return solution._result


def inaccurate(solution: OcpSolution, message: str) -> OcpSolution:
    """Return a solution of its mesh as a failure to solve the continuous problem."""
    failure = copy.copy(solution)
    failure._result = replace(solution._result, status=Status.INACCURATE, message=message)
    return failure


def arcs_of(solution: OcpSolution) -> list[Arc]:
    return [arc for number, arc in solution._path.arcs.items() if solution._only in (None, number)]


def names_of(solution: OcpSolution, *kinds: Kind) -> list[str]:
    """Return the names of the user's quantities, each once, and without the phase's if it runs along one."""
    return list(
        dict.fromkeys(
            quantity.name.removeprefix(arc.model.phase.prefix if kind in RUNNING else "")
            for kind in kinds
            for arc in arcs_of(solution)
            for quantity in arc.model.visible(kind)
        )
    )


def pieces(solution: OcpSolution, expression: Any) -> tuple[dict[Arc, ca.SX], int]:
    """Return what a name or an expression is in each phase that has it, and its number of columns."""
    path, arcs, what = solution._path, arcs_of(solution), "The expression to sample"
    symbols = path.model.symbols
    if isinstance(expression, str):
        found: dict[Arc, Quantity] = {
            arc: quantity
            for arc in arcs
            if (quantity := symbols.quantities.get(arc.model.phase.prefix + expression))
            and (quantity.kind in RUNNING or arc.part.number)
        }
        if found:
            return {arc: quantity.symbol for arc, quantity in found.items()}, max(
                q.columns for q in found.values()
            )
        quantity = symbols.find(expression)
        column, width = quantity.symbol, quantity.columns
    else:
        column, width = path.settled(symbols.column(expression, what)), symbols.columns(expression)
    number = symbols.phase(column, what)
    if columns := {arc: column for arc in arcs if number in (None, arc.part.number)}:
        return columns, width
    raise ValueError(f"{what} belongs to a phase that is not in this solution.")


def _shaped(table: Vector, columns: int, t: Any) -> Any:
    values = table[:, 0] if table.shape[1] == 1 else table
    if columns > 1:
        values = table.reshape(len(table), columns, table.shape[1] // columns).transpose(0, 2, 1)
    if t is None or isinstance(t, ca.DM) or np.ndim(t):
        return values
    return values[0] if values.ndim > 1 else float(values[0])
