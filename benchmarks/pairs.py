"""Models with complementarity: impact, dry friction, storage, and a toll on drivers who choose their road."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from cases import Instance, instance_of

INF = np.inf


class _Model:
    def __init__(self) -> None:
        self._unknowns: list[tuple[Any, ...]] = []
        self._rows: list[tuple[Any, ...]] = []

    def unknown(self, rows: int, columns: int, guess: Any = 0, lower: Any = -INF, upper: Any = INF) -> Any:
        symbol = ca.SX.sym("x", rows, columns)
        self._unknowns.append((symbol, guess, lower, upper))
        return symbol

    def within(self, lower: float, rows: Any, upper: float) -> None:
        self._rows.append((rows, lower, upper))

    def instance(self, cost: Any, a: Any, b: Any) -> Instance:
        """The products of a and b are the last rows."""
        self.within(-INF, a * b, 0)
        nlp, arguments = {"f": cost}, {}
        for key, parts, names in (
            ("x", self._unknowns, ("x0", "lbx", "ubx")),
            ("g", self._rows, ("lbg", "ubg")),
        ):
            nlp[key] = ca.veccat(*(part[0] for part in parts))
            for k, name in enumerate(names, 1):
                filled = (np.broadcast_to(part[k], part[0].shape).ravel(order="F") for part in parts)
                arguments[name] = np.concatenate(list(filled))
        return instance_of(nlp, arguments)._replace(products=a.numel())


def paddle(steps: int) -> Instance:
    """A paddle throws a ball and catches it, by Stewart and Trinkle's time stepping."""
    model, h = _Model(), 1.6 / steps
    height = model.unknown(2, steps + 1, 0, [[-INF], [-0.3]], [[INF], [0.3]])
    speed, push, force = model.unknown(2, steps + 1), model.unknown(1, steps), model.unknown(1, steps, 0, 0)
    gap = height[0, 1:] - height[1, 1:]
    model.within(0, ca.diff(height, 1, 1) - h * speed[:, 1:], 0)
    model.within(0, ca.diff(speed, 1, 1) - h * ca.vertcat(force - 9.81, push - 0.2 * force), 0)
    model.within(0, ca.veccat(height[:, [0, -1]], speed[:, [0, -1]], height[0, steps // 2] - 1), 0)
    model.within(0, gap, INF)
    return model.instance(h * ca.sumsqr(push), gap, force)


def tablecloth(steps: int) -> Instance:
    """A cloth is pulled a metre from under a plate, which dry friction must drag as little as may be."""
    model, h = _Model(), 1 / steps
    place, speed, pull = (
        model.unknown(2, steps + 1),
        model.unknown(2, steps + 1),
        model.unknown(1, steps, 0, -30, 30),
    )
    slip, friction = model.unknown(2, steps, 0.1, 0), model.unknown(1, steps, 0, -2, 2)
    model.within(0, ca.diff(place, 1, 1) - h * speed[:, 1:], 0)
    model.within(0, ca.diff(speed, 1, 1) - h * ca.vertcat(pull, friction), 0)
    model.within(0, speed[0, 1:] - speed[1, 1:] - slip[0, :] + slip[1, :], 0)
    model.within(0, ca.veccat(place[:, 0], speed[:, [0, -1]], place[0, -1] - 1), 0)
    cost = 100 * place[1, -1] ** 2 + 0.01 * h * ca.sumsqr(pull)
    return model.instance(cost, slip, ca.vertcat(2 - friction, 2 + friction))


def battery(steps: int) -> Instance:
    """At a negative price it would pay to waste energy by charging and discharging at once."""
    model, h = _Model(), 48 / steps
    price = (
        0.2 + np.sin(2 * np.pi * h * np.arange(steps) / 24) + np.random.default_rng(0).normal(0, 0.3, steps)
    )
    stored, power = model.unknown(1, steps + 1, 2, 0, 4), model.unknown(2, steps, 0.5, 0, 1)
    model.within(0, ca.diff(stored, 1, 1) - h * (0.85 * power[0, :] - power[1, :] / 0.85), 0)
    model.within(2, stored[[0, -1]], 2)
    cost = h * (ca.dot(price, (power[0, :] - power[1, :]).T) + 0.05 * ca.sumsqr(power))
    return model.instance(cost, power[0, :], power[1, :])


def tolls(roads: int) -> Instance:
    """Tolls on every other one of parallel roads, for the least total time at Wardrop's equilibrium."""
    model, random = _Model(), np.random.default_rng(1)
    empty, capacity = random.uniform(1, 3, roads), random.uniform(0.5, 2, roads)
    flow, toll, least = (
        model.unknown(roads, 1, 0.5, 0),
        model.unknown(roads, 1, 0, 0, 2),
        model.unknown(1, 1, 1),
    )
    time = empty * (1 + 0.15 * (flow / capacity) ** 4)
    excess = time + toll * (np.arange(roads) % 2) - least
    model.within(0, ca.sum1(flow) - 0.8 * roads, 0)
    model.within(0, excess, INF)
    return model.instance(ca.dot(flow, time) + 0.01 * ca.sumsqr(toll), flow, excess)


class WithPairs(NamedTuple):
    model: Callable[[int], Instance]
    size: int
    group: str = "Complementarity"

    @property
    def name(self) -> str:
        return f"{self.model.__name__}, {self.size}"

    def build(self) -> Instance:
        return self.model(self.size)


CASES = [WithPairs(model, size) for model in (paddle, tablecloth, battery, tolls) for size in (40, 160)]
