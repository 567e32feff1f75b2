"""One problem, built once and solved often, with NumPy arrays in and a Result out."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any

from casadi_penalty.codegen.generate import AutoCompiler, generate
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.sqp import log
from casadi_penalty.sqp.engine import Engine
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result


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
        self._engine = Engine(functions, options)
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
                self._engine.load((x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0), soft)
                seconds = options.max_wall_time if max_wall_time is None else max_wall_time
                result = self._engine.run(
                    started, seconds, options.max_iter if max_iter is None else max_iter, callback
                )
                if self._compiler is not None:
                    self._compiler.after_solve(self._engine.evaluation_seconds)
            finally:
                self._thread = None
        log.summarise(result, options)
        if options.error_on_fail and not result.success:
            raise Unsolved(result)
        return result


class Unsolved(SolveError):
    """A solve failed under `error_on_fail`."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.status}: {result.message}")
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return Unsolved, (self.result,)
