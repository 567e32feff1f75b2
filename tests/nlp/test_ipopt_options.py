"""IPOPT's and CasADi's options are honoured, refused or warned of, in every spelling."""

import time

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.nlp.option_names import CASADI

X = ca.SX.sym("x", 2)
VALLEY = {"x": X, "f": 100 * (X[1] - X[0] ** 2) ** 2 + (1 - X[0]) ** 2}
CIRCLE = {"x": X, "f": X[0] + X[1], "g": ca.sumsqr(X)}


def make(nlp, options):
    return casadi_penalty.nlpsol("solver", "penalty", nlp, options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"ipopt.max_iter": 3, "ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0},
        {"ipopt": {"max_iter": 3, "print_level": 0}, "calc_lam_p": False},
    ],
)
def test_nlpsol_takes_each_spelling(options, capsys):
    solver = make(VALLEY, options)
    solver(x0=[-1.2, 1])
    assert solver.stats()["iter_count"] == 3 and not capsys.readouterr().out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [({"expand": True}, {"max_iter": 3, "print_level": 5, "sb": "yes"}), ({"ipopt.max_iter": 3},)],
)
def test_opti_takes_each_spelling(options):
    opti = casadi_penalty.Opti()
    x = opti.variable()
    opti.minimize(ca.cosh(x - 9))
    opti.solver("penalty", *options)
    assert opti.solve_limited().stats()["iter_count"] == 3


def test_tuning_gets_one_warning_at_the_users_line():
    with pytest.warns(UserWarning, match="ipopt.ma57_pivtol, ipopt.mu_init, verbose_init") as caught:
        make(VALLEY, {"ipopt": {"mu_init": 1e-3, "ma57_pivtol": 0.1}, "verbose_init": True})
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ipopt.max_itr": 3}, "Did you mean 'ipopt.max_iter'"),
        ({"expnd": True}, "Did you mean 'expand'"),
        ({"ipopt.tol": "small"}, "'ipopt.tol' must be a number"),
        ({"ipopt.obj_scaling_factor": 0}, "leave it out"),
        ({"ipopt.mu_target": 0.1}, "mu_target"),
        ({"ipopt.nlp_upper_bound_inf": 1e3}, "nlp_upper_bound_inf"),
        ({"discrete": [False, True]}, "continuous"),
    ],
)
def test_mistakes_and_other_problems_are_refused(options, words):
    with pytest.raises(RuntimeError, match=words):
        make(VALLEY, options)


@pytest.mark.parametrize(("given", "limit"), [({"constr_viol_tol": 1e-6}, 1e-6), ({}, 1e-4)])
def test_the_limit_on_violation_is_absolute(given, limit):
    solver = make(CIRCLE, {"ipopt": {"tol": 1e-2, "print_level": 0} | given})
    assert float(solver(x0=[1000, 0], lbg=2e6, ubg=2e6)["g"]) == pytest.approx(2e6, abs=limit, rel=0)
    assert solver.stats()["success"]


@pytest.mark.parametrize("name", ["dual_inf_tol", "compl_inf_tol", "constr_viol_tol"])
@pytest.mark.parametrize("seed", range(8))
def test_a_side_tolerance_is_absolute_in_any_units(name, seed):
    rng = np.random.default_rng(seed)
    f = 10.0 ** rng.integers(-3, 6) * ca.sum1((X - 2 * rng.standard_normal(2)) ** 4)
    g = 10.0 ** rng.integers(-2, 4) * ca.vertcat(ca.sumsqr(X) - 3, X[0] + X[1] ** 3 - 0.5)
    solver = make({"x": X, "f": f, "g": g}, {"ipopt": {"tol": 0.1, name: 1e-7, "print_level": 0}})
    found = solver(x0=0.3, ubg=0)
    residuals = {
        "dual_inf_tol": ca.fabs(ca.gradient(f + ca.dot(found["lam_g"], g), X)),
        "compl_inf_tol": -found["lam_g"] * g,
        "constr_viol_tol": g,
    }
    assert solver.stats()["return_status"] == "Solve_Succeeded"
    assert ca.Function("residual", [X], [residuals[name]])(found["x"]).full().max() <= 1e-7


