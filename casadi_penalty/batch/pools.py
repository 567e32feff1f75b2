"""Where chunks of a batch run: loky's processes or Dask's workers. Both do their own scheduling."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any, Protocol

Chunk = Sequence[Any]
Finished = Iterator[tuple[int, Any]]

# A worker outlives the call that started it, so it must be replaced when one of these changes.
_SETTINGS = ("CASADI_PENALTY_CACHE", "CASADI_PENALTY_KERNEL", "CC")


class Work(Protocol):
    """A model that is packed for another process."""

    def solve(self, chunk: Chunk) -> Any: ...


class Pool(Protocol):
    workers: int

    def run(self, chunks: Sequence[Chunk]) -> Finished:
        """Yield each chunk's number and outcomes when it is done. Skip one whose worker died."""

    def close(self) -> None: ...


class LocalPool:
    """Processes, since the SQP loop holds the GIL. Unlike multiprocessing's, loky's need no main guard."""

    def __init__(self, parcel: Work, workers: int) -> None:
        self._parcel, self.workers = parcel, workers

    def run(self, chunks: Sequence[Chunk]) -> Finished:
        import loky

        settings = {name: os.environ.get(name, "") for name in _SETTINGS}
        executor = loky.get_reusable_executor(self.workers, env=settings | {"OMP_NUM_THREADS": "1"})
        try:
            futures = {executor.submit(self._parcel.solve, chunk): k for k, chunk in enumerate(chunks)}
            for future in as_completed(futures):
                if not isinstance(future.exception(), loky.BrokenProcessPool):
                    yield futures[future], future.result()
        except loky.BrokenProcessPool:  # while submitting
            return
        except BaseException:  # Ctrl-C must not leave the workers busy
            executor.shutdown(kill_workers=True)
            raise

    def close(self) -> None:
        """The processes are kept for the next batch, and end by themselves when none comes."""


class DaskPool:
    def __init__(self, parcel: Work, client: Any) -> None:
        from casadi_penalty.batch.dask_plugin import Delivery

        self._client, self._delivery = client, Delivery(parcel)
        client.register_plugin(self._delivery)
        # An adaptive cluster may have no workers yet.
        self.workers = max(sum(client.nthreads().values()), 4)

    def run(self, chunks: Sequence[Chunk]) -> Finished:
        import distributed

        from casadi_penalty.batch.dask_plugin import Task

        tasks = [Task(self._delivery.name, chunk) for chunk in chunks]
        futures = self._client.map(Task.solve, tasks, pure=False)
        numbers = {future.key: k for k, future in enumerate(futures)}
        try:
            for future in distributed.as_completed(futures, loop=self._client.loop):
                try:
                    outcomes = future.result()
                except distributed.KilledWorker:
                    continue
                yield numbers[future.key], outcomes
        finally:
            self._client.cancel(futures)

    def close(self) -> None:
        self._client.unregister_worker_plugin(self._delivery.name)
