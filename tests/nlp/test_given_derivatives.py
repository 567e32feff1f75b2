"""Derivatives that the user gives, as options or in a compiled library."""

import copy
import pickle
import shutil
import subprocess
import sys

import casadi as ca
import nl_samples as samples
import pytest

import casadi_penalty
from casadi_penalty.nlp.nlpsol import solver_of

# The point of the unit disc that is nearest to P = (3, 4) is (0.6, 0.8).
X, P, SIGMA, LAM = ca.MX.sym("x", 2), ca.MX.sym("p", 1, 2), ca.MX.sym("sigma"), ca.MX.sym("lam")
F, G = ca.sumsqr(X - P.T), ca.sumsqr(X)
ARGUMENTS = {"p": ca.DM([[3, 4]]), "ubg": 1, "x0": 0.1}


def given(sign=1):
    return {
        "grad_f": ca.Function("a", [X, P], [sign * F, sign * 2 * (X.T - P)]),
        "jac_g": ca.Function("b", [X, P], [G, 2 * X.T]),
        "hess_lag": ca.Function("c", [X, P, SIGMA, LAM], [2 * (sign * SIGMA + LAM) * ca.DM.eye(2)]),
    }


def make(nlp, **options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0} | options)


def blind(expression):
    return ca.stop_diff(expression, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sign", [1, -1], ids=["minimum", "maximum"])
@pytest.mark.parametrize("hessian", ["given", "auto", "bfgs"])
def test_a_black_boxs_slopes_are_used(hessian, sign):
    options = given(sign) | ({} if hessian == "given" else {"hess_lag": None, "hessian": hessian})
    solver = make({"x": X, "p": P, "f": blind(sign * F), "g": blind(G)}, maximise=sign < 0, **options)
    for own in solver, pickle.loads(pickle.dumps(solver)):
        found = own(**ARGUMENTS)
        assert [*found["x"].elements(), float(found["lam_g"])] == pytest.approx([0.6, 0.8, 4 * sign])
        assert own.stats()["success"]


@pytest.mark.parametrize("spelling", [lambda f: {"hess_lag": f}, lambda f: {"cache": {"nlp_hess_l": f}}])
def test_a_gauss_newton_hessian_gives_gauss_newtons_step(spelling):
    x, none = ca.SX.sym("x", 2), ca.SX(0, 1)
    residual = ca.vertcat(ca.exp(x[0]) - 2, x[0] * x[1] + x[1] - 0.5)
    J, weight = ca.jacobian(residual, x), ca.SX.sym("weight")
    hessian = ca.Function("h", [x, none, weight, none], [weight * ca.triu(J.T @ J)])
    solver = make({"x": x, "f": ca.sumsqr(residual) / 2}, max_iter=1, **spelling(hessian))
    step = ca.Function("step", [x], [x - ca.solve(J, residual)])([0.5, 0.2])
    assert solver(x0=[0.5, 0.2])["x"].elements() == pytest.approx(step.elements(), rel=1e-5)
    assert solver.get_function("nlp_hess_l").name() == "h"


def test_sensitivities_do_not_rest_on_an_approximate_hessian():
    rough = ca.Function("c", [X, P, SIGMA, LAM], [12 * ca.DM.eye(2)])
    x = make({"x": X, "p": P, "f": F, "g": G}, hess_lag=rough)(**ARGUMENTS | {"p": P})["x"]
    slopes = ca.Function("slopes", [P], [ca.jacobian(x, P)])([3, 4])
    assert slopes.elements() == pytest.approx([0.128, -0.096, -0.096, 0.072], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"grad_f": ca.Function("a", [X], [X])}, "must map .x, p. to .f, the gradient"),
        ({"grad_f": ca.Function("a", [SIGMA, P], [0, 0])}, "1 entries for x, not 2"),
        ({"jac_g": ca.Function("b", [X, P], [G, X])}, "2×1 matrix, and must give a 1×2"),
        ({"hess_lag": ca.Function("c", [X, P, SIGMA, LAM], [ca.tril(X @ X.T)])}, "upper triangle"),
        ({"hess_lag": print}, "must be a casadi.Function"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(RuntimeError, match=words):
        make({"x": X, "p": P, "f": F, "g": G}, **options)


def test_under_opti_options_speak_of_every_row():
    opti, seen = casadi_penalty.Opti(), []
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x))
    opti.subject_to([x[1] <= 0.5, blind(x[0] + x[1]) == 2])
    jacobian = ca.Function("j", [opti.x, opti.p], [opti.g, ca.DM([[0, 1], [1, 1]])])
    opti.solver("penalty", {"jac_g": jacobian, "equality": [False, True], "iteration_callback": seen.append})
    assert copy.deepcopy(opti).solve().value(x) == pytest.approx([1.5, 0.5])
    assert [*seen[-1].g, *seen[-1].lam_g] == pytest.approx([0.5, 2, 2, -3])


@pytest.mark.casadi_loads_a_library
@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("cc"), reason="it needs cc")
@pytest.mark.parametrize("writer", ["ipopt", "penalty", "given"])
def test_a_compiled_library_serves_either_solver(writer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nlp, options = {"x": X, "p": P, "f": F, "g": G}, {"ipopt": {"print_level": 0, "sb": "yes"}}
    own = given() | {"grad_f": ca.Function("a", [X, P], [F, 2 * (X - P.T)])} if writer == "given" else {}
    kind = "ipopt" if writer == "ipopt" else "penalty"
    casadi_penalty.nlpsol("s", kind, nlp, options | own).generate_dependencies("nlp.c")
    subprocess.run(["cc", "-shared", "-fPIC", "nlp.c", "-o", "nlp.so"], check=True)
    for reader, more in ("ipopt", {}), ("penalty", {}), ("penalty", {"codegen": "on"}):
        found = casadi_penalty.nlpsol("s", reader, str(tmp_path / "nlp.so"), options | more)(**ARGUMENTS)
        assert found["x"].elements() + found["lam_p"].elements() == pytest.approx([0.6, 0.8, -4.8, -6.4])


@pytest.mark.casadi_loads_a_library
def test_they_compile_with_the_model():
    solver = make({"x": X, "p": P, "f": F, "g": G}, codegen="on", **given())
    assert solver(**ARGUMENTS)["x"].elements() == pytest.approx([0.6, 0.8])
    assert solver_of(solver).functions.compiled


def test_an_nlp_builder(tmp_path):
    (tmp_path / "m.nl").write_text(samples.objective_only("o0 o5 o1 v0 n3 n2 o5 v1 n2"))
    builder = ca.NlpBuilder()
    builder.import_nl(str(tmp_path / "m.nl"))
    assert make(builder)(ubx=2)["x"].elements() == pytest.approx([2, 0])


@pytest.mark.slow
def test_a_solver_that_lives_until_exit_is_not_reported_as_a_leak():
    code = "import ctypes, casadi as ca, casadi_penalty as cp; x = ca.SX.sym('x')\n"
    code += "ctypes.pythonapi.Py_IncRef(ctypes.py_object(cp.nlpsol('s', 'penalty', {'x': x, 'f': x * x})))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""
