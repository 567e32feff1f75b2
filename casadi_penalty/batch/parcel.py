"""A model packed for another process, and what that process does with it."""

from __future__ import annotations

import hashlib
import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from casadi_penalty.batch.outcome import Outcome, solve_one
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.options import Options

# Names stay at home, where they are costly to list. A worker's messages hold these marks in their place.
_MARK = re.compile("\ue000([xg])([0-9]+)\ue001")
_building = threading.Lock()
# A solver serves one thread at a time, so each thread of a worker keeps its own.
_kept = threading.local()


@dataclass(frozen=True)
class Parcel:
    key: str
    function: str
    shapes: Mapping[str, tuple[int, int]]
    options: Options

    @classmethod
    def pack(cls, problem: Problem, options: Options) -> Parcel:
        """Raises ValueError if the model cannot leave this process."""
        try:
            function = problem.function.serialize()
            derivatives = [own.serialize() for own in options.derivatives.values()]
            for text in function, *derivatives:
                ca.Function.deserialize(text)  # a Callback fails only here
        except RuntimeError as error:
            raise ValueError(
                "The model cannot be sent to other processes: CasADi cannot serialise it. "
                "A Python Callback is the usual cause."
            ) from error
        key = hashlib.sha256(f"{options!r}{problem.shapes}{function}{derivatives}".encode()).hexdigest()
        return cls(key, function, problem.shapes, options)

    def solve(self, chunk: Sequence[Mapping[str, Any]]) -> list[Outcome]:
        if getattr(_kept, "key", None) != self.key:
            # One at a time, so that the first thread compiles and the others find its work in the cache.
            with _building:
                function = ca.Function.deserialize(self.function)
                problem = Problem(function, "\ue000x{}\ue001".format, "\ue000g{}\ue001".format, self.shapes)
                _kept.solver, _kept.key = Solver(problem, self.options), self.key
        return [solve_one(_kept.solver, arguments) for arguments in chunk]


def with_names(outcome: Outcome, problem: Problem) -> Outcome:
    namers = {"x": problem.variable_name, "g": problem.row_name}
    message, marks = _MARK.subn(lambda mark: namers[mark[1]](int(mark[2])), outcome.message)
    return replace(outcome, message=message) if marks else outcome
