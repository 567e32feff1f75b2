"""What solving an Ocp returns."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control import solution_file
from casadi_penalty.control.accuracy.error import interval_errors
from casadi_penalty.control.costates import costates, hamiltonian
from casadi_penalty.control.covariance import covariance
from casadi_penalty.control.diagnosis import explained
from casadi_penalty.control.flight.feedback import Feedback, gains
from casadi_penalty.control.sampled import Sampled, covers, pieces, shaped
from casadi_penalty.control.sensitivity import sensitivity
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.files import AnyPath, write_file
from casadi_penalty.nlp.failure import outcome
from casadi_penalty.sqp.result import Result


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


class OcpSolution(Sampled):
    """What `Ocp.solve` returns, and `load` too."""

    # The parameters' values that a sweep gave it, in place of its Ocp's.
    _swept: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        program: Program,
        p: Vector,
        result: Result,
        refinement: Refinement | None = None,
        totals: Mapping[str, float] | None = None,
    ) -> None:
        """`totals` are the counts and times of all the solves that led to this one."""
        super().__init__(Trajectory(program, p, result.point))
        self._result = result
        self.refinement, self._totals = refinement, totals or totals_of([result])

    @property
    def _path(self) -> Trajectory:
        if not isinstance(self._course, Trajectory):
            raise ValueError(
                "A solution that was loaded or unpickled has its values but not its problem. "
                "This needs both: get them from ocp.solve(guess=sol)."
            )
        return self._course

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

    def costate(self, state: Any, t: Any = None) -> Any:
        """Return a state's costate: the gradient of the cost to go."""
        symbols, states = self._course.model.symbols, {}
        columns, width = pieces(self, state if isinstance(state, str) else symbols.find(state).symbol)
        for arc, column in columns.items():
            states[arc] = quantity = symbols.find(column)
            if quantity.kind is not Kind.STATE:
                raise ValueError(f"Only a state has a costate, and this is the {quantity}.")
        table = self._along(columns, lambda span, at: self._costate(span, states[span], at), t)
        return shaped(table, max(width, *(q.columns for q in states.values())), t)

    def _costate(self, arc: Any, state: Quantity, fractions: Vector) -> Vector:
        return costates(self._path, arc, fractions)[arc.model.entries(state)].T / arc.model.scale_of(state)

    def hamiltonian(self, t: Any = None) -> Any:
        """Return H = L + λᵀf at the times `t`: by default the mesh points.

        L is the cost's integrand, plus that of each integral constraint times its multiplier.
        """
        columns = dict.fromkeys(arcs_of(self), ca.SX(1, 1))
        return shaped(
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
            return Constraint(None, *(shaped(table[None], 1, 0.0) for table in tables))

        def read(arc: Arc, fractions: Vector) -> Vector:
            own = groups[arc]
            values = arc.sample(symbols.column([row.expression for row in own], name), fractions)
            sides = np.tile(np.transpose([limits[row] for row in own]).ravel(), (len(fractions), 1))
            forces = [np.interp(fractions, *path.multiplier(row)) for row in own]
            return np.column_stack([values, sides, *forces])

        columns = {arc: ca.SX(4 * len(own), 1) for arc, own in groups.items() if own}
        table = self._along(columns, read, t)
        times = t if t is not None else self.t
        return Constraint(times, *(shaped(own, 1, t) for own in np.hsplit(table, 4)))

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

    def sensitivity(self, expression: Any, parameter: Any) -> Any:
        """Return the derivative of an expression by a parameter, as the solution follows that parameter.

        The expression is as for `value`, or "cost"; one that changes along the path is read at the mesh
        points. The entries of a parameter that is no scalar are on the last axes.
        """
        path = self._path
        if not self.success:
            raise ValueError(f"A solve that ended with {self.status} has no sensitivities.")
        if (
            isinstance(expression, str)
            and expression == "cost"
            and "cost" not in path.model.symbols.quantities
        ):
            expression = path.model.objective
        columns, quantity = pieces(self, expression)[0], self._find(parameter)
        along = any(
            role.when is When.PATH for own in columns.values() for role in path.model.symbols.roles(own)
        )

        def read(moved: Trajectory) -> Any:
            view = Sampled(moved)._within(self._only)
            return view.sample(expression) if along else view.value(expression)

        found = sensitivity(path, self._result, quantity, read)
        if quantity.columns > 1:
            return found.reshape(*found.shape[:-1], *quantity.shape[::-1]).swapaxes(-1, -2)
        return found if quantity.size > 1 else found[..., 0] if found.ndim > 1 else found.item()

    def feedback(self, Q: Any, R: Any, Qf: Any = 0.0) -> Feedback:
        """Return the time-varying LQR about this solution, a policy for `Ocp.simulate`.

        It minimises the integral of δxᵀQδx + δuᵀRδu, or in discrete time their sum, plus δxᵀQfδx at the end.
        Each weight is a number, a diagonal, a matrix, or a dict of diagonals by name.
        """
        path = self._path
        if not self.success:
            raise ValueError(f"A solve that ended with {self.status} is no plan to regulate about.")
        return Feedback(self._within(None), gains(path, Q, R, Qf))

    def save(self, path: AnyPath) -> None:
        """Write the whole solution as JSON, which `OcpSolution.load` reads with no Ocp."""
        write_file(path, solution_file.encoded(self._document()))

    @staticmethod
    def load(path: AnyPath) -> OcpSolution:
        """Read what `save` or `--output` wrote. It samples by name, plots, and serves as a guess."""
        return _Loaded(solution_file.decoded(Path(path).read_bytes(), str(path)))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the saved form, which every later version reads."""
        phase = None if self._only is None else self._course.model.phases[self._only].phase.name
        return unpickled, (solution_file.encoded(self._document()), phase)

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

    def _within(self, number: int | None) -> OcpSolution:
        view = super()._within(number)
        if number != self._only:
            vars(view).pop("interval_errors", None)
        return view

    def _document(self) -> dict[str, Any]:
        whole, path = self._within(None), self._path
        arcs = path.arcs.values()

        def each(kind: Kind, read: Callable[[Any], Any]) -> dict[str, Any]:
            # By name, a quantity of the Ocp itself spans the phases that have a namesake.
            found = {own.name: own for arc in arcs for own in arc.model.visible(kind)}
            return {name: _by_name(read, own) for name, own in found.items()}

        return solution_file.heading("ocp", self.stats(), self.message, self.cost) | {
            "method": str(path.transcription),
            "T": whole.T,
            "t": whole.t,
            "phases": [
                {"name": arc.model.phase.name, "t0": arc.t0, "T": arc.T, "points": len(arc.mesh)}
                for arc in arcs
            ],
            **{field: each(kind, whole.sample) for field, kind in solution_file.TABLES.items()},
            "costates": each(Kind.STATE, whole.costate),
            **{field: each(kind, whole.value) for field, kind in solution_file.CONSTANTS.items()},
            "error": whole.error if self.success else None,
            "refinement": self.refinement and self.refinement._asdict(),
            "stats": self.stats(),
            "interpolants": [solution_file.interpolants(path, arc) for arc in arcs],
        }


def _by_name(read: Callable[[Any], Any], quantity: Quantity) -> Any:
    try:
        return read(quantity.name)
    except ValueError:  # a namesake differs in size or in kind
        return read(ca.reshape(quantity.symbol, quantity.shape))


class _Loaded(OcpSolution):
    def __init__(self, contents: solution_file.Contents) -> None:
        Sampled.__init__(self, contents.course)
        self._fields, self._costates = contents.document, contents.costates
        given = self._fields["refinement"]
        self.refinement = given and Refinement._make(map(given.get, Refinement._fields))

    @property
    def success(self) -> bool:
        return self._fields["success"]

    @property
    def status(self) -> str:
        return self._fields["status"]

    @property
    def cost(self) -> float:
        return self._number("objective")

    @property
    def message(self) -> str:
        return self._fields["message"]

    @property
    def error(self) -> float:
        return self._number("error")

    def stats(self) -> dict[str, Any]:
        figures = {key: self._number(key) for key in ("inf_pr", "inf_du")}
        known = {key: self._fields[key] for key in ("success", "message", "iter_count")}
        return copy.deepcopy(known | {"return_status": self.status} | self._fields.get("stats", {}) | figures)

    def __repr__(self) -> str:
        intervals = sum(len(span.mesh) - 1 for span in self._course.arcs.values())
        return (
            f"<OcpSolution, loaded: {self.status}, cost {self.cost:.6g}, T = {self.T:.6g}, "
            f"{self._fields['method']} on {intervals} intervals>"
        )

    def _number(self, key: str) -> float:
        return math.nan if self._fields[key] is None else float(self._fields[key])

    def _costate(self, arc: Any, state: Quantity, fractions: Vector) -> Vector:
        return self._costates[state](fractions)

    def _document(self) -> dict[str, Any]:
        return self._fields


def unpickled(data: bytes, phase: str | None) -> OcpSolution:
    """Pickles name this function, so it must stay here, with these arguments."""
    solution = _Loaded(solution_file.decoded(data, "The pickled solution"))
    return solution if phase is None else solution(phase)


def swept_of(solution: OcpSolution) -> Mapping[str, Any]:
    return solution._swept


def mark_swept(solution: OcpSolution, values: Mapping[str, Any]) -> None:
    solution._swept = values


def document_of(solution: OcpSolution) -> dict[str, Any]:
    return solution._document()


def totals_of(results: Iterable[Result]) -> dict[str, float]:
    """Add up the solves, their iterations, their calls and their times."""
    totals: Counter[str] = Counter()
    for result in results:
        totals.update({"solves": 1, "iter_count": result.iter_count} | result.effort)
    return dict(totals)


def trajectory_of(solution: OcpSolution) -> Trajectory:
    """Return a solution's point of its program. One that was loaded has none, and raises."""
    return solution._path


def arcs_of(solution: OcpSolution) -> list[Arc]:
    return [arc for number, arc in solution._path.arcs.items() if covers(solution, number)]
