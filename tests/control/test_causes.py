"""DAEs of a higher index, and failures that name their cause."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp

QUIET = {"print_level": 0, "error_on_fail": False}


@pytest.mark.parametrize("index", [2, 3])
def test_two_masses_on_a_rod_move_as_one(index):
    ocp = Ocp(T=1)
    x = ocp.state("x", 2, start=[0, 1], end=[1, None])
    v, u, tension = ocp.state("v", 2, start=0, end=[0, None]), ocp.control("u"), ocp.algebraic("tension")
    ocp.set_der(x, v)
    ocp.set_der(v, [u - tension, tension / 2])
    ocp.add_alg(x[1] - x[0] - 1 if index == 3 else v[1] - v[0])
    ocp.add_objective(ocp.integral(u**2))
    sol = ocp.solve(**QUIET)
    assert sol.success and sol.cost == pytest.approx(12 * 3**2, rel=1e-3)
    assert sol.sample(tension, 0.25) == pytest.approx(2 / 3 * sol.sample(u, 0.25), rel=1e-4)


def test_a_model_that_rounding_moves_off_its_balance_keeps_its_unit():
    ocp = Ocp(T=1)
    x, v, u = ocp.state("x", start=0, end=1), ocp.state("v", start=0, end=0), ocp.control("u")
    ocp.set_der(x, v)
    ocp.set_der(v, u + 100 * np.cos(np.pi / 2) * ca.cos(x))
    ocp.add_objective(ocp.integral(u**2))
    sol = ocp.solve(**QUIET)
    assert sol.success and sol.cost == pytest.approx(12, rel=1e-3)


def test_an_end_that_contradicts_an_invariant_is_named():
    ocp = Ocp(T=2)
    heading, turn = ocp.state("heading", 2, start=[1, 0], end=[0.71, 0.71]), ocp.control("turn", guess=0.3)
    ocp.set_der(heading, [-turn * heading[1], turn * heading[0]])
    ocp.add_objective(ocp.integral(turn**2))
    sol = ocp.solve(**QUIET)
    assert sol.status == "Infeasible_Problem_Detected"
    assert "end value of heading" in sol.message and "heading[0]² + heading[1]²" in sol.message


def test_a_horizon_that_is_too_short_is_the_first_obstacle():
    ocp = Ocp(T=FreeTime(1, lower=0.1, upper=1.5))
    x, v = ocp.state("x", start=0, end=1), ocp.state("v", start=0, end=0)
    ocp.set_der(x, v)
    ocp.set_der(v, ocp.control("u", bounds=(-1, 1)))
    ocp.add_objective(ocp.T)
    sol = ocp.solve(**QUIET)
    assert sol.status == "Infeasible_Problem_Detected"
    assert " T" in sol.message.split("In the way:\n")[1].splitlines()[0]


def test_a_missing_datum_is_named():
    ocp = Ocp(T=3)
    x, rate = ocp.state("x", start=1), ocp.variable("rate", guess=1)
    ocp.set_der(x, -rate * x)
    ocp.add_objective(ca.sumsqr(ca.vec(ocp.at(x, [1, 2, 3])) - ca.DM([0.5, np.nan, 0.1])))
    assert "NaN in entry 1 of the data for x, at t = 2" in ocp.solve(**QUIET).message
