"""Random graphs of every operation that CasADi has: values, derivatives and bounds against CasADi's own."""

import contextlib

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.codegen import generate, plain, recorded
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.graph import NotFlat, evaluate
from casadi_penalty.codegen.partial import flatten_partly
from casadi_penalty.model.simple_bounds import SimpleBounds

# Each maps two vectors of three entries in (0, 1) to a matrix.
UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log log1p sqrt erf erfinv"
ELEMENTWISE = {name: lambda a, b, name=name: getattr(ca, name)(a) for name in UNARY.split()}
ELEMENTWISE |= {
    name: lambda a, b, name=name: getattr(ca, name)(3 * a - 1.4) for name in ("fabs", "sign", "floor", "ceil")
}
BINARY = "plus minus times rdivide power constpow atan2 hypot fmin fmax fmod remainder lt le eq ne"
ELEMENTWISE |= {name: getattr(ca, name) for name in BINARY.split()}
ELEMENTWISE |= {
    "acosh": lambda a, b: ca.acosh(1.1 + a),
    "neg, sq, twice, inv": lambda a, b: -(a**2) + 2 * b + 1 / a,
    "copysign": lambda a, b: ca.copysign(a, b - 0.5) + ca.copysign(1, a - 0.5),
    "logic": lambda a, b: ca.logic_or(ca.logic_not(a > 0.5), ca.logic_and(a > b, b > 0.3)),
    "if_else": lambda a, b: ca.if_else(a > b, a * b, ca.sin(b)),
}


def square(a, b):
    return a @ b.T + 3 * ca.DM.eye(3)


def assigned(a, b, index, add=False):
    c = type(a)(a)
    c.nz[index] = b[:2]
    return ca.jtimes(ca.sin(a.nz[index]), a, b[:2], True) if add else c


def inner(kind=ca.MX, **options):
    s = kind.sym("s")
    return ca.Function("inner", [s], [ca.floor(3 * s) + s**3], options)


def called(a, b, **options):
    return inner(**options).map(3)(a.T * b.T)


def custom(kind):
    s, out = kind.sym("s"), kind.sym("out")
    slope = ca.Function("jac_inner", [s, out], [ca.cos(s)], ["i0", "out_o0"], ["jac_o0_i0"])
    return {"kind": kind, "custom_jacobian": slope, "jac_penalty": 0, "never_inline": True}


def cached(kind):
    """Derivatives in the cache, for a function whose own would be different."""
    s, out, seed = kind.sym("s"), kind.sym("out"), kind.sym("seed")
    cache = {
        name: ca.Function(name, [s, out, seed], [ca.cos(s) * seed], ["i0", "out_o0", given], [made])
        for name, given, made in (("fwd1_inner", "fwd_i0", "fwd_o0"), ("adj1_inner", "adj_o0", "adj_i0"))
    }
    return {"kind": kind, "cache": cache | {"jac_inner": custom(kind)["custom_jacobian"]}, "max_num_dir": 1}


def symbolically(body):
    """`body` needs symbols for its arguments."""

    def call(a, b):
        u, v = ca.MX.sym("u", 3), ca.MX.sym("v", 3)
        return ca.Function("body", [u, v], [body(u, v)])(a, b)

    return call


def newton():
    z, q = ca.SX.sym("z"), ca.SX.sym("q")
    return ca.rootfinder("root", "newton", {"x": z, "p": q, "g": z**3 + z - q})


