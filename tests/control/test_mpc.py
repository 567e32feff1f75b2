"""The controller, in closed loop with a block on a line."""

import numpy as np
import pytest

from casadi_penalty import FreeTime, Mpc, Ocp, SolveError

DT = 0.1


def block(wall=None, soft=np.inf, start=(0, 0)):
    ocp = Ocp(T=2)
    x, v = ocp.state("x", start=start[0], scale=2), ocp.state("v", start=start[1])
    u, goal = ocp.control("u", bounds=(-1, 1), scale=0.5), ocp.parameter("goal", value=1)
    ocp.set_der(x, v)
    ocp.set_der(v, u - 0.2 * v**3)
    ocp.add_objective(ocp.integral((x - goal) ** 2 + 0.05 * u**2) + ocp.at_tf((x - goal) ** 2 + v**2))
    if wall is not None:
        ocp.subject_to(x <= wall, name="wall", soft=soft)
    return ocp


def run(mpc, steps, state=(0.0, 0.0), parameters=None):
    """Return the states, the controls and the iteration counts of a closed loop."""
    log = []
    for _ in range(steps):
        (u,) = mpc.step(state, parameters)
        log.append((state, u, mpc.solution.stats()["iter_count"]))
        x, v = state
        for _ in range(20):
            x, v = x + DT / 20 * v, v + DT / 20 * (u - 0.2 * v**3)
        state = x, v
    return map(np.array, zip(*log, strict=True))


def test_a_step_is_the_first_control_of_the_ocp():
    mpc = Mpc(block())
    for state in ([0.8, 0.1], [0.9, 0.3]):
        expected = block(start=state).solve(grid=20, print_level=0).sample("u", 0)
        assert mpc.step(np.array(state)) == pytest.approx([expected], abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "radau", "degree": 2},
        {"method": "hermite_simpson", "constant_controls": False},
        {"method": "single_shooting", "grid": 8, "dt": DT},
        {"grid": [0, 0.1, 0.2, 0.4, 0.8, 1.4, 2]},
        {"real_time": True},
        {"max_iter": 1},
    ],
    ids=str,
)
def test_the_loop_reaches_a_goal_that_is_given_once(settings):
    mpc = Mpc(block(), **settings)
    mpc.step([0, 0], {"goal": -1.5})
    states, controls, iterations = run(mpc, 60)
    assert states[-1] == pytest.approx([-1.5, 0], abs=0.02)
    assert np.abs(controls).max() == pytest.approx(1)
    if "real_time" in settings or "max_iter" in settings:
        assert iterations.max() == 1


def test_the_plan_and_its_active_set_are_shifted():
    starts = []
    mpc = Mpc(block(), iteration_callback=starts.append)
    mpc.step([-1, 0])
    plan, multipliers = mpc.solution.sample("u")[:-1], starts[-1].lam_x[-20:]
    starts.clear()
    mpc.step([mpc.solution.sample(name, DT) for name in "xv"])
    assert np.count_nonzero(multipliers) > 5
    assert 0.5 * starts[0].x[-20:] == pytest.approx(np.append(plan[1:], plan[-1]))
    assert np.sign(starts[0].lam_x[-20:-1]) == pytest.approx(np.sign(multipliers[1:]))


def test_a_time_budget_that_runs_out_still_gives_a_control():
    mpc = Mpc(block(), max_wall_time=1e-9)
    assert abs(mpc.step([0, 0])[0]) <= 1
    assert mpc.solution.status == "Maximum_WallTime_Exceeded"


def test_a_soft_wall_acts_as_a_hard_one_until_it_cannot():
    hard, soft = Mpc(block(0.6)), Mpc(block(0.6, soft=1000))
    assert soft.step([0.3, 0.6]) == pytest.approx(hard.step([0.3, 0.6]), abs=1e-6)
    assert soft.step([0.55, 1]) == pytest.approx([-1])
    assert soft.solution.success
    assert soft.solution.sample("x").max() > 0.9


def test_an_infeasible_step_brakes_and_does_not_spoil_the_next():
    mpc, undisturbed = Mpc(block(0.6)), Mpc(block(0.6))
    for controller in (mpc, undisturbed):
        controller.step([0, 0])
    undisturbed.step([0.005, 0.1])
    with pytest.warns(RuntimeWarning, match="(?s)Infeasible_Problem_Detected.*'wall'"):
        assert mpc.step([0.55, 1]) == pytest.approx([-1])
    assert mpc.step([0.02, 0.2]) == pytest.approx(undisturbed.step([0.02, 0.2]), abs=1e-6)
    assert mpc.solution.stats()["iter_count"] <= undisturbed.solution.stats()["iter_count"] + 1
    with pytest.raises(SolveError, match="wall"):
        Mpc(block(0.6), error_on_fail=True).step([0.55, 1])


def test_a_measurement_just_past_a_bound_is_no_failure():
    mpc = Mpc(block(0.6))
    mpc.step([0.601, -0.1])
    assert mpc.solution.success


def test_the_clock_runs_and_a_reference_is_read_ahead():
    ocp = Ocp(T=1, t0=5)
    x, u = ocp.state("x"), ocp.control("u")
    wish = ocp.parameter("wish", value=lambda t: 2 * t, varying=True)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral((u - wish - ocp.t) ** 2))
    mpc = Mpc(ocp, grid=10)
    controls = [mpc.step([0]), mpc.step([0]), mpc.step([0], t=9), mpc.step([0], {"wish": np.arange(10)})]
    assert np.ravel(controls) == pytest.approx([15.15, 15.45, 27.15, 9.15])
    mpc.reset()
    assert mpc.step([0]) == pytest.approx([5.05])


def test_a_free_horizon_shrinks():
    ocp = Ocp(T=FreeTime(3, lower=0.1))
    x, u = ocp.state("x", end=2), ocp.control("u", bounds=(-1, 1))
    ocp.set_der(x, u)
    ocp.add_objective(ocp.T)
    with pytest.raises(ValueError, match="dt"):
        Mpc(ocp)
    mpc = Mpc(ocp, dt=0.5)
    for position in (0, 0.5, 1):
        assert mpc.step([position]) == pytest.approx([1])
        assert mpc.solution.t[[0, -1]] == pytest.approx([position, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0],), "states are x, v"),
        (([0, np.nan],), "must be finite"),
        (([0, 0], {"gaol": 1}), "Nothing is named 'gaol'"),
        (([0, 0], {"goal": [1, 2]}), "parameter 'goal' has shape"),
        (([0, 0], {"T": 3}), "horizon"),
        (([0, 0], [1.0]), "dict"),
    ],
)
def test_a_bad_step_is_named_and_harmless(arguments, message):
    mpc = Mpc(block())
    with pytest.raises(ValueError, match=message):
        mpc.step(*arguments)
    assert mpc.step([0, 0]) == pytest.approx([1])
