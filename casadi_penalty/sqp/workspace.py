"""The kernel objects of one problem, and the timed calls to its functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Point


class Meter:
    """Counts and times the calls to one thing."""

    __slots__ = ("calls", "seconds")

    def __init__(self) -> None:
        self.calls, self.seconds = 0, 0.0


class Workspace:
    def __init__(self, functions: Functions) -> None:
        exact = functions.second_order
        blocks = (tuning.EXACT_BLOCK, 0) if exact else (tuning.BFGS_BLOCK, tuning.BFGS_MEMORY)
        self.functions, self.size = functions, len(functions.x) + len(functions.g)
        self.qp = kernel.Qp(
            functions.problem.m, *functions.jacobian_pattern, *functions.hessian_pattern, *blocks
        )
        self.iterate = kernel.Iterate(self.qp, functions.x, functions.lam, functions.outputs, exact)
        self.merit = kernel.Merit(self.iterate)
        self.point, self.residuals = self.iterate.point, self.iterate.residuals
        self._step, self.has_constraints = self.qp.step, len(functions.g) > 0
        self.values, self.gradients, self.hessians, self.subproblems = Meter(), Meter(), Meter(), Meter()
        # Whether the latest step was kept short only to measure curvature.
        self.only_measured = False
        self.begin(False, math.inf)

    def begin(self, restoring: bool, seconds: float) -> None:
        """A run starts. If `restoring`, it seeks a feasible point alone, by Gauss–Newton steps."""
        self.restoring, self.merit.cost_weight = restoring, not restoring
        self.qp.set_time_limit(seconds)
        # What the model raised at the latest trial point, if anything.
        self.exception: str | None = None
        # The latest trial point that had no value or no gradient, and how many subproblems came before it.
        self.undefined: tuple[Vector, int] | None = None

    def solve_subproblem(self, solve: Callable[[], bool]) -> kernel.Step | None:
        """Return a view of the step that lowers the model, or None if the kernel cannot find one."""
        started, meter = perf_counter(), self.subproblems
        try:
            return self._step if solve() else None
        finally:
            meter.calls += 1
            meter.seconds += perf_counter() - started

    def was_lately_undefined(self) -> bool:
        return self.undefined is not None and self.subproblems.calls - self.undefined[1] <= tuning.STILL // 2

    def undefined_start(self) -> Candidate:
        """Return the loaded start, at which the model has no value or no gradient."""
        self.iterate.start()
        self.probe_values()
        functions, point = self.functions, self.point
        start = Point(
            point.x.copy(), float(functions.f[0]), functions.g.copy(), point.lam_x.copy(), point.lam_g.copy()
        )
        return Candidate(Kind.UNDEFINED, start, math.inf, math.inf, math.inf, 1.0, math.nan, math.nan)

    def evaluate_values(self) -> bool:
        """Evaluate f and g at the trial point; return whether they exist there."""
        return self._run(self.functions.evaluate_values, self.values, self.iterate.values_finite)

    def probe_values(self) -> None:
        """Evaluate f and g at the trial point, which is no candidate, and make x the trial point again."""
        undefined = self.undefined
        if not self.evaluate_values() and self.exception is not None:
            self.functions.g.fill(math.nan)
        self.functions.x[:], self.undefined = self.point.x, undefined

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
        if self.restoring:
            self.functions.gradient.fill(0)
            self.functions.hessian.fill(0)
        meter.calls += 1
        meter.seconds += perf_counter() - started
        if self.exception is None and finite():
            return True
        self.undefined = self.functions.x.copy(), self.subproblems.calls
        return False

    def take_effort(self) -> dict[str, float]:
        """Return the counts and times since the last call, under CasADi's names."""
        effort = {
            "n_call_nlp_fg": self.values.calls,
            "n_call_nlp_jac_fg": self.gradients.calls,
            "n_call_nlp_hess_l": self.hessians.calls,
            "n_call_subproblem": self.subproblems.calls,
            "n_call_factorisation": self.qp.factorisations,
            "t_wall_nlp_fg": self.values.seconds,
            "t_wall_nlp_jac_fg": self.gradients.seconds,
            "t_wall_nlp_hess_l": self.hessians.seconds,
            "t_wall_subproblem": self.subproblems.seconds,
        }
        self.qp.factorisations = 0
        for meter in (self.values, self.gradients, self.hessians, self.subproblems):
            meter.calls, meter.seconds = 0, 0.0
        return effort
