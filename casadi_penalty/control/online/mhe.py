"""Moving-horizon estimation: fit the last few measurements, and sum up earlier ones in an arrival cost."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.online.export.estimator import export_estimator
from casadi_penalty.control.online.export.source import check_destination
from casadi_penalty.control.online.gaussian import root
from casadi_penalty.control.online.plant import Plant
from casadi_penalty.control.online.real_time import (
    STATUSES,
    Work,
    compile_for_steps,
    evaluators,
    program_tables,
    step_functions,
)
from casadi_penalty.control.online.receding import (
    ESTIMATED,
    Plan,
    as_tables,
    checked_dt,
    complain,
    gathered,
    is_usable,
    new_values,
    numbers_of,
)
from casadi_penalty.control.online.step_result import MESSAGES, step_result
from casadi_penalty.control.online.window import Window
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.statement.symbols import Kind, Symbols
from casadi_penalty.control.transcription.method import METHODS, Method
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.result import Result, Status

# With no covariance given, the first guess is this many scales uncertain: as good as unknown.
_DIFFUSE = 1e4
_CONTRADICTED = (
    "The MHE's residuals are too large for its covariances, so the estimate is less certain than it says. "
    "R or Q is too small, the model is wrong, or a measurement is false."
)


class Mhe:
    """An estimator of an Ocp's states and variables. It uses the Ocp's dynamics, bounds and guesses."""

    def __init__(
        self,
        ocp: Ocp,
        measured: Any,
        dt: float,
        window: int = 10,
        *,
        R: Any,
        Q: Any = 0.0,
        P0: Any = None,
        method: str = "multiple_shooting",
        real_time: bool = False,
        iterations: int = 1,
        max_factorisations: int | None = None,
        **options: Any,
    ) -> None:
        """Estimate from the last `window` measurements of the expression `measured`, which are `dt` apart.

        R is the covariance of a measurement, Q that of the noise that a step adds to the states, and P0 that
        of the first guess. The other arguments are those of `Mpc`.
        """
        if not isinstance(window, int | np.integer) or window < 1:
            raise ValueError(f"window must be a positive whole number, not {window!r}.")
        self.dt, self._work = checked_dt(dt), Work.checked(iterations, max_factorisations)
        if "constant_controls" in METHODS.get(method, ()):
            options["constant_controls"] = True
        self._declared = declarations(ocp)
        self._plant = plant = Plant(self._declared, measured, self.dt, Method.take(method, options))
        self._options = given = parse_options({"print_level": 0} | options, Mhe.__init__)
        self._window = Window(
            plant,
            int(window),
            root(R, plant.outputs, "R", definite=True),
            plant.spread(Q, "Q", 0.0),
            plant.spread(P0, "P0", _DIFFUSE, keep=True),
            list(range(max(plant.covered(P0), plant.states), plant.estimated.stop)),
        )
        ESTIMATED.update(plant.variables)
        self._controls = len(plant.model.positions(Kind.CONTROL))
        self._solver, self._functions = LastSolver(), None
        if real_time:
            self._functions = step_functions(self._window.program, given)
            compile_for_steps(self._functions, plant.routines, given.codegen)
        else:
            self._solver.prepare(self._window.program.problem, given)
        self._memory = kernel.Window(self._window.tables, *(own.for_kernel() for own in plant.routines))
        self._x, self._newest = self._memory.plan.x, self._window.states[-1]
        # It exists from the first step on, since the parameters may have no values before.
        self._estimator: kernel.Estimator | None = None
        self.reset()

    def reset(self) -> None:
        """Forget every measurement, and set the clock back to the Ocp's t0."""
        self._memory.start(self._window.tables)
        self._now = self._plant.t0
        self._status: Status | None = None
        self._result: Result | None = None
        self._solution: OcpSolution | None = None
        # Those of the latest step, unless they must be read anew for each.
        self._inputs: Vector | None = None
        self._control: Vector | None = None

    @property
    def status(self) -> str | None:
        """How the latest step ended."""
        return self._status and self._status.value

    @property
    def solution(self) -> OcpSolution | None:
        """The fit of the latest step's window."""
        if self._solution is None and self._status is not None:
            window, p, result = self._window, self._memory.data[self._window.selection], self._result
            if result is None:
                assert self._estimator is not None
                functions = self._solver.prepare(window.program.problem, self._options).functions
                plan = Plan.of(self._memory.plan)
                result = step_result(self._estimator, plan, self._status, functions, p, window.limits)
            self._solution = OcpSolution(window.program, p, result)
        return self._solution

    @property
    def estimate(self) -> dict[str, Any]:
        """The latest estimate of each state, algebraic variable and variable, by name."""
        return self._plant.by_name(self._x[self._newest] * self._plant.scale)

    @property
    def covariance(self) -> Vector:
        """The covariance of the latest estimate, of the states and then the variables. It ignores bounds."""
        size = self._plant.estimated.stop
        return self._memory.covariance(size).reshape(size, size)

    def step(
        self, measurement: Any, control: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> Vector:
        """Return the states now, given the measurement now and the control applied since the last one.

        A NaN is an entry that was not measured. `parameters` are by name, and last until given again.
        """
        plant, values = self._plant, numbers_of(measurement, "The measurement")
        if len(values) != plant.outputs:
            raise ValueError(f"The measurement has {len(values)} entries, but {plant.outputs} are measured.")
        if any(map(math.isinf, values.tolist())):
            raise ValueError(f"The measurement must be finite, or NaN, not {measurement!r}.")
        inputs = self._read_inputs(control, parameters)
        self._result = self._solution = None
        if self._functions is None:
            misfit, inaccurate = self._solve(inputs, values)
        else:
            if (estimator := self._estimator) is None:
                tables = (
                    self._window.tables
                    | program_tables(self._window.program, self._functions, self._work)
                    | {"p": inputs}
                )
                estimator = self._estimator = kernel.Estimator(
                    self._memory, tables, evaluators(self._functions)
                )
            self._status = STATUSES[estimator.step(inputs, values)]
            misfit, inaccurate = estimator.misfit, estimator.poorly_integrated
        self._now += self.dt
        if self._status is not Status.STEP_TAKEN or misfit > 1:
            self._report(misfit, inaccurate)
        return (self._x[self._newest] * plant.scale)[: plant.states]

    def export(self, folder: str | os.PathLike[str], name: str = "estimator") -> None:
        """Write the real-time estimator as C++ source, whose C functions begin with `name`.

        It carries on from the latest step, if there has been one.
        """
        check_destination(folder, name)
        functions, plan = (
            step_functions(self._window.program, self._options, portable=True),
            self._memory.plan,
        )
        tables = (
            self._window.tables
            | program_tables(self._window.program, functions, self._work)
            | as_tables(
                x=plan.x,
                lam_x=plan.lam_x,
                lam_g=plan.lam_g,
                data=self._memory.data,
                started=self._status is not None,
                p=self._plant.inputs(self._now, self._control),
                now=self._now,
                dt=self.dt,
            )
        )
        export_estimator(folder, name, self._plant, functions, tables)

    def _read_inputs(self, control: Any, parameters: Mapping[str, Any] | None) -> Vector:
        plant = self._plant
        if control is None and self._controls and self._status is not None:
            raise ValueError("Give the control that was applied since the last measurement.")
        plain = type(control) is np.ndarray and control.shape == (self._controls,) and control.dtype == float
        if control is not None and not (plain and math.isfinite(sum(control.tolist()))):
            control = gathered(control, plant.model, Kind.CONTROL, "The control")
        if parameters is not None or (inputs := self._inputs) is None:
            before = plant.profiles
            plant.profiles = before | new_values(self._declared, {} if parameters is None else parameters)
            try:
                inputs = plant.inputs(self._now, control)
            except ValueError:
                plant.profiles = before
                raise
            self._inputs = None if plant.follows_time() else inputs
        inputs[0], self._control = self._now, inputs[1 : 1 + self._controls]
        if control is not None:
            self._control[:] = control
        return inputs

    def _solve(self, inputs: Vector, values: Vector) -> tuple[float, int]:
        """Return the window's misfit, and which state is poorly integrated."""
        memory, window, plan = self._memory, self._window, self._memory.plan
        memory.push(inputs, values)
        p = memory.data[window.selection]
        start = Plan.of(plan)._asdict()
        result = self._solver.solve(
            window.program.problem, self._options, None, p=p, **start, **window.limits
        )
        self._result, self._status = result, result.status
        # After a failure the last estimate, carried forward by the model, is the best there is.
        if is_usable(result):
            plan.x[:], plan.lam_x[:], plan.lam_g[:] = Plan.of(result.point)
        if (inaccurate := memory.poorly_integrated()) >= 0 and result.success:
            self._status = Status.INACCURATE
            self._result = replace(result, status=self._status, message=self._advice(inaccurate))
        return memory.misfit(result.point.f) * result.success, inaccurate

    def _advice(self, state: int) -> str:
        return (
            f"The dynamics of {self._plant.names()[state]} are not integrated accurately at the estimate, "
            'which may be far off. Raise substeps or degree; if the model is stiff, use method="radau".'
        )

    def _report(self, misfit: float, inaccurate: int) -> None:
        status, result = self._status, self._result
        assert status is not None
        expected = status in (Status.STEP_TAKEN, Status.STEP_TOO_LONG, Status.STEP_CAPPED)
        if not (expected or (result and is_usable(result))):
            if result or self._options.error_on_fail:
                complain("MHE", self.solution, self._options, stacklevel=4)
            else:
                message = self._advice(inaccurate) if status is Status.INACCURATE else MESSAGES[status]
                warnings.warn(f"The MHE step ended with {status}. {message}", RuntimeWarning, stacklevel=3)
            if inaccurate < 0 or status is Status.INACCURATE:
                return
        if inaccurate >= 0 or misfit > 1:
            warnings.warn(
                self._advice(inaccurate) if inaccurate >= 0 else _CONTRADICTED, RuntimeWarning, stacklevel=3
            )


def measured_of(mhe: Mhe) -> tuple[Symbols, ca.SX]:
    """Return its Ocp's symbols, and the measured column in them."""
    return mhe._declared.symbols, mhe._plant.measured
