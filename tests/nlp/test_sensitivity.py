"""The solver as a casadi.Function: symbolic calls, derivatives and lifetime."""

import copy
import gc
import pickle
import weakref

import casadi as ca
import casadi.tools
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.nlp.nlpsol import solver_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OUTPUTS = ca.nlpsol_out()
# At the solution x[0] is at its upper bound, x[3] is fixed, g[0] is an equality, g[1] is at its lower
# bound and g[2] is inactive.
ARGUMENTS = {
    "p": [1.5, 0.4],
    "lbx": [-5, -5, -5, 0.3, -5],
    "ubx": [0.5, 5, 5, 0.3, 5],
    "lbg": [2, 1, -10],
    "ubg": [2, 9, 10],
}


def build(nlp, **options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0, "tol": 1e-11} | options)


def curved(kind=ca.SX, **options):
    x, p = kind.sym("x", 5), kind.sym("p", 2)
    f = (x[0] - p[0]) ** 2 + ca.exp(p[1] * x[1]) + ca.sumsqr(x[1:]) + x[2] * x[3] + 0.2 * x[0] * x[4]
    g = ca.vertcat(
        x[0] ** 2 + p[0] * x[1] + x[2] + x[4] + x[3] ** 2, x[2] + 0.1 * ca.sin(x[1] * p[1]), x[1] * x[4]
    )
    return build({"x": x, "p": p, "f": f, "g": g}, **options)


def shifted(solver):
    """Return symbols that move p and both ends of every bound, and all of the solver's outputs."""
    shift = ca.MX.sym("shift", 10)
    dp, dx, dg = ca.vertsplit(shift, [0, 2, 7, 10])
    moves = {"p": dp, "lbx": dx, "ubx": dx, "lbg": dg, "ubg": dg}
    answer = solver(x0=0.5, **{key: ca.DM(value) + moves[key] for key, value in ARGUMENTS.items()})
    return shift, ca.vertcat(*(answer[key] for key in OUTPUTS))


def central_differences(function, size, h=1e-4):
    return np.hstack([(function(h * e) - function(-h * e)).full() / (2 * h) for e in np.eye(size)])


def sensitivity(solver, output="x", **arguments):
    p = ca.MX.sym("p")
    return ca.Function("d", [p], [ca.jacobian(solver(p=p, **arguments)[output], p)])


def test_is_a_function_like_casadis():
    solver = curved()
    assert isinstance(solver, ca.Function)
    assert (solver.name(), solver.name_in(), solver.name_out()) == ("solver", ca.nlpsol_in(), OUTPUTS)
    assert [solver.size_in(key) for key in ("x0", "p", "lbg")] == [(5, 1), (2, 1), (3, 1)]
    assert [solver.default_in(k) for k in range(8)] == ca.nlpsol_default_in()


def test_copies_and_structures():
    solver, values = curved(), casadi.tools.struct_symMX(["a", "b"])
    assert copy.copy(solver) is copy.deepcopy(solver) is solver
    graph = ca.Function("f", [values], [solver(p=values)["f"]])
    assert float(graph([1, 2])) == pytest.approx(float(solver(p=values([1, 2]))["f"]))


def test_pickles_and_shows_its_model():
    solver = pickle.loads(pickle.dumps(curved(max_iter=1)))
    answer = solver(**ARGUMENTS)
    assert solver.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    reference = ca.nlpsol("reference", "ipopt", solver.oracle())
    for name in solver.get_function():
        ours, theirs = solver.get_function(name), reference.get_function(name)
        point = [answer["x"], ARGUMENTS["p"], 1, answer["lam_g"]][: theirs.n_in()]
        np.testing.assert_allclose(ours.call(point)[-1].full(), theirs.call(point)[-1].full())


def test_symbolic_call_agrees_with_numeric_call():
    solver = curved()
    shift, outputs = shifted(solver)
    symbolic = ca.Function("f", [shift], [outputs])(0)
    assert solver.stats()["success"]
    answer = solver(x0=0.5, **ARGUMENTS)
    np.testing.assert_allclose(symbolic, ca.vertcat(*(answer[key] for key in OUTPUTS)), atol=1e-12)
    signs = np.sign(ca.vertcat(answer["lam_x"][0], answer["lam_g"][1:]).elements())
    assert signs.tolist() == [1, -1, 0]


@pytest.mark.parametrize("parallelisation", ["serial", "thread"])
def test_map_with_omitted_bounds(parallelisation):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    mapped = build({"x": x, "p": p, "f": (x - p**2) ** 2, "g": x}).map(3, parallelisation)
    ps = ca.MX.sym("ps", 1, 3)
    xs = mapped(p=ps)["x"]
    values, gradient = ca.Function("f", [ps], [xs, ca.gradient(ca.sum2(xs), ps)])(ca.DM([1, -2, 3]).T)
    np.testing.assert_allclose(values, [[1, 4, 9]], atol=1e-8)
    np.testing.assert_allclose(gradient, [[2, -4, 6]], atol=1e-8)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(
    ("kind", "options"), [(ca.SX, {}), (ca.MX, {}), (ca.SX, {"hessian": "bfgs"}), (ca.SX, {"codegen": "on"})]
)
def test_first_derivatives(mode, kind, options):
    shift, outputs = shifted(curved(kind, **options))
    if mode == "forward":
        jacobian = ca.jtimes(outputs, shift, ca.DM.eye(10))
    else:
        jacobian = ca.jtimes(outputs, shift, ca.DM.eye(outputs.numel()), True).T
    expected = central_differences(ca.Function("f", [shift], [outputs]), 10)
    np.testing.assert_allclose(ca.Function("J", [shift], [jacobian])(0), expected, atol=2e-6)


