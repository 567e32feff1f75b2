"""The only place that says "success": a point, and why the solve ended, as a Result."""

from __future__ import annotations

import warnings

from casadi_penalty.nlp.search import Search
from casadi_penalty.sqp import diagnosis, tuning
from casadi_penalty.sqp.outcome import Kind, status_of
from casadi_penalty.sqp.result import Result, Status, Stop

_CONVERGED = (Kind.STATIONARY, Kind.ACCEPTABLE, Kind.INFEASIBLE)


def verdict(search: Search, effort: dict[str, float]) -> Result:
    found, stop = search.answer, search.budget.stop
    if stop is None or (found.kind is Kind.STATIONARY and stop in (Stop.MAX_ITER, Stop.MAX_TIME)):
        stop = Stop.CONVERGED if found.kind in _CONVERGED else Stop.STALLED
    status = status_of(stop, found.kind)
    lam_p, fault = search.written.audit.inspect(found, status, search.values)
    if fault:
        status, stop = Status.STALLED, Stop.STALLED
    message = fault or _explain(status, search)
    if status.success and search.holds_cheaper:
        sign = -1 if search.options.maximise else 1
        warnings.warn(
            f"The solution has f = {sign * found.point.f:.9g}, but a feasible point with f ="
            f" {sign * search.best.point.f:.9g} was met on the way. It could not be shown to be optimal.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Result(
        status,
        message,
        found.point,
        search.outcome.last.point,
        lam_p,
        found.inf_pr,
        found.inf_du,
        search.history,
        effort,
        attempts=search.attempts,
        stop=stop,
        lam_added=found.lam_added,
    )


def _explain(status: Status, search: Search) -> str:
    if status.success:
        return diagnosis.SUCCESSES[status]
    point, engine = search.answer.point, search.written.engine
    engine.load(search.values)
    message = diagnosis.explain(status, point, engine.work, search.options, search.undefined)
    # A solve that is meant to stop after a few steps is not held up.
    cuts = sum(0 < row.alpha_pr < 1 for row in search.history)
    if status is Status.STALLED or (status is Status.MAX_ITER and cuts >= tuning.FIRST_KINK_LOOK):
        message += search.kinks.named_at(point.x, search.watch, lifted=len(search.used) > 1)
    return message
