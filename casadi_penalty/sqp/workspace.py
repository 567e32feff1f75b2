"""The kernel objects of one problem, and the timed calls to its functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError

# The largest block of the Hessian that is kept dense. An exact block's eigenvalues may be needed.
_LARGEST_EXACT_BLOCK = 48
_LARGEST_BFGS_BLOCK = 130
# Step pairs that limited-memory BFGS keeps for larger ones.
_MEMORY = 8


class Meter:
    """Counts and times the calls to one thing."""

    __slots__ = ("calls", "seconds")

    def __init__(self) -> None:
        self.calls, self.seconds = 0, 0.0


class Workspace:
    def __init__(self, functions: Functions) -> None:
        exact = functions.second_order
        blocks = (_LARGEST_EXACT_BLOCK, 0) if exact else (_LARGEST_BFGS_BLOCK, _MEMORY)
        self.functions, self.size = functions, len(functions.x) + len(functions.g)
        self.qp = kernel.Qp(
            functions.problem.m, *functions.jacobian_pattern, *functions.hessian_pattern, *blocks
        )
        self.iterate = kernel.Iterate(self.qp, functions.x, functions.lam, functions.outputs, exact)
        self.merit = kernel.Merit(self.iterate)
        self.point, self.residuals = self.iterate.point, self.iterate.residuals
        self.costless = False
        self.reset()

    def reset(self) -> None:
        self.values, self.gradients, self.hessians, self.subproblems = Meter(), Meter(), Meter(), Meter()
        self.qp.factorisations = 0
        # What the model raised at the latest trial point, if anything.
        self.exception: str | None = None
        # The latest trial point that had no value or no gradient, and how many subproblems came before it.
        self.invalid: tuple[Vector, int] | None = None

    def ignore_cost(self, costless: bool) -> None:
        """Seek a feasible point alone, by Gauss–Newton steps; or stop doing so."""
        self.costless, self.merit.cost_weight = costless, float(not costless)

    def evaluate_values(self) -> bool:
        """Evaluate f and g at the trial point; return whether they exist there."""
        return self._run(self.functions.evaluate_values, self.values, self.iterate.values_finite)

    def probe_values(self) -> None:
        """Evaluate f and g at the trial point, which is no candidate, and make x the trial point again."""
        invalid = self.invalid
        if not self.evaluate_values() and self.exception is not None:
            self.functions.g.fill(math.nan)
        self.functions.x[:], self.invalid = self.point.x, invalid

    def evaluate_gradients(self) -> bool:
        return self._run(self.functions.evaluate_gradients, self.gradients, self.iterate.derivatives_finite)

    def evaluate_hessian(self) -> bool:
        """Evaluate the gradients too; return whether those exist."""
        return self._run(self.functions.evaluate_hessian, self.hessians, self.iterate.derivatives_finite)

    def _run(self, evaluate: Callable[[], object], meter: Meter, finite: Callable[[], bool]) -> bool:
        started = perf_counter()
        self.exception = None
        try:
            evaluate()
        except EvaluationError as error:
            self.exception = str(error)
        if self.costless:
            self.functions.gradient.fill(0)
            self.functions.hessian.fill(0)
        meter.calls += 1
        meter.seconds += perf_counter() - started
        if self.exception is None and finite():
            return True
        self.invalid = self.functions.x.copy(), self.subproblems.calls
        return False

    @property
    def evaluation_seconds(self) -> float:
        return self.values.seconds + self.gradients.seconds + self.hessians.seconds

    def effort(self, total_seconds: float) -> dict[str, float]:
        """Return the counts and times under CasADi's names."""
        return {
            "n_call_nlp_fg": self.values.calls,
            "n_call_nlp_jac_fg": self.gradients.calls,
            "n_call_nlp_hess_l": self.hessians.calls,
            "n_call_subproblem": self.subproblems.calls,
            "n_call_factorisation": self.qp.factorisations,
            "n_call_total": 1,
            "t_wall_nlp_fg": self.values.seconds,
            "t_wall_nlp_jac_fg": self.gradients.seconds,
            "t_wall_nlp_hess_l": self.hessians.seconds,
            "t_wall_subproblem": self.subproblems.seconds,
            "t_wall_total": total_seconds,
        }
