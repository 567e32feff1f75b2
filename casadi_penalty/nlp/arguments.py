"""A solve's arguments in any shape that `casadi.nlpsol` takes."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import LONG, Vector, assign, from_dm
from casadi_penalty.model.problem import ARGUMENTS, Problem

Shape = tuple[int, int]
# Whose shape each of ARGUMENTS has.
SYMBOLS = "xpxxggxg"
_DOUBLE = np.dtype(float)


class Arguments(NamedTuple):
    """Those of one solve, as whole vectors."""

    x0: Vector
    p: Vector
    lbx: Vector
    ubx: Vector
    lbg: Vector
    ubg: Vector
    lam_x0: Vector
    lam_g0: Vector
    # Each row's price for violation, infinite if it is hard.
    soft: Vector

    @classmethod
    def of(cls, problem: Problem, values: tuple[Any, ...]) -> Arguments:
        sizes = {"x": problem.n, "p": problem.n_parameters, "g": problem.m}
        vectors = cls(*(np.empty(sizes[symbol]) for symbol in SYMBOLS + "g"))
        for name, vector, value in zip(cls._fields, vectors, values, strict=True):
            assign(name, vector, value)
        return vectors


def shapes_of(problem: Problem) -> dict[str, Shape]:
    own = {"x": (problem.n, 1), "p": (problem.n_parameters, 1), "g": (problem.m, 1), **problem.shapes}
    return {key: own[symbol] for key, symbol in zip(ARGUMENTS, SYMBOLS, strict=True)}


def columns(key: str, value: Any, shape: Shape) -> Any:
    """Return a number, a vector or a list, or a matrix with a column for each solve."""
    if type(value) in (float, int):
        return float(value)
    (rows, width), size = shape, shape[0] * shape[1]
    # One call into CasADi, where an array takes three. The kernel reads lists too.
    if type(value) is ca.DM and width == 1 and size < LONG and len(entries := value.elements()) in (size, 1):
        return entries if len(entries) == size else entries[0]
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype is _DOUBLE:
        return value
    array = _numbers(key, value)
    if array.shape == (size,):
        return array
    if array.size <= 1:
        return float(array.item()) if array.size else 0.0  # as in CasADi, even for a bound
    # The order of the entries is plain if either side is a vector.
    if array.size == size and (array.shape == shape or size in shape or size in array.shape):
        return array.ravel(order="F")
    if array.ndim <= 2 and len(array) == rows:
        given = array.size // rows
        if width % given == 0:
            return np.tile(array.ravel(order="F"), width // given)
        if given % width == 0:
            return array.reshape(size, -1, order="F")
    if array.ndim == 2 and len(array) == size:
        return array
    found, wanted = "×".join(map(str, array.shape)), f"{rows}×{width}" if width > 1 else size
    raise RuntimeError(
        f"{key} has {found} entries, but must have {wanted}, or one for all,"
        f" or {'as many' if width > 1 else 'a column'} for each solve."
    )


def column(key: str, value: Any, k: int, solves: int) -> Any:
    """Return the part of what `columns` gave that is for solve k."""
    if np.ndim(value) < 2:
        return value
    if solves % value.shape[1]:
        raise RuntimeError(f"{key} has {value.shape[1]} columns, but another argument has {solves}.")
    return value[:, k % value.shape[1]]


def fitted(key: str, value: Any, shape: Shape | None) -> Any:
    """Return the value for one solve of a symbol of this shape, which is None for a column."""
    return value if shape is None else columns(key, value, shape)


def _numbers(key: str, value: Any) -> Any:
    if not isinstance(value, ca.DM) and hasattr(value, "__DM__"):
        value = value.__DM__()
    try:
        return from_dm(value) if isinstance(value, ca.DM) else np.asarray(value, float)
    except (ValueError, TypeError):
        try:
            return from_dm(ca.DM(value))
        except (RuntimeError, NotImplementedError, TypeError):
            raise RuntimeError(f"{key} must be numbers, not {value!r:.60}.") from None
