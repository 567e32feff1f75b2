"""multistart: the distinct minima that seeded random starts lead to."""

from __future__ import annotations

import bisect
import numbers
import warnings
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.batch import ocp_starts
from casadi_penalty.batch.continuation import Member
from casadi_penalty.batch.solve import plain, solve_many
from casadi_penalty.batch.spreading import Where
from casadi_penalty.batch.sweep import Sweep
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.model.problem import NO_BOUND
from casadi_penalty.nlp.nlpsol import solver_of

# Where a bound is missing, starts reach this many times max(1, |x0|) from x0.
_REACH = 3.0


def multistart(
    solver: ca.Function | Ocp,
    starts: Any = 32,
    *,
    seed: int = 0,
    within: Any = None,
    separation: float = 1e-3,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **arguments: Any,
) -> list[Any]:
    """Solve from `starts` points, and return the distinct minima found, the best first.

    The points are a Latin hypercube in the box `within` = (lower, upper), by default lbx and ubx; x0, if
    given, is one of them. Two minima are the same when every variable agrees to `separation`, relative
    to its size. The other arguments are those of `solve_many`.

    For an Ocp the minima are solutions. `starts` may then be a list of dicts of guesses by name, and `within`
    is a dict of boxes by name.
    """
    if not separation >= 0:
        raise ValueError(f"separation must be 0 or more, not {separation!r}.")
    if isinstance(solver, Ocp):
        found = _solve_ocp(solver, starts, seed, within, Where(workers, client), progress, arguments)
        solved = sorted((own for own in found if own.success), key=lambda own: own.cost)
        if not solved:
            warnings.warn(f"No start led to a solution. The first: {found[0].message}", stacklevel=2)
            return []
        # A cost that is right to some share pins its trajectory only to the root of that.
        points, sizes = ocp_starts.features(solved)
        return [solved[k] for k in _distinct(points, np.broadcast_to(separation**0.5 * sizes, points.shape))]
    n, arguments = solver_of(solver).problem.n, plain(arguments)
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a number of starts, not {starts!r}. solve_many takes given ones.")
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
    drawn = lower + (upper - lower) * _latin_hypercube(int(starts) - len(given), n, seed)
    batch = {"x0": [*given, *drawn]}
    outcomes = solve_many(solver, batch, workers=workers, client=client, progress=progress, **arguments)

    sense = -1 if solver_of(solver).options.maximise else 1
    best = sorted((outcome for outcome in outcomes if outcome.success), key=lambda o: sense * o.f)
    if not best:
        warnings.warn(f"No start led to a solution. The first: {outcomes[0].message}", stacklevel=2)
        return []
    points = np.array([outcome.x for outcome in best])
    gaps = separation * np.maximum(np.abs(points), np.minimum(upper - lower, 1))
    return [best[k] for k in _distinct(points, gaps)]


def _solve_ocp(
    ocp: Ocp,
    starts: Any,
    seed: int,
    within: Any,
    where: Where,
    progress: bool | None,
    options: dict[str, Any],
) -> list[OcpSolution]:
    """Random starts lie about the solution from the Ocp's own guesses, which is the first."""
    declared, nowhere, found = declarations(ocp), np.zeros(0), []
    boxes = ocp_starts.checked_boxes(declared, within)
    if isinstance(starts, list | tuple) and starts:
        guesses = [ocp_starts.given_guesses(declared, own) for own in starts]
    elif isinstance(starts, numbers.Integral) and int(starts) >= 1:
        found = Sweep(ocp, [Member({}, {}, nowhere)], options, follow=False).run(Where(1, None), False)
        count, rng = int(starts) - 1, np.random.default_rng(seed)
        guesses = ocp_starts.drawn(found[0], boxes, count, lambda n: _latin_hypercube(count, n, rng))
    else:
        raise ValueError(f"starts must be a number of starts, or a list of dicts of guesses, not {starts!r}.")
    # A solution given as `guess` would take the place of every start.
    rest = {name: value for name, value in options.items() if name != "guess"}
    return found + Sweep(ocp, [Member({}, own, nowhere) for own in guesses], rest, follow=False).run(
        where, progress
    )


def _distinct(points: Vector, gaps: Vector) -> list[int]:
    """Return the points that are not within their gaps of an earlier one that is returned.

    Points that are near have near projections, so each is compared with only a few.
    """
    weights = np.random.default_rng(0).uniform(1, 2, points.shape[1]) / np.maximum(gaps.max(axis=0), 1e-100)
    reaches = gaps @ weights + 1e-12 * np.abs(points) @ weights
    projections, kept = list[float](), list[int]()
    for index, (projection, reach) in enumerate(
        zip((points @ weights).tolist(), reaches.tolist(), strict=True)
    ):
        near = kept[
            bisect.bisect_left(projections, projection - reach) : bisect.bisect(
                projections, projection + reach
            )
        ]
        if not (np.abs(points[near] - points[index]) <= gaps[index]).all(axis=1).any():
            place = bisect.bisect(projections, projection)
            projections.insert(place, projection)
            kept.insert(place, index)
    return sorted(kept)


def _vector(name: str, value: Any, n: int) -> Vector:
    vector = np.ravel(np.asarray(value, dtype=float), order="F")
    if len(vector) not in (1, n):
        raise ValueError(f"{name} has {len(vector)} entries, but the problem has {n} variables.")
    return np.broadcast_to(vector, n)


def _latin_hypercube(count: int, n: int, seed: Any) -> Vector:
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1).T
    return (strata + rng.random((count, n))) / max(count, 1)
