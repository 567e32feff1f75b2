"""What the kernel asks of Python when it meets a large matrix."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import NDArray


def threads() -> int:
    """OMP_NUM_THREADS, or else the cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(int(wanted), cores)) if wanted.isdecimal() else cores


def nested_dissection(start: NDArray[np.int32], row: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return METIS's order of elimination for a symmetric pattern without its diagonal.

    It is empty where pymetis has no wheel, and the kernel then keeps the order of minimum degree.
    """
    try:
        import pymetis
    except ImportError:
        return np.zeros(0, np.int32)

    kind = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(start.astype(kind), row.astype(kind))
    return np.array(pymetis.nested_dissection(graph)[0], np.int32)
