"""Kinks that enter convexly are solved exactly, others are left as they are, and a stall names them."""

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.nlp.nlpsol import solver_of

KINDS = [ca.SX, ca.MX]
TARGET = np.array([3.0, -0.4, 0.7, -2.0, 0.1])
# The minimum of ½‖x − TARGET‖² + ‖x‖₁.
SHRUNK = np.array([2.0, 0, 0, -1, 0])
START = np.array([0.3, 0.9, -1.3, 0.7, 1.7])


def make(nlp, **options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0} | options)


def solved(solver, **arguments):
    answer = solver(**arguments)
    assert solver.stats()["return_status"] == "Solve_Succeeded", solver.stats()["message"]
    return {key: value.full().ravel() for key, value in answer.items()}


def distance(x):
    return ca.sumsqr(x - TARGET) / 2


def scalar_function(body, kind=ca.SX):
    s = kind.sym("s")
    return ca.Function("inner", [s], [body(s)])


TABLE = ca.interpolant("table", "bspline", [np.linspace(-9, 9, 7)], np.linspace(-9, 9, 7))
NORM_1 = {
    "norm_1": ca.norm_1,
    "fabs": lambda x: ca.sum1(ca.fabs(x)),
    "fmax": lambda x: ca.sum1(ca.fmax(x, -x)),
    "fmin": lambda x: ca.sum1(x - 2 * ca.fmin(x, 0)),
    "weighted": lambda x: ca.dot(1 / ca.DM(range(1, 6)), ca.fabs(x * ca.DM(range(1, 6)))),
    "nested": lambda x: ca.sum1(ca.fmax(2 * ca.fmax(x, 0) - x, -1)),
    "mapped": lambda x: ca.sum2(scalar_function(ca.fabs).map(5)(x.T)),
    "summed map": lambda x: scalar_function(ca.fabs).map(5, [False], [True])(x.T),
    "of a table": lambda x: sum(ca.fabs(TABLE(x[k])) for k in range(5)),
    "mapped with a table": lambda x: ca.sum2(
        scalar_function(lambda s: ca.fabs(s) + TABLE(s) - s, ca.MX).map(5)(x.T)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spelling", NORM_1)
def test_every_spelling_of_the_1_norm_shrinks(spelling, kind):
    x = kind.sym("x", 5)
    answer = solved(make({"x": x, "f": distance(x) + NORM_1[spelling](x)}), x0=START)
    assert answer["x"] == pytest.approx(SHRUNK, abs=1e-7)
    assert answer["f"] == pytest.approx(4.33)
    assert (answer["lam_x"].shape, answer["g"].shape) == ((5,), (0,))


@pytest.mark.parametrize("options", [{"codegen": "off"}, {"hessian": "bfgs"}, {"codegen": "on"}], ids=str)
@pytest.mark.parametrize(
    "worst", [ca.norm_inf, lambda e: ca.mmax(ca.fabs(e)), lambda e: -ca.mmin(-ca.fabs(e))]
)
def test_the_best_line_through_a_parabola(worst, options):
    t, w = np.linspace(0, 1, 21), ca.MX.sym("w", 2)
    answer = solved(make({"x": w, "f": worst(w[0] + w[1] * t - t**2)}, **options), x0=[0.3, 0.2])
    assert [*answer["x"], *answer["f"]] == pytest.approx([-1 / 8, 1, 1 / 8])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_row_that_is_bounded_on_its_convex_side(kind, sign):
    x = kind.sym("x", 5)
    solver = make({"x": x, "f": distance(x), "g": ca.vertcat(x[0] + x[1], sign * ca.norm_1(x))})
    limits = {"ubg": [9, 3]} if sign > 0 else {"lbg": [-9, -3], "ubg": 1e20}
    answer = solved(solver, x0=START, **limits)
    assert answer["x"] == pytest.approx(SHRUNK, abs=1e-7)
    assert [*answer["g"], *answer["lam_g"]] == pytest.approx([2, 3 * sign, 0, sign], abs=1e-7)

    # Bounded on its other side too, the row is not convex, and a lifted one would be met by slack alone.
    answer = solved(solver, x0=TARGET, lbg=[-9, 11.2 * sign], ubg=[9, 11.2 * sign])
    assert answer["x"] == pytest.approx(TARGET + np.sign(TARGET))

    # A row that is slack reports its own value.
    answer = solved(solver, x0=START, **({"ubg": 50} if sign > 0 else {"lbg": -50}))
    assert answer["g"] == pytest.approx([2.6, 6.2 * sign])


@pytest.mark.parametrize("kind", KINDS)
def test_weights_whose_signs_are_known_only_when_solving(kind):
    x, w = kind.sym("x", 5), kind.sym("w", 5)
    solver = make({"x": x, "p": w, "f": distance(x) + ca.dot(ca.sin(w), ca.fabs(x))})
    for signs in [1, 1, 1, 1, 1], [-1, 1, 1, -1, 1], [1, 0, 1, 0, 1], [-1] * 5, [1] * 5:
        answer = solved(solver, x0=1.5 * TARGET, p=np.pi / 2 * np.array(signs))
        expected = np.sign(TARGET) * np.maximum(np.abs(TARGET) - signs, 0)
        assert answer["x"] == pytest.approx(expected, abs=1e-7)


def test_a_weight_that_is_a_variable_cannot_hide_behind_a_slack_term():
    x, w = ca.SX.sym("x"), ca.SX.sym("w")
    solver = make({"x": ca.vertcat(x, w), "f": w * (ca.fabs(x) - 1) + 2 * ca.fabs(x - 0.3)})
    for start in [0.9, 0.5], [5, 0], [-7, 0]:
        answer = solved(solver, x0=start, lbx=[-9, 0], ubx=[9, 1])
        assert answer["x"] == pytest.approx([0.3, 1])


def test_a_kink_that_the_iterates_avoid_is_not_lifted():
    x = ca.SX.sym("x", 2)
    valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    result = solver_of(make({"x": x, "f": valley + ca.fmax(x[0], 50)})).solve(x0=[-1.2, 1])
    assert result.success and len(result.attempts) == 1


def test_callbacks_limits_and_warm_starts_are_in_the_users_sizes():
    x, seen = ca.SX.sym("x", 5), []
    nlp = {"x": x, "f": distance(x) + ca.norm_1(x), "g": ca.norm_inf(x)}
    solver = make(nlp, iteration_callback=lambda point: seen.append(point))
    answer = solved(solver, x0=START, ubg=1.5)
    count = solver.stats()["iter_count"]
    assert answer["x"] == pytest.approx([1.5, 0, 0, -1, 0], abs=1e-7)
    assert len(seen) == count + 1
    for point in seen:
        assert point.g == pytest.approx([np.abs(point.x).max()])
        assert point.f == pytest.approx(np.sum((point.x - TARGET) ** 2) / 2 + np.abs(point.x).sum())
    solved(solver, x0=answer["x"], lam_g0=answer["lam_g"], ubg=1.5)
    assert solver.stats()["iter_count"] <= 1
    for limit in range(count):
        limited = make(nlp, max_iter=limit)
        limited(x0=START, ubg=1.5)
        assert limited.stats()["iter_count"] <= limit
        assert limited.stats()["return_status"] in ("Maximum_Iterations_Exceeded", "Solve_Succeeded")


@pytest.mark.parametrize("kind", KINDS)
def test_sensitivities_and_lam_p_at_a_kink(kind):
    x, p = kind.sym("x", 5), kind.sym("p", 2)
    # x = p[1] + shrink(TARGET − p[1], by p[0]²), and the row is never active.
    nlp = {"x": x, "p": p, "f": distance(x) + p[0] ** 2 * ca.norm_1(x - p[1]), "g": x[0] * ca.fabs(x[0])}
    q = ca.MX.sym("q", 2)
    answer = make(nlp)(x0=START, p=q, lbg=-99, ubg=99)
    slopes = [ca.jacobian(answer[key], q) for key in "xfg"]
    outputs = [answer["lam_p"], *slopes, ca.hessian(answer["x"][0], q)[0]]
    lam_p, dx, df, dg, ddx = (value.full() for value in ca.Function("d", [q], outputs)([1, 0]))
    assert dx == pytest.approx(np.array([[-2, 0], [0, 1], [0, 1], [2, 0], [0, 1]]), abs=1e-7)
    assert df.ravel() == pytest.approx([6, -0.4]) and lam_p.ravel() == pytest.approx([-6, 0.4])
    assert dg.ravel() == pytest.approx([-8, 0], abs=1e-7)
    assert ddx == pytest.approx(np.diag([-2, 0]), abs=1e-7)


def test_a_batch():
    x, w = ca.SX.sym("x", 5), ca.SX.sym("w")
    solver = make({"x": x, "p": w, "f": distance(x) + w * ca.norm_1(x)})
    outcomes = casadi_penalty.solve_many(solver, {"p": [1, 2.5]}, x0=START, workers=1)
    assert np.array([o.x for o in outcomes]) == pytest.approx(np.array([SHRUNK, [0.5, 0, 0, 0, 0]]), abs=1e-7)


def test_least_fuel_in_free_time_with_opti():
    """Rest to rest over a distance of 1 with |u| ≤ 1: burns of length b cost 2b + (b + 1/b) / 2."""
    opti, N = casadi_penalty.Opti(), 100
    x, v, u, T = opti.variable(N + 1), opti.variable(N + 1), opti.variable(N), opti.variable()
    h = T / N
    opti.subject_to([ca.diff(x) == h * v[:-1] + h**2 / 2 * u, ca.diff(v) == h * u, opti.bounded(-1, u, 1)])
    opti.subject_to([x[0] == 0, v[0] == 0, x[-1] == 1, v[-1] == 0, T >= 0.1])
    opti.minimize(h * ca.norm_1(u) + T / 2)
    opti.set_initial(T, 3)
    opti.solver("penalty", {"print_level": 0})
    solution = opti.solve()
    assert solution.value(opti.f) == pytest.approx(5**0.5, rel=1e-3)
    assert np.sum(np.abs(solution.value(u)) < 1e-8) >= 60


def cruise(T):
    ocp = casadi_penalty.Ocp(T=T)
    x, u = ocp.state("x"), ocp.control("u", bounds=(-1, 1))
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(ca.fabs(u)) + ocp.at_tf(x - 1) ** 2)
    return ocp, x


def test_an_ocp_and_its_mpc():
    ocp, x = cruise(2)
    ocp.subject_to(ocp.at_t0(x) == 0)
    solution = ocp.solve(print_level=0)
    assert solution.cost == pytest.approx(0.75)
    mpc = casadi_penalty.Mpc(ocp)
    assert [mpc.step([state])[0] for state in (0.9, 0.7, 1.3)] == pytest.approx([0, 0, 0], abs=1e-8)
    assert mpc.solution.success


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (lambda y: ca.if_else(y < 1, 1 - y, 2 * y - 2), "x[0] (y) < 1 in the cost"),
        (lambda y: (y + 9) * ca.fabs(y - 1), "fabs(x[0] (y) - 1) in the cost"),
        (lambda y: ca.interpolant("drag", "linear", [[-5, 1, 5]], [6, 0, 8])(y), "linear table 'drag'"),
    ],
)
def test_a_stall_names_its_kink(cost, named):
    y, z = ca.MX.sym("y"), ca.MX.sym("z")
    solver = make({"x": ca.vertcat(y, z), "f": cost(y) + y / 10, "g": z - ca.sin(y)})
    answer = solver(x0=[0.37, 0], lbg=0, ubg=0)
    assert not solver.stats()["success"] and named in solver.stats()["message"]
    assert float(answer["x"][0]) == pytest.approx(1, abs=1e-4)
