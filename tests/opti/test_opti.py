"""Opti, against CasADi's own with IPOPT."""

import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty import Opti, SolveError

IPOPT = (
    "ipopt",
    {"print_time": False},
    {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
)


def mixed(opti):
    x, y, p = opti.variable(3), opti.variable(), opti.parameter()
    opti.minimize(ca.sumsqr(x - [3, -4, 1]) + (y - p) ** 4 + x[0] * y)
    opti.set_value(p, 2)
    return [x[0] <= 1, -2 * x[1] + p <= 5, opti.bounded(-5, x, 5), x[2] ** 2 + y**2 <= p, x[2] + y == 1.5]


def scaled(opti):
    x, y = opti.variable(2), opti.variable()
    opti.minimize(ca.sumsqr(x - 300) + 1e4 * (y - 1) ** 2, 70)
    opti.set_linear_scale(x, [100, 200], [10, -5])
    opti.set_linear_scale(y, 0.1)
    constraints = [x[0] <= 100, x[1] * y == 200]
    opti.subject_to(constraints[0], 10)
    opti.subject_to(constraints[1], 50)
    opti.set_initial(ca.vertcat(x, y), [50, 200, 1])
    return []


def only_bounds(opti):
    x = opti.variable(2, 2)
    opti.minimize(ca.sumsqr(x - ca.DM([[3, -3], [0.5, 9]])))
    return [ca.vec(x) <= 2, opti.bounded(-1, x, 1), x[1, 1] == 0.25]


def partly_simple(opti):
    x, p = opti.variable(3), opti.parameter()
    opti.minimize(ca.sumsqr(x - 4))
    opti.set_value(p, 2)
    return [ca.vertcat(x[0], x[0] + x[1], p * x[2]) <= [1, 3, 2]]


def symmetric(opti):
    matrix = opti.variable(2, 2, "symmetric")
    opti.minimize(ca.sumsqr(matrix - ca.DM([[1, 5], [2, 4]])))
    return [ca.trace(matrix) == 1, matrix[0, 1] <= 3]


def unconstrained(opti):
    x = opti.variable(2)
    opti.minimize((1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2)
    return []


def no_objective(opti):
    x = opti.variable()
    opti.set_initial(x, 1)
    return [x**3 == 8]


def staircase(opti):
    """Its slope is 1 everywhere, yet it is no bound at 3.5."""
    x = opti.variable()
    opti.minimize((x - 3) ** 2)
    opti.set_initial(x, 1.2)
    return [x + ca.sign(x) <= 3.5]


def built(model, opti):
    constraints = model(opti)
    for constraint in constraints:
        opti.subject_to(constraint)
    return opti, constraints


def answers(opti, constraints, sol):
    parts = [opti.x, opti.f, opti.g, opti.lam_g, *map(opti.dual, constraints)]
    return sol.value(ca.veccat(*parts))


@pytest.mark.parametrize("plain", [False, True], ids=["subclass", "plain"])
@pytest.mark.parametrize(
    "model", [mixed, scaled, only_bounds, partly_simple, symmetric, unconstrained, no_objective, staircase]
)
def test_values_and_duals_agree_with_ipopt(model, plain):
    ours, theirs = built(model, ca.Opti() if plain else Opti()), built(model, ca.Opti())
    theirs[0].solver(*IPOPT)
    expected = answers(*theirs, theirs[0].solve())
    sol = casadi_penalty.solve(ours[0]) if plain else ours[0].solve()
    assert answers(*ours, sol) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert answers(*ours, ours[0]) == pytest.approx(answers(*ours, sol))
    assert isinstance(sol, ca.OptiSol)
    assert ours[0].stats()["success"]


def test_simple_bounds_are_never_crossed():
    opti, seen = Opti(), []
    x = opti.variable()
    opti.minimize(x - 0.01 * ca.log(x))
    opti.subject_to(2 * x >= 1e-3)
    opti.set_initial(x, -1)
    opti.callback(lambda i: seen.append((opti.debug.stats()["iter_count"], opti.debug.value(x))))
    assert opti.solve().value(x) == pytest.approx(0.01)
    assert [i for i, _ in seen] == list(range(opti.stats()["iter_count"] + 1))
    assert min(value for _, value in seen) >= 5e-4
    opti.callback()
    opti.solve()
    assert len(seen) == opti.stats()["iter_count"] + 1


def test_solving_again_rebuilds_nothing_and_old_solutions_stand():
    opti, _ = built(mixed, Opti())
    first, solver = opti.solve(), opti._penalty_built.solver._solver
    before = first.value(opti.x)
    opti.set_initial(first.value_variables())
    opti.set_initial(opti.lam_g, first.value(opti.lam_g))
    assert opti.solve().stats()["iter_count"] <= 1
    opti.set_value(opti.p, 1.5)
    opti.solver("penalty", {}, {"max_iter": 50})
    assert opti.solve().value(opti.x[1]) == pytest.approx(-1.75)
    assert opti._penalty_built.solver._solver is solver
    assert first.value(opti.x) == pytest.approx(before)
    assert first.value(opti.p) == 2


@pytest.mark.parametrize("between", ["nothing", "ipopt"])
def test_a_changed_problem_is_noticed(between):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 5) ** 2)
    opti.subject_to(x <= 3)
    assert casadi_penalty.solve(opti).value(x) == pytest.approx(3)
    opti.subject_to()
    opti.subject_to(x <= 2)
    if between == "ipopt":
        opti.solver(*IPOPT)
        assert "mu" in opti.solve().stats()["iterations"]
    assert casadi_penalty.solve(opti).value(x) == pytest.approx(2)


