"""Awkward and careless problems, each with the answer that analysis gives."""

import casadi as ca
import numpy as np
import pytest
from kkt import INF, pendulum, rosenbrock, solve, solved

X = ca.SX.sym("x", 3)
a, b, c = ca.vertsplit(X)
ZERO = {"lbg": 0, "ubg": 0}
SPHERE, PLANE = ca.sumsqr(X) - 3, a - b


def nlp(f, *g):
    return {"x": X, "f": f, "g": ca.vertcat(ca.SX(0, 1), *g)}


def first_attempt(run):
    return run.stats["attempts"][0]["iter_count"]


# name: (problem, arguments, least cost)
FIRST_ORDER = {
    "repeated rows": (nlp(a + b + c, SPHERE, PLANE, SPHERE, PLANE), {"x0": [1, 0, -2], **ZERO}, -3),
    "dependent rows": (nlp(a + b + c, SPHERE, PLANE, 2 * SPHERE - PLANE), {"x0": [1, 0, -2], **ZERO}, -3),
    "surplus rows": (nlp(a * b * c, a - 1, b - 2, c - 3, a + b - c, a * b - 2), ZERO, 6),
    "fixed variables": (nlp(a * b + (c - a) ** 2), {"lbx": [2, 3, -9], "ubx": [2, 3, 9]}, 6),
    "all fixed": (nlp(a * b, c), {"lbx": 2, "ubx": 2, "lbg": 2, "ubg": 2}, 4),
    "rows with no limits": (nlp(ca.sumsqr(X - 1), ca.exp(a), b * c), {}, 0),
    "a row that is constant": (nlp(ca.sumsqr(X - 1), 0, a), ZERO, 1),
    "limits of 1e20": (nlp(ca.sumsqr(X), a + b), {"lbx": -1e20, "ubx": 1e20, "lbg": 2, "ubg": 1e20}, 2),
    "linear program": (
        nlp(-a - 2 * b - c, a + b + c, a - b),
        {"lbx": 0, "ubg": [4, 1], "lbg": [-INF, -1]},
        -6.5,
    ),
    "linear program, far vertex": (nlp(-a - b - c, a + 2 * b + 3 * c), {"lbx": 0, "ubg": 1e9}, -1e9),
    "many rows through one vertex": (
        nlp(a + b + c, a, b, c, a + b, b + c, a + b + c),
        {"x0": 1, "lbg": 0},
        0,
    ),
    "complementarity": (nlp((a - 1) ** 2 + (b - 2) ** 2, a * b), {"x0": [0.5, 2, 0], "lbx": 0, "ubg": 0}, 1),
    "a row with no gradient at its root": (nlp(ca.sumsqr(X) + (b - 1) ** 2, a**2), {"x0": 1, **ZERO}, 0.5),
    "start outside the bounds": (nlp(a - ca.log(a) + b - ca.sqrt(b)), {"x0": -5, "lbx": 1e-3}, 0.75),
    "start at a maximum of the violation": (nlp(0 * a, SPHERE), ZERO, 0),
    "start where the violation is flat": (nlp(ca.sumsqr(X), a**4 * b**4 * c**4 - 1), {"lbg": 0, "lbx": 0}, 3),
    "start where a product has no slope": (nlp(-a * b * c, a + b + c), {"lbx": 0, "ubg": 3}, -1),
    "start on a flat maximum": (nlp(-(a**4)), {"lbx": -1, "ubx": 1}, -1),
    "points that start on top of each other": (
        nlp(ca.sumsqr(X), (a - b) ** 2, (b - c) ** 2, (a - c) ** 2),
        {"lbg": 1},
        2,
    ),
    "curvatures 30 decades apart": (nlp((a - 1e12) ** 2 / 1e12 + (b - 1e-9) ** 2 * 1e18), {}, 0),
    "start at the tip of a norm": (nlp(ca.norm_2(X) + ca.sumsqr(X - [2, 0, 0])), {}, 1.75),
    "start at the edge of a root": (nlp(a - 4 * ca.sqrt(a)), {"lbx": 0}, -4),
    "a fixed variable with no derivative": (
        nlp((b - 1) ** 2 + b * ca.sqrt(a)),
        {"lbx": 0, "ubx": [0, 9, 9]},
        0,
    ),
    "a full step into a logarithm's void": (nlp(a - ca.log(a)), {"x0": 5}, 1),
    "a full step into overflow": (nlp(ca.exp(a) - 1000 * a), {"x0": -5}, 1000 - 1000 * np.log(1000)),
}
SECOND_ORDER = {
    "start on a maximum": (nlp(ca.cos(a) + ca.cos(b)), {}, -2),
    "start on a saddle": (nlp(a * b + (a**4 + b**4) / 4), {}, -0.5),
    "heading for a saddle": (nlp(a**2 + (b**2 - 1) ** 2), {"x0": [3, 0, 0]}, 0),
    "start on a maximum along a row": (nlp(c, SPHERE), {"x0": [0, 0, 3**0.5], **ZERO}, -(3**0.5)),
    "a maximum on a bound": (nlp(-(a**2)), {"lbx": -2, "ubx": 0}, -4),
    "a minimum in a corner of a saddle": (nlp(a * b), {"lbx": 0}, 0),
}


