"""The generated functions of a model, for use without the solver."""

from __future__ import annotations

from typing import Any

import casadi as ca

from casadi_penalty.arrays import Vector, assign
from casadi_penalty.codegen.generate import generate
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.arguments import fitted
from casadi_penalty.sqp.options import Options


class ModelFunctions:
    """f, g and their derivatives for what `nlpsol` takes, with `codegen` and `hessian` as its options.

    Each vector that is returned is a view of a preallocated buffer, valid until the next call. Sparse
    matrices are returned as their nonzeros, in the order of their `casadi.Sparsity`.
    """

    def __init__(self, nlp: Any, *, codegen: str = "auto", hessian: str = "auto") -> None:
        Options.parse({"codegen": codegen, "hessian": hessian})
        self._functions = generate(Problem.from_nlp(nlp), codegen, hessian)

    @property
    def compiled(self) -> bool:
        """Whether evaluation runs through generated C."""
        return self._functions.compiled

    @property
    def jac_g_sparsity(self) -> ca.Sparsity:
        return self._functions.jacobian_sparsity

    @property
    def hess_l_sparsity(self) -> ca.Sparsity:
        """The pattern of the Hessian's lower triangle."""
        return self._functions.hessian_sparsity

    def f(self, x: Any, p: Any = 0.0) -> float:
        self.g(x, p)
        return float(self._functions.f[0])

    def g(self, x: Any, p: Any = 0.0) -> Vector:
        self._load(x, p)
        self._functions.evaluate_values()
        return self._functions.g

    def grad_f(self, x: Any, p: Any = 0.0) -> Vector:
        self.jac_g(x, p)
        return self._functions.gradient

    def jac_g(self, x: Any, p: Any = 0.0) -> Vector:
        self._load(x, p)
        self._functions.evaluate_gradients()
        return self._functions.jacobian

    def hess_l(self, x: Any, lam_g: Any = 0.0, p: Any = 0.0) -> Vector:
        """Return the lower triangle of the Hessian of f + lam_gᵀg."""
        if not self._functions.second_order:
            raise RuntimeError(
                'There is no Hessian: hessian is "bfgs", or CasADi cannot give one for this model.'
            )
        self._load(x, p)
        assign("lam_g", self._functions.lam, lam_g)
        self._functions.evaluate_hessian()
        return self._functions.hessian

    def _load(self, x: Any, p: Any) -> None:
        problem = self._functions.problem
        assign("x", self._functions.x, fitted("x", x, problem.shapes.get("x")))
        assign("p", self._functions.p, fitted("p", p, problem.shapes.get("p")))
        self._functions.prepare()
