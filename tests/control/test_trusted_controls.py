"""What a real-time step promises of the control that it hands out, and of its work."""

import signal

import casadi as ca
import numpy as np
import pytest
from test_mpc import block, run
from test_real_time import quick

from casadi_penalty import Mhe, Mpc, Ocp

LIMITS = {
    "disc": lambda u, sqrt: u[0] ** 2 + u[1] ** 2 - 1,
    "cone": lambda u, sqrt: sqrt(u[0] ** 2 + 1e-4) - 0.5 * (u[1] + 0.5),
    "sharp cone": lambda u, sqrt: sqrt(u[0] ** 2) - 0.5 * (u[1] + 0.5),
    "quartic": lambda u, sqrt: u[0] ** 4 + 3 * u[1] ** 4 - 1,
    "face": lambda u, sqrt: u[0] + 2 * u[1] - 0.5,
}


def puck(limit, unit=1.0):
    ocp = Ocp(T=2)
    x, v, goal = ocp.state("x", 2), ocp.state("v", 2), ocp.parameter("goal", 2, value=0)
    u = ocp.control("u", 2, bounds=(-5 * unit, 5 * unit), scale=unit) / unit
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    ocp.subject_to(limit(u, ca.sqrt) <= 0)
    ocp.add_objective(ocp.integral(ca.sumsqr(x - goal) + 0.1 * ca.sumsqr(v) + 0.01 * ca.sumsqr(u)))
    return ocp


def chase(mpc, unit=1.0):
    """Return the cost and the controls of a loop whose goal jumps."""
    state, cost, controls = np.zeros(4), 0, []
    for goal in np.repeat([[0, 0], *np.random.default_rng(3).uniform(-3, 3, (3, 2))], [1, 20, 20, 20], 0):
        controls.append(push := mpc.step(state, {"goal": goal}) / unit)
        state = state + np.r_[0.1 * state[2:] + 0.005 * push, 0.1 * push]
        cost += np.sum((state[:2] - goal) ** 2 + 0.1 * state[2:] ** 2 + 0.01 * push**2)
    return cost, np.array(controls)


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize(("unit", "cap"), [(1, None), (1e3, None), (1e-3, 6)])
def test_a_convex_limit_on_the_controls_holds_at_little_cost(name, unit, cap):
    cost, controls = chase(quick(puck(LIMITS[name], unit), max_factorisations=cap), unit)
    assert -0.01 < LIMITS[name](controls.T, np.sqrt).max() < 1e-8
    assert cost < (1.1 if cap else 1.02) * chase(Mpc(puck(LIMITS[name]), codegen="off"))[0]


