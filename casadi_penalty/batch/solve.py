"""solve_many: one outcome for each set of arguments, in order, whatever happens to the others."""

from __future__ import annotations

import copy
import math
import multiprocessing
import numbers
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import loky
import numpy as np
from tqdm.auto import tqdm

from casadi_penalty.batch.outcome import WORKER_LOST, Outcome, failed, solve_one
from casadi_penalty.batch.parcel import Chunk, Parcel, with_names
from casadi_penalty.batch.pools import DaskPool, LocalPool, Pool
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nlp.nlpsol import solver_of
from casadi_penalty.nlp.solver import Solver

Record = Callable[[int, Outcome], None]

# Starting processes takes about half a second, so less work than this many seconds is done here.
_WORTH_STARTING = 1.5
# Enough chunks to even out the load and move the progress bar, and few enough to cost nothing.
_CHUNKS_PER_WORKER = 16
# When this many problems have each killed their worker, and none has finished, the workers are at fault.
_HOPELESS = 3


def solve_many(
    solver: ca.Function,
    batch: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **common: Any,
) -> list[Outcome]:
    """Solve once for each member of `batch`, and return the outcomes in the same order.

    `batch` is a list of dicts of the solver's arguments, or a dict of lists with one item (or row) for
    each solve. `common` holds the arguments that all solves share. `workers` is a number of local
    processes: by default every core, once the work is enough to gain. `client` is a Dask client to use
    in their place. `progress` shows a bar: by default only on a terminal.
    """
    own = solver_of(solver)
    if workers is not None and (not isinstance(workers, numbers.Integral) or workers < 1):
        raise ValueError(f"workers must be a whole number, 1 or more, not {workers!r}.")
    if client is not None and workers is not None:
        raise ValueError("Give workers or client, not both: a cluster has its own workers.")
    if client is not None and not hasattr(client, "register_plugin"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    shared = plain(common)
    members = [shared | plain(member) for member in _members(batch)]
    options = replace(
        own.options, print_level=0, print_time=False, error_on_fail=False, iteration_callback=None
    )
    outcomes: dict[int, Outcome] = {}

    with tqdm(total=len(members), unit="solve", disable=None if progress is None else not progress) as bar:

        def record(index: int, outcome: Outcome) -> None:
            outcomes[index] = outcome
            bar.update()

        pool: Pool | None = None
        if client is not None:
            pool = DaskPool(Parcel.pack(own.problem, options), client)
        elif workers is not None and workers > 1:
            pool = LocalPool(Parcel.pack(own.problem, options), int(workers))
        else:
            # But for the table of iterations, these options change nothing that was built.
            quiet = copy.copy(own) if own.options.print_level < 2 else Solver(own.problem, options)
            quiet.options = options
            # Another pool's worker may not start processes of its own.
            cores = workers or (1 if multiprocessing.current_process().daemon else loky.cpu_count())
            pool = _start_here(quiet, members, record, cores)
        if pool is not None:
            with closing(pool):
                _spread(pool, own.problem, members, list(range(len(outcomes), len(members))), record)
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


def _members(batch: Mapping[str, Any] | Iterable[Mapping[str, Any]]) -> Iterable[Mapping[str, Any]]:
    if not isinstance(batch, Mapping):
        return batch
    columns = plain(batch)
    for name, column in columns.items():
        if np.isscalar(column):
            raise ValueError(
                f"batch[{name!r}] needs one item for each solve. Pass a shared value as {name}=."
            )
    columns = {name: list(column) for name, column in columns.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"Every entry of the batch needs one item for each solve, but {lengths}.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _start_here(solver: Solver, members: Chunk, record: Record, cores: int) -> Pool | None:
    """Solve in order until all is done, or return a pool as soon as the rest is worth one."""
    began = time.perf_counter()
    for done, member in enumerate(members, start=1):
        record(done - 1, solve_one(solver, member))
        spent, left = time.perf_counter() - began, len(members) - done
        # The first few solves are slow for their own reasons, and no basis for a forecast.
        if cores > 1 and left > 1 and spent > _WORTH_STARTING / 30 and spent * left / done > _WORTH_STARTING:
            with suppress(ValueError):
                return LocalPool(Parcel.pack(solver.problem, solver.options), cores)
            cores = 1  # the model cannot leave this process
    return None


def _spread(pool: Pool, problem: Problem, members: Chunk, indices: list[int], record: Record) -> None:
    """Solve on the pool. What is lost with a worker runs again in halves, which isolates any culprit."""
    groups, lost_before, culprits, finished_any = [indices], set[int](), 0, False
    while groups:
        if not (group := groups.pop()):
            continue
        size = math.ceil(len(group) / (_CHUNKS_PER_WORKER * pool.workers))
        parts = {k: group[start : start + size] for k, start in enumerate(range(0, len(group), size))}
        for number, finished in pool.run([[members[index] for index in part] for part in parts.values()]):
            for index, outcome in zip(parts.pop(number), finished, strict=True):
                record(index, with_names(outcome, problem))
            finished_any = True
        lost = [index for part in parts.values() for index in part]
        if len(group) == len(lost) == 1 and lost[0] in lost_before:
            message = "Every worker that tried this problem died. It may have run out of memory."
            record(lost[0], failed(problem, WORKER_LOST, message))
            culprits += 1
            if culprits == _HOPELESS and not finished_any:
                raise RuntimeError("The workers die whatever they are given. Try workers=1 to see why.")
        else:
            groups += [lost[len(lost) // 2 :], lost[: len(lost) // 2]]
            lost_before.update(lost)
