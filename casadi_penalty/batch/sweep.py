"""Many solves of one Ocp, here and on workers."""

from __future__ import annotations

import math
import pickle
import threading
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.batch import continuation
from casadi_penalty.batch.continuation import Member, NeverSolved, Solved, nearest
from casadi_penalty.batch.outcome import RAISED, WORKER_LOST
from casadi_penalty.batch.packing import Common, Packed
from casadi_penalty.batch.pools import Pool
from casadi_penalty.batch.spreading import LOST, Where, bar, rows_of, spread
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution, mark_swept
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import value_of
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.statement.symbols import Kind

_QUIET = {"print_level": 0, "print_time": False, "error_on_fail": False, "iteration_callback": None}
_building = threading.Lock()
# An Ocp serves one thread at a time, so each thread of a worker keeps its own.
_kept = threading.local()


def members_of(ocp: Ocp, batch: Any) -> list[Member]:
    """Check every value now, and place the members: each parameter's range counts as 1."""
    declared = declarations(ocp)
    if isinstance(batch, Mapping):
        columns = {name: own.full() if isinstance(own, ca.DM) else own for name, own in batch.items()}
        batch = rows_of(columns, "Give a shared value with ocp.set_value().")
    rows = []
    for row in batch:
        if not isinstance(row, Mapping):
            raise TypeError(f"Each member of a batch is a dict of values by name, not {type(row).__name__}.")
        rows.append(_checked(declared, row))
    coordinates = [np.zeros((len(rows), 1))]
    for name in dict.fromkeys(name for row in rows for name in row):
        if declared.symbols.find(name).kind is Kind.PARAMETER and name in declared.profiles:
            for row in rows:
                row.setdefault(name, _value(declared, name, declared.profiles))
        column: list[Any] = [row.get(name) for row in rows]
        if all(isinstance(own, np.ndarray) for own in column) and len(set(map(np.shape, column))) == 1:
            table = np.reshape(column, (len(rows), -1))
        else:  # functions, say, of which only the order is known
            table = np.arange(len(rows))[:, None]
        coordinates.append(table / np.maximum(np.ptp(table, axis=0), 1e-300) * (np.ptp(table, axis=0) > 0))
    return [Member(row, {}, place) for row, place in zip(rows, np.hstack(coordinates), strict=True)]


def _checked(declared: Declarations, row: Mapping[Any, Any]) -> dict[str, Any]:
    profiles, values = declared.values(row), {}
    for key, given in row.items():
        quantity = declared.symbols.find(key)
        if quantity.kind is Kind.PARAMETER:
            given = _value(declared, quantity.name, profiles)
        elif isinstance(given, int | float | list | np.ndarray):
            given = np.array(given, float)
        values[quantity.name] = given
    return values


def _value(declared: Declarations, name: str, profiles: Any) -> Any:
    quantity = declared.symbols.find(name)
    return value_of(quantity, profiles).reshape(quantity.shape, order="F")


