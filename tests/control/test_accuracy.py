"""A solve that chooses its own method and mesh, against problems whose optima are known exactly."""

import contextlib
import warnings

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial import ConvexHull

from casadi_penalty import FreeTime, Ocp, SolveError

QUIET = {"print_level": 0}
FINELY = np.linspace(0, 1, 100_001)


def stiff():
    """Hager's problem with a fast state that follows x / 2."""
    ocp = Ocp()
    x, z, u = ocp.state("x", start=1), ocp.state("z", start=0.5), ocp.control("u")
    ocp.set_der(x, z + u)
    ocp.set_der(z, 1e6 * (x / 2 - z))
    ocp.add_objective(ocp.integral(u**2 + x**2 + 4 * z**2) / 2)
    return ocp, (np.e**3 - 1) / (np.e**3 + 2)


def oscillating(periods=15):
    """Over whole periods the Gramian is half the identity."""
    ocp, rate = Ocp(), 2 * np.pi * periods
    x, v, u = ocp.state("x", start=1, end=0), ocp.state("v", start=0, end=0), ocp.control("u")
    ocp.set_der(x, rate * v)
    ocp.set_der(v, u - rate * x)
    ocp.add_objective(ocp.integral(u**2))
    return ocp, 2


def unstable():
    ocp = Ocp(T=300)
    x, u = ocp.state("x", start=1), ocp.control("u")
    ocp.set_der(x, x + u)
    ocp.add_objective(ocp.integral(x**2 + u**2))
    return ocp, 1 + np.sqrt(2)


def tiny():
    ocp = Ocp(T=100)
    x, u = ocp.state("x", start=1e-6), ocp.control("u")
    ocp.set_der(x, u - x)
    ocp.add_objective(ocp.integral(x**2 + u**2))
    return ocp, 1e-12 * (np.sqrt(2) - 1)


def wall(distance=0.01):
    ocp = Ocp()
    x, v = ocp.state("x", start=0, end=0, bounds=(None, distance)), ocp.state("v", start=1, end=-1)
    u = ocp.control("u")
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    ocp.add_objective(ocp.integral(u**2) / 2)
    return ocp, 4 / (9 * distance)


CENTRE, RADIUS = np.array([5.1, -0.004]), 0.02


def post():
    """The shortest way round a disc that fits between two mesh points: two tangents and an arc."""
    ocp = Ocp()
    p, u = ocp.state("p", 2, start=[0, 0], end=[10, 0]), ocp.control("u", 2)
    ocp.set_der(p, u)
    ocp.subject_to(ca.sumsqr(p - CENTRE) >= RADIUS**2, name="post")
    ocp.add_objective(ocp.integral(ca.sumsqr(u)))
    rays = np.array([[0, 0], [10, 0]]) - CENTRE
    lengths = np.linalg.norm(rays, axis=1)
    arc = np.arccos(rays[0] @ rays[1] / lengths.prod()) - np.arccos(RADIUS / lengths).sum()
    return ocp, (np.sqrt(lengths**2 - RADIUS**2).sum() + RADIUS * arc) ** 2


def fence(drift=0, wind=False):
    """The straight path meets it much earlier than the best one, which goes over its top, at (1, 2)."""
    ocp = Ocp()
    p, u = ocp.state("p", 2, start=[0, 0], end=[10 + drift, 0]), ocp.control("u", 2)
    # A wind that is a function of time, and that a change of the control undoes.
    gust = ocp.parameter("gust", value=lambda t: np.sin(3 * t), varying=True) if wind else 0
    ocp.set_der(p, u + ca.vertcat(drift, gust))
    ocp.subject_to(((p[0] - drift * ocp.t - 1) / 0.02) ** 2 + ((p[1] + 1) / 3) ** 2 >= 1)
    ocp.add_objective(ocp.integral(ca.sumsqr(u + ca.vertcat(0, ca.sin(3 * ocp.t) * wind))))
    angles = np.linspace(0, np.pi, 20001)
    edge = np.column_stack([1 + 0.02 * np.cos(angles), 3 * np.sin(angles) - 1])
    around = ConvexHull(np.vstack([[0, 0], [10, 0], edge[edge[:, 1] > 0]])).area
    return ocp, (around - 10) ** 2


