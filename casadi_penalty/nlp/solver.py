"""One problem, built once and solved often, with NumPy arrays in and a Result out."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector, assign
from casadi_penalty.codegen.generate import AutoCompiler, generate
from casadi_penalty.codegen.whole import EvaluationError, bind, symbols
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.sqp import algorithm, diagnosis, log
from casadi_penalty.sqp.hessians import Bfgs, Exact, Hessian
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result, Status
from casadi_penalty.sqp.termination import Monitor
from casadi_penalty.sqp.workspace import Workspace

ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
DEFAULTS = (0.0, 0.0, -math.inf, math.inf, -math.inf, math.inf, 0.0, 0.0)


class Solver:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        if options.equality is not None and len(options.equality) != problem.m:
            raise RuntimeError(
                f"Option 'equality' has {len(options.equality)} entries, but g has {problem.m} rows."
            )
        hessian = "bfgs" if (options.hessian, options.rule) == ("auto", "paper") else options.hessian
        self.functions = functions = generate(problem, options.codegen, hessian, options.expand)
        self._compiler = AutoCompiler(functions) if options.codegen == "auto" else None
        self._work = work = Workspace(functions)
        self._hessian: Hessian = Exact(work) if functions.second_order else Bfgs(work)
        iterate = work.iterate
        self._last, self._best = _views(iterate.point), _views(iterate.best)
        x, _, lam_x, lam_g = self._last[1:]
        self._arguments = (x, functions.p, iterate.lbx, iterate.ubx, iterate.lbg, iterate.ubg, lam_x, lam_g)
        self._soft = iterate.soft
        self._lam_p = np.zeros(problem.n_parameters)
        self._evaluate_lam_p = self._bind_lam_p()
        self._lock = threading.Lock()
        self._thread: int | None = None

    def solve(
        self,
        x0: Any = 0.0,
        p: Any = 0.0,
        lbx: Any = -math.inf,
        ubx: Any = math.inf,
        lbg: Any = -math.inf,
        ubg: Any = math.inf,
        lam_x0: Any = 0.0,
        lam_g0: Any = 0.0,
        *,
        soft: Any = None,
        max_iter: int | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[Point], Any] | None = None,
    ) -> Result:
        """Solve from vectors or scalars. `soft` is each row's price for violation, infinite if it is hard."""
        started, options = perf_counter(), self.options
        if self._thread == threading.get_ident():
            raise RuntimeError("A solver cannot be called from its own callback or model; make a second one.")
        with self._lock:
            self._thread = threading.get_ident()
            try:
                self._load((x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0), soft)
                seconds = options.max_wall_time if max_wall_time is None else max_wall_time
                result = self._run(
                    started, seconds, options.max_iter if max_iter is None else max_iter, callback
                )
            finally:
                self._thread = None
        log.summarise(result, options)
        if options.error_on_fail and not result.success:
            raise Unsolved(result)
        return result

    def _load(self, values: tuple[Any, ...], soft: Any) -> None:
        for name, array, value in zip(ARGUMENTS, self._arguments, values, strict=True):
            assign(name, array, value)
        assign("soft", self._soft, math.inf if soft is None else soft)
        if not self._work.iterate.arguments_valid() or self.options.equality is not None:
            diagnosis.check_arguments(
                self.problem, dict(zip(ARGUMENTS, self._arguments, strict=True)), self.options
            )

    def _run(
        self, started: float, seconds: float, max_iter: int, callback: Callable[[Point], Any] | None
    ) -> Result:
        work, options = self._work, self.options
        work.reset()
        work.qp.set_time_limit(seconds - (perf_counter() - started))
        self.functions.prepare()

        def observe() -> bool:
            if options.print_level > 1:
                log.print_iteration(monitor.history)
            return callback is not None and bool(callback(_copy(self._last)))

        observed = callback is not None or options.print_level > 1
        monitor = Monitor(work, options.tol, max_iter, started + seconds, observe if observed else None)
        try:
            status = algorithm.iterate(work, self._hessian, monitor, options)
        except kernel.OutOfTime:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            status = Status.USER_STOP
        result = self._result(status, monitor)
        if self._compiler is not None:
            self._compiler.after_solve(work.evaluation_seconds)
        result.effort = work.effort(perf_counter() - started)
        return result

    def _result(self, status: Status, monitor: Monitor) -> Result:
        history, work = monitor.history, self._work
        point = last = _copy(self._last)
        if not history:
            work.evaluate_values()
            point = last = last._replace(f=float(self.functions.f[0]), g=self.functions.g.copy())
            residuals = (math.nan, math.nan)
        else:
            chosen = history[-1]
            if status is not Status.SOLVED and monitor.prefers_best(status):
                point, chosen = _copy(self._best), history[monitor.best]
            residuals = (chosen.inf_pr, chosen.inf_du)
        message = diagnosis.explain(status, point, work, self.options)
        return Result(
            status, message, point, last, self._parameter_multipliers(point), *residuals, history, {}
        )

    def _bind_lam_p(self) -> Callable[[], None] | None:
        if not len(self._lam_p):
            return None
        x, p, lam, f, g = symbols(self.problem.function)
        try:
            function = ca.Function(
                "nlp_lam_p", [x, p, lam], [ca.densify(-ca.gradient(f + ca.dot(lam, g), p))]
            )
        except RuntimeError:
            self._lam_p.fill(math.nan)  # a parameter that CasADi cannot differentiate by
            return None
        return bind(function, [self.functions.x, self.functions.p, self.functions.lam], [self._lam_p])

    def _parameter_multipliers(self, point: Point) -> Vector:
        if self._evaluate_lam_p is not None:
            self.functions.x[:], self.functions.lam[:] = point.x, point.lam_g
            try:
                self._evaluate_lam_p()
            except EvaluationError:
                self._lam_p.fill(math.nan)
        return self._lam_p.copy()


class Unsolved(SolveError):
    """A solve failed under `error_on_fail`."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.status}: {result.message}")
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return Unsolved, (self.result,)


def _views(point: kernel.Point) -> tuple[kernel.Point, Vector, Vector, Vector, Vector]:
    return point, point.x, point.g, point.lam_x, point.lam_g


def _copy(views: tuple[kernel.Point, Vector, Vector, Vector, Vector]) -> Point:
    point, x, g, lam_x, lam_g = views
    return Point(x.copy(), point.f, g.copy(), lam_x.copy(), lam_g.copy())
