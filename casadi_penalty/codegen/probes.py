"""Try a reader of CasADi's texts once, before it is trusted with a model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import ParamSpec

import casadi as ca

_Arguments = ParamSpec("_Arguments")


def probe(what: str) -> Callable[[Callable[_Arguments, bool]], Callable[..., bool]]:
    """Make a test run on its first call alone. If it fails or raises, a warning says why solves are slow."""

    def once(test: Callable[_Arguments, bool]) -> Callable[..., bool]:
        @cache
        def passes(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> bool:
            try:
                if test(*arguments, **keywords):
                    return True
            except (RuntimeError, ValueError, LookupError, TypeError, AttributeError, StopIteration):
                pass
            warnings.warn(
                f"casadi_penalty cannot read {what} in CasADi {ca.__version__}, and leaves more of the "
                "evaluation to CasADi, which is slower. A newer casadi_penalty may know this version.",
                RuntimeWarning,
                stacklevel=2,
            )
            return False

        return passes

    return once
