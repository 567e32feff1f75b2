"""Model predictive control: solve an Ocp again and again, each time from the last plan, shifted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.online.receding import Shift, complain, is_usable, new_values
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.solution import OcpSolution, trajectory_of
from casadi_penalty.control.statement.profiles import constant, vector
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.transcription.method import METHODS, Method
from casadi_penalty.nlp.reuse import LastSolver


class Mpc:
    """A controller made from an Ocp as it stands now. `solution` is the plan of the latest step."""

    def __init__(
        self,
        ocp: Ocp,
        method: str = "multiple_shooting",
        grid: Any = None,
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
        self._declared = declarations(ocp)
        self._wiring = wiring = Wiring(self._declared, Method.take(method, options), grid, dt)
        self._profiles, self.dt = dict(wiring.profiles), wiring.dt
        self._options = parse_options({"print_level": 0} | options, Mpc.__init__)
        self._warm_options = replace(self._options, max_iter=1) if real_time else self._options
        self._solver = LastSolver()
        self._solver.prepare(wiring.program.problem, self._options)
        self._shift: Shift | None = None
        self._limits: dict[str, Vector] | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the last plan and the last control, and set the clock back to the Ocp's t0."""
        self.solution: OcpSolution | None = None
        self._plan: dict[str, Vector] | None = None
        self._applied: Vector | None = None
        self._now, self._plan_length = self._wiring.horizon

    def step(
        self,
        state: Any,
        parameters: Mapping[str, Any] | None = None,
        t: float | None = None,
        *,
        applied: Any = None,
    ) -> Vector:
        """Return the control to apply now, given the states in the order of their declaration or by name.

        `parameters` are values by name, which last until they are given again. The time `t` advances by
        `dt` a step unless it is given. Rates count from the control last returned, or from `applied`.
        A step that fails warns, and returns the best control it found.
        """
        wiring, program = self._wiring, self._wiring.program
        state = wiring.state(state)
        last = self._applied if applied is None else wiring.applied(applied)
        now = self._now if t is None else vector(t, 1, "The time t").item()
        if parameters is not None:
            self._profiles |= wiring.on_grid(new_values(self._declared, parameters))
        self._profiles["t0"] = constant(np.array([now]))
        p = program.parameters(self._profiles)
        if self._limits is None or program.limits.depend_on_parameters:
            self._limits = program.limits.arguments(p)
        wiring.fix(self._limits["lbx"], self._limits["ubx"], state, last)

        if self._plan is None:
            options, start = self._options, {"x0": program.guess(self._profiles, p, state)}
        else:
            options, start = self._warm_options, self._plan
        result = self._solver.solve(
            program.problem, options, None, p=p, soft=wiring.soft, **start, **self._limits
        )
        self.solution = solution = OcpSolution(program, p, result)
        point, usable = trajectory_of(solution).point, is_usable(result, self._options)
        if usable:
            self._plan = {"x0": point.x, "lam_x0": point.lam_x, "lam_g0": point.lam_g}
            self._plan_length = solution.T if wiring.free else self._plan_length
        # A failed step's multipliers are huge and its plan may be wild, so the last good plan carries on.
        self._advance()
        self._now = now + self.dt
        if not usable:
            complain("MPC", solution, self._options)
        self._applied = wiring.control(point.x)
        return self._applied.copy()

    def _advance(self) -> None:
        if self._plan is None:
            return
        fraction = self.dt / max(self._plan_length, self.dt)
        if self._shift is None or self._shift.fraction != fraction:
            self._shift = Shift(self._wiring.program.transcription, fraction)
        self._plan = self._shift(self._plan)
