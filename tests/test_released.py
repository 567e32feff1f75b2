"""What 0.1.0 and 0.2.0 released still holds.

The files in released/ were written by 0.1.0, and those in released/0.2.0/ by that version: never remake them.
"""

import ast
import inspect
import json
import math
import re
import shutil
from functools import reduce
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty.cli.command import main

RELEASED = Path(__file__).parent / "released"
SIGNATURES = sorted(
    {line for path in RELEASED.glob("signatures-*.txt") for line in path.read_text("utf-8").splitlines()}
)
OPTIONS = {
    "max_iter": 1000, "max_wall_time": math.inf, "tol": 1e-8, "print_level": 1, "rule": "adaptive",
    "hessian": "auto", "codegen": "auto", "alpha1": 1.0, "alpha2": 0.1, "alpha3": 0.1, "alpha4": 0.5,
    "beta": 0.5, "sigma": 1e-4, "expand": False, "error_on_fail": False, "print_time": False,
    "iteration_callback": None, "equality": None,
    # Since 0.2.0.
    "constr_viol_tol": math.inf, "acceptable_tol": 1e-6, "acceptable_iter": 15, "retry": True,
    "iteration_callback_step": 1, "iteration_callback_ignore_errors": False, "maximise": False,
}  # fmt: skip
SHARED_FLAGS = """method grid degree integrator substeps constant-controls max-iter max-wall-time tol
    print-level rule hessian codegen alpha1 alpha2 alpha3 alpha4 beta sigma expand print-time constr-viol-tol
    acceptable-tol acceptable-iter retry no-retry iteration-callback-step iteration-callback-ignore-errors"""
FLAGS = {"solve": "plot output mesh-tol max-intervals max-refinements", "export": "name dt iterations state"}
STATUSES = """Solve_Succeeded Solved_To_Acceptable_Level Infeasible_Problem_Detected Diverging_Iterates
    Invalid_Number_Detected Maximum_Iterations_Exceeded Maximum_WallTime_Exceeded User_Requested_Stop
    Search_Direction_Becomes_Too_Small Step_Taken Step_Too_Long Constraints_Relaxed Subproblem_Not_Solved
    Mesh_Too_Coarse"""
STATS = """success return_status unified_return_status message iter_count inf_pr inf_du iterations
    n_call_nlp_fg n_call_nlp_jac_fg n_call_nlp_hess_l n_call_subproblem n_call_factorisation n_call_total
    t_wall_nlp_fg t_wall_nlp_jac_fg t_wall_nlp_hess_l t_wall_subproblem t_wall_total attempts"""
# Each has a count and two times.
TIMED = "nlp_fg nlp_jac_fg nlp_hess_l subproblem total nlp_f nlp_g nlp_grad_f nlp_jac_g nlp_grad callback_fun"
COLUMNS = "obj inf_pr inf_du alpha_pr r lam_minus_p factorisations d_norm regularization_size mu alpha_du"


def parameters_in(text):
    """Yield each parameter's name, kind and default, as `inspect` has them."""
    given, kinds = ast.parse(f"def f({text}: pass").body[0].args, inspect.Parameter
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    for kind, arguments, values in (
        (kinds.POSITIONAL_OR_KEYWORD, given.args, defaults),
        (kinds.KEYWORD_ONLY, given.kwonlyargs, given.kw_defaults),
        (kinds.VAR_POSITIONAL, filter(None, [given.vararg]), [None]),
        (kinds.VAR_KEYWORD, filter(None, [given.kwarg]), [None]),
    ):
        for argument, value in zip(arguments, values, strict=False):
            default = (
                kinds.empty if value is None else ast.literal_eval(ast.unparse(value).replace("inf", "1e999"))
            )
            yield argument.arg, kind, default


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_every_call_still_binds(line):
    path, _, text = line.partition("(")
    assert path.partition(".")[0] in casadi_penalty.__all__
    found = reduce(getattr, path.split("."), casadi_penalty)
    if not text:
        return
    now = [own for own in inspect.signature(found).parameters.values() if own.name != "self"]
    for position, (name, kind, default) in enumerate(then := list(parameters_in(text))):
        (own,) = (own for own in now if own.name == name)
        if kind is own.POSITIONAL_OR_KEYWORD:
            assert (now.index(own), own.kind) == (position, kind)
        # A method or grid of None stands for the released one; the next test holds that.
        chosen = name in ("method", "grid") and own.default is None
        assert default is own.empty or own.default == default or chosen
    added = [own for own in now if own.name not in {name for name, _, _ in then}]
    assert all(own.default is not own.empty or own.kind is own.VAR_KEYWORD for own in added)