def moving_fence():
    return fence(drift=3)


def fence_in_a_wind():
    return fence(wind=True)


def pulse(area=1, as_parameter=False):
    """It falls between the points of 50 intervals and of 100, and the control must undo it."""
    ocp, width = Ocp(T=10), 0.004
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    push = 0.1 + area * ca.exp(-(((ocp.t - 3.337) / width) ** 2)) / width / np.sqrt(np.pi)
    ocp.set_der(x, u + (ocp.parameter("push", value=push, varying=True) if as_parameter else push))
    ocp.add_objective(ocp.integral(u**2))
    return ocp, (1 + area) ** 2 / 10


def weak_pulse():
    return pulse(area=0.003)


def pulse_as_a_parameter():
    return pulse(area=0.01, as_parameter=True)


def ridge():
    """A thin ridge in the cost, whose tails underflow. Along the best path u² − height is constant."""
    ocp = Ocp()
    x, u = ocp.state("x", start=0, end=1), ocp.control("u")
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(u**2 + 20 * ca.exp(-(((x - 0.4137) / 0.003) ** 2))))
    heights = 20 * np.exp(-(((FINELY[1:] - 0.4137) / 0.003) ** 2))
    energy = brentq(lambda energy: np.mean((energy + heights) ** -0.5) - 1, 0.1, 2)
    return ocp, np.mean((energy + 2 * heights) / np.sqrt(energy + heights))


def relaxation(damping=100, T=200):
    """Van der Pol's oscillator, whose jumps leave no solution on a coarse mesh."""

    def slopes(y):
        return [y[1], damping * (1 - y[0] ** 2) * y[1] - y[0], y[0] ** 2]

    ocp = Ocp(T=T)
    x = ocp.state("x", 2, start=[2, 0])
    ocp.set_der(x, slopes(x)[:2])
    ocp.add_objective(ocp.integral(slopes(x)[2]))
    exact = solve_ivp(lambda _, y: slopes(y), (0, T), [2, 0, 0], "LSODA", rtol=1e-11, atol=1e-11)
    return ocp, exact.y[2, -1]


def gate():
    ocp = Ocp()
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    ocp.set_der(x, u)
    ocp.subject_to(x >= 1 - ((ocp.t - 0.513) / 1e-3) ** 2, name="gate")
    ocp.add_objective(ocp.integral(u**2))
    return ocp, 1 / 0.513 + 1 / 0.487


def pumping():
    """u = sign sin(T − t), which switches at each multiple of π before the end."""
    ocp = Ocp(T=7 * np.pi)
    x, v, u = ocp.state("x", start=0), ocp.state("v", start=0), ocp.control("u", bounds=(-1, 1))
    ocp.set_der(x, v)
    ocp.set_der(v, u - x)
    ocp.add_objective(-ocp.at_tf(x))
    return ocp, -14


def limited_rate():
    ocp = Ocp(T=FreeTime(3))
    x, u = ocp.state("x", start=0, end=1), ocp.control("u")
    ocp.set_der(x, u)
    ocp.subject_to((ocp.der(u) <= 0.7) >= -2)
    ocp.subject_to([ocp.at_t0(u) == 0, ocp.at_tf(u) == 0])
    ocp.add_objective(ocp.T)
    return ocp, np.sqrt(2 * (1 / 2 + 1 / 0.7))


def jump():
    ocp = Ocp()
    x, u = ocp.state("x", start=0, end=0), ocp.control("u")
    ocp.set_der(x, u + ocp.parameter("step", value=lambda t: t > 0.3137, varying=True))
    ocp.add_objective(ocp.integral(u**2))
    return ocp, (1 - 0.3137) ** 2


def kinetics():
    """Robertson's reactions. On a coarse mesh they also have a root with a negative concentration."""
    ocp = Ocp(T=40)
    y = ocp.state("y", 3, start=[1, 0, 0])
    first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    ocp.set_der(y, [-first, first - second, second])
    ocp.add_objective(ocp.at_tf(y[1]))
    return ocp, 9.185535e-6


