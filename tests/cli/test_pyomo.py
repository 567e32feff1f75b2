"""Pyomo calls the command as it calls any solver that speaks AMPL's protocol."""

import math
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import manual
import pyomo.environ as pyo
import pytest
from pyomo import dae, mpec
from pyomo.common import Executable
from pyomo.common.errors import ApplicationError

import casadi_penalty
from casadi_penalty.cli.ampl_options import VARIABLES

SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


@pytest.fixture(autouse=True, scope="module")
def commands_on_the_path(tmp_path_factory):
    """The installed commands come first. A checkout that is only built gets those that it declares."""
    folder = tmp_path_factory.mktemp("bin")
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8")
    for name, module in re.findall(r'^([\w-]+) = "([\w.]+):main"$', project, re.MULTILINE):
        (folder / name).write_text(
            f"#!{sys.executable}\nfrom {module} import main\nraise SystemExit(main())\n"
        )
        (folder / name).chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "PATH", os.pathsep.join([sysconfig.get_path("scripts"), str(folder), os.environ["PATH"]])
        )
        yield


@pytest.fixture(scope="module")
def solver(commands_on_the_path):
    return pyo.SolverFactory("penalty")


def new_model():
    model = pyo.ConcreteModel()
    for name in SUFFIXES:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def separable(sense=pyo.minimize):
    """Each variable is held by one limit of another kind."""
    model = new_model()
    model.x = x = pyo.Var(range(6), initialize=1)
    x[0].setlb(2), x[1].setub(-1), x[5].setlb(-4), x[5].setub(4)
    model.above = pyo.Constraint(expr=x[2] ** 3 >= 8)
    model.below = pyo.Constraint(expr=2 * x[3] <= -6)
    model.equal = pyo.Constraint(expr=pyo.exp(x[4]) == math.e**2)
    model.cost = pyo.Objective(expr=int(sense) * sum(x[k] ** 2 for k in x), sense=sense)
    return model


def hs071():
    model = new_model()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[k] ** 2 for k in x) == 40)
    return model


def regulator():
    """x′ = u from 1, with cost ∫ x² + u² over [0, 1]. The optimum is tanh 1."""
    model = new_model()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.x, model.u, model.spent = (pyo.Var(model.t, initialize=0) for _ in range(3))
    model.dx, model.dspent = dae.DerivativeVar(model.x), dae.DerivativeVar(model.spent)
    model.x[0].fix(1), model.spent[0].fix(0)
    model.moves = pyo.Constraint(model.t, rule=lambda m, t: m.dx[t] == m.u[t] if t else pyo.Constraint.Skip)
    model.spends = pyo.Constraint(
        model.t, rule=lambda m, t: m.dspent[t] == m.x[t] ** 2 + m.u[t] ** 2 if t else pyo.Constraint.Skip
    )
    model.cost = pyo.Objective(expr=model.spent[1])
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=10, ncp=3)
    return model


def square():
    model = new_model()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=2)
    model.circle = pyo.Constraint(expr=model.x**2 + model.y**2 == 25)
    model.line = pyo.Constraint(expr=model.y - model.x == 1)
    return model


def infeasible():
    model = new_model()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1)
    model.far = pyo.Constraint(expr=model.x + model.y >= 3)
    model.cost = pyo.Objective(expr=model.x)
    return model


@pytest.mark.parametrize("name", ["asl:casadi-penalty", "casadi-penalty", "penalty"])
@pytest.mark.slow
def test_each_name_solves(name):
    named, model = pyo.SolverFactory(name), hs071()
    assert named.available() and ".".join(map(str, named.version()[:3])) in casadi_penalty.__version__
    pyo.assert_optimal_termination(named.solve(model))
    assert pyo.value(model.cost) == pytest.approx(17.0140173)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=str)
@pytest.mark.slow
def test_a_dual_is_the_objectives_derivative_by_the_limit(solver, sense):
    model = separable(sense)
    pyo.assert_optimal_termination(solver.solve(model))
    x, lower, upper = model.x, model.ipopt_zL_out, model.ipopt_zU_out
    assert [x[k].value for k in x] == pytest.approx([2, -1, 2, -3, 2, 0], abs=1e-7)
    duals = [model.dual[row] for row in (model.above, model.below, model.equal)]
    duals += [lower[x[0]], upper[x[1]], lower[x[5]], upper[x[5]]]
    expected = [1 / 3, -3, 4 / math.e**2, 4, -2, 0, 0]
    assert duals == pytest.approx([int(sense) * value for value in expected], abs=1e-7)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=str)
@pytest.mark.slow
def test_a_warm_start_takes_values_and_both_kinds_of_dual(solver, sense, tmp_path):
    model = separable(sense)
    solver.solve(model)
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    for side in "LU":
        model.add_component(f"ipopt_z{side}_in", start := pyo.Suffix(direction=pyo.Suffix.EXPORT))
        start.update(model.component(f"ipopt_z{side}_out"))
    model.write(str(tmp_path / "warm.nl"))
    assert sorted(casadi_penalty.read_nl(tmp_path / "warm.nl").arguments["lam_x0"]) == pytest.approx(
        [-4, 0, 0, 0, 0, 2]
    )
    results = solver.solve(model, options={"warm_start_init_point": "yes", "max_iter": 0})
    pyo.assert_optimal_termination(results)


