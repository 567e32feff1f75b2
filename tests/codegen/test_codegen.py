"""Generated functions against CasADi's own derivatives."""

import itertools
import threading

import casadi as ca
import numpy as np
import pytest
from kkt import pendulum, solved

from casadi_penalty import ModelFunctions
from casadi_penalty.codegen import emit, generate
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.graph import ARGUMENTS, INPUT, NAMES, TO_CASADI, replay
from casadi_penalty.codegen.looped import LoopedFunctions
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.sqp.options import Options


def check(nlp, codegen="auto", looped=True, seed=0):
    x = nlp["x"]
    p, lam = nlp.get("p", type(x).sym("p", 0)), type(x).sym("lam", nlp["g"].numel())
    f, g = type(x)(nlp.get("f", 0)), nlp["g"]
    outputs = [f, g, ca.gradient(f, x), ca.jacobian(g, x), ca.tril(ca.hessian(f + ca.dot(lam, g), x)[0])]
    reference, ours = ca.Function("reference", [x, p, lam], outputs), ModelFunctions(nlp, codegen=codegen)
    assert isinstance(ours._functions, LoopedFunctions) == looped
    random = np.random.default_rng(seed)
    for _ in range(2):
        x, p, lam = (random.uniform(0.1, 0.9, reference.nnz_in(k)) for k in range(3))
        found = [
            ours.f(x, p),
            ours.g(x, p).copy(),
            ours.grad_f(x, p).copy(),
            ca.DM(ours.jac_g_sparsity, ours.jac_g(x, p)),
            ca.DM(ours.hess_l_sparsity, ours.hess_l(x, lam, p)),
        ]
        for value, wanted in zip(found, reference(x, p, lam), strict=True):
            np.testing.assert_allclose(ca.DM(value).full(), wanted.full(), rtol=1e-9, atol=1e-10)
    return ours


@pytest.mark.casadi_loads_a_library
@pytest.mark.parametrize(("solver", "looped"), [("symbolicqr", True), ("qr", False)])
def test_a_symbolic_linear_solve_is_arithmetic(solver, looped):
    q, x = ca.MX.sym("q", 2), ca.MX.sym("x", 2, 60)
    step = ca.Function("step", [q], [ca.solve(ca.blockcat([[2 + q[0] ** 2, 1], [1, 3]]), ca.sin(q), solver)])
    check({"x": ca.vec(x), "g": ca.vec(x[:, 1:] - step.map(59)(x[:, :-1]))}, looped=looped)


def distinct_operations(nlp):
    functions = ModelFunctions(nlp)._functions
    once = functions.programs["parameters"]
    return sum(loop.graph.size for loop in functions.loops if loop.program is not once)


@pytest.mark.parametrize("codegen", ["auto", "on"])
def test_every_scalar_operation(codegen):
    x, rows = ca.SX.sym("x", 60), []
    for k in range(59):
        for code in range(INPUT + 2, len(NAMES)):
            a = x[k] * x[k + 1] + (NAMES[code] == "ACOSH")
            b = ca.SX(1.7) if NAMES[code] == "CONSTPOW" else x[k]
            unary = ARGUMENTS[code] == 1
            rows.append(ca.SX.unary(TO_CASADI[code], a) if unary else ca.SX.binary(TO_CASADI[code], a, b))
    assert check({"x": x, "g": ca.vertcat(*rows)}, codegen).compiled == (codegen == "on")


def random_stage(random, inputs):
    """A random Function of this many numbers, whose three outputs share work."""
    z = ca.SX.sym("z", inputs)
    pool = [*ca.vertsplit(z), ca.SX(random.normal()), ca.SX(2)]
    recipes = [
        lambda a, b: a + b,
        lambda a, b: a - 3 * b,
        lambda a, b: a * b,
        lambda a, b: a / (2 + b * b),
        lambda a, b: ca.sin(a),
        lambda a, b: -ca.tanh(a),
        lambda a, b: ca.if_else(a < b, a * a, b),
        lambda a, b: a / 7,
    ]
    for _ in range(random.integers(10, 60)):
        a, b = (pool[k] for k in random.integers(0, len(pool), 2))
        pool.append(recipes[random.integers(len(recipes))](a, b))
    return ca.Function(
        "stage", [z], [ca.vertcat(pool[-1], pool[-2]), pool[-3] + ca.sum1(ca.vertcat(*pool[::3]))]
    )


