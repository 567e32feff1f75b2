"""Runs of Algorithm 1 on one smooth problem. The parts are built once, and each run restarts them."""

from __future__ import annotations

from time import perf_counter
from typing import Any

from casadi_penalty import kernel
from casadi_penalty.arrays import assign
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.model.problem import ARGUMENTS
from casadi_penalty.sqp import algorithm, diagnosis, tuning
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.hessians import hessian_for
from casadi_penalty.sqp.line_search import LineSearch
from casadi_penalty.sqp.monitor import Monitor, Observer, Patience, Watch
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.outcome import Candidate, Outcome
from casadi_penalty.sqp.recovery import Recovery
from casadi_penalty.sqp.result import Stop
from casadi_penalty.sqp.rules import RULES
from casadi_penalty.sqp.workspace import Workspace

_NAMES = (*ARGUMENTS, "soft")


class Engine:
    def __init__(self, functions: Functions, options: Options) -> None:
        self.problem, self.functions, self.options = functions.problem, functions, options
        self.work = work = Workspace(functions)
        self._hessian = hessian_for(work)
        self._rule = RULES[options.rule](work, options)
        self._regularisation = kernel.Regularisation(
            work.iterate, options.rule != "adaptive", options.rule != "paper"
        )
        self._line_search = LineSearch(work, self._hessian, self._regularisation, options)
        self._monitor = Monitor(work, options)
        self._recovery = Recovery(work, self._hessian, self._monitor)
        iterate, point = work.iterate, work.point
        bounds = iterate.lbx, iterate.ubx, iterate.lbg, iterate.ubg
        # Views of the arguments, which a run overwrites.
        self.loaded = (point.x, functions.p, *bounds, point.lam_x, point.lam_g, iterate.soft)

    def load(self, values: tuple[Any, ...]) -> None:
        """Take and check the values of `ARGUMENTS`, and each constraint's price for violation."""
        if not self.work.calls.load(values):
            for name, array, value in zip(_NAMES, self.loaded, values, strict=True):
                assign(name, array, value)
            if not self.work.iterate.arguments_valid():
                diagnosis.check_arguments(self.problem, dict(zip(_NAMES, self.loaded, strict=True)))
        self.functions.prepare()

    def run(
        self,
        budget: Budget,
        patience: Patience,
        observer: Observer | None = None,
        watch: Watch | None = None,
        *,
        restoring: bool = False,
        cautious: bool = False,
        nudge: bool = False,
        continues: bool = False,
    ) -> Outcome:
        """Start from what was loaded or, with `nudge`, from the nearest point at which the model has a value.

        A `restoring` run ignores the cost, and a `cautious` one begins with short steps. One that
        `continues` keeps what the run before it has seen of the variables' sizes.
        """
        work, monitor = self.work, self._monitor
        work.calls.begin(restoring, continues)
        work.qp.set_time_limit(budget.deadline - perf_counter(), budget.cpu_seconds)
        monitor.restart(budget, patience, observer, watch)
        try:
            if not self._start(nudge):  # step 0
                return monitor.outcome(Stop.STALLED)
            self._rule.restart()
            self._regularisation.restart(cautious)
            self._recovery.restart(patience.escapes, is_first=budget.iterates == 0)
            return algorithm.iterate(self._hessian, self._rule, self._line_search, monitor, self._recovery)
        except kernel.OutOfTime:
            return monitor.outcome(Stop.MAX_TIME)
        except KeyboardInterrupt:
            return monitor.outcome(Stop.INTERRUPTED)

    def measure(self, values: tuple[Any, ...], continues: bool = False) -> Candidate:
        """Return the start that these arguments give, with its cost and residuals."""
        work = self.work
        self.load(values)
        work.calls.begin(False, continues)
        work.iterate.start()
        if not (work.evaluate_values() and work.evaluate_gradients()):
            return work.undefined_start()
        work.iterate.accept(False)
        return self._monitor.measure()

    def _start(self, nudge: bool) -> bool:
        work = self.work
        work.iterate.start()
        if work.evaluate_values() and self._hessian.start():
            return True
        for seed, size in enumerate(tuning.NUDGES if nudge else ()):
            work.iterate.perturb(size, seed)
            if work.evaluate_values() and self._hessian.start():
                return True
        return False
