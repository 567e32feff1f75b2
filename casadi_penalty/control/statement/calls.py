"""Apply any CasADi Function to SX expressions."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import casadi as ca


def apply(function: ca.Function, arguments: Sequence[Any]) -> Any:
    """Inline the Function where CasADi can, so that it compiles. Otherwise keep it as one opaque call."""
    if not isinstance(function, ca.Function):
        raise ValueError(f"call() takes a casadi.Function and then its arguments, not {function!r}.")
    if len(arguments) != function.n_in():
        raise ValueError(
            f"The Function {function.name()!r} takes {function.n_in()} arguments, not {len(arguments)}."
        )
    values = [ca.SX(ca.vertcat(*a) if isinstance(a, list | tuple) else a) for a in arguments]
    for number, value in enumerate(values):
        if value.numel() not in (1, function.numel_in(number)):
            raise ValueError(
                f"The argument {function.name_in(number)!r} of the Function {function.name()!r} "
                f"has shape {value.shape}, not {function.size_in(number)}."
            )
    with contextlib.suppress(RuntimeError):
        return function(*values)
    inputs = function.mx_in()
    return ca.Function(function.name(), inputs, function.call(inputs), {"never_inline": True})(*values)
