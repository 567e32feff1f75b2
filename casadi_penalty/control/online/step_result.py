"""The Result of a real-time step, which is worked out only if someone reads it."""

from __future__ import annotations

import math

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.control.online.receding import Plan
from casadi_penalty.sqp.result import Iteration, Point, Result, Status

MESSAGES = {
    Status.STEP_TAKEN: "The step was taken.",
    Status.STEP_TOO_LONG: "The model was far from linear over the step, so the plan needs more steps.",
    Status.STEP_RELAXED: "No step meets the linearised hard constraints; this one violates them least.",
    Status.STEP_NOT_SOLVED: "The subproblem was not solved, so the last plan carries on.",
    Status.INVALID_NUMBER: "The state is not finite, or the model has no value or slope along the plan.",
    Status.STEP_CAPPED: "The step ran into max_factorisations, and went as far as it had got.",
    Status.INACCURATE: "The dynamics are not integrated accurately at the estimate.",
}


def step_result(
    stepper: kernel.Controller | kernel.Estimator,
    plan: Plan,
    status: Status,
    functions: Functions,
    p: Vector,
    limits: dict[str, Vector],
) -> Result:
    """Evaluate the latest plan with `functions`, which must not be those that the steps use."""
    f, g, inf_du = _evaluate(functions, plan, p)
    outside = np.maximum(limits["lbg"] - g, g - limits["ubg"])
    inf_pr = float(np.max(outside[limits["soft"] == np.inf], initial=0))
    iterations, factorisations, values, derivatives, subproblems = stepper.effort()
    effort: dict[str, float] = {"n_call_factorisation": factorisations, "n_call_total": 1}
    meters = {"nlp_fg": values, "nlp_jac_fg": (0, 0.0), "nlp_hess_l": derivatives, "subproblem": subproblems}
    for name, (calls, seconds) in meters.items():
        effort[f"n_call_{name}"], effort[f"t_wall_{name}"] = calls, seconds
    effort["t_wall_total"] = sum(seconds for _, seconds in meters.values())
    # Only the last iterate is measured.
    unknown = Iteration._make([math.nan] * len(Iteration._fields))._replace(factorisations=0)
    last = unknown._replace(obj=f, inf_pr=inf_pr, inf_du=inf_du, factorisations=factorisations)
    point = Point(plan.x0, f, g, plan.lam_x0, plan.lam_g0)
    return Result(
        status=status,
        message=MESSAGES[status],
        point=point,
        last=point,
        lam_p=np.full(len(p), math.nan),
        inf_pr=inf_pr,
        inf_du=inf_du,
        history=[*[unknown] * iterations, last],
        effort=effort,
    )


def _evaluate(functions: Functions, plan: Plan, p: Vector) -> tuple[float, Vector, float]:
    """Return f, g and the largest error in stationarity."""
    functions.x[:], functions.p[:] = plan.x0, p
    functions.prepare()
    try:
        functions.evaluate_values()
        functions.evaluate_gradients()
    except EvaluationError:
        return math.nan, np.full(len(functions.g), math.nan), math.nan
    start, row = functions.jacobian_pattern
    columns = np.repeat(np.arange(len(plan.x0)), np.diff(start))
    with np.errstate(invalid="ignore"):
        pulls = np.bincount(columns, functions.jacobian * plan.lam_g0[row], len(plan.x0))
        error = np.abs(functions.gradient + pulls + plan.lam_x0).max()
    return float(functions.f[0]), functions.g.copy(), float(error)
