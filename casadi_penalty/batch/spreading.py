"""Decide where a batch runs, and see it through on a pool whose workers may die."""

from __future__ import annotations

import math
import multiprocessing
import numbers
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import loky
import numpy as np
from tqdm.auto import tqdm

from casadi_penalty.batch.pools import DaskPool, LocalPool, Pool, Work

LOST = "Every worker that tried this problem died. It may have run out of memory."
# Starting processes takes about half a second, so less work than this many seconds is done here.
_WORTH_STARTING = 1.5
# Enough chunks to even out the load and move the progress bar, and few enough to cost nothing.
_CHUNKS_PER_WORKER = 16
# When this many problems have each killed their worker, and none has finished, the workers are at fault.
_HOPELESS = 3


class Where:
    """The user's `workers` and `client`."""

    def __init__(self, workers: int | None, client: Any) -> None:
        if workers is not None and (not isinstance(workers, numbers.Integral) or workers < 1):
            raise ValueError(f"workers must be a whole number, 1 or more, not {workers!r}.")
        if client is not None and workers is not None:
            raise ValueError("Give workers or client, not both: a cluster has its own workers.")
        if client is not None and not hasattr(client, "register_plugin"):
            raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        self._workers, self._client = workers, client

    def begin(self, count: int, solve_here: Callable[[int], None], pack: Callable[[], Work]) -> Pool | None:
        """Solve in order until all is done, or return a pool as soon as the rest is to go to one.

        `pack` raises ValueError if the model cannot leave this process.
        """
        if self._client is not None:
            return DaskPool(pack(), self._client)
        if self._workers is not None and self._workers > 1:
            return LocalPool(pack(), int(self._workers))
        # Another pool's worker may not start processes of its own.
        cores = self._workers or (1 if multiprocessing.current_process().daemon else loky.cpu_count())
        began = time.perf_counter()
        for done in range(1, count + 1):
            solve_here(done - 1)
            spent, left = time.perf_counter() - began, count - done
            # The first few solves are slow for their own reasons, and no basis for a forecast.
            if (
                cores > 1
                and left > 1
                and spent > _WORTH_STARTING / 30
                and spent * left / done > _WORTH_STARTING
            ):
                with suppress(ValueError):
                    return LocalPool(pack(), cores)
                cores = 1
        return None


def bar(count: int, progress: bool | None) -> tqdm:
    return tqdm(total=count, unit="solve", disable=None if progress is None else not progress)


def rows_of(columns: Mapping[Any, Any], hint: str) -> Iterable[Mapping[Any, Any]]:
    """Turn a dict of lists into a list of dicts. `hint` says where a shared value goes."""
    for name, column in columns.items():
        if np.isscalar(column) or not isinstance(column, Iterable):
            raise ValueError(f"batch[{name!r}] needs one item for each solve. {hint.format(name)}")
    columns = {name: list(column) for name, column in columns.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"Every entry of the batch needs one item for each solve, but {lengths}.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def spread(
    pool: Pool,
    tasks: Mapping[int, Any],
    record: Callable[[Sequence[int], Any], None],
    record_lost: Callable[[int], None],
) -> None:
    """Solve on the pool. What is lost with a worker runs again in halves, which isolates any culprit."""
    groups, lost_before, culprits, finished_any = [list(tasks)], set[int](), 0, False
    while groups:
        if not (group := groups.pop()):
            continue
        size = math.ceil(len(group) / (_CHUNKS_PER_WORKER * pool.workers))
        parts = {k: group[start : start + size] for k, start in enumerate(range(0, len(group), size))}
        for number, finished in pool.run([[tasks[index] for index in part] for part in parts.values()]):
            record(parts.pop(number), finished)
            finished_any = True
        lost = [index for part in parts.values() for index in part]
        if len(group) == len(lost) == 1 and lost[0] in lost_before:
            record_lost(lost[0])
            culprits += 1
            if culprits == _HOPELESS and not finished_any:
                raise RuntimeError("The workers die whatever they are given. Try workers=1 to see why.")
        else:
            groups += [lost[len(lost) // 2 :], lost[: len(lost) // 2]]
            lost_before.update(lost)
