"""Array types, and conversions to and from CasADi's DM that skip its slow paths."""

from __future__ import annotations

import struct
import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.int32]

# From this many entries on, a Callback is the quicker way out of a DM.
LONG = 400


def assign(name: str, array: Vector, value: Any) -> None:
    """Fill `array` from a number or a vector, or raise in the argument's name."""
    if type(value) is float:
        array.fill(value)
        return
    try:
        array[:] = value
    except (ValueError, TypeError):
        try:
            given = np.asarray(value, float).ravel(order="F")
        except (ValueError, TypeError):
            raise RuntimeError(f"{name} must be numbers, not {value!r:.60}.") from None
        if given.size not in (1, len(array)):
            raise RuntimeError(f"{name} has {given.size} entries, but must have {len(array)} or 1.") from None
        array[:] = given


def distinct(values: Any) -> Any:
    """As np.unique, whose first plain call spends 10 ms on importing numpy.ma."""
    ordered = np.sort(values, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def matches(left: Any, right: Any) -> tuple[Any, Any]:
    """Return every pair (i, j) with left[i] == right[j], as the i and the j."""
    order = np.argsort(left, kind="stable")
    first, last = (np.searchsorted(left[order], right, side) for side in ("left", "right"))
    counts = last - first
    j = np.repeat(np.arange(len(right)), counts)
    return order[np.arange(len(j)) + np.repeat(last - np.cumsum(counts), counts)], j


def to_dm(vector: Vector) -> ca.DM:
    return ca.DM(vector.tolist()) if len(vector) else ca.DM(0, 1)


def to_dms(vectors: Sequence[Vector]) -> list[ca.DM]:
    """Convert several contiguous vectors at once, for the price of one short `DM(...)`."""
    return _courier((), tuple(map(len, vectors))).carry((), vectors)


def from_dm(matrix: ca.DM) -> Vector:
    """Return a matrix, or a column as a vector."""
    rows, columns = matrix.size1(), matrix.size2()
    if columns == 1 and rows >= LONG:
        vector = np.empty(rows)
        _courier((rows,), ()).carry([matrix], [vector])
        return vector
    entries = matrix.nonzeros()
    values = _packed(entries if len(entries) == rows * columns else ca.densify(matrix).nonzeros())
    return values if columns == 1 else values.reshape(columns, rows).T


def nonzeros(matrix: ca.DM) -> Vector:
    if (count := matrix.nnz()) < LONG:
        return _packed(matrix.nonzeros())
    return from_dm(ca.sparsity_cast(matrix, ca.Sparsity.dense(count)))


def _packed(entries: list[float]) -> Vector:
    """As np.array, in half the time."""
    vector = np.empty(len(entries))
    struct.pack_into(f"{len(entries)}d", vector.data, 0, *entries)
    return vector


class _Courier(ca.Callback):
    """CasADi converts a DM entry by entry, but shows a Callback the raw memory of its inputs and outputs."""

    def __init__(self, inputs: tuple[int, ...], outputs: tuple[int, ...]) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._vectors: Sequence[Vector] = ()
        self._lock = threading.RLock()
        self.construct("courier", {})

    def carry(self, matrices: Sequence[ca.DM], vectors: Sequence[Vector]) -> list[ca.DM]:
        with self._lock:
            self._vectors = vectors
            try:
                return self.call(matrices)
            finally:
                self._vectors = ()

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index], 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._outputs[index], 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> int:
        for k, vector in enumerate(self._vectors):
            if inputs:
                vector.data.cast("B")[:] = inputs[k]
            elif self._outputs[k]:
                outputs[k][:] = vector.tobytes()
        return 0


_courier = lru_cache(maxsize=64)(_Courier)
