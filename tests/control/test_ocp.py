"""Stating an optimal control problem, and reading its solution."""

import copy

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp, SolveError

METHODS = ["multiple_shooting", "single_shooting", "trapezoidal", "hermite_simpson", "radau", "legendre"]
QUIET = {"print_level": 0, "codegen": "off"}


def block(T=1.0, end=1.0, push=None):
    """A mass moved from rest to rest."""
    ocp = Ocp(T=T)
    x, v = ocp.state("x", start=0, end=end), ocp.state("v", start=0, end=0)
    u = ocp.control("u", bounds=push)
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    return ocp, x, v, u


def least_effort():
    """u = 6 − 12t, and the cost is 12."""
    ocp, x, v, u = block()
    ocp.add_objective(ocp.integral(u**2))
    return ocp, x, v, u


@pytest.mark.parametrize("method", METHODS)
def test_minimum_time_under_a_speed_limit(method):
    ocp, _, v, _ = block(FreeTime(5, lower=0.1), end=2, push=(-1, 1))
    ocp.subject_to(v <= 1)
    ocp.add_objective(ocp.T)
    sol = ocp.solve(method, 12, **QUIET)
    assert pytest.approx(3, abs=0.04) == sol.T
    assert sol.value(ocp.T) == sol.T == pytest.approx(sol.t[-1])
    assert sol.sample(v).max() <= 1 + 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_every_kind_of_path_constraint(method):
    ocp, x, v, u = least_effort()
    ocp.subject_to(v**2 <= 1.3**2)
    ocp.subject_to(u**3 >= -(7**3))
    ocp.subject_to(-ocp.parameter("floor", value=20) <= (u + x + ocp.t <= 7))
    sol = ocp.solve(method, 16, **QUIET)
    nlp, arguments = ocp.to_nlp(method, 16)
    reference = ca.nlpsol(
        "reference", "ipopt", nlp, {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": 0}
    )
    assert sol.cost == pytest.approx(float(reference(**arguments)["f"]), rel=1e-6)
    assert sol.sample(v).max() == pytest.approx(1.3, abs=1e-6)
    assert sol.sample(u).min() == pytest.approx(-7, abs=0.2)
    assert sol.sample(u + x + ocp.t).max() == pytest.approx(7, abs=0.2)


def test_an_integral_constraint_makes_a_parabola():
    ocp = Ocp()
    y, slope = ocp.state("y", start=0, end=0), ocp.control("slope")
    ocp.set_der(y, slope)
    ocp.subject_to(ocp.integral(y) == 1)
    ocp.add_objective(ocp.integral(slope**2))
    sol = ocp.solve("legendre", 3, **QUIET)
    t = np.linspace(0, 1, 11)
    assert sol.sample(y, t) == pytest.approx(6 * t * (1 - t), abs=1e-7)
    assert sol.value(ocp.integral(y**2)) == pytest.approx(1.2)
    assert sol.value([ocp.at_t0(slope), ocp.at_tf(slope + ocp.t)]) == pytest.approx([6, -5])


def test_a_cost_that_is_not_linear_in_its_integrals():
    ocp, _, _, u = block()
    weight = ocp.parameter("weight", value=2)
    ocp.add_objective(weight * ca.log(1 + ocp.integral(u**2)))
    assert ocp.solve("radau", 3, **QUIET).cost == pytest.approx(2 * np.log(13))


def test_weighted_integrals_keep_the_hessian_sparse():
    ocp, x, _, u = block(FreeTime(1, lower=1, upper=1))
    weight = ocp.parameter("weight", value=2)
    ocp.add_objective(weight * ocp.integral(u**2) / ocp.T + ocp.at_tf(x))
    nlp, _ = ocp.to_nlp(grid=100)
    assert ca.hessian(nlp["f"], nlp["x"])[0].nnz() < 1000
    assert ocp.solve("radau", 3, **QUIET).cost == pytest.approx(25)


def test_periodic_boundary_and_a_variable():
    ocp = Ocp(T=2 * np.pi)
    x, level = ocp.state("x"), ocp.variable("level", scale=10)
    ocp.set_der(x, ca.cos(ocp.t) + level - x)
    ocp.subject_to(ocp.at_t0(x) == ocp.at_tf(x))
    ocp.add_objective(ocp.integral((x - 3) ** 2))
    sol = ocp.solve("radau", 12, **QUIET)
    assert sol.value("level") == pytest.approx(3)
    assert sol.sample(x) == pytest.approx(3 + (np.cos(sol.t) + np.sin(sol.t)) / 2, abs=1e-5)


def test_parameters_change_without_rebuilding_and_solutions_keep_theirs(monkeypatch):
    ocp = Ocp()
    goal = ocp.parameter("goal", value=1)
    x, u = ocp.state("x", start=0, end=goal), ocp.control("u")
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(u**2))
    first = ocp.solve(grid=50, **QUIET)
    ocp.set_value(goal, 3)
    ocp.set_value(ocp.T, 2)
    with monkeypatch.context() as patch:
        patch.setattr(ca.Function, "__init__", None)
        second = ocp.solve(grid=50, **QUIET, max_iter=20)
    assert (first.cost, second.cost) == pytest.approx((1, 4.5))
    assert (first.value(goal), second.value(goal)) == (1, 3)
    ocp.subject_to(x >= 2.5 * ca.fmin(ocp.t, 1))
    assert ocp.solve(**QUIET).cost == pytest.approx(6.5)


