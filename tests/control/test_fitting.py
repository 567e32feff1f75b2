"""Values at given times: waypoints, fits and their covariance."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp

QUIET = {"print_level": 0}
TIMES, VALUES = np.array([0.13, 0.5, 0.77, 1.4, 1.41, 2.0]), np.array([1.1, 1.9, 2.7, 3.6, 4.0, 5.1])


@pytest.mark.parametrize(
    "settings",
    [{}, {"mesh_tol": 1e-7}, {"method": "single_shooting", "grid": 4}, {"method": "legendre"}],
    ids=str,
)
def test_a_waypoint_becomes_a_mesh_point(settings):
    ocp = Ocp()
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    ocp.set_der(x, u)
    ocp.subject_to(ocp.at(x, 0.313) == 1, name="waypoint")
    ocp.add_objective(ocp.integral(u**2))
    sol, cost = ocp.solve(**settings, **QUIET), 1 / 0.313 + 1 / 0.687
    assert sol.cost == pytest.approx(cost)
    assert np.abs(sol.t - 0.313).min() < 1e-12
    assert sol.constraint("waypoint")[1:] == pytest.approx((1, 1, 1, -2 * cost))


def line():
    ocp = Ocp(T=2)
    x, slope = ocp.state("x"), ocp.variable("slope", scale=3)
    ocp.set_der(x, slope)
    residuals = ocp.at(x, TIMES) - VALUES
    ocp.add_objective(ca.sumsqr(residuals))
    return ocp, x, slope, residuals


@pytest.mark.parametrize("settings", [{}, {"mesh_tol": 1e-6}, {"method": "radau", "grid": 3}], ids=str)
def test_the_covariance_is_that_of_linear_regression(settings):
    ocp, x, slope, residuals = line()
    sol, fitted = ocp.solve(**settings, **QUIET), [slope, ocp.at_t0(x)]
    best, covariance = np.polyfit(TIMES, VALUES, 1, cov="unscaled")
    assert sol.value(fitted) == pytest.approx(best)
    assert sol.covariance(fitted, residuals, variance=2) == pytest.approx(2 * covariance)
    assert sol.covariance(fitted, residuals) == pytest.approx(sol.cost / 4 * covariance)


def test_experiments_share_a_rate_and_have_their_own_starts():
    ocp = Ocp()
    rate = ocp.variable("rate", guess=0.1)
    for name, start in (("small", 1), ("large", 7)):
        experiment = ocp.stage(name, T=2, t0=0)
        x = experiment.state("x", guess=1)
        experiment.set_der(x, -rate * x)
        ocp.add_objective(ca.sumsqr(experiment.at(x, TIMES) - start * np.exp(-0.6 * TIMES)))
    sol = ocp.solve(**QUIET)
    assert (sol.value(rate), sol("large").sample("x", 0)) == pytest.approx((0.6, 7))
    with pytest.raises(ValueError, match="lies in several phases"):
        sol.sample("x", 1)


def unseen():
    ocp, _, _, residuals = line()
    spare = ocp.variable("spare")
    ocp.solve(**QUIET).covariance(spare, residuals, variance=1)


def free_horizon():
    ocp = Ocp(T=FreeTime(1))
    ocp.set_der(x := ocp.state("x"), 1)
    ocp.add_objective(ocp.at(x, 0.5) ** 2)
    ocp.solve()


def late():
    ocp, x, *_ = line()
    ocp.add_objective(ocp.at(x, 3))
    ocp.solve()


MISTAKES = {"do not determine spare": unseen, "keep its place": free_horizon, "time 3 .* is outside": late}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
