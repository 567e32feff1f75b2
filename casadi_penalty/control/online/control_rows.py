"""The hard constraints on the controls alone, which every control that is handed out must meet."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.routine import Routine
from casadi_penalty.control.online.receding import as_tables
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.symbols import Kind


class ControlRows:
    """What realtime/projection.hpp needs."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, problem = wiring, wiring.program.problem
        transcription = wiring.program.transcription
        part, found = transcription.parts[0], [np.zeros(0, int)]
        for kind in (Kind.CONTROL, Kind.ALGEBRAIC):
            # A control that is held must suit every point of its interval.
            times = np.flatnonzero(part.points[kind].interval == 0)[: None if part.held[0] else 1]
            chosen = [k for k, row in enumerate(part.groups[kind]) if is_on_controls(row)]
            found.append(transcription.rows.blocks[0, kind].positions[times][:, chosen].ravel())
        rows = np.concatenate(found).astype(int)
        self.routine, self.tables = Routine([], []), {}
        if not len(rows):
            return
        x, p = ca.SX.sym("x", problem.n), ca.SX.sym("p", problem.n_parameters)
        given = problem.function.mx_in()
        (values,) = (
            ca.Function("rows", given, [problem.function.call(given, True)[1][rows.tolist()]])
            .expand()
            .call([x, p], True)
        )
        free = transcription.variables.blocks[0, Kind.CONTROL].positions[0]
        others, parameters = (np.flatnonzero(ca.which_depends(values, own, 1, False)) for own in (x, p))
        others = np.setdiff1d(others, free)
        inputs = [own[where.tolist(), 0] for own, where in ((x, free), (x, others), (p, parameters))]
        jacobian = ca.jacobian(values, inputs[0])
        self.routine = Routine(inputs, [ca.densify(values), jacobian])
        tables = as_tables(
            free=free,
            given=others,
            parameters=parameters,
            rows=rows,
            start=jacobian.colind(),
            row=jacobian.row(),
        )
        self.tables = {f"projection_{name}": values for name, values in tables.items()}

    @cached_property
    def _projection(self) -> kernel.Projection:
        problem = self._wiring.program.problem
        return kernel.Projection(
            self.tables, self.routine.for_kernel(), problem.n, problem.m, problem.n_parameters
        )

    def control(self, x: Vector, p: Vector, limits: dict[str, Vector]) -> Vector:
        """Return the control of a plan that may be infeasible, moved so that it meets the rows if it can."""
        wiring, x = self._wiring, x.copy()
        first = wiring.control_slots[0]
        x[first] = np.clip(
            wiring.control(x) / wiring.control_scale, limits["lbx"][first], limits["ubx"][first]
        )
        if self.tables:
            self._projection.apply(x, p, limits)
        return x[first] * wiring.control_scale


def is_on_controls(row: Row) -> bool:
    """The hidden states remember the last control, for the rates."""
    measured = any(
        role.kind in (Kind.STATE, Kind.ALGEBRAIC) and not role.quantity.hidden for role in row.roles
    )
    return row.on_path and row.soft == np.inf and row.uses(Kind.CONTROL) and not measured
