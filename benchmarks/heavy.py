"""Models that are dear to evaluate: a long chain, a network, an integrator, tables, a dense Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from cases import Instance, instance_of

Model = tuple[dict[str, Any], dict[str, Any]]


def _shooting(step: Callable[[Any, Any], Any], start: list[float], steps: int) -> tuple[Any, Any, Any, Any]:
    """Return the unknowns, the states, the controls and the defects, in a Python loop as users write it."""
    x, u = ca.MX.sym("x", len(start), steps), ca.MX.sym("u", 1, steps)
    before = [ca.DM(start), *ca.horzsplit(x)]
    return ca.veccat(x, u), x, u, ca.vertcat(*(before[k + 1] - step(before[k], u[k]) for k in range(steps)))


def _limits(x: Any, of_states: tuple[Any, Any], of_controls: tuple[float, float]) -> dict[str, Any]:
    states, steps = x.shape
    lower, upper = (
        np.append(np.tile(np.zeros(states) + own, steps), [control] * steps)
        for own, control in zip(of_states, of_controls, strict=True)
    )
    return {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}


def single_shooting() -> Model:
    """Calm Van der Pol's oscillator in 150 steps, with the controls as the only unknowns."""
    x, push = ca.SX.sym("x", 2), ca.SX.sym("push")
    y = x
    for _ in range(8):
        y = y + 0.005 * ca.vertcat(y[1], (1 - y[0] ** 2) * y[1] - y[0] + push)
    u = ca.MX.sym("u", 150)
    path = ca.Function("step", [x, push], [y]).mapaccum(150)([1, 0], u.T)
    nlp = {"x": u, "f": ca.sumsqr(path) + ca.sumsqr(u), "g": path[1, :].T}
    return nlp, {"lbx": -1, "ubx": 1, "lbg": -0.4}


def neural_dynamics() -> Model:
    """Three integrators in a row, disturbed by a network with two layers of 48."""
    random = np.random.default_rng(1)
    first, second, last = (ca.DM(random.normal(0, b**-0.5, (a, b))) for a, b in ((48, 4), (48, 48), (3, 48)))

    def step(x: Any, u: Any) -> Any:
        return (
            x + 0.1 * ca.vertcat(x[1:], u) + 0.03 * last @ ca.tanh(second @ ca.tanh(first @ ca.vertcat(x, u)))
        )

    w, x, u, defects = _shooting(step, [1, 0, 0], 50)
    return {"x": w, "f": ca.sumsqr(x) + 0.05 * ca.sumsqr(u), "g": defects}, _limits(x, (-9, 9), (-2, 2))


def stiff_integrator() -> Model:
    """Dose a substrate that binds quickly to an enzyme, so as to hold the product at a level; by CVODES."""
    c, dose = ca.SX.sym("c", 3), ca.SX.sym("dose")
    substrate, bound, product = ca.vertsplit(c)
    binding = 400 * (substrate * (1 - bound) - bound)
    dae = {"x": c, "u": dose, "ode": ca.vertcat(dose - binding, binding - 2 * bound, 2 * bound - product)}
    advance = ca.integrator("advance", "cvodes", dae, 0, 0.25)
    w, x, u, defects = _shooting(lambda x, u: advance(x0=x, u=u)["xf"], [0, 0, 0], 16)
    nlp = {"x": w, "f": ca.sumsqr(x[2, :] - 1) + 0.01 * ca.sumsqr(u), "g": defects}
    return nlp, _limits(x, (0, [9, 1, 9]), (0, 3)) | {"x0": 0.5}


def lookup_tables() -> Model:
    """Drive over hills with the least fuel; the slope and the engine's consumption are B-splines."""
    places, speeds, forces = np.linspace(-50, 5000, 60), np.linspace(0, 45, 8), np.linspace(-2, 3, 8)
    slope = ca.interpolant("slope", "bspline", [places], 0.4 * np.sin(places / 170))
    flows = np.outer(np.logaddexp(0, 2 * forces), 2 + speeds).ravel()
    fuel = ca.interpolant("fuel", "bspline", [speeds, forces], flows)

    def step(x: Any, u: Any) -> Any:
        return x + 0.5 * ca.vertcat(x[1], u - slope(x[0]) - 4e-4 * x[1] ** 2)

    w, x, u, defects = _shooting(step, [0, 20], 300)
    cost = 0.5 * ca.sum2(fuel(ca.vertcat(x[1, :], u))) - 2 * x[0, -1] + ca.sumsqr(x[1, :] - 20)
    guess = np.append(np.c_[10 * np.arange(1, 301), np.full(300, 20)], np.zeros(300))
    return {"x": w, "f": cost, "g": defects}, _limits(x, ([0, 1], [4900, 44]), (-1.5, 2.5)) | {"x0": guess}


def dense_regression() -> Model:
    """A logistic regression with 150 weights, none negative, on 500 samples."""
    random, weights = np.random.default_rng(2), ca.MX.sym("weights", 150)
    samples = random.normal(0, 1, (500, 150))
    labels = np.sign(samples @ random.uniform(0, 1, 150) + random.normal(0, 4, 500))
    losses = ca.log1p(ca.exp(-ca.DM(labels[:, None] * samples) @ weights))
    return {"x": weights, "f": ca.sum1(losses) + 0.1 * ca.sumsqr(weights)}, {"lbx": 0}


class Heavy(NamedTuple):
    model: Callable[[], Model]
    group: str = "Heavy models"

    @property
    def name(self) -> str:
        return self.model.__name__

    def build(self) -> Instance:
        return instance_of(*self.model())._replace(expand=False)


CASES = list(
    map(Heavy, (single_shooting, neural_dynamics, stiff_integrator, lookup_tables, dense_regression))
)