@pytest.mark.parametrize("style", ["map", "calls", "sx"])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_random_models(seed, style):
    random, count = np.random.default_rng(seed), 150
    kind, stage = ca.SX if style == "sx" else ca.MX, random_stage(random, 6)
    x, p = kind.sym("x", count + 3), kind.sym("p", count + 1)
    # Neighbours, a shared variable, a parameter's function, and data that differs by instance.
    shared = ca.repmat(x[-1] / 9, 1, count)
    arguments = ca.vertcat(x[:count].T, x[1 : count + 1].T, shared, ca.cos(p[1:] * p[0]).T)
    arguments = ca.vertcat(
        arguments, ca.DM(random.normal(size=(1, count))), x[random.permutation(count).tolist()].T
    )
    if style == "map":
        rows, costs = stage.map(count)(arguments)
    else:
        rows, costs = (ca.horzcat(*part) for part in zip(*map(stage, ca.horzsplit(arguments)), strict=True))
    nlp = {
        "x": x,
        "p": p,
        "f": x[-2] * ca.sum2(costs) / p[0],
        "g": ca.vertcat(ca.vec(rows), ca.sum1(x), p[0], 4),
    }
    check(nlp, "on" if seed == 0 else "auto", seed=seed)


def scattered(x):
    y = ca.MX.zeros(4, 3)
    y[[0, 2], 1] = x[:2, 0]
    return y + x


SQUARES = ca.Function("squares", [z := ca.SX.sym("z", 4)], [z**2, ca.sumsqr(z)])


@pytest.mark.parametrize(
    "build",
    [
        scattered,
        ca.transpose,
        ca.tril,
        ca.sumsqr,
        ca.norm_fro,
        lambda x: ca.tril(x).T * 2,
        lambda x: x.T @ x,
        lambda x: ca.repmat(x, 2, 2),
        lambda x: ca.repsum(x, 1, 3),
        lambda x: x[::-1, [2, 0]],
        lambda x: x * x[0],
        lambda x: ca.vertsplit(x, 2)[1],
        lambda x: ca.diagcat(x, x[0]),
        lambda x: ca.densify(ca.triu(x)) + ca.tril(x),
        lambda x: ca.sparsify(ca.DM.eye(4)) @ x,
        lambda x: SQUARES.map(3, [False], [False, True])(x)[1],
        lambda x: SQUARES.map(3, "thread", 2)(x)[0],
        lambda x: SQUARES.mapaccum(3)(x[:, 0])[0],
        lambda x: SQUARES(ca.tril(x)[:, 2])[0],
        lambda x: ca.gradient(ca.sumsqr(x[[0, 0, 5]]), x),
        lambda x: ca.exp(ca.tril(x)) / ca.cos(x),
        lambda x: ca.if_else(x > 0.5, x, -x),
    ],
)
def test_flattening_keeps_the_values_of_matrix_operations(build):
    x = ca.MX.sym("x", 4, 3)
    function, point = ca.Function("matrix", [x], [build(x)]), np.random.default_rng(0).random((4, 3))
    graph, _, outputs, _ = flatten(function)
    nodes = replay(graph, [ca.SX(value) for value in point.ravel("F")])
    assert [float(nodes[k]) for k in outputs] == pytest.approx(function(point).nonzeros())


def chain(steps):
    """Rows that share their ends, under a free step length: one connected graph."""
    x = ca.SX.sym("x", steps + 2)
    slopes = [ca.sin(ca.exp(ca.cos(v) * v) + v**3) * ca.tanh(v * v + 1) for v in ca.vertsplit(x[1:])]
    middles = [ca.sin(x[0] * (a + b)) for a, b in itertools.pairwise(slopes)]
    return {"x": x, "g": ca.vertcat(*middles)}


@pytest.mark.parametrize(
    "model", [lambda steps: pendulum(steps, ca.MX)[0], lambda steps: pendulum(steps, ca.SX)[0], chain]
)
def test_the_code_does_not_grow_with_the_horizon(model):
    check(model(150))
    assert distinct_operations(model(600)) == distinct_operations(model(150))


