"""Algorithm 1 of the paper."""

from __future__ import annotations

from casadi_penalty.sqp.hessians import Hessian
from casadi_penalty.sqp.line_search import LineSearch
from casadi_penalty.sqp.monitor import Monitor
from casadi_penalty.sqp.outcome import Outcome
from casadi_penalty.sqp.recovery import Recovery
from casadi_penalty.sqp.result import Stop
from casadi_penalty.sqp.rules import Rule


def iterate(
    hessian: Hessian, rule: Rule, line_search: LineSearch, monitor: Monitor, recovery: Recovery
) -> Outcome:
    """Go on from the iterate of step 0 until there is a reason to stop, and no way round it."""
    stop = monitor.record(0.0, 0.0)
    while stop is None or (stop := recovery.recover(stop)) is None:
        hessian.load()
        if not (step := rule.solve_subproblem()):  # step 1, (3.2)
            stop = Stop.NO_STEP
            continue
        rule.update(step)  # step 3, (3.7) and (3.14)
        if step.elastic and monitor.minimises_violation():
            stop = Stop.CONVERGED
        elif length := line_search.search(norm := step.norm):  # step 2, (3.3)
            rule.length = length
            stop = monitor.record(length, length * norm)
        else:
            stop = Stop.NO_STEP
    return monitor.outcome(stop)
