"""What solving an Ocp returns."""

from __future__ import annotations

from typing import Any, NamedTuple

from casadi_penalty.arrays import Vector
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.nlp.failure import explain, final_point, listing, outcome
from casadi_penalty.sqp.result import Result, Status


class Refinement(NamedTuple):
    """How mesh refinement went. The lists have an entry for each mesh that was solved."""

    met: bool
    message: str
    intervals: list[int]
    errors: list[float]


class OcpSolution(Trajectory):
    def __init__(self, program: Program, p: Vector, result: Result) -> None:
        self._result, self._point = result, final_point(result)
        super().__init__(program, self._point.x, p, self._point.lam_g)
        self.refinement: Refinement | None = None

    @property
    def success(self) -> bool:
        """Whether the problem on this mesh was solved."""
        return self._result.success

    @property
    def status(self) -> str:
        return self._result.status.value

    @property
    def cost(self) -> float:
        """The objective, without the price of violating soft constraints."""
        return float(self._point.f)

    @property
    def message(self) -> str:
        """What happened. After a failure it names the constraints at fault, and when."""
        if self.success:
            return self._result.message
        limits, point, horizon = self._program.limits, self._point, (self._p, self._t0, self.T)
        message = explain(self._result, limits.violations(point.g, *horizon))
        if self._result.status is Status.INFEASIBLE:
            message += listing(
                "In the way", limits.obstacles(point.x, point.g, point.lam_x, point.lam_g, *horizon)
            )
        return message

    def stats(self) -> dict[str, Any]:
        """Return the solver's statistics, as `nlpsol` gives them."""
        return self._result.stats()

    def __repr__(self) -> str:
        parts = [
            outcome(self._result),
            f"cost {self.cost:.6g}",
            f"T = {self.T:.6g}",
            f"{self._transcription.method} on {self._transcription.intervals} intervals",
        ]
        if self.refinement:
            parts.append(f"mesh_tol {'met' if self.refinement.met else 'NOT met'}")
        return f"<OcpSolution: {', '.join(parts)}>"