def test_constant_derivatives_are_not_evaluated_again():
    x = ca.MX.sym("x", 500)
    functions = check({"x": x, "f": ca.sumsqr(x), "g": x[1:] - 2 * x[:-1]})._functions
    functions.x[:] = np.nan
    functions.evaluate_gradients()
    assert np.isfinite(functions.jacobian).all() and np.isnan(functions.gradient).all()


def test_threads_change_no_bit(monkeypatch):
    x, stage = ca.MX.sym("x", 60_000), random_stage(np.random.default_rng(3), 6)
    rows, costs = stage.map(59_995)(ca.vertcat(*[x[k : k + 59_995].T for k in range(6)]))
    point, results = np.sin(np.arange(60_000)), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(ModelFunctions({"x": x, "f": ca.sum2(costs), "g": ca.vec(rows)}).hess_l(point, 1.0))
    assert np.array_equal(*results) and results[0].any()


def without_repetition():
    x, random = ca.SX.sym("x", 6), np.random.default_rng(0)
    return {"x": x, "g": ca.vertcat(*[random_stage(random, 6)(x)[1] for _ in range(150)])}


def test_a_large_flat_graph_is_never_compiled():
    assert not check(without_repetition(), "on", looped=False).compiled


def test_off_leaves_everything_to_casadi():
    assert not check(pendulum(150)[0], "off", looped=False).compiled


@pytest.mark.casadi_loads_a_library
def test_an_interpolant_compiles():
    x, grid = ca.MX.sym("x"), np.linspace(0, 1, 8)
    table = ca.interpolant("table", "bspline", [grid], np.sin(grid))
    assert check({"x": x, "g": table(x)}, "on", looped=False).compiled


@pytest.mark.casadi_loads_a_library
def test_a_node_with_no_c_form_is_named():
    x, y = ca.MX.sym("x"), ca.SX.sym("y")
    nlp = {"x": x, "g": ca.integrator("decay", "cvodes", {"x": y, "ode": -y}, 0, 1)(x0=x)["xf"]}
    with pytest.raises(RuntimeError, match=r"'decay'.*cannot be turned into C"):
        ModelFunctions(nlp, codegen="on")


def test_a_missing_compiler_matters_only_when_asked_for(monkeypatch, capfd):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(generate.AutoCompiler, "_PATIENCE", 0)
    nlp, arguments = pendulum(150)
    with pytest.raises(RuntimeError, match="no-such-compiler"):
        ModelFunctions(nlp, codegen="on")
    assert not solved_repeatedly(nlp, arguments).functions.compiled
    assert capfd.readouterr() == ("", "")


def solved_repeatedly(nlp, arguments):
    solver, others = Solver(Problem.from_nlp(nlp), Options(print_level=0)), set(threading.enumerate())
    costs = []
    for _ in range(4):
        costs.append(solver.solve(**arguments).point.f)
        for thread in set(threading.enumerate()) - others:
            thread.join()
    assert costs == pytest.approx([costs[0]] * 4)
    return solver


def test_auto_compiles_once_that_pays(monkeypatch):
    nlp, arguments = pendulum(150)
    assert not solved_repeatedly(nlp, arguments).functions.compiled
    monkeypatch.setattr(generate.AutoCompiler, "_PATIENCE", 0)
    assert solved_repeatedly(nlp, arguments).functions.compiled


def test_an_unusable_cache_falls_back(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CASADI_PENALTY_CACHE", str(tmp_path / "file" / "cache"))
    nlp, arguments = pendulum(150)
    assert solved(nlp, {"codegen": "on"}, **arguments).f == pytest.approx(solved(nlp, **arguments).f)


@pytest.mark.casadi_loads_a_library
@pytest.mark.parametrize("size", [2, 400])
def test_names_never_reach_the_source(size, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = ca.MX.sym('odd */ "name"; #', size)
    functions = check({"x": x, "g": ca.sin(x)}, "on", looped=size > 2)._functions
    assert functions.compiled and "odd" not in functions.source().text
    assert not list(tmp_path.iterdir())


def test_long_pieces_are_cut_into_parts(monkeypatch):
    monkeypatch.setattr(emit, "_STATEMENTS", 3)
    check(chain(150), "on")
