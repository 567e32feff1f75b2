"""The limits and the multipliers of a problem with its pairs relaxed, or on one branch."""

from __future__ import annotations

from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.pairs.finding import Pairs
from casadi_penalty.sqp.result import Point


class Branches:
    """Arrays by side and pair have the shape of `pairs.index`. `units` holds those of z = (x, g)."""

    def __init__(self, pairs: Pairs, given: Arguments, units: Vector) -> None:
        self._pairs, self._given, self._units = pairs, given, units[pairs.index]
        self._rows, row_of = np.unique(pairs.row, return_inverse=True)
        self._signs = np.sign(np.bincount(row_of, pairs.sign))
        self._sizes = np.bincount(row_of, pairs.weight * self._units.prod(axis=0))

    def level(self, point: Point) -> float:
        """Return the least level of relaxation that admits the point."""
        return float(np.max(self._signs * point.g[self._rows] / self._sizes, initial=0))

    def distances(self, point: Point) -> Vector:
        """Return how far each side is from 0, in its unit; or infinity if it cannot get there."""
        return np.where(self._pairs.can_vanish, self._distances(point) / self._units, np.inf)

    def pulls(self, point: Point) -> Vector:
        """Return by how much the cost would fall if a side moved a unit away from 0."""
        pairs = self._pairs
        return pairs.direction * np.concatenate([point.lam_x, point.lam_g])[pairs.index] * self._units

    def as_given(self, point: Point) -> Arguments:
        return self._given._replace(x0=point.x, lam_x0=point.lam_x, lam_g0=point.lam_g)

    def relaxed(self, point: Point, level: float) -> Arguments:
        """An equality's other side is implied, and would only make the rows dependent."""
        lbg, ubg, room = self._given.lbg.copy(), self._given.ubg.copy(), level * self._sizes
        lbg[self._rows] = np.where(self._signs > 0, -np.inf, -room)
        ubg[self._rows] = np.where(self._signs > 0, room, np.inf)
        return self.as_given(point)._replace(lbg=lbg, ubg=ubg)

    def branch(self, point: Point, held: Any, least: Any = 0.0) -> Arguments:
        """Drop the products, hold these sides at 0, and keep the others at least so far from it."""
        pairs, own, n = self._pairs, self.relaxed(point, np.inf), len(point.x)
        lower, upper = np.concatenate([own.lbx, own.lbg]), np.concatenate([own.ubx, own.ubg])
        limit, rising = pairs.root + pairs.direction * least * self._units, pairs.direction > 0
        limit = limit.clip(lower[pairs.index], upper[pairs.index])
        np.maximum.at(lower, pairs.index[rising], limit[rising])
        np.minimum.at(upper, pairs.index[~rising], limit[~rising])
        held = held & pairs.can_vanish
        lower[pairs.index[held]] = upper[pairs.index[held]] = pairs.root[held]
        return own._replace(lbx=lower[:n], ubx=upper[:n], lbg=np.minimum(lower, upper)[n:], ubg=upper[n:])

    def without_products(self, point: Point) -> Point:
        """Hand the products' multipliers over to their factors' limits."""
        lam_g = np.zeros(len(point.g))
        lam_g[self._rows] = -point.lam_g[self._rows]
        return self._shifted(point, lam_g)

    def with_products(self, point: Point, pulling: Any) -> Point:
        """A factor's limit can only push, so each product's multiplier must stand the pull.

        Any larger one would do. With twice the least, the limit bears too, and stays active in a warm start.
        """
        pairs, lam_g = self._pairs, np.zeros(len(point.g))
        lever = pairs.weight * self._distances(point)[::-1] * self._units
        needed = np.divide(self.pulls(point), lever, where=pulling & (lever > 0), out=np.zeros_like(lever))
        np.maximum.at(lam_g, pairs.row, needed.max(axis=0))
        lam_g[self._rows] = 2 * self._signs * lam_g[self._rows]
        return self._shifted(point, lam_g)

    def _shifted(self, point: Point, change: Vector) -> Point:
        """Change the products' multipliers, and the factors' so that the Lagrangian's gradient stays."""
        pairs, n = self._pairs, len(point.x)
        forces = (
            change[pairs.row] * pairs.sign * pairs.weight * pairs.direction * self._distances(point)[::-1]
        )
        lam = np.concatenate([point.lam_x, point.lam_g + change])
        lam -= np.bincount(pairs.index.ravel(), forces.ravel(), len(lam))
        return point._replace(lam_x=lam[:n], lam_g=lam[n:])

    def _distances(self, point: Point) -> Vector:
        pairs = self._pairs
        return pairs.direction * (np.concatenate([point.x, point.g])[pairs.index] - pairs.root)
