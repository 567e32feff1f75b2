"""The functions that CasADi's IPOPT derives from a model, and the libraries that hold them compiled."""

from __future__ import annotations

import contextlib
import os
from typing import Any

import casadi as ca

_POINT, _WEIGHTED = ["x", "p"], ["x", "p", "lam:f", "lam:g"]
DERIVED = {
    "nlp_f": (_POINT, ["f"]),
    "nlp_g": (_POINT, ["g"]),
    "nlp_grad": (_WEIGHTED, ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    "nlp_grad_f": (_POINT, ["f", "grad:f:x"]),
    "nlp_hess_l": (_WEIGHTED, ["triu:hess:gamma:x:x"]),
    "nlp_jac_g": (_POINT, ["g", "jac:g:x"]),
}
# The options that take the place of three of them.
GIVEN_AS = {"nlp_grad_f": "grad_f", "nlp_jac_g": "jac_g", "nlp_hess_l": "hess_lag"}


def derived(oracle: ca.Function, name: str) -> ca.Function:
    """A compiled oracle looks for it in its library."""
    return oracle.factory(name, *DERIVED[name], {"gamma": ["f", "g"]})


def stated(nlp: Any) -> tuple[Any, dict[str, ca.Function]]:
    """Return any model that `casadi.nlpsol` takes as a dict or a Function, and the options that it brings."""
    if isinstance(nlp, ca.NlpBuilder):
        return {"x": ca.vertcat(*nlp.x), "f": nlp.f, "g": ca.vertcat(*nlp.g)}, {}
    if isinstance(nlp, str | os.PathLike):
        nlp = os.fspath(nlp)
        nlp = ca.Importer(nlp, "shell") if nlp.endswith(".c") else nlp
    if isinstance(nlp, str | ca.Importer):
        nlp = ca.external("nlp", nlp)
    if not (isinstance(nlp, ca.Function) and "External" in nlp.class_name()):
        return nlp, {}
    found = {}
    for name in ("nlp_grad", *GIVEN_AS):
        with contextlib.suppress(RuntimeError):
            found[name] = derived(nlp, name)
    if "nlp_grad" in found:
        nlp = _with_adjoint(nlp, found.pop("nlp_grad"))
    return nlp, {GIVEN_AS[name]: function for name, function in found.items()}


def _with_adjoint(nlp: ca.Function, gradients: ca.Function) -> ca.Function:
    """Let CasADi's reverse mode, which lam_p needs, pass through the compiled model."""
    point, outputs, weights = nlp.mx_in(), nlp.mx_out(), nlp.mx_out()
    adjoint = ca.Function("adj1_nlp", point + outputs + weights, gradients.call(point + weights)[2:])
    options = {"cache": {"adj1_nlp": adjoint}, "never_inline": True, "enable_forward": False}
    return ca.Function("nlp", point, nlp.call(point), options)
