"""`Ocp.simulate` and `feedback`, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_discrete_are

from casadi_penalty import FreeTime, Mhe, Mpc, Ocp, Samples, SolveError

QUIET = {"print_level": 0}


def cart(T=1, end=(1, 0), **control):
    ocp = Ocp(T=T)
    x, v = ocp.state("x", start=0, end=end[0]), ocp.state("v", start=0, end=end[1])
    u, mass = ocp.control("u", **control), ocp.parameter("mass", value=1)
    ocp.set_der(x, v), ocp.set_der(v, u / mass)
    ocp.add_objective(ocp.integral(u**2))
    return ocp, x, v, u


def test_an_open_loop_flight_of_another_plant():
    ocp, x, v, u = cart()
    sol, t = ocp.solve("radau", grid=3, **QUIET), np.linspace(0, 1, 30)
    flight = ocp.simulate(sol, {"x": 5}, {"mass": 2})
    assert flight.sample(x, t) == pytest.approx(5 + (3 * t**2 - 2 * t**3) / 2, abs=1e-8)
    assert flight.sample("u", t) == pytest.approx(6 - 12 * t, abs=1e-7)
    assert flight.cost == pytest.approx(12) and flight.t == pytest.approx(sol.t)
    wholes = [ocp.at_tf(x), ocp.at(v, 0.5), ocp.integral(ca.fabs(u - 1)), ocp.sum(u)]
    assert flight.value(wholes) == pytest.approx([5.5, 0.75, 37 / 12, 6], abs=1e-6)
    assert ocp.simulate(sol).table(1)["x"] == pytest.approx(1, abs=1e-8)
    assert ocp.solve(grid=5, guess=flight, **QUIET).success


@pytest.mark.parametrize(
    ("unit", "origin", "second"), [(1, 0, 1), (1e-9, 0, 1e6), (1e9, 0, 1e-6), (1, 1e6, 1)]
)
def test_accuracy_does_not_depend_on_units(unit, origin, second):
    ocp = Ocp(T=40 * second)
    x, v = ocp.state("x", start=origin + unit), ocp.state("v", start=0)
    ocp.set_der(x, v * unit / second), ocp.set_der(v, (origin - x) / unit / second)
    t = np.linspace(0, 40, 333)
    assert (ocp.simulate().sample("x", t * second) - origin) / unit == pytest.approx(
        np.cos(t), abs=3e-6 if origin else 1e-7
    )


def test_switches_are_passed_and_sticking_is_named():
    ocp = Ocp(T=3)
    x, y, clock = ocp.state("x", start=0), ocp.state("y", start=0), ocp.t
    ocp.set_der(x, ca.if_else(x < 0.777, 1, 3))
    ocp.set_der(y, 1e3 * (clock > 1.234) * (clock < 1.244))
    t = np.linspace(0, 3, 1001)
    flight = ocp.simulate()
    assert flight.sample(x, t) == pytest.approx(np.maximum(t, 3 * t - 2 * 0.777), abs=1e-7)
    assert flight.sample(y, 3) == pytest.approx(10, rel=1e-7)
    ocp.set_der(x, -ca.sign(x - 1))
    with pytest.raises(SolveError, match=r"from t = (0\.9\d*|1), where x = .* sticks"):
        ocp.simulate()


def test_stiff_and_algebraic_equations_and_varying_parameters():
    ocp = Ocp(T=2)
    x, fast, z = ocp.state("x", start=1), ocp.state("fast", start=0), ocp.algebraic("z", guess=1)
    ramp = ocp.parameter("ramp", varying=True, value=Samples([0, 1], t=[0.33, 1.33]))
    step = ocp.parameter("step", varying=True, value=lambda t: float(t > 0.7071))
    ocp.add_alg(z**3 - x)
    ocp.set_der(x, -3 * z**3), ocp.set_der(fast, 1e7 * (z - fast))
    ocp.set_der(total := ocp.state("total", start=0), ramp + step)
    flight = ocp.simulate()
    assert flight.sample([x, z, fast], 1.5) == pytest.approx(np.exp([-4.5, -1.5, -1.5]), rel=1e-6)
    assert flight.sample(total, 2) == pytest.approx(0.5 + 0.67 + 2 - 0.7071, abs=1e-7)


def test_a_function_is_continuous_or_held_and_meets_the_bounds():
    ocp, x, *_ = cart(bounds=(-2, 2))
    t = np.linspace(0, 5, 77)
    flight = ocp.simulate(lambda _, s: -s[0], [1, 0], T=5)
    assert flight.sample(x, t) == pytest.approx(np.cos(t), abs=1e-7)
    assert flight.sample("u", t) == pytest.approx(-np.cos(t), abs=1e-7)
    jump = ocp.simulate(lambda t, _: {"u": 9 if t < 0.3141 else 0})
    assert jump.sample("v", 1) == pytest.approx(0.6282, abs=1e-7) and jump.sample(
        "u", 0.314
    ) == pytest.approx(2)
    asked = []
    held = ocp.simulate(lambda t, s: asked.append(t) or 1 - s[1], dt=0.4)
    assert asked == pytest.approx([0, 0.4, 0.8]) and held.sample("v") == pytest.approx([0, 0.4, 0.64, 0.712])
    with pytest.raises(ZeroDivisionError):
        ocp.simulate(lambda t, _: 1 / int(t < 0.5))


def rocket():
    """A stage is dropped, and falls on beside the other."""
    ocp = Ocp()
    mass = ocp.parameter("dropped", value=1)
    first = ocp.stage("first", T=FreeTime(1, lower=0.5, upper=1))
    v, m = first.state("v", start=0), first.state("m", start=3)
    first.set_der(v, (u := first.control("u")) / m), first.set_der(m, 0)
    second, falling = ocp.stage("second", T=1), ocp.stage("falling", T=2, t0=FreeTime(1))
    w, n = second.state("v", end=1), second.state("m", guess=2)
    second.set_der(w, (push := second.control("u")) / n), second.set_der(n, 0)
    falling.set_der(falling.state("v"), -1)
    ocp.link(first, second, "v"), ocp.link(first, falling)
    ocp.subject_to(second.at_t0(n) == first.at_tf(m) - mass)
    ocp.subject_to(falling.t0 == first.tf)
    ocp.add_objective(first.integral(u**2) + second.integral(push**2))
    return ocp, ocp.solve(grid=4, **QUIET)


def test_phases_start_where_their_links_put_them():
    ocp, sol = rocket()
    flight = ocp.simulate(sol, {"m": 4}, {"dropped": 3})
    u, push = sol("first").sample("u", 0), sol("second").sample("u", 1.5)
    assert flight("second").sample("v", 2) == pytest.approx(u / 4 + push / 1, rel=1e-6)
    assert flight("falling").sample("v", 3) == pytest.approx(u / 4 - 2, rel=1e-6)


def test_the_cost_to_go_passes_back_through_a_link():
    """With no running weight, 1/P grows by b²/R in a unit of time."""
    ocp, sol = rocket()
    law = sol.feedback(0, 1, Qf={"second.v": 5})
    assert law.gain(1.5, "second")[0, 0] == pytest.approx(1 / (1 / 5 + 0.5 / 4) / 2, rel=1e-6)
    assert law.gain(0.25)[0, 0] == pytest.approx(1 / (1 / 5 + 1 / 4 + 0.75 / 9) / 3, rel=1e-6)
    errors = [ocp.simulate(own, {"v": 1})("second").sample("v", 2) - 1 for own in (sol, law)]
    assert errors == pytest.approx([1, 1 / (1 + 5 * (1 / 4 + 1 / 9))], rel=1e-6)


def test_the_gains_are_those_of_the_riccati_equation():
    ocp = Ocp(T=3)
    x, u = ocp.state("x", 2, start=0, end=[2, 0], scale=[3, 0.1]), ocp.control("u", 2, scale=7)
    ocp.add_alg((z := ocp.algebraic("z")) - ca.sin(x[0]))
    ocp.set_der(x, [x[1] + 0.2 * u[1], u[0] * ca.cos(x[0] / 3) - z])
    ocp.add_objective(ocp.integral(ca.sumsqr(u)))
    sol, Q, R = (
        ocp.solve("radau", grid=6, **QUIET),
        np.array([[3, 1], [1, 2]]),
        np.array([[1, 0.2], [0.2, 0.5]]),
    )

    def linear(t):
        a, push = np.polyval(cubics[0], t), np.polyval(cubics[1], t)
        return np.array([[0, 1], [-push * np.sin(a / 3) / 3 - np.cos(a), 0]]), np.array(
            [[0, 0.2], [np.cos(a / 3), 0]]
        )

    def slope(t, P):
        (A, B), P = linear(t), P.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ np.linalg.solve(R, B.T @ P) + Q).ravel()

    law, P = sol.feedback(Q, R, [1e3, 1]), np.diag([1e3, 1]).ravel()
    for end, start in zip(sol.t[:0:-1], sol.t[-2::-1], strict=True):
        times = np.linspace(start, end - 1e-6, 4)
        cubics = np.polyfit(times, sol.sample([x[0], u[0]], times), 3).T
        P = solve_ivp(slope, (end, start), P, "DOP853", rtol=1e-8, atol=1e-8).y[:, -1]
        assert law.gain(start) == pytest.approx(
            np.linalg.solve(R, linear(start)[1].T @ P.reshape(2, 2)), rel=1e-5, abs=1e-6
        )
    assert law(1, sol.sample(x, 1) + np.array([0.1, 0])) == pytest.approx(
        sol.sample(u, 1) - 0.1 * law.gain(1)[:, 0]
    )
    by_itself, as_function = (
        ocp.simulate(law, [0.3, 0]),
        ocp.simulate(lambda t, s: law(min(t, 3), s), [0.3, 0], T=0.5),
    )
    assert by_itself.sample([x, u], 0.4) == pytest.approx(as_function.sample([x, u], 0.4), abs=1e-6)


def test_far_from_the_end_the_gain_is_the_stationary_one():
    A, B = np.array([[0, 1], [0, 0.0]]), np.array([[0], [1.0]])
    law = cart(T=30)[0].solve(grid=5, **QUIET).feedback({"x": 4, "v": 1}, 0.01)
    assert law.gain(1) == pytest.approx(
        100 * B.T @ solve_continuous_are(A, B, np.diag([4, 1]), 0.01), rel=1e-7
    )
    ocp, A = Ocp(T=60), A + np.eye(2)
    x, u = ocp.state("x", 2, start=[1, 0], end=0), ocp.control("u")
    ocp.set_next(x, A @ x + B @ u)
    ocp.add_objective(ocp.sum(u**2))
    sol, P = ocp.solve(grid=60, **QUIET), solve_discrete_are(A, B, np.eye(2), 2)
    K = np.linalg.solve(2 + B.T @ P @ B, B.T @ P @ A)
    assert sol.feedback(1, 2).gain(0.5) == pytest.approx(K)
    assert ocp.simulate(sol).sample(x) == pytest.approx(sol.sample(x), abs=1e-7)
    flight = ocp.simulate(sol.feedback(1, 2), [2, 0])
    assert flight.sample(x, 3) - sol.sample(x, 3) == pytest.approx(
        np.linalg.matrix_power(A - B @ K, 3)[:, 0], abs=1e-7
    )


def test_a_plant_at_rest_on_its_plan_is_quick_to_fly():
    """Its slopes are nothing but rounding."""
    ocp = Ocp(T=5)
    h, v, u = ocp.state("h", start=0), ocp.state("v", start=0), ocp.control("u", guess=9)
    ocp.set_der(h, v), ocp.set_der(v, u / 1.3 * ca.cos(ocp.t) ** 2 + u / 1.3 * ca.sin(ocp.t) ** 2 - 9.81)
    ocp.add_objective(ocp.integral(h**2 + (u - 9.81 * 1.3) ** 2))
    flight = ocp.simulate(ocp.solve(grid=10, **QUIET).feedback(1, 1))
    assert (
        np.abs(flight.sample(h)).max() < 1e-7
        and len(flight._course.arcs[0].curves[ocp._symbols.find("h")].breaks) < 60
    )


def tank():
    ocp = Ocp(T=2)
    x, u, load = ocp.state("x", start=0), ocp.control("u", bounds=(-1, 1)), ocp.variable("load")
    ocp.set_der(x, u + load)
    ocp.add_objective(ocp.integral((x - 1) ** 2 + (u + load) ** 2 + 1e-3 * ocp.der(u) ** 2))
    return ocp, x


def test_a_loop_is_the_one_written_by_hand():
    ocp, x = tank()
    mpc, mhe = (
        Mpc(ocp, grid=10, codegen="off"),
        Mhe(ocp, 2 * x, 0.2, 3, R=1e-4, Q=[1e-6, 1e-6], codegen="off"),
    )
    rng, levels, control = np.random.default_rng(7), [0.0], None
    for _ in range(40):
        state = mhe.step(2 * levels[-1] + 0.01 * rng.standard_normal(), control)
        control = mpc.step(state, {"load": mhe.estimate["load"]})
        levels.append(levels[-1] + 0.2 * (control[0] - 0.3) + 0.001 * rng.standard_normal())
    flight = ocp.simulate(
        mpc, None, {"load": -0.3}, T=8, estimator=mhe, noise=0.01, disturbance=0.001, seed=7
    )
    assert flight.sample(x) == pytest.approx(levels, abs=1e-6) and levels[-1] == pytest.approx(1, abs=0.03)
    assert flight.estimates["load"][-1] == pytest.approx(-0.3, abs=0.02) and np.isfinite(flight.cost)


def test_the_last_control_is_remembered():
    ocp = Ocp(T=3)
    x, u = ocp.state("x", start=0), ocp.control("u")
    ocp.set_next(x, x + ocp.prev(u))
    assert ocp.simulate(lambda t, _: 1 + t, dt=1).sample(x) == pytest.approx([0, 1, 2, 4])


MISTAKES = {
    "must be a solution": lambda ocp, sol: ocp.simulate(3),
    "'u' needs a policy": lambda ocp, sol: ocp.simulate(),
    "start has 3 entries, but the states are x, v": lambda ocp, sol: ocp.simulate(sol, [1, 2, 3]),
    "start names w": lambda ocp, sol: ocp.simulate(sol, {"w": 1}),
    "Nothing is named 'weight'": lambda ocp, sol: ocp.simulate(sol, None, {"weight": 1}),
    "lasts as long as it does": lambda ocp, sol: ocp.simulate(sol, T=3),
    "as dt=": lambda ocp, sol: ocp.simulate(sol, noise=0.1),
    "dt must be a positive": lambda ocp, sol: ocp.simulate(sol, dt=0),
    "result has 2 entries": lambda ocp, sol: ocp.simulate(lambda t, x: x),
    "must be finite": lambda ocp, sol: ocp.simulate(lambda t, x: np.nan, dt=0.1),
    "no control 'push'": lambda ocp, sol: ocp.control("push") is None or ocp.simulate(sol),
    "R must be positive definite": lambda ocp, sol: sol.feedback(1, 0),
    "Q must be positive semi": lambda ocp, sol: sol.feedback([[1, 2], [2, 1]], 1),
    "Q names 'y'": lambda ocp, sol: sol.feedback({"y": 1}, 1),
    "Q must be .* for x, v": lambda ocp, sol: sol.feedback([1, 2, 3], 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    ocp = cart()[0]
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message](ocp, ocp.solve(grid=2, **QUIET))
