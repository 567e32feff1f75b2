"""Keep a solver between the solves of an Opti, an Ocp or an Mpc."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.nlpsol import adapt_callback
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result

# Changing these builds no new solver. The front ends raise their own error, which carries the solution.
_PER_SOLVE = ("max_iter", "max_wall_time", "iteration_callback", "error_on_fail")


class LastSolver:
    def __init__(self) -> None:
        self._solver: Solver | None = None
        self._asked: Options | None = None

    def prepare(self, problem: Problem, options: Options) -> Solver:
        if self._solver is not None and self._solver.problem is problem and options is self._asked:
            return self._solver
        lasting = replace(options, **{name: getattr(Options, name) for name in _PER_SOLVE})
        if self._solver is None or self._solver.problem is not problem or self._solver.options != lasting:
            self._solver = Solver(problem, lasting, lam_p=False)
        self._asked = options
        return self._solver

    def solve(
        self,
        problem: Problem,
        options: Options,
        observe: Callable[[Point], None] | None = None,
        **arguments: Any,
    ) -> Result:
        """Solve without raising on failure. `observe` sees each iterate before the user's callback does."""
        callback = users = adapt_callback(options.iteration_callback, problem)
        if observe is not None:

            def callback(point: Point) -> Any:
                observe(point)
                return users and users(point)

        budget: dict[str, Any] = {"max_iter": options.max_iter, "max_wall_time": options.max_wall_time}
        return self.prepare(problem, options).solve(**arguments, **budget, callback=callback)
