"""Evaluate a Function at many points, from arrays to arrays."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector

# Mapping costs more than evaluating, and a repeated solve asks for the same few.
_MAPS: WeakKeyDictionary[ca.Function, tuple[int, ca.Function]] = WeakKeyDictionary()


def at_each(function: ca.Function, count: int, *arguments: Vector) -> list[Vector]:
    """Each argument has the points side by side, or one for all. Each dense result has a column a point."""
    results = [np.zeros((count, function.nnz_out(k))) for k in range(function.n_out())]
    if count:
        buffer, run = _mapped(function, count).buffer()
        inputs = [np.ravel(np.asarray(argument, float), order="F") for argument in arguments]
        inputs = [_repeated(values, count * function.nnz_in(k)) for k, values in enumerate(inputs)]
        for k, values in enumerate(inputs):
            if values.size:
                buffer.set_arg(k, values.data)
        for k, values in enumerate(results):
            if values.size:
                buffer.set_res(k, values.reshape(-1).data)
        run()
        if buffer.ret():
            raise RuntimeError(f"The evaluation of {function.name()!r} failed.")
    return [values.T for values in results]


def _repeated(values: Vector, size: int) -> Vector:
    if values.size == size:
        return values
    return np.tile(values, -(-size // values.size))[:size] if values.size else np.zeros(size)


def _mapped(function: ca.Function, count: int) -> ca.Function:
    if count == 1:
        return function
    known = _MAPS.get(function)
    if known is None or known[0] != count:
        known = _MAPS[function] = count, function.map(count)
    return known[1]
