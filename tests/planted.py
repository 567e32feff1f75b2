"""Seeded convex problems that are built around a known optimum, in units of any size."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

INF = np.inf
FAMILIES = ("lp", "qp", "kinks")


def planted(family, seed, decades=0):
    """Variables, rows and cost are each scaled by up to 10 to the ± `decades`.

    Returns the `nlp`, its `arguments`, and `error(x)`: the larger of the violation and the excess cost, in
    the units in which all the data are about 1.
    """
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    n = int(random.integers(2, 9))
    u, best = ca.SX.sym("u", n), random.normal(size=n) * (random.random(n) < 0.8)
    held = n if family == "lp" else int(random.integers(0, n))
    bounds = int(random.integers(0, held + 1))
    active, idle = held - bounds, int(random.integers(0, 3))
    equal = np.arange(active + idle) < random.integers(0, active + 1)
    normals = random.normal(size=(active + idle, n)) * (random.random((active + idle, n)) < 0.8)
    lam_g = np.r_[random.uniform(0.3, 3, active), np.zeros(idle)]
    lam_x = np.r_[random.choice([-1, 1], bounds) * random.uniform(0.3, 3, bounds), np.zeros(n - bounds)]
    f = -ca.dot(normals.T @ lam_g + lam_x, u)
    if family == "qp":
        root = random.normal(size=(n, n))
        f += ca.bilin(root.T @ root + 0.3 * np.eye(n), u - best, u - best) / 2
    if family == "kinks":
        misfit = random.normal(size=(n + 2, n)) @ (u - best)
        f += (ca.norm_1(misfit), ca.norm_inf(misfit), ca.sum1(ca.fmax(misfit, -0.5 * misfit)))[seed % 3]
    g = ca.DM(normals) @ u
    ubg = normals @ best + np.r_[np.zeros(active), np.ones(idle)]
    lbg = np.where(equal, ubg, -INF)
    far = np.where(random.random(n) < 0.5, 9, INF)
    lbx, ubx = np.where(lam_x < 0, best, best - far), np.where(lam_x > 0, best, best + far)
    start = (np.zeros(n), best + random.normal(0, 2, n), np.ones(n))[random.integers(3)]

    unit, weight, price = (10.0 ** random.integers(-decades, decades + 1, size) for size in (n, len(ubg), 1))
    if (start == 1).all():
        start = start / unit  # a guess that ignores the units
    x, plain = ca.SX.sym("x", n), ca.Function("plain", [u], [f, g])
    scaled_f, scaled_g = plain(x / unit)

    def error(x):
        cost, rows = (value.full().ravel() for value in plain(x / unit))
        outside = np.r_[lbg - rows, rows - ubg, lbx - x / unit, x / unit - ubx]
        return max(outside.max(), cost[0] - float(plain(best)[0]))

    limits = {"lbx": lbx * unit, "ubx": ubx * unit, "lbg": lbg * weight, "ubg": ubg * weight}
    return SimpleNamespace(
        nlp={"x": x, "f": price[0] * scaled_f, "g": ca.DM(weight) * scaled_g},
        arguments=limits | {"x0": start * unit},
        error=error,
    )
