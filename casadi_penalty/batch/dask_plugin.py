"""The part of a batch that lives on Dask's workers. Only this module needs the `dask` extra to import."""

from __future__ import annotations

import uuid
from typing import Any

from distributed import WorkerPlugin, get_worker

from casadi_penalty.batch.pools import Chunk, Work


class Delivery(WorkerPlugin):
    """The scheduler sends a plugin once to every worker, those that join or restart later included."""

    def __init__(self, parcel: Work) -> None:
        self.name, self.parcel = f"casadi-penalty-{uuid.uuid4().hex}", parcel


class Task:
    """Opaque to Dask, which would search plain lists and dicts for other tasks."""

    def __init__(self, delivery: str, chunk: Chunk) -> None:
        self._delivery, self._chunk = delivery, chunk

    def solve(self) -> Any:
        delivery = get_worker().plugins[self._delivery]
        assert isinstance(delivery, Delivery)
        return delivery.parcel.solve(self._chunk)
