"""The covariances that a user gives an estimator."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector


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
