"""A negative obj_scaling_factor maximises, with IPOPT's values and signs."""

import casadi as ca
import numpy as np
import pytest

import casadi_penalty

X, P = ca.SX.sym("x", 3), ca.SX.sym("p")
NLP = {"x": X, "p": P, "f": P * X[0] + X[1] + 2 * X[2], "g": ca.sumsqr(X)}
GIVEN = {"x0": 0.1, "p": 1.5, "ubx": [9, 9, 0.5], "ubg": 2}
OPTIONS = {"ipopt": {"obj_scaling_factor": -3, "print_level": 0, "sb": "yes"}, "print_time": False}


def test_the_answer_is_ipopts_and_a_warm_start():
    seen = []
    ours = casadi_penalty.nlpsol("s", "penalty", NLP, OPTIONS | {"iteration_callback": seen.append})
    found, expected = ours(**GIVEN), ca.nlpsol("s", "ipopt", NLP, OPTIONS)(**GIVEN)
    for key in expected:
        assert found[key].full() == pytest.approx(expected[key].full(), abs=1e-6), key
    assert ours.stats()["iterations"]["obj"][-1] == seen[-1].f == float(found["f"])
    ours(**GIVEN | {f"{key}0": found[key] for key in ("x", "lam_x", "lam_g")})
    assert ours.stats()["iter_count"] == 0


@pytest.mark.parametrize("kink", [0, 5])
def test_sensitivities(kink):
    solver = casadi_penalty.nlpsol(
        "s", "penalty", NLP | {"f": NLP["f"] - kink * ca.fabs(X[1] - 0.2)}, OPTIONS
    )
    p = ca.MX.sym("p")
    answer = ca.vertcat(*map(solver(**GIVEN | {"p": p}).get, ca.nlpsol_out()))
    both = ca.Function("both", [p], [answer, ca.jacobian(answer, p)])
    assert both(1.5)[0].full() == pytest.approx(ca.vertcat(*map(solver(**GIVEN).get, ca.nlpsol_out())).full())
    difference = (both(1.501)[0] - both(1.499)[0]) / 0.002
    assert both(1.5)[1].full() == pytest.approx(difference.full(), abs=1e-4)


def test_opti():
    found = []
    for opti, name in (ca.Opti(), "ipopt"), (casadi_penalty.Opti(), "penalty"):
        x = opti.variable(2)
        opti.minimize(x[0] + 2 * x[1])
        opti.subject_to([ca.sumsqr(x) <= 1, x[1] <= 0.5])
        opti.solver(name, OPTIONS)
        found.append(opti.solve().value(ca.vertcat(x, opti.f, opti.lam_g)))
    assert found[1] == pytest.approx(found[0], abs=1e-6)


def test_multistart_puts_the_highest_first():
    nlp = {"x": P, "f": ca.cos(3 * P) + 0.1 * P}
    solver = casadi_penalty.nlpsol("s", "penalty", nlp, {"maximise": True, "print_level": 0})
    values = [own.f for own in casadi_penalty.multistart(solver, 12, workers=1, lbx=-3, ubx=3)]
    assert len(values) > 2 and values[0] > 1.2 and np.all(np.diff(values) < 0)


def test_an_ocp_refuses_it():
    ocp = casadi_penalty.Ocp(T=1)
    ocp.set_der(ocp.state("x", start=0), ocp.control("u"))
    with pytest.raises(ValueError, match="add its negative"):
        ocp.solve(maximise=True)
