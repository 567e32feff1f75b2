"""Seeded families of awkward problems. A family maps a seed to (nlp, arguments, options)."""

import casadi as ca
import numpy as np
from kkt import INF, pendulum, rosenbrock

FAMILIES = {}


def family(count):
    def register(make):
        make.count, FAMILIES[make.__name__] = count, make
        return make

    return register


def equalities(x, f, g, x0, **limits):
    return {"x": x, "f": f, "g": g}, {"x0": x0, "lbg": 0, "ubg": 0} | limits, {}


@family(12)
def exponential_fit(seed):
    random, x, t = np.random.default_rng(seed), ca.SX.sym("x", 5), np.linspace(0, 3, 25)
    seen = 0.4 + 2 * np.exp(-1.3 * t) - 1.5 * np.exp(-2.2 * t) + 1e-3 * random.normal(size=25)
    misfit = x[0] + x[1] * ca.exp(-x[2] * t) + x[3] * ca.exp(-x[4] * t) - seen
    return {"x": x, "f": ca.sumsqr(misfit)}, {"x0": [0.5, 1.5, 1, -1, 2] * random.uniform(0.5, 2, 5)}, {}


@family(8)
def badly_scaled(seed):
    """After Powell: a valley whose curvatures are 16 decades apart."""
    x, steep = ca.SX.sym("x", 2), 10 ** (3.5 + seed / 7)
    f = (steep * x[0] * x[1] - 1) ** 2 + (ca.exp(-x[0]) + ca.exp(-x[1]) - 1 - 1 / steep) ** 2
    return {"x": x, "f": f}, {"x0": [0, 1]}, {}


@family(12)
def noisy(seed):
    """The cost is a small difference of large terms."""
    x = ca.SX.sym("x", 3)
    f = (rosenbrock(x) + 1e6 * ca.cos(x[0]) ** 2) + 1e6 * ca.sin(x[0]) ** 2 - 1e6
    return {"x": x, "f": f}, {"x0": np.random.default_rng(seed).uniform(0, 2, 3)}, {}


@family(8)
def beyond_rounding(seed):
    """No point meets the tolerance."""
    x, guess = ca.SX.sym("x", 3), np.random.default_rng(seed).uniform(0, 2, 3)
    return (
        {"x": x, "f": rosenbrock(x) + ca.sumsqr(ca.sin(x))},
        {"x0": guess},
        {"tol": 1e-20, "acceptable_iter": 0},
    )


@family(12)
def cubic_on_a_sphere(seed):
    """Off the sphere, the Lagrangian falls without end."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 6)
    f = -ca.sum1(ca.exp(random.normal(size=(4, 6)) @ x)) + ca.sum1(x**3)
    return equalities(x, f, ca.sumsqr(x) - 1, random.normal(size=6))


@family(12)
def next_to_a_minimum(seed):
    x = ca.SX.sym("x")
    return (
        {"x": x, "f": (x - 20) ** 2 - 300 * ca.cos(2 * np.pi * x)},
        {"x0": 20.01 + 0.01 * seed},
        {"hessian": "bfgs"},
    )


@family(8)
def cusp(seed):
    """Two discs touch in one point, where no multipliers exist."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 2)
    g = ca.vertcat(ca.sumsqr(x - [1, 2]), ca.sumsqr(x - [1, 0]))
    return {"x": x, "f": x[0], "g": g}, {"x0": random.normal(size=2), "ubg": 1}, {}


@family(8)
def nearly_parallel(seed):
    """The multipliers are a million times the cost's slope."""
    x = ca.SX.sym("x", 2)
    g = ca.vertcat(x[0] + x[1] - 1, x[0] + (1 + 10 ** (-4 - seed / 4)) * x[1] - 1)
    return equalities(x, x[1], g, [0, 1], lbx=-5, ubx=5)


@family(6)
def symmetric(seed):
    x = ca.SX.sym("x", 2 + seed)
    return equalities(x, 0, ca.vertcat(ca.sum1(x**3) - 1, x[1:] ** 3 - x[:-1] ** 3), 0)


@family(6)
def saddle(seed):
    x = ca.SX.sym("x", 2)
    return {"x": x, "f": x[0] ** 2 + (x[1] ** 2 - 1) ** 2}, {"x0": [1 + seed, 0]}, {}


@family(4)
def product_of_zeros(seed):
    x = ca.SX.sym("x", 3 + seed)
    return {"x": x, "f": -x[0] * x[1] * x[2]}, {"lbx": 0, "ubx": 1}, {}


@family(4)
def no_value_at_zero(seed):
    x = ca.SX.sym("x", 2 + seed)
    return {"x": x, "f": ca.sum1(x - ca.log(x))}, {}, {}


@family(6)
def swing_up_by_bfgs(seed):
    return *pendulum(30 + 10 * seed, ca.SX), {"hessian": "bfgs"}


