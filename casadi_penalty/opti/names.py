"""Name an Opti's variables and constraints by the lines that made them."""

from __future__ import annotations

import linecache
from typing import Any

import casadi as ca
import numpy as np

_SOURCE_WIDTH = 80


def variable_name(opti: ca.OptiAdvanced, index: int) -> str:
    symbol = opti.x_lookup(int(index))
    meta = opti.get_meta(symbol)
    return _name("variable", index - meta.start, symbol.nnz(), meta.extra)


def row_name(opti: ca.OptiAdvanced, index: int) -> str:
    first = 0
    for constraint in opti.constraints():
        meta = opti.get_meta_con(constraint)
        size = meta.stop - meta.start
        if index < first + size:
            return _name("constraint", index - first, size, meta.extra)
        first += size
    raise IndexError(index)


def parameter_name(opti: ca.OptiAdvanced, symbol: ca.MX) -> str:
    return _name("parameter", 0, 1, opti.get_meta(symbol).extra)


def violations(opti: ca.OptiAdvanced, tolerance: float, most: int | None = None) -> list[str]:
    """Describe the constraints that the latest values violate, worst first."""
    g, lower, upper = (np.ravel(opti.value(ca.densify(part))) for part in (opti.g, opti.lbg, opti.ubg))
    with np.errstate(invalid="ignore"):
        amounts = np.where(np.isnan(g), np.inf, np.fmax(lower - g, g - upper))
    worst = [row for row in np.argsort(-amounts, kind="stable")[:most] if amounts[row] > tolerance]
    return [
        f"{row_name(opti, row)}: {g[row]:.6g} is outside [{lower[row]:g}, {upper[row]:g}]" for row in worst
    ]


def _name(noun: str, entry: int, size: int, extra: dict[str, Any]) -> str:
    name = f"the {noun}" if size == 1 else f"entry {entry} of the {noun}"
    if not (frames := extra.get("stacktrace")):
        return name
    file, line = frames[0]["file"], frames[0]["line"]
    source = linecache.getline(file, line).strip()[:_SOURCE_WIDTH]
    return f"{name} at {file}:{line}" + (f" `{source}`" if source else "")
