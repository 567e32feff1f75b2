"""The rate of the kernel's sparse factorisation, beside this machine's dense peak."""

from __future__ import annotations

import time
import timeit
from collections.abc import Callable

import numpy as np

from casadi_penalty import kernel

_STAGES = 100
_STATES = (4, 12, 24, 48, 96)
_FRONTS = (300, 1000, 2000)


def _seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=10))


def _staged(states: int) -> tuple[kernel.Ldl, np.ndarray]:
    """The KKT matrix of a control problem with dense stages and a quarter as many controls as states."""
    random, width = np.random.default_rng(0), states + states // 4
    n, m = _STAGES * width + states, _STAGES * states
    lower, dynamics, own = (
        np.tril_indices(width),
        np.indices((states, width)).reshape(2, -1),
        np.arange(states),
    )
    parts = [(n - states + own, n - states + own, np.ones(states))]
    for k in range(_STAGES):
        x, row = k * width, n + k * states
        curvature = np.eye(width) + random.normal(0, 0.01, (width, width))
        slope = np.eye(states, width) + random.normal(0, 0.01, (states, width))
        parts.append((x + lower[0], x + lower[1], curvature[lower]))
        parts.append((row + dynamics[0], x + dynamics[1], slope.ravel()))
        parts.append((row + own, x + width + own, -np.ones(states)))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    hollow = np.repeat(np.int32([0, 1]), [n, m])
    return kernel.Ldl(n + m, rows.astype(np.int32), columns.astype(np.int32), hollow, values), values


def _dense(size: int) -> tuple[kernel.Ldl, np.ndarray]:
    row, column = (index.astype(np.int32) for index in np.tril_indices(size))
    values = np.random.default_rng(0).random(len(row)) + size * (row == column) * (-1) ** row
    return kernel.Ldl(size, row, column), values


def table() -> str:
    square = np.random.default_rng(0).random((1000, 1000))
    peak = 2 / _seconds(lambda: square @ square)
    lines = ["| Matrix | Factorisation, ms | Gflop/s | Of the peak |", "|---|---:|---:|---:|"]
    matrices = [(f"{_STAGES} stages of {states} states", _staged, states) for states in _STATES]
    matrices += [(f"one front of {size:,}", _dense, size) for size in _FRONTS]
    for name, make, size in matrices:
        ldl, values = make(size)
        seconds = _seconds(lambda ldl=ldl, values=values: ldl.factor(values))
        rate = ldl.flops / seconds / 1e9
        lines.append(f"| {name} | {1e3 * seconds:.2f} | {rate:.1f} | {rate / peak:.0%} |")
    return (
        f"The peak, from NumPy's matrix product, is {peak:.0f} Gflop/s. The flops are those of the fronts,"
        " though a sweep needs fewer.\n\n" + "\n".join(lines)
    )
