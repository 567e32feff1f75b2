"""Model predictive control: solve an Ocp again and again, each time from the last plan, shifted."""

from __future__ import annotations

import copy
import numbers
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.online.export import folder as export_folder
from casadi_penalty.control.online.export import source as export_source
from casadi_penalty.control.online.real_time import STATUSES, RealTime, compile_if_quick, step_functions
from casadi_penalty.control.online.receding import Plan, Shift, complain, is_usable
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.online.step_result import MESSAGES, step_result
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.solution import OcpSolution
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


def _checked_iterations(given: Any) -> int:
    if isinstance(given, bool) or not (isinstance(given, numbers.Integral) and 0 < int(given) < 2**31):
        raise ValueError(f"iterations must be a whole number, 1 or more, not {given!r}.")
    return int(given)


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
        **options: Any,
    ) -> None:
        """Build and compile everything that the steps need.

        `dt` is the time between steps, by default the first interval. With `real_time`, each step after
        the first takes `iterations` full steps of SQP, in bounded time; so does an exported controller.
        Any other step is solved to the end, within the options `max_iter` and `max_wall_time`.
        """
        count = _checked_iterations(iterations)
        if "constant_controls" in METHODS.get(method, ()):
            options.setdefault("constant_controls", True)
        declared = declarations(ocp)
        self._wiring = wiring = Wiring(declared, Method.take(method, options), grid, dt)
        self._setting, self.dt, self._iterations = Setting(declared, wiring), wiring.dt, count
        self._options = given = parse_options({"print_level": 0} | options, Mpc.__init__)
        self._real_time: RealTime | None = None
        if real_time:
            functions = step_functions(wiring, given, given.codegen)
            if given.codegen == "auto":
                compile_if_quick(functions)
            self._real_time = RealTime(self._setting, functions, self._iterations)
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

        `parameters` are values by name, which last until they are given again. The time `t` advances by
        `dt` a step unless it is given. Rates count from the control last returned, or from `applied`.
        A step that fails warns, and returns the best control it found.
        """
        wiring, setting, running = self._wiring, self._setting, self._running
        state = wiring.state(state)
        applied = None if applied is None else wiring.applied(applied)
        setting.update(parameters, t)
        if running is None:
            result = self._solve(
                setting, state, self._applied if applied is None else applied, self._shifted()
            )
            usable = is_usable(result, self._options)
            self._record(result.status, result)
            self._keep(result, usable)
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
        export_source.check_name(name)
        export_folder.replaceable(Path(folder))
        setting = copy.copy(self._setting)
        setting.update(None, None)
        plan, applied = self._plan, self._applied
        if self._running is not None:
            plan, applied = self._running.plan(), self._running.controller.control
        elif plan is not None and self._age > 1:
            plan = self._shift(plan, (self._age - 1) * self._wiring.share(plan.x0))
        if plan is None or state is not None:
            plan, applied = self._first_plan(setting, state), None
        real_time = RealTime(
            setting, step_functions(self._wiring, self._options, "auto", portable=True), self._iterations
        )
        tables = real_time.start(plan, applied)
        export_folder.write(Path(folder), export_source.files(name, real_time, tables, setting))

    def _solve(self, setting: Setting, state: Vector, applied: Vector | None, plan: Plan | None) -> Result:
        wiring, program = self._wiring, self._wiring.program
        if plan is None:
            start = {"x0": program.guess(setting.profiles_at(setting.now), setting.p, state)}
        else:
            start = plan._asdict()
        limits = wiring.fixed(setting.limits, state, applied)
        return self._solver.solve(
            program.problem, self._options, None, p=setting.p, soft=wiring.soft, **start, **limits
        )

    def _shifted(self) -> Plan | None:
        return self._plan and self._shift(self._plan, self._age * self._wiring.share(self._plan.x0))

    def _first_plan(self, setting: Setting, state: Any) -> Plan:
        start = self._wiring.initial_state(setting.p) if state is None else self._wiring.state(state)
        result = self._solve(setting, start, None, None)
        if not is_usable(result, self._options):
            solution = OcpSolution(self._wiring.program, setting.dated(setting.p, setting.now), result)
            raise SolveError(f"There is no plan to export: {solution.status}. {solution.message}", solution)
        return Plan.of(result.point)

    def _record(self, status: Status, result: Result | None) -> None:
        setting = self._setting
        self._latest, self._solution = _Step(status, setting.p, setting.limits, setting.now, result), None
        setting.now += self.dt

    def _keep(self, result: Result, usable: bool) -> None:
        point = result.point
        self._applied = self._wiring.control(point.x)
        # A failed step's multipliers are huge and its plan may be wild, so the last good plan carries on.
        self._plan, self._age = (Plan.of(point), 1) if usable else (self._plan, self._age + 1)
        if self._plan is not None and self._real_time is not None:
            self._real_time.start(self._plan, self._applied)
            self._running = self._real_time

    def _result(self, step: _Step) -> Result:
        if step.result is not None:
            return step.result
        assert self._running is not None
        functions = self._solver.prepare(self._wiring.program.problem, self._options).functions
        return step_result(self._running, step.status, functions, step.p, step.limits, self._wiring.soft)

    def _report(self, status: Status) -> None:
        """Tell of a real-time step. The warning does not name the constraints, since that takes long."""
        assert self._latest is not None
        if self._callback is not None:
            self._callback(self._result(self._latest).point)
        if status in (Status.STEP_TAKEN, Status.STEP_TOO_LONG):
            return
        if self._options.error_on_fail:
            complain("MPC", self.solution, self._options)
        warnings.warn(f"The MPC step ended with {status}. {MESSAGES[status]}", RuntimeWarning, stacklevel=3)
