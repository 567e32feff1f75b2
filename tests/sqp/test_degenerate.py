"""Dependent rows, ill-conditioned fits, noise and tiny rows: the right answer, soon, under the right word."""

import casadi as ca
import numpy as np
import pytest
from kkt import INF, solve, solved
from stubborn import slew

ZERO = {"lbg": 0, "ubg": 0}


@pytest.mark.parametrize("seed", range(10))
def test_a_rotation_with_all_nine_rows_is_the_polar_factor(seed):
    random, matrix = np.random.default_rng(seed), ca.SX.sym("R", 3, 3)
    target = np.eye(3) + 0.4 * random.normal(size=(3, 3))
    target *= np.sign(np.linalg.det(target))
    nlp = {"x": ca.vec(matrix), "f": ca.sumsqr(matrix - target), "g": ca.vec(matrix.T @ matrix - np.eye(3))}
    run = solved(nlp, x0=(np.eye(3) + 0.1 * random.normal(size=(3, 3))).ravel(), **ZERO)
    left, _, right = np.linalg.svd(target)
    assert pytest.approx(left @ right, abs=1e-6) == run.x.reshape(3, 3).T
    assert run.iterations <= 25 and abs(run.lam_g).max() < 100


@pytest.mark.parametrize("angle", [0.5, 1.5, 2.5])
def test_a_slew_with_a_unit_norm_at_every_node_turns_at_a_constant_rate(angle):
    steps, (nlp, arguments, _) = 20, slew(angle)
    run = solved(nlp, **arguments)
    assert run.f == pytest.approx((4 * steps * np.tan(angle / (4 * steps))) ** 2, rel=1e-6)
    assert run.iterations <= 50


def test_a_pool_with_redundant_balances_from_zero_flow():
    """Haverly's network, with shares and paths. Its local optima are 0, -100 and -400."""
    share, flow, direct, path = (
        ca.SX.sym(name, *shape) for name, shape in zip("sfdp", [[2]] * 3 + [[2, 2]], strict=True)
    )
    sold = ca.sum1(path).T + direct
    equal = ca.veccat(ca.sum1(share) - 1, path - share @ flow.T, ca.sum1(path).T - flow)
    under = ca.vertcat(path.T @ [3, 1] + 2 * direct - sold * [2.5, 1.5], sold - [100, 200])
    cost = ca.dot(ca.sum2(path), [6, 16]) + 10 * ca.sum1(direct) - ca.dot(sold, [9, 15])
    nlp = {"x": ca.veccat(share, flow, direct, path), "f": cost, "g": ca.vertcat(equal, under)}
    run = solved(nlp, lbx=0, lbg=[0] * 7 + [-INF] * 4, ubg=0)
    assert min(abs(run.f - optimum) for optimum in (0, -100, -400)) < 1e-5 and run.iterations <= 50


@pytest.mark.parametrize("rates", [(0.012, 0.024), (0.01, 0.03), (0.008, 0.02)])
def test_a_fit_of_two_close_exponentials_does_not_crawl(rates):
    x, t = ca.SX.sym("x", 5), np.arange(0, 330, 10.0)

    def curve(v):
        return v[0] + v[1] * ca.exp(-t * v[3]) + v[2] * ca.exp(-t * v[4])

    run = solved(
        {"x": x, "f": ca.sumsqr(curve(x) - curve([0.4, 1.9, -1.5, *rates]))}, x0=[0.5, 1.5, -1, 0.01, 0.02]
    )
    assert run.f < 1e-10 and run.iterations <= 120


@pytest.mark.parametrize("steps", [26, 30, 36, 50, 80])
def test_a_path_that_starts_on_a_ridge_goes_round_it(steps):
    """Shifted steps near the saddle only linearly, at a rate that depends on the shift found."""
    path = ca.SX.sym("path", 2, steps + 1)
    hill = 8 * ca.sum2(ca.exp(-4 * ca.sum1(path**2))) / steps
    nlp = {
        "x": ca.vec(path),
        "f": steps * ca.sumsqr(ca.diff(path, 1, 1)) / 8 + hill,
        "g": ca.vec(path[:, [0, -1]]),
    }
    ends = [-1, 0, 1, 0]
    run = solved(nlp, x0=np.linspace([-1, 0], [1, 0], steps + 1).ravel(), lbg=ends, ubg=ends)
    assert abs(run.x[1::2]).max() > 0.5 and run.iterations <= 120


def test_noise_above_tol_is_acceptable():
    x = ca.SX.sym("x", 2)
    rounded = ca.vertcat(x[0] + x[1] - 1, x[0] - x[1], x[0] - 0.5 - 2e-7)
    run = solve({"x": x, "f": 0, "g": rounded}, **ZERO)
    assert run.status == "Solved_To_Acceptable_Level" and run.stats["success"]
    assert run.x == pytest.approx(0.5, abs=1e-6) and run.iterations <= 50
    strict = solve({"x": x, "f": 0, "g": rounded}, {"acceptable_tol": 1e-8}, **ZERO)
    assert strict.status == "Infeasible_Problem_Detected"


