"""Steps, kinks and tables in a model: what is solved, and what is said where that cannot be done."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp

QUIET = {"print_level": 0, "error_on_fail": False}


def crossing(gain):
    """From 0 to 3 in two seconds, with a gain that depends on the place."""
    ocp = Ocp(T=2)
    x, u = ocp.state("x", start=0, end=3), ocp.control("u", guess=1)
    ocp.set_der(x, gain(ocp, x) * u)
    ocp.add_objective(ocp.integral(u**2))
    return ocp


def test_a_crossing_becomes_a_mesh_point():
    sol = crossing(lambda _, x: ca.if_else(x > 1, 4, 1)).solve(**QUIET)
    assert sol.cost == pytest.approx(1.5**2 / 2, rel=1e-6)
    assert np.abs(sol.t - 4 / 3).min() < 1e-6


def test_a_named_grid_warns_of_a_step():
    with pytest.warns(RuntimeWarning, match="step 1<x in the dynamics of x"):
        crossing(lambda _, x: ca.if_else(x > 1, 1.2, 1)).solve(grid=20, **QUIET)


def test_a_sliding_mode_is_named():
    ocp = Ocp(T=4)
    v, u = ocp.state("v", start=1), ocp.control("u", bounds=(-0.1, 0.1))
    ocp.set_der(v, u - ca.sign(v))
    ocp.add_objective(ocp.integral(u**2 + v**2))
    sol = ocp.solve(**QUIET)
    assert not sol.success and "sign(v) in the dynamics of v" in sol.message and "sliding" in sol.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "step", [lambda c: c / ca.fabs(c), lambda c: c / ca.hypot(c, 1e-6), lambda c: ca.tanh(3e3 * c)]
)
def test_a_step_in_disguise_is_no_false_success(step):
    sol = crossing(lambda _, x: 1.5 + step(x - 1.1) / 2).solve(**QUIET, max_refinements=6)
    assert not sol.success or sol.cost == pytest.approx((1.1 + 1.9 / 2) ** 2 / 2, rel=1e-3)


@pytest.mark.parametrize(
    "pulse", [lambda s: ca.fabs(s) < 0.5, lambda s: s**2 < 0.25, lambda s: ca.fmax(0, 1 - ca.fabs(s))]
)
def test_a_pulse_of_a_second_in_a_day(pulse):
    ocp = Ocp(T=86400)
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    ocp.set_der(x, u + pulse(ocp.t - 31234.5))
    ocp.add_objective(ocp.integral(u**2))
    assert ocp.solve(**QUIET).cost == pytest.approx(1 / 86400, rel=1e-3)


def test_a_sawtooth_in_the_state():
    ocp = Ocp(T=FreeTime(1, lower=0.1))
    x, u = ocp.state("x", start=0.1, end=2.5), ocp.control("u", guess=1)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(u**2 + 1 + ca.fmod(x, 1)))
    optimum = 4 / 3 * (2 * 2**1.5 - 1.1**1.5 - 2 + 1.5**1.5)
    assert ocp.solve(**QUIET).cost == pytest.approx(optimum, rel=1e-3)


def test_the_optimum_rests_on_a_corner_of_a_linear_table():
    grids = [np.linspace(-1, 3, 9), [-2, 0, 2]]
    table = ca.interpolant("loss", "linear", grids, np.tile(np.abs(grids[0] - 1) + 0.01, 3))
    ocp = Ocp(T=5)
    x, u = ocp.state("x", start=0), ocp.control("u", bounds=(-1, 1))
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(ocp.call(table, [x, u])))
    sol = ocp.solve(**QUIET)
    assert sol.success and sol.cost == pytest.approx(0.55, rel=1e-3)


def test_one_point_of_a_long_table_is_seen():
    values = np.zeros(20001)
    values[7777] = 20000
    ocp = Ocp(T=1)
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    ocp.set_der(x, u + ocp.call(ca.interpolant("hit", "linear", [np.linspace(0, 1, 20001)], values), ocp.t))
    ocp.add_objective(ocp.integral(u**2))
    sol = ocp.solve(**QUIET)
    assert sol.success and sol.cost == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("read", [lambda ocp, e: ocp.at_tf(e), lambda ocp, e: ocp.at(e, 1.5)])
def test_a_table_in_the_cost_at_one_time_is_checked_too(read):
    ocp, grid = crossing(lambda *_: 1), np.linspace(0, 2, 6)
    y = ocp.state("y", start=0)
    ocp.set_der(y, 2)
    ocp.add_objective(read(ocp, ocp.call(ca.interpolant("toll", "bspline", [grid], 1 + grid), y)))
    sol = ocp.solve(**QUIET)
    assert not sol.success and "table 'toll' outside its range" in sol.message


def test_leaving_a_table_is_told():
    grid = np.linspace(0, 2, 6)
    spline = ca.interpolant("grip", "bspline", [grid], 1 + grid)
    sol = crossing(lambda ocp, x: ocp.call(spline, x)).solve(**QUIET)
    assert (
        not sol.success and "table 'grip' outside its range: at t = 2 its argument 0 (x) is 3" in sol.message
    )
    with pytest.warns(RuntimeWarning, match="table 'grip' outside its range"):
        sol = crossing(lambda ocp, x: ocp.table(grid, 1 + grid, x, name="grip")).solve(**QUIET)
    assert sol.success and sol.cost == pytest.approx(np.log(4) ** 2 / 2, rel=1e-3)
