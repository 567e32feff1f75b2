"""One solve of an Ocp in a sweep: from a neighbour's solution, in shorter steps if need be."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.batch.outcome import RAISED
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.sqp.result import Status

# A step that fails is halved down to this share of the way.
_SHORTEST = 1 / 16


class Member(NamedTuple):
    # The parameters' values, by name. Those that a sweep can move between are arrays.
    values: Mapping[str, Any]
    guesses: Mapping[str, Profile]
    # Where it lies among the others.
    place: Vector


class Solved(NamedTuple):
    member: Member
    solution: OcpSolution
    # What the solve warned of, to be said in the user's process.
    warned: list[tuple[str, type[Warning]]]


class NeverSolved(OcpSolution):
    """A member whose solve raised, or killed its worker. It has a status and a message, and no values."""

    def __init__(self, status: str, message: str) -> None:
        self._status, self._message, self.refinement, self._only = status, message, None, None

    def __getattr__(self, name: str) -> Any:
        if name == "_course":
            raise ValueError(f"This solve has no values: it ended with {self._status}. {self._message}")
        raise AttributeError(name)

    success, cost = False, math.nan

    @property
    def status(self) -> str:
        return self._status

    @property
    def message(self) -> str:
        return self._message

    def stats(self) -> dict[str, Any]:
        return {"success": False, "return_status": self._status, "message": self._message, "iter_count": 0}

    def __reduce__(self) -> tuple[Any, ...]:
        return NeverSolved, (self._status, self._message)

    def __repr__(self) -> str:
        return f"<OcpSolution: {self._status}>"


def solve(ocp: Ocp, member: Member, neighbour: Solved | None, options: Mapping[str, Any]) -> Solved:
    """If no steps lead there from the neighbour, start as a solve by itself would."""
    if neighbour is not None:
        start, guess = neighbour.member.values, neighbour.solution
        movable = start.keys() == member.values.keys() and all(
            own is start[name]
            or (
                isinstance(own, np.ndarray)
                and np.shape(start[name]) == own.shape
                and isinstance(start[name], np.ndarray)
            )
            for name, own in member.values.items()
        )
        reached, step = 0.0, 1.0
        while step >= (_SHORTEST if movable else 1):
            share = min(reached + step, 1)
            between = member if share == 1 else member._replace(values=_between(start, member.values, share))
            found = _once(ocp, between, {**options, "guess": guess})
            if not found.solution.success:
                step = (share - reached) / 2
            elif share == 1:
                return found
            else:
                reached, step, guess = share, 2 * step, found.solution
    return _once(ocp, member, options)


def _between(start: Mapping[str, Any], end: Mapping[str, Any], share: float) -> dict[str, Any]:
    return {name: own if own is end[name] else own + share * (end[name] - own) for name, own in start.items()}


def _once(ocp: Ocp, member: Member, options: Mapping[str, Any]) -> Solved:
    declared = declarations(ocp)
    profiles = declared.profiles
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            declared.profiles = profiles | declared.values(member.values) | dict(member.guesses)
            solution = ocp.solve(**options)
        except Exception as error:
            solution = NeverSolved(RAISED, f"{type(error).__name__}: {error}")
        finally:
            declared.profiles = profiles
    if (
        solution.status == Status.USER_STOP.value
    ):  # with no callback, this is Ctrl-C, which is meant for the batch
        raise KeyboardInterrupt
    return Solved(member, solution, [(str(own.message), own.category) for own in warned])


def nearest(member: Member, others: list[Solved]) -> Solved | None:
    """Of two that are as near, the later."""
    known = [own for own in others if own.solution.success][::-1]
    if not known:
        return None
    return known[
        int(np.argmin(np.sum((np.array([own.member.place for own in known]) - member.place) ** 2, axis=1)))
    ]
