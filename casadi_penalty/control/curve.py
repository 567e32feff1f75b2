"""Piecewise polynomials in Chebyshev's basis: how a function of time is kept without its model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from casadi_penalty.arrays import Vector
from casadi_penalty.control.transcription.layout import Integers

DEGREE = 16
# Chebyshev and Lobatto's points on [0, 1]. The ends lie just inside, on this side of any jump there.
NODES = np.clip((1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2, 1e-6, 1 - 1e-6)
_BASIS = chebvander(2 * NODES - 1, DEGREE)
# From values at NODES to coefficients.
TRANSFORM = np.linalg.inv(_BASIS)
# A fraction this close to a break is on it.
ROUNDING = 1e-12
# A fit is this close, as a share of what an entry varies by, unless so many halvings do not get it there.
_CLOSE, _HALVINGS = 1e-10, 24
# A coefficient below this share of an entry's magnitude is rounding.
_NOISE = 3e-15


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of the fraction of a phase. A break belongs to the later piece."""

    breaks: Vector
    # The axes are the piece, the degree and the entry.
    coefficients: Vector
    # Fractions at which it takes given values whatever its pieces say, as at the end of discrete time.
    pins: tuple[Vector, Vector] | None = None

    @classmethod
    def steps(cls, mesh: Vector, table: Vector) -> Curve:
        """Hold each row of the table until the next mesh point."""
        return cls(mesh, table[:-1, None], (mesh, table))

    @classmethod
    def lines(cls, mesh: Vector, table: Vector) -> Curve:
        halves = (table[1:] + table[:-1]) / 2, (table[1:] - table[:-1]) / 2
        return cls(mesh, np.stack(halves, axis=1), (mesh, table))

    def __call__(self, fractions: Vector, near: Vector | None = None) -> Vector:
        """Return a row for each fraction. Given `near`, each is read from the piece that holds that."""
        at = fractions + ROUNDING if near is None else near
        pieces = np.clip(np.searchsorted(self.breaks, at) - 1, 0, len(self.coefficients) - 1)
        starts, ends = self.breaks[pieces], self.breaks[pieces + 1]
        local = np.clip(2 * (fractions - starts) / (ends - starts) - 1, -1, 1)
        basis = np.cos(np.outer(np.arccos(local), np.arange(self.coefficients.shape[1])))
        values = np.einsum("nd,nde->ne", basis, self.coefficients[pieces])
        if self.pins is not None and near is None:
            places, table = self.pins
            nearest = np.minimum(np.searchsorted(places, fractions - ROUNDING), len(places) - 1)
            pinned = np.abs(places[nearest] - fractions) <= ROUNDING
            values[pinned] = table[nearest[pinned]]
        return values

    def over(self, start: float, end: float) -> Vector:
        """Return the values at NODES of a stretch that lies within one piece."""
        piece = min(int(self.breaks.searchsorted((start + end) / 2)), len(self.coefficients)) - 1
        if (start, end) == tuple(self.breaks[piece : piece + 2]) and self.coefficients.shape[1] <= len(NODES):
            return _BASIS[:, : self.coefficients.shape[1]] @ self.coefficients[piece]
        return self(start + (end - start) * NODES, np.full(len(NODES), (start + end) / 2))

    def part(self, entries: slice) -> Curve:
        pins = self.pins and (self.pins[0], self.pins[1][:, entries])
        return Curve(self.breaks, self.coefficients[:, :, entries], pins)

    def shortened(self) -> list[Vector]:
        """Return each piece's coefficients without those that are only rounding."""
        sizes = np.abs(np.nan_to_num(self.coefficients)).sum(axis=1, keepdims=True)
        matter = (np.abs(self.coefficients) > _NOISE * sizes).any(axis=2)
        return [
            own[: 1 + max(np.flatnonzero(kept), default=0)]
            for own, kept in zip(self.coefficients, matter, strict=True)
        ]


def chebyshev(tau: ca.SX) -> ca.SX:
    """Return the basis at a place in a piece, from 0 to 1."""
    basis = [ca.SX(1), 2 * tau - 1]
    while len(basis) <= DEGREE:
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    return ca.vertcat(*basis)


def tail(coefficients: Vector) -> Vector:
    """Estimate each entry's error from the last coefficients, which are on the last axis but one."""
    return np.abs(coefficients[..., -3:, :]).max(axis=-2)


def fitted(read: Callable[[Vector, Integers], Vector], mesh: Vector, most: int = _HALVINGS) -> Curve:
    """Follow a function that is smooth on each interval. `read` takes fractions, and the interval of each.

    An interval is halved at `most` so often.
    """
    starts, ends, numbers = mesh[:-1], mesh[1:], np.arange(len(mesh) - 1)
    done, before, allowed = [], np.full(len(numbers), np.inf), None
    for halvings in range(most + 1):
        fractions = starts[:, None] + np.outer(ends - starts, NODES)
        values = read(fractions.ravel(), np.repeat(numbers, len(NODES)))
        if allowed is None:
            allowed = _CLOSE * (np.ptp(values, axis=0) + 1e-3 * np.abs(values).max(axis=0)) + 1e-300
        coefficients = TRANSFORM @ values.reshape(*fractions.shape, values.shape[1])
        excess = (tail(coefficients) / allowed).max(axis=1, initial=0)
        # What halving lessens in neither half is noise, such as an integrator's.
        stays = excess > 0.5 * before
        again = (excess > 1) & ~(stays & np.roll(stays, len(stays) // 2)) & (halvings < most)
        done.append((starts[~again], coefficients[~again]))
        if not again.any():
            break
        middles = (starts + ends)[again] / 2
        starts, ends = np.append(starts[again], middles), np.append(middles, ends[again])
        numbers, before = np.tile(numbers[again], 2), np.tile(excess[again], 2)
    starts, coefficients = (np.concatenate(own) for own in zip(*done, strict=True))
    order = np.argsort(starts)
    return Curve(np.append(starts[order], mesh[-1]), coefficients[order])