GRID = np.linspace(-1, 2, 8)
NO_AD = {"enable_fd": True, "enable_forward": False, "enable_reverse": False, "enable_jacobian": False}
MATRIX = {
    "products": lambda a, b: square(a, b) @ a + ca.dot(a, b) + ca.tril(square(b, a)) @ b,
    "bilin": lambda a, b: ca.bilin(square(a, b), a, b),
    "quadratic form": lambda a, b: (
        ca.bilin(ca.triu(square(a, b)), a, a) + ca.bilin(GRID[:3] + np.eye(3), b, b)
    ),
    "sparse product": lambda a, b: ca.tril(square(a, b)) @ ca.triu(square(b, a))[:, 1:] @ ca.diag(a[:2]),
    "rank1": lambda a, b: ca.rank1(square(a, b), a[0], b, a),
    "kron": lambda a, b: ca.kron(a, b[:2]),
    "solve": lambda a, b: ca.solve(square(a, b), b) + ca.inv(square(b, a)) @ a,
    "norm_1": lambda a, b: ca.norm_1(a - b),
    "norm_2": lambda a, b: ca.norm_2(a - b) + ca.norm_fro(square(a, b)),
    "norm_inf": lambda a, b: ca.norm_inf(a - b),
    "mmin, mmax": lambda a, b: ca.vertcat(ca.mmin(a), ca.mmax(b), ca.mmin(ca.diag(a)), ca.mmax(-ca.diag(b))),
    "logsumexp": lambda a, b: ca.logsumexp(a * b),
    "joins": lambda a, b: ca.horzsplit(ca.horzcat(a, b, a * b), [0, 1, 3])[1].T,
    "blocks": lambda a, b: ca.diagsplit(ca.sin(ca.diagcat(square(a, b), b[0])), [0, 3, 4])[0],
    "splits": lambda a, b: ca.vertsplit(ca.sin(ca.vertcat(a, b)), [0, 2, 6])[1].reshape((2, 2)),
    "repeats": lambda a, b: ca.repsum(ca.repmat(a, 1, 4) * ca.repmat(b, 1, 4), 1, 2),
    "project": lambda a, b: ca.project(square(a, b), ca.Sparsity.upper(3)).T,
    "cast": lambda a, b: ca.sparsity_cast(a * b, ca.Sparsity.diag(3)) @ b,
    "index": lambda a, b: assigned(a * b, b, [2, 0]) + ca.cumsum(a),
}
MX_ONLY = {
    "einstein": lambda a, b: ca.einstein(a, b, [3], [3], [3, 3], [-1], [-2], [-1, -2]),
    "scatter": symbolically(lambda a, b: assigned(a, b, [1, 1], add=True)),
    "find, low": lambda a, b: a * ca.find(a > 0.2) + ca.low(ca.MX(ca.DM(GRID)), b),
    "index by value": lambda a, b: assigned(a * b, b, ca.vertcat(ca.floor(2 * b[0]), 2)),
    "scatter by value": symbolically(lambda a, b: assigned(a, b, ca.floor(3 * b[:2]), add=True)),
    "assert": lambda a, b: (a * b).attachAssert(a[0] > -1, "in range"),
    "bspline": lambda a, b: ca.bspline(a[0], ca.DM([1, 3, 2, 5]), [[-1] * 4 + [2] * 4], [3], 1, {}),
    "table": lambda a, b: ca.interpolant("table", "linear", [GRID], GRID**2)(a.T * b.T),
    "rootfinder": lambda a, b: newton()(0, a[0] * b[1]),
    "switch": lambda a, b: ca.Function.if_else("pick", inner(), inner(ca.SX))(a[0] > b[0], a[1]),
    "call": called,
    "fold": lambda a, b: inner(ca.SX).fold(2)(a[0] / 4),
    "summed map": lambda a, b: inner().map(3, [False], [True])(a.T),
    "derived": symbolically(lambda a, b: ca.jacobian(called(a, b), a)),
    "never_inline": lambda a, b: called(a, b, kind=ca.SX, never_inline=True),
    "stop_diff 1": lambda a, b: ca.stop_diff(a * b, 1) * a,
    "stop_diff 2": symbolically(lambda a, b: ca.stop_diff(ca.sin(a * b), 2) * a),
    "custom_jacobian SX": lambda a, b: inner(**custom(ca.SX))(a.T * b.T),
    "custom_jacobian MX": lambda a, b: inner(**custom(ca.MX))(a.T * b.T),
    "cache SX": lambda a, b: inner(**cached(ca.SX))(a.T * b.T),
    "cache MX": lambda a, b: inner(**cached(ca.MX))(a.T * b.T),
    "is_diff_in": lambda a, b: called(a, b, is_diff_in=[False]).T * a,
    "is_diff_out": lambda a, b: called(a, b, kind=ca.SX, is_diff_out=[False]).T * a,
    "enable_fd": lambda a, b: called(a, b, **NO_AD, fd_method="forward", fd_options={"h": 1e-3}),
    "der_options": lambda a, b: called(a, b, der_options={"never_inline": True}),
}
OPERATIONS = {ca.SX: ELEMENTWISE | MATRIX, ca.MX: ELEMENTWISE | MATRIX | MX_ONLY}
# These only print, or cannot be made from Python, or are never a node of a differentiable graph.
ABSENT = "LIFT ASSIGN PARAMETER MAP SUBREF SUBASSIGN NORM2 MONITOR PRINTME DUMP CONVEXIFY DETERMINANT INVERSE"
# Enough stages for the pieces to be looped.
STAGES = 14


