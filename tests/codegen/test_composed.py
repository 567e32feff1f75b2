"""Models split around their calls: tables, integrators, rootfinders and Callbacks, against CasADi."""

import casadi as ca
import numpy as np
import pytest
from test_differential import MX_ONLY, compare, newton, random_model
from test_recorded import outputs

import casadi_penalty
from casadi_penalty.codegen import composed, variational
from casadi_penalty.codegen.generate import generate
from casadi_penalty.model.problem import Problem

STAGES = 40
GRID = np.linspace(-4, 4, 12)
CURVE = ca.interpolant("curve", "bspline", [GRID], np.sin(GRID))
SURFACE = ca.interpolant("surface", "bspline", [GRID, GRID], np.cos(np.outer(GRID, GRID / 4)).ravel())


class Cube(ca.Callback):
    """It raises above `limit`."""

    def __init__(self, limit=np.inf):
        super().__init__()
        self.limit = limit
        self.construct("cube", {})

    def eval(self, arguments):
        if float(arguments[0]) > self.limit:
            raise ValueError("too hot")
        return [arguments[0] ** 3]

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, inputs, outputs, options):
        x = ca.MX.sym("x")
        return ca.Function(name, [x, ca.MX.sym("y")], [3 * x**2], inputs, outputs, options)


def asserting(a, b, p):
    """A function with sparse, empty and unused arguments and results."""
    matrix, nothing, s = ca.MX.sym("matrix", ca.Sparsity.lower(2)), ca.MX.sym("nothing", 0), ca.MX.sym("s")
    results = [ca.sin(matrix @ matrix).attachAssert(s > 0, "s > 0"), ca.MX(2, 2), s * matrix.T, s]
    given = ca.tril(ca.blockcat([[a, 0], [b, a * b]])), ca.MX(0, 1), p[0]
    first, _, second, _ = ca.Function("asserting", [matrix, nothing, s], results)(*given)
    return first[1, 0] * second[0, 1]


CUBE = Cube()
STAGE = {
    "table": lambda a, b, p: CURVE(a * b) * ca.sin(a),
    "two arguments": lambda a, b, p: SURFACE(ca.vertcat(a, a * b)) ** 2,
    "a table of a table": lambda a, b, p: CURVE(b * SURFACE(ca.vertcat(CURVE(a), b))) * CURVE(a),
    "of parameters alone": lambda a, b, p: a * b * CURVE(2 * CURVE(p[0])) + CURVE(a * CURVE(p[1])),
    "one fixed argument": lambda a, b, p: SURFACE(ca.vertcat(p[0], a)) * b,
    "rootfinder": lambda a, b, p: newton()(0, a * b) * ca.cos(b),
    "assertion": asserting,
    "Callback": lambda a, b, p: CUBE(a + p[0]) * b,
}


def staged(stage, kind=ca.MX):
    x, p = kind.sym("x", STAGES + 1), kind.sym("p", 2)
    a, b, q = ca.MX.sym("a"), ca.MX.sym("b"), ca.MX.sym("q", 2)
    step = ca.Function("step", [a, b, q], [ca.exp(ca.sin(stage(a, b, q)) * b) + a * a])
    g = ca.vertcat(*((step if kind is ca.MX else step.expand())(x[k], x[k + 1], p) for k in range(STAGES)))
    return {"x": x, "p": p, "f": ca.sumsqr(g - 1) + ca.sumsqr(x), "g": g}


def split(nlp, codegen="auto", hessian="exact"):
    functions = generate(Problem.from_nlp(nlp), codegen, hessian)
    assert isinstance(functions, composed.ComposedFunctions)
    return functions


@pytest.mark.parametrize("name", STAGE)
def test_values_and_derivatives_are_casadis(name):
    nlp = staged(STAGE[name])
    split(nlp)
    compare(nlp, "auto", np.random.default_rng(0))


def test_calls_inside_an_sx_graph(monkeypatch):
    monkeypatch.setattr("casadi_penalty.codegen.generate._SMALL_GRAPH", 0)
    nlp = staged(STAGE["a table of a table"], ca.SX)
    split(nlp)
    compare(nlp, "auto", np.random.default_rng(0))


