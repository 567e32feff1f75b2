"""The estimator, against the Kalman filter and against data with no noise."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Mhe, Ocp

A, B = np.array([[1, 0.1, 0], [-0.3, 0.9, 0.1], [0, 0, 0.8]]), np.array([0, 0.2, 1.0])
C = np.array([[1.0, 0, 0], [0.5, 0, 1]])
R, P0 = np.array([[0.04, 0.01], [0.01, 0.09]]), np.diag([1.0, 2, 0.5]) + 0.1


def linear():
    ocp = Ocp()
    x, u = ocp.state("x", 3, guess=[0.5, 0, -1], scale=[1, 3, 0.5]), ocp.control("u")
    ocp.set_next(x, A @ x + B * u)
    return ocp, C @ x


@pytest.mark.filterwarnings("ignore:The MHE's residuals")
@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.parametrize("Q", [np.diag([0.01, 0.02, 0.03]) + 0.005, np.diag([0, 0.02, 0]), np.zeros((3, 3))])
def test_on_a_linear_gaussian_model_it_is_the_kalman_filter(window, Q, real_time):
    mhe = Mhe(*linear(), dt=1, window=window, R=R, Q=Q, P0=P0, real_time=real_time, codegen="off")
    rng, mean, P = np.random.default_rng(1), np.array([0.5, 0, -1]), P0
    for step in range(12):
        u, y = rng.normal(), rng.normal(size=2)
        y[{3: [0], 6: [0, 1]}.get(step, [])] = np.nan
        if step:
            mean, P = A @ mean + B * u, A @ P @ A.T + Q
        seen = ~np.isnan(y)
        gain = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + R[seen][:, seen])
        mean, P = mean + gain @ (y[seen] - C[seen] @ mean), P - gain @ C[seen] @ P
        assert mhe.step(y, u) == pytest.approx(mean, abs=1e-6)
        assert mhe.covariance == pytest.approx(P, abs=1e-9)


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_kalman_filter_in_any_units_and_with_precise_sensors(seed, real_time):
    rng, ocp = np.random.default_rng(seed), Ocp()
    unit, R, Q, P = 10 ** rng.uniform(-4, 4, 3), np.diag(10 ** rng.uniform(-10, -2, 2)), 1e-3 * np.eye(3), P0
    x = (state := ocp.state("x", 3, guess=0)) / unit
    ocp.set_next(state, A @ x * unit)
    squares, mean, truth = np.outer(unit, unit), np.zeros(3), rng.normal(size=3)
    mhe = Mhe(ocp, C @ x, 1, 4, R=R, Q=Q * squares, P0=P * squares, real_time=real_time, codegen="off")
    for _ in range(12):
        y = C @ truth + np.sqrt(R) @ rng.normal(size=2)
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        kept = np.eye(3) - gain @ C
        mean, P = mean + gain @ (y - C @ mean), kept @ P @ kept.T + gain @ R @ gain.T
        assert np.all(np.abs(mhe.step(y) / unit - mean) < 0.01 * np.sqrt(np.diag(P)))
        truth, mean, P = A @ truth + np.sqrt(Q) @ rng.normal(size=3), A @ mean, A @ P @ A.T + Q


@pytest.mark.parametrize("algebraic", [False, True], ids=["ode", "dae"])
def test_without_noise_it_finds_the_states_and_a_constant_exactly(algebraic):
    ocp = Ocp(t0=2)
    angle, spin, push = ocp.state("angle"), ocp.state("spin"), ocp.control("push")
    friction, weight = ocp.variable("friction", guess=1, bounds=(0, None)), ocp.parameter("weight", value=1)
    torque = -weight * ca.sin(angle)
    if algebraic:
        z = ocp.algebraic("z")
        ocp.add_alg(z - torque)
        torque = z
    ocp.set_der(angle, spin)
    ocp.set_der(spin, torque - friction * spin + push + ca.cos(ocp.t))
    mhe = Mhe(ocp, "angle", dt=0.2, window=6, R=1e-4, substeps=10)

    t, y, u = ca.SX.sym("t"), ca.SX.sym("y", 2), ca.SX.sym("u")
    ode = {"t": t, "x": y, "p": u, "ode": ca.vertcat(y[1], u + ca.cos(t) - 4 * ca.sin(y[0]) - 0.3 * y[1])}
    state, control = np.array([1.0, 0.5]), None
    for step in range(15):
        estimate = mhe.step(state[0], control, {"weight": 4})
        if step > 3:
            assert estimate == pytest.approx(state, abs=1e-6)
            assert mhe.estimate["friction"] == pytest.approx(0.3, abs=1e-5)
        control, now = np.sin(step), 2 + 0.2 * step
        plant = ca.integrator("plant", "cvodes", ode, now, now + 0.2, {"abstol": 1e-12, "reltol": 1e-12})
        state = plant(x0=state, p=control)["xf"].full().ravel()


def reactor(**settings):
    """A ⇌ B is 3,000 times as fast as B → C, and only C is measured. Returns the estimator and the truth."""
    ocp, rates = Ocp(), np.array([[-900, 600, 0], [900, -600.5, 0], [0, 0.5, 0]])
    amounts = ocp.state("amounts", 3, guess=0.3)
    ocp.set_der(amounts, rates @ amounts)
    values, vectors = np.linalg.eig(rates)
    truth = [
        vectors @ (np.exp(0.1 * k * values) * np.linalg.solve(vectors, [0.8, 1.2, 0])) for k in range(30)
    ]
    return Mhe(ocp, amounts[2], dt=0.1, R=1e-8, Q=1e-10, P0=1, codegen="off", **settings), truth


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("method", [{"method": "radau"}, {"method": "radau", "degree": 2}], ids=str)
def test_a_stiff_plant_is_estimated_by_an_implicit_method(method, real_time):
    mhe, truth = reactor(real_time=real_time, **method)
    assert [mhe.step(state[2]) for state in truth][-1] == pytest.approx(truth[-1], abs=1e-3)


@pytest.mark.parametrize("real_time", [False, True])
def test_a_stiff_plant_under_rk4_is_named(real_time):
    mhe, truth = reactor(real_time=real_time)
    with pytest.warns(RuntimeWarning) as warned:
        statuses = {(mhe.step(state[2]), mhe.status)[1] for state in truth[:6]}
    assert any('method="radau"' in str(own.message) for own in warned) and len(statuses) > 1


@pytest.mark.filterwarnings("ignore:The MHE's residuals")
@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("method", ["multiple_shooting", "single_shooting", "legendre", "hermite_simpson"])
@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_after_a_quiet_start_a_constant_is_learnt_with_an_honest_spread(noise, method, real_time):
    ocp = Ocp()
    x, u, drag = ocp.state("x"), ocp.control("u"), ocp.variable("drag", guess=0.5)
    ocp.set_der(x, u - drag * x)
    mhe = Mhe(
        ocp, x, dt=0.05, R=noise**2, Q=noise**2 / 100, method=method, real_time=real_time, codegen="off"
    )
    rng, state, push = np.random.default_rng(0), 0.0, 0.0
    for step in range(100):
        mhe.step(state + noise * rng.normal(), [push])
        if step < 30:
            assert abs(mhe.estimate["drag"] - 0.5) < 2
        push = 2.0 * (step >= 30) * (-1) ** (step // 15)
        state = push / 1.2 + (state - push / 1.2) * np.exp(-0.06)
    spread = np.sqrt(mhe.covariance[-1, -1])
    assert abs(mhe.estimate["drag"] - 1.2) < 4 * spread < 20 * noise


@pytest.mark.parametrize("real_time", [False, True])
def test_residuals_that_contradict_the_covariances_warn(real_time, recwarn):
    ocp = Ocp()
    ocp.set_der(level := ocp.state("level"), 0)
    mhe = Mhe(ocp, level, dt=1, R=1e-4, real_time=real_time, codegen="off")
    for reading in 1 + 0.01 * np.random.default_rng(0).normal(size=50):
        mhe.step(reading)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="residuals are too large"):
        mhe.step(1.2)


def test_bounds_hold_and_reset_forgets():
    ocp = Ocp()
    level = ocp.state("level", bounds=(0, None))
    ocp.set_der(level, 0)
    mhe = Mhe(ocp, level, dt=1, R=1, Q=0.1)
    assert mhe.step(-0.5) == pytest.approx([0])
    mhe.reset()
    assert mhe.step(2) == pytest.approx([2])


MISTAKES = {
    "R must be a covariance": lambda: Mhe(*linear(), dt=1, R=0),
    r"Q has shape \(2,\)": lambda: Mhe(*linear(), dt=1, R=1, Q=[1, 2]),
    "window must be": lambda: Mhe(*linear(), dt=1, R=1, window=0),
    "has 1 entries, but 2 are measured": lambda: Mhe(*linear(), dt=1, R=1).step([1]),
    "must be finite": lambda: Mhe(*linear(), dt=1, R=1).step([1, np.inf]),
    "Give the control": lambda: ((mhe := Mhe(*linear(), dt=1, R=1)).step([1, 2]), mhe.step([1, 2])),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
