"""Options written for CasADi's IPOPT, in this solver's terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from casadi_penalty.sqp.options import DECLARED

# Several of IPOPT's limits may map to one of ours; the strictest is taken.
_LIMITS = {
    "tol": "tol",
    "constr_viol_tol": "tol",
    "dual_inf_tol": "tol",
    "compl_inf_tol": "tol",
    "max_iter": "max_iter",
    "max_wall_time": "max_wall_time",
    "max_cpu_time": "max_wall_time",
}
_HESSIANS = {"exact": "auto", "limited-memory": "bfgs"}
# What these ask for is so here anyway.
_ALREADY_SO = {
    "ipopt.sb", "ipopt.warm_start_init_point", "ipopt.honor_original_bounds", "bound_consistency",
    "calc_f", "calc_g", "calc_lam_p", "calc_lam_x", "detect_simple_bounds", "record_time",
}  # fmt: skip
# IPOPT's own default still holds when only its looser side conditions are given.
_IPOPT_TOL = 1e-8


def translate(given: Mapping[str, Any], *, strict: bool) -> tuple[dict[str, Any], list[str]]:
    """Return this solver's options, and the names of those given that mean nothing here.

    With `strict`, only IPOPT's own are dropped: any other unknown name is passed on, to be refused.
    """
    flat = dict(given)
    flat |= {f"ipopt.{name}": value for name, value in flat.pop("ipopt", {}).items()}
    if any(flat.pop("discrete", ())):
        raise RuntimeError("This solver takes continuous variables only, but the option 'discrete' is set.")
    translated: dict[str, Any] = {}
    ours, ignored = {}, []
    for name, value in flat.items():
        short = name.removeprefix("ipopt.")
        if name in _ALREADY_SO:
            continue
        if name == "jit":
            translated["codegen"] = "on" if value else "auto"
        elif short == name:
            if strict or name in DECLARED or name.partition(".")[0] == "penalty":
                ours[name] = value
            else:
                ignored.append(name)
        elif short in _LIMITS:
            own = _LIMITS[short]
            loosest = flat.get("ipopt.tol", _IPOPT_TOL) if own == "tol" else value
            translated[own] = min(value, translated.get(own, loosest))
        elif short == "print_level":
            # IPOPT prints a summary from 3, and its table of iterations from 5.
            translated["print_level"] = (value >= 3) + (value >= 5)
        elif short == "hessian_approximation" and value in _HESSIANS:
            translated["hessian"] = _HESSIANS[value]
        else:
            ignored.append(name)
    if "tol" in translated:  # ours is relative, and must be below one
        translated["tol"] = min(translated["tol"], 0.1)
    return translated | ours, ignored