class Sweep:
    """With `follow`, each solve starts from its nearest neighbour that has succeeded."""

    def __init__(self, ocp: Ocp, members: list[Member], options: Mapping[str, Any], follow: bool) -> None:
        self._ocp, self._members, self._options, self._follow = ocp, members, quiet(options), follow
        self._solved: dict[int, Solved] = {}
        # How far each member was from the neighbour that it started from.
        self._tried = np.full(len(members), np.inf)

    def run(self, where: Where, progress: bool | None) -> list[OcpSolution]:
        with bar(len(self._members), progress) as self._bar:
            if pool := where.begin(
                len(self._members), self._solve_here, lambda: OcpParcel(self._ocp, self._options)
            ):
                with closing(pool):
                    self._solve_on(pool)
            while self._follow and self._try_again():
                pass
        found = [self._solved[index] for index in range(len(self._members))]
        # Then the fault is in the problem or in the options, and not in the values.
        if found and all(own.solution.status == RAISED for own in found):
            raise ValueError(f"Every solve raised. The first: {found[0].solution.message}")
        for text, category in dict.fromkeys(warning for own in found for warning in own.warned):
            warnings.warn(text, category, stacklevel=4)
        for member, own in zip(self._members, found, strict=True):
            mark_swept(own.solution, member.values)
        return [own.solution for own in found]

    def _neighbour(self, index: int) -> Solved | None:
        member = self._members[index]
        found = nearest(member, list(self._solved.values())) if self._follow else None
        if found is not None:
            self._tried[index] = np.linalg.norm(found.member.place - member.place)
        return found

    def _record(self, index: int, solved: Solved) -> None:
        self._bar.update(index not in self._solved)
        self._solved[index] = solved

    def _solve_here(self, index: int) -> None:
        self._record(
            index, continuation.solve(self._ocp, self._members[index], self._neighbour(index), self._options)
        )

    def _solve_on(self, pool: Pool) -> None:
        """Every √n-th member is solved here first, so that each other has a neighbour to start from."""
        left = [index for index in range(len(self._members)) if index not in self._solved]
        for index in left[:: math.isqrt(len(left)) + 1] if self._follow else ():
            self._solve_here(index)
        common, seeds, tasks = Common(declarations(self._ocp)), dict[int, Packed](), {}
        for index in (index for index in left if index not in self._solved):
            if id(neighbour := self._neighbour(index)) not in seeds:
                seeds[id(neighbour)] = common.pack(_whole([neighbour] if neighbour else []))
            tasks[index] = common.pack(self._members[index]), seeds[id(neighbour)], self._follow

        def record(indices: Sequence[int], packed: Packed) -> None:
            for index, solved in zip(indices, _restored(common.unpack(packed)), strict=True):
                self._record(index, solved._replace(member=self._members[index]))

        def lost(index: int) -> None:
            self._record(index, Solved(self._members[index], NeverSolved(WORKER_LOST, LOST), []))

        spread(pool, tasks, record, lost)

    def _try_again(self) -> bool:
        """Solve each failure anew that has gained a nearer neighbour. Return whether any then succeeded."""
        gained = False
        for index in sorted(self._solved, reverse=True):
            solution, before = self._solved[index].solution, self._tried[index]
            if (
                not solution.success
                and solution.status != WORKER_LOST
                and self._neighbour(index)
                and self._tried[index] < 0.99 * before
            ):
                self._solve_here(index)
                gained |= self._solved[index].solution.success
        return gained


def quiet(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, **_QUIET}


class OcpParcel:
    def __init__(self, ocp: Ocp, options: Mapping[str, Any]) -> None:
        """Raises ValueError if the Ocp cannot leave this process."""
        try:
            self._packed = Common().pack((ocp, options))
            Common().unpack(self._packed)  # a Callback fails only here
        except (RuntimeError, TypeError, pickle.PicklingError) as error:
            raise ValueError(
                "The Ocp cannot be sent to other processes: it cannot be serialised. A Python Callback is "
                "the usual cause, or a guess or a value that cannot be pickled."
            ) from error
        self._key = uuid.uuid4()

    def solve(self, chunk: Sequence[tuple[Packed, Packed, bool]]) -> Packed:
        # CasADi's symbols are not safe to build on several threads at once.
        with _building:
            if getattr(_kept, "key", None) != self._key:
                _kept.ocp, _kept.options = Common().unpack(self._packed)
                _kept.common, _kept.key = Common(declarations(_kept.ocp)), self._key
            common, found, seeds = _kept.common, list[Solved](), dict[Packed, list[Solved]]()
            for packed, seed, follow in chunk:
                if seed not in seeds:
                    seeds[seed] = _restored(common.unpack(seed))
                member = common.unpack(packed)
                neighbour = nearest(member, seeds[seed] + found) if follow else None
                found.append(continuation.solve(_kept.ocp, member, neighbour, _kept.options))
            return common.pack(_whole(found))


def _whole(found: Iterable[Solved]) -> list[Any]:
    """A solution's own pickle leaves out its problem, which the other process needs."""
    return [(own._replace(solution=None), type(own.solution), vars(own.solution)) for own in found]  # type: ignore[arg-type]


def _restored(parts: list[Any]) -> list[Solved]:
    found = []
    for solved, kind, state in parts:
        vars(solution := object.__new__(kind)).update(state)
        found.append(solved._replace(solution=solution))
    return found
