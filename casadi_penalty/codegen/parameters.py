"""lam_p, the multipliers of the parameters: −∂L/∂p."""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError, bind, symbols


class ParameterMultipliers:
    """NaN where CasADi cannot differentiate by a parameter, or the model raises."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self._lam_p = np.full(len(functions.p), math.nan)
        self._evaluate = self._bind() if len(functions.p) else None

    def __call__(self, x: Vector, lam_g: Vector) -> Vector:
        if self._evaluate is not None:
            self._functions.x[:], self._functions.lam[:] = x, lam_g
            try:
                self._evaluate()
            except EvaluationError:
                self._lam_p.fill(math.nan)
        return self._lam_p.copy()

    def _bind(self) -> Callable[[], None] | None:
        functions = self._functions
        x, p, lam, f, g = symbols(functions.problem.function)
        try:
            function = ca.Function(
                "nlp_lam_p", [x, p, lam], [ca.densify(-ca.gradient(f + ca.dot(lam, g), p))]
            )
        except RuntimeError:
            return None
        return bind(function, [functions.x, functions.p, functions.lam], [self._lam_p])
