"""What one call of `Ocp.solve` may spend. All its solves and checks draw on it."""

from __future__ import annotations

import signal
import threading
from collections import Counter
from time import perf_counter
from typing import Any

from casadi_penalty.control.solution import totals_of
from casadi_penalty.sqp.result import Result, Stop

_DEAR = 8e5


class CallBudget:
    """A context, within which no Ctrl-C is lost: CasADi turns some into errors that a check expects."""

    def __init__(self, seconds: float) -> None:
        self._started = perf_counter()
        self._deadline, self._handler = self._started + seconds, None
        # Why nothing more may be done.
        self.stop: Stop | None = None
        self._totals: Counter[str] = Counter()
        # The sum of unknowns times factorisations, which measures effort alike on every machine.
        self._work = 0

    def __enter__(self) -> CallBudget:
        handler: Any = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():

            def noting(*arguments: Any) -> None:
                try:
                    handler(*arguments)
                except KeyboardInterrupt:
                    self.stop = Stop.INTERRUPTED
                    raise

            self._handler = handler
            signal.signal(signal.SIGINT, noting)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._handler:
            signal.signal(signal.SIGINT, self._handler)
        if self.stop is Stop.INTERRUPTED and isinstance(error, Exception):
            raise KeyboardInterrupt from None

    @property
    def seconds(self) -> float:
        """What is left."""
        return max(self._deadline - perf_counter(), 1e-9)

    @property
    def is_dear(self) -> bool:
        """Whether the solves have cost so much that a default call settles for its promise."""
        return self._work > _DEAR

    def allows_more(self) -> bool:
        """Ask to go on. Once that has been refused, the call is a failure."""
        if self.stop is None and perf_counter() >= self._deadline:
            self.stop = Stop.MAX_TIME
        return self.stop is None

    def charge(self, result: Result) -> None:
        self._totals.update(totals_of([result]))
        self._work += len(result.point.x) * sum(row.factorisations for row in result.history)

    def totals(self) -> dict[str, float]:
        return dict(self._totals) | {"n_call_total": 1, "t_wall_total": perf_counter() - self._started}
