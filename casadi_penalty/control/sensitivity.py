"""How an expression changes with a parameter, when the solution follows that parameter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.switch_times import freed, placed
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.nlp.sensitivity.implicit import as_function
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Result

# The relative step of the central difference along the solution's exact tangent. It leaves about 1e-10.
_STEP = 4e-6
# A soft constraint that is broken by this share of its value is paid for, and does not hold the solution.
_BROKEN = 1e-6


def sensitivity(
    path: Trajectory, result: Result, parameter: Quantity, read: Callable[[Trajectory], Vector]
) -> Vector:
    """Return the derivative of what `read` gives, with a last axis for the parameter's entries."""
    _check(path, parameter)
    path, result = kept(path, "freed", lambda: freed(path)) or (path, result)
    slots, point, found = path.program.slots[parameter], path.point, []
    tangents = kept(path, ("tangents", parameter), lambda: _tangents(path, result, slots))
    for slot, tangent in zip(slots, tangents.T, strict=True):
        rate = max(
            np.max(np.abs(tangent) / np.maximum(1, np.abs(point.x))), 1 / (abs(path.p[slot]) or np.inf)
        )
        step, sides = _STEP / (rate or 1.0), []
        for change in (step, -step):
            p = path.p.copy()
            p[slot] += change
            sides.append(
                np.asarray(read(placed(path.program, p, point._replace(x=point.x + change * tangent))))
            )
        found.append((sides[0] - sides[1]) / (2 * step))
    return np.stack(found, axis=-1)


def _check(path: Trajectory, parameter: Quantity) -> None:
    """Refuse a parameter that also acts in ways that the program holds as numbers."""
    model = path.model
    if parameter.kind is Kind.SIGNAL:
        raise ValueError(
            f"sensitivity() is by a constant parameter. Add one to the {parameter}, or scale it by one."
        )
    if parameter.kind is not Kind.PARAMETER:
        raise ValueError(f"The {parameter} is not a parameter.")
    model.first.entries(parameter)

    def holds(expression: ca.SX | float) -> bool:
        return bool(ca.depends_on(ca.SX(expression), parameter.symbol))

    for phase in model.phases.values():
        t0, T = phase.phase.horizon()
        soft = any(row.soft < np.inf for row in phase.rows)
        if (holds(ca.vertcat(t0, T)) and phase.visible(Kind.SIGNAL)) or (holds(T) and soft):
            raise ValueError(
                f"sensitivity() cannot follow {parameter.name} where there are varying parameters or soft "
                "constraints, which are laid out over the horizon. Compare two solves, as from solve_many()."
            )
    for sample in model.samples:
        t0, T = model.owner(sample).phase.horizon()
        shares = (model.symbols.terms[sample].times - t0) / T
        if np.abs(path.value(ca.vec(ca.jacobian(shares, parameter.symbol)))).max() > 1e-14:
            raise ValueError(
                f"The {parameter} moves a time given to at(), which sensitivity() cannot follow. "
                "Compare two solves, as from solve_many()."
            )
    if any(holds(row.price) for row in model.rows):
        raise ValueError(
            f"The {parameter} is the price of a soft constraint, which sensitivity() cannot follow."
        )


def _tangents(path: Trajectory, result: Result, slots: Integers) -> Vector:
    """Return dx/dp, by the implicit function theorem at the point that was found."""
    program, point = path.program, path.point
    solver = kept(
        program, "sensitivity", lambda: Solver(program.problem, Options(print_level=0), lam_p=False)
    )
    solved = as_function("solved", solver, solve=lambda _: replace(result, point=point))
    limits, prices = program.limits.arguments(path.p), program.limits.soft(path.horizons)
    gaps = np.maximum(limits["lbg"] - point.g, point.g - limits["ubg"])
    broken = np.flatnonzero(
        (gaps > _BROKEN * np.maximum(1, np.abs(point.g))) & (False if prices is None else prices < np.inf)
    )
    limits["lbg"][broken], limits["ubg"][broken] = -np.inf, np.inf
    change, p = ca.MX.sym("change", len(slots)), ca.MX(ca.DM(path.p))
    p[slots.tolist()] += change
    moved = {
        name: ca.DM(limits[name]) + slopes @ change
        for name, slopes in zip(
            ("lbx", "ubx", "lbg", "ubg"), _slopes_of_limits(program, path.p, slots), strict=True
        )
    }
    x = solved(p=p, **moved)["x"]
    return ca.Function("tangents", [change], [ca.jtimes(x, change, ca.MX.eye(len(slots)))])(0).full()


def _slopes_of_limits(program: Program, values: Vector, slots: Integers) -> list[ca.DM]:
    n, m = program.problem.n, program.problem.m
    if not program.limits.depend_on(slots):
        return [ca.DM(size, len(slots)) for size in (n, n, m, m)]
    p = ca.SX.sym("p", len(values))
    slopes = [ca.jacobian(own, p[slots.tolist()]) for own in program.limits.expressions(p)]
    return ca.Function("slopes", [p], slopes)(values)
