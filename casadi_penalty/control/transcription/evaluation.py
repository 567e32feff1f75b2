"""Evaluate a Function at many points, from arrays to arrays."""

from __future__ import annotations

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector


def at_each(function: ca.Function, count: int, *arguments: Vector) -> list[Vector]:
    """Each argument has the points side by side, or one for all. Each dense result has a column a point."""
    results = [np.zeros((count, function.nnz_out(k))) for k in range(function.n_out())]
    if count:
        buffer, run = function.map(count).buffer()
        inputs = [np.ravel(np.asarray(argument, float), order="F") for argument in arguments]
        inputs = [np.resize(values, count * function.nnz_in(k)) for k, values in enumerate(inputs)]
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