def random_model(kind, names, rng, stages=STAGES):
    """Each stage feeds its variables and a parameter through the named operations."""
    x, p = kind.sym("x", 3 * stages + 3), kind.sym("p", 3)
    mixes = rng.uniform(-1, 1, (len(names), 3, 3))
    rows = []
    for k in range(stages):
        a, b = x[3 * k : 3 * k + 3], x[3 * k + 3 : 3 * k + 6] * p
        for name, mix in zip(names, mixes, strict=True):
            value = ca.densify(ca.vec(OPERATIONS[kind][name](a, b)))
            rows.append(value)
            a, b = 0.5 + 0.4 * ca.sin(mix @ b + ca.sum1(value)), a
    g = ca.vertcat(*rows)
    return {"x": x, "p": p, "f": ca.dot(g, ca.cos(g)), "g": g}


def compare(nlp, codegen, rng, tol=1e-9):
    x, p, f, g = (nlp[key] for key in "xpfg")
    lam = type(x).sym("lam", g.numel())
    hessian = ca.tril(ca.hessian(f + ca.dot(lam, g), x)[0])
    theirs = ca.Function("theirs", [x, p, lam], [f, g, ca.gradient(f, x), ca.jacobian(g, x), hessian])
    ours = casadi_penalty.ModelFunctions(nlp, codegen=codegen)
    for _ in range(2):
        x, p, lam = (rng.uniform(0.1, 0.9, theirs.nnz_in(k)) for k in range(3))
        found = [
            ours.f(x, p),
            ours.g(x, p).copy(),
            ours.grad_f(x, p).copy(),
            ca.DM(ours.jac_g_sparsity, ours.jac_g(x, p)),
            ca.DM(ours.hess_l_sparsity, ours.hess_l(x, lam, p)),
        ]
        for value, expected in zip(found, theirs(x, p, lam), strict=True):
            assert expected.is_regular()
            scale = 1 + float(ca.norm_inf(expected))
            np.testing.assert_allclose(ca.DM(value).full(), expected.full(), rtol=0, atol=tol * scale)


CASES = [
    pytest.param(kind, name, id=f"{kind.__name__} {name}") for kind in OPERATIONS for name in OPERATIONS[kind]
]


def test_the_tables_reach_every_operation():
    seen = set()
    for kind, table in OPERATIONS.items():
        for name in table:
            nlp = random_model(kind, [name], np.random.default_rng(0), 1)
            function = ca.Function("model", [nlp["x"], nlp["p"]], [nlp["g"], ca.gradient(nlp["f"], nlp["x"])])
            seen.update(*map(plain.operations, [function, *plain.callees(function)]))
    missing = {name[3:] for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) not in seen}
    assert missing <= set(ABSENT.split())


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_each_operation(kind, name):
    rng = np.random.default_rng(list(name.encode()))
    compare(random_model(kind, [name], rng), "auto", rng)


@pytest.mark.parametrize("stages", [1, 6])
@pytest.mark.parametrize(("kind", "name"), [case for case in CASES if case.values[1] not in MX_ONLY])
def test_each_operation_in_a_recorded_piece(kind, name, stages, monkeypatch):
    monkeypatch.setattr(recorded, "_LARGE", 0)
    monkeypatch.setattr(recorded, "_DEEP", 0)
    monkeypatch.setattr(generate, "_SMALL_GRAPH", 0)
    rng = np.random.default_rng(list(name.encode()))
    compare(random_model(kind, [name], rng, stages), "auto", rng)


@pytest.mark.parametrize("name", [*ELEMENTWISE][::3] + [*MATRIX][::2])
def test_operations_in_merged_pieces(name, monkeypatch):
    for limit, value in ("_LARGE", 0), ("_MANY_VARIABLES", 0), ("_MOSTLY_SHARED", 1e9):
        monkeypatch.setattr(recorded, limit, value)
    rng = np.random.default_rng(list(name.encode()))
    compare(random_model(ca.MX, [name], rng, 5), "auto", rng)


