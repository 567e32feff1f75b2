"""solve_many: one outcome for each set of arguments, in order, whatever happens to the others."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any

import casadi as ca

from casadi_penalty.batch.outcome import WORKER_LOST, Outcome, failed, solve_one
from casadi_penalty.batch.parcel import Parcel, with_names
from casadi_penalty.batch.spreading import LOST, Where, bar, rows_of, spread
from casadi_penalty.batch.sweep import Sweep, members_of
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.model.problem import ARGUMENTS
from casadi_penalty.nlp.nlpsol import solver_of
from casadi_penalty.nlp.solver import Solver


def solve_many(
    solver: ca.Function | Ocp,
    batch: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **common: Any,
) -> list[Any]:
    """Solve once for each member of `batch`, and return an `Outcome` for each, in the same order.

    `batch` is a list of dicts of the solver's arguments, or a dict of lists with one item (or row) for
    each solve. `common` holds the arguments that all solves share. `workers` is a number of local
    processes: by default every core, once the work is enough to gain. `client` is a Dask client to use
    in their place. `progress` shows a bar: by default only on a terminal.

    For an Ocp, `batch` has the values of parameters by name, `common` the keywords of its `solve`, and the
    results are solutions. Each solve starts from its nearest neighbour's.
    """
    where = Where(workers, client)
    if isinstance(solver, Ocp):
        return Sweep(solver, members_of(solver, batch), common, follow=True).run(where, progress)
    own, shared = solver_of(solver), plain(common)
    rows = rows_of(plain(batch), "Pass a shared value as {}=.") if isinstance(batch, Mapping) else batch
    members, problem = [shared | plain(member) for member in rows], own.problem
    options = replace(
        own.options, print_level=0, print_time=False, error_on_fail=False, iteration_callback=None
    )
    outcomes: dict[int, Outcome] = {}

    @cache
    def quiet() -> Solver:
        # But for the table of iterations, these options change nothing that was built.
        made = copy.copy(own) if own.options.print_level < 2 else Solver(problem, options)
        made.options = options
        return made

    with bar(len(members), progress) as shown:

        def record(indices: Sequence[int], finished: Sequence[Outcome]) -> None:
            outcomes.update(zip(indices, (with_names(each, problem) for each in finished), strict=True))
            shown.update(len(indices))

        def solve_here(index: int) -> None:
            record([index], [solve_one(quiet(), members[index])])

        if pool := where.begin(len(members), solve_here, lambda: Parcel.pack(problem, options)):
            with closing(pool):
                left = {index: members[index] for index in range(len(outcomes), len(members))}
                spread(
                    pool, left, record, lambda index: record([index], [failed(problem, WORKER_LOST, LOST)])
                )
    return [outcomes[index] for index in range(len(members))]


def plain(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check the arguments' names, and turn CasADi's matrices, which are slow to send, into arrays."""
    if not isinstance(arguments, Mapping):
        kind = type(arguments).__name__
        raise TypeError(f"Each member of a batch is a dict of arguments, such as {{'p': 1.0}}, not {kind}.")
    for name in arguments:
        if name not in ARGUMENTS:
            raise TypeError(f"Unknown argument {name!r}. The solver takes {', '.join(ARGUMENTS)}.")
    values = {name: getattr(value, "cat", value) for name, value in arguments.items()}
    return {name: value.full() if isinstance(value, ca.DM) else value for name, value in values.items()}
