"""The claims of Bonnans' paper, on the solver's own merit function and subproblem."""

import casadi as ca
import numpy as np
import pytest
from kkt import solve, solved

from casadi_penalty import kernel
from casadi_penalty.codegen.generate import generate
from casadi_penalty.model.problem import Problem
from casadi_penalty.sqp.hessians import Exact
from casadi_penalty.sqp.rules import _power_of_ten
from casadi_penalty.sqp.workspace import Workspace

X = ca.SX.sym("x", 2)


def circle(weight):
    """The minimum is (1, 0), with λ = ½ − weight. Near it Newton's step raises both f and |g|."""
    return {"x": X, "f": weight * (ca.sumsqr(X) - 1) - X[0], "g": ca.sumsqr(X) - 1}


def posed(nlp, x, lam, p, r):
    """Return the workspace at (x, lam), with θ and (3.2) set up for this p and r in the user's units."""
    work = Workspace(generate(Problem.from_nlp(nlp), "off", "exact"))
    work.iterate.lbx[:], work.iterate.ubx[:] = -np.inf, np.inf
    work.point.x[:], work.point.lam_g[:] = x, lam
    work.iterate.start()
    assert work.evaluate_values() and Exact(work).start()
    work.merit.set_unscaled_r(1)
    work.merit.p[:] = p * work.merit.r
    work.merit.set_unscaled_r(r)
    work.merit.pose()
    return work


def theta_change(work, x):
    work.merit.prepare()
    work.functions.x[:] = x
    work.evaluate_values()
    return (work.merit.actual_change() + work.merit.noise) / work.iterate.cost_scale


def solution(work):
    """Solve (3.2); return d and λ̃ in the user's units."""
    assert work.qp.interior_point(1, 1e-12) == work.qp.active_set(6, 10) == kernel.SOLVED
    work.iterate.move(1)
    return work.functions.x - work.point.x, work.functions.lam.copy()


def test_theta_is_the_formula_of_section_two():
    work = posed(circle(2), [1, 0], -1.5, p=0.7, r=3)
    g = 0.9**2 + 0.2**2 - 1
    assert theta_change(work, [0.9, 0.2]) == pytest.approx(2 * g - 0.9 + 0.7 * g + 3 * abs(g) + 1)


@pytest.mark.parametrize("p", [0, -1, -1.45, -4])
@pytest.mark.parametrize("excess", [0.8, 1.2])
def test_theta_is_exact_just_when_r_exceeds_the_multiplier_error(p, excess):
    """Proposition 2.1."""
    work = posed(circle(2), [1, 0], -1.5, p, r=excess * abs(-1.5 - p))
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    changes = [theta_change(work, [1 + 1e-4 * np.cos(a), 1e-4 * np.sin(a)]) for a in angles]
    assert (min(changes) > 0) == (excess > 1)


@pytest.mark.parametrize("p", [0, -1.4, 3])
def test_the_step_is_the_ordinary_one_when_r_is_large_enough(p):
    """(3.6)."""
    x, lam = np.array([0.9, 0.3]), -1.3
    matrix = np.block([[2 * (2 + lam) * np.eye(2), 2 * x[:, None]], [2 * x, 0]])
    *d, wanted = np.linalg.solve(matrix, -np.r_[4 * x - [1, 0], x @ x - 1])
    step, multiplier = solution(posed(circle(2), x, lam, p, r=1.01 * abs(wanted - p)))
    assert step == pytest.approx(d, abs=1e-10) and multiplier == pytest.approx([wanted])

    r = 0.5 * abs(wanted - p)
    step, multiplier = solution(posed(circle(2), x, lam, p, r))
    assert abs(multiplier[0] - p) == pytest.approx(r) and abs(step - d).max() > 1e-3


INCONSISTENT = {
    "x": X,
    "f": ca.sumsqr(X - [2, 2]),
    "g": ca.vertcat(X[0] - 1 - X[1] ** 2, X[0] - 3 + X[1] ** 2),
}


def test_an_inconsistent_linearisation_still_gives_descent():
    """At x₂ = 0 the linearised rows ask for x₁ = 1 and x₁ = 3."""
    work = posed(INCONSISTENT, [0, 0], [0, 0], p=0, r=10)
    step, multipliers = solution(work)
    assert abs(multipliers) == pytest.approx([10, 10])
    work.merit.prepare()
    slope = work.merit.predicted_change(1e-4) / work.iterate.cost_scale
    assert slope < 0 and theta_change(work, 1e-4 * step) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("rule", ["adaptive", "paper", "classic"])
def test_every_rule_solves_from_an_inconsistent_start(rule, hessian):
    assert solved(INCONSISTENT, {"rule": rule, "hessian": hessian}, lbg=0, ubg=0).x == pytest.approx([2, 1])


def errors_and_lengths(options, weight, lam_g0):
    points = []
    options = options | {"iteration_callback": lambda point: points.append(point.x)}
    run = solve(circle(weight), options, x0=[np.cos(0.3), np.sin(0.3)], lam_g0=lam_g0, lbg=0, ubg=0)
    assert run.stats["success"] or (options["rule"], run.status) == ("classic", "Maximum_Iterations_Exceeded")
    return np.linalg.norm(np.array(points) - [1, 0], axis=1), run.stats["iterations"]["alpha_pr"][1:]


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_unit_steps_and_superlinear_convergence(rule, hessian):
    """Theorem 3.1 b."""
    errors, lengths = errors_and_lengths({"rule": rule, "hessian": hessian}, 100, -99.5)
    assert len(lengths) <= 25
    assert lengths[-3:] == [1, 1, 1]
    assert errors[-1] < 0.02 * errors[-2]


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_the_classic_penalty_crawls(hessian):
    errors, lengths = errors_and_lengths({"rule": "classic", "hessian": hessian}, 100, -99.5)
    assert len(lengths) > 50
    assert np.median(lengths) < 0.1 and np.median(errors[1:] / errors[:-1]) > 0.9


@pytest.mark.parametrize("weight", [3, 50, 2000])
@pytest.mark.parametrize("angle", [0.02, 0.5, -0.7])
def test_the_default_rule_needs_no_multiplier_to_start_from(weight, angle):
    run = solved(circle(weight), x0=[np.cos(angle), np.sin(angle)], lbg=0, ubg=0)
    assert run.iterations <= 7 and run.lam_g == pytest.approx([0.5 - weight])


def test_r_stays_above_the_multiplier_error_and_falls_with_it():
    history = solved(circle(100), x0=[0.8, 0.6], lbg=0, ubg=0).stats["iterations"]
    # The next change in the multiplier is the error of the present p.
    assert np.all(np.array(history["r"][-4:-1]) > history["lam_minus_p"][-3:])
    assert history["r"][-1] < 1e-2 * history["r"][1]


@pytest.mark.parametrize("a, rounded", [(0.3, 1), (1, 1), (1 + 1e-13, 1), (1.01, 10), (0.001, 0.001)])
def test_rounding_up_to_a_power_of_ten(a, rounded):
    assert _power_of_ten(a) == pytest.approx(rounded)
