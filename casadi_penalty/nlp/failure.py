"""How the front ends report a solve, above all one that does not succeed."""

from __future__ import annotations

import re
from typing import Any

from casadi_penalty.sqp.result import Result, Status

LIMITED = (Status.MAX_ITER, Status.MAX_TIME)


class SolveError(RuntimeError):
    """A solve failed. For an Opti or an Ocp, `solution` holds the point where it stopped."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A solution holds symbols, which cannot be pickled; the message must still cross processes.
        return type(self), self.args


def outcome(result: Result) -> str:
    return f"{result.status.value} in {result.iter_count} iteration{'s' * (result.iter_count != 1)}"


def explain(result: Result, violations: list[str]) -> str:
    """Return the solver's message with a front end's list of violations in place of its own."""
    message = re.sub(r" Violated: .* by \S+?(; and \d+ more)?\.(?= |$)", "", result.message)
    return message + listing("Most violated", violations) if violations else result.message


def listing(heading: str, lines: list[str]) -> str:
    return "".join([f"\n{heading}:", *(f"\n  {line}" for line in lines)]) if lines else ""
