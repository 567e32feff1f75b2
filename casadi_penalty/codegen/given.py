"""A model whose derivatives the user gives, in the form that CasADi's IPOPT takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca

from casadi_penalty.codegen.derivatives import lower_hessian
from casadi_penalty.codegen.functions import Source
from casadi_penalty.codegen.whole import WholeFunctions
from casadi_penalty.model.problem import Problem

_SIGNATURES = {
    "grad_f": "(x, p) to (f, the gradient)",
    "jac_g": "(x, p) to (g, the Jacobian)",
    "hess_lag": "(x, p, lam_f, lam_g) to the upper triangle of the Hessian",
}


def with_given(problem: Problem, given: Mapping[str, ca.Function], sign: int, hessian: str) -> WholeFunctions:
    """The problem's cost is `sign` times the one whose derivatives are given."""
    for name, function in given.items():
        _check(name, function, problem)
    if hessian in ("auto", "exact") and "hess_lag" in given:
        return _Given(problem, given, sign, "given")
    try:
        return _Given(problem, given, sign, "exact" if hessian == "auto" else hessian)
    except RuntimeError:
        if hessian != "auto":
            raise
        return _Given(problem, given, sign, "bfgs")


class _Given(WholeFunctions):
    def __init__(self, problem: Problem, given: Mapping[str, ca.Function], sign: int, curvature: str) -> None:
        self._given, self._sign, function = given, sign, problem.function
        if not all(own.is_a("SXFunction") for own in given.values()):
            x, p = function.mx_in()
            function = ca.Function("nlp", [x, p], function.call([x, p]))
        super().__init__(problem, function, curvature)
        # Lifting a kink would make a model that these are not the derivatives of.
        self.smooth = True

    def source(self) -> Source | None:
        """A library's functions are compiled already, and ours could not be linked to them."""
        inner = (own for graph in self.graphs for own in graph.find_functions())
        return None if any("External" in own.class_name() for own in inner) else super().source()

    def _call(self, name: str, *inputs: Any) -> Any:
        function = self._given[name]
        shaped = [
            ca.reshape(v, function.size_in(k)) if function.numel_in(k) else 0 for k, v in enumerate(inputs)
        ]
        return function.call(shaped)[-1]

    def _gradient(self, x: Any, p: Any, f: Any) -> Any:
        if "grad_f" not in self._given:
            return super()._gradient(x, p, f)
        return self._sign * ca.vec(self._call("grad_f", x, p))

    def _jacobian(self, x: Any, p: Any, g: Any) -> Any:
        if "jac_g" not in self._given or not g.numel():
            return super()._jacobian(x, p, g)
        return self._call("jac_g", x, p)

    def _hessian(self, x: Any, p: Any, lam: Any, f: Any, g: Any) -> Any:
        if "hess_lag" in self._given:
            return ca.triu(self._call("hess_lag", x, p, type(x)(self._sign), lam)).T
        return lower_hessian(self._gradient(x, p, f) + ca.mtimes(self._jacobian(x, p, g).T, lam), x)


def _check(name: str, function: ca.Function, problem: Problem) -> None:
    n, m = problem.n, problem.m
    inputs = [n, problem.n_parameters, 1, m][: 4 if name == "hess_lag" else 2]
    if (function.n_in(), function.n_out()) != (len(inputs), 1 if name == "hess_lag" else 2):
        raise RuntimeError(f"Option {name!r} must map {_SIGNATURES[name]}.")
    for k, size in enumerate(inputs):
        if function.numel_in(k) not in ((size, 0) if k else (size,)):
            which = ("x", "p", "lam_f", "lam_g")[k]
            raise RuntimeError(
                f"Option {name!r} takes {function.numel_in(k)} entries for {which}, not {size}."
            )
    pattern = function.sparsity_out(function.n_out() - 1)
    shapes = {"grad_f": [(n, 1), (1, n)], "jac_g": [(m, n)], "hess_lag": [(n, n)]}[name]
    if pattern.shape not in shapes and (m or name != "jac_g"):
        (rows, columns), found = shapes[0], f"{pattern.size1()}×{pattern.size2()}"
        raise RuntimeError(f"Option {name!r} gives a {found} matrix, and must give a {rows}×{columns} one.")
    if name == "hess_lag" and not (pattern.is_triu() or pattern.is_symmetric()):
        raise RuntimeError("Option 'hess_lag' must give the upper triangle of the Hessian.")
