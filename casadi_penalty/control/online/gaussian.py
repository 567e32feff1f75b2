"""Gaussian beliefs in square-root form, which stays accurate with entries that are certain or unknown."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector


class Gaussian(NamedTuple):
    mean: Vector
    # Square. The covariance is spread @ spread.T.
    spread: Vector

    def predicted(self, mean: Vector, A: Vector, noise: Vector) -> Gaussian:
        """Return the belief about A·x + noise·w, moved to `mean`, for a standard normal w."""
        return Gaussian(mean, np.linalg.qr(np.hstack([A @ self.spread, noise]).T, mode="reduced")[1].T)

    def corrected(self, innovation: Vector, C: Vector) -> Gaussian:
        """Return the belief after C·(x − mean) was measured as `innovation`, with standard normal errors."""
        q, r = np.linalg.qr(np.vstack([C @ self.spread, np.eye(len(self.mean))]))
        spread = np.linalg.solve(r.T, self.spread.T).T
        return Gaussian(self.mean + spread @ (q[: len(C)].T @ innovation), spread)


def root(given: Any, size: int, name: str, definite: bool = False) -> Vector:
    """Return L with L @ L.T the covariance, given as one variance, one for each entry, or a matrix."""
    try:
        values = np.array(given.full() if isinstance(given, ca.DM) else given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {given!r}.") from None
    if values.shape != (size, size):
        if values.size not in (1, size):
            raise ValueError(
                f"{name} has shape {values.shape}. Give one variance, {size}, or a {size} by {size} matrix."
            )
        values = np.diag(np.resize(values, size))
    problem = ValueError(
        f"{name} must be a covariance: finite, symmetric and positive{' definite' * definite or ' or zero'}."
    )
    if not (np.isfinite(values).all() and np.allclose(values, values.T) and np.diag(values).min() >= 0):
        raise problem
    deviations = np.sqrt(np.diag(values))
    units = np.where(deviations > 0, deviations, 1)
    shares, directions = np.linalg.eigh(values / np.outer(units, units))
    kept = shares > 1e-12
    if shares.min() < -1e-9 or (definite and not kept.all()):
        raise problem
    return units[:, None] * directions[:, kept] * np.sqrt(shares[kept])


def whitening(spread: Vector, known: np.ndarray) -> Vector:
    """Return W such that W·e is standard normal in the known entries of an error e, and else zero."""
    result, own = np.zeros(spread.shape), spread[known]
    result[np.ix_(known, known)] = np.linalg.inv(np.linalg.cholesky(own @ own.T))
    return result