PROBLEMS = [stiff, oscillating, unstable, tiny, wall, post, gate, pumping, limited_rate, jump, kinetics]
PROBLEMS += [fence, moving_fence, fence_in_a_wind, pulse, weak_pulse, pulse_as_a_parameter, ridge, relaxation]


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.slow
def test_the_default_is_the_optimum(problem):
    ocp, optimum = problem()
    sol = ocp.solve(**QUIET)
    assert sol.cost == pytest.approx(optimum, rel=1e-3, abs=0)
    assert sol.refinement.met


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damping", "T"),
    [
        *[(20, 50), (80, 170), (100, 300), (300, 500)],
        pytest.param(
            1000, 2000, marks=pytest.mark.xfail(reason="its jumps are too ill-conditioned", strict=False)
        ),
    ],
)
def test_a_false_root_on_a_coarse_mesh_is_not_the_end(damping, T):
    ocp, optimum = relaxation(damping, T)
    assert ocp.solve(**QUIET).cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_tolerance_bounds_the_cost(problem):
    ocp, optimum = problem()
    sol = ocp.solve(mesh_tol=1e-6, **QUIET)
    assert sol.refinement.met
    assert sol.cost == pytest.approx(optimum, rel=5e-6, abs=0)
    assert sol.error <= 1e-6


@pytest.mark.slow
def test_the_time_of_passing_a_thin_fence_does_not_stick_to_the_mesh():
    right = 0
    for ocp, optimum in map(fence, np.arange(1, 5, 0.5)):
        with contextlib.suppress(SolveError):
            assert ocp.solve(**QUIET).cost == pytest.approx(optimum, rel=1e-3)
            right += 1
    assert right >= 6


@pytest.mark.slow
def test_an_oscillation_that_the_first_mesh_damps_away():
    assert oscillating(160)[0].solve(**QUIET).cost == pytest.approx(2, rel=1e-3)


def test_multipliers_carry_over_from_shooting_to_radau_and_to_other_scales():
    ocp = Ocp()
    x, u = ocp.state("x", start=3e4, bounds=(2.5e4, None)), ocp.control("u")
    ocp.set_der(x, 1e4 * u)
    ocp.add_objective(ocp.integral((x / 1e4) ** 2 + u**2))
    scaled = ocp.solve(**QUIET)
    started = ocp.solve("radau", 50, guess=scaled, max_iter=0, error_on_fail=False, **QUIET)
    assert started.costate(x, [0.1, 0.6]) == pytest.approx(scaled.costate(x, [0.1, 0.6]), rel=0.1, abs=1e-5)


def test_an_answer_of_shooting_that_is_good_enough_stands():
    ocp, optimum = wall(1 / 9)
    sol, named = ocp.solve(**QUIET), ocp.solve("multiple_shooting", 50, **QUIET)
    assert 5e-4 < named.cost / optimum - 1 < 1e-3
    assert (sol.cost, len(sol.t), sol.refinement) == (named.cost, 51, None)


def test_constraints_hold_between_the_points():
    distances = np.linalg.norm(post()[0].solve(**QUIET).sample("p", FINELY) - CENTRE, axis=1)
    assert distances.min() == pytest.approx(RADIUS, rel=2e-3)
    assert wall()[0].solve(mesh_tol=1e-7, **QUIET).sample("x", FINELY).max() <= 0.01 + 1e-7


@pytest.mark.parametrize("method", [None, "multiple_shooting"])
@pytest.mark.slow
def test_switches_become_mesh_points_and_the_control_keeps_its_bounds(method):
    sol = pumping()[0].solve(method, mesh_tol=1e-5, **QUIET)
    assert np.abs(sol.t[:, None] - np.pi * np.arange(1, 7)).min(axis=0).max() < 2e-3
    assert np.abs(sol.sample("u", sol.T * FINELY)).max() <= 1


