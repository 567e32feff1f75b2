"""One solve of a smooth problem, from its arguments to its Result."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector, assign
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.model.problem import ARGUMENTS
from casadi_penalty.sqp import diagnosis, log
from casadi_penalty.sqp.attempts import Attempts
from casadi_penalty.sqp.hessians import Bfgs, Exact, Hessian
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result, Status, Stop
from casadi_penalty.sqp.termination import Monitor
from casadi_penalty.sqp.workspace import Workspace

# lam_p is not the iteration's to find; whoever wants it fills it in.
_UNSET = np.zeros(0)


class Engine:
    def __init__(self, functions: Functions, options: Options) -> None:
        self.problem, self.functions, self.options = functions.problem, functions, options
        self._work = work = Workspace(functions)
        self._hessian: Hessian = Exact(work) if functions.second_order else Bfgs(work)
        iterate = work.iterate
        self._last, self._best = _views(iterate.point), _views(iterate.best)
        x, _, lam_x, lam_g = self._last[1:]
        self._arguments = (x, functions.p, iterate.lbx, iterate.ubx, iterate.lbg, iterate.ubg, lam_x, lam_g)
        self._soft = iterate.soft

    @property
    def evaluation_seconds(self) -> float:
        """What the latest run spent in the model."""
        return self._work.evaluation_seconds

    def load(self, values: tuple[Any, ...], soft: Any) -> None:
        """Take and check the values of `ARGUMENTS`, and each row's price for violation."""
        for name, array, value in zip(ARGUMENTS, self._arguments, values, strict=True):
            assign(name, array, value)
        assign("soft", self._soft, math.inf if soft is None else soft)
        if not self._work.iterate.arguments_valid() or self.options.equality is not None:
            diagnosis.check_arguments(
                self.problem, dict(zip(ARGUMENTS, self._arguments, strict=True)), self.options
            )

    def run(
        self,
        started: float,
        seconds: float,
        max_iter: int,
        callback: Callable[[Point], Any] | None,
        on_cut: Callable[[Vector], bool] | None = None,
    ) -> Result:
        """`on_cut` sees x after a shortened step and at a stall. Like `callback`, it may stop the solve."""
        work, options = self._work, self.options
        work.reset()
        work.qp.set_time_limit(seconds - (perf_counter() - started))
        self.functions.prepare()

        asked = [False]

        def observe() -> bool:
            if options.print_level > 1:
                log.print_iteration(monitor.history)
            asked.append(callback is not None and bool(callback(_copy(self._last))))
            return asked[-1]

        observed = callback is not None or options.print_level > 1
        monitor = Monitor(work, options, max_iter, started + seconds, observe if observed else None, on_cut)
        attempts = Attempts(work, self._hessian, monitor, options)
        try:
            status = attempts.solve()
        except kernel.OutOfTime:
            status = monitor.conclude(Status.MAX_TIME)
        except KeyboardInterrupt:
            status = Status.USER_STOP
        result = self._result(status, monitor)
        result.stop = {
            Status.MAX_ITER: Stop.MAX_ITER,
            Status.MAX_TIME: Stop.MAX_TIME,
            Status.USER_STOP: Stop.CALLBACK if asked[-1] else Stop.INTERRUPTED,
        }.get(status, Stop.CONVERGED if status.success else Stop.STALLED)
        result.attempts = attempts.made
        result.effort = work.effort(perf_counter() - started)
        return result

    def _result(self, status: Status, monitor: Monitor) -> Result:
        history, work = monitor.history, self._work
        point = last = _copy(self._last)
        if not history:
            work.evaluate_values()
            point = last = last._replace(f=float(self.functions.f[0]), g=self.functions.g.copy())
            residuals = (math.nan, math.nan)
        else:
            chosen = history[-1]
            if status is not Status.SOLVED and monitor.prefers_best(status):
                point, chosen = _copy(self._best), history[monitor.best]
            residuals = (chosen.inf_pr, chosen.inf_du)
        message = diagnosis.explain(status, point, work, self.options)
        return Result(
            status,
            message,
            point,
            last,
            _UNSET,
            *residuals,
            history,
            {},
        )


def _views(point: kernel.Point) -> tuple[kernel.Point, Vector, Vector, Vector, Vector]:
    return point, point.x, point.g, point.lam_x, point.lam_g


def _copy(views: tuple[kernel.Point, Vector, Vector, Vector, Vector]) -> Point:
    point, x, g, lam_x, lam_g = views
    return Point(x.copy(), point.f, g.copy(), lam_x.copy(), lam_g.copy())