@pytest.mark.parametrize(
    "name", ["table", "rootfinder", "switch", "custom_jacobian SX", "custom_jacobian MX", "is_diff_in"]
)
def test_the_differential_test_reaches_this_path(name):
    assert name in MX_ONLY
    split(random_model(ca.MX, [name], np.random.default_rng(0)))


@pytest.mark.slow
def test_tables_are_compiled():
    nlp = staged(STAGE["a table of a table"])
    compiled = split(nlp, "on")
    assert compiled.compiled
    assert outputs(compiled) == pytest.approx(outputs(split(nlp)), abs=1e-11)


def shooting(plugin, states, options, steps=4):
    x, u, p = ca.SX.sym("x", states), ca.SX.sym("u"), ca.SX.sym("p", 2)
    ode = u * p[0] - x * ca.vertcat(x[1:], x[0]) + ca.sin(u * x)
    dae = {"x": x, "u": u, "p": p, "ode": ode, "quad": ca.sumsqr(x) * p[1]}
    advance = ca.integrator("advance", plugin, dae, 0, 0.3, options)
    w, p = ca.MX.sym("w", states + 1, steps + 1), ca.MX.sym("p", 2)
    ends = [advance(x0=w[:-1, k], u=w[-1, k] ** 2, p=p) for k in range(steps)]
    g = ca.vertcat(*(end["xf"] - w[:-1, k + 1] for k, end in enumerate(ends)))
    return {"x": ca.vec(w), "p": p, "f": sum(end["qf"] for end in ends) + ca.sumsqr(w - 0.5), "g": g}


TIGHT = {"abstol": 1e-12, "reltol": 1e-12}


@pytest.mark.parametrize(
    ("plugin", "states", "options"),
    [
        ("cvodes", 2, TIGHT),
        pytest.param("cvodes", 13, TIGHT, marks=pytest.mark.slow),
        pytest.param("idas", 2, TIGHT, marks=pytest.mark.slow),
        ("rk", 2, {"number_of_finite_elements": 3}),
        ("collocation", 2, {"number_of_finite_elements": 2}),
    ],
)
def test_integrators(plugin, states, options):
    nlp = shooting(plugin, states, options)
    split(nlp)
    compare(nlp, "auto", np.random.default_rng(0), 1e-6)


@pytest.mark.parametrize("plugin", ["rk", "cvodes", "idas"])
def test_an_integrator_with_a_grid_a_clock_and_algebraic_states(plugin):
    t, x, z, u, q = (ca.SX.sym(name, size) for name, size in zip("txzuq", (1, 2, 1, 1, 2), strict=True))
    dae = {"t": t, "x": x, "u": u, "p": q, "quad": (x[0] * u) ** 2}
    if plugin == "idas":
        dae |= {"z": z, "alg": z + z**3 - x[0] * u}
    dae["ode"] = ca.vertcat(t * q[1] - x[0] * q[0], ca.sin(x[0] * dae.get("z", u)))
    # The others do not get across a jump in the control at this tolerance.
    times = [0.7, 1, 1.1] if plugin == "rk" else [1.1]
    options = {} if plugin == "rk" else {"abstol": 1e-10, "reltol": 1e-10, "quad_err_con": True}
    advance = ca.integrator("advance", plugin, dae, 0.5, times, options)
    assert variational.scheme_of(advance)[2:] == (0.5, times, options)
    w, p = ca.MX.sym("w", 5), ca.MX.sym("p")
    guess = {"z0": w[0]} if plugin == "idas" else {}
    end = advance(x0=ca.vertcat(w[0], 1), u=w[1 : 1 + len(times)].T, p=ca.vertcat(w[4], p), **guess)
    nlp = {"x": w, "p": p, "f": ca.sumsqr(end["qf"]), "g": ca.veccat(end["xf"], end["zf"])}
    split(nlp)
    ours = casadi_penalty.ModelFunctions(nlp)
    point, lam = np.linspace(0.3, 0.9, 5), np.linspace(-1, 1, nlp["g"].numel())
    # CasADi's own Hessian lacks the entries between different intervals' controls, so differences judge.
    lagrangian = ca.Function("lagrangian", [w, p], [nlp["f"] + ca.dot(lam, nlp["g"])])

    def slope(at):
        return ours.grad_f(at, 0.4) + (ca.DM(ours.jac_g_sparsity, ours.jac_g(at, 0.4)).T @ lam).full().ravel()

    def differences(function):
        return np.array([function(point + step) - function(point - step) for step in 1e-3 * np.eye(5)]) / 2e-3

    assert slope(point) == pytest.approx(differences(lambda at: float(lagrangian(at, 0.4))), abs=1e-5)
    hessian = ca.DM(ours.hess_l_sparsity, ours.hess_l(point, lam, 0.4)).full()
    assert hessian == pytest.approx(np.tril(differences(slope)), abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"is_diff_in": [False, *[True] * 6]}, {"fsens_err_con": False}, {"augmented_options": {"reltol": 1e-3}}],
)
def test_an_integrator_with_options_for_its_derivatives_is_left_to_casadi(options):
    x = ca.SX.sym("x")
    assert variational.scheme_of(ca.integrator("i", "cvodes", {"x": x, "ode": -x}, 0, 1, options)) is None