def true_successes(run, seeds, most_cost):
    """Count the seeds that succeed. The least cost is 0, and each success must be near it."""
    costs = [own.f for own in map(run, map(np.random.default_rng, range(seeds))) if own.stats["success"]]
    assert all(cost < most_cost for cost in costs), max(costs)
    return len(costs)


@pytest.mark.filterwarnings("ignore:The solution has f")
def test_a_small_slope_in_poor_units_is_not_accepted_while_the_cost_still_falls():
    def run(random):
        z, units = ca.SX.sym("z", 4), 10 ** np.r_[-5, 0, random.uniform(5, 6.5, 2)]
        error, normal = z / units - random.normal(size=4), random.normal(size=4)
        row = ca.dot(normal, error) + 0.1 * ca.sumsqr(error)
        cost = ca.sum1(ca.cosh(error) - 1) - ca.dot(normal, error)
        return solve({"x": z, "f": 0.03 * cost, "g": row}, {"retry": False}, ubg=0)

    assert true_successes(run, 300, most_cost=1e-5) > 200


@pytest.mark.filterwarnings("ignore:The solution has f")
def test_wild_multipliers_on_the_way_excuse_no_residual():
    def run(random):
        z, units = ca.SX.sym("z", 5), 10 ** np.r_[-5.5, -1, random.uniform(3.5, 6, 3)]
        error, rows = z / units - random.normal(size=5), random.normal(size=(7, 5))
        cost = ca.sumsqr(random.normal(size=(5, 5)) @ error) - ca.sum1(rows[:3] @ error)
        g = (rows @ error - (np.arange(7) > 2)) * 10 ** random.uniform(-6, 6, 7)
        return solve({"x": z, "f": 1e-5 * cost, "g": g}, {"hessian": "bfgs"}, ubg=0)

    assert true_successes(run, 600, most_cost=1e-8) > 400


@pytest.mark.filterwarnings("ignore:The solution has f")
def test_nor_do_they_where_the_cost_reaches_a_variable_through_rows_alone():
    def run(random):
        z, units = ca.SX.sym("z", 12), 10 ** np.r_[-5, 0, random.uniform(-6, 6, 9), 5.8]
        error, rows = z / units - random.normal(size=12), random.normal(size=(6, 6))
        mixing, forces = random.normal(size=(6, 6)) + 2 * np.eye(6), rows[:3].sum(axis=0)
        cost = ca.sumsqr(error[:6]) - ca.dot(np.linalg.solve(mixing.T, forces), error[:6])
        g = ca.vertcat(mixing @ error[6:] - error[:6], rows @ error[6:] - (np.arange(6) > 2))
        nlp = {"x": z, "f": 1e-5 * cost, "g": g * 10 ** random.uniform(-3, 6, 12)}
        return solve(nlp, lbg=[0] * 6 + [-INF] * 6, ubg=0)

    assert true_successes(run, 600, most_cost=1e-8) > 550


def test_a_constant_limit_on_the_violation_binds_acceptable_points_too():
    x = ca.SX.sym("x")
    run = solve({"x": x, "f": 0, "g": ca.vertcat(x - 1, x - 1 - 2e-7)}, {"constr_viol_tol": 1e-9}, **ZERO)
    assert not run.stats["success"]


@pytest.mark.parametrize("base", [1e-2, 1e-5, 1e-7])
def test_a_row_of_tiny_terms_is_met_beside_them(base):
    """The pH of a strong base."""
    h, oh = ca.vertsplit(x := ca.SX.sym("x", 2))
    run = solved({"x": x, "f": 0, "g": ca.vertcat(h * oh - 1e-14, h + base - oh)}, x0=1e-3, lbx=0, **ZERO)
    assert run.x[0] == pytest.approx(2e-14 / (base + np.sqrt(base**2 + 4e-14)), rel=1e-3)


def test_equations_whose_variables_run_off_are_given_up_soon():
    x = ca.SX.sym("x", 2)
    run = solve({"x": x, "f": 0, "g": ca.vertcat(1 + 1 / (1 + x[0] ** 2), x[1] - 300 * x[0])}, x0=1, **ZERO)
    assert not run.stats["success"] and run.status != "Maximum_Iterations_Exceeded"
    assert run.stats["attempts"][0]["iter_count"] <= 60


@pytest.mark.parametrize("seed", range(6))
def test_a_run_that_creeps_along_a_ridge_with_a_gentle_slope_leaves_it(seed):
    """The shift that the ridge needs makes every step along it tiny."""
    x, slope = ca.SX.sym("x", 60), 10 ** np.random.default_rng(seed).uniform(-5, -4)
    along, side = x[:2], x[2:]
    ridge = ca.sumsqr(side**2 - 1) + ca.sumsqr(ca.diff(side)) + slope * (along[0] * side[0]) ** 2
    run = solved({"x": x, "f": ridge + ca.diff(along) ** 2 + slope * ca.sumsqr(along - 1)}, x0=0)
    assert run.f < 1e-3 and run.iterations < 200
