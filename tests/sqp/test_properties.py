"""Seeded random problems, built around a known KKT point."""

import casadi as ca
import numpy as np
import pytest
from kkt import INF, solve, solved


def planted(seed):
    """Return a strictly convex problem, its arguments, and its solution's x, lam_x and lam_g."""
    random = np.random.default_rng(seed)
    n = random.integers(4, 16)
    equalities, active, idle = random.integers(0, n // 3 + 1, 3)
    m = equalities + active + idle + 1
    x, wanted, normals = ca.SX.sym("x", n), random.normal(size=n), random.normal(size=(m, n))
    lam_g = np.r_[random.normal(size=equalities), random.uniform(0.1, 3, active), np.zeros(idle + 1)]
    lam_x = np.zeros(n)
    lam_x[: n // 4] = random.choice([-1, 1], n // 4) * random.uniform(0.1, 3, n // 4)
    d = x - wanted
    bends = (np.arange(m) >= equalities) * random.random(m)
    g = normals @ d + bends * ca.sumsqr(d) / n
    f = ca.sum1(ca.cosh(d)) + ca.sumsqr(random.normal(size=(2, n)) @ d) - ca.dot(normals.T @ lam_g + lam_x, d)
    arguments = {
        "x0": wanted + random.normal(0, 2, n),
        "lbx": np.where(lam_x < 0, wanted, wanted - 9),
        "ubx": np.where(lam_x > 0, wanted, INF),
        "lbg": np.where(np.arange(m) < equalities, 0, -INF),
        "ubg": np.where(np.arange(m) < equalities + active, 0, 1.0),
    }
    return {"x": x, "f": f, "g": g}, arguments, (wanted, lam_x, lam_g)


@pytest.mark.parametrize(
    "options", [{}, {"hessian": "bfgs"}, {"rule": "classic"}, {"rule": "paper"}], ids=str
)
@pytest.mark.parametrize("seed", range(20))
def test_the_planted_point_is_found(seed, options):
    nlp, arguments, wanted = planted(seed)
    run = solved(nlp, options, **arguments)
    for found, known in zip((run.x, run.lam_x, run.lam_g), wanted, strict=True):
        assert found == pytest.approx(known, abs=1e-5)


@pytest.mark.parametrize("change", ["permute", "rescale", "duplicate"])
@pytest.mark.parametrize("seed", range(20))
def test_restating_the_rows_leaves_the_answer_alone(seed, change):
    nlp, arguments, (wanted, _, lam_g) = planted(seed)
    random, m = np.random.default_rng(seed), len(lam_g)
    order = {
        "permute": random.permutation(m),
        "rescale": np.arange(m),
        "duplicate": np.tile(np.arange(m), 3),
    }[change]
    weight = 10.0 ** random.integers(-6, 7, m) if change == "rescale" else np.ones(len(order))
    arguments |= {name: arguments[name][order] * weight for name in ("lbg", "ubg")}
    run = solved(nlp | {"g": nlp["g"][order.tolist()] * weight}, **arguments)
    assert run.x == pytest.approx(wanted, abs=1e-6)
    assert np.bincount(order, run.lam_g * weight) == pytest.approx(lam_g, abs=1e-5)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_success_always_survives_an_independent_check(hessian):
    """These are nonconvex, and may be infeasible, unbounded or undefined. `solve` checks each success."""
    statuses = []
    for seed in range(120):
        random, x = np.random.default_rng(seed), ca.SX.sym("x", 4)
        shapes = [
            ca.sin,
            ca.exp,
            ca.log,
            ca.sqrt,
            lambda v: ca.if_else(v < 0, -v, v),  # fabs would be lifted, and solved at its kink
            lambda v: v**2,
            lambda v: v**3,
            lambda v, x=x: v * x[0],
        ]
        terms = [shapes[random.integers(8)](ca.dot(random.normal(size=4), x) + 1) for _ in range(8)]
        nlp = {
            "x": x,
            "f": terms[0] + terms[1] + 0.1 * ca.sumsqr(x),
            "g": ca.vertcat(*terms[2:5]) - ca.vertcat(*terms[5:]),
        }
        limits = {"lbg": [0, 0, -INF], "ubg": [0, INF, 1], "lbx": [-INF, -3, -3, 0]}
        statuses.append(solve(nlp, {"hessian": hessian, "max_iter": 200}, **limits).status)
    assert statuses.count("Solve_Succeeded") >= 50 and len(set(statuses)) >= 3