@pytest.mark.parametrize("value", [[1, 3], lambda t: 1 if t < 0.5 else 3])
def test_a_varying_parameter(value):
    ocp = Ocp()
    x, u = ocp.state("x", start=0), ocp.control("u")
    wish = ocp.parameter("wish", value=value, varying=True)
    ocp.set_der(x, u)
    ocp.subject_to(u <= wish)
    ocp.add_objective(-ocp.at_tf(x))
    sol = ocp.solve(grid=4, **QUIET)
    assert sol.sample(u) == pytest.approx([1, 1, 3, 3, 3])
    assert sol.sample(wish, 0.6) == 3


def test_a_soft_constraint_is_exact_above_its_multiplier_and_gives_way_below():
    def reach(price):
        ocp = Ocp(T=2)
        x, u = ocp.state("x", start=0), ocp.control("u")
        ocp.set_der(x, u)
        ocp.subject_to(u <= 1, soft=price)
        ocp.add_objective(ocp.integral((u - 3) ** 2))
        return ocp.solve(grid=7, **QUIET).sample(u)

    assert reach(5) == pytest.approx(1)
    assert reach(2) == pytest.approx(2)


@pytest.mark.parametrize(
    ("guess", "expected"),
    [
        (2, [[2, 2]] * 3),
        ([1, 2], [[1, 2]] * 3),
        (([0, 1], [2, 5]), [[0, 1], [1, 3], [2, 5]]),
        (np.array([[0, 0], [4, 1], [4, 3], [0, 0]]), [[0, 0], [4, 2], [0, 0]]),
        (ca.DM([[0, 1, 2], [3, 4, 5]]), [[0, 3], [1, 4], [2, 5]]),
        (lambda t: [t, t**2], [[1, 1], [2, 4], [3, 9]]),
        (None, [[7, 0], [7, 1], [7, 2]]),
    ],
)
def test_guesses(guess, expected):
    ocp = Ocp(T=2, t0=1)
    x = ocp.state(
        "x",
        2,
        guess=guess,
        scale=[2, 4],
        start=[7, 0] if guess is None else None,
        end=[None, 2] if guess is None else None,
    )
    ocp.set_der(x, -x)
    sol = ocp.solve(grid=2, max_iter=0, error_on_fail=False, **QUIET)
    assert sol.sample(x) == pytest.approx(np.array(expected))


def test_a_solution_is_a_guess_on_any_grid_and_for_another_problem():
    coarse = least_effort()[0].solve("radau", 2, **QUIET)
    ocp, x, _, u = least_effort()
    start = ocp.solve(
        "hermite_simpson", [0, 0.1, 0.7, 1], guess=coarse, max_iter=0, error_on_fail=False, **QUIET
    )
    assert start.sample(u) == pytest.approx(6 - 12 * start.t, abs=1e-6)
    ocp.set_guess(x, coarse)
    ocp.set_guess(u, 5 * ocp.t)
    start = ocp.solve("trapezoidal", 4, max_iter=0, error_on_fail=False, **QUIET)
    assert start.sample([x, u]) == pytest.approx(np.column_stack([coarse.sample("x", start.t), 5 * start.t]))


