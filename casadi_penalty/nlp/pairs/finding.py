"""Which products are complementarity pairs: those whose factors have signs, by bounds or by other rows.

The variables and the rows are numbered together here, as z = (x, g).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.graph import INPUT, NotFlat, evaluate, needed_by
from casadi_penalty.codegen.partial import flatten_partly
from casadi_penalty.codegen.products import Products, products
from casadi_penalty.codegen.whole import EvaluationError, bind
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.arguments import Arguments

# Two numbers that the same function gives by different arithmetic differ by less than this share.
_SAME = 1e-9
# The model is sampled this far from the guess, in the variables' own sizes.
_SAMPLE_DISTANCE = 0.3


class Pairs(NamedTuple):
    """Each pair adds weight × distance[0] × distance[1] to its row, which must not be positive.

    A side's distance is direction × (z[index] − root), which z's limits keep from being negative.
    """

    row: Any
    # The row's sign: −1 if the user wrote it negated, with 0 as its lower limit.
    sign: Vector
    weight: Vector
    # By side and pair.
    index: Any
    direction: Vector
    root: Vector
    # Whether the limits let the distance be 0.
    can_vanish: Any


class _Matches(NamedTuple):
    """A factor is slope × (z[index] − root) for all x. The factors a are numbered before the factors b."""

    factor: Any
    index: Any
    slope: Vector
    root: Vector
    error: Vector


class Finder:
    def __init__(self, problem: Problem) -> None:
        """Raise NotFlat if the graph cannot be read."""
        (graph, known, outputs, _), opaque = flatten_partly(problem.function)
        self._graph, self._n, self._products = graph, problem.n, products(graph, outputs[1:])
        self._nodes = np.concatenate([self._products.a, self._products.b, outputs[1:]])
        self._inputs = np.zeros(known + (0 if opaque is None else opaque.nnz_out(0)))
        self._x, self._p, rest = np.split(self._inputs, [problem.n, known])
        self._compute_rest = (lambda: None) if opaque is None else bind(opaque, [self._x, self._p], [rest])
        used = graph.take(needed_by(graph, self._nodes[: 2 * len(self._products.a)].tolist()))
        self._follows_p = bool((used.a[used.operation == INPUT] >= problem.n).any())
        self._matches: _Matches | None = None
        # The latest limits, and their pairs.
        self._limits: tuple[bytes, ...] | None = None
        self._pairs: Pairs | None = None

    @classmethod
    def of(cls, problem: Problem) -> Finder | None:
        try:
            finder = cls(problem)
        except NotFlat:
            return None
        return finder if len(finder._products.row) else None

    def pairs(self, arguments: tuple[Vector, ...]) -> Pairs | None:
        """Return those that the limits among these fields of Arguments make."""
        _, p, lbx, ubx, lbg, ubg, _, _, soft = arguments
        if self._follows_p and not np.array_equal(p, self._p):
            self._matches = self._limits = None
        limits = lbx.tobytes(), ubx.tobytes(), lbg.tobytes(), ubg.tobytes(), soft.tobytes()
        if limits != self._limits:
            given, row, self._pairs = Arguments(*arguments), self._products.row, None
            if ((ubg[row] == 0) | (lbg[row] == 0)).any():
                self._matches = self._matches or self._match(given)
                self._pairs = _signed(self._products, self._matches, given)
            self._limits = limits
        return self._pairs

    def _match(self, given: Arguments) -> _Matches:
        """A user may write a factor anew in the row that gives it a sign, so their nodes may differ.

        But the ratio of two changes in a function is the same for all its affine images.
        """
        samples = np.array([self._sample(given, seed) for seed in range(3)])
        count = 2 * len(self._products.a)
        with np.errstate(all="ignore"):
            change = samples[1] - samples[0]
            key = np.arctan((samples[2] - samples[0]) / change)
            noise = _SAME * np.minimum(np.abs(samples).max(axis=0) / np.abs(change), 1 / np.sqrt(_SAME))
        known = count + np.flatnonzero(np.isfinite(key[count:]) & (change[count:] != 0))
        order = known[np.argsort(key[known])]
        first, last = (np.searchsorted(key[order], key[:count] + side * noise[:count]) for side in (-1, 1))
        counts = np.where(change[:count] != 0, last - first, 0)
        factor = np.repeat(np.arange(count), counts)
        z = order[np.arange(len(factor)) + np.repeat(last - np.cumsum(counts), counts)]
        slope = change[factor] / change[z]
        root = samples[0, z] - samples[0, factor] / slope
        return _Matches(factor, z - count, slope, root, noise[factor] * np.abs(samples[:, z]).max(axis=0))

    def _sample(self, given: Arguments, seed: int) -> Vector:
        """Return the factors and z at a seeded point near the guess."""
        guess = np.clip(given.x0, given.lbx, given.ubx)
        width = np.where(given.lbx < given.ubx, given.ubx - given.lbx, np.inf)
        move = _SAMPLE_DISTANCE * np.minimum(np.maximum(np.abs(guess), 1), width)
        move *= np.random.default_rng(seed).uniform(0.1, 1, len(guess))
        self._x[:], self._p[:] = np.where(guess + move <= given.ubx, guess + move, guess - move), given.p
        try:
            self._compute_rest()
        except EvaluationError:
            self._inputs[len(self._x) + len(self._p) :] = np.nan
        values = evaluate(self._graph, self._nodes, self._inputs)[self._nodes]
        return np.insert(values, 2 * len(self._products.a), self._x)


def _signed(found: Products, matches: _Matches, given: Arguments) -> Pairs | None:
    """Keep the rows whose every term has the sign that the row forbids."""
    count, n = len(found.row), len(given.x0)
    lower, upper = np.concatenate([given.lbx, given.lbg]), np.concatenate([given.ubx, given.ubg])
    hard = np.concatenate([np.ones(n, bool), np.isinf(given.soft)])[matches.index]
    below, above = lower[matches.index] - matches.root, matches.root - upper[matches.index]
    room = np.maximum(below, above)
    # Of several matches for a factor the last stands, so the variables' and the tightest go last.
    fitting = np.flatnonzero(hard & (room >= -matches.error))[::-1]
    fitting = fitting[np.lexsort((-matches.index[fitting], room[fitting] <= matches.error[fitting]))]
    if not len(fitting):
        return None
    chosen = np.full((2, count), -1)
    chosen.flat[matches.factor[fitting]] = fitting
    direction = np.where(below >= above, 1.0, -1.0)[chosen]
    weight = found.weight * (matches.slope[chosen] * direction).prod(axis=0)
    row, sign = found.row, np.sign(weight)
    forbidden = np.where(sign > 0, given.ubg[row], given.lbg[row]) == 0
    mixed = np.abs(np.bincount(row, sign)) != np.bincount(row)
    spoilt = np.bincount(row, ~((chosen >= 0).all(axis=0) & forbidden & np.isinf(given.soft[row]))) > 0
    # A fixed factor has a sign by accident, as in x v + y w = 0 at a given start.
    is_free = (lower < upper)[matches.index[chosen]].all(axis=0)
    if not (kept := ((np.bincount(row, is_free) > 0) & ~(spoilt | mixed))[row]).any():
        return None
    chosen, direction = chosen[:, kept], direction[:, kept]
    index, can_vanish = matches.index[chosen], room[chosen] <= matches.error[chosen]
    root = np.where(can_vanish, np.where(direction > 0, lower[index], upper[index]), matches.root[chosen])
    return Pairs(row[kept], sign[kept], np.abs(weight[kept]), index, direction, root, can_vanish)
