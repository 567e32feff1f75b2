"""What evaluating a model costs under each `codegen`, and what converting to a DM does."""

from __future__ import annotations

import timeit
from collections.abc import Callable

import casadi as ca
import numpy as np
from cases import MODELS, Case
from tables import table

from casadi_penalty.arrays import to_dms
from casadi_penalty.codegen.generate import generate
from casadi_penalty.model.problem import Problem

_STEPS = 1000


def _microseconds(call: Callable[[], object]) -> str:
    return f"{1e6 * min(timeit.repeat(call, number=1, repeat=25)):,.0f}"


def by_codegen() -> str:
    nlp, arguments, *_ = Case("", "", MODELS / "cart_pole.py", _STEPS).build()
    rows = []
    for codegen in ("off", "auto", "on"):
        own = generate(Problem.from_nlp(nlp), codegen, "exact")
        own.x[:], own.p[:], own.lam[:] = arguments["x0"], arguments["p"], 1
        own.prepare()
        calls = own.evaluate_values, own.evaluate_gradients, own.evaluate_hessian
        rows.append([codegen, *map(_microseconds, calls)])
    heading = ["codegen", "f and g", "Gradients", "Hessian with gradients"]
    return f"The cart-pole with {_STEPS} steps, in µs.\n\n{table(heading, rows)}"


def conversions() -> str:
    vectors = list(np.random.default_rng(0).random((4, 1000)))
    own, plain = _microseconds(lambda: to_dms(vectors)), _microseconds(lambda: list(map(ca.DM, vectors)))
    return f"Four vectors of 1,000 numbers become DMs in {own} µs, against {plain} µs through DM(array)."
