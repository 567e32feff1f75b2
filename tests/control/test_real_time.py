"""The real-time step, against the converged one and under abuse."""

import casadi as ca
import numpy as np
import pytest
from test_mpc import DT, block, run

from casadi_penalty import Mpc, Ocp, SolveError


def quick(ocp, **settings):
    return Mpc(ocp, real_time=True, codegen="off", **settings)


@pytest.mark.parametrize("hessian", ["auto", "exact", "gauss-newton", "bfgs"])
def test_the_loop_keeps_close_to_the_converged_one(hessian):
    mpc = quick(block(0.9, soft=50), hessian=hessian)
    states, expected = (next(run(own, 40)) for own in (mpc, Mpc(block(0.9, soft=50))))
    assert states == pytest.approx(expected, abs=5e-3)
    assert mpc.status == "Step_Taken" and mpc.solution.success


def test_enough_iterations_give_the_converged_plan():
    mpc, full = quick(block(), iterations=8), Mpc(block())
    for state in ([0, 0], [0.5, 0.6]):
        assert mpc.step(state) == pytest.approx(full.step(state), abs=1e-6)
    stats = mpc.solution.stats()
    assert stats["iter_count"] == 8 and stats["inf_pr"] < 1e-9 and stats["inf_du"] < 1e-6
    assert mpc.solution.cost == pytest.approx(full.solution.cost)
    assert mpc.solution.t == pytest.approx(full.solution.t)


def test_preparing_changes_neither_the_control_nor_the_last_solution():
    early, late = quick(block()), quick(block())
    for step, state in enumerate(np.linspace([0.5, 0], [0.9, 0.2], 6)):
        early.prepare({"goal": 1 + step / 10})
        if step:
            assert early.solution.cost == late.solution.cost
        again = {"goal": 0.8} if step == 4 else None
        assert early.step(state, again) == pytest.approx(late.step(state, again or {"goal": 1 + step / 10}))


def test_an_infeasible_step_brakes_says_so_and_recovers():
    mpc, strict = quick(block(0.6)), quick(block(0.6), error_on_fail=True)
    mpc.step([0, 0]), strict.step([0, 0])
    with pytest.warns(RuntimeWarning, match="Constraints_Relaxed"):
        assert mpc.step([0.55, 1]) == pytest.approx([-1], abs=1e-4)
    assert not mpc.solution.success
    with pytest.raises(SolveError, match="Constraints_Relaxed"):
        strict.step([0.55, 1])
    states, _, _ = run(mpc, 40, (0.0, 0.2))
    assert states[-1] == pytest.approx([0.6, 0], abs=0.01) and mpc.status == "Step_Taken"


@pytest.mark.filterwarnings("ignore:The MPC step")
@pytest.mark.parametrize("state", [[-1.0], [1e200], [1e6]])
def test_a_state_that_breaks_the_model_leaves_a_sound_control(state):
    ocp = Ocp(T=2)
    level, flow = ocp.state("level", guess=1), ocp.control("flow", bounds=(0, 2), scale=0.3)
    ocp.set_der(level, flow - ca.sqrt(level))
    ocp.add_objective(ocp.integral((level - 1.5) ** 2 + 0.1 * flow**2))
    mpc, full = quick(ocp), Mpc(ocp)
    mpc.step([1])
    for _ in range(3):
        assert 0 <= mpc.step(state)[0] <= 2
        assert mpc.solution.stats()["n_call_factorisation"] <= 51
    assert mpc.status != "Step_Taken" or state[0] == 1e6
    for _ in range(3):
        control = mpc.step([1.4])
    assert control == pytest.approx(full.step([1.4]), abs=0.02) and mpc.status == "Step_Taken"


def test_a_cost_without_curvature_gets_the_exact_hessian():
    ocp = Ocp(T=2)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, u - u**2 - x)
    ocp.add_objective(-ocp.at_tf(x))
    mpc = quick(ocp)
    assert [mpc.step([state])[0] for state in (0, 0.1, 0.3)] == pytest.approx([0.5] * 3)


def test_real_time_follows_a_first_step_that_fails_and_the_callback_sees_each_step():
    seen = []
    mpc = quick(block(0.6), iteration_callback=seen.append)
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        mpc.step([0.55, 1])
    mpc.step([0, 0])
    assert mpc.status == "Step_Taken"
    seen.clear()
    mpc.step([0.005, 0.1])
    assert [point.f for point in seen] == [mpc.solution.cost]
    assert mpc.solution.t[0] == pytest.approx(2 * DT)


@pytest.mark.parametrize("iterations", [0, 1.5, True, "2"])
def test_iterations_are_checked(iterations):
    with pytest.raises(ValueError, match="iterations must be"):
        quick(block(), iterations=iterations)
