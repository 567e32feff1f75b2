"""A problem solved as it is written: its functions, the engine, and the audit of each answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.generate import AutoCompiler, generate
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.audit import Audit
from casadi_penalty.sqp.engine import Engine
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result


class Run(NamedTuple):
    """The limits and the observer of one solve."""

    started: float
    seconds: float
    max_iter: int
    callback: Callable[[Point], Any] | None


class SmoothSolver:
    def __init__(self, problem: Problem, options: Options, lam_p: bool) -> None:
        self.problem, self.options, self.lam_p = problem, options, lam_p
        hessian = "bfgs" if (options.hessian, options.rule) == ("auto", "paper") else options.hessian
        self.functions = functions = generate(problem, options.codegen, hessian, options.expand)
        self._compiler = AutoCompiler(functions) if options.codegen == "auto" else None
        self._engine = Engine(functions, options)
        self.audit = Audit(functions, options, lam_p)

    def load(self, values: tuple[Any, ...]) -> None:
        """Take and check the fields of Arguments."""
        self._engine.load(values[:-1], values[-1])

    def run(
        self, values: tuple[Any, ...], run: Run, on_cut: Callable[[Vector], bool] | None = None
    ) -> Result:
        """Solve what was loaded. `on_cut` sees x after each cut step, and may stop the solve."""
        result = self._engine.run(*run, on_cut)
        self.audit.complete(result, values)
        if self._compiler is not None:
            self._compiler.after_solve(self._engine.evaluation_seconds)
        return result
