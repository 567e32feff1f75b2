"""patched(), on CasADi itself and on the real rockit, do-mpc and AeroSandbox."""

import copy
import warnings

import casadi as ca
import numpy as np
import pytest
from casadi import Opti, nlpsol  # bound before any patch, as in a toolbox

import casadi_penalty
from casadi_penalty import patched
from casadi_penalty.nlp.ipopt_options import translate

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
X = ca.SX.sym("x", 2)
NLP = {"x": X, "f": ca.sumsqr(X - 2), "g": ca.sumsqr(X)}


def is_ours(stats):
    return "lam_minus_p" in stats.get("iterations", {})


def disc():
    opti = Opti()
    x, radius = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(x - 2))
    opti.subject_to(inside := ca.sumsqr(x) <= radius)
    opti.set_value(radius, 2)
    return opti, x, radius, inside


@pytest.mark.parametrize(
    ("replace", "name", "ours"), [(None, "penalty", True), (None, "ipopt", False), ("ipopt", "ipopt", True)]
)
def test_which_solver_runs(replace, name, ours, capfd):
    opti, x, _, inside = disc()
    with patched(replace=replace):
        assert ca.has_nlpsol("penalty")
        solver = nlpsol("solver", name, NLP, QUIET)
        opti.solver(name, QUIET)
        solution = opti.solve()
        assert is_ours(opti.stats()) == is_ours(opti.debug.stats()) == ours
        assert opti.return_status() == "Solve_Succeeded"
    assert solver(ubg=2)["x"].elements() == pytest.approx([1, 1])
    assert [*solution.value(x), solution.value(opti.dual(inside))] == pytest.approx([1, 1, 1])
    assert is_ours(solver.stats()) == is_ours(solution.stats()) == ours
    assert capfd.readouterr().out == ""


def test_failure_limits_copies_and_to_function():
    opti, x, radius, _ = disc()
    with patched(replace="ipopt"):
        opti.solver("ipopt", {}, {"max_iter": 1, "print_level": 0})
        with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
            opti.solve()
        assert opti.stats()["iter_count"] == 1
        np.testing.assert_allclose(opti.debug.value(x), opti.solve_limited().value(x))
        opti.solver("ipopt", QUIET)
        assert is_ours(opti.copy().solve().stats())
        function = opti.to_function("nearest", [radius], [x])
    assert "IpoptInterface" not in [inner.class_name() for inner in function.find_functions()]
    assert function(0.5).elements() == pytest.approx([0.5, 0.5])


def test_callback_sees_each_iterate_until_it_is_removed():
    (opti, x, *_), seen = disc(), []
    with patched():
        opti.solver("penalty", {}, {"print_level": 0})
        opti.callback(lambda k: seen.append((k, opti.stats()["iter_count"], opti.debug.value(x[0]))))
        count = opti.solve().stats()["iter_count"]
        opti.callback()
        opti.set_linear_scale(x, 10)
        assert opti.solve().value(x) == pytest.approx([1, 1])
    assert [row[:2] for row in seen] == [(k, k) for k in range(count + 1)]
    assert (seen[0][2], seen[-1][2]) == pytest.approx((0, 1))


def test_our_own_opti_inside_the_patch():
    opti = casadi_penalty.Opti()
    opti.minimize((opti.variable() - 1) ** 2)
    with patched(replace="ipopt"):
        assert is_ours(opti.solve().stats())
        opti.solver("ipopt", QUIET)
        assert is_ours(opti.solve().stats()) and is_ours(opti.stats())


def test_casadi_is_left_as_it_was():
    def state():
        return [dict(vars(holder)) for holder in (ca, ca._casadi, ca.Opti, ca.OptiAdvanced)]

    before, (opti, *_) = state(), disc()
    with pytest.raises(ZeroDivisionError), patched():
        with patched(replace="ipopt"):
            opti.solver("ipopt", QUIET)
            opti.solve()
        assert type(nlpsol("solver", "ipopt", NLP, QUIET)) is ca.Function
        assert type(nlpsol("solver", "penalty", NLP)) is not ca.Function
        raise ZeroDivisionError
    assert state() == before
    assert not is_ours(opti.solve().stats())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"ipopt.tol": 1e-4, "ipopt": {"max_iter": 7}}, {"tol": 1e-4, "max_iter": 7}),
        ({"ipopt": {"constr_viol_tol": 1e-10, "tol": 1e-6}}, {"tol": 1e-6, "constr_viol_tol": 1e-10}),
        ({"ipopt.dual_inf_tol": 1.0}, {"dual_inf_tol": 1.0}),
        ({"ipopt": {"max_cpu_time": 3, "max_wall_time": 5}}, {"max_cpu_time": 3, "max_wall_time": 5}),
        ({"expand": True, "postpone_expand": True}, {}),
        ({"ipopt.hessian_approximation": "limited-memory"}, {"hessian": "bfgs"}),
        (
            {"ipopt.print_level": 5, "jit": True, "expand": True},
            {"print_level": 2, "codegen": "on", "expand": True},
        ),
        ({"ipopt.print_level": 3, "ipopt.warm_start_init_point": "yes"}, {"print_level": 1}),
        ({"ipopt.tol": 1e-4, "tol": 1e-5, "rule": "paper"}, {"tol": 1e-5, "rule": "paper"}),
    ],
)
def test_translation(given, expected):
    assert translate(given, strict=False) == (expected, [])


