"""The call, beside CasADi's own with IPOPT."""

import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from kkt import INF, pendulum, rosenbrock, solve, solved

import casadi_penalty
from casadi_penalty.sqp.options import DECLARED
from casadi_penalty.sqp.result import Status

DOCS = Path(__file__).parents[2] / "docs"
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}}
ARGUMENTS = {
    "x0": [1, 2, 1],
    "p": [2, 0.5],
    "lbx": [0, 0.9, -INF],
    "ubx": 5,
    "lbg": [3, -INF, -1],
    "ubg": [3, 1, 4],
}


def model(kind=ca.SX):
    """An equality, an active inequality, an idle range and an active bound."""
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    f = (x[0] - p[0]) ** 2 + p[1] * x[1] ** 2 + (x[2] - 3) ** 2
    return {
        "x": x,
        "p": p,
        "f": f,
        "g": ca.vertcat(ca.sum1(x) * p[0] / 2, x[0] * x[2] * p[1] * 2, x[1] - x[0]),
    }


def ours(nlp, **options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0, **options})


def assert_same(answer, wanted, tolerance=1e-6):
    assert set(answer) == set(wanted)
    for key, value in wanted.items():
        assert isinstance(answer[key], ca.DM) and answer[key].shape == value.shape, key
        assert answer[key].full() == pytest.approx(value.full(), abs=tolerance), key


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "options",
    [{}, {"hessian": "bfgs"}, {"rule": "paper"}, {"rule": "classic"}, {"codegen": "on"}, {"codegen": "off"},
     {"expand": True}, {"equality": [True, False, False]}, {"penalty": {"tol": 1e-10}}],
    ids=str,
)  # fmt: skip
def test_outputs_and_signs_are_ipopts(kind, options):
    nlp = model(kind)
    assert_same(ours(nlp, **options)(**ARGUMENTS), ca.nlpsol("ipopt", "ipopt", nlp, IPOPT)(**ARGUMENTS))


@pytest.mark.parametrize(
    "change",
    [
        {"x0": 1},
        {"x0": ca.DM([1, 2, 1]).T},
        {"x0": np.array([[1], [2], [1]])},
        {"p": np.array([[2, 2.2], [0.5, 0.6]])},
    ],
    ids=["scalar", "row", "column", "two solves"],
)
def test_broadcasting(change):
    nlp, arguments = model(), ARGUMENTS | change
    assert_same(ours(nlp)(**arguments), ca.nlpsol("ipopt", "ipopt", nlp, IPOPT)(**arguments))


def test_long_and_sparse_matrices_pass_in_and_out():
    x, target = ca.MX.sym("x", 400), ca.MX.sym("target", 400)
    solver, given = ours({"x": x, "p": target, "f": ca.sumsqr(x - target)}), ca.DM(400, 1)
    given[7] = 3
    for p in (given, ca.DM(np.arange(400.0))):
        assert solver(p=p)["x"].full() == pytest.approx(p.full(), abs=1e-7)


def test_positional_call():
    solver = ours(model())
    named = solver(**ARGUMENTS)
    assert solver(*ARGUMENTS.values(), 0, 0)[0].full() == pytest.approx(named["x"].full())


def test_other_names_go_to_casadi():
    assert casadi_penalty.nlpsol("other", "ipopt", model(), IPOPT).class_name() == "IpoptInterface"


def test_a_model_may_lack_f_or_g_or_be_a_function():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    assert solved({"x": x, "f": rosenbrock(x)}).x == pytest.approx([1, 1])
    assert solved({"x": x, "g": x**3}, x0=1, lbg=[8, 27], ubg=[8, 27]).x == pytest.approx([2, 3])
    assert solved({"x": x}, lbx=[1, -INF]).x == pytest.approx([1, 0])
    function = ca.Function("nlp", [x, p], [ca.sumsqr(x - p), x[0]])
    assert ours(function)(p=2, ubg=1)["x"].nonzeros() == pytest.approx([1, 2])


