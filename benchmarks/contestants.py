"""The solvers, each at its default tolerance of about 1e-8, silent, and with the same iteration limit."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from cases import SMALL, UNITS, Instance
from stages import by_stage

import casadi_penalty

PLUGINS = ["penalty", "ipopt", "fatrop", "uno", "sqpmethod"]
ALL = [
    *PLUGINS,
    "penalty-bfgs",
    "penalty-classic",
    "ipopt-bfgs",
    "ipopt-relaxed",
    "penalty-c",
    "ipopt-c",
    "fatrop-c",
    "sqpmethod-c",
]
# By the end of a group's name. Uno and sqpmethod need minutes on large problems.
_LINE_UPS = {
    SMALL: "penalty ipopt uno sqpmethod penalty-bfgs ipopt-bfgs penalty-classic",
    UNITS: "penalty ipopt uno",
    "Trajectories": "penalty ipopt fatrop penalty-bfgs ipopt-bfgs penalty-c fatrop-c",
    "Closed loops": "penalty-c ipopt-c fatrop-c sqpmethod-c",
    "Growth": "penalty ipopt fatrop",
    "Complementarity": "penalty ipopt ipopt-relaxed",
    "": "penalty ipopt",
}

_ITERATIONS = 1000
_WARM_BARRIER = 1e-4
# Without stages FATROP treats a problem as dense, which is fair to it only up to about this size.
_DENSE_LIMIT = 300


def available(name: str) -> bool:
    plugin = name.partition("-")[0]
    return plugin == "penalty" or ca.has_nlpsol(plugin)


def line_up(group: str) -> list[str]:
    names = next(names for ending, names in _LINE_UPS.items() if group.endswith(ending))
    return list(filter(available, names.split()))


def prepare(name: str, instance: Instance) -> Instance | None:
    """Return the problem in the form that suits a solver best, or None if it is not for that solver."""
    if not name.startswith("fatrop"):
        return instance
    if staged := instance if instance.plant else by_stage(instance):
        return staged
    size = instance.nlp["x"].numel() + instance.nlp["g"].numel()
    return instance._replace(steps=None) if size <= _DENSE_LIMIT else None


class _Scholtes:
    """The usual way to cope with complementarity: a limit on the products that falls by tens."""

    def __init__(self, solver: ca.Function, products: int) -> None:
        self._solver, self._products, self._iterations = solver, products, 0

    def __call__(self, **arguments: Any) -> dict[str, ca.DM]:
        ubg, self._iterations = ca.DM(arguments["ubg"]), 0
        for limit in np.logspace(0, -9, 10):
            ubg[ubg.numel() - self._products :] = limit
            answer = self._solver(**arguments | {"ubg": ubg})
            arguments |= {f"{key}0": answer[key] for key in ("x", "lam_x", "lam_g")}
            self._iterations += self._solver.stats()["iter_count"]
        return answer

    def stats(self) -> dict[str, Any]:
        return {"success": self._solver.stats()["success"], "iter_count": self._iterations}


def build(name: str, instance: Instance) -> ca.Function:
    """`name` ends in -c for compiled functions, -bfgs for BFGS, -classic for that rule, or -relaxed."""
    plugin, _, variant = name.partition("-")
    if plugin == "penalty":
        own = {"": {}, "c": {"codegen": "on"}, "bfgs": {"hessian": "bfgs"}, "classic": {"rule": "classic"}}[
            variant
        ]
        return casadi_penalty.nlpsol(
            "solver", plugin, instance.nlp, own | {"max_iter": _ITERATIONS, "print_level": 0}
        )

    options: dict[str, Any] = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}
    # Their virtual machine is fastest on SX, but a flat graph takes minutes to compile.
    options |= (
        {"jit": True, "jit_options.flags": ["-O2", "-march=native"]}
        if variant == "c"
        else {"expand": instance.expand}
    )
    match plugin:
        case "ipopt":
            hessian = "limited-memory" if variant == "bfgs" else "exact"
            options["ipopt"] = {"max_iter": _ITERATIONS, "print_level": 0, "hessian_approximation": hessian}
            if variant == "relaxed":
                options["ipopt"] |= {"mu_strategy": "adaptive", "bound_relax_factor": 0}
                return _Scholtes(ca.nlpsol("solver", plugin, instance.nlp, options), instance.products)
            if instance.plant:
                options["ipopt"] |= {"warm_start_init_point": "yes", "mu_init": _WARM_BARRIER}
        case "fatrop":
            options["fatrop"] = {"max_iter": _ITERATIONS, "print_level": 0}
            if instance.plant:
                options["fatrop"]["mu_init"] = _WARM_BARRIER
            options["equality"] = (instance.arguments["lbg"] == instance.arguments["ubg"]).tolist()
            options["structure_detection"] = "auto" if instance.steps else "none"
        case "uno":
            options["uno"] = {"max_iterations": _ITERATIONS, "logger": "SILENT", "preset": "filtersqp"}
        case "sqpmethod":
            options |= {"max_iter": _ITERATIONS, "qpsol": "qrqp", "tol_pr": 1e-8, "tol_du": 1e-8}
            options |= {f"print_{part}": False for part in ("header", "iteration", "status")}
            options["qpsol_options"] = dict.fromkeys(["print_header", "print_iter", "error_on_fail"], False)
    return ca.nlpsol("solver", plugin, instance.nlp, options)
