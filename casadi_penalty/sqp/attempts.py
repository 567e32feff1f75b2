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
from casadi_penalty.sqp.progress import NEARLY_FEASIBLE, Patience
from casadi_penalty.sqp.result import Attempt, Status, Way
from casadi_penalty.sqp.simulation import Simulation
from casadi_penalty.sqp.stabiliser import Stabiliser
from casadi_penalty.sqp.termination import Monitor
from casadi_penalty.sqp.workspace import Workspace

# A shaken guess has each entry off by up to this share of its size, or of 1 where it is zero.
_SHAKE = 0.1


class _Start(NamedTuple):
    way: Way
    x: Vector
    lam: Vector | float = 0.0
    patience: Patience = Patience.LITTLE


class _Stop(NamedTuple):
    """Where a run was left. The one of lower rank is the better."""

    rank: tuple[float, float]
    x: Vector
    lam: Vector
    feasible: bool
    gaining: bool


class Attempts:
    def __init__(self, work: Workspace, hessian: Hessian, monitor: Monitor, options: Options) -> None:
        self._work, self._hessian, self._monitor, self._options = work, hessian, monitor, options
        self._stabiliser = Stabiliser(work)
        self._guess = work.point.x.copy()
        self.made: list[Attempt] = []
        # The best place at which a run stalled or was set aside, and that has not been resumed.
        self._stop: _Stop | None = None

    def solve(self) -> Status:
        monitor, options = self._monitor, self._options
        if not options.retry or options.rule == "paper":
            status = self._run(Way.AS_GIVEN, Patience.ALL)
            if status is Status.INVALID_NUMBER and not monitor.history:
                status = self._run_from(_Start(Way.NUDGED, self._guess, patience=Patience.ALL))
            return monitor.conclude(status)
        status = self._run(Way.AS_GIVEN, Patience.LITTLE)
        if status.success or _is_final(status) or self._is_settled(status):
            return monitor.conclude(status)
        for start in self._starts():
            if out_of_budget := monitor.out_of_budget():
                return monitor.conclude(out_of_budget)
            outcome = self._run_from(start)
            if _is_final(outcome) or (outcome.success and start.way is not Way.WITHOUT_COST):
                return monitor.conclude(outcome)
            # A start that led nowhere says less about the problem than a stall does.
            if start.way is Way.RESUMED or (status is Status.INVALID_NUMBER and not outcome.success):
                status = outcome
            if monitor.best_is_acceptable:
                break
        return monitor.conclude(status)

    def _is_settled(self, status: Status) -> bool:
        """Whether no other way could change the first run's verdict."""
        if status is Status.DIVERGING:
            return self._work.residuals.relative_primal <= self._options.acceptable_tol
        # With linear rows the violation is convex, so its minimum is global.
        return self._monitor.best_is_acceptable or (status is Status.INFEASIBLE and self._simulation.linear)

    def _starts(self) -> Iterator[_Start]:
        """Each is chosen only once those before it have failed."""
        monitor, guess = self._monitor, self._guess
        valid_guess = bool(monitor.history)
        if self._stop and self._work.residuals.largest_violation <= NEARLY_FEASIBLE:
            yield from self._resume(Patience.LITTLE)
        if (x := self._simulation.from_guess()) is not None:
            yield _Start(Way.SIMULATED, x)
        if not valid_guess:
            yield _Start(Way.NUDGED, guess)
        if (x := self._simulation.from_middle()) is not None:
            yield _Start(Way.SIMULATED_FROM_MIDDLE, x)
        if not monitor.history:
            return
        if not monitor.best_is_feasible:
            yield _Start(Way.WITHOUT_COST, guess)
            if self.made[-1].status.success:
                yield _Start(Way.RESUMED, self._work.point.x)
        yield _Start(Way.CAUTIOUS, guess)
        shake = np.random.default_rng(0).uniform(-_SHAKE, _SHAKE, len(guess))
        yield _Start(Way.SHAKEN, guess + shake * np.where(guess == 0, 1, guess))
        if self._stop:
            yield from self._resume(Patience.MUCH)
        while self._stop and self._stop.gaining:
            yield from self._resume(Patience.MUCH)
        if self._stop and not self._stop.feasible:
            yield from self._resume(Patience.NONE)

    def _resume(self, patience: Patience) -> Iterator[_Start]:
        """Go on from the best stop, with its multipliers, after meeting the rows there if possible."""
        stop, self._stop = self._stop, None
        assert stop
        x = stop.x
        if not stop.feasible:
            yield _Start(Way.WITHOUT_COST, x)
            if self.made[-1].status.success:
                x = self._work.point.x
        yield _Start(Way.RESUMED, x, stop.lam, patience)

    @cached_property
    def _simulation(self) -> Simulation:
        iterate = self._work.iterate
        return Simulation(self._work, np.clip(self._guess, iterate.lbx, iterate.ubx))

    def _run_from(self, start: _Start) -> Status:
        point = self._work.point
        point.x[:], point.lam_g[:], point.lam_x[:] = start.x, start.lam, 0
        if self._options.print_level > 1:
            log.print_attempt(self.made[-1], start.way)
        return self._run(start.way, start.patience)

    def _run(self, way: Way, patience: Patience) -> Status:
        work, monitor = self._work, self._monitor
        first = max(len(monitor.history), 1)
        work.ignore_cost(way is Way.WITHOUT_COST)
        monitor.begin(patience, resumed=way is Way.RESUMED)
        self._stabiliser.begin(at_once=way is Way.CAUTIOUS)
        try:
            status = algorithm.iterate(work, self._hessian, self._stabiliser, monitor, self._options, way)
        except kernel.OutOfTime:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            status = Status.USER_STOP
        set_aside = status is Status.STALLED and monitor.progress.left < 0
        count = max(len(monitor.history) - first, 0)
        self.made.append(Attempt(way, Status.MAX_ITER if set_aside else status, count))
        if status is Status.INFEASIBLE:
            monitor.note_infeasible()
        elif status is Status.STALLED and not work.costless:
            rank, point = monitor.rank(NEARLY_FEASIBLE), work.point
            if self._stop is None or rank < self._stop.rank:
                self._stop = _Stop(rank, point.x.copy(), point.lam_g.copy(), not monitor.rank()[0], set_aside)
        return status


def _is_final(status: Status) -> bool:
    return status in (Status.MAX_ITER, Status.MAX_TIME, Status.USER_STOP)
