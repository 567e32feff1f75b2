"""Trajectories in raw units from crude guesses, and what is tried before a solve is given up."""

import casadi as ca
import numpy as np
import pytest
from kkt import INF, pendulum, solve, solved


def shooting(slope, start, controls, seconds):
    """Return the states, the controls, the rows that join them, and where `controls` lead from `start`."""
    x, u, h = ca.SX.sym("x", len(start)), ca.SX.sym("u"), seconds / len(controls)
    k1 = slope(x, u)
    k2 = slope(x + h / 2 * k1, u)
    k3 = slope(x + h / 2 * k2, u)
    step = ca.Function("step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3, u))])
    xs, us = ca.SX.sym("x", len(start), len(controls) + 1), ca.SX.sym("u", 1, len(controls))
    rows = ca.veccat(xs[:, 0] - start, xs[:, 1:] - step.map(len(controls))(xs[:, :-1], us))
    return xs, us, rows, step.fold(len(controls))(start, ca.DM(controls).T).full().ravel()


def descent(guess, lift=0.6):
    """A sailplane must end where a constant lift takes it. The cost is 0 for that lift and no other."""

    def slope(x, u):
        speed, angle = x[2], x[3]
        pressure = 0.02 * speed**2
        return ca.vertcat(
            speed * ca.cos(angle),
            speed * ca.sin(angle),
            -pressure * (0.02 + 0.04 * u**2) - 9.81 * ca.sin(angle),
            (pressure * u - 9.81 * ca.cos(angle)) / speed,
        )

    start = np.array([0, 900, 30, 0])
    xs, us, rows, end = shooting(slope, start, [lift] * 30, 25)
    nlp = {"x": ca.veccat(xs, us), "f": ca.sumsqr(us - lift), "g": ca.vertcat(rows, xs[:2, -1] - end[:2])}
    free = np.full(xs.numel(), INF)
    bounds = {"lbx": np.r_[-free, [0] * 30], "ubx": np.r_[free, [1.4] * 30], "lbg": 0, "ubg": 0}
    return nlp, bounds | {"x0": np.r_[np.tile(guess * start, 31), [0.3] * 30]}


def ways(run):
    return [attempt["way"] for attempt in run.stats["attempts"]]


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("lift", [0.45, 0.6, 0.8])
@pytest.mark.parametrize("guess", [0, 1e-3, 1])
def test_a_trajectory_is_found_from_a_crude_guess(guess, lift, hessian):
    nlp, arguments = descent(guess, lift)
    assert solved(nlp, {"hessian": hessian}, **arguments).x[-30:] == pytest.approx(lift, abs=1e-5)


def test_a_guess_with_no_value_is_simulated_and_the_log_says_so(capsys):
    nlp, arguments = descent(0)
    run = solved(nlp, {"print_level": 2}, **arguments)
    assert ways(run) == ["as given", "simulated"]
    assert run.stats["attempts"][0]["return_status"] == "Invalid_Number_Detected"
    assert "Next: 'simulated'" in capsys.readouterr().out


def test_a_minimum_of_the_violation_is_not_the_last_word():
    """The state is guessed behind a wall that its one trajectory never meets."""
    x = ca.SX.sym("x", 30)
    nlp = {"x": x, "f": 0, "g": ca.vertcat(x[0] - 3, x[1:] - x[:-1], x**2 - 4)}
    arguments = {"x0": -3, "lbg": 0, "ubg": [0] * 30 + [INF] * 30}
    assert solve(nlp, {"retry": False}, **arguments).status == "Infeasible_Problem_Detected"
    assert solved(nlp, **arguments).x == pytest.approx(3)


def test_attempts_can_be_turned_off():
    nlp, arguments = descent(0)
    assert "simulated" not in ways(solve(nlp, {"retry": False}, **arguments))


def test_a_solve_that_converges_makes_one_attempt():
    nlp, arguments = pendulum(40)
    assert ways(solved(nlp, **arguments)) == ["as given"]


@pytest.mark.parametrize("most", [0, 3, 30, 60])
def test_all_attempts_share_max_iter(most):
    x = ca.SX.sym("x", 2)
    run = solve(
        {"x": x, "f": ca.sumsqr(x) + ca.sqrt(ca.fabs(x[0] - 0.3 * x[1] ** 2))}, {"max_iter": most}, x0=1
    )
    assert sum(attempt["iter_count"] for attempt in run.stats["attempts"]) == run.iterations <= most


def test_an_infeasible_trajectory_is_named_so_within_a_few_times_the_first_attempt():
    nlp, arguments = pendulum(40)
    arguments["ubx"][2::3] = 0.1
    arguments["lbx"][2::3] = -0.1
    first, run = solve(nlp, {"retry": False}, **arguments), solve(nlp, **arguments)
    assert first.status == run.status == "Infeasible_Problem_Detected"
    assert first.iterations < run.iterations <= 3 * first.iterations + 3


def test_inconsistent_linear_rows_get_no_second_attempt():
    x = ca.SX.sym("x", 2)
    run = solve({"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(x[0] + x[1] - 1, x[0] + x[1] - 2)}, lbg=0, ubg=0)
    assert run.status == "Infeasible_Problem_Detected" and ways(run) == ["as given"]


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"rule": "paper"}, {"rule": "classic"}])
def test_no_numerical_event_raises(options):
    """Rows and guesses 300 decades apart. `solve` checks each success."""
    x, random = ca.SX.sym("x", 3), np.random.default_rng(0)
    shapes = (ca.exp, ca.log, ca.sqrt, ca.tan, lambda v: 1 / v, lambda v: v**9, lambda v: v, lambda v: 0 * v)

    def size(count=None):
        return random.choice([-1, 1], count) * 10.0 ** random.choice(
            [-150, -20, -5, 0, 0, 0, 5, 20, 150], count
        )

    def term():
        return sum(size() * shapes[k](x[random.integers(3)]) for k in random.integers(len(shapes), size=2))

    statuses = set()
    for _ in range(60):
        nlp = {"x": x, "f": term(), "g": ca.vertcat(term(), term())}
        statuses.add(solve(nlp, options | {"max_iter": 60}, x0=size(3), lbg=[0, 1], ubg=[INF, 1]).status)
    assert {"Solve_Succeeded", "Invalid_Number_Detected"} < statuses
