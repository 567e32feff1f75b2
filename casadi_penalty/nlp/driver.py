"""The only place that tries again: it runs starts, keeps the best point, and spends one budget."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from casadi_penalty import kernel
from casadi_penalty.nlp.formulations import AsWritten
from casadi_penalty.nlp.kinks.watch import Kinks
from casadi_penalty.nlp.search import Search, Start
from casadi_penalty.nlp.starts import starts
from casadi_penalty.sqp import log
from casadi_penalty.sqp.budget import Budget
from casadi_penalty.sqp.outcome import Outcome
from casadi_penalty.sqp.result import Iteration, Point, Stop
from casadi_penalty.terminal import status_line

Callback = Callable[[Point], Any]


def drive(
    written: AsWritten, kinks: Kinks, values: tuple[Any, ...], budget: Budget, callback: Callback | None
) -> Search:
    """`values` are the fields of Arguments, as the user gave them."""
    search = Search(written, kinks, values, budget)
    try:
        for start in starts(search):
            if search.attempts and budget.refusal():
                break
            search.take(start, _run(start, search, callback))
            if search.is_settled or budget.stop:
                break
    except kernel.OutOfTime:
        budget.stop = Stop.MAX_TIME
    except KeyboardInterrupt:
        if not search.attempts:
            raise
        budget.stop = Stop.INTERRUPTED
    return search


def _run(start: Start, search: Search, callback: Callback | None) -> Outcome:
    form, budget, verbose = start.form, search.budget, search.options.print_level > 1

    line = status_line()

    def observe(point: Point, number: int, row: Iteration) -> Any:
        if verbose:
            log.print_iteration(number, row)
        if line:
            line.iteration(number, row.obj, row.inf_pr, row.inf_du)
        return callback and callback(form.view(point))

    if verbose and search.attempts:
        log.print_attempt(search.attempts[-1], start.way)
    engine = form.smooth.engine
    engine.load(form.forward(start.arguments))
    outcome = engine.run(
        budget,
        start.patience,
        observe if verbose or callback or line else None,
        search.watch if form.smooth is search.written and not form.restoring else None,
        restoring=form.restoring,
        cautious=start.cautious,
        nudge=start.nudge,
        continues=start.continues,
    )
    return outcome