def test_second_derivatives():
    shift, outputs = shifted(curved())
    hessian, gradient = ca.hessian(ca.sum1(ca.sin(outputs)), shift)
    expected = central_differences(ca.Function("g", [shift], [gradient]), 10)
    np.testing.assert_allclose(ca.Function("H", [shift], [hessian])(0), expected, rtol=1e-5, atol=1e-5)


def test_each_bound_apart():
    x = ca.SX.sym("x", 2)
    solver = build({"x": x, "f": ca.sumsqr(x - ca.DM([3, -3]))})
    names = ["jac:x:lbx", "jac:x:ubx", "jac:f:ubx", "jac:x:x0"]
    lower, upper, cost, start = solver.factory("J", ["x0", "lbx", "ubx"], names)(0, -1, 1)
    assert (lower.full().tolist(), upper.full().tolist()) == ([[0, 0], [0, 1]], [[1, 0], [0, 0]])
    np.testing.assert_allclose(cost, [[-4, 0]])
    assert not start.full().any()


def test_inner_problem_of_another_solver():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    inner = build({"x": x, "p": p, "f": ca.exp(x) - p * x})  # x = log p
    q = ca.MX.sym("q")
    outer = build({"x": q, "f": (inner(p=q)["x"] - 1) ** 2}, tol=1e-8)
    assert float(outer(x0=2, lbx=0.1)["x"]) == pytest.approx(np.e, rel=1e-6)


def test_a_jacobian_solves_once():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 3)
    iterates = []
    solver = build({"x": x, "p": p, "f": ca.sumsqr(x - p)}, iteration_callback=lambda *a: iterates.append(a))
    solver(p=1)
    once = len(iterates)
    q = ca.MX.sym("q", 3)
    np.testing.assert_allclose(ca.Function("J", [q], [ca.jacobian(solver(p=q)["x"], q)])(1), np.eye(3))
    assert len(iterates) == 2 * once


@pytest.mark.slow
def test_large_problem_needs_no_dense_pattern():
    n = 30_000  # a dense pattern would take 7 GB
    x, p = ca.SX.sym("x", n), ca.SX.sym("p")
    solver = build({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.diff(x)})
    np.testing.assert_allclose(sensitivity(solver, lbg=1e-3, ubg=1e-3)(2).nonzeros(), 1, rtol=1e-6)


X, P = ca.SX.sym("x", 2), ca.SX.sym("p")
BOWL = ca.sumsqr(X - P)


@pytest.mark.parametrize(
    ("nlp", "arguments", "message"),
    [
        ({"f": BOWL}, {"ubx": [5, 1]}, r"degenerate: x\[1\] is at its bound with a zero multiplier"),
        ({"f": BOWL, "g": ca.vertcat(X[0], 2 * X[0])}, {"lbg": 0, "ubg": 0}, r"g\[\d\] depends on other"),
        ({"f": (X[0] - P) ** 2}, {}, r"flat along x\[1\]"),
        ({"f": (X[0] - P) ** 4 + X[1] ** 2}, {}, r"barely determine it near x\[0\]"),
        ({"f": BOWL, "g": ca.sumsqr(X)}, {"ubg": -1}, "not a solution"),
    ],
)
def test_degeneracy_is_reported(nlp, arguments, message):
    derivative = sensitivity(build({"x": X, "p": P} | nlp), **arguments)
    with pytest.warns(RuntimeWarning, match=message):
        derivative(1)


def test_repeated_rows_still_give_the_derivative_of_x():
    solver = build({"x": X, "p": P, "f": ca.sumsqr(X), "g": (ca.sum1(X) - P) * ca.DM([1, 3])})
    with pytest.warns(RuntimeWarning, match="not unique"):
        np.testing.assert_allclose(sensitivity(solver, lbg=0, ubg=0)(1), [[0.5], [0.5]], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_units_do_not_read_as_degeneracy(unit):
    nlp = {"x": X, "p": P, "f": (X[0] / unit) ** 2 + X[1] ** 2, "g": (X[0] / unit + X[1] - P) / unit}
    np.testing.assert_allclose(sensitivity(build(nlp), lbg=0, ubg=0)(1), [[unit / 2], [0.5]], rtol=1e-7)


def test_a_graph_keeps_its_solver_alive_and_no_longer():
    def make():
        solver = build({"x": X, "p": P, "f": BOWL})
        solver.name_in()
        return solver

    solver = make()
    inner, derivative, mapped = weakref.ref(solver_of(solver)), sensitivity(solver), solver.map(2)
    del solver
    gc.collect()
    make()
    assert mapped(p=ca.DM([1, 2]).T)["x"].elements() == pytest.approx([1, 1, 2, 2])
    del mapped
    make()
    assert derivative(3).elements() == pytest.approx([1, 1])
    del derivative
    make()
    gc.collect()
    assert inner() is None
