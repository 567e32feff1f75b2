"""The kernel's objects for one problem."""

from __future__ import annotations

import math

from casadi_penalty import kernel
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Point


class Workspace:
    def __init__(self, functions: Functions) -> None:
        exact = functions.second_order
        blocks = (tuning.EXACT_BLOCK, 0) if exact else (tuning.BFGS_BLOCK, tuning.BFGS_MEMORY)
        self.functions = functions
        self.qp = kernel.Qp(
            functions.problem.m, *functions.jacobian_pattern, *functions.hessian_pattern, *blocks
        )
        self.iterate = kernel.Iterate(self.qp, functions.x, functions.lam, functions.outputs, exact)
        self.merit = kernel.Merit(self.iterate)
        self.calls = calls = kernel.Calls(self.iterate, self.merit, functions, functions.p, EvaluationError)
        self.point, self.residuals, self.step = self.iterate.point, self.iterate.residuals, self.qp.step
        # Each works at the trial point, and returns whether the model exists there.
        self.evaluate_values, self.evaluate_gradients = calls.evaluate_values, calls.evaluate_gradients
        self.evaluate_hessian = calls.evaluate_hessian

    def undefined_start(self) -> Candidate:
        """Return the loaded start, at which the model has no value or no gradient."""
        self.iterate.start()
        self.calls.probe()
        point, f, g = self.point, float(self.functions.f[0]), self.functions.g.copy()
        start = Point(point.x.copy(), f, g, point.lam_x.copy(), point.lam_g.copy())
        return Candidate(Kind.UNDEFINED, start, math.inf, math.inf, math.inf, 1.0, math.nan, math.nan)