def test_the_default_grids():
    ocp = casadi_penalty.Ocp(T=2)
    place, push = ocp.state("place", start=1), ocp.control("push")
    ocp.set_der(place, push)
    ocp.add_objective(ocp.integral(push**2 + place**2))
    assert len(ocp.solve(print_level=0).t) == 51
    assert ocp.to_nlp()[0]["x"].numel() == 101
    assert casadi_penalty.Mpc(ocp).dt == pytest.approx(2 / 20)


def test_options_and_stats():
    from casadi_penalty.sqp.options import Options

    assert Options.parse(OPTIONS) == Options()
    x = ca.SX.sym("x")
    solver = casadi_penalty.nlpsol("solver", "penalty", {"x": x, "f": (x - 1) ** 2}, OPTIONS)
    solver()
    assert solver.stats().keys() >= set(STATS.split())
    assert solver.stats()["iterations"].keys() >= set(COLUMNS.split())
    kinds = "n_call", "t_wall", "t_proc"
    assert solver.stats().keys() >= {f"{kind}_{name}" for kind in kinds for name in TIMED.split()}
    assert solver.stats()["attempts"][0].keys() >= {"way", "return_status", "iter_count"}


def test_statuses_keep_their_names_and_the_numbers_that_to_function_gives():
    from casadi_penalty.nlp.sensitivity.implicit import STATUSES as numbered

    now, then = [status.value for status in numbered], STATUSES.split()
    assert set(now) >= set(then) and now[:9] == then[:9]  # the others are not a solve's


@pytest.mark.parametrize("command", FLAGS)
def test_the_commands_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(re.findall(r"--([\w-]+)", capsys.readouterr().out)) >= {
        *SHARED_FLAGS.split(),
        *FLAGS[command].split(),
    }


def assert_holds(new, old, where):
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif np.asarray(old).dtype.kind == "f":
        assert np.asarray(new) == pytest.approx(np.asarray(old), abs=1e-6), where
    elif isinstance(old, list) and None in old and any(isinstance(entry, float) for entry in old):
        assert new == pytest.approx(old, abs=1e-6), where
    elif where.rpartition(".")[2] in ("iter_count", "message"):
        assert type(new) is type(old), where
    else:
        assert new == old, where


MODELS = {"circle.py": "nlp", "disc.py": "opti", "glide.py": "ocp", "sample.nl": "nl"}


@pytest.mark.parametrize(
    ("folder", "model", "kind"),
    [(folder, *pair) for folder in (".", "0.2.0") for pair in MODELS.items()]
    + [("0.2.0", "staged.py", "ocp")],
)
def test_a_solution_file_keeps_the_fields_of_format_1(folder, model, kind, tmp_path):
    old = json.loads((RELEASED / folder / model).with_suffix(".json").read_text("utf-8"))
    assert (old["format_version"], old["kind"], old["success"]) == (1, kind, True)
    assert main(["solve", str(RELEASED / model), "--output", str(tmp_path / "new.json")]) == 0
    assert_holds(json.loads((tmp_path / "new.json").read_text("utf-8")), old, model)


def test_an_earlier_solution_loads():
    for folder in ".", "0.2.0":
        glide = casadi_penalty.OcpSolution.load(RELEASED / folder / "glide.json")
        assert glide.sample("place", 0.5) == pytest.approx(0.25)
    staged = casadi_penalty.OcpSolution.load(RELEASED / "0.2.0/staged.json")
    assert staged("coast").sample("speed", 1.5) == pytest.approx(1.5)


def declarations(header):
    """Return a C header's macros, its statements, and the numbers of its enumerators."""
    text = re.sub(r"/\*.*?\*/", "", header.read_text("utf-8"), flags=re.DOTALL)
    found = {" ".join(part.split()) for part in re.findall(r"^#define .*|^[a-z][^;{]*;", text, re.MULTILINE)}
    for names, kind in re.findall(r"typedef enum \{([^}]*)\} (\w+)", text):
        found |= {f"{kind} {name} {k}" for k, name in enumerate(re.findall(r"\w+", names))}
    return found


def test_an_export_replaces_an_earlier_one_and_keeps_its_interface(tmp_path, capsys):
    """Of that export's files, only the manifest and the header are kept."""
    header = shutil.copytree(RELEASED / "0.2.0/export", folder := tmp_path / "glide") / "include/glide.h"
    old, content = declarations(header), header.read_bytes()
    command = ["export", str(RELEASED / "glide.py"), str(folder), "--name", "glide"]
    header.write_bytes(content + b"/* mine */\n")
    assert main(command) == 2 and "include/glide.h" in capsys.readouterr().err
    header.write_bytes(content)
    assert main(command) == 0 and len(old) == 26 and declarations(header) >= old
