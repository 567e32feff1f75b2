"""A casadi.Opti as a Problem, in the units that its linear scaling asks for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from casadi_penalty.model.problem import Problem
from casadi_penalty.model.simple_bounds import SimpleBounds
from casadi_penalty.opti import names
from casadi_penalty.sqp.options import Options


def needs_every_row(options: Options) -> bool:
    """Whether an option speaks of the rows of opti.g, so that none of them can be made a bound."""
    return bool(options.derivatives) or options.equality is not None or options.iteration_callback is not None


class OptiModel:
    def __init__(self, opti: ca.OptiAdvanced, detect_bounds: bool = True) -> None:
        """Read a baked Opti."""
        x, p = ca.vec(opti.x), ca.vec(opti.p)
        metas = [opti.get_meta_con(constraint) for constraint in opti.constraints()]
        snapshot = opti.advanced
        _check(snapshot, metas)

        x_scale, x_offset = opti.x_linear_scale, opti.x_linear_scale_offset
        g_scale, f_scale = ca.vec(opti.g_linear_scale), opti.f_linear_scale
        f, pieces = opti.f if f_scale == 1 else opti.f / f_scale, [ca.vec(meta.canon) for meta in metas]
        if not (g_scale - 1).is_zero():
            scales = ca.vertsplit(g_scale, np.cumsum([0, *(piece.numel() for piece in pieces)]).tolist())
            pieces = [piece / scale for piece, scale in zip(pieces, scales, strict=True)]
        if not ((x_scale - 1).is_zero() and x_offset.is_zero()):
            f, *pieces = ca.substitute([f, *pieces], [x], [x_scale * x + x_offset])
        bounds = SimpleBounds(x, p, pieces, detect_bounds)
        problem = Problem.from_nlp(
            {"x": x, "p": p, "f": f, "g": bounds.g},
            partial(names.variable_name, snapshot),
            lambda row: names.row_name(snapshot, bounds.general[row]),
        )
        if len(bounds.simple):
            departures = ca.Function("departures", [x, p], [ca.densify(bounds.departures(x, p))])
            problem = replace(
                problem, replaced=(departures, lambda row: names.row_name(snapshot, bounds.simple[row]))
            )
        self.problem = problem

        limits = ca.Function("limits", [p], [ca.vec(opti.lbg) / g_scale, ca.vec(opti.ubg) / g_scale])
        x, p, lam_x = (ca.MX.sym("v", size) for size in (x.numel(), p.numel(), x.numel()))
        duals, lam_g = ca.MX.sym("duals", opti.ng), ca.MX.sym("lam_g", self.problem.m)
        lower, upper = limits(p)
        start = {"x0": (x - x_offset) / x_scale} | bounds.split(p, lower, upper, duals * g_scale / f_scale)
        # Opti's (x, p, lam_g) -> the other arguments of a solve.
        self.arguments = ca.Function(
            "arguments", [x, p, duals], list(start.values()), ["x", "p", "lam_g"], list(start)
        )
        # A solve's (p, lam_x, lam_g) -> the multipliers of all Opti's rows, still scaled.
        self.duals = ca.Function("duals", [p, lam_x, lam_g], [bounds.join(p, lower, upper, lam_x, lam_g)])
        self.unscale = ca.Function("unscale", [x, duals], [x_scale * x + x_offset, duals * f_scale / g_scale])


def current_values(opti: ca.OptiAdvanced) -> list[ca.DM]:
    """Return the initial x, the parameters and the initial lam_g."""
    kinds = ca.OPTI_VAR, ca.OPTI_PAR, ca.OPTI_DUAL_G
    return [ca.veccat(ca.DM(0, 1), *opti.active_values(kind)) for kind in kinds]


def require_values(opti: ca.OptiAdvanced, parameters: list[ca.MX] | None = None) -> None:
    """Raise unless the parameters, by default all, have been given values."""
    wanted = None if parameters is None else set(map(hash, parameters))
    for symbol, value in zip(opti.active_symvar(ca.OPTI_PAR), opti.active_values(ca.OPTI_PAR), strict=True):
        if (wanted is None or hash(symbol) in wanted) and np.isnan(value.nonzeros()).any():
            name = names.parameter_name(opti, symbol)
            raise RuntimeError(f"No value was given to {name}. Give it one with opti.set_value().")


def _check(opti: ca.OptiAdvanced, metas: list[ca.MetaCon]) -> None:
    seen: set[int] = set()
    for meta in metas:
        if meta.stop > meta.start and meta.start in seen:
            raise RuntimeError(
                f"Opti cannot take the same object twice, as with {names.row_name(opti, meta.start)}."
            )
        seen.update(range(meta.start, meta.stop)[:1])
        if meta.type in (ca.OPTI_PSD, ca.OPTI_UNKNOWN):
            name = names.row_name(opti, meta.start)
            raise RuntimeError(f"Expected ==, <= or >= between vectors in {name}. Use vec() on a matrix.")
    for symbol in opti.active_symvar(ca.OPTI_VAR):
        if (meta := opti.get_meta(symbol)).domain != ca.OPTI_DOMAIN_REAL:
            name = names.variable_name(opti, meta.start)
            raise RuntimeError(f"This solver takes continuous variables only, but {name} is an integer.")
