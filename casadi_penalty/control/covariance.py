"""The covariance of a least-squares fit, in Gauss and Newton's approximation."""

from __future__ import annotations

import numbers

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory

# A limit this close is reached.
_REACHED = 1e-7
# Added to the diagonal, relative to JᵀJ, for unknowns that neither the residuals nor the fitted values use.
_RIDGE = 1e-14


def covariance(path: Trajectory, fitted: ca.SX, residuals: ca.SX, variance: float | None) -> Vector:
    """Return σ²·F·Z(ZᵀJᵀJZ)⁻¹Zᵀ·Fᵀ, where Z spans the moves that keep the dynamics and the active limits.

    J is the Jacobian of the residuals, and F that of the fitted values.
    """
    if variance is not None and not (isinstance(variance, numbers.Real) and variance > 0):
        raise ValueError(f"variance must be a positive number, not {variance!r}.")
    graph, point, both = path.program.graph, path.point, ca.vertcat(fitted, residuals)
    for role in path.model.symbols.roles(both):
        if role.kind is Kind.SAMPLE and role.quantity not in path.transcription.samples:
            raise ValueError(
                "This at() was not in the problem. Pass the very residuals that the cost was made of."
            )
    w, values = graph.nlp["x"], graph.expression(both)
    derivatives = ca.Function(
        "fit", [w, graph.nlp["p"]], [values, ca.jacobian(values, w), ca.jacobian(graph.nlp["g"], w)]
    )
    values, slopes, rows = derivatives(point.x, path.p)

    limits, count = path.program.limits.arguments(path.p), fitted.numel()
    free = np.flatnonzero(~_reached(point.x, limits["lbx"], limits["ubx"])).tolist()
    active = np.flatnonzero(
        _reached(point.g, limits["lbg"], limits["ubg"]) | (limits["lbg"] == limits["ubg"])
    ).tolist()
    F, J, A = slopes[:count, free], slopes[count:, free], rows[active, free]
    if variance is None:
        spare = residuals.numel() - (len(free) - len(active))
        if spare <= 0:
            raise ValueError(
                f"{residuals.numel()} residuals for {len(free) - len(active)} unknowns leave nothing "
                "to estimate their variance from. Give it as `variance`."
            )
        variance = float(ca.sumsqr(values[count:])) / spare

    size = float(ca.norm_inf(J)) or 1.0
    normal, nothing = (J.T @ J) / size**2, ca.DM(len(active), len(active))
    sides = ca.densify(ca.vertcat(F.T, ca.DM(len(active), count)))

    def solve(ridge: float) -> Vector:
        system = ca.blockcat(normal + ridge * ca.DM.eye(len(free)), A.T, A, nothing)
        return (sides.T @ ca.solve(system, sides, "csparse")).full()

    # What the data do not determine is decided by the ridge, and changes with it.
    try:
        result, other = solve(_RIDGE), solve(2 * _RIDGE)
    except RuntimeError:
        raise ValueError("The constraints that hold at this fit are not independent.") from None
    for entry in np.flatnonzero(~np.isclose(np.diag(result), np.diag(other), rtol=0.05, atol=0))[:1]:
        raise ValueError(f"The residuals do not determine {fitted[int(entry)]}, so it has no covariance.")
    return variance * (result + result.T) / (2 * size**2)


def _reached(values: Vector, lower: Vector, upper: Vector) -> np.ndarray:
    return np.minimum(values - lower, upper - values) <= _REACHED * np.maximum(1, np.abs(values))