def test_other_options_warn_once():
    options = QUIET | {"ipopt.mu_strategy": "adaptive", "verbose_init": True}
    with patched(replace="ipopt"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            nlpsol("solver", "ipopt", NLP, options)
            disc()[0].solver("ipopt", options)
    assert len(caught) == 1
    assert "ipopt.mu_strategy, verbose_init" in str(caught[0].message)


def test_mistakes_still_raise():
    with patched(replace="ipopt"):
        with pytest.raises(RuntimeError, match="max_iter"):
            nlpsol("solver", "penalty", NLP, {"max_itr": 1})
        with pytest.raises(RuntimeError, match="continuous"):
            nlpsol("solver", "ipopt", NLP, {"discrete": [True, False]})
    with pytest.raises(TypeError, match="name of a solver"), patched(replace=True):
        pass


def with_rockit(name):
    """Drive a damped oscillator to rest in the least time."""
    import rockit

    ocp = rockit.Ocp(T=rockit.FreeTime(3))
    place, speed, push, start = ocp.state(), ocp.state(), ocp.control(), ocp.parameter()
    ocp.set_der(place, speed)
    ocp.set_der(speed, push - ca.sin(place) - 0.2 * speed)
    ocp.add_objective(ocp.T + 0.1 * ocp.integral(push**2))
    ocp.subject_to((push <= 1) >= -1)
    for state, first in ((place, start), (speed, 0)):
        ocp.subject_to(ocp.at_t0(state) == first)
        ocp.subject_to(ocp.at_tf(state) == 0)
    ocp.method(rockit.MultipleShooting(N=15))
    ocp.solver(name, QUIET)
    answers = []
    for value in (1, 0.8):
        ocp.set_value(start, value)
        solution = ocp.solve()
        answers += [solution.value(ocp.T), *solution.sample(place, grid="control")[1]]
    return answers, solution.stats


def with_do_mpc(_):
    """Hold the level of the lower of two tanks."""
    import do_mpc

    model = do_mpc.model.Model("continuous")
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    pump = model.set_variable("_u", "pump")
    model.set_rhs("upper", pump - 0.5 * ca.sqrt(upper))
    model.set_rhs("lower", 0.5 * ca.sqrt(upper) - 0.4 * ca.sqrt(lower))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 8, 1.0
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=(lower - 2) ** 2, lterm=(lower - 2) ** 2)
    mpc.set_rterm(pump=0.5)
    mpc.bounds["lower", "_u", "pump"], mpc.bounds["upper", "_u", "pump"] = 0, 1
    for name in ("upper", "lower"):
        mpc.bounds["lower", "_x", name] = 0.01
    mpc.setup()
    mpc.x0 = np.ones(2)
    mpc.set_initial_guess()
    controls = [mpc.make_step(np.array([level, level])).item() for level in (1.0, 1.4, 1.8)]
    assert np.all(mpc.data["t_wall_total"] > 0) and mpc.data["success"].shape == (3, 1)
    return controls, mpc.solver_stats


