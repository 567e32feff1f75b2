"""The solvers, each at its default tolerance of about 1e-8, silent, and with the same iteration limit."""

from __future__ import annotations

from typing import Any

import casadi as ca
from cases import Instance
from stages import by_stage

import casadi_penalty

DEFAULT = ["penalty", "ipopt", "fatrop", "uno", "sqpmethod"]
ALL = [
    *DEFAULT,
    "penalty-bfgs",
    "penalty-classic",
    "ipopt-bfgs",
    "penalty-c",
    "ipopt-c",
    "fatrop-c",
    "sqpmethod-c",
]

_ITERATIONS = 1000
# Without stages FATROP treats a problem as dense, which is fair to it only up to about this size.
_DENSE_LIMIT = 300


def available(name: str) -> bool:
    plugin = name.partition("-")[0]
    return plugin == "penalty" or ca.has_nlpsol(plugin)


def prepare(name: str, instance: Instance) -> Instance | None:
    """Return the problem in the form that suits a solver best, or None if it is not for that solver."""
    if not name.startswith("fatrop"):
        return instance
    if staged := by_stage(instance):
        return staged
    size = instance.nlp["x"].numel() + instance.nlp["g"].numel()
    return instance._replace(steps=None) if size <= _DENSE_LIMIT else None


def build(name: str, instance: Instance) -> ca.Function:
    """`name` ends in -c for compiled functions, -bfgs for BFGS, or -classic for that rule."""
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
        {"jit": True, "jit_options.flags": ["-O2", "-march=native"]} if variant == "c" else {"expand": True}
    )
    match plugin:
        case "ipopt":
            hessian = "limited-memory" if variant == "bfgs" else "exact"
            options["ipopt"] = {"max_iter": _ITERATIONS, "print_level": 0, "hessian_approximation": hessian}
        case "fatrop":
            options["fatrop"] = {"max_iter": _ITERATIONS, "print_level": 0}
            options["equality"] = (instance.arguments["lbg"] == instance.arguments["ubg"]).tolist()
            options["structure_detection"] = "auto" if instance.steps else "none"
        case "uno":
            options["uno"] = {"max_iterations": _ITERATIONS, "logger": "SILENT", "preset": "filtersqp"}
        case "sqpmethod":
            options |= {"max_iter": _ITERATIONS, "qpsol": "qrqp", "tol_pr": 1e-8, "tol_du": 1e-8}
            options |= {f"print_{part}": False for part in ("header", "iteration", "status")}
            options["qpsol_options"] = dict.fromkeys(["print_header", "print_iter", "error_on_fail"], False)
    return ca.nlpsol("solver", plugin, instance.nlp, options)
