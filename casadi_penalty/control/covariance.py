"""The covariance of a least-squares fit, in Gauss and Newton's approximation."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory

# A limit can bind only if it is this near, by the solver's measure. Whether it does is judged without units.
_NEAR = 1e-6
# It binds if the fit is nearer than this many standard deviations to it, and would cross it by more.
_SIGMAS = 1e-3
# Added to the diagonal, relative to JᵀJ, for unknowns that neither the residuals nor the fitted values use.
_RIDGE = 1e-14
_NAMES_SHOWN = 3


def covariance(path: Trajectory, fitted: ca.SX, residuals: ca.SX, variance: float | None) -> Vector:
    """Return σ²·F·Z(ZᵀJᵀJZ)⁻¹Zᵀ·Fᵀ, where Z spans the moves that keep the dynamics and the limits that bind.

    J is the Jacobian of the residuals, and F that of the fitted values.
    """
    if variance is not None and not (isinstance(variance, numbers.Real) and 0 < variance < np.inf):
        raise ValueError(f"variance must be a positive number, not {variance!r}.")
    graph, point, both = path.program.graph, path.point, ca.vertcat(fitted, residuals)
    for role in path.model.symbols.roles(both):
        if role.kind is Kind.SAMPLE and role.quantity not in path.transcription.samples:
            raise ValueError(
                "This at() was not in the problem. Pass the very residuals that the cost was made of, and"
                " ask for values only at times that the problem uses."
            )
    w, values, count, n = graph.nlp["x"], graph.expression(both), fitted.numel(), len(point.x)
    derivatives = ca.Function(
        "fit", [w, graph.nlp["p"]], [values, ca.jacobian(values, w), ca.jacobian(graph.nlp["g"], w)]
    )
    values, slopes, rows = derivatives(point.x, path.p)
    squares = float(ca.sumsqr(values[count:]))

    # A bound is a row like any other, after those of g.
    limits, rows = path.program.limits.arguments(path.p), ca.vertcat(rows, ca.DM.eye(n))
    lower, upper = (np.append(limits[f"{side}g"], limits[f"{side}x"]) for side in ("lb", "ub"))
    at, forces = np.append(point.g, point.x), np.abs(np.append(point.lam_g, point.lam_x))
    slack = np.abs(np.minimum(at - lower, upper - at))
    # A soft equality that is broken holds nothing.
    near, equal = slack <= _NEAR * np.maximum(1, np.abs(at)), lower == upper
    held, pressed = np.flatnonzero(equal & near), np.flatnonzero(~equal & near & (forces > 0))
    fit = _Fit(
        slopes[count:, :],
        rows,
        _sizes(path, ca.vertcat(rows[held.tolist(), :], slopes[count:, :]), len(held)),
    )

    binding = pressed[:0]
    if len(pressed):
        sigma = np.sqrt(variance or squares / max(residuals.numel() - n + len(held), 1))
        spread = fit.covariance(held, rows[pressed.tolist(), :], _RIDGE)
        deviations = np.sqrt(np.maximum(spread.diagonal(), 0))
        # Without the limit, the fit would move by force·deviation²/2.
        binds = (slack[pressed] <= _SIGMAS * sigma * deviations) & (
            forces[pressed] * deviations > 2 * _SIGMAS * sigma
        )
        binding = pressed[binds][_independent(spread[np.ix_(binds, binds)])]
    held = np.append(held, binding)
    if variance is None:
        if (spare := residuals.numel() - (n - len(held))) <= 0:
            raise ValueError(
                f"{residuals.numel()} residuals for {n - len(held)} unknowns leave nothing "
                "to estimate their variance from. Give it as `variance`."
            )
        variance = squares / spare

    # What the data do not determine is decided by the ridge, and changes with it.
    F = slopes[:count, :]
    result, other = (fit.covariance(held, F, ridge) for ridge in (_RIDGE, 2 * _RIDGE))
    for entry in np.flatnonzero(
        np.abs(result - other).diagonal() > 0.05 * np.abs(result.diagonal()) + fit.rounding(F)
    )[:1]:
        raise ValueError(f"The residuals do not determine {fitted[int(entry)]}, so it has no covariance.")
    if len(binding):
        m, problem = len(point.g), path.program.problem
        names = [
            problem.row_name(k) if k < m else f"the bound on {problem.variable_name(k - m)}"
            for k in binding.tolist()
        ]
        listed = ", ".join(names[:_NAMES_SHOWN]) + " and more" * (len(names) > _NAMES_SHOWN)
        warnings.warn(
            f"The fit rests on {listed}. The covariance takes that as exact, so it gives no spread across it "
            "and too little near it. To see what the data alone say, fit without that limit.",
            RuntimeWarning,
            stacklevel=3,
        )
    result = variance * (result + result.T) / 2
    np.fill_diagonal(result, np.maximum(result.diagonal(), 0))
    return result


class _Fit:
    """The normal equations, with each unknown divided by its size and each row by its largest entry."""

    def __init__(self, J: ca.DM, rows: ca.DM, sizes: Vector) -> None:
        self._sizes = _diagonal(sizes)
        J, rows = J @ self._sizes, rows @ self._sizes
        self._size = float(ca.norm_inf(J)) or 1.0
        self._normal = (J / self._size).T @ (J / self._size)
        self._rows = _diagonal(1 / _or_one(_largest(rows))) @ rows

    def covariance(self, held: Any, F: ca.DM, ridge: float) -> Vector:
        """Return that of F·x for residuals of variance 1, with some rows held at zero."""
        A, F, n = self._rows[held.tolist(), :], F @ self._sizes, self._normal.size1()
        system = ca.blockcat(self._normal + ridge * ca.DM.eye(n), A.T, A, ca.DM(len(held), len(held)))
        sides = ca.densify(ca.vertcat(F.T, ca.DM(len(held), F.size1())))
        try:
            solver = ca.Linsol("fit", "csparse", system.sparsity())
            found = solver.solve(system, sides)
            found += solver.solve(system, sides - system @ found)
        except RuntimeError:
            raise ValueError("The constraints that hold at this fit are not independent.") from None
        return (F @ found[:n, :]).full() / self._size**2

    def rounding(self, F: ca.DM) -> Vector:
        """Return the variance below which one of F·x is zero: the constraints fix that value."""
        return 1e-14 * (_largest(F @ self._sizes) / self._size) ** 2


def _sizes(path: Trajectory, slopes: ca.DM, equations: int) -> Vector:
    """Return a size for each unknown that changes with its unit, and is the same at all times.

    It is the quantity's largest magnitude, or more if it would take more to show in any row. The rows are
    the equations, each by itself, and then the residuals, which share one unit.
    """
    x = np.abs(path.point.x)
    groups = np.arange(len(x))
    for block in path.transcription.variables.blocks.values():
        groups[block.positions] = block.positions[:1]
    row, column = (np.array(own, int) for own in slopes.sparsity().get_triplet())
    row, column, entries = np.minimum(row, equations), groups[column], np.abs(slopes.nonzeros())
    # An equation in one unknown, such as a start value, says nothing of that one's size.
    shared = np.bincount(row, minlength=equations + 1)[row] > (row < equations)
    row, column, entries = row[shared], column[shared], entries[shared]
    sizes = _maxima(groups, x, len(x))
    for _ in range(3):
        largest = _maxima(row, entries * sizes[column], equations + 1)[row]
        shown = _maxima(column, np.divide(entries, largest, out=0 * entries, where=largest > 0), len(x))
        sizes = np.where(shown > 0, 1 / _or_one(shown), sizes)
    return _or_one(sizes)[groups]


def _independent(spread: Vector) -> list[int]:
    """Choose rows on which all the others depend, by Cholesky's method with pivoting."""
    deviations, chosen = np.sqrt(spread.diagonal()), list[int]()
    rest = spread / np.outer(deviations, deviations)
    while len(rest) and rest.diagonal().max() > 1e-8:
        chosen.append(k := int(rest.diagonal().argmax()))
        rest = rest - np.outer(rest[k], rest[k]) / rest[k, k]
    return chosen


def _maxima(places: Any, values: Vector, size: int) -> Vector:
    result = np.zeros(size)
    np.maximum.at(result, places, values)
    return result


def _largest(matrix: ca.DM) -> Vector:
    return _maxima(np.array(matrix.sparsity().row(), int), np.abs(matrix.nonzeros()), matrix.size1())


def _or_one(values: Vector) -> Vector:
    return np.where(values > 1e-300, values, 1.0)


def _diagonal(values: Vector) -> ca.DM:
    return ca.DM(ca.Sparsity.diag(len(values)), values)
