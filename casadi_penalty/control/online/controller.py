"""The kernel's real-time step, set up for one controller."""

from __future__ import annotations

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.control.online.control_rows import ControlRows
from casadi_penalty.control.online.real_time import Work, evaluators, program_tables
from casadi_penalty.control.online.receding import Plan, as_tables, shift_tables
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.statement.symbols import Kind


class RealTime:
    """`controller` takes the steps. It exists from the first plan on."""

    controller: kernel.Controller

    def __init__(self, setting: Setting, functions: Functions, rows: ControlRows, work: Work) -> None:
        self._setting, self.functions, self.rows = setting, functions, rows
        wiring = setting.wiring
        transcription, dynamics = wiring.program.transcription, wiring.dynamics
        horizon, states = dynamics.phase.T, transcription.variables.blocks[0, Kind.STATE]
        self._tables = (
            shift_tables(transcription)
            | program_tables(wiring.program, functions, work)
            | rows.tables
            | as_tables(
                states=states.positions[:, dynamics.positions(Kind.STATE)],
                state_fractions=states.fractions,
                memories=wiring.applied_slots,
                remembered=wiring.rated,
                state_scale=wiring.state_scale,
                control_scale=wiring.control_scale,
                control_weights=wiring.control_weights,
                controls=wiring.control_slots,
                free_horizon=transcription.positions(horizon) if wiring.free else [],
                horizon=dynamics.scale_of(horizon) if wiring.free else wiring.horizon.T,
                dt=wiring.dt,
            )
        )
        self._p: Vector | None = None
        self._limits: dict[str, Vector] | None = None

    def start(self, plan: Plan, applied: Vector | None) -> dict[str, Vector]:
        """Go on from a plan: one step later if a control has been `applied`. Return the kernel's tables."""
        setting = self._setting
        self._p, self._limits = setting.p, setting.limits
        tables = self._tables | as_tables(
            x=plan.x0,
            lam_x=plan.lam_x0,
            lam_g=plan.lam_g0,
            p=setting.p,
            control=setting.wiring.control(plan.x0) if applied is None else applied,
            applied=applied is not None,
            **setting.limits,
        )
        if hasattr(self, "controller"):
            self.controller.start(tables)
        else:
            self.controller = kernel.Controller(
                tables, evaluators(self.functions), self.rows.routine.for_kernel()
            )
        return tables

    def follow(self) -> None:
        """Hand over the setting's parameters and limits, if they have changed."""
        setting, controller = self._setting, self.controller
        if setting.p is self._p and setting.limits is self._limits:
            return
        if setting.limits is not self._limits:
            for name, values in setting.limits.items():
                getattr(controller, name)[:] = values
        controller.set_parameters(setting.p)
        self._p, self._limits = setting.p, setting.limits
