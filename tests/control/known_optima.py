"""Random control problems whose optima are known, each stated in random units.

Most pair a role with a shape. A shape is a positive function on [0, 1], such as a step or a table. A role
puts it into the dynamics, the cost or a limit, as a function of the state or of time, so that the optimum is
a quadrature of it.
"""

from functools import partial

import casadi as ca
import numpy as np
from scipy.optimize import minimize_scalar

from casadi_penalty import FreeTime, Ocp, Samples

FINE = (np.arange(400_000) + 0.5) / 400_000


class Draw:
    """Draws a problem's numbers, and declares it in other units, about other origins and with a weight."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.length, self.force, self.weight = 10.0 ** self.random.choice([0, 0, -8, -4, 3, 5], 3)
        self.origin = self.random.choice([0, 0, -273, 5e3])
        self._symbols = {}

    def __call__(self, low, high):
        return float(low * (high / low) ** self.random.uniform())

    def over(self, T):
        self.ocp = Ocp(T=T)
        return self.ocp

    def state(self, name, start, end=None, most=None):
        start, end, most = (v if v is None else (v + self.origin) * self.length for v in (start, end, most))
        symbol = self.ocp.state(name, start=start, end=end, bounds=(None, most))
        plain = symbol / self.length - self.origin
        self._symbols[plain.element_hash()] = symbol
        return plain

    def control(self, least=-np.inf, most=np.inf, guess=0):
        bounds = least * self.force, most * self.force
        return self.ocp.control("u", bounds=bounds, guess=guess * self.force) / self.force

    def rate(self, state, rate):
        self.ocp.set_der(self._symbols[state.element_hash()], rate * self.length)

    def least(self, cost, optimum):
        self.ocp.add_objective(self.weight * cost)
        return self.ocp, self.weight * optimum


def step(d, s):
    return ca.if_else(s > d(0.15, 0.85), d(1.5, 4) ** d.random.choice([-1, 1]), 1)


def window(d, s):
    opens = d(0.2, 0.6)
    return ca.if_else(ca.logic_and(s >= opens, s <= opens + d(0.004, 0.3)), d(0.2, 0.6), 1)


def signum(d, s):
    return 1 + d(0.2, 0.6) * ca.sign(d(0.2, 0.8) - s)


def stairs(d, s):
    return 1 + d(0.1, 0.5) * ca.floor(d(2.1, 5.9) * s + 0.3)


def square_wave(d, s):
    return 1 + d(0.3, 1) * (ca.sin(d(8, 30) * s + 1) > 0)


def ramp(d, s):
    return ca.fmin(ca.fmax(1 + d(2, 30) * (s - d(0.2, 0.6)), 1), d(1.3, 3))


def vee(d, s):
    return d(0.2, 1) + ca.fabs(s - d(0.2, 0.8))


def dip(d, s):
    return 1 - d(0.5, 0.8) * ca.exp(-(((s - d(0.2, 0.8)) / d(0.003, 0.05)) ** 2))


def table(kind, d, s):
    grid, values = np.linspace(0, 1, 9), d.random.uniform(1, 2, 9)
    if kind == "own":
        return d.ocp.table([grid], values, s)
    return d.ocp.call(ca.interpolant("shape", kind, [grid], values), s)


def slots(d):
    values = d.random.uniform(0.5, 2, d.random.choice([7, 96, 500]))
    return values, values[(FINE * len(values)).astype(int)]


def samples(d):
    values = np.ones(d.random.choice([30, 601]))
    values[d.random.integers(len(values), size=4)] = d(2, 20)
    at = np.linspace(0, 1, len(values))
    return Samples(values, t=at), np.interp(FINE, at, values)


def function(d):
    at, rise = d(0.2, 0.8), d(0.5, 3)

    def value(t):
        return 1 + rise * (t > at) + np.sin(5 * t) / 2

    return value, value(FINE)


SHAPES = {own.__name__: own for own in (step, window, signum, stairs, square_wave, ramp, vee, dip)}
SHAPES |= {f"{kind}_table": partial(table, kind) for kind in ("own", "linear", "bspline")}
DATA = {own.__name__: own for own in (slots, samples, function)}


def shaped(d, shape, argument):
    """Return a shape as an expression, and its values all over [0, 1]."""
    if shape in DATA:
        given, values = DATA[shape](d)
        return d.ocp.parameter("data", varying=True, value=given), values
    twin = Draw(0)
    twin.random.bit_generator.state, twin.ocp = d.random.bit_generator.state, Ocp()
    s = twin.ocp.t
    values = ca.Function("shape", [s], [SHAPES[shape](twin, s)]).map(len(FINE[5::10]))(FINE[5::10])
    return SHAPES[shape](d, argument), values.full().ravel()


def gain_by_state(shape, d):
    ocp, x, u = d.over(T := d(0.5, 20)), d.state("x", 0, 1), d.control(guess=1 / T)
    gain, values = shaped(d, shape, x)
    d.rate(x, gain * u)
    return d.least(ocp.integral(u**2), np.mean(1 / values) ** 2 / T)


def toll_by_state(shape, d):
    ocp, x, u = d.over(FreeTime(1, lower=0.05)), d.state("x", 0, 1), d.control(guess=1)
    toll, values = shaped(d, shape, x)
    d.rate(x, u)
    return d.least(ocp.integral(u**2 + toll), 2 * np.mean(np.sqrt(values)))


def limit_by_state(shape, d):
    ocp, x, u = d.over(FreeTime(2, lower=0.05)), d.state("x", 0, 1), d.control(0, guess=0.5)
    limit, values = shaped(d, shape, x)
    d.rate(x, u)
    ocp.subject_to(u <= limit)
    return d.least(ocp.T, np.mean(1 / values))


def gain_by_time(shape, d):
    ocp, x, u = d.over(1), d.state("x", 0, 1), d.control()
    gain, values = shaped(d, shape, ocp.t)
    d.rate(x, gain * u)
    return d.least(ocp.integral(u**2), 1 / np.mean(values**2))


def price_by_time(shape, d):
    ocp, x, u = d.over(1), d.state("x", 0, 1), d.control()
    price, values = shaped(d, shape, ocp.t)
    d.rate(x, u)
    return d.least(ocp.integral(price * u**2), 1 / np.mean(1 / values))


def limit_by_time(shape, d):
    ocp, x, u = d.over(1), d.state("x", 0), d.control(0)
    limit, values = shaped(d, shape, ocp.t)
    d.rate(x, u)
    ocp.subject_to(u <= limit)
    return d.least(-ocp.at_tf(x), -np.mean(values))


def ceiling_by_time(shape, d):
    """A level that can only rise must stay below all of the ceiling that is still to come."""
    ocp, x, u = d.over(1), d.state("x", 0), d.control(0, 5)
    ceiling, values = shaped(d, shape, ocp.t)
    d.rate(x, u)
    ocp.subject_to(x <= ceiling)
    t = (np.arange(len(values)) + 0.5) / len(values)
    room = np.minimum.accumulate(values[::-1])[::-1]
    return d.least(-ocp.integral(x), -np.mean(5 * t + np.minimum.accumulate(room - 5 * t).clip(None, 0)))


def wind_by_free_time(shape, d):
    """The horizon is free, and ends somewhere within the shape."""
    ocp, x, u = d.over(FreeTime(0.5, lower=0.05, upper=1)), d.state("x", 0, 1), d.control(0, 1)
    wind, values = shaped(d, shape, ocp.t)
    d.rate(x, u + wind)
    t = np.arange(1, len(values) + 1) / len(values)
    return d.least(ocp.T, np.interp(1, t + np.cumsum(values) / len(values), t))


def riccati(d):
    pole, T = d(0.1, 300) * d.random.choice([-1, -1, 0.01]), d(1, 1000)
    ocp, x, u = d.over(T), d.state("x", 1), d.control()
    d.rate(x, pole * x + u)
    root = np.hypot(pole, 1)
    return d.least(ocp.integral(x**2 + u**2), 1 / (root / np.tanh(root * T) - pole))


def swing(d):
    """Each half period takes 2 off the amplitude."""
    halves = d.random.integers(1, 5)
    ocp = d.over(FreeTime(3.5 * halves, lower=0.1))
    x, v, u = d.state("x", 2 * halves, 0), d.state("v", 0, 0), d.control(-1, 1)
    d.rate(x, v)
    d.rate(v, u - x)
    return d.least(ocp.T, np.pi * halves)


def speed_limit(d):
    far, top, ocp = d(2, 200), d(0.2, 1.2), d.over(FreeTime(10, lower=0.1))
    x, v, u = d.state("x", 0, far), d.state("v", 0, 0, top), d.control(-1, 1)
    d.rate(x, v)
    d.rate(v, u)
    return d.least(ocp.T, far / top + top)


def singular_arc(d):
    first, ocp = d(0.2, 2), d.over(d(3, 500))
    x, u = d.state("x", first), d.control(-1, 1)
    d.rate(x, u)
    return d.least(ocp.integral(x**2), first**3 / 3)


def overdraft(d):
    first, dear, ocp = d(0.5, 2), d(1, 9), d.over(d(3, 300))
    x, u = d.state("x", -first), d.control(-1, 1)
    d.rate(x, u)
    return d.least(ocp.integral(ca.fmax(x, -dear * x)), dear * first**2 / 2)


def saturation(d):
    cap, T = d(0.2, 3), d(1, 30)
    ocp, x, u = d.over(T), d.state("x", 0), d.control()
    d.rate(x, ca.fmin(u, cap))
    return d.least(ocp.integral(u**2) - 2 * ocp.at_tf(x), T * (min(cap, 1) ** 2 - 2 * min(cap, 1)))


def clipped_thrust(d):
    """Beyond its clipping the control has no slope to follow."""
    far, ocp = d(0.5, 20), d.over(FreeTime(3, lower=0.1))
    x, v, u = d.state("x", 0, far), d.state("v", 0, 0), d.control(-3, 3)
    d.rate(x, v)
    d.rate(v, ca.fmin(ca.fmax(u, -1), 1))
    return d.least(ocp.T, 2 * np.sqrt(far))


def brake(d):
    """Up to 1 and back, with a brake that is stronger than the engine."""
    strength, ocp = d(1.5, 5), d.over(2)
    x, u = d.state("x", 0, 0), d.control()
    d.rate(x, ca.if_else(u < 0, strength * u, u))
    ocp.subject_to(ocp.at(x, 1) == 1)
    return d.least(ocp.integral(u**2), 1 + strength**-2)


def friction(d):
    """The velocity reverses against dry friction, too fast to stick."""
    grip, ocp = d(0.05, 0.8), d.over(1)
    v, u = d.state("v", -1, 1), d.control()
    d.rate(v, u - grip * ca.sign(v))
    best = minimize_scalar(
        lambda s: (1 - grip * s) ** 2 / s + (1 + grip * (1 - s)) ** 2 / (1 - s), bounds=(0, 1)
    )
    return d.least(ocp.integral(u**2), best.fun)


def lag(d):
    delay, times, ocp = d(0.3, 2.5), np.linspace(0.4, 6, 15), d.over(6)
    x, fitted = d.state("x", 0), ocp.variable("lag", bounds=(0, 4), guess=1)
    d.rate(x, (ocp.t > fitted) - x)
    misfit = ocp.at(x, times).T - (1 - np.exp(-(times - delay).clip(0)))[None]
    return d.least(0.01 + ca.sumsqr(misfit), 0.01)


def burn(d):
    """When to light a motor and when to cut it, so as to arrive at a given place and speed."""
    on, length, ocp = d(0.3, 1.5), d(0.2, 1), d.over(3)
    x, v = d.state("x", 0), d.state("v", 0, length)
    lit, cut = ocp.variable("lit", bounds=(0, 3), guess=1), ocp.variable("cut", bounds=(0, 3), guess=2)
    d.rate(x, v)
    d.rate(v, ca.if_else(ocp.t > lit, 1, 0) * (ocp.t < cut))
    return d.least(0.1 + (ocp.at_tf(x) - length * (3 - on - length / 2)) ** 2, 0.1)


def set_point(d):
    """The level at which the inflow drops is the unknown."""
    level, slow, ocp = d(0.3, 1.5), d(0.1, 0.6), d.over(2)
    x, chosen = d.state("x", 0), ocp.variable("level", bounds=(0.05, 1.9), guess=1)
    d.rate(x, ca.if_else(x < chosen, 1, slow))
    return d.least(0.01 + (ocp.at_tf(x) - level - slow * (2 - level)) ** 2, 0.01)


def peak(d):
    demand, ocp = d.random.uniform(0, 1, d.random.choice([24, 288])), d.over(1)
    x, u, top = d.state("x", 0, extra := d(0.05, 0.4)), d.control(0), ocp.variable("top")
    d.rate(x, u)
    ocp.subject_to(u + ocp.parameter("demand", varying=True, value=demand) <= top)
    levels = np.linspace(demand.min(), 2, 20001)
    filled = np.interp(extra, (levels[:, None] - demand).clip(0).mean(axis=1), levels)
    return d.least(top, max(filled, demand.max()))


def small_difference(d):
    """The cost is what is left of two large terms."""
    left, ocp = d(1e-3, 1e-1), d.over(5)
    x, u = d.state("x", 1), d.control()
    d.rate(x, u)
    return d.least(ocp.integral(x**2 + u**2) - np.tanh(5) + left, left)


BY_STATE = gain_by_state, toll_by_state, limit_by_state
BY_TIME = gain_by_time, price_by_time, limit_by_time, ceiling_by_time
OTHERS = riccati, swing, speed_limit, singular_arc, overdraft, saturation, brake, friction, lag, burn
OTHERS += set_point, peak, small_difference, clipped_thrust
PAIRS = [(role, shape) for role in (*BY_STATE, *BY_TIME, wind_by_free_time) for shape in SHAPES]
PAIRS += [(role, shape) for role in BY_TIME for shape in DATA]
PAIRS += [(wind_by_free_time, "samples"), (wind_by_free_time, "function")]
FAMILIES = {f"{role.__name__}-{shape}": partial(role, shape) for role, shape in PAIRS}
FAMILIES |= {own.__name__: own for own in OTHERS}


def drawn(family, seed):
    """Return an Ocp and its optimum."""
    return FAMILIES[family](Draw([seed, *family.encode()]))
