"""Values at given times: waypoints, fits and their covariance."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import curve_fit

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


def decay(rate=1.0, amount=1.0, sensor=1.0, origin=0.0, times=TIMES, true=0.7):
    """A fit in other units, and what SciPy finds in the first."""
    data = 2 * np.exp(-true * times) + 0.02 * np.random.default_rng(1).normal(size=len(times))
    (best, start), covariance = curve_fit(lambda t, k, x0: x0 * np.exp(-k * t), times, data, (true, 2))
    ocp = Ocp(T=times[-1])
    x = ocp.state("x", bounds=(origin, None), guess=lambda t: origin + amount * start * np.exp(-best * t))
    k = ocp.variable("k", bounds=(0, None), guess=best * rate)
    ocp.set_der(x, -k / rate * (x - origin))
    residuals = ((ocp.at(x, times) - origin) / amount - data) * sensor
    ocp.add_objective(ca.sumsqr(residuals))
    sol = ocp.solve("radau", grid=40, **QUIET)
    return sol.covariance([k / rate, ocp.at_t0(x) / amount], residuals), covariance


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("error")
def test_the_covariance_does_not_depend_on_units(seed):
    rate, amount, sensor = 10 ** np.random.default_rng(seed).uniform([-9, -4, -2], [9, 4, 4])
    found, right = decay(rate, amount, sensor, origin=seed % 2 * 1e4 * amount)
    assert found == pytest.approx(right, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_state_that_has_decayed_to_its_bound_is_harmless():
    found, right = decay(times=np.append(np.linspace(0.02, 0.3, 8), [1.5, 2, 3, 4]), true=12)
    assert found == pytest.approx(right, rel=1e-2)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_limit_that_binds_is_an_equation_and_a_warning(unit):
    ocp = Ocp(T=2)
    x, slope = ocp.state("x"), ocp.variable("slope", bounds=(None, unit))
    ocp.set_der(x, slope / unit)
    ocp.subject_to(2 * slope / unit <= 2)
    ocp.add_objective(ca.sumsqr(residuals := ocp.at(x, TIMES) - VALUES))
    with pytest.warns(RuntimeWarning, match="rests on the (bound on slope|constraint at)"):
        found = ocp.solve(**QUIET).covariance([slope / unit, ocp.at_t0(x)], residuals)
    assert found == pytest.approx(np.diag([0, np.var(VALUES - TIMES, ddof=1) / 6]), abs=1e-7)


def test_of_two_rates_only_their_sum_is_determined():
    ocp = Ocp(T=2)
    x, k = ocp.state("x", start=1), ocp.variable("k", 2, guess=[1e-6, 1e6])
    ocp.set_der(x, 1e6 * k[0] + 1e-6 * k[1])
    ocp.add_objective(ca.sumsqr(residuals := ocp.at(x, TIMES) - VALUES))
    sol = ocp.solve(**QUIET)
    assert sol.covariance(1e6 * k[0] + 1e-6 * k[1], residuals, variance=1) == pytest.approx(
        1 / (TIMES @ TIMES)
    )
    assert sol.covariance(ocp.at_t0(x), residuals, variance=1) == pytest.approx(0)
    for entry in k[0], k[1]:
        with pytest.raises(ValueError, match="do not determine"):
            sol.covariance(entry, residuals, variance=1)
