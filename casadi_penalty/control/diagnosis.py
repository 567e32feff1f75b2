"""Why an optimal control problem was not solved, in the user's names."""

from __future__ import annotations

from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.nlp.failure import explain, listing
from casadi_penalty.sqp.result import Result, Status


def explained(path: Trajectory, result: Result) -> str:
    """Return a failure's message, with the constraints at fault and their times."""
    limits = path.program.limits
    message = explain(result, limits.violations(path.point.g, path.p, path.horizons))
    if result.status is Status.INFEASIBLE:
        message += listing("In the way", limits.obstacles(path.point, path.p, path.horizons))
    return message
