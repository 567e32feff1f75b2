"""Algorithm 1 of the paper."""

from __future__ import annotations

from casadi_penalty.sqp import line_search
from casadi_penalty.sqp.damping import Damping
from casadi_penalty.sqp.escape import Escape
from casadi_penalty.sqp.hessians import Hessian
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Status, Way
from casadi_penalty.sqp.rules import RULES
from casadi_penalty.sqp.stabiliser import Stabiliser
from casadi_penalty.sqp.subproblem import Subproblem
from casadi_penalty.sqp.termination import Monitor
from casadi_penalty.sqp.workspace import Workspace


def iterate(
    work: Workspace, hessian: Hessian, stabiliser: Stabiliser, monitor: Monitor, options: Options, way: Way
) -> Status:
    damping, escape = Damping(work, maratos=options.rule != "adaptive"), Escape(work, hessian)
    subproblem = Subproblem(work, damping)
    rule = RULES[options.rule](work, subproblem, stabiliser, options)
    work.iterate.rescaling = rule.rescaling
    if not escape.start(nudge=way is not Way.AS_GIVEN):  # step 0
        return Status.INVALID_NUMBER
    damping.start(cautious=way is Way.CAUTIOUS)
    status = monitor.record(0.0, 0.0)
    while True:
        may_be_saddle = status.success and not subproblem.proved_convex if status else subproblem.bends()
        if may_be_saddle and not monitor.out_of_budget() and (length := escape.from_saddle(bool(status))):
            status = monitor.record(length, length)
        elif status:
            return status
        else:
            hessian.load()
            step = rule.step()  # steps 3 and 1: set p and r, and solve (3.2)
            penalty = work.merit.report()
            if step and monitor.judge.is_infeasible(step):
                length = 0.0 if monitor.out_of_budget() else escape.from_infeasibility(len(monitor.history))
                if length:
                    status = monitor.record(length, length, penalty)
                elif not work.iterate.price_in_given_units():
                    return Status.INFEASIBLE
            elif step and (length := line_search.search(work, hessian, step, options)):  # step 2
                rule.after_step(step, length)
                subproblem.after_step(step, length)
                status = monitor.record(length, length * step.norm, penalty)
            elif not (hessian.forget() or damping.stiffen()):
                return monitor.stalled()