def _trajectory(slope, start, end, lower, upper, steps, guess, horizon):
    """The least time by the trapezoidal rule. Entries of `end` may be None."""
    x, u, time = ca.SX.sym("x", len(start), steps + 1), ca.SX.sym("u", len(lower), steps + 1), ca.SX.sym("T")
    slopes = ca.hcat([ca.vertcat(*slope(x[:, k], u[:, k])) for k in range(steps + 1)])
    ends = [x[k, -1] - value for k, value in enumerate(end) if value is not None]
    g = ca.veccat(
        ca.diff(x, 1, 1) - time / (2 * steps) * (slopes[:, 1:] + slopes[:, :-1]), x[:, 0] - start, *ends
    )
    free = np.full(x.numel(), INF)
    limits = {"lbx": np.r_[-free, lower * (steps + 1), 0.01], "ubx": np.r_[free, upper * (steps + 1), 100]}
    x0 = np.r_[np.tile(guess, steps + 1), np.zeros(u.numel()), horizon]
    return equalities(ca.veccat(x, u, time), time, g, x0, **limits)


@family(10)
def car(seed):
    goal = np.random.default_rng(seed).uniform(-6, 6, 2)

    def slope(x, u):
        return x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * u[1], u[0]

    return _trajectory(slope, [0, 0, 0, 0], [*goal, 0, 0], [-1, -0.5], [1, 0.5], 20, [0, 0, 0, 0], 1 + seed)


@family(8)
def weak_pendulum(seed, least=0.5):
    def slope(x, u):
        return x[1], u[0] - ca.sin(x[0])

    limit = least + 0.05 * seed
    return _trajectory(slope, [0, 0], [np.pi, 0], [-limit], [limit], 30, [0, 0], 0.1)


@family(8)
def feeble_pendulum(seed):
    """It needs many swings, and from a short guess the first run crawls far from feasibility."""
    return weak_pendulum(0.4 * seed, 0.2)


@family(8)
def climb(seed):
    """With no thrust, which is the guess, it stalls."""

    def slope(x, u):
        return (
            x[1] * ca.sin(x[2]),
            8 * u[0] - 1e-3 * x[1] ** 2 - 9.81 * ca.sin(x[2]),
            0.01 * x[1] * u[1] - 9.81 * ca.cos(x[2]) / x[1],
        )

    return _trajectory(slope, [0, 50, 0], [200 + 50 * seed, 50, 0], [0, 0], [1, 1], 20, [0, 0, 0], 30)


@family(12)
def charges(seed):
    x = ca.SX.sym("x", 3, 6)
    f = sum(1 / ca.norm_2(x[:, i] - x[:, j]) for i in range(6) for j in range(i))
    return equalities(ca.vec(x), f, ca.sum1(x**2).T - 1, np.random.default_rng(seed).normal(size=18))


@family(6)
def long_valley(seed):
    x = ca.SX.sym("x", 2)
    return (
        {"x": x, "f": 10 ** (6 + seed / 4) * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2},
        {"x0": [-1.2, 1]},
        {},
    )


