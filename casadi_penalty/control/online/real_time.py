"""The kernel's real-time step, set up for one controller."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.compiler import CompileError, load
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.generate import generate
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.control.online.receding import Plan, as_tables, shift_tables
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Status

# In the order of the kernel's StepStatus.
STATUSES = (
    Status.STEP_TAKEN,
    Status.STEP_TOO_LONG,
    Status.STEP_RELAXED,
    Status.STEP_NOT_SOLVED,
    Status.INVALID_NUMBER,
)
# Compiling in the middle of a run would upset a step, so "auto" does it at once, or past this never.
_MOST_COMPILE_SECONDS = 10


def step_functions(wiring: Wiring, options: Options, codegen: str, portable: bool = False) -> Functions:
    """Return the model with the Hessian that real-time steps use. BFGS cannot learn in one iteration."""

    def made(hessian: str) -> Functions:
        return generate(wiring.program.problem, codegen, hessian, options.expand, portable)

    if options.hessian == "exact":
        return made("exact")
    approximate = made("gauss-newton")
    if options.hessian != "auto" or _cost_decides(wiring, approximate):
        return approximate
    exact = made("auto")
    return exact if exact.second_order else approximate


def _cost_decides(wiring: Wiring, functions: Functions) -> bool:
    """Whether the cost curves in every free choice. If not, the constraints' curvature is needed."""
    start, row = functions.hessian_pattern
    curved = row[row == np.repeat(np.arange(len(start) - 1), np.diff(start))]
    blocks = wiring.program.transcription.variables.blocks
    chosen = [block.positions for (_, kind), block in blocks.items() if kind in (Kind.CONTROL, Kind.VARIABLE)]
    return not wiring.free and all(np.isin(positions, curved).all() for positions in chosen)


def compile_if_quick(functions: Functions) -> None:
    with contextlib.suppress(CompileError):
        if functions.compile_seconds() < _MOST_COMPILE_SECONDS and (source := functions.source()):
            functions.use(load(*source))


class RealTime:
    """`controller` takes the steps. It exists from the first plan on."""

    controller: kernel.Controller

    def __init__(self, setting: Setting, functions: Functions, iterations: int) -> None:
        self._setting, self.functions = setting, functions
        wiring = setting.wiring
        transcription = wiring.program.transcription
        horizon = wiring.dynamics.phase.T
        self._tables = shift_tables(transcription) | as_tables(
            jacobian_start=functions.jacobian_pattern.start,
            jacobian_row=functions.jacobian_pattern.row,
            hessian_start=functions.hessian_pattern.start,
            hessian_row=functions.hessian_pattern.row,
            measured=wiring.state_slots,
            memories=wiring.applied_slots,
            remembered=wiring.rated,
            state_scale=wiring.state_scale,
            control_scale=wiring.control_scale,
            control_weights=wiring.control_weights,
            controls=wiring.control_slots,
            free_horizon=transcription.positions(horizon) if wiring.free else [],
            horizon=wiring.dynamics.scale_of(horizon) if wiring.free else wiring.horizon.T,
            dt=wiring.dt,
            iterations=iterations,
            soft=np.full(len(functions.g), np.inf) if wiring.soft is None else wiring.soft,
        )
        self._p: Vector | None = None
        self._limits: dict[str, Vector] | None = None

    def start(self, plan: Plan, applied: Vector | None) -> dict[str, Vector]:
        """Go on from a plan: one step later if a control has been `applied`. Return the kernel's tables."""
        setting, functions = self._setting, self.functions
        control = setting.wiring.control(plan.x0) if applied is None else applied
        self._p, self._limits = setting.p, setting.limits
        limits = setting.wiring.fixed(setting.limits, None, applied)
        tables = self._tables | as_tables(
            x=plan.x0,
            lam_x=plan.lam_x0,
            lam_g=plan.lam_g0,
            control=control,
            applied=applied is not None,
            **limits,
        )
        functions.p[:] = setting.p
        functions.prepare()
        if hasattr(self, "controller"):
            self.controller.start(tables)
        else:
            evaluators = map(_evaluator, (functions.evaluate_values, functions.evaluate_hessian))
            self.controller = kernel.Controller(tables, functions.inputs, functions.outputs, *evaluators)
        return tables

    def follow(self) -> None:
        """Hand over the setting's parameters and limits, if they have changed."""
        setting, controller = self._setting, self.controller
        if setting.p is self._p:
            return
        self.functions.p[:] = self._p = setting.p
        self.functions.prepare()
        if setting.limits is not self._limits:
            self._limits = setting.limits
            for name, values in setting.limits.items():
                getattr(controller, name)[:] = values
        controller.unprepare()

    def plan(self) -> Plan:
        plan = self.controller.plan
        return Plan(plan.x.copy(), plan.lam_x.copy(), plan.lam_g.copy())


def _evaluator(evaluate: Callable[[], object]) -> Any:
    """The kernel runs its own Program without entering Python."""
    if isinstance(program := getattr(evaluate, "__self__", None), kernel.Program):
        return program

    def call() -> bool:
        try:
            evaluate()
        except EvaluationError:
            return False
        return True

    return call
