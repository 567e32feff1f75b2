"""What is true of every result, over seeded problems, starts, units and limits."""

import warnings

import casadi as ca
import numpy as np
import pytest
from kkt import INF, pendulum
from planted import FAMILIES, planted

import casadi_penalty

INFEASIBLE, LIMIT = "Infeasible_Problem_Detected", "Maximum_Iterations_Exceeded"


def call(nlp, arguments, seen=None, **options):
    options |= {"print_level": 0} | ({} if seen is None else {"iteration_callback": seen.append})
    solver = casadi_penalty.nlpsol("solver", "penalty", nlp, options)
    return {key: value.full().ravel() for key, value in solver(**arguments).items()}, solver.stats()


def violations(g, arguments):
    return np.maximum(np.maximum(arguments["lbg"] - g, g - arguments["ubg"]), 0)


def wavy(seed):
    """Nonconvex, in other units, and feasible unless the seed is a multiple of 4."""
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 6), random.integers(1, 4)
    x, unit, weight = ca.SX.sym("x", n), *(10.0 ** random.integers(-3, 4, size) for size in (n, m))
    u = x / unit
    f = ca.sumsqr(u - random.normal(size=n)) / 4 + ca.sum1(ca.sin(random.normal(0, 2, (3, n)) @ u))
    g = weight * (ca.cos(random.normal(size=(m, n)) @ u) + (random.normal(size=(m, n)) @ u) ** 2)
    ubg = ca.Function("g", [x], [g])(random.normal(size=n) * unit).full().ravel()
    ubg[0] = -2 * weight[0] if seed % 4 == 0 else ubg[0]
    limits = {
        "lbg": np.where(random.random(m) < 0.4, ubg, -INF),
        "ubg": ubg,
        "lbx": -5 * unit,
        "ubx": 5 * unit,
    }
    nlp = {"x": x, "f": 10.0 ** random.integers(-3, 4) * f, "g": g}
    return nlp, limits | {"x0": random.normal(0, 2, n) * unit}


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("most", [0, 1, 2, 4, 9, 25, 1000])
def test_the_figures_of_any_result_are_those_of_its_point(hessian, most):
    statuses = set()
    for seed in range(24):
        nlp, arguments = wavy(seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The solution has f")
            found, stats = call(nlp, arguments, hessian=hessian, max_iter=most)
        x, f, g = (nlp[key] for key in "xfg")
        slopes = ca.gradient(f, x), ca.jtimes(g, x, ca.SX(found["lam_g"]), True)
        f, g, *slopes = (own.full().ravel() for own in ca.Function("model", [x], [f, g, *slopes])(found["x"]))
        assert found["f"] == pytest.approx(f, 1e-12) and found["g"] == pytest.approx(g, 1e-12)
        assert stats["inf_pr"] == pytest.approx(violations(found["g"], arguments).max(), 1e-12, 0)
        rounding = 1e-12 * np.abs(slopes).max()
        assert stats["inf_du"] == pytest.approx(np.abs(sum(slopes) + found["lam_x"]).max(), 1e-6, rounding)
        assert stats["iter_count"] <= most and not (stats["success"] and seed % 4 == 0)
        statuses.add(stats["return_status"])
    assert statuses >= ({"Solve_Succeeded", INFEASIBLE} if most == 1000 else {LIMIT})


@pytest.mark.parametrize("most", [1, 2, 3, 5, 8, 13, 30])
def test_a_limit_returns_the_best_point_so_far(most):
    """The guess itself gives way to a cheaper last iterate, from which another call gets further."""
    limited = 0
    for seed in range(40):
        (nlp, arguments), seen = wavy(seed), []
        found, stats = call(nlp, arguments, seen, max_iter=most)
        if stats["return_status"] != LIMIT:
            continue
        limited += 1
        own, outside = (
            violations(found["g"], arguments).sum(),
            [violations(p.g, arguments).sum() for p in seen],
        )
        if (
            min(outside[1:]) >= outside[0]
            and np.array_equal(found["x"], seen[-1].x)
            and seen[-1].f < seen[0].f
        ):
            continue
        assert own <= min(outside) + 1e-7 * max(1, np.abs(found["g"]).max())
        feasible = [point.f for point, amount in zip(seen, outside, strict=True) if amount == 0]
        assert found["f"][0] <= min(feasible, default=INF)
    assert limited


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_success_is_no_dearer_than_a_feasible_iterate_without_a_warning(hessian):
    for seed in range(80):
        (nlp, arguments), seen = wavy(seed), []
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found, stats = call(nlp, arguments, seen, hessian=hessian)
        feasible = [point.f for point in seen if not violations(point.g, arguments).any()]
        if feasible:
            assert stats["return_status"] != INFEASIBLE
            assert warned or found["f"][0] <= min(feasible) + 2e-3 * max(np.abs(feasible))


def test_infeasible_is_not_said_because_the_budget_ran_out():
    for seed in range(0, 40, 4):
        nlp, arguments = wavy(seed)
        _, whole = call(nlp, arguments)
        assert whole["return_status"] == INFEASIBLE
        assert whole["iter_count"] <= 4 * whole["attempts"][0]["iter_count"] + 1
        for most in range(0, whole["iter_count"], 3):
            assert call(nlp, arguments, max_iter=most)[1]["return_status"] == LIMIT


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("decades", [0, 3, 6])
@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_success_is_the_planted_optimum_in_any_units(family, decades, hessian):
    successes = 0
    for seed in range(50):
        case = planted(family, seed, decades)
        found, stats = call(case.nlp, case.arguments, hessian=hessian)
        successes += stats["success"]
        assert not stats["success"] or case.error(found["x"]) < 1e-4, seed
    assert successes >= {0: 50, 3: 45, 6: 30}[decades]


@pytest.mark.parametrize("seed", range(10))
def test_a_sensitivity_through_kinks_is_the_finite_difference(seed):
    random, x, p = np.random.default_rng(seed), ca.MX.sym("x", 3), ca.MX.sym("p", 2)
    misfit = random.normal(size=(5, 3)) @ x - random.normal(size=(5, 2)) @ p - random.normal(size=5)
    f = ca.sumsqr(x) / 2 + ca.norm_1(misfit[:3]) + ca.sum1(ca.fmax(misfit[3:], 0))
    solver = casadi_penalty.nlpsol("solver", "penalty", {"x": x, "p": p, "f": f}, {"print_level": 0})
    found, at = solver(p=p)["x"], random.normal(size=2)
    slope = ca.Function("slope", [p], [ca.jacobian(found, p)])(at).full()
    changes = [(solver(p=at + step)["x"] - solver(p=at - step)["x"]).full() for step in 1e-4 * np.eye(2)]
    assert slope == pytest.approx(np.hstack(changes) / 2e-4, abs=1e-3)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_start_next_to_a_minimum_ends_there(hessian):
    for seed in range(60):
        nlp, arguments = wavy(seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The solution has f")
            first, stats = call(nlp, arguments)
        if stats["success"]:
            unit = arguments["ubx"] / 5
            start = first["x"] + 1e-3 * unit * np.random.default_rng(seed).normal(size=len(unit))
            found, stats = call(nlp, arguments | {"x0": start}, hessian=hessian)
            assert stats["success"] and found["x"] / unit == pytest.approx(first["x"] / unit, abs=1e-4), seed


@pytest.mark.parametrize("seed", range(20))
def test_a_square_linear_system_takes_one_step_whatever_the_cost(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 30)
    x, matrix, root = ca.SX.sym("x", n), random.normal(size=(n, n)) + 3 * np.eye(n), random.normal(size=n)
    nlp = {"x": x, "f": (0, x[0], ca.sumsqr(x))[seed % 3], "g": ca.DM(matrix) @ (x - root)}
    found, stats = call(nlp, {"lbg": 0, "ubg": 0})
    assert stats["success"] and stats["iter_count"] == 1 and found["x"] == pytest.approx(root, abs=1e-6)


def test_constant_rows_play_no_part():
    nlp, arguments = pendulum(30, ca.SX)
    plain, stats = call(nlp, arguments)
    padded = nlp | {"g": ca.vertcat(nlp["g"], 0 * nlp["x"][:5])}
    found, padded_stats = call(padded, arguments | {"lbg": [0] * nlp["g"].numel() + [-INF] * 5})
    assert padded_stats["success"] and found["f"] == pytest.approx(plain["f"])
    assert padded_stats["iter_count"] <= stats["iter_count"] + 1


@pytest.mark.parametrize("unit", np.logspace(-12, 8, 41))
def test_a_minimax_fit_is_right_in_any_unit_or_fails(unit):
    t, w = np.linspace(0, 1, 21), ca.SX.sym("w", 2)
    found, stats = call({"x": w, "f": ca.norm_inf(w[0] + w[1] * t - unit * t**2) / unit}, {})
    assert found["f"] == pytest.approx(0.125, 1e-4) if stats["success"] else unit < 1e-6