@family(12)
def ripples(seed):
    """The first step is almost infinite, since the start has negative curvature."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 2)
    f = ca.sin(2 * np.pi * (x[0] + x[1])) ** 2 + 1e-3 * ca.log(1 + ca.sumsqr(x))
    return equalities(x, f, x[0] - 2 * x[1], random.uniform(0.1, 0.15) * np.array([2, 0.1]))


@family(2)
def obstacle(seed):
    """A minimal surface in one dimension, whose contact set takes long to find."""
    size = 1100 + 300 * seed
    x, slope, t = ca.SX.sym("x", size + 1), ca.SX.sym("slope", size), np.linspace(0, 1, size + 1)
    floor = np.maximum(np.sin(9 * t) * np.sin(np.pi * t), 0)
    limits = {"lbx": np.r_[floor, [-3] * size], "ubx": np.r_[0, [INF] * (size - 1), 1e-9, [3] * size]}
    g = ca.diff(x) - ca.sinh(slope) / size
    return equalities(ca.vertcat(x, slope), ca.sum1(ca.cosh(slope)) / size, g, 0, **limits)


@family(8)
def docking(seed):
    """An engine that needs time to warm up is guessed to be off."""

    def slope(x, u):
        return x[1], x[2] * u[0] - 1, 0.5

    return _trajectory(slope, [0, 0, 0], [1 + seed, 0, None], [0], [1], 20, [0, 0, 0], 0.1)


@family(3)
def rate_fit(seed):
    """A fit by Euler's method, on meshes of 200 to 3,200 intervals."""
    steps = 200 * 4**seed
    x, k, t = ca.SX.sym("x", 2, steps + 1), ca.SX.sym("k", 2), np.linspace(0, 1, 11)
    slope = ca.vertcat(-k[0] * x[0, :-1] ** 2, k[0] * x[0, :-1] ** 2 - k[1] * x[1, :-1])
    seen = np.array([1 / (1 + 12 * t), 4 * t * np.exp(-6 * t)])
    g = ca.veccat(ca.diff(x, 1, 1) - slope / steps, x[:, 0] - [1, 0])
    return equalities(ca.veccat(x, k), ca.sumsqr(x[:, :: steps // 10] - seen), g, 0.5)


@family(30)
def record_fit(seed):
    """Four parameters of a driven spring, badly guessed. The cost of the true ones is near 1."""
    random, steps, h = np.random.default_rng(seed), 400, 0.02
    x, k, push = ca.SX.sym("x", 2), ca.SX.sym("k", 4), ca.SX.sym("push")
    speed = x[1] + h * (push - k[1] * x[1] - k[2] * x[0] - k[3] * x[0] ** 3) / k[0]
    step = ca.Function("step", [x, push, k], [ca.vertcat(x[0] + h * speed, speed)])
    drive, states = random.normal(0, 4, (1, steps)), ca.SX.sym("states", 2, steps + 1)
    seen = step.mapaccum(steps)(0, drive, [0.06, 0.15, 3, 7]).full()[0] + random.normal(0, 0.01, steps)
    g = ca.vec(states[:, 1:] - step.map(steps)(states[:, :-1], drive, k))
    cost = ca.sumsqr(states[0, 1:] - seen[None]) / (steps * 0.01**2)
    guess = np.r_[0, 0, np.c_[seen, 0 * seen].ravel(), 1, 1, 1, 1]
    return equalities(ca.veccat(states, k), cost, g, guess, lbx=[-INF] * states.numel() + [1e-3] * 4)


@family(4)
def sounding_rocket(seed):
    """Goddard's, on fine meshes. Its height can be had for a small violation of every interval's dynamics."""
    steps = 1100 + 200 * seed
    x, thrust, h = ca.SX.sym("x", 3, steps + 1), ca.SX.sym("thrust", 1, steps + 1), ca.SX.sym("h")
    (height, speed, mass), t = ca.vertsplit(x), np.linspace(0, 1, steps + 1)
    drag = 310 * speed**2 * ca.exp(500 * (1 - height))
    slope = ca.vertcat(speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust)
    defects = ca.diff(x, 1, 1) - h / 2 * (slope[:, 1:] + slope[:, :-1])
    return equalities(
        ca.veccat(x, thrust, h),
        -height[-1],
        ca.veccat(defects, x[:, 0] - [1, 0, 1], mass[-1] - 0.6),
        np.r_[np.c_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t].ravel(), 1.75 + 0 * t, 1 / steps],
        lbx=[1, 0, 0.6] * (steps + 1) + [0] * (steps + 2),
        ubx=[INF, INF, 1] * (steps + 1) + [3.5] * (steps + 1) + [INF],
    )


@family(8)
def upstream(seed):
    """A boat drifts away from its goal until it has gathered speed."""

    def slope(x, u):
        return x[1] - 1, 0.2 * u[0]

    return _trajectory(slope, [0, 0], [0.3 + 0.1 * seed, None], [-1], [1], 20, [0, 0], 1.5)


@family(4)
def power_fit(seed):
    """A long valley, along which the variables outgrow their scaling."""
    random, x, t = np.random.default_rng(seed), ca.SX.sym("x", 3), np.arange(1, 4)
    misfit = x[0] + x[1] * x[2] ** t - [0.032, 0.056, 0.099]
    return {"x": x, "f": ca.sumsqr(misfit)}, {"x0": [1.2, -1.2, 0.98] * random.uniform(0.99, 1.01, 3)}, {}


def slew(angle):
    """A quaternion with a unit norm at every node."""
    steps, axis = 20, np.array([2, -1, 2]) / 3
    q, rate = ca.SX.sym("q", 4, steps + 1), ca.SX.sym("rate", 3, steps)
    rows = [q[:, 0] - [1, 0, 0, 0], q[1:, -1] - np.sin(angle / 2) * axis, ca.sum1(q**2).T - 1]
    for k in range(steps):
        # The midpoint rule keeps the norm, so the rows on it repeat the dynamics.
        middle, w = (q[:, k] + q[:, k + 1]) / 2, rate[:, k] / (2 * steps)
        turn = ca.vertcat(-ca.dot(middle[1:], w), middle[0] * w + ca.cross(middle[1:], w))
        rows.append(q[:, k + 1] - q[:, k] - turn)
    x0 = [1, 0, 0, 0] * (steps + 1) + [0] * (3 * steps)
    return equalities(ca.veccat(q, rate), ca.sumsqr(rate) / steps, ca.vertcat(*rows), x0)
