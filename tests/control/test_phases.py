"""Problems of several phases, and a free start time."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Mpc, Ocp, plot

QUIET = {"print_level": 0}


def lifeguard():
    """Run to the shore at 5 and swim on at 1. The best path obeys Snell's law."""
    ocp, phases = Ocp(), []
    for name, speed, start, end in (("sand", 5, [0, -3], [None, 0]), ("water", 1, None, [4, 2])):
        phase = ocp.stage(name, FreeTime(1))
        p, heading = phase.state("p", 2, start=start, end=end), phase.control("heading", bounds=(-1.5, 1.5))
        phase.set_der(p, [speed * ca.sin(heading), speed * ca.cos(heading)])
        phases.append(phase)
    ocp.link(*phases)
    ocp.add_objective(phases[1].tf)
    return ocp, *phases


@pytest.mark.parametrize(
    "settings",
    [{}, {"mesh_tol": 1e-7}, {"method": "radau", "grid": {"sand": 3, "water": [0, 0.2, 1]}}],
    ids=str,
)
def test_two_free_phases_obey_snells_law(settings):
    ocp, sand, water = lifeguard()
    sol = ocp.solve(**settings, **QUIET)
    shore = np.linspace(0, 4, 400_001)
    assert sol.cost == pytest.approx((np.hypot(shore, 3) / 5 + np.hypot(4 - shore, 2)).min())
    assert np.sin(sol(sand).sample("heading")) == pytest.approx(5 * np.sin(sol.sample("heading", sol.T)))
    assert sol.cost == pytest.approx(sol(sand).T + sol("water").T) == sol.t[-1]
    assert sol.sample("p", [0, sol(sand).T, sol.T])[:, 1] == pytest.approx([-3, 0, 2], abs=1e-7)
    assert sol.costate("p")[:, 0] == pytest.approx(sol.costate("p", 0)[0], abs=1e-6)
    assert sol.value(water.t0) == pytest.approx(sol(sand).T)


def test_phases_with_different_states_are_tied_by_any_equations():
    """A ball falls for a second and bounces. Only its energy goes on, and leaks away."""
    ocp = Ocp(T=1)
    height, speed = ocp.state("height", start=5), ocp.state("speed", start=0)
    ocp.set_der(height, speed)
    ocp.set_der(speed, -10)
    after = ocp.stage("after", 2)
    energy = after.state("energy")
    after.set_der(energy, -after.t * energy)
    ocp.subject_to(after.at_t0(energy) == ocp.at_tf((0.8 * speed) ** 2 / 2))
    sol = ocp.solve(mesh_tol=1e-8, **QUIET)
    assert sol.sample(energy, 3) == pytest.approx(32 * np.exp(-4))
    assert np.isnan(sol.sample(height)[-1]) and sol.sample("height", 0.5) == pytest.approx(3.75)


def test_refinement_spans_the_phases():
    ocp, phases = Ocp(), []
    for name, start, end in (("down", 1, None), ("up", None, 2)):
        phases.append(phase := ocp.stage(name, 200))
        x, u = phase.state("x", start=start, end=end), phase.control("u")
        phase.set_der(x, u)
        ocp.add_objective(phase.integral(x**2 + u**2))
    ocp.link(*phases)
    sol = ocp.solve(**QUIET)
    assert sol.cost == pytest.approx(5, rel=1e-4)
    assert np.diff(sol("down").t)[0] < 4 > np.diff(sol("up").t)[-1]


def test_a_plot_spans_the_phases():
    sol = lifeguard()[0].solve(grid=4, **QUIET)
    position, _ = plot.trajectories(sol)
    assert np.nanmax(position.lines[0].get_xdata()) == pytest.approx(sol.T)
    assert np.nanmin(position.lines[1].get_ydata()) == pytest.approx(-3)


@pytest.mark.parametrize("settings", [{}, {"method": "radau", "grid": 10}], ids=str)
def test_a_free_start_time_finds_the_best_window(settings):
    ocp = Ocp(T=1, t0=FreeTime(0.3, upper=3))
    x = ocp.state("x", start=0)
    ocp.set_der(x, ca.sin(ocp.t))
    ocp.add_objective(-ocp.at_tf(x))
    sol = ocp.solve(**settings, **QUIET)
    assert (sol.t[0], sol.value(ocp.t0), -sol.cost) == pytest.approx(
        [np.pi / 2 - 0.5] * 2 + [2 * np.sin(0.5)]
    )


def mixed(ocp, sand, water):
    ocp.subject_to(sand.state("a") <= water.state("b"))


MISTAKES = {
    "needs a name of its own": lambda ocp, sand, water: ocp.stage("sand"),
    "share are p": lambda ocp, sand, water: ocp.link(sand, water, "q"),
    "two phases of this Ocp": lambda ocp, sand, water: ocp.link(sand, Ocp()),
    "mixes two phases": mixed,
    "grid names 'sea'": lambda ocp, sand, water: ocp.solve(grid={"sea": 3}),
    "phase 'air' has no state": lambda ocp, sand, water: (ocp.stage("air"), ocp.solve()),
    "ocp.T means nothing": lambda ocp, sand, water: (ocp.add_objective(ocp.T), ocp.solve()),
    "Expected one of the phases": lambda ocp, sand, water: ocp.solve(grid=2, **QUIET)("sea"),
    "without phases": lambda ocp, sand, water: Mpc(ocp),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](*lifeguard())