class Square(ca.Callback):
    """A black box with only finite differences."""

    def __init__(self):
        super().__init__()
        self.construct("square", {"enable_fd": True})

    def eval(self, arguments):
        return [arguments[0] ** 2]


SQUARE = Square()


def integrated(x):
    y, rate = ca.SX.sym("y"), ca.SX.sym("rate")
    options = {"abstol": 1e-12, "reltol": 1e-12}
    return ca.integrator("growth", "cvodes", {"x": y, "p": rate, "ode": rate * y}, 0, 1, options)(x0=1, p=x)[
        "xf"
    ]


def root(x):
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    return ca.rootfinder("cubic", "newton", ca.Function("residual", [z, p], [z**3 + z - p]))(1, x)


def interpolated(x):
    grid = np.linspace(0, 15, 16)
    return ca.interpolant("table", "bspline", [grid], grid**2)(x)


@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
@pytest.mark.parametrize(
    "node, wanted", [(integrated, np.log(2)), (root, 10), (interpolated, 2**0.5), (SQUARE, 2**0.5)]
)
def test_graphs_that_are_not_plain_arithmetic(node, wanted, hessian):
    x = ca.MX.sym("x", 2)
    run = solved({"x": x, "f": (x[1] - x[0]) ** 2, "g": node(x[0])}, {"hessian": hessian}, x0=1, lbg=2, ubg=2)
    assert run.x == pytest.approx([wanted, wanted], abs=1e-6)


def test_stats():
    solver = ours(model())
    with pytest.raises(RuntimeError, match="no stats"):
        solver.stats()
    answer, stats = solver(**ARGUMENTS), solver.stats()
    assert (stats["success"], stats["unified_return_status"]) == (True, "SOLVER_RET_SUCCESS")
    history = stats["iterations"]
    assert set(history) >= {"obj", "inf_pr", "inf_du", "alpha_pr", "r", "lam_minus_p", "factorisations"}
    assert {len(column) for column in history.values()} == {stats["iter_count"] + 1}
    assert history["obj"][-1] == float(answer["f"]) and history["inf_pr"][0] == 1
    assert stats["n_call_nlp_fg"] > stats["iter_count"] <= sum(history["factorisations"])
    assert 0 < stats["t_wall_nlp_fg"] < stats["t_wall_total"]


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"rule": "paper"}], ids=str)
def test_a_call_depends_only_on_its_arguments(options):
    nlp, arguments = pendulum(40)
    solver = ours(nlp, max_iter=100, **options)
    first, iterations = solver(**arguments), solver.stats()["iter_count"]
    solver(**arguments | {"x0": 1, "ubg": 1}), solver(**arguments | {"lbx": 0, "ubx": 0.1})
    assert_same(solver(**arguments), first, 1e-12)
    assert solver.stats()["iter_count"] == iterations


def test_a_warm_start_needs_no_option():
    nlp, arguments = pendulum(40)
    cold = solved(nlp, **arguments)
    warm = {"x0": cold.x, "lam_x0": cold.lam_x, "lam_g0": cold.lam_g}
    assert solved(nlp, **arguments, **warm).iterations == 0
    moved = solved(nlp, **arguments | {"lbg": 1e-5, "ubg": 1e-5}, **warm)
    assert moved.iterations <= 3 < cold.iterations and moved.stats["n_call_factorisation"] <= 4


@pytest.mark.parametrize("level, lines", [(0, 0), (1, 1), (2, 4)])
def test_print_levels(level, lines, capsys):
    x = ca.SX.sym("x")
    ours({"x": x, "f": (x - 1) ** 2}, print_level=level)()
    assert len(capsys.readouterr().out.splitlines()) == lines


def test_print_time(capsys):
    ours(model(), print_time=True)(**ARGUMENTS)
    assert "nlp_hess_l" in capsys.readouterr().out