@pytest.mark.filterwarnings("ignore:The MPC step")
@pytest.mark.parametrize("seed", range(4))
def test_a_limit_that_is_not_convex_holds_too_on_controls_with_no_bounds(seed):
    ocp, random, state = Ocp(T=2), np.random.default_rng(seed), np.array([0, 0, 0, 0.5])
    x, u, goal = ocp.state("x", 4), ocp.control("u", 2), ocp.parameter("goal", 2, value=0)
    slope = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0])
    ocp.set_der(x, slope)
    ocp.subject_to((1 + u[0] ** 2) * (1 + u[1] ** 2) <= 3)
    ocp.add_objective(ocp.integral(ca.sumsqr(x[:2] - goal) + 0.1 * x[3] ** 2 + 0.05 * ca.sumsqr(u)))
    mpc, plant = quick(ocp), ca.Function("plant", [x, u], [x + 0.1 * slope])
    for target in np.repeat(random.normal(0, 6, (6, 2)), 10, 0):
        control = mpc.step(state, {"goal": target})
        assert np.prod(1 + control**2) < 3 + 1e-8
        state = plant(state, control)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_on_a_linear_plant_is_the_converged_one_in_any_units(seed):
    random = np.random.default_rng(seed)
    A, B, units = random.normal(size=(3, 3)), random.normal(size=(3, 2)), 10 ** random.uniform(-5, 5, 5)

    def regulator(units):
        ocp = Ocp(T=1)
        state = ocp.state("x", 3)
        x, u = state / units[:3], ocp.control("u", 2) / units[3:]
        ocp.set_der(state, (A @ x + B @ u) * units[:3])
        ocp.add_objective(ocp.integral(ca.sumsqr(x) + 0.01 * ca.sumsqr(u)))
        return ocp

    mpc, plain = quick(regulator(units)), Mpc(regulator(np.ones(5)), codegen="off")
    mpc.step(np.zeros(3))
    for state in random.normal(size=(5, 3)):
        assert mpc.step(state * units[:3]) / units[3:] == pytest.approx(plain.step(state), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The MPC step")
@pytest.mark.parametrize(
    "budget", [{"max_iter": 0}, {"max_iter": 1}, {"max_iter": 2}, {"max_wall_time": 1e-9}]
)
def test_the_limit_holds_for_a_solve_that_is_cut_short(budget):
    _, controls = chase(Mpc(puck(LIMITS["disc"]), codegen="off", **budget))
    assert np.sum(controls**2, axis=1).max() < 1 + 1e-8


def test_a_solve_that_is_cut_short_hands_out_its_best_point():
    ocp, seen = Ocp(T=1), []
    x, u = ocp.state("x"), ocp.control("u", guess=2)
    ocp.set_der(x, 0)
    ocp.add_objective(ocp.integral(ca.sqrt(1 + u**2)))
    for limit in range(1, 4):
        mpc = Mpc(ocp, grid=2, max_iter=limit, iteration_callback=lambda point: seen.append(point.f))
        (control,) = mpc.step([0])
        assert np.hypot(1, control) == pytest.approx(min(seen)) == mpc.solution.cost


def test_a_hopper_stands_on_a_cone_whose_faces_meet_in_flight():
    ocp = Ocp(T=0.6)
    x, v, down = ocp.state("x", 3), ocp.state("v", 3), ocp.parameter("down", varying=True, value=1)
    force = ocp.control("force", 3, bounds=([None, None, 0], None))
    ocp.set_der(x, v)
    ocp.set_der(v, force / 10 - [0, 0, 9.81])
    ocp.subject_to(ca.vertcat(force[:2], -force[:2]) <= 0.5 * force[2])
    ocp.subject_to(force[2] <= 400 * down)
    ocp.add_objective(ocp.integral(500 * x[2] ** 2 + 10 * ca.sumsqr(v[:2] - 1) + 1e-5 * ca.sumsqr(force)))
    mpc, full, state, counts = quick(ocp), Mpc(ocp, codegen="off", tol=1e-10), np.zeros(6), []
    for step in range(40):
        gait = {"down": 1.0 * ((step + np.arange(20)) % 10 < 7)}
        push = mpc.step(state, gait)
        assert push == pytest.approx(full.step(state, gait), abs=0.02)
        counts.append(mpc.solution.stats()["n_call_factorisation"])
        acceleration = push / 10 - [0, 0, 9.81]
        state = state + 0.03 * np.r_[state[3:] + 0.015 * acceleration, acceleration]
    assert np.median(counts) <= 3 and max(counts[1:]) <= 20


@pytest.mark.parametrize("iterations", [1, 3])
@pytest.mark.parametrize("cap", [3, 4, 8])
def test_a_cap_is_kept_and_reported_and_the_loop_still_arrives(cap, iterations, recwarn):
    mpc, state, statuses = (
        quick(block(0.9, soft=50), max_factorisations=cap, iterations=iterations),
        (0, 0),
        set(),
    )
    mpc.step(state)
    for _ in range(60):
        (push,) = mpc.step(state, {"goal": -1.5})
        state = state[0] + 0.1 * state[1] + 0.005 * push, state[1] + 0.1 * (push - 0.2 * state[1] ** 3)
        statuses.add(mpc.status)
        assert mpc.solution.stats()["n_call_factorisation"] <= cap
    assert statuses == {"Step_Taken", "Maximum_Factorisations_Exceeded"} and not recwarn
    assert state == pytest.approx([-1.5, 0], abs=0.02)


def test_too_low_a_cap_is_refused():
    with pytest.raises(ValueError, match="max_factorisations must be a whole number, 3 or more"):
        quick(block(), max_factorisations=2)


@pytest.mark.parametrize("turns", [-1, 1, 5])
def test_a_heading_that_wraps_changes_no_control(turns):
    ocp = Ocp(T=2)
    place, heading = ocp.state("place", 2), ocp.state("heading")
    turn = ocp.control("turn", bounds=(-2, 2))
    ocp.set_der(place, [ca.cos(heading), ca.sin(heading)])
    ocp.set_der(heading, turn)
    ocp.add_objective(ocp.integral((place[1] - 0.5) ** 2 + 0.1 * turn**2))
    plain, wrapped, state = quick(ocp), quick(ocp), np.zeros(3)
    for step in range(8):
        control = plain.step(state)
        assert wrapped.step(state + np.array([0, 0, 2 * np.pi * turns * (step > 3)])) == pytest.approx(
            control, abs=1e-6
        )
        assert wrapped.status == plain.status
        state = plain.solution.sample([place, heading], plain.solution.t[1])


@pytest.mark.parametrize("angle", [1.5, 3, -2.5, 6])
def test_a_pole_that_is_knocked_down_comes_back_with_nothing_relaxed(angle, recwarn):
    ocp = Ocp(T=2)
    x, u = ocp.state("x", 2), ocp.control("u", bounds=(-15, 15))
    ocp.set_der(x, [x[1], u + 9.81 * ca.sin(x[0])])
    ocp.add_objective(ocp.integral(10 * x[0] ** 2 + 0.1 * x[1] ** 2 + 0.1 * u**2))
    mpc, state = quick(ocp), np.array([angle, 0.0])
    mpc.step([0, 0])
    for _ in range(50):
        (push,) = mpc.step(state)
        for _ in range(20):
            state += 0.005 * np.array([state[1], push + 9.81 * np.sin(state[0])])
    assert state == pytest.approx([0, 0], abs=0.01) and not recwarn


@pytest.mark.parametrize("lost", [[np.nan, 0.1], {"x": 0.0, "v": np.inf}])
def test_a_state_that_is_lost_is_replaced_by_the_forecast(lost):
    mpc, twin = quick(block()), quick(block())
    mpc.step([0.7, 0]), twin.step([0.7, 0])
    expected = twin.step({name: twin.solution.sample(name, 0.1) for name in "xv"})
    with pytest.warns(RuntimeWarning, match="Invalid_Number_Detected"):
        assert mpc.step(lost) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("real_time", [False, True])
def test_a_step_fixes_an_estimated_variable_and_warns_if_it_is_left_free(real_time):
    ocp = Ocp(T=2)
    x, u, load = ocp.state("x"), ocp.control("u"), ocp.variable("load", scale=3)
    ocp.set_der(x, u + load)
    ocp.add_objective(ocp.integral(x**2 + (u + 0.4) ** 2))
    Mhe(ocp, x, dt=0.1, R=1)
    mpc = Mpc(ocp, real_time=real_time, codegen="off")
    with pytest.warns(RuntimeWarning, match="An Mhe estimates the variable 'load'"):
        mpc.step([0])
    for given, expected in (({"load": 2.0}, 2), (None, 2), ({"load": None}, 0.4)):
        mpc.step([0], given)
        assert mpc.solution.value(load) == pytest.approx(expected)


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("call", [2, 12])
def test_ctrl_c_ends_the_loop(real_time, call):
    seen = []

    def log(point):
        seen.append(point)
        if len(seen) == call:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        list(run(Mpc(block(), real_time=real_time, codegen="off", iteration_callback=log), 20))


def test_a_model_that_is_not_compiled_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CASADI_PENALTY_CACHE", str(tmp_path))
    with pytest.warns(RuntimeWarning, match="real-time model is not compiled"):
        Mpc(block(0.4321), real_time=True)