def test_an_infeasible_model_is_reported_in_its_own_names(solver):
    results = solver.solve(infeasible(), symbolic_solver_labels=True)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert re.search("disc|far", results.solver.message)


def test_options_reach_the_solver(solver):
    results = solver.solve(hs071(), options={"max_iter": 1, "retry": False, "mu_strategy": "adaptive"})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations


def test_a_dae_model(solver):
    pyo.assert_optimal_termination(solver.solve(model := regulator()))
    assert pyo.value(model.cost) == pytest.approx(math.tanh(1), rel=1e-7)
    assert model.x[1].value == pytest.approx(1 / math.cosh(1), rel=1e-6)


def test_equations_without_an_objective(solver):
    pyo.assert_optimal_termination(solver.solve(model := square()))
    assert (model.x.value, model.y.value) == pytest.approx((3, 4))


def interfaces():
    from pyomo.contrib.appsi.cmodel import cmodel_available

    return ["ipopt", "ipopt_v2"] + ["appsi_ipopt"] * bool(cmodel_available)


@pytest.mark.parametrize("name", interfaces())
def test_each_interface_to_ipopt_runs_our_program_when_patched(name, caplog):
    before = Executable("ipopt").path(), list(map(os.environ.get, VARIABLES))
    with casadi_penalty.patched(replace="ipopt"):
        named, model = pyo.SolverFactory(name), separable()
        assert named.available() and Path(Executable("ipopt").path()).stem == "penalty"
        pyo.assert_optimal_termination(named.solve(model))
        ended = named.solve(infeasible(), load_solutions=False).solver.termination_condition
    assert [own.value for own in model.x.values()] == pytest.approx([2, -1, 2, -3, 2, 0], abs=1e-7)
    assert model.dual[model.below] == pytest.approx(-3) and ended == pyo.TerminationCondition.infeasible
    assert (Executable("ipopt").path(), list(map(os.environ.get, VARIABLES))) == before
    assert not [record for record in caplog.records if "pars" in record.getMessage()]


def test_in_ipopts_place_its_file_of_options_is_read_and_a_path_to_it_is_not_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 1\n")
    with casadi_penalty.patched(replace="ipopt"):
        results = pyo.SolverFactory("ipopt", executable=sys.executable).solve(hs071(), load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations


@pytest.mark.slow
def test_the_class_is_registered_when_pyomo_is_imported_after_us():
    code = "import casadi_penalty, pyomo.environ as pyo; pyo.SolverFactory.get_class('penalty')()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_complementarity_of_each_kind(solver):
    """Each x is where its residual x − target vanishes, or on the bound that keeps it from there."""
    model, targets = new_model(), [-3, 0.5, 4]
    kinds = {
        "lower": (lambda x, r: (r >= 0, x >= -1), [-1, 0.5, 4]),
        "upper": (lambda x, r: (r <= 0, -x >= -2), [-3, 0.5, 2]),
        "upper bound": (lambda x, r: (r <= 0, x <= 2), [-3, 0.5, 2]),
    }
    model.x = pyo.Var(list(kinds), targets, initialize=0)
    model.pair = mpec.Complementarity(
        list(kinds), targets, rule=lambda m, k, t: mpec.complements(*kinds[k][0](m.x[k, t], m.x[k, t] - t))
    )
    pyo.assert_optimal_termination(solver.solve(model))
    for kind, (_, expected) in kinds.items():
        assert [model.x[kind, t].value for t in targets] == pytest.approx(expected, abs=1e-7)


def test_integer_variables_are_refused_by_name(solver, caplog):
    model = hs071()
    model.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.enough = pyo.Constraint(expr=model.x[0] <= model.trucks)
    with pytest.raises(ApplicationError):
        solver.solve(model, symbolic_solver_labels=True)
    assert "integer variables are not supported: trucks." in caplog.text


@pytest.mark.slow
def test_the_manuals_example(capsys):
    page = (Path(__file__).parents[2] / "docs/pyomo-ampl-jump.md").read_text("utf-8")
    script, shown = manual.marked("\n".join(manual.blocks(page, "py")))
    exec(script, {})
    assert shown and manual.wrong_comments(shown, capsys.readouterr().out) == []


@pytest.mark.skipif(not shutil.which("ipopt"), reason="IPOPT's program is not on the path")
@pytest.mark.parametrize(
    "build", [separable, lambda: separable(pyo.maximize), hs071, regulator, square, infeasible]
)
def test_ipopts_program_gives_the_same_answer(solver, build):
    def solved(by):
        code = by.solve(model := build()).solver.id
        values = {own.name: own.value or 0 for own in model.component_data_objects(pyo.Var)}
        duals = {(name, own.name): v for name in SUFFIXES for own, v in model.component(name).items()}
        return code, values | duals

    (code, ours), (their_code, theirs) = solved(solver), solved(pyo.SolverFactory("ipopt"))
    assert code == their_code
    assert code or ours == pytest.approx(theirs, abs=1e-6)
