"""The answer is to the model, the shapes and the limits that the user wrote."""

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.nlp.nlpsol import solver_of


def make(nlp, **options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0} | options)


def quiet_opti():
    opti = casadi_penalty.Opti()
    opti.solver("penalty", {"print_level": 0})
    return opti


def test_an_assertion_holds_at_every_iterate():
    y, seen = ca.MX.sym("y"), []
    nlp = {"x": y, "f": (y.attachAssert(y > 0, "y must be positive") + 1) ** 2}
    solver = make(nlp, max_iter=20, iteration_callback=lambda point: seen.append(point.x[0]))
    solver(x0=1)
    assert not solver.stats()["success"] and min(seen) > 0


def test_a_row_with_a_step_is_no_bound():
    opti = quiet_opti()
    y = opti.variable()
    opti.minimize((y + 5) ** 2)
    opti.subject_to(y + ca.copysign(1, y) >= -2)
    opti.set_initial(y, -0.5)
    assert opti.solve().value(y) == pytest.approx(-1)


@pytest.mark.parametrize("codegen", ["auto", "on"])
def test_a_success_that_the_users_rows_deny_is_withdrawn(codegen):
    x, p, pair = ca.MX.sym("x", 1, 400), ca.MX.sym("p"), ca.SX.sym("pair", 2)
    row = ca.Function("row", [pair], [ca.sin(pair[1]) + pair[0]]).map(399)
    nlp = {"x": x.T, "p": p, "f": ca.sumsqr(x), "g": row(ca.vertcat(x[:-1], x[1:])).T + p}
    solver = make(nlp, codegen=codegen)
    answer = solver(lbg=1)
    assert solver.stats()["success"]
    assert float(answer["lam_p"]) == pytest.approx(-answer["lam_g"].full().sum())
    functions = solver_of(solver).functions
    evaluate = functions.evaluate_values

    def misread():
        evaluate()
        functions.g[7] += 0.5

    functions.evaluate_values = misread
    solver(lbg=1)
    assert not solver.stats()["success"] and "g[7] is 0." in solver.stats()["message"]


def test_a_matrix_parameter_is_read_as_casadi_reads_it():
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 2, 3)
    nlp, value = {"x": x, "p": p, "f": ca.sumsqr(x - ca.vec(p)) + p[1, 2]}, np.arange(6.0).reshape(2, 3)
    ours = make(nlp)
    theirs = ca.nlpsol(
        "theirs", "ipopt", nlp, {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    )
    for given in value, [1, 2], 4, np.hstack([value, -value]):
        found, expected = ours(p=given), theirs(p=given)
        for key in "x", "lam_p":
            assert found[key].full() == pytest.approx(expected[key].full(), abs=1e-7)
    with pytest.raises(RuntimeError, match="p has 3×2 entries, but must have 2×3"):
        ours(p=value.T)


def test_a_huge_bound_is_no_bound():
    x = ca.SX.sym("x", 2)
    solver = make({"x": x, "f": x[0] + x[1] ** 2})
    solver(lbx=-1e20, ubx=1e20)
    assert solver.stats()["return_status"] == "Diverging_Iterates"


def test_an_opti_with_no_variables_is_evaluated():
    opti = quiet_opti()
    p = opti.parameter()
    opti.set_value(p, 3)
    opti.minimize(p**2)
    assert opti.solve().value(opti.f) == 9
