"""Model predictive control: solve an Ocp again and again, each time from the last plan, shifted."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.online.control_rows import ControlRows
from casadi_penalty.control.online.controller import RealTime
from casadi_penalty.control.online.export.controller import export_controller
from casadi_penalty.control.online.export.source import check_destination
from casadi_penalty.control.online.real_time import STATUSES, Work, compile_for_steps, step_functions
from casadi_penalty.control.online.receding import ESTIMATED, Plan, Shift, complain, is_usable
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.online.step_result import MESSAGES, step_result
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.transcription.method import METHODS, Method
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.nlp.nlpsol import adapt_callback
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.result import Result, Status


class _Step(NamedTuple):
    """What a solution is made from. A real-time step has no Result: its plan is still in the kernel."""

    status: Status
    p: Vector
    limits: dict[str, Vector]
    now: float
    result: Result | None


class Mpc:
    """A controller made from an Ocp as it stands now."""

    def __init__(
        self,
        ocp: Ocp,
        method: str = "multiple_shooting",
        grid: Any = None,
        *,
        dt: float | None = None,
        real_time: bool = False,
        iterations: int = 1,
        max_factorisations: int | None = None,
        **options: Any,
    ) -> None:
        """Build and compile everything that the steps need.

        `dt` is the time between steps, by default the first interval. With `real_time`, each step after
        the first takes `iterations` full steps of SQP, within `max_factorisations`; so does an exported
        controller. Any other step is solved to the end, within `max_iter` and `max_wall_time`.
        """
        self._work = Work.checked(iterations, max_factorisations)
        if "constant_controls" in METHODS.get(method, ()):
            options.setdefault("constant_controls", True)
        declared = declarations(ocp)
        self._wiring = wiring = Wiring(declared, Method.take(method, options), grid, dt)
        self._setting, self.dt = Setting(declared, wiring), wiring.dt
        self._options = given = parse_options({"print_level": 0} | options, Mpc.__init__)
        self._real_time: RealTime | None = None
        if real_time:
            functions = step_functions(wiring.program, given)
            compile_for_steps(functions, [self._rows.routine], given.codegen)
            self._real_time = RealTime(self._setting, functions, self._rows, self._work)
            self._callback = adapt_callback(given.iteration_callback, wiring.program.problem)
        self._solver = LastSolver()
        self._solver.prepare(wiring.program.problem, given)
        self._shift = Shift(wiring.program.transcription)
        self.reset()

    def reset(self) -> None:
        """Forget the last plan and the last control, and set the clock back to the Ocp's t0."""
        self._latest: _Step | None = None
        self._solution: OcpSolution | None = None
        # The last good plan, and how many steps old it is. `_running` has it in the kernel instead.
        self._plan: Plan | None = None
        self._age = 0
        self._running: RealTime | None = None
        self._applied: Vector | None = None
        self._setting.now = self._wiring.horizon.t0

    @cached_property
    def _rows(self) -> ControlRows:
        return ControlRows(self._wiring)

    @property
    def status(self) -> str | None:
        """How the latest step ended. Unlike `solution`, it costs nothing to read."""
        return self._latest and self._latest.status.value

    @property
    def solution(self) -> OcpSolution | None:
        """The plan of the latest step."""
        if self._solution is None and self._latest is not None:
            p = self._setting.dated(self._latest.p, self._latest.now)
            self._solution = OcpSolution(self._wiring.program, p, self._result(self._latest))
        return self._solution

    def prepare(self, parameters: Mapping[str, Any] | None = None, t: float | None = None) -> None:
        """Do what can be done of the next step before its state is measured. The arguments are `step`'s."""
        self._setting.update(parameters, t)
        if self._running is not None:
            self._running.follow()
            self._running.controller.prepare()

    def step(
        self,
        state: Any,
        parameters: Mapping[str, Any] | None = None,
        t: float | None = None,
        *,
        applied: Any = None,
    ) -> Vector:
        """Return the control to apply now, given the states in the order of their declaration or by name.

        `parameters` are values by name, which last until they are given again. A variable among them is
        fixed, until it is given as None. The time `t` advances by `dt` a step unless it is given.
        Rates count from the control last returned, or from `applied`.
        A step that fails warns, and returns the best control it found.
        """
        wiring, setting, running = self._wiring, self._setting, self._running
        state = wiring.state(state, coasting=running is not None)
        applied = None if applied is None else wiring.applied(applied)
        setting.update(parameters, t)
        if running is None:
            limits = wiring.fixed(setting.limits, state, self._applied if applied is None else applied)
            result = self._solve(setting, state, limits, self._shifted())
            usable = is_usable(result)
            self._record(result.status, result)
            self._keep(result, limits, usable)
            if not usable:
                complain("MPC", self.solution, self._options)
            return self._applied.copy()  # type: ignore[union-attr]
        running.follow()
        controller = running.controller
        if applied is not None:
            controller.set_applied(applied)
        status = STATUSES[controller.step(state)]
        self._record(status, None)
        if status is not Status.STEP_TAKEN or self._callback is not None:
            self._report(status)
        return controller.control.copy()

    def export(self, folder: str | os.PathLike[str], name: str = "controller", *, state: Any = None) -> None:
        """Write the real-time controller as C++ source that needs neither Python nor CasADi.

        Its C functions begin with `name`. It carries on from the latest step. Before any step, or given a
        `state`, it starts from a plan that is solved now: for that state, or the Ocp's initial conditions.
        """
        check_destination(folder, name)
        setting = copy.copy(self._setting)
        setting.update(None, None)
        plan, applied = self._plan, self._applied
        if self._running is not None:
            plan, applied = Plan.of(self._running.controller.plan), self._running.controller.control
        elif plan is not None and self._age > 1:
            plan = self._shift(plan, (self._age - 1) * self._wiring.share(plan.x0))
        if plan is None or state is not None:
            plan, applied = self._first_plan(setting, state), None
        functions = step_functions(self._wiring.program, self._options, portable=True)
        real_time = RealTime(setting, functions, self._rows, self._work)
        export_controller(folder, name, real_time, real_time.start(plan, applied), setting)

    def _solve(self, setting: Setting, state: Vector, limits: dict[str, Vector], plan: Plan | None) -> Result:
        program = self._wiring.program
        if plan is None:
            start = {"x0": program.guess(setting.profiles_at(setting.now), setting.p, state)}
            _warn_of_estimated_variables(setting)
        else:
            start = plan._asdict()
        return self._solver.solve(program.problem, self._options, None, p=setting.p, **start, **limits)

    def _shifted(self) -> Plan | None:
        return self._plan and self._shift(self._plan, self._age * self._wiring.share(self._plan.x0))

    def _first_plan(self, setting: Setting, state: Any) -> Plan:
        start = self._wiring.initial_state(setting.p) if state is None else self._wiring.state(state)
        result = self._solve(setting, start, self._wiring.fixed(setting.limits, start, None), None)
        if not is_usable(result):
            solution = OcpSolution(self._wiring.program, setting.dated(setting.p, setting.now), result)
            raise SolveError(f"There is no plan to export: {solution.status}. {solution.message}", solution)
        return Plan.of(result.point)

    def _record(self, status: Status, result: Result | None) -> None:
        setting = self._setting
        self._latest, self._solution = _Step(status, setting.p, setting.limits, setting.now, result), None
        setting.now += self.dt

    def _keep(self, result: Result, limits: dict[str, Vector], usable: bool) -> None:
        x = result.point.x
        self._applied = (
            self._wiring.control(x) if result.success else self._rows.control(x, self._setting.p, limits)
        )
        # A failed step's multipliers are huge and its plan may be wild, so the last good plan carries on.
        self._age += 1
        if usable:
            self._plan, self._age = Plan.of(result.point if result.success else result.last), 1
        if self._real_time is not None and np.isfinite(x).all():
            # With none, the steps must be bounded all the same.
            plan = self._plan or Plan(x, np.zeros(len(x)), np.zeros(len(result.point.g)))
            self._real_time.start(plan, self._applied)
            self._running = self._real_time
            # This step has no deadline, so it is the one to pay for scaling and for cold caches.
            self._running.controller.prepare()

    def _result(self, step: _Step) -> Result:
        if step.result is not None:
            return step.result
        assert self._running is not None
        functions = self._solver.prepare(self._wiring.program.problem, self._options).functions
        controller = self._running.controller
        return step_result(controller, Plan.of(controller.plan), step.status, functions, step.p, step.limits)

    def _report(self, status: Status) -> None:
        """Tell of a real-time step. The warning does not name the constraints, since that takes long."""
        assert self._latest is not None
        if self._callback is not None:
            self._callback(self._result(self._latest).point)
        if status in (Status.STEP_TAKEN, Status.STEP_TOO_LONG, Status.STEP_CAPPED):
            return
        if self._options.error_on_fail:
            complain("MPC", self.solution, self._options)
        warnings.warn(f"The MPC step ended with {status}. {MESSAGES[status]}", RuntimeWarning, stacklevel=3)


def declarations_of(mpc: Mpc) -> Declarations:
    """Return those of the Ocp that it was made from."""
    return mpc._setting.declared


def _warn_of_estimated_variables(setting: Setting) -> None:
    for name, quantity in setting.variables.items():
        if quantity in ESTIMATED and quantity not in setting.fixed:
            warnings.warn(
                f"An Mhe estimates the {quantity}, but Mpc is choosing the value that suits its cost. "
                f"Give the estimate to the step: mpc.step(state, {{{name!r}: mhe.estimate[{name!r}]}}).",
                RuntimeWarning,
                stacklevel=4,
            )
