"""`sol.sensitivity`, against closed forms and finite differences."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp

QUIET = {"print_level": 0}


@pytest.mark.parametrize("settings", [{}, {"method": "radau", "grid": 2}], ids=str)
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_transfer_by_its_distance_and_its_time(settings, unit):
    ocp = Ocp(T=2)
    far = ocp.parameter("far", value=3 * unit)
    x, u = ocp.state("x", start=0, end=far / unit), ocp.control("u")
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(u**2))
    sol = ocp.solve(**settings, **QUIET)
    assert sol.sensitivity("cost", far) * unit == pytest.approx(3)
    assert sol.sensitivity("cost", "T") == pytest.approx(-9 / 4)
    assert sol.sensitivity(x, "far") * unit == pytest.approx(sol.t / 2, abs=1e-8)
    assert sol.sensitivity([ocp.at(x, 0.7), far], "T") == pytest.approx([-3 * 0.7 / 4, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{}, {"mesh_tol": 1e-6}], ids=["fixed mesh", "refined"])
def test_the_least_time_by_the_largest_force(settings):
    ocp = Ocp(T=FreeTime(1))
    most = ocp.parameter("most", value=4)
    x, v = ocp.state("x", start=0, end=1), ocp.state("v", start=0, end=0)
    ocp.set_der(x, v), ocp.set_der(v, ocp.control("u", bounds=(-1, most)))
    ocp.add_objective(ocp.T)
    sol, T = ocp.solve(**settings, **QUIET), np.sqrt(2 * (1 + 1 / 4))
    assert sol.sensitivity("T", most) == pytest.approx(-1 / 16 / T, rel=1e-6)
    assert sol.sensitivity(ocp.integral(v), most) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_switch_in_the_dynamics_follows_its_parameter():
    ocp = Ocp(T=2)
    x, level = ocp.state("x", start=0), ocp.parameter("level", value=0.7)
    ocp.set_der(x, ca.if_else(x < level, 1, 3) + (u := ocp.control("u", bounds=(0, 1))))
    ocp.add_objective(ocp.integral(u + x))
    sol = ocp.solve(mesh_tol=1e-6, **QUIET)
    assert sol.sensitivity(ocp.at_tf(x), level) == pytest.approx(-2, rel=1e-5)
    assert sol.sensitivity(ocp.integral(x), level) == pytest.approx(-2 * (2 - 0.7), rel=1e-5)


def test_against_finite_differences():
    ocp = Ocp(T=FreeTime(2, lower=1))
    A, cap = ocp.parameter("A", (2, 2), value=[[0, 1], [-0.5, 0.1]]), ocp.parameter("cap", value=0.45)
    x, u = ocp.state("x", 2, start=[1, 0], end=0), ocp.control("u", bounds=(-1, 2 * cap))
    ocp.set_der(x, A @ x + ca.vertcat(0, u - 0.2 * x[0] ** 3))
    ocp.subject_to(x[1] ** 2 <= cap**2, soft=0.8)
    ocp.add_objective(ocp.T + ocp.integral(0.5 * u**2 + 0.1 * ca.fabs(x[0] + 1)))
    settings, wanted = {"grid": 12, "tol": 1e-11, **QUIET}, [ocp.T, ocp.integral(u**2), ocp.at_t0(u)]
    sol = ocp.solve(**settings)
    assert (sol.sample(x[1] ** 2) > 0.25).any()

    def difference(name, value, change):
        ends = []
        for side in 1, -1:
            ocp.set_value(name, value + side * 1e-5 * change)
            ends.append(ocp.solve(**settings))
        ocp.set_value(name, value)
        return [
            (read(ends[0]) - read(ends[1])) / 2e-5
            for read in (lambda s: s.value(wanted), lambda s: s.sample(x))
        ]

    whole, along = difference("cap", 0.45, 1)
    assert sol.sensitivity(wanted, cap) == pytest.approx(whole, rel=1e-4, abs=1e-5)
    assert sol.sensitivity("x", cap) == pytest.approx(along, abs=1e-4)
    whole, along = difference("A", sol.value(A), np.array([[0, 0], [1, 0]]))
    assert sol.sensitivity(wanted, A)[:, 1, 0] == pytest.approx(whole, rel=1e-4, abs=1e-5)
    assert sol.sensitivity(x, A)[:, :, 1, 0] == pytest.approx(along, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [("x", "not a parameter"), ("wind", "constant parameter"), ("T", "varying"), ("when", "moves a time")],
)
def test_what_cannot_be_followed_is_refused(name, message):
    ocp = Ocp()
    x, u = ocp.state("x", start=0), ocp.control("u")
    ocp.set_der(x, u + ocp.parameter("wind", varying=True, value=lambda t: t))
    ocp.add_objective(ocp.integral(u**2) + ocp.at(x, ocp.parameter("when", value=0.5)) ** 2)
    with pytest.raises(ValueError, match=message):
        ocp.solve(grid=4, **QUIET).sensitivity("cost", name)
