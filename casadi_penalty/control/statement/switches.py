"""The operations of a model that jump or bend where a condition passes a boundary.

A switch has a level, which its condition c decides: 0 or 1 as c is negative or positive, or for stairs the
floor of c. At a given level the operation is smooth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import Kind

_STEPS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_LT: lambda a, b: b - a,
    ca.OP_LE: lambda a, b: b - a,
    ca.OP_SIGN: lambda a: a,
    ca.OP_COPYSIGN: lambda _, b: b,
}
_STAIRS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_FLOOR: lambda a: a,
    ca.OP_CEIL: lambda a: a,
    ca.OP_FMOD: lambda a, b: a / b,
    ca.OP_REMAINDER: lambda a, b: a / b + 0.5,
}
_KINKS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_FABS: lambda a: a,
    ca.OP_FMIN: lambda a, b: a - b,
    ca.OP_FMAX: lambda a, b: a - b,
}
CONDITIONS = _STEPS | _STAIRS | _KINKS
JUMPING = {*_STEPS, *_STAIRS}
# These have no slope between their jumps.
FLAT = JUMPING - {ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER} | {
    ca.OP_EQ,
    ca.OP_NE,
    ca.OP_NOT,
    ca.OP_AND,
    ca.OP_OR,
}
_SHOWN = 80


@dataclass(frozen=True, eq=False)
class Switch:
    node: ca.SX
    # What its condition depends on. A time counts as a variable too where the horizon is free.
    kinds: frozenset[Kind]
    # What it is a part of, in the user's names.
    place: str
    is_in_dynamics: bool

    @property
    def condition(self) -> ca.SX:
        return CONDITIONS[self.node.op()](*(self.node.dep(k) for k in range(self.node.n_dep())))

    @property
    def is_kink(self) -> bool:
        return self.node.op() in _KINKS

    @property
    def may_be_lifted(self) -> bool:
        """A kink in the cost or a constraint is mostly convex, and the solver then lifts it exactly."""
        return self.node.op() in _KINKS and not self.is_in_dynamics

    @property
    def may_saturate(self) -> bool:
        """Whether it could clip a control on its way into the dynamics."""
        is_own = self.node.op() in _KINKS | _STEPS
        return (
            is_own and self.is_in_dynamics and Kind.CONTROL in self.kinds and Kind.ALGEBRAIC not in self.kinds
        )

    @property
    def is_stairs(self) -> bool:
        return self.node.op() in _STAIRS

    @property
    def follows_path(self) -> bool:
        """Whether the trajectory decides it, and so can stay on its boundary."""
        return not self.kinds.isdisjoint((Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC))

    @property
    def is_known(self) -> bool:
        """Whether the times at which it switches are known before the solve."""
        return not (self.follows_path or Kind.VARIABLE in self.kinds)

    def level(self, c: Vector) -> Vector:
        if self.is_stairs:
            return np.ceil(c) - 1 if self.node.is_op(ca.OP_CEIL) else np.floor(c)
        if self.node.is_op(ca.OP_SIGN) and not self.follows_path:
            return (1 + np.sign(c)) / 2
        return (c > 0 if self.node.is_op(ca.OP_LT) else c >= 0).astype(float)

    def boundary(self, c: Vector) -> Vector:
        """Return the nearest value of the condition at which the level changes."""
        return np.round(c) if self.is_stairs else np.zeros_like(c)

    def margins(self, c: Vector, level: Vector) -> list[Vector]:
        """Return what is not negative while the condition agrees with a level. They may be symbols."""
        return [c - level, level + 1 - c] if self.is_stairs else [(2 * level - 1) * c]

    def at_level(self, level: ca.SX, a: ca.SX, b: ca.SX | None = None) -> ca.SX:
        """Return the operation on its arguments a and b, as it is at a level."""
        match self.node.op():
            case ca.OP_FABS:
                return (2 * level - 1) * a
            case ca.OP_FMAX:
                return level * a + (1 - level) * b
            case ca.OP_FMIN:
                return level * b + (1 - level) * a
            case ca.OP_SIGN:
                return 2 * level - 1
            case ca.OP_COPYSIGN:
                return (2 * level - 1) * ca.fabs(a)
            case ca.OP_CEIL:
                return level + 1
            case ca.OP_FMOD:
                return a - b * (level + (level < 0))
            case ca.OP_REMAINDER:
                return a - b * level
        return level

    def smoothed(self, width: ca.SX, *arguments: ca.SX) -> Any:
        """Return a smooth operation that differs from this one where the condition is within some widths."""
        c = CONDITIONS[self.node.op()](*arguments)
        if not self.is_kink:
            return self.at_level((1 + ca.tanh(c / width)) / 2, *arguments)
        magnitude = ca.sqrt(c**2 + width**2)
        if self.node.is_op(ca.OP_FABS):
            return magnitude
        return (sum(arguments) + (magnitude if self.node.is_op(ca.OP_FMAX) else -magnitude)) / 2

    def __str__(self) -> str:
        text = str(self.node)
        text = text[1:-1] if text.startswith("(") else text
        return f"{text if len(text) <= _SHOWN else '…' + text[-_SHOWN:]} in {self.place}"


@dataclass(frozen=True, eq=False)
class Corners(Switch):
    """All the kinks of a linear interpolant, whose call is the node. They can only be smoothed."""

    grids: list[Vector]

    @property
    def condition(self) -> ca.SX:
        return sum(self.node.dep(axis) / float(np.ptp(grid)) for axis, grid in enumerate(self.grids))

    @property
    def is_kink(self) -> bool:
        return True

    def smoothed(self, width: ca.SX, *arguments: ca.SX) -> Any:
        """Along each axis the table is a line, plus a ramp from each inner point of the grid."""
        points = np.reshape(np.meshgrid(*self.grids, indexing="ij"), (len(self.grids), -1))
        weights = self.node.which_function()(points).full().reshape(-1, *map(len, self.grids))
        terms = ca.SX(1)
        for axis, (grid, x) in enumerate(zip(self.grids, arguments, strict=True), 1):
            values = np.moveaxis(weights, axis, -1)
            bends = np.diff(np.diff(values) / np.diff(grid), prepend=0)
            weights = np.moveaxis(np.concatenate([values[..., :1], bends], axis=-1), -1, axis)
            past = x - ca.DM(grid[1:-1])
            ramps = (past + ca.sqrt(past**2 + (width * np.ptp(grid)) ** 2)) / 2
            terms = ca.kron(terms, ca.vertcat(1, x - grid[0], ramps))
        return (ca.DM(weights.reshape(len(weights), -1)) @ terms).nonzeros()
