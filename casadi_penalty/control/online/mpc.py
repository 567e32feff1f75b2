"""Model predictive control: solve an Ocp again and again, each time from the last plan, shifted."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.profiles import vector
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.transcription.interval import lagrange
from casadi_penalty.control.transcription.layout import Transfer
from casadi_penalty.control.transcription.mesh import make_mesh
from casadi_penalty.control.transcription.method import METHODS, Method
from casadi_penalty.control.transcription.program import Program, horizon
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.failure import LIMITED, SolveError
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.result import Status


class Mpc:
    """A controller made from an Ocp as it stands now. `solution` is the plan of the latest step."""

    def __init__(
        self,
        ocp: Ocp,
        method: str = "multiple_shooting",
        grid: Any = 20,
        *,
        dt: float | None = None,
        real_time: bool = False,
        **options: Any,
    ) -> None:
        """Build and compile everything that the steps need.

        `dt` is the time between steps, by default the first interval. With `real_time`, each step after
        the first takes one iteration. The options `max_iter` and `max_wall_time` are a step's budget.
        """
        if "constant_controls" in METHODS.get(method, ()):
            options.setdefault("constant_controls", True)
        chosen = Method.take(method, options)
        self._ocp, self._profiles = ocp, dict(ocp._profiles)
        self._t0, self._T = horizon(self._profiles)
        mesh = make_mesh(grid, self._t0, self._T)
        model = ocp._freeze([row for row in ocp._rows if not _is_initial_condition(row)])
        if not model.size(Kind.CONTROL):
            raise ValueError("The Ocp has no control. Declare one with ocp.control().")
        if dt is None and model.symbols.find("T").kind is Kind.VARIABLE:
            raise ValueError("With a free horizon, give Mpc the time between steps as dt.")
        if dt is not None and not (isinstance(dt, numbers.Real) and 0 < dt < np.inf):
            raise ValueError(f"dt must be a positive number, not {dt!r}.")
        self.dt = float(self._T * mesh[1] if dt is None else dt)

        transcription = Transcription(model, chosen, mesh, measured_start=True)
        self._program = Program(transcription)
        self._options = parse_options({"print_level": 0} | options, Mpc.__init__)
        self._warm_options = replace(self._options, max_iter=1) if real_time else self._options
        self._solver = LastSolver()
        self._solver.prepare(self._program.problem, self._options)
        self._soft = self._program.limits.soft(self._T)
        self._start = transcription.variables.blocks[Kind.STATE].positions[0]
        points = transcription.scheme.control_points
        self._first_controls = transcription.variables.blocks[Kind.CONTROL].positions[: len(points)]
        self._control_weights = lagrange(points, 0.0).full().ravel()
        self._shift: tuple[float, Transfer, Transfer] | None = None
        self._limits: dict[str, Vector] | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the last plan, and set the clock back to the Ocp's t0."""
        self.solution: OcpSolution | None = None
        self._plan: dict[str, Vector] | None = None
        self._now, self._plan_length = self._t0, self._T

    def step(self, state: Any, parameters: Mapping[str, Any] | None = None, t: float | None = None) -> Vector:
        """Return the control to apply now, given the states in the order of their declaration.

        `parameters` are values by name, which last until they are given again. The time `t` advances by
        `dt` a step unless it is given. A step that fails warns, and returns the best control it found.
        """
        program, model = self._program, self._program.model
        state = np.ravel(state.nonzeros() if isinstance(state, ca.DM) else state)
        if len(state) != model.size(Kind.STATE):
            names = ", ".join(model.names(Kind.STATE))
            raise ValueError(f"The state has {len(state)} entries, but the Ocp's states are {names}.")
        state = vector(state, model.size(Kind.STATE), "The state")
        now = self._now if t is None else vector(t, 1, "The time t").item()
        if parameters is not None:
            self._set(parameters)
        self._profiles["t0"] = lambda *_: np.array([[now]])
        p = program.parameters(self._profiles)
        if self._limits is None or program.limits.depend_on_parameters:
            self._limits = program.limits.arguments(p)
        measured = state / model.scale[Kind.STATE]
        self._limits["lbx"][self._start] = self._limits["ubx"][self._start] = measured

        if self._plan is None:
            options, start = self._options, {"x0": program.guess(self._profiles, p, state)}
        else:
            options, start = self._warm_options, self._plan
        result = self._solver.solve(
            program.problem, options, None, p=p, soft=self._soft, **start, **self._limits
        )
        self.solution = solution = OcpSolution(program, p, result)
        if result.status is Status.USER_STOP and self._options.iteration_callback is None:
            raise KeyboardInterrupt
        point = solution._point
        usable = result.success or result.status in LIMITED
        if usable:
            self._plan = {"x0": point.x, "lam_x0": point.lam_x, "lam_g0": point.lam_g}
            self._plan_length = solution.T
        # A failed step's multipliers are huge and its plan may be wild, so the last good plan carries on.
        self._advance()
        self._now = now + self.dt
        if not usable:
            message = f"The MPC step ended with {solution.status}. {solution.message}"
            if self._options.error_on_fail:
                raise SolveError(message, solution)
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._control_weights @ point.x[self._first_controls] * model.scale[Kind.CONTROL]

    def _set(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping):
            raise ValueError(f"parameters must be a dict of values by name, not {parameters!r}.")
        values = self._ocp._values(parameters)
        if values.keys() & {"t0", "T"}:
            raise ValueError("A step cannot change the horizon. Give the time at which it starts as t.")
        self._profiles |= values

    def _advance(self) -> None:
        if self._plan is None:
            return
        shift = self.dt / max(self._plan_length, self.dt)
        if self._shift is None or self._shift[0] != shift:
            variables, rows = self._program.transcription.variables, self._program.transcription.rows
            self._shift = shift, Transfer(variables, variables, shift), Transfer(rows, rows, shift)
        (_, of_x, of_g), plan = self._shift, self._plan
        self._plan = {
            "x0": of_x.values(plan["x0"]),
            "lam_x0": of_x.multipliers(plan["lam_x0"]),
            "lam_g0": of_g.multipliers(plan["lam_g0"]),
        }


def _is_initial_condition(row: Row) -> bool:
    """Whether a row constrains only the first state, which the measurement replaces."""
    unknowns = [role for role in row.roles if role.kind not in (Kind.PARAMETER, Kind.SIGNAL)]
    return all(role.kind is Kind.STATE and role.when is When.START for role in unknowns)
