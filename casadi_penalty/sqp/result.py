"""What a solve returns. It is complete after a failure too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from casadi_penalty.arrays import Vector
from casadi_penalty.model.word import Word


class Status(Word):
    """Why the solver stopped, in IPOPT's words."""

    SOLVED = "Solve_Succeeded"
    ACCEPTABLE = "Solved_To_Acceptable_Level"
    INFEASIBLE = "Infeasible_Problem_Detected"
    DIVERGING = "Diverging_Iterates"
    INVALID_NUMBER = "Invalid_Number_Detected"
    MAX_ITER = "Maximum_Iterations_Exceeded"
    MAX_TIME = "Maximum_WallTime_Exceeded"
    USER_STOP = "User_Requested_Stop"
    STALLED = "Search_Direction_Becomes_Too_Small"
    # Of a real-time step, which does not iterate to a tolerance.
    STEP_TAKEN = "Step_Taken"
    STEP_TOO_LONG = "Step_Too_Long"
    STEP_RELAXED = "Constraints_Relaxed"
    STEP_NOT_SOLVED = "Subproblem_Not_Solved"
    STEP_CAPPED = "Maximum_Factorisations_Exceeded"
    # From an Ocp that chooses its own mesh.
    INACCURATE = "Mesh_Too_Coarse"

    @property
    def success(self) -> bool:
        return self is Status.SOLVED or self is Status.ACCEPTABLE or self is Status.STEP_TAKEN


_UNIFIED = {
    Status.SOLVED: "SOLVER_RET_SUCCESS",
    Status.ACCEPTABLE: "SOLVER_RET_SUCCESS",
    Status.STEP_TAKEN: "SOLVER_RET_SUCCESS",
    Status.INFEASIBLE: "SOLVER_RET_INFEASIBLE",
    Status.INVALID_NUMBER: "SOLVER_RET_NAN",
    Status.MAX_ITER: "SOLVER_RET_LIMITED",
    Status.MAX_TIME: "SOLVER_RET_LIMITED",
}


class Stop(Enum):
    """Why a run, or a whole solve, ended. What its point is worth is another matter."""

    # At a stationary point, of the cost or of the violation.
    CONVERGED = auto()
    DIVERGED = auto()
    STALLED = auto()
    # Of a run that is long, though it still gains.
    SET_ASIDE = auto()
    MAX_ITER = auto()
    # The kernel gives those above by number.
    MAX_TIME = auto()
    # By Ctrl-C, and by a callback that returned true.
    INTERRUPTED = auto()
    CALLBACK = auto()
    # Of a run that has no step to take, and of one that a kink holds up.
    NO_STEP = auto()
    KINK = auto()


class Way(Word):
    """How an attempt began."""

    AS_GIVEN = "as given"
    SIMULATED = "simulated"
    SIMULATED_FROM_MIDDLE = "simulated from the middle of the bounds"
    NUDGED = "nudged"
    PERTURBED = "shaken"
    CAUTIOUS = "with short steps"
    RESTORATION = "without the cost"
    RESUMED = "resumed"
    LIFTED = "with the kinks lifted"
    RELAXED = "with complementarity relaxed"
    BRANCH = "on a branch"


class Attempt(NamedTuple):
    """One run of Algorithm 1."""

    way: Way
    status: Status
    iter_count: int


class Point(NamedTuple):
    """An iterate in the user's units, with CasADi's signs: ∇f + ∇gᵀ·lam_g + lam_x = 0."""

    x: Vector
    f: float
    g: Vector
    lam_x: Vector
    lam_g: Vector


class Iteration(NamedTuple):
    """One iterate and the step that led to it. The field names are the keys of `stats()["iterations"]`."""

    obj: float
    inf_pr: float
    inf_du: float
    # The step length; 0 at the start.
    alpha_pr: float
    # The largest r of any row, and ‖λ − p‖ in the maximum norm.
    r: float
    lam_minus_p: float
    factorisations: int
    # The step's size on the scaled problem, and the multiple of the identity that was added to H there.
    d_norm: float = 0.0
    regularization_size: float = 0.0


@dataclass(frozen=True)
class Result:
    status: Status
    # What happened, in the user's names, and what to try.
    message: str
    # The solution or, after a failure, the best point found.
    point: Point
    # Where the iteration stood when it stopped.
    last: Point
    lam_p: Vector
    # The largest violation and the largest error in stationarity at `point`.
    inf_pr: float
    inf_du: float
    # The start first.
    history: list[Iteration]
    # n_call_* and t_wall_*.
    effort: dict[str, float]
    attempts: Sequence[Attempt] = field(default=(), kw_only=True)
    stop: Stop = field(default=Stop.CONVERGED, kw_only=True)
    # The multipliers of the constraints that a reformulation has added.
    lam_added: Vector | None = field(default=None, kw_only=True)

    @property
    def success(self) -> bool:
        return self.status.success

    @property
    def iter_count(self) -> int:
        return max(len(self.history) - 1, 0)

    def stats(self) -> dict[str, Any]:
        """Return the dict that CasADi's solvers give, with this method's own figures added."""
        iterations = {key: [row[k] for row in self.history] for k, key in enumerate(Iteration._fields)}
        # There is no barrier, and the multipliers take the whole step.
        iterations["mu"] = [0.0] * len(self.history)
        iterations["alpha_du"] = [float(row.alpha_pr != 0) for row in self.history]
        return {
            "success": self.success,
            "return_status": self.status.value,
            "unified_return_status": _UNIFIED.get(self.status, "SOLVER_RET_UNKNOWN"),
            "message": self.message,
            "iter_count": self.iter_count,
            "inf_pr": self.inf_pr,
            "inf_du": self.inf_du,
            "iterations": iterations,
            "attempts": [
                {"way": way.value, "return_status": status.value, "iter_count": count}
                for way, status, count in self.attempts
            ],
            **self.effort,
            **_under_ipopts_names(self.effort),
        }


def _under_ipopts_names(effort: dict[str, float]) -> dict[str, float]:
    """The cost is evaluated with the rows. Their time goes to the rows alone, so that IPOPT's keys add up."""
    found: dict[str, float] = {}
    for own, of_cost, of_rows in (("nlp_fg", "nlp_f", "nlp_g"), ("nlp_jac_fg", "nlp_grad_f", "nlp_jac_g")):
        found[f"n_call_{of_cost}"] = found[f"n_call_{of_rows}"] = effort.get(f"n_call_{own}", 0)
        found[f"t_wall_{of_cost}"], found[f"t_wall_{of_rows}"] = 0.0, effort.get(f"t_wall_{own}", 0.0)
    for name in ("nlp_grad", "callback_fun"):
        found[f"n_call_{name}"] = effort.get(f"n_call_{name}", 0)
        found[f"t_wall_{name}"] = effort.get(f"t_wall_{name}", 0.0)
    times = {key: seconds for key, seconds in (effort | found).items() if key.startswith("t_wall_")}
    return found | {key.replace("wall", "proc"): seconds for key, seconds in times.items()}
