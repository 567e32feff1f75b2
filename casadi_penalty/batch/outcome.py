"""What one solve of a batch returns. It is small, since it may cross a network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nlp.arguments import SYMBOLS, fitted
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.result import Status

# Beside the solver's own statuses.
RAISED, WORKER_LOST = "Exception_Raised", "Worker_Lost"


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The outputs of `nlpsol` as NumPy arrays, and how the solve ended. All NaN if it never ran."""

    x: Vector
    f: float
    g: Vector
    lam_x: Vector
    lam_g: Vector
    lam_p: Vector
    return_status: str
    message: str
    iter_count: int

    @property
    def success(self) -> bool:
        return self.return_status in (Status.SOLVED, Status.ACCEPTABLE)

    def __repr__(self) -> str:
        return f"<Outcome: {self.return_status} in {self.iter_count} iterations, f = {self.f:.6g}>"


def solve_one(solver: Solver, arguments: Mapping[str, Any]) -> Outcome:
    try:
        shapes = solver.problem.shapes
        symbols = dict(zip(ARGUMENTS, SYMBOLS, strict=True))
        result = solver.solve(**{k: fitted(k, v, shapes.get(symbols[k])) for k, v in arguments.items()})
    except Exception as error:
        return failed(solver.problem, RAISED, f"{type(error).__name__}: {error}")
    if result.status is Status.USER_STOP:  # with no callback, this is Ctrl-C, which is meant for the batch
        raise KeyboardInterrupt
    return Outcome(*result.point, result.lam_p, result.status.value, result.message, result.iter_count)


def failed(problem: Problem, status: str, message: str) -> Outcome:
    sizes = problem.n, problem.m, problem.n, problem.m, problem.n_parameters
    x, g, lam_x, lam_g, lam_p = (np.full(size, np.nan) for size in sizes)
    return Outcome(x, np.nan, g, lam_x, lam_g, lam_p, status, message, 0)
