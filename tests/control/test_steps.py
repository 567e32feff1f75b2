"""Discrete time, the rates of controls and sampled references, in an Ocp and in Mpc."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Mpc, Ocp, Samples

QUIET = {"print_level": 0}
A, B = np.array([[1, 0.1], [-0.2, 1.05]]), np.array([[0.0], [0.3]])
START, STEPS = np.array([1.0, -0.5]), 12


def regulator():
    ocp = Ocp(T=STEPS)
    x, u = ocp.state("x", 2, start=START, scale=3), ocp.control("u", scale=2)
    ocp.set_next(x, A @ x + B @ u)
    ocp.add_objective(ocp.sum(ca.sumsqr(x), include_last=True) + 0.5 * ocp.sum(u**2))
    return ocp


def riccati():
    """Return the first cost-to-go matrix and the first gain."""
    P = np.eye(2)
    for _ in range(STEPS):
        K = np.linalg.solve(0.5 + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(2) + A.T @ P @ (A - B @ K)
    return P, K


@pytest.mark.parametrize("settings", [{}, {"method": "single_shooting"}], ids=str)
def test_discrete_time_follows_the_riccati_recursion(settings):
    sol, (P, K) = regulator().solve(grid=STEPS, **settings, **QUIET), riccati()
    assert sol.cost == pytest.approx(START @ P @ START)
    assert sol.sample("u", 0.5) == pytest.approx((-K @ START).item())
    assert sol.sample("x", [0.9, 1]) == pytest.approx(np.array([START, (A - B @ K) @ START]))
    assert sol.costate("x", 0) == pytest.approx(2 * P @ START)
    assert sol.error == 0
    assert "discrete time" in repr(sol)


def test_a_discrete_controller_has_the_riccati_gain():
    mpc, K = Mpc(regulator(), grid=STEPS), riccati()[1]
    for state in ([1, 2], [-3, 0.5]):
        assert mpc.step({"x": state}) == pytest.approx(-K @ state)


def test_a_step_reads_time_and_varying_parameters_at_its_start():
    ocp = Ocp(T=1.5, t0=1)
    x, gift = ocp.state("x", start=0), ocp.parameter("gift", value=lambda t: 10 * t, varying=True)
    ocp.set_next(x, x + gift + ocp.t)
    assert ocp.solve(grid=3, **QUIET).sample(x) == pytest.approx([0, 11, 27.5, 49.5])
    ocp.set_value(gift, [1, 2, 3])
    assert ocp.solve(grid=3, **QUIET).sample(x) == pytest.approx([0, 2, 5.5, 10.5])


def test_a_cost_on_changes_is_a_linear_least_squares_problem():
    ocp = Ocp(T=4)
    x, u = ocp.state("x", start=0), ocp.control("u", scale=2)
    ocp.set_next(x, x + u)
    ocp.add_objective(ocp.sum((x - 1) ** 2, include_last=True) + 3 * ocp.sum((u - ocp.prev(u)) ** 2))
    changes = np.sqrt(3) * (np.eye(4) - np.eye(4, k=-1))
    wanted = np.r_[np.ones(4), np.sqrt(3) * 0.7, 0, 0, 0]
    expected = np.linalg.lstsq(np.vstack([np.tri(4), changes]), wanted, rcond=None)[0]
    assert Mpc(ocp, grid=4).step([0], applied=[0.7]) == pytest.approx(expected[:1])
    ocp.subject_to(ocp.at_t0(ocp.prev(u)) == 0.7)
    assert ocp.solve(grid=4, **QUIET).sample(u)[:-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("radau", 1e-4), ("legendre", 1e-4), ("hermite_simpson", 1e-4), ("multiple_shooting", 0.1)],
)
def test_a_cost_on_a_rate_gives_the_least_jerk(method, tolerance):
    ocp = Ocp(T=1)
    x, v, a = ocp.state("x", start=0, end=1), ocp.state("v", start=0, end=0), ocp.control("a")
    ocp.set_der(x, v)
    ocp.set_der(v, a)
    ocp.subject_to(ocp.at_t0(a) == 0)
    ocp.subject_to(ocp.at_tf(a) == 0)
    ocp.add_objective(ocp.integral(ocp.der(ocp.der(v)) ** 2))
    sol = ocp.solve(method, 100, **QUIET)
    assert sol.cost == pytest.approx(720, rel=tolerance)


@pytest.mark.parametrize("settings", [{}, {"dt": 0.05}, {"real_time": True}, {"method": "radau"}], ids=str)
def test_a_rate_counts_from_the_control_last_applied(settings):
    ocp = Ocp(T=2)
    x, other, u = ocp.state("x"), ocp.control("other"), ocp.control("u", bounds=(-1, 1), scale=3)
    ocp.set_der(x, u)
    ocp.subject_to((ocp.der(u) <= 2) >= -2)
    ocp.add_objective(ocp.integral((x - 10) ** 2 + (other - 5) ** 2))
    mpc = Mpc(ocp, **settings)
    controls = [mpc.step([0], applied={"u": -0.5, "other": 0}), mpc.step([0]), mpc.step([0])]
    assert np.array(controls) == pytest.approx(np.array([[5, -0.5 + 2 * k * mpc.dt] for k in (1, 2, 3)]))
    mpc.reset()
    assert mpc.step([0]) == pytest.approx([5, 1])


def tracking(value):
    ocp = Ocp(T=2)
    x, u = ocp.state("x", start=0), ocp.control("u")
    wish = ocp.parameter("wish", value=value, varying=True)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral((x - wish) ** 2))
    return ocp


@pytest.mark.parametrize("method", ["multiple_shooting", "radau"])
def test_samples_at_the_mesh_points_are_tracked_exactly(method):
    grid = 2 * np.linspace(0, 1, 21) ** 1.5
    sol = tracking(Samples(np.sin(3 * grid))).solve(method, grid, **QUIET)
    assert sol.sample("x") == pytest.approx(np.sin(3 * grid), abs=1e-5)
    assert sol.sample("wish") == pytest.approx(np.sin(3 * grid))


@pytest.mark.parametrize("timing", [{"dt": 0.1}, {"t": 0.1 * np.arange(30)}], ids=["dt", "t"])
def test_a_controller_moves_along_a_long_reference(timing):
    reference = np.sin(0.3 * np.arange(30))
    mpc, states = Mpc(tracking(Samples(reference, **timing))), [0.0]
    for _ in range(34):
        states.append(states[-1] + 0.1 * mpc.step(states[-1:]).item())
    assert states == pytest.approx([*reference, *[reference[-1]] * 5], abs=1e-6)


def mixed():
    ocp = Ocp()
    ocp.set_der(ocp.state("x"), 1)
    ocp.set_next(ocp.state("y"), 1)


MISTAKES = {
    "Give their number as grid": lambda: regulator().solve(),
    "nothing to integrate": lambda: regulator().solve("radau", 5),
    "dt is one step": lambda: Mpc(regulator(), grid=STEPS, dt=0.5),
    r"mix set_der\(\) and set_next\(\)": mixed,
    "'wish' has 4 samples, but the grid has 6 points": lambda: tracking(Samples([1, 2, 3, 4])).solve(grid=5),
    "needs as many times": lambda: tracking(Samples([1, 2, 3], t=[0, 1])),
    "cannot be Samples": lambda: Ocp().parameter("k", value=Samples([1, 2])),
    "names y, but the Ocp's states are x": lambda: Mpc(tracking(0)).step({"y": 0}),
    "this has the state 'x'": lambda: (ocp := Ocp()).prev(ocp.state("x")),
    r"with set_der\(\) first": lambda: (ocp := Ocp()).der(ocp.state("x")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