def test_a_solution_on_the_same_grid_needs_no_iteration():
    ocp, _, v, _ = least_effort()
    ocp.subject_to(v**2 <= 1.7)
    assert ocp.solve(guess=ocp.solve(**QUIET), **QUIET).stats()["iter_count"] <= 1


def test_the_shape_of_samples_and_the_repr():
    ocp, x, v, _ = least_effort()
    sol = ocp.solve("radau", 4, **QUIET)
    assert isinstance(sol.sample(x, 0.5), float)
    shapes = [sol.sample(*call).shape for call in [(x,), ([x, v],), ([x, v], 0.5), (x, [0.5]), (x, [])]]
    assert shapes == [(5,), (5, 2), (2,), (1,), (0,)]
    assert sol.sample(ocp.at_tf(x) - x, ca.DM([0, 0.5])) == pytest.approx([1, 0.5])
    assert sol.costate(v, [0, 0.3]) == pytest.approx([-12, -4.8])
    assert repr(sol).endswith("cost 12, T = 1, radau of degree 3 on 4 intervals>")


def boundary_layers():
    ocp = Ocp(T=40)
    x, u = ocp.state("x", start=1, end=1), ocp.control("u")
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(x**2 + u**2))
    return ocp


def test_refinement_meets_its_tolerance_where_the_error_is():
    ocp = Ocp(T=20)
    x = ocp.state("x", start=5)
    ocp.set_der(x, -(x**2))
    sol = ocp.solve("radau", 40, mesh_tol=1e-7, **QUIET)
    t = np.linspace(0, 20, 2001)
    assert sol.refinement.met
    assert sol.sample(x, t) == pytest.approx(1 / (t + 0.2), abs=1e-6)
    assert np.diff(sol.t)[0] < np.diff(sol.t)[-1] / 10
    assert sol.refinement.errors[-1] == sol.error <= 1e-7 < sol.refinement.errors[-2]


@pytest.mark.parametrize(("limit", "value"), [("max_intervals", 9), ("max_refinements", 1)])
def test_refinement_says_which_limit_stopped_it(limit, value):
    sol = boundary_layers().solve("trapezoidal", 4, mesh_tol=1e-9, **{limit: value}, **QUIET)
    assert sol.success
    assert not sol.refinement.met
    assert f"{limit} = {value}" in sol.refinement.message
    assert "NOT met" in repr(sol)
    assert (len(sol.t) - 1 if limit == "max_intervals" else len(sol.refinement.errors) - 1) == value


def test_an_infeasible_problem_names_the_constraint_and_the_time():
    ocp, _, v, _ = least_effort()
    ocp.subject_to(v <= 4.5)
    ocp.subject_to(v >= 5 - 1000 * (ocp.t - 0.6) ** 2, name="gate")
    with pytest.raises(SolveError, match=r"'gate' \(test_ocp.py:\d+\) at t = 0.6, by 0.5") as caught:
        ocp.solve(grid=10, **QUIET)
    assert caught.value.solution.status == "Infeasible_Problem_Detected"


def test_an_infeasible_problem_names_what_is_in_the_way():
    ocp, _, _, u = block(push=(-1, None))
    ocp.subject_to(u + u**3 <= 2, name="power")
    sol = ocp.solve(grid=10, error_on_fail=False, **QUIET)
    assert "'power'" in sol.message
    assert not sol.success
    assert "the bounds of u at t = " in sol.message
    assert "the end value of x at t = 1" in sol.message


def test_bounds_that_contradict_each_other_are_both_named():
    ocp, x, _, _ = block()
    ocp.subject_to(x <= 0.5, name="wall")
    with pytest.raises(ValueError, match=r"x at the end .* the end value of x, .* 'wall'"):
        ocp.solve()


