"""What is tried, and in what order, before a solve is given up. Each attempt is one run of Algorithm 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.sqp import algorithm, log
from casadi_penalty.sqp.hessians import Hessian
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.progress import IMPATIENT, NEARLY_FEASIBLE, NO_PATIENCE, PATIENT, Patience
from casadi_penalty.sqp.result import Attempt, Status, Way
from casadi_penalty.sqp.simulation import Simulation
from casadi_penalty.sqp.termination import Monitor
from casadi_penalty.sqp.workspace import Workspace

# These end a solve at once.
_FINAL = {Status.SOLVED, Status.ACCEPTABLE, Status.MAX_ITER, Status.MAX_TIME, Status.USER_STOP}


class _Stop(NamedTuple):
    """Where a run was left. The lesser of two is the better."""

    rank: tuple[float, float]
    x: Vector
    lam: Vector


class Attempts:
    def __init__(self, work: Workspace, hessian: Hessian, monitor: Monitor, options: Options) -> None:
        self._work, self._hessian, self._monitor, self._options = work, hessian, monitor, options
        self.made: list[Attempt] = []
        self._guess = work.point.x.copy()
        # The best place at which a run stalled or crawled.
        self._stop: _Stop | None = None
        # Where a patient run stalled with rows still violated.
        self._restorable: Vector | None = None

    def solve(self) -> Status:
        monitor = self._monitor
        if not self._options.retry or self._options.rule == "paper":
            return monitor.conclude(self._run(Way.AS_GIVEN, PATIENT))
        status = self._run(Way.AS_GIVEN, IMPATIENT, nudge=False)
        if status in _FINAL or self._is_settled(status):
            return monitor.conclude(status)
        for way, patience, x, lam in self._ways():
            if out_of_budget := monitor.out_of_budget():
                return monitor.conclude(out_of_budget)
            outcome = self._run(way, patience, x, lam)
            if way is Way.WITHOUT_COST and outcome not in _FINAL - {Status.SOLVED, Status.ACCEPTABLE}:
                continue
            # A start that led nowhere says less about the problem than a stall does.
            if outcome in _FINAL or way is Way.RESUMED or status is Status.INVALID_NUMBER:
                status = outcome
            if status in _FINAL or monitor.best_is_acceptable:
                break
        return monitor.conclude(status)

    def _is_settled(self, status: Status) -> bool:
        """Whether no other way could change the first run's verdict."""
        if status is Status.DIVERGING:
            return self._work.residuals.relative_primal <= self._options.acceptable_tol
        # With linear rows the violation is convex, so its minimum is global.
        return self._monitor.best_is_acceptable or (status is Status.INFEASIBLE and self._simulation.linear)

    def _ways(self) -> Iterator[tuple[Way, Patience, Vector, Vector | float]]:
        """Each way is chosen only once those before it have failed."""
        work, monitor = self._work, self._monitor
        valid_guess = bool(monitor.history)
        if self._stop and work.residuals.largest_violation <= NEARLY_FEASIBLE:
            yield self._resume()
        if (x := self._simulation.from_guess()) is not None:
            yield Way.SIMULATED, IMPATIENT, x, 0.0
        if not valid_guess:
            yield Way.NUDGED, IMPATIENT, self._guess, 0.0
        if (x := self._simulation.from_middle()) is not None:
            yield Way.SIMULATED_FROM_MIDDLE, IMPATIENT, x, 0.0
        if monitor.history and not monitor.best_is_feasible:
            yield from self._by_way_of_feasibility(self._guess, IMPATIENT)
        if self._stop:
            yield self._resume()
        if monitor.history and self._restorable is not None:
            yield from self._by_way_of_feasibility(self._restorable, NO_PATIENCE)

    def _resume(self) -> tuple[Way, Patience, Vector, Vector | float]:
        stop, self._stop = self._stop, None
        assert stop
        return Way.RESUMED, PATIENT, stop.x, stop.lam

    def _by_way_of_feasibility(
        self, x: Vector, patience: Patience
    ) -> Iterator[tuple[Way, Patience, Vector, float]]:
        yield Way.WITHOUT_COST, IMPATIENT, x, 0.0
        if self.made[-1].status.success:
            yield Way.RESUMED, patience, self._work.point.x, 0.0

    @cached_property
    def _simulation(self) -> Simulation:
        iterate = self._work.iterate
        return Simulation(self._work, np.clip(self._guess, iterate.lbx, iterate.ubx))

    def _run(
        self,
        way: Way,
        patience: Patience,
        x: Vector | None = None,
        lam: Vector | float = 0.0,
        nudge: bool = True,
    ) -> Status:
        work, monitor = self._work, self._monitor
        if x is not None:
            work.point.x[:], work.point.lam_g[:], work.point.lam_x[:] = x, lam, 0
            if self._options.print_level > 1:
                log.print_attempt(self.made[-1], way)
        first = len(monitor.history)
        work.ignore_cost(way is Way.WITHOUT_COST)
        monitor.begin(patience)
        try:
            status = algorithm.iterate(work, self._hessian, monitor, self._options, nudge)
        except kernel.OutOfTime:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            status = Status.USER_STOP
        self.made.append(Attempt(way, status, max(len(monitor.history) - max(first, 1), 0)))
        if status is Status.INFEASIBLE:
            monitor.note_infeasible()
        elif status is Status.STALLED and not work.costless:
            stop = _Stop(monitor.rank(NEARLY_FEASIBLE), work.point.x.copy(), work.point.lam_g.copy())
            if patience is PATIENT:
                if work.residuals.relative_primal > self._options.tol:
                    self._restorable = stop.x
            elif self._stop is None or stop.rank < self._stop.rank:
                self._stop = stop
        return status
