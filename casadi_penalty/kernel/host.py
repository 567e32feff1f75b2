"""What the kernel asks of Python when it meets a large matrix."""

from __future__ import annotations

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def threads() -> int:
    """OMP_NUM_THREADS, or else the cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(int(wanted), cores)) if wanted.isdecimal() else cores


def nested_dissection(start: NDArray[np.int32], row: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return METIS's order of elimination for a symmetric pattern without its diagonal.

    It is empty where METIS cannot be run, and the kernel then keeps the order of minimum degree.
    """
    import subprocess

    nothing, library = np.zeros(0, np.int32), _metis_library()
    # In a frozen or embedding program, sys.executable would start that program again.
    if library is None or not Path(sys.executable or "").name.lower().startswith("python"):
        return nothing
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", Path(__file__).with_name("metis.py"), library],
            input=np.concatenate([[len(start) - 1], start, row]).astype(np.int32).tobytes(),
            capture_output=True,
            start_new_session=True,  # Ctrl-C is for this process to act on
        )
    except OSError:
        return nothing
    return (
        np.frombuffer(done.stdout, np.int32).copy() if len(done.stdout) == 4 * (len(start) - 1) else nothing
    )


def _metis_library() -> str | None:
    """Return the file of pymetis's extension module, which holds METIS."""
    package = find_spec("pymetis")
    extension = package and PathFinder.find_spec("_internal", package.submodule_search_locations)
    return extension.origin if extension else None
