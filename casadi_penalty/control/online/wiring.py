"""The program that a controller solves, and where the plant's signals enter and leave it, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.online.receding import checked_dt, gathered, numbers_of, only_phase
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.profiles import Profile, on_mesh
from casadi_penalty.control.statement.symbols import Kind, When
from casadi_penalty.control.transcription.interval import lagrange
from casadi_penalty.control.transcription.mesh import make_points
from casadi_penalty.control.transcription.meshing import lay
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import Transcription

_INTERVALS = 20


class Wiring:
    def __init__(self, declared: Declarations, method: Method, grid: Any, dt: float | None) -> None:
        model = Model(declared, lambda row: not _is_initial_condition(row))
        self.dynamics = dynamics = only_phase(model, "Mpc")
        self._initial_conditions = list(filter(_is_initial_condition, declared.rows))
        if not dynamics.size(Kind.CONTROL):
            raise ValueError("The Ocp has no control. Declare one with ocp.control().")
        self.free = dynamics.phase.T.kind is Kind.VARIABLE
        if dt is None and self.free:
            raise ValueError("With a free horizon, give Mpc the time between steps as dt.")
        grid = _INTERVALS if grid is None and not dynamics.discrete else grid
        meshing = lay(model, declared.profiles, method, grid, _INTERVALS)
        self.profiles, self.horizon = meshing.profiles, dynamics.phase.expected(declared.profiles)
        self._grid = make_points(grid, *self.horizon)
        first = float(self.horizon.T * self._grid[1])
        self.dt = first if dt is None else checked_dt(dt)
        if dynamics.discrete and not self.free and not np.isclose(self.dt, first):
            raise ValueError(f"In discrete time dt is one step, which is {first:g} here, not {dt!r}.")

        transcription = Transcription(model, meshing.meshes, meshing.samples, measured_start=True)
        part = transcription.parts[0]
        if dynamics.rates and not part.held.all():
            raise ValueError("In Mpc, the rates of controls need constant_controls=True.")
        self.program = Program(transcription, None if self.free else self.dt)
        states, controls = (
            transcription.variables.blocks[0, kind].positions for kind in (Kind.STATE, Kind.CONTROL)
        )

        # lbx = ubx = state / state_scale at state_slots.
        own = dynamics.positions(Kind.STATE)
        self.state_slots, self.state_scale = states[0, own], dynamics.scale[Kind.STATE][own]
        # control = control_weights @ x[control_slots] * control_scale.
        own, points = dynamics.positions(Kind.CONTROL), part.schemes[0].control_points
        self.control_slots, self.control_scale = (
            controls[: len(points), own],
            dynamics.scale[Kind.CONTROL][own],
        )
        self.control_weights = lagrange(points, 0.0).full().ravel()
        # lbx = ubx = (last control / control_scale)[rated] at applied_slots, or no bounds if there is none.
        entries = [
            k for control in dynamics.rates for k in np.arange(controls.shape[1])[dynamics.entries(control)]
        ]
        self.rated = np.searchsorted(own, entries)
        memories = [transcription.positions(memory)[0] for memory, _ in dynamics.rates.values()]
        self.applied_slots = np.concatenate([np.zeros(0, np.intp), *memories])

    def state(self, given: Any, coasting: bool = False) -> Vector:
        """With `coasting`, a state that is not finite is let through."""
        plain = type(given) is np.ndarray and given.shape == self.state_slots.shape and given.dtype == float
        if plain and (coasting or math.isfinite(sum(given.tolist()))):
            return given
        if coasting:
            named = isinstance(given, Mapping)
            values = [numbers_of(own, "The state") for own in (given.values() if named else [given])]
            if not all(np.isfinite(own).all() for own in values):
                zeros = {name: 0 for name in given} if named else np.zeros(len(values[0]))
                return math.nan * gathered(zeros, self.dynamics, Kind.STATE, "The state")
        return gathered(given, self.dynamics, Kind.STATE, "The state")

    def applied(self, given: Any) -> Vector:
        return gathered(given, self.dynamics, Kind.CONTROL, "The applied control")

    def on_grid(self, values: dict[str, Profile]) -> dict[str, Profile]:
        return {
            name: on_mesh(own, self._grid, self.dynamics.symbols.find(name)) for name, own in values.items()
        }

    def initial_state(self, p: Vector) -> Vector:
        """Return the state that the Ocp's initial conditions fix, and raise if they leave any entry free."""
        dynamics, state = self.dynamics, np.full(self.dynamics.size(Kind.STATE), np.nan)
        parameters = dynamics.stack(Kind.PARAMETER)
        for row in self._initial_conditions:
            limits = ca.Function("limits", [parameters], [row.lower, row.upper])
            lower, upper = map(float, limits(p[: parameters.numel()]))
            if row.bounds and lower == upper:
                state[dynamics.position(row.bounds)] = lower
        own, names = dynamics.positions(Kind.STATE), dynamics.names(Kind.STATE)
        if free := [names[k] for k in own if np.isnan(state[k])]:
            raise ValueError(
                f"An export starts from a plan, but {', '.join(free)} has no initial value. "
                "Give the state, take a step first, or declare states with start=."
            )
        return state[own]

    def fixed(
        self, limits: dict[str, Vector], state: Vector | None, applied: Vector | None
    ) -> dict[str, Vector]:
        """Return the limits with the measured state and the last control among them."""
        lbx, ubx = limits["lbx"].copy(), limits["ubx"].copy()
        if state is not None:
            lbx[self.state_slots] = ubx[self.state_slots] = state / self.state_scale
        if applied is None:
            lbx[self.applied_slots], ubx[self.applied_slots] = -np.inf, np.inf
        elif len(self.rated):
            lbx[self.applied_slots] = ubx[self.applied_slots] = (applied / self.control_scale)[self.rated]
        return limits | {"lbx": lbx, "ubx": ubx}

    def share(self, x: Vector) -> float:
        """Return the fraction of a plan's horizon that one step takes."""
        length = self.horizon.T
        if self.free:
            horizon = self.dynamics.phase.T
            length = (
                x[self.program.transcription.positions(horizon)] * self.dynamics.scale_of(horizon)
            ).item()
        return self.dt / max(length, self.dt)

    def control(self, x: Vector) -> Vector:
        return self.control_weights @ x[self.control_slots] * self.control_scale


def _is_initial_condition(row: Row) -> bool:
    """Whether a row constrains only the first state, which the measurement replaces."""
    unknowns = [role for role in row.roles if role.kind not in (Kind.PARAMETER, Kind.SIGNAL)]
    return all(role.kind is Kind.STATE and role.when is When.START for role in unknowns)