@pytest.mark.parametrize(
    ("limit", "closest"),
    [({}, 1e-2), ({"acceptable_dual_inf_tol": 1e-9}, 0), ({"acceptable_obj_change_tol": 1e-13}, 0)],
    ids=str,
)
def test_an_acceptable_point_meets_its_side_tolerances(limit, closest):
    loose = {"tol": 1e-30, "acceptable_tol": 0.1, "acceptable_iter": 1, "print_level": 0}
    solver = make({"x": X, "f": ca.sum1(X**4)}, {"ipopt": loose | limit})
    found = abs(float(solver(x0=1)["x"][0]))
    assert solver.stats()["success"] and (found > closest if closest else found < 1e-3)


def test_time_spent_waiting_is_no_cpu_time():
    waits = [0.3]
    pause = {"iteration_callback": lambda _: time.sleep(waits.pop() if waits else 0), "print_level": 0}
    for limit, status in (0.2, "Solve_Succeeded"), (1e-9, "Maximum_WallTime_Exceeded"):
        solver = make(VALLEY, pause | {"ipopt.max_cpu_time": limit, "ipopt.max_wall_time": 100})
        solver(x0=[-1.2, 1])
        assert solver.stats()["return_status"] == status


def test_the_size_at_which_iterates_diverge():
    solver = make({"x": X, "f": ca.sumsqr(X - 500) ** 2}, {"ipopt.diverging_iterates_tol": 100})
    solver()
    assert solver.stats()["return_status"] == "Diverging_Iterates"


@pytest.mark.filterwarnings("ignore:casadi_penalty ignores")
def test_the_dict_overrides_the_file_and_may_nest(tmp_path):
    (path := tmp_path / "my.opt").write_text('max_iter 1\noutput_file "my # log.txt"\n')
    given = {"option_file_name": str(path), "max_iter": 3, "resto": {"tol": 1}, "mu_target": 1e-9}
    solver = make(VALLEY, {"ipopt": given, "equality": []})
    solver(x0=[-1.2, 1])
    assert solver.stats()["iter_count"] == 3


def test_an_empty_bound_is_zero_as_in_casadi():
    found = make({"x": X, "f": ca.sumsqr(X - 2), "g": X[0] + X[1] - 1}, {})(lbg=[], ubg=ca.DM())
    assert found["x"].elements() == pytest.approx([0.5, 0.5])


def test_a_file_of_options(tmp_path):
    (path := tmp_path / "my.opt").write_text("max_iter 2  # few\ntol 1d-7\nprint_level 0\n")
    solver = make(VALLEY, {"ipopt.option_file_name": str(path)})
    solver(x0=[-1.2, 1])
    assert solver.stats()["iter_count"] == 2


def test_a_callback_at_every_third_iterate():
    seen = []
    solver = make(VALLEY, {"iteration_callback": seen.append, "iteration_callback_step": 3})
    solver(x0=[-1.2, 1])
    assert [point.f for point in seen] == solver.stats()["iterations"]["obj"][::3]


def test_every_option_of_casadis_is_known():
    assert {*ca.nlpsol_options("ipopt")} - {"ipopt"} <= CASADI


@pytest.mark.filterwarnings("error")
def test_asking_for_what_is_so_anyway_gets_no_warning(capsys):
    quiet = {"verbose": False, "ipopt": {"bound_relax_factor": 0.0, "suppress_all_output": "yes"}}
    casadi_penalty.nlpsol("solver", "penalty", VALLEY, quiet)()
    assert capsys.readouterr().out == ""


def test_stats_has_every_key_of_ipopts():
    options = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False, "record_time": True}
    theirs = ca.nlpsol("solver", "ipopt", CIRCLE, options)
    seen = []
    ours = casadi_penalty.nlpsol("solver", "penalty", CIRCLE, options | {"iteration_callback": seen.append})
    for solver in theirs, ours:
        solver(x0=[1, 0], lbg=2, ubg=2)
    expected, stats = theirs.stats(), ours.stats()
    assert stats.keys() >= expected.keys()
    assert {len(stats["iterations"][key]) for key in expected["iterations"]} == {stats["iter_count"] + 1}
    assert stats["iterations"]["d_norm"][1] > 1e3 * stats["iterations"]["d_norm"][-1]
    assert stats["n_call_callback_fun"] == len(seen)
    assert stats["n_call_nlp_f"] == stats["n_call_nlp_fg"]
    assert stats["t_proc_nlp_f"] + stats["t_proc_nlp_g"] == stats["t_wall_nlp_fg"]