def test_error_on_fail():
    solver = ours(model(), error_on_fail=True, max_iter=1)
    with pytest.raises(casadi_penalty.SolveError, match="Maximum_Iterations_Exceeded"):
        solver(**ARGUMENTS)
    assert solver.stats()["unified_return_status"] == "SOLVER_RET_LIMITED"


class Watcher(ca.Callback):
    def __init__(self):
        super().__init__()
        self.seen = []
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(3) if ca.nlpsol_out(index) == "x" else ca.Sparsity(0, 0)

    def eval(self, arguments):
        self.seen.append(arguments[0].nonzeros())
        return [len(self.seen) == 3]


def test_a_casadi_callback_sees_each_iterate_and_can_stop():
    watcher = Watcher()
    run = solve(model(), {"iteration_callback": watcher}, **ARGUMENTS)
    assert (run.status, run.iterations) == ("User_Requested_Stop", 2)
    assert watcher.seen[0] == [1, 2, 1] and watcher.seen[-1] == list(run.x)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"max_iters": 3}, "'max_iters'. Did you mean 'max_iter'"),
        ({"ipopt.toll": 1e-3}, "Did you mean 'ipopt.tol'"),
        ({"rule": "best"}, "'rule' must be 'adaptive', 'paper' or 'classic'"),
        ({"sigma": 0.5}, r"'sigma' must be a number in \(0, 0.5\)"),
        ({"max_iter": 2.5}, "'max_iter' must be a whole number"),
        ({"equality": [True]}, "'equality' has 1 entries, but g has 3"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(RuntimeError, match=words):
        ours(model(), **options)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"x0": [1, 2]}, "x0 has 2 entries, but must have 3"),
        ({"lbx": [0, 6, 0]}, r"lbx\[1\] = 6 and ubx\[1\] = 5"),
        ({"lbg": [3, np.nan, 0]}, r"lbg\[1\] = nan"),
        ({"lbg": INF, "ubg": INF}, r"lbg\[0\] = inf"),
        ({"x0": [1, 1, np.nan]}, r"x0\[2\].* is nan"),
        ({"lam_g0": "none"}, "lam_g0 must be numbers"),
        ({"x": 0}, "Unknown argument 'x'"),
        ({"ubg": [4, 1, 4]}, r"equality\[0\] is True"),
    ],
)
def test_bad_arguments(change, words):
    solver = ours(model(), equality=[True, False, False])
    with pytest.raises(RuntimeError, match=words):
        solver(**ARGUMENTS | change)
    solver(**ARGUMENTS)
    assert solver.stats()["success"]


def test_bad_models():
    x, stray = ca.SX.sym("x", 2), ca.SX.sym("stray")
    for nlp, words in [
        ({"f": 1}, "must be a CasADi SX or MX symbol"),
        ({"x": x, "f": x}, "must be a scalar"),
        ({"x": x, "h": x}, "unknown field 'h'"),
        ({"x": 2 * x}, "only symbols"),
        ({"x": x, "f": stray}, "depends on stray"),
        ({"x": x, "f": ca.MX.sym("y")}, "is MX"),
    ]:
        with pytest.raises(RuntimeError, match=words):
            ours(nlp)


def test_the_manual_lists_the_declared_options():
    rows = re.findall(
        r"^\| `(\w+)` \| `(.*?)` \| (.*?) \| (.*?) \|$", (DOCS / "options.md").read_text("utf-8"), re.M
    )
    assert rows == [
        (name, repr(option.default), option.metadata["allowed"].words, option.metadata["meaning"])
        for name, option in DECLARED.items()
    ]


def test_the_manual_explains_every_status():
    pages = "".join((DOCS / page).read_text("utf-8") for page in ("statuses.md", "mpc.md"))
    assert set(re.findall(r"^\| `(\w+)` \|", pages, re.M)) >= set(Status)
