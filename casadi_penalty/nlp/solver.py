"""One problem, built once and solved often, with NumPy arrays in and a Result out."""

from __future__ import annotations

import itertools
import math
import threading
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

from casadi_penalty.model.problem import ARGUMENTS, DEFAULTS, Problem
from casadi_penalty.nlp import maximising
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.driver import drive
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.nlp.formulations import AsWritten
from casadi_penalty.nlp.kinks.watch import Kinks
from casadi_penalty.nlp.verdict import verdict
from casadi_penalty.sqp import diagnosis, log
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result
from casadi_penalty.terminal import StatusLine

_DEFAULTS = dict(zip(ARGUMENTS, DEFAULTS, strict=True))


class Solver:
    def __init__(self, problem: Problem, options: Options, *, lam_p: bool = True) -> None:
        """Without `lam_p`, results hold NaN for it, and set-up and solves are spared its derivative."""
        self.problem, self.options = problem, options
        if options.equality is not None and len(options.equality) != problem.m:
            raise RuntimeError(
                f"Option 'equality' has {len(options.equality)} entries, but g has {problem.m} rows."
            )
        self._written = AsWritten(
            maximising.negated(problem) if options.maximise else problem, options, lam_p
        )
        self.functions, self.kinks = self._written.functions, Kinks(self._written)
        # Whoever uses the buffers of `functions` or `kinks` holds this.
        self.lock = threading.Lock()
        self._thread: int | None = None

    def solve(
        self,
        *,
        soft: Any = None,
        max_iter: int | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[Point], Any] | None = None,
        **arguments: Any,
    ) -> Result:
        """Take any of ARGUMENTS as a vector or a number. `soft` is each row's price for violation."""
        options = self.options
        if options.maximise:
            arguments = maximising.mirrored_start(self.problem, arguments)
        observer = None if callback is None else _Observer(callback, options)
        budget = Budget(
            options.max_iter if max_iter is None else max_iter,
            options.max_wall_time if max_wall_time is None else max_wall_time,
            options.max_cpu_time,
        )
        values = *(_DEFAULTS | arguments).values(), math.inf if soft is None else soft
        if len(values) != len(ARGUMENTS) + 1:
            unknown = min(arguments.keys() - _DEFAULTS.keys())
            raise TypeError(f"Unknown argument {unknown!r}; the arguments are {', '.join(ARGUMENTS)}.")
        if self._thread == threading.get_ident():
            raise RuntimeError("A solver cannot be called from its own callback or model; make a second one.")
        with self.lock:
            self._thread = threading.get_ident()
            try:
                if options.print_level == 1 and callback is None:
                    with StatusLine(True):
                        result = self._solve(values, budget, observer)
                else:
                    result = self._solve(values, budget, observer)
            finally:
                self._thread = None
        if options.maximise:
            result = maximising.mirrored(result)
        log.summarise(result, options)
        if options.error_on_fail and not result.success:
            raise Unsolved(result)
        return result

    def _solve(self, values: tuple[Any, ...], budget: Budget, observer: _Observer | None) -> Result:
        if self.options.equality is not None:
            given = Arguments.of(self.problem, values)
            diagnosis.check_arguments(self.problem, given._asdict())
            diagnosis.check_equalities(self.problem, self.options.equality, given.lbg, given.ubg)
        if self.kinks.are_lifted or self.functions.may_have_pairs:
            self._written.engine.load(values)  # checks them in the user's names
        search = drive(self._written, self.kinks, values, budget, observer)
        effort = self._written.take_effort()
        for other in search.used[1:]:
            effort = {key: effort[key] + amount for key, amount in other.take_effort().items()}
        effort["n_call_total"], effort["t_wall_total"] = 1, perf_counter() - budget.started
        if observer:
            effort |= {"n_call_callback_fun": observer.calls, "t_wall_callback_fun": observer.seconds}
        return verdict(search, effort)


class _Observer:
    """The user's callback, called as the options ask."""

    def __init__(self, callback: Callable[[Point], Any], options: Options) -> None:
        self._callback, self._options, self._iterations = callback, options, itertools.count()
        self.calls, self.seconds = 0, 0.0

    def __call__(self, point: Point) -> Any:
        if next(self._iterations) % self._options.iteration_callback_step:
            return False
        started = perf_counter()
        try:
            return self._callback(maximising.mirrored_point(point) if self._options.maximise else point)
        except Exception as error:
            if not self._options.iteration_callback_ignore_errors or "KeyboardInterrupt" in str(error):
                raise
            warnings.warn(f"The iteration callback raised: {error}", RuntimeWarning, stacklevel=1)
            return False
        finally:
            self.calls += 1
            self.seconds += perf_counter() - started


class Unsolved(SolveError):
    """A solve failed under `error_on_fail`."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.status}: {result.message}")
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return Unsolved, (self.result,)
