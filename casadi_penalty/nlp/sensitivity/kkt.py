"""The KKT matrix at a solution, factorised once for any number of directions.

With φ marking the free variables and α the active rows, the matrix is

    [ φ·H·φ + (1 − φ)    φ·Jᵀ·α   ]
    [ α·J·φ              −(1 − α) ]

so its pattern does not depend on the active set, and is analysed once.
"""

from __future__ import annotations

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.generate import generate
from casadi_penalty.kernel import Ldl
from casadi_penalty.nlp.solver import Solver

# Regularisations of the equilibrated matrix. Refinement removes the first; the second is for a singular
# matrix, whose null space would otherwise fill with rounding error.
_SLIGHT, _FIRM = 1e-13, 1e-8
_REFINEMENTS = 10
_EQUILIBRATIONS = 6
# A regular matrix leaves far less than this of a random right-hand side; a singular one, about 1/√size.
_UNSOLVED = 1e-5


class Kkt:
    def __init__(self, solver: Solver, functions: Functions) -> None:
        self._problem = problem = functions.problem
        # The solver's own functions serve, unless its Hessian is an approximation.
        self._functions, self._lock = functions, solver.lock
        if self._functions.curvature != "exact":
            self._functions = generate(problem, solver.options.codegen, "exact")
        n, size = problem.n, problem.n + problem.m
        patterns = self._functions.hessian_pattern, self._functions.jacobian_pattern
        columns = [np.repeat(np.arange(n), np.diff(pattern.start)) for pattern in patterns]
        self._jacobian_column, diagonal = columns[1], np.arange(size)
        # At a regular solution one more Newton step is about tol; at a singular one, about its root.
        self._largest_step = solver.options.tol**0.5 / 10
        # The lower triangle, with the regularised diagonal last.
        self._row = np.concatenate([patterns[0].row, n + patterns[1].row, diagonal]).astype(np.int32)
        self._column = np.concatenate([*columns, diagonal]).astype(np.int32)
        self._sign = np.where(diagonal < n, 1.0, -1.0)
        self._ldl = Ldl(size, self._row, self._column, (diagonal >= n).astype(np.int32))
        self._values, self._scale = np.zeros(len(self._row)), np.ones(size)

    def factor(self, x: Vector, p: Vector, lam_g: Vector, kept: Vector) -> str:
        """Factorise, with `kept` = (φ, α). Return what makes the solution degenerate, or ""."""
        functions = self._functions
        with self._lock:
            functions.x[:], functions.p[:], functions.lam[:] = x, p, lam_g
            functions.prepare()
            functions.evaluate_hessian()
            values = np.concatenate([functions.hessian, functions.jacobian, np.zeros(len(kept))])
            pull = functions.jacobian * lam_g[functions.jacobian_pattern.row]
            residual = np.bincount(self._jacobian_column, pull, len(kept)).astype(float)
            residual[: len(x)] += functions.gradient
        values[kept[self._row] * kept[self._column] == 0] = 0
        values[-len(kept) :] = self._sign * (1 - kept)
        if not np.isfinite(values).all():
            self._scale = np.full(len(kept), np.nan)
            self._values = np.zeros_like(values)
            self._factor(1.0)
            return "the model's second derivatives are not finite there"
        self._equilibrate(values)
        negative = self._factor(_SLIGHT)
        probe = np.random.default_rng(0).standard_normal(len(kept))
        # What cannot be solved for lies in the null space, and shows which variable or row is at fault.
        unsolved = np.abs(probe - self._times(self._refined(probe)))
        if not unsolved.max() < _UNSOLVED:
            self._factor(_FIRM)
            return self._singularity(int(np.argmax(unsolved)))
        if negative != self._problem.m:
            return "it is a saddle point, not a minimum"
        newton = np.abs(self.solve(kept * residual)) / np.maximum(1, np.abs(np.concatenate([x, lam_g])))
        if newton.max() > self._largest_step:
            return f"the optimality conditions barely determine it near {self.name(int(np.argmax(newton)))}"
        return ""

    def name(self, index: int) -> str:
        n = self._problem.n
        return self._problem.variable_name(index) if index < n else self._problem.row_name(index - n)

    def solve(self, right: Vector) -> Vector:
        return self._scale * self._refined(self._scale * right)

    def _equilibrate(self, values: Vector) -> None:
        """Ruiz's scaling, which makes the thresholds above independent of the user's units."""
        self._scale = np.ones(len(self._sign))
        for _ in range(_EQUILIBRATIONS):
            largest = np.zeros(len(self._sign))
            np.maximum.at(largest, self._row, np.abs(values))
            np.maximum.at(largest, self._column, np.abs(values))
            step = np.where(largest > 0, largest, 1.0) ** -0.5
            values = values * step[self._row] * step[self._column]
            self._scale *= step
        self._values = values

    def _factor(self, regularisation: float) -> int:
        values = self._values.copy()
        values[-len(self._sign) :] += regularisation * self._sign
        return self._ldl.factor(values)

    def _times(self, vector: Vector) -> Vector:
        size = len(vector)
        mirrored = np.where(self._row == self._column, 0.0, self._values * vector[self._row])
        lower = np.bincount(self._row, self._values * vector[self._column], size)
        return np.add(lower, np.bincount(self._column, mirrored, size), dtype=float)

    def _refined(self, right: Vector) -> Vector:
        solution, residual, error = np.zeros(len(right)), right.copy(), np.inf
        for _ in range(_REFINEMENTS):
            self._ldl.solve(residual)
            solution += residual
            residual = right - self._times(solution)
            error, before = np.abs(residual).max(), error
            if not 1e-14 * np.abs(right).max() < error < before / 2:
                break
        return solution

    def _singularity(self, index: int) -> str:
        if index < self._problem.n:
            return f"the minimum is not isolated: the cost is flat along {self.name(index)}"
        return f"{self.name(index)} depends on other active constraints, so the multipliers are not unique"
