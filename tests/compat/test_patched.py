"""patched(), on CasADi itself and on the real rockit, do-mpc and AeroSandbox."""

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
        ({"ipopt.dual_inf_tol": 1.0}, {"tol": 1e-8}),
        ({"ipopt": {"max_cpu_time": 3, "max_wall_time": 5}}, {"max_wall_time": 3}),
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