@pytest.mark.slow
@pytest.mark.parametrize("codegen", ["off", "auto", "on"])
@pytest.mark.parametrize("kind", OPERATIONS)
def test_random_chains_of_operations(kind, codegen):
    rng = np.random.default_rng(len(codegen))
    names = [name for name in OPERATIONS[kind] if name != "enable_fd"]  # its noise would swamp the others
    if codegen == "on":
        names = [name for name in names if name not in ("rootfinder", "erfinv")]  # they have no C form
    chains = np.array_split(rng.permutation(names), len(names) // 4)
    for chain in chains[:: 3 if (kind, codegen) == (ca.MX, "on") else 1]:  # compiling those is slow
        # One stage is enough for a model that CasADi evaluates whole, and compiles far sooner.
        nlp = random_model(kind, chain, rng, 1)
        with contextlib.suppress(NotFlat):
            flatten(ca.Function("model", [nlp["x"], nlp["p"]], [nlp["g"]]))
            nlp = random_model(kind, chain, rng)
        compare(nlp, codegen, rng)


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_the_graph_in_which_kinks_are_sought_has_the_models_values(kind, name):
    rng = np.random.default_rng(1)
    nlp = random_model(kind, [name, "fabs"], rng, 2)
    function = ca.Function("model", [nlp["x"], nlp["p"]], [nlp["g"]])
    (graph, _, outputs, _), opaque = flatten_partly(function)
    point = [rng.uniform(0.1, 0.9, function.nnz_in(k)) for k in range(2)]
    inputs = np.concatenate([*point, opaque(*point).nonzeros() if opaque else []])
    values = evaluate(graph, np.unique(outputs), inputs)[outputs]
    np.testing.assert_allclose(values, function(*point).nonzeros(), atol=1e-12)


@pytest.mark.parametrize("codegen", ["off", "auto"])
@pytest.mark.parametrize("kind", OPERATIONS)
def test_a_custom_jacobian_holds_under_a_map_too(kind, codegen):
    x, y = ca.MX.sym("x", 1, 4), ca.MX.sym("y", 1, 2)
    mapped = inner(**custom(kind)).map(2)
    outer = ca.Function("outer", [y], [y, mapped(mapped(y) * 0.1)])
    nlp = {"x": x.T, "g": sum(outer.map(2)(x)).T}
    ours, point = casadi_penalty.ModelFunctions(nlp, codegen=codegen), np.array([0.1, 0.4, 0.5, 0.9])
    between = 0.1 * (np.floor(3 * point) + point**3)
    assert ours.jac_g(point) == pytest.approx(1 + 0.1 * np.cos(between) * np.cos(point))


def test_erfinv_is_refused_by_name_where_c_is_required():
    x = ca.SX.sym("x")
    with pytest.raises(RuntimeError, match="C, which has no erfinv"):
        casadi_penalty.ModelFunctions({"x": x, "f": ca.erfinv(x)}, codegen="on")


@pytest.mark.parametrize("name", ["call", "fold", "summed map", "derived"])
def test_plain_calls_are_still_flattened(name):
    nlp = random_model(ca.MX, [name], np.random.default_rng(0), 1)
    assert flatten(ca.Function("model", [nlp["x"], nlp["p"]], [nlp["g"]])).inputs == 9


@pytest.mark.parametrize("name", OPERATIONS[ca.MX])
def test_a_row_is_taken_for_a_bound_only_if_it_is_one(name):
    rng = np.random.default_rng(2)
    y, p = ca.MX.sym("y", 2), ca.MX.sym("p")
    value = ca.vec(OPERATIONS[ca.MX][name](y[0] * ca.DM([1, 0.5, 0.8]), ca.DM([0.3, 0.6, 0.45]) + p))
    pieces = [y[0] + ca.densify(value), 3 * y[1] - p]
    bounds = SimpleBounds(y, p, pieces)
    assert value.numel() in bounds.simple
    for point in rng.uniform(0.1, 0.9, (5, 2)):
        limit = ca.MX(ca.Function("g", [y, p], [ca.vertcat(*pieces)])(point, 0.1))
        implied = bounds.split(ca.MX(0.1), limit, limit, 0 * limit)
        lower, upper = (ca.evalf(implied[key]).full().ravel() for key in ("lbx", "ubx"))
        assert np.where(np.isfinite(lower), [lower, upper], point) == pytest.approx(np.array([point, point]))
