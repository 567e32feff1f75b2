"""What a local minimum of the violation says: a proof, or else where to look next."""

from __future__ import annotations

from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.graph import INPUT, NAMES, NotFlat, depends_on, needed_by
from casadi_penalty.model.problem import NO_BOUND, Problem
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import AsWritten
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.result import Point

_SUMS = [NAMES.index(name) for name in ("ASSIGN", "ADD", "SUB", "NEG", "TWICE")]
_MUL, _DIV = NAMES.index("MUL"), NAMES.index("DIV")


def is_proved(written: AsWritten, given: Arguments, point: Point) -> bool:
    """Whether the multipliers are Farkas' certificate: a sum of linear constraints that no x can meet."""
    functions = written.functions
    written.engine.measure(given._replace(x0=point.x))
    start, row = functions.jacobian_pattern
    column = np.repeat(np.arange(len(point.x)), np.diff(start))
    # The small multipliers only balance the cost.
    scaled = np.abs(point.lam_g) / written.engine.work.iterate.row_scale
    lam = np.where((scaled > tuning.CERTIFYING * scaled.max()) & np.isinf(given.soft), point.lam_g, 0)
    forces = functions.jacobian * lam[row]
    slope, terms = (np.bincount(column, own, len(point.x)) for own in (forces, np.abs(forces)))
    moves = np.abs(slope) > tuning.CERTIFYING * terms
    room = np.where(slope > 0, point.x - given.lbx, given.ubx - point.x)[moves]
    rows = np.flatnonzero(lam)
    excess = lam[rows] @ (point.g - np.where(lam > 0, given.ubg, given.lbg))[rows]
    return bool(np.abs(slope[moves]) @ room < excess / 2) and are_linear(written.problem, rows)


def are_linear(problem: Problem, rows: Any) -> bool:
    """Whether the graph shows these constraints to be affine in x."""
    try:
        graph, _, outputs, _ = flatten(problem.function)
    except NotFlat:
        return False
    varies, nodes = (
        depends_on(graph, problem.n),
        np.array(needed_by(graph, outputs[1 + rows].tolist()), np.intp),
    )
    operation, a, b, _ = graph.take(nodes[varies[nodes] & (graph.operation[nodes] != INPUT)])
    scaled = ((operation == _MUL) & ~(varies[a] & varies[b])) | ((operation == _DIV) & ~varies[b])
    return bool((np.isin(operation, _SUMS) | scaled).all())


def freed(written: AsWritten, given: Arguments, guess: Vector, point: Point) -> Arguments | None:
    """Move each far-reaching variable that `point` pins at a bound well away from it, with that bound.

    A collapsed final time is the usual case: it takes away the effect of every control.
    """
    reach = np.diff(written.functions.jacobian_pattern.start)
    lower, upper = (
        np.where(np.abs(own) < NO_BOUND, own, np.copysign(np.inf, own)) for own in (given.lbx, given.ubx)
    )
    bound = np.where(point.x - lower <= upper - point.x, lower, upper)
    with np.errstate(invalid="ignore"):
        size = np.where(guess == bound, np.where(bound == 0, 1, np.abs(bound)), np.abs(guess - bound))
        pinned = (
            (np.abs(point.x - bound) <= tuning.NEARLY_FEASIBLE * size) & np.isfinite(bound) & (lower < upper)
        )
    pinned &= reach >= tuning.FAR_REACHING * np.median(reach[reach > 0]) if reach.any() else False
    if not pinned.any():
        return None
    start = guess.copy()
    distance = np.minimum(tuning.FAR * size, tuning.FAR_SHARE * (upper - lower))[pinned]
    start[pinned] = bound[pinned] + np.where(bound == lower, 1, -1)[pinned] * distance
    lbx, ubx = (np.where(pinned & (bound == own), start, own) for own in (lower, upper))
    return given._replace(x0=start, lbx=lbx, ubx=ubx)
