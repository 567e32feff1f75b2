"""Problems on fine meshes, of the kinds in COPS 3.0 and in Mittelmann's benchmark. Each takes its size."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from cases import Instance, instance_of

Model = tuple[dict[str, Any], dict[str, Any]]


def _flat(*parts: Any) -> np.ndarray:
    """Numbers in the order of `ca.veccat`."""
    return np.concatenate([np.ravel(part, "F") for part in parts]).astype(float)


def steering(size: int) -> Model:
    """COPS's particle steering: reach a height of 5 and a level speed of 45 in the least time, 0.55457."""
    y, angle, end = ca.SX.sym("y", 4, size + 1), ca.SX.sym("angle", 1, size + 1), ca.SX.sym("end")
    rate = ca.vertcat(y[2:, :], 100 * ca.cos(angle), 100 * ca.sin(angle))
    defects = ca.diff(y, 1, 1) - end / (2 * size) * (rate[:, 1:] + rate[:, :-1])
    nlp = {"x": ca.veccat(y, angle, end), "f": end, "g": ca.veccat(defects, y[:, 0], y[1:, -1] - [5, 45, 0])}
    free, turn = np.full(y.shape, np.inf), np.full(size + 1, np.pi / 2)
    guess = _flat(np.outer([0, 5, 45, 0], np.linspace(0, 1, size + 1)), 0 * turn, 1)
    return nlp, {
        "x0": guess,
        "lbx": _flat(-free, -turn, 0),
        "ubx": _flat(free, turn, np.inf),
        "lbg": 0,
        "ubg": 0,
    }


def methanol(size: int) -> Model:
    """COPS's methanol to hydrocarbons: five rate constants beside a long chain, with simulated data."""
    theta, y = ca.SX.sym("theta", 5), ca.SX.sym("y", 3)
    (k1, k2, k3, k4, k5), (a, b, _) = ca.vertsplit(theta), ca.vertsplit(y)
    share = k1 * a / ((k2 + k5) * a + b)
    changes = (
        -(2 * k2 + k3 + k4) * a + share * b,
        share * (k2 * a - b) + k3 * a,
        share * (b + k5 * a) + k4 * a,
    )
    rate, h = ca.Function("rate", [y, theta], [ca.vertcat(*changes)]), 1.122 / size

    step = ca.Function("step", [y], [y + h * rate(y, [1.8, 2.2, 1.9, 1.8, 0.1])])
    truth = np.c_[[1, 0, 0], step.mapaccum(size)([1, 0, 0]).full()]
    at = np.linspace(0, size, 17).astype(int)
    seen = truth[:, at] + np.random.default_rng(0).normal(0, 0.01, (3, len(at)))

    # The midpoint rule, with the midpoints and the slopes as variables.
    ends, middles, slopes = (
        ca.SX.sym("ends", 3, size + 1),
        ca.SX.sym("middles", 3, size),
        ca.SX.sym("slopes", 3, size),
    )
    rows = ca.veccat(
        middles - ends[:, :-1] - h / 2 * slopes,
        slopes - rate.map(size)(middles, theta),
        ca.diff(ends, 1, 1) - h * slopes,
        ends[:, 0] - [1, 0, 0],
    )
    nlp = {
        "x": ca.veccat(theta, ends, middles, slopes),
        "f": ca.sumsqr(ends[:, at.tolist()] - seen),
        "g": rows,
    }
    path = np.array([np.interp(np.arange(size + 1), at, np.abs(own)) for own in seen])
    guess = _flat(np.ones(5), path, path[:, 1:], np.zeros((3, size)))
    return nlp, {"x0": guess, "lbx": np.where(np.arange(len(guess)) < 5, 0, -np.inf), "lbg": 0, "ubg": 0}


def cam(size: int) -> Model:
    """COPS's cam: the largest convex outline whose radius changes at a bounded rate. Most rows bind."""
    radii, angle = ca.SX.sym("radii", size), 0.4 * np.pi / (size + 1)
    outline = ca.vertcat(1, 1, radii, 2, radii[-1])
    before, here, after = outline[:-2], outline[1:-1], outline[2:]
    dents, changes = 2 * np.cos(angle) * before * after - here * (before + after), ca.diff(here)
    steepest = np.full(size + 1, 1.5 * angle)
    nlp = {"x": radii, "f": -np.pi * ca.sum1(radii) / size, "g": ca.vertcat(dents, changes)}
    rows = {"lbg": _flat(np.full(size + 2, -np.inf), -steepest), "ubg": _flat(np.zeros(size + 2), steepest)}
    return nlp, {"x0": 1.5, "lbx": 1, "ubx": 2} | rows


def bearing(size: int) -> Model:
    """A journal bearing, as in COPS, whose pressure cannot be negative. The cost nears −0.1806."""
    inner, hx, hy = ca.SX.sym("pressure", size, size), 2 * np.pi / (size + 1), 20 / (size + 1)
    pressure = ca.SX(size + 2, size + 2)
    pressure[1:-1, 1:-1] = inner
    angle = hx * np.arange(size + 2)
    cubed = (1 + 0.1 * np.cos(angle)) ** 3
    around = ca.dot((cubed[1:] + cubed[:-1]) / 2, ca.sum2(ca.diff(pressure, 1, 0) ** 2)) / hx**2
    along = ca.dot(cubed, ca.sum2(ca.diff(pressure, 1, 1) ** 2)) / hy**2
    cost = hx * hy * ((around + along) / 2 - ca.dot(0.1 * np.sin(angle), ca.sum2(pressure)))
    guess = np.outer(np.maximum(np.sin(angle[1:-1]), 0), np.ones(size))
    return {"x": ca.vec(inner), "f": cost}, {"x0": _flat(guess), "lbx": 0}


def superconductor(size: int) -> Model:
    """After Maurer and Mittelmann: control −Δy − y + y³ = u on a square, with limits on both y and u."""
    y, u, h = ca.SX.sym("y", size, size), ca.SX.sym("u", size, size), 1 / (size + 1)
    whole = ca.SX(size + 2, size + 2)
    whole[1:-1, 1:-1] = y
    curvature = ca.diff(whole[:, 1:-1], 2, 0) + ca.diff(whole[1:-1, :], 2, 1)
    place = h * np.arange(1, size + 1)
    wanted = 1 + 2 * np.add.outer(place * (place - 1), place * (place - 1))
    cost = h**2 / 2 * (ca.sumsqr(y - wanted) + 1e-3 * ca.sumsqr(u))
    nlp = {"x": ca.veccat(y, u), "f": cost, "g": ca.vec(h**2 * (y**3 - y - u) - curvature)}
    numbers = {"x0": [0, 3], "lbx": [-np.inf, 1.5], "ubx": [0.185, 4.5]}
    return nlp, {name: np.repeat(pair, size**2) for name, pair in numbers.items()} | {"lbg": 0, "ubg": 0}


class Mesh(NamedTuple):
    model: Callable[[int], Model]
    size: int
    group: str = "Fine meshes"

    @property
    def name(self) -> str:
        return f"{self.model.__name__}, {self.size}"

    def build(self) -> Instance:
        return instance_of(*self.model(self.size))


_SIZES = {
    steering: (800, 3200),
    methanol: (400, 1600),
    cam: (400, 1600),
    bearing: (50, 150),
    superconductor: (50, 100),
}
CASES = [Mesh(model, size) for model, sizes in _SIZES.items() for size in sizes]