def with_aerosandbox(_):
    """Size a wing for the least drag at a given weight."""
    import aerosandbox as asb

    opti = asb.Opti()
    span = opti.variable(init_guess=10, lower_bound=1, upper_bound=14)
    area, speed = (
        opti.variable(init_guess=15, log_transform=True),
        opti.variable(init_guess=40, lower_bound=30),
    )
    pressure = 0.5 * asb.Atmosphere(altitude=1000).density() * speed**2
    lift = 5000 + 40 * area + 0.8 * span**3 / area**0.5
    opti.subject_to(lift <= 1.1 * pressure * area)
    opti.minimize(pressure * (0.1 + 0.012 * area) + lift**2 / (0.9 * np.pi * pressure * span**2))
    solution = opti.solve(verbose=False)
    return [solution(span), solution(area), solution(speed), *solution(opti.lam_g)], solution.stats()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("solve", "name"),
    [(with_rockit, "penalty"), (with_rockit, "ipopt"), (with_do_mpc, "ipopt"), (with_aerosandbox, "ipopt")],
)
@pytest.mark.slow
def test_toolbox_agrees_with_its_ipopt_answer(solve, name):
    expected, theirs = solve("ipopt")
    with patched(replace="ipopt" if name == "ipopt" else None):
        answer, ours = solve(name)
    assert is_ours(ours) and not is_ours(theirs)
    assert answer == pytest.approx(expected, rel=1e-4, abs=1e-4)


SILENT = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def highest(opti):
    """Maximise x + y in a disc, with x ≤ 0.6."""
    x = opti.variable(2)
    opti.minimize(x[0] + x[1])
    opti.subject_to([x[0] <= 0.6, ca.sumsqr(x) <= 1])
    opti.solver("ipopt", SILENT | {"ipopt.obj_scaling_factor": -1})
    return opti, x


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, ca.Opti, lambda opti: opti.copy(), lambda opti: opti.debug]
)
def test_a_copy_keeps_the_solver(duplicate):
    with casadi_penalty.patched(replace="ipopt"):
        opti, x = highest(ca.Opti())
        solution = copy.deepcopy(duplicate(opti).solve())
    assert solution.value(x) == pytest.approx([0.6, 0.8]) and "message" in solution.stats()


def test_debug_answers_as_under_ipopt():
    def members():
        opti, x = highest(ca.Opti())
        opti.set_linear_scale(x, [2, 3])
        opti.set_initial(x, 0.1)
        opti.solve()
        debug, solver = opti.debug, opti.debug.casadi_solver
        jacobian = solver.get_function("nlp_jac_g")(debug.res()["x"], [])[1]
        assert solver.stats()["success"]
        return debug.arg(), debug.res(), solver(**debug.arg()), {"jacobian": jacobian}

    expected = members()
    with casadi_penalty.patched(replace="ipopt"):
        for ours, theirs in zip(members(), expected, strict=True):
            assert ours.keys() == theirs.keys()
            for key, value in ours.items():
                assert value.elements() == pytest.approx(theirs[key].elements(), abs=1e-6), key


def test_ipopts_file_of_options_is_read_in_its_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    with casadi_penalty.patched(replace="ipopt"):
        assert highest(ca.Opti())[0].solve_limited().stats()["iter_count"] == 1


@pytest.mark.parametrize("way", ["rootfinder", "qpsol", "earlier solver", "earlier Opti", "saved graph"])
def test_ipopt_never_runs_without_a_word(way):
    x, inner = ca.MX.sym("x"), {"nlpsol": "ipopt", "nlpsol_options": SILENT}
    solver, opti = ca.nlpsol("early", "ipopt", {"x": x, "f": x**2}, SILENT), highest(ca.Opti())[0]
    saved = ca.Function("graph", [x], [solver(x0=x)["x"]]).serialize()
    ways = {
        "rootfinder": lambda: ca.rootfinder("root", "nlpsol", {"x": x, "g": x - 1}, inner),
        "qpsol": lambda: ca.qpsol("qp", "nlpsol", {"x": x, "f": x**2}, inner),
        "earlier solver": solver,
        "earlier Opti": lambda: opti.solve(),
        "saved graph": lambda: ca.Function.deserialize(saved),
    }
    with (
        casadi_penalty.patched(replace="ipopt"),
        pytest.warns(UserWarning, match="casadi_penalty is not used"),
    ):
        ways[way]()


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    x = ca.MX.sym("x")
    with casadi_penalty.patched(replace="ipopt"):
        solver, (opti, y) = ca.nlpsol("solver", "ipopt", {"x": x, "f": x**2}), highest(ca.Opti())
        function, graph = opti.to_function("f", [y], [y]), ca.Function("graph", [x], [solver(x0=x)["x"]])
        with pytest.raises(RuntimeError, match="cannot save 'graph'"):
            graph.serialize()
    for own in solver, function:
        with pytest.raises(RuntimeError, match="cannot save"):
            own.save(str(tmp_path / "f.casadi"))
    assert not list(tmp_path.iterdir())
