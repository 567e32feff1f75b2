"""Where a phase starts: as its own conditions say, and as its links to the phases before it do."""

from __future__ import annotations

from collections.abc import Collection

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import CONSTANTS, Dynamics, Model
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Role, When
from casadi_penalty.control.trajectory import Course
from casadi_penalty.control.transcription.expressions import kept

_NEWTON_STEPS = 30


class Equations:
    """Hard equalities between a phase's first states and what is known before it starts."""

    def __init__(self, model: Model, phase: Dynamics, before: Collection[int], links: bool) -> None:
        """The `links` are those that hold one of the phases `before`. The others hold none."""
        states = phase.visible(Kind.STATE)

        def is_own(role: Role) -> bool:
            return role.quantity in states and role.when is When.START

        def is_earlier(role: Role) -> bool:
            return role.kind in RUNNING and role.quantity.phase in before

        residuals = [
            row.expression - row.lower
            for row in model.rows
            if not row.on_path
            and row.soft == np.inf
            and (row.lower - row.upper).is_zero()
            and any(map(is_own, row.roles))
            and any(map(is_earlier, row.roles)) == links
            and all(is_own(role) or is_earlier(role) or role.kind in CONSTANTS for role in row.roles)
        ]
        residual = ca.vertcat(ca.SX(0, 1), *residuals)
        self._first = x = ca.vertcat(*(state.symbols[When.START] for state in states))
        self.count, self._scale = residual.numel(), phase.scale[Kind.STATE][phase.positions(Kind.STATE)]
        self._roles = [role for role in model.symbols.roles(residual) if not is_own(role)]
        self._known = ca.vertcat(ca.SX(0, 1), *(r.quantity.symbols[r.when][r.entry] for r in self._roles))
        outputs = [residual, ca.jacobian(residual, x), ca.jacobian(residual, self._known)]
        self._function = ca.Function("links", [x, self._known], outputs)

    def met(self, x: Vector, course: Course) -> Vector:
        """Return the states nearest to x that meet them, by Gauss and Newton's method."""
        known = course.value(self._known) if self.count and self._roles else np.zeros(0)
        for _ in range(_NEWTON_STEPS * bool(self.count)):
            residual, by_x, _ = (own.full() for own in self._function(x, known))
            step = self._least(by_x, residual).ravel()
            x = x - step
            if (np.abs(step) <= 1e-14 * np.abs(x)).all():
                break
        return x

    def slopes(self, course: Course, earlier: Dynamics) -> Vector:
        """Return how the first states move with the last ones of an earlier phase."""
        own = earlier.positions(Kind.STATE)
        result = np.zeros((len(self._scale), len(own)))
        if self.count:
            _, by_x, by_known = (
                part.full() for part in self._function(*map(course.value, (self._first, self._known)))
            )
            for column, role in zip(-self._least(by_x, by_known).T, self._roles, strict=True):
                if role.when is When.END and role.quantity in earlier.visible(Kind.STATE):
                    result[:, own.index(earlier.position(role))] = column
        return result

    def _least(self, slopes: Vector, right: Vector) -> Vector:
        if not (np.isfinite(slopes).all() and np.isfinite(right).all()):
            return np.full((slopes.shape[1], right.shape[1]), np.nan)
        slopes = slopes * self._scale
        sizes = np.abs(slopes).max(axis=1, keepdims=True, initial=1e-300)
        return self._scale[:, None] * np.linalg.lstsq(slopes / sizes, right / sizes, rcond=None)[0]


def equations(model: Model, number: int, before: Collection[int], links: bool) -> Equations:
    key = "links", number, frozenset(before), links
    return kept(model, key, lambda: Equations(model, model.phases[number], before, links))
