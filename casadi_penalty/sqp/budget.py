"""What a solve may spend. All its runs draw on one budget."""

from __future__ import annotations

from math import inf
from time import perf_counter, process_time

from casadi_penalty.sqp.result import Stop


class Budget:
    __slots__ = ("_cpu_deadline", "cpu_seconds", "deadline", "iterates", "max_iter", "started", "stop")

    def __init__(self, max_iter: int, seconds: float, cpu_seconds: float = inf) -> None:
        self.started = perf_counter()
        self.max_iter, self.deadline = max_iter, self.started + seconds
        # What is left of them as a run starts.
        self.cpu_seconds = cpu_seconds
        if cpu_seconds < inf:
            self._cpu_deadline = process_time() + cpu_seconds
        # Of the runs that have ended. The first start is free, and each later one counts as an iteration.
        self.iterates = 0
        # Why nothing more may be done, once something was left undone for that reason.
        self.stop: Stop | None = None

    def refusal(self) -> Stop | None:
        """Ask for another run, and return why there is none."""
        if self.cpu_seconds < inf:
            self.cpu_seconds = self._cpu_deadline - process_time()
        if self.iterates > self.max_iter:
            self.stop = Stop.MAX_ITER
        elif perf_counter() > self.deadline or self.cpu_seconds < 0:
            self.stop = Stop.MAX_TIME
        return self.stop