def test_switching_between_solvers_with_a_callback():
    opti, _ = built(mixed, Opti())
    seen = []
    opti.callback(seen.append)
    ours = opti.solve().value(opti.x)
    assert "r" in opti.stats()["iterations"]
    opti.solver(*IPOPT)
    assert opti.solve().value(opti.x) == pytest.approx(ours, abs=1e-6)
    assert "mu" in opti.stats()["iterations"]
    opti.solver("penalty", {"print_level": 0})
    assert opti.copy().solve().value(opti.x) == pytest.approx(ours)
    assert seen.count(0) == 3


def test_a_limit_raises_unless_it_is_accepted():
    opti, _ = built(unconstrained, Opti())
    opti.solver("penalty", {"max_iter": 1})
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded") as caught:
        opti.solve()
    sol = opti.solve_limited()
    assert opti.return_status() == opti.debug.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    assert caught.value.solution.value(opti.x) == pytest.approx(sol.value(opti.x))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert repr(sol).startswith("<OptiSolution: Maximum_Iterations_Exceeded in 1 iteration")


@pytest.mark.parametrize("power", [1, 3], ids=["bounds", "rows"])
def test_an_infeasible_problem_points_at_its_lines(power, capsys):
    opti = Opti()
    x = opti.variable(2)
    opti.subject_to(x <= 1)
    opti.subject_to(x[1] ** power >= 2)
    with pytest.raises(SolveError, match=r"Most violated:\n.*test_opti.py:\d+ `opti.subject_to\(x"):
        opti.solve_limited()
    assert opti.return_status() == "Infeasible_Problem_Detected"
    assert 1 - 1e-6 <= opti.debug.value(x[1]) <= 2 + 1e-6
    capsys.readouterr()
    opti.debug.show_infeasibilities(1e-6)
    assert "is outside" in capsys.readouterr().out


def test_mistakes_are_named():
    opti = Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2)
    with pytest.raises(RuntimeError, match=r"No value .* parameter at .*test_opti.py"):
        opti.solve()
    with pytest.raises(RuntimeError, match="Did you mean 'max_iter'"):
        opti.solver("penalty", {"max_itr": 1})
    with pytest.raises(RuntimeError, match="solve"):
        opti.stats()
    opti.set_domain(x, "integer")
    with pytest.raises(RuntimeError, match=r"variable at .*test_opti.py.* is an integer"):
        opti.solve()


def test_the_same_constraint_twice_is_named():
    opti = Opti()
    constraint = opti.variable(2) <= 1
    opti.subject_to([constraint, constraint])
    with pytest.raises(RuntimeError, match="same object twice"):
        opti.solve()


def test_a_model_typed_in_a_loop():
    opti = Opti()
    x, u = opti.variable(21), opti.variable(20)
    for k in range(20):
        opti.subject_to(x[k + 1] == x[k] + 0.1 * (ca.sin(x[k]) + u[k]))
        opti.subject_to(opti.bounded(-1.5, u[k], 1.5))
    opti.subject_to(x[0] == 1)
    opti.minimize(ca.sumsqr(x) + 0.1 * ca.sumsqr(u))
    ours = opti.solve().value(ca.vertcat(opti.x, opti.lam_g))
    opti.solver(*IPOPT)
    assert ours == pytest.approx(opti.solve().value(ca.vertcat(opti.x, opti.lam_g)), abs=1e-6)
    assert np.isclose(ours[21], -1.5)