def higher_index(ocp, x, u):
    ocp.algebraic("z")
    ocp.add_alg(x - 1)
    ocp.solve()


MISTAKES = {
    "state 'y' has no dynamics": lambda ocp, x, u: (ocp.state("y"), ocp.solve()),
    "parameter 'mass' has no value": lambda ocp, x, u: (ocp.parameter("mass"), ocp.solve()),
    r"guess for state 'y' has shape \(2,\)": lambda ocp, x, u: ocp.state("y", 3, guess=[1, 2]),
    r"guess for state 'y' is ambiguous": lambda ocp, x, u: ocp.state("y", 2, guess=(1, 2)),
    r"guess for state 'x' has shape \(2,\)": lambda ocp, x, u: ocp.set_guess(x, lambda t: [t, t]),
    "guess for control 'u' must be finite": lambda ocp, x, u: ocp.set_guess("u", np.nan),
    "'other', which is not from this Ocp": lambda ocp, x, u: ocp.set_der(x, Ocp().state("other")),
    "is an MX expression": lambda ocp, x, u: ocp.add_objective(ca.MX.sym("m")),
    "name 'x' is taken": lambda ocp, x, u: ocp.control("x"),
    "this is the control 'u'": lambda ocp, x, u: ocp.set_der(u, 1),
    "derivative of state 'x' has size 2": lambda ocp, x, u: ocp.set_der(x, [u, u]),
    "objective uses the control 'u'": lambda ocp, x, u: ocp.add_objective(u**2),
    "must be a comparison": lambda ocp, x, u: ocp.subject_to(x),
    "is a constant": lambda ocp, x, u: ocp.subject_to(True),
    "no state, control or variable": lambda ocp, x, u: ocp.subject_to(ocp.T <= 3),
    "holds along the path": lambda ocp, x, u: ocp.subject_to(x <= ocp.at_tf(x)),
    "bounds of control 'w': no number": lambda ocp, x, u: ocp.control("w", bounds=(1, -1)),
    "scale of control 'w'": lambda ocp, x, u: ocp.control("w", scale=0),
    "state 'x' is not a parameter": lambda ocp, x, u: ocp.set_value(x, 1),
    "horizon T must be positive": lambda ocp, x, u: Ocp(T=-1),
    "0 algebraic equations for 1": lambda ocp, x, u: (ocp.algebraic("z"), ocp.solve()),
    "derivative of equation 0, and so of the control 'u'": higher_index,
    "start value of state 'y': no number": lambda ocp, x, u: ocp.state("y", start=np.inf),
    "'methd'. Did you mean 'method'": lambda ocp, x, u: ocp.solve(methd="radau"),
    "Unknown method 'euler'": lambda ocp, x, u: ocp.solve("euler"),
    "'trapezoidal' has no 'degree'": lambda ocp, x, u: ocp.solve("trapezoidal", degree=2),
    "grid must be": lambda ocp, x, u: ocp.solve(grid=[0, 0.5, 0.5, 1]),
    "grid runs from 0 to 3": lambda ocp, x, u: ocp.solve(grid=[0, 1, 3]),
    "t = 2 is outside the horizon": lambda ocp, x, u: ocp.solve(**QUIET).sample(x, 2),
    r"Use sample\(\)": lambda ocp, x, u: ocp.solve(**QUIET).value(x),
    "'y' was declared after": lambda ocp, x, u: ocp.solve(**QUIET).sample(ocp.state("y")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    ocp, x, _, u = least_effort()
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](ocp, x, u)


def test_a_copy_is_independent():
    ocp, _, v, _ = least_effort()
    before = ocp.solve(**QUIET).cost
    slower = copy.deepcopy(ocp)
    slower.subject_to(v <= 1.3)
    assert slower.solve(**QUIET).cost > before == ocp.solve(**QUIET).cost


def test_a_refused_declaration_leaves_no_trace():
    ocp, *_ = least_effort()
    with pytest.raises(ValueError, match="guess"):
        ocp.variable("spare", bounds=(5, 6), guess="high")
    spare = ocp.variable("spare")
    ocp.add_objective(spare**2)
    assert ocp.solve("radau", 2, **QUIET).cost == pytest.approx(12)