@pytest.mark.slow
def test_degrees_rise_and_intervals_merge_but_a_named_grid_and_method_stay():
    free = unstable()[0].solve(mesh_tol=1e-7, **QUIET)
    assert "to 7" in repr(free)
    assert len(wall()[0].solve(mesh_tol=1e-6, **QUIET).t) < 15
    named = wall()[0].solve("hermite_simpson", 10, mesh_tol=1e-5, **QUIET)
    assert named.refinement.met and "hermite_simpson" in repr(named)
    assert np.abs(named.t[:, None] - np.linspace(0, 1, 11)).min(axis=0).max() < 1e-12


def test_a_default_solve_that_cannot_keep_its_promise_fails():
    with pytest.raises(SolveError, match=r"not known to be within 0\.1%.*max_intervals = 55") as caught:
        oscillating()[0].solve(max_intervals=55, **QUIET)
    assert (caught.value.solution.success, caught.value.solution.status) == (False, "Mesh_Too_Coarse")


def test_a_tolerance_that_is_missed_names_the_constraint():
    sol = gate()[0].solve(mesh_tol=1e-6, max_refinements=0, **QUIET)
    assert not sol.refinement.met
    assert "'gate'" in sol.refinement.message and "t = 0.513" in sol.refinement.message


def test_a_named_grid_warns_only_if_it_is_far_from_the_dynamics():
    with pytest.warns(RuntimeWarning, match="far from the dynamics.*finer grid") as caught:
        assert len(oscillating()[0].solve(grid=40, **QUIET).t) == 41
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oscillating()[0].solve(grid=400, **QUIET)
        stiff()[0].solve("radau", 5, **QUIET)


def test_with_no_guess_the_start_is_simulated():
    ocp = Ocp(T=2)
    x, u = ocp.state("x", start=3e4), ocp.control("u", bounds=(0, 2))
    ocp.set_der(x, -u * x)
    ocp.add_objective(ocp.integral(u**2))
    start = ocp.solve("radau", 20, max_iter=0, error_on_fail=False, **QUIET)
    assert start.sample(x) == pytest.approx(3e4 * np.exp(-start.t), rel=1e-3)


def test_a_chosen_mesh_is_the_start_of_the_next_solve():
    ocp, optimum = wall()
    again = ocp.solve(guess=(first := ocp.solve(**QUIET)), **QUIET)
    assert set(again.refinement.intervals) == {first.refinement.intervals[-1]}
    assert again.cost == pytest.approx(optimum, rel=1e-4)


def test_limits_and_callbacks_see_one_solve_and_one_line_is_printed(capsys):
    ocp, seen = wall(0.3)[0], []
    sol = ocp.solve(iteration_callback=seen.append)
    assert len(seen) == sol.stats()["iter_count"] + 1
    assert capsys.readouterr().out.count("\n") == 1
    stopped = wall()[0].solve(max_iter=0, error_on_fail=False, **QUIET)
    assert (stopped.status, len(stopped.t)) == ("Maximum_Iterations_Exceeded", 51)


@pytest.mark.slow
def test_a_symmetric_guess_does_not_decide_the_valley():
    """The slew about one axis is a saddle, with a minimum of 28.63 and one of 29.42 beside it."""
    ocp, moments = Ocp(T=FreeTime(30, lower=1)), ca.DM([5621, 4547, 2364])
    axis = ocp.state("axis", 3, start=0, end=[np.sin(np.pi * 5 / 12), 0, 0])
    scalar, spin = (
        ocp.state("scalar", start=1, end=np.cos(np.pi * 5 / 12)),
        ocp.state("spin", 3, start=0, end=0),
    )
    ocp.set_der(axis, (scalar * spin - ca.cross(spin, axis)) / 2)
    ocp.set_der(scalar, -spin.T @ axis / 2)
    ocp.set_der(spin, (ocp.control("jets", 3, bounds=(-50, 50)) + ca.cross(moments * spin, spin)) / moments)
    ocp.add_objective(ocp.T)
    assert ocp.solve(**QUIET).cost == pytest.approx(28.6304, rel=1e-3)
