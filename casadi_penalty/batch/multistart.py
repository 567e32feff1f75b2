"""multistart: the distinct minima that seeded random starts lead to."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.batch.outcome import Outcome
from casadi_penalty.batch.solve import plain, solve_many
from casadi_penalty.model.problem import NO_BOUND
from casadi_penalty.nlp.nlpsol import solver_of

# Where a bound is missing, starts reach this many times max(1, |x0|) from x0.
_REACH = 3.0


def multistart(
    solver: ca.Function,
    starts: int = 32,
    *,
    seed: int = 0,
    within: tuple[Any, Any] | None = None,
    separation: float = 1e-3,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **arguments: Any,
) -> list[Outcome]:
    """Solve from `starts` points, and return the distinct minima found, the best first.

    The points are a Latin hypercube in the box `within` = (lower, upper), by default lbx and ubx; x0, if
    given, is one of them. Two minima are the same when every variable agrees to `separation`, relative
    to its size. The other arguments are those of `solve_many`.
    """
    n, arguments = solver_of(solver).problem.n, plain(arguments)
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a number of starts, not {starts!r}. solve_many takes given ones.")
    if not separation >= 0:
        raise ValueError(f"separation must be 0 or more, not {separation!r}.")
    given = [_vector("x0", arguments.pop("x0"), n)] if "x0" in arguments else []
    if within is None:
        ends = {"lbx": arguments.get("lbx", -np.inf), "ubx": arguments.get("ubx", np.inf)}
    elif len(within) == 2:
        ends = {"within[0]": within[0], "within[1]": within[1]}
    else:
        raise ValueError("within must be a pair: (lower, upper).")
    lower, upper = (_vector(name, value, n) for name, value in ends.items())
    for index in np.flatnonzero(~(lower <= upper)):
        raise ValueError(f"{' is not at most '.join(ends)} at index {index}.")

    centre = np.clip(given[0] if given else np.zeros(n), lower, upper)
    reach = _REACH * np.maximum(1, np.abs(centre))
    lower = np.where(lower > -NO_BOUND, lower, centre - reach)
    upper = np.where(upper < NO_BOUND, upper, centre + reach)
    drawn = lower + (upper - lower) * _latin_hypercube(starts - len(given), n, seed)
    batch = {"x0": [*given, *drawn]}
    outcomes = solve_many(solver, batch, workers=workers, client=client, progress=progress, **arguments)

    minima: list[Outcome] = []
    sense = -1 if solver_of(solver).options.maximise else 1
    for outcome in sorted((outcome for outcome in outcomes if outcome.success), key=lambda o: sense * o.f):
        gap = separation * np.maximum(np.abs(outcome.x), np.minimum(upper - lower, 1))
        if not any(np.all(np.abs(outcome.x - known.x) <= gap) for known in minima):
            minima.append(outcome)
    if not minima:
        warnings.warn(f"No start led to a solution. The first: {outcomes[0].message}", stacklevel=2)
    return minima


def _vector(name: str, value: Any, n: int) -> Vector:
    vector = np.ravel(np.asarray(value, dtype=float), order="F")
    if len(vector) not in (1, n):
        raise ValueError(f"{name} has {len(vector)} entries, but the problem has {n} variables.")
    return np.broadcast_to(vector, n)


def _latin_hypercube(count: int, n: int, seed: int) -> Vector:
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1).T
    return (strata + rng.random((count, n))) / max(count, 1)
