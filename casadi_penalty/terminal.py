"""One line on the terminal that tells how a long solve is going, and is gone when the solve is."""

from __future__ import annotations

import shutil
import sys
import threading
from time import perf_counter

# A solve shorter than this shows nothing, and the line changes no more often than that.
_DELAY, _PERIOD = 1.0, 0.2


class _Current(threading.local):
    line: StatusLine | None = None


_current = _Current()


def status_line() -> StatusLine | None:
    """Return the line that is open on this thread, if one is."""
    return _current.line


class StatusLine:
    """A context. Within another, or if not `wanted`, or with no terminal, it opens no line of its own."""

    def __init__(self, wanted: bool) -> None:
        self._opens = wanted and _current.line is None and _is_terminal()

    def __enter__(self) -> None:
        if self._opens:
            self._began, self._due, self._width = (now := perf_counter()), now + _DELAY, 0
            self._stage, _current.line = "", self

    def __exit__(self, *_: object) -> None:
        if self._opens:
            _current.line = None
            if self._width:
                self._write(f"\r{'':{self._width}}\r")

    def stage(self, text: str) -> None:
        """Say what the next iterations are for, such as the mesh."""
        self._stage = f"{text}; "
        self._show(text)

    def iteration(self, number: int, cost: float, violation: float, stationarity: float) -> None:
        if perf_counter() >= self._due:
            figures = f"f = {cost:.6g}, violation {violation:.0e}, stationarity {stationarity:.0e}"
            self._show(f"{self._stage}iteration {number}: {figures}")

    def _show(self, text: str) -> None:
        if (now := perf_counter()) >= self._due:
            # A line that wraps could not be written over.
            line = f"[{now - self._began:.0f} s] {text}"[: shutil.get_terminal_size().columns - 1]
            self._write(f"\r{line:{self._width}}")
            self._due, self._width = now + _PERIOD, len(line)

    @staticmethod
    def _write(text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
