"""Matrices, any CasADi Function in the dynamics, named constraints, and Python's own conditions."""

import math

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Mpc, Ocp, plot

QUIET = {"print_level": 0}


def test_a_matrix_state_follows_the_matrix_exponential():
    ocp = Ocp(T=2)
    A = ocp.parameter("A", (2, 2), value=[[0, -1], [1, 0]])
    X = ocp.state("X", (2, 3), start=np.array([[1, 0, 2], [0, 1, 3]]))
    ocp.set_der(X, A @ X)
    sol = ocp.solve(mesh_tol=1e-8, **QUIET)
    turned = np.array([[np.cos(2), -np.sin(2)], [np.sin(2), np.cos(2)]]) @ [[1, 0, 2], [0, 1, 3]]
    assert sol.sample(X, 2) == pytest.approx(turned)
    assert sol.value(ocp.at_tf(X.T)) == pytest.approx(turned.T)
    assert sol.sample("X").shape == (len(sol.t), 2, 3)


def linear_solve():
    x = ca.MX.sym("x")
    return ca.Function(
        "f", [x], [ca.solve(ca.blockcat([[2 + x**2, x], [x, 1]]), ca.vertcat(2 * x, 0), "qr")[0]]
    )


def root():
    x, z = ca.MX.sym("x"), ca.MX.sym("z")
    finder = ca.rootfinder("finder", "newton", {"x": z, "p": x, "g": z + z**3 - x - x**3})
    return ca.Function("f", [x], [finder(0, x)])


def network():
    """One hidden layer of two units, which happens to be the identity."""
    x = ca.MX.sym("x")
    return ca.Function("f", [x], [ca.DM([[1, -1]]) @ ca.log(1 + ca.exp(ca.DM([1, -1]) @ x))])


KNOTS = np.linspace(-3, 3, 13)
IDENTITIES = {
    "solve": linear_solve,
    "root": root,
    "network": network,
    "spline": lambda: ca.interpolant("f", "bspline", [KNOTS], KNOTS),
    "table": lambda: ca.interpolant("f", "linear", [KNOTS], KNOTS),
}


@pytest.mark.parametrize("settings", [{}, {"mesh_tol": 1e-6}], ids=str)
@pytest.mark.parametrize("name", IDENTITIES)
@pytest.mark.slow
def test_any_function_may_be_in_the_dynamics(name, settings):
    ocp = Ocp(T=3)
    x, u = ocp.state("x", start=1), ocp.control("u")
    ocp.set_der(x, u - ocp.call(IDENTITIES[name](), x))
    ocp.add_objective(ocp.integral(x**2 + u**2))
    assert ocp.solve(**settings, **QUIET).cost == pytest.approx(
        1 / (1 + np.sqrt(2) / np.tanh(3 * np.sqrt(2))), rel=1e-3
    )


def capped():
    """u = 1 throughout, and the multiplier balances the cost's slope 2(u − 3 − t)."""
    ocp = Ocp(T=2)
    x, u = ocp.state("x", start=0), ocp.control("u", scale=4)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral((u - 3 - ocp.t) ** 2))
    return ocp, x, u


@pytest.mark.parametrize("factor", [1, 2], ids=["bound", "row"])
@pytest.mark.parametrize("method", ["multiple_shooting", "hermite_simpson", "radau", "legendre"])
def test_a_named_constraint_has_its_limits_and_its_multiplier(method, factor):
    ocp, _, u = capped()
    ocp.subject_to(factor * u <= factor, name="cap")
    cap = ocp.solve(method, 40, **QUIET).constraint("cap", [0.5, 1.5])
    assert (*cap.value, *cap.lower, *cap.upper) == pytest.approx([factor] * 2 + [-np.inf] * 2 + [factor] * 2)
    assert factor * cap.multiplier == pytest.approx([5, 7], rel=0.02)


def test_expressions_and_constraints_are_plotted():
    ocp, x, u = capped()
    ocp.subject_to(u**3 <= 1, name="cap")
    work, cap = plot.trajectories(ocp.solve(**QUIET), {"work": x * u, "the cap": "cap"})
    assert (work.get_ylabel(), work.lines[0].get_ydata()[-1]) == ("work", pytest.approx(2))
    assert cap.lines[1].get_ydata() == pytest.approx(1)


def test_a_controller_takes_a_matrix_state_by_name():
    ocp = Ocp()
    X, U = ocp.state("X", (2, 2)), ocp.control("U", (2, 2))
    ocp.set_next(X, X + U)
    ocp.add_objective(ocp.at_tf(ca.sumsqr(X)))
    assert Mpc(ocp, grid=1).step({"X": [[1, 2], [3, 4]]}) == pytest.approx([-1, -3, -2, -4])


CONDITIONS = {
    "if": lambda x: 1 if x > 0 else 0,
    "chain": lambda x: -1 <= x <= 1,
    "chain of an expression": lambda x: -1 <= 2 * x[0] + 1 <= 1,
    "max": lambda x: max(x, 0),
    "and": lambda x: x > 0 and x < 1,
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_python_condition_shows_what_to_write(name):
    with pytest.raises(ValueError, match=r"if_else.*lo <= \(x <= hi\)"):
        CONDITIONS[name](Ocp().state("x"))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.skipif(not hasattr(ca.SX, "__array_function__"), reason="this CasADi does not take them")
@pytest.mark.parametrize("function", [np.sum, np.linalg.norm, lambda x: np.where(x > 0, x, 0)])
def test_numpys_functions_take_a_symbol(function):
    x = Ocp().state("x", 2)
    assert str(function(x)) == str(function(ca.SX(x)))


def test_a_function_of_math_is_refused():
    with pytest.raises(TypeError, match=r"casadi\.sin"):
        math.sin(Ocp().state("x"))


MISTAKES = {
    r"'X' has shape \(3, 2\), but its size is \(2, 3\)": lambda ocp: ocp.state(
        "X", (2, 3), start=np.ones((3, 2))
    ),
    "takes 1 arguments, not 2": lambda ocp: ocp.call(network(), 1, 2),
    r"apply that with ocp.call\(\)": lambda ocp: ocp.set_der("x", ca.MX.sym("m")),
    "No constraint is named 'lid'": lambda ocp: ocp.solve(**QUIET).constraint("lid"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](capped()[0])