def test_an_integrator_with_events_is_left_to_casadi():
    x = ca.SX.sym("x")
    dae = {"x": x, "ode": -x, "zero": x - 0.5}
    assert variational.scheme_of(ca.integrator("i", "cvodes", dae, 0, 1)) is None


def test_a_call_with_no_second_derivative_gets_bfgs():
    class Once(Cube):
        def get_jacobian(self, name, inputs, outputs, options):
            off = dict.fromkeys(["enable_forward", "enable_reverse", "enable_jacobian"], False)
            return super().get_jacobian(name, inputs, outputs, options | off | {"never_inline": True})

    cube = Once()
    nlp = staged(lambda a, b, p: cube(a) * b)
    assert split(nlp, hessian="auto").curvature == "bfgs"
    with pytest.raises(RuntimeError, match="cannot give the Hessian"):
        generate(Problem.from_nlp(nlp), "auto", "exact")


def test_threads_give_the_same_numbers(monkeypatch):
    nlp, found = shooting("cvodes", 2, {}, 7), []
    for threads in 1, 3:
        monkeypatch.setattr(composed, "threads", lambda threads=threads: threads)
        found.append(outputs(split(nlp)))
    assert np.array_equal(*found)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_the_solution_is_that_of_the_whole_model(hessian):
    nlp = staged(STAGE["of parameters alone"])
    ours, whole = (
        casadi_penalty.nlpsol("s", "penalty", nlp, {"codegen": own, "hessian": hessian, "print_level": 0})
        for own in ("auto", "off")
    )
    for p in [0.3, 0.5], [0.6, 0.2]:
        found, expected = (solver(x0=0.3, p=p, lbg=1.1) for solver in (ours, whole))
        assert ours.stats()["success"]
        for key in "x", "lam_g", "lam_p":
            assert found[key].full() == pytest.approx(expected[key].full(), abs=1e-5)


@pytest.mark.parametrize("argument", ["x0", "p"])
def test_what_a_call_raises_is_reported_and_then_forgotten(argument):
    cube = Cube(limit=5)
    nlp = staged(lambda a, b, p: cube(a) * b + cube(p[0]) * a)
    split(nlp)
    solver = casadi_penalty.nlpsol("s", "penalty", nlp, {"print_level": 0})
    solver(**{"x0": 0.1, "p": 0.1, argument: 9})
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"
    assert "too hot" in solver.stats()["message"]
    solver(x0=0.1, p=0.1)
    assert solver.stats()["success"]


def test_an_integrator_that_fails_on_a_thread_makes_the_point_invalid(monkeypatch):
    monkeypatch.setattr(composed, "threads", lambda: 3)
    y, x = ca.SX.sym("y"), ca.MX.sym("x", 6)
    blow_up = ca.integrator("blow_up", "cvodes", {"x": y, "ode": y**2}, 0, 1, {"max_num_steps": 200})
    nlp = {"x": x, "f": sum((blow_up(x0=x[k])["xf"] - 4) ** 2 for k in range(6))}
    split(nlp)
    solver = casadi_penalty.nlpsol("s", "penalty", nlp, {"print_level": 0})
    solver(x0=5)
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"
    assert solver(x0=0)["x"].full() == pytest.approx(0.8, abs=1e-4)


def test_an_integrator_is_refused_as_c_without_a_word_from_casadi(capfd):
    with pytest.raises(RuntimeError, match=r"'advance' .* cannot be turned into C"):
        split(shooting("cvodes", 2, {}), "on")
    assert capfd.readouterr() == ("", "")