@pytest.mark.parametrize(
    "name, hessian",
    [
        *((name, h) for name in FIRST_ORDER for h in ("exact", "bfgs")),
        *((name, "exact") for name in SECOND_ORDER),
    ],
)
def test_least_cost(name, hessian):
    problem, arguments, least = (FIRST_ORDER | SECOND_ORDER)[name]
    assert solved(problem, {"hessian": hessian}, **arguments).f == pytest.approx(least, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("cost", [1e-18, 1e-9, 1, 1e12])
@pytest.mark.parametrize("unit", [1e-7, 1, 1e6])
@pytest.mark.parametrize("row", [1e-10, 1, 1e8])
def test_units_do_not_matter(cost, unit, row, hessian):
    y = X / [unit, 1, unit]
    problem = nlp(cost * (ca.exp(y[0]) + ca.sumsqr(y - [0, 3, 2])), row * (ca.sumsqr(y) - 2))
    plain = solved(nlp(ca.exp(a) + ca.sumsqr(X - [0, 3, 2]), ca.sumsqr(X) - 2), x0=1, ubg=0)
    run = solved(problem, {"hessian": hessian}, x0=[unit, 1, unit], ubg=0)
    assert run.x / [unit, 1, unit] == pytest.approx(plain.x, abs=1e-5)
    assert run.lam_g * row / cost == pytest.approx(plain.lam_g, rel=1e-4)


@pytest.mark.parametrize(
    "problem, arguments, wanted",
    [
        (nlp(ca.cosh(a - 1) + (b - 1) ** 2 + (c - 1) ** 2), {"x0": 60}, [1, 1, 1]),
        (nlp(1e-12 * rosenbrock(X)), {"x0": 50}, [1, 1, 1]),
        (nlp(1e12 * a + (b - 1) ** 4 + (b - 1) ** 2 + (c - 1) ** 2), {"lbx": [1, -9, -9]}, [1, 1, 1]),
        (nlp((a - 1) ** 2 + 1e-12 * ca.cosh(b - 1) + (c - 1) ** 2), {"x0": [1, 3, 1]}, [1, 1, 1]),
        (nlp(1e9 + ca.sumsqr(X - 1) + ca.sumsqr(X - 1) ** 2), {}, [1, 1, 1]),
    ],
    ids=["huge first gradient", "and a tiny cost", "one huge entry", "one tiny entry", "huge constant"],
)
def test_the_stopping_test_is_not_fooled(problem, arguments, wanted):
    assert solved(problem, **arguments).x == pytest.approx(wanted, abs=5e-3)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize(
    "problem, arguments, violation, row",
    [
        (nlp(a + b, a + b, a + b), {"lbg": [2, -INF], "ubg": [INF, 1]}, 1, "g["),
        (nlp(ca.sumsqr(X - 1), b, a**2 + 1), ZERO, 1, "g[1] by 1"),
        (nlp(-c, a, SPHERE), {"lbx": [-9, 2, -9], **ZERO}, 1, "g[1] by 1"),
        (nlp(c**2, ca.sumsqr(X) - 1, ca.sumsqr(X - [4, 0, 0]) - 1), {"x0": 1, "ubg": 0}, 6, "g["),
        (nlp(a**2, 1e3 * b, b), {"lbg": [1e3, -INF], "ubg": [INF, 0]}, 1, "g[1] by 1"),
    ],
    ids=["linear", "no root", "against a bound", "two balls", "rows in different units"],
)
def test_infeasible(problem, arguments, violation, row, hessian):
    run = solve(problem, {"hessian": hessian}, **arguments)
    assert run.status == "Infeasible_Problem_Detected" and first_attempt(run) <= 50
    outside = np.maximum(np.subtract(arguments.get("lbg", -INF), run.g), run.g - arguments["ubg"]).clip(0)
    assert outside.sum() == pytest.approx(violation, rel=1e-3)
    assert run.stats["inf_pr"] == pytest.approx(outside.max())
    assert f"Violated: {row}" in run.message and "Relax" in run.message


def test_a_tiny_row_can_be_infeasible_too():
    assert solve(nlp(b**2, 1e-12 * (a**2 + 1)), x0=1, **ZERO).status == "Infeasible_Problem_Detected"


def test_an_infeasible_trajectory():
    problem, arguments = pendulum(60)
    run = solve(problem, **arguments | {"lbx": arguments["lbx"] / 10, "ubx": arguments["ubx"] / 10})
    assert run.status == "Infeasible_Problem_Detected" and first_attempt(run) <= 50
    assert run.iterations <= 3 * first_attempt(run)


@pytest.mark.parametrize(
    "problem, arguments",
    [
        (nlp(a), {}),
        (nlp(-a - b, a - b), {"lbx": 0, "ubg": 1}),
        (nlp(1e-12 * a + b**2), {"x0": 1}),
        (nlp(a**3), {"x0": -1}),
        (nlp(-ca.sumsqr(X)), {}),
        (nlp(-a, a * b - 1), {"x0": 1, **ZERO}),
        (nlp(c, c + a**2 + b**2), {"x0": 1, **ZERO}),
    ],
)
def test_unbounded(problem, arguments):
    run = solve(problem, **arguments)
    assert run.status == "Diverging_Iterates" and first_attempt(run) <= 70
    assert "unbounded" in run.message and abs(run.x).max() > 1e4


@pytest.mark.parametrize(
    "problem, arguments, words",
    [
        (nlp(a, b, ca.log(c - 9)), {"lbg": 0}, ["value of g[1]", "log(-9)", "x[2] = 0"]),
        (nlp(ca.sqrt(-1 - a**2)), {}, ["value of the cost f", "sqrt(-1)"]),
        (nlp(a, b / c), {"lbx": 0, "ubx": [1, 1, 0], "x0": 1}, ["value of g[0] is inf", "division 1 / 0"]),
        (nlp(a**2 + ca.sqrt(ca.fmax(0, b - 9))), {}, ["derivative of the cost f by x[1]", "sqrt(0)"]),
        (nlp(a + ca.if_else(a < 1, ca.acos(a + 9), 0)), {"x0": 2}, ["value of the cost f", "acos(10)"]),
    ],
)
def test_a_nan_with_no_way_on_is_traced(problem, arguments, words):
    run = solve(problem, **arguments)
    assert run.status == "Invalid_Number_Detected" and run.stats["unified_return_status"] == "SOLVER_RET_NAN"
    assert all(word in run.message for word in words), run.message


@pytest.mark.parametrize("cost", [1, 1e-12])
def test_a_kink_is_no_success(cost):
    def size(v):
        return ca.if_else(v < 0, -v, v)  # fabs would be lifted

    run = solve(nlp(cost * (size(a - 0.3) + 2 * size(b - a**2))), x0=[2, 1, 0])
    assert run.status == "Search_Direction_Becomes_Too_Small" and "kink" in run.message


class Fussy(ca.Callback):
    def __init__(self, least):
        super().__init__()
        self.least, self.refusals = least, 0
        self.construct("fussy", {"enable_fd": True})

    def eval(self, arguments):
        if float(arguments[0]) <= self.least:
            self.refusals += 1
            raise ValueError("out of range")
        return [arguments[0] - ca.log(arguments[0])]


def test_an_exception_shortens_the_step_or_is_reported():
    x, fussy, hopeless = ca.MX.sym("x"), Fussy(0), Fussy(INF)
    assert solved({"x": x, "f": fussy(x)}, x0=5).x == pytest.approx([1], abs=1e-5)
    assert fussy.refusals > 0
    run = solve({"x": x, "f": hopeless(x)})
    assert (
        run.status == "Invalid_Number_Detected" and "'fussy'" in run.message and "out of range" in run.message
    )


def test_the_model_is_never_evaluated_outside_the_bounds():
    seen = []
    problem, arguments = pendulum(30)
    solved(problem, {"iteration_callback": lambda point: seen.append(point.x)}, x0=9, **arguments)
    assert np.all(np.abs(seen) <= arguments["ubx"])


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize(
    "problem, arguments",
    [
        pendulum(50),
        (nlp(rosenbrock(X)), {}),
        FIRST_ORDER["repeated rows"][:2],
        FIRST_ORDER["linear program"][:2],
    ],
)
def test_a_restart_from_x_alone_stops_at_once(problem, arguments, hessian):
    first = solved(problem, **arguments)
    again = solved(problem, {"hessian": hessian}, **arguments | {"x0": first.x})
    assert again.iterations <= 2 and again.x == pytest.approx(first.x, abs=1e-6)


def test_a_limit_returns_a_point_with_its_residuals_and_a_remedy():
    problem, arguments = pendulum(30)
    run = solve(problem, {"max_iter": 2}, **arguments)
    assert (run.status, run.iterations) == ("Maximum_Iterations_Exceeded", 2)
    assert run.stats["inf_pr"] == abs(run.g).max() and "Raise max_iter" in run.message
