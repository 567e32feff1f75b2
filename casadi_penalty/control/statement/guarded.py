"""Expressions that say what to write when Python asks them for a truth value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
_OTHERS = ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "getitem")


class Guarded(ca.SX):
    """An SX whose operators give its own kind. CasADi's functions, such as `sin`, give a plain SX again."""

    def __bool__(self) -> bool:
        if self.is_constant():
            return bool(ca.SX(self))
        raise ValueError(
            f"Python asked whether {self!s:.60} is true, which is not known before the solve. "
            "For `a if c else b`, write casadi.if_else(c, a, b). For `lo <= x <= hi`, write lo <= (x <= hi). "
            "For min, max, `and` and `or`, use casadi.fmin, fmax, logic_and and logic_or."
        )

    def __float__(self) -> float:
        if self.is_constant():
            return float(ca.SX(self))
        raise TypeError(
            f"Python asked for {self!s:.60} as a number, which is not known before the solve. "
            "Use casadi.sin, exp and the like in place of math's."
        )

    if hasattr(ca.SX, "__array_function__"):

        def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
            """CasADi's bridge to `np.sum` and the like knows its own types, and not their subclasses."""
            plain = tuple(ca.SX if kind is Guarded else kind for kind in types)
            return super().__array_function__(function, plain, arguments, keywords)


def guarded(expression: ca.SX, columns: int = 1) -> ca.SX:
    """Return a column as the user sees it: guarded, and in its shape."""
    shaped = ca.reshape(expression, expression.numel() // columns, columns)
    shaped.__class__ = Guarded
    return shaped


def _keeping(operator: Callable[..., Any]) -> Callable[..., Any]:
    def method(*arguments: Any) -> Any:
        result = operator(*arguments)
        if type(result) is ca.SX:
            result.__class__ = Guarded
        return result

    return method


for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), *_OTHERS):
    if hasattr(ca.SX, f"__{_name}__"):
        setattr(Guarded, f"__{_name}__", _keeping(getattr(ca.SX, f"__{_name}__")))
