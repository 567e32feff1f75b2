"""The casadi-penalty command."""

import json
from pathlib import Path

import pytest

import casadi_penalty
from casadi_penalty.cli.command import main

MODELS = Path(__file__).parents[2] / "models"
NLP = """
import casadi
x = casadi.SX.sym("x", 2)
model = {"x": x, "f": x[0] + x[1], "g": casadi.sumsqr(x)}
arguments = {"x0": [1, 0], "lbg": 2, "ubg": 2}
"""
OPTI = """
import casadi
opti = casadi.Opti()
width, unused = opti.variable(), opti.variable()
opti.minimize((width - 3) ** 2)
opti.subject_to(width <= 1)
"""
# Maximise 5 − x², with x between 1 and 3.
NL = """g3 1 1 0
1 0 1 0 0
0 1
0 0
0 1 0
0 0 0 1
0 0 0 0 0
0 1
0 0
0 0 0 0 0
O0 1
o1
n5
o5
v0
n2
b
0 1 3
k0
G0 1
0 0
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve(name, text, *flags):
    """Return the exit status and the JSON."""
    if text is not None:
        Path(name).write_text(text, encoding="utf-8")
    status = main(["solve", str(name), "--output", "out.json", *flags])
    return status, json.loads(Path("out.json").read_text()) if status < 2 else None


def test_the_cart_pole_prints_iterations_and_draws(capsys):
    status, document = solve(MODELS / "cart_pole.py", None, "--plot", "out.png", "--grid", "30")
    assert (status, document["format_version"], document["kind"]) == (0, 1, "ocp")
    assert len(capsys.readouterr().out.splitlines()) > document["iter_count"] > 3
    assert len(document["t"]) == len(document["controls"]["force"]) == len(document["costates"]["spin"]) == 31
    assert document["states"]["position"][-1] == 1
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_an_nlp_dict_silently(capsys):
    status, document = solve(
        "a model.py", NLP, "--print-level", "0", "--hessian", "bfgs", "--plot", "out.svg"
    )
    assert status == 0
    assert document["x"] + document["lam_g"] == pytest.approx([-1, -1, 0.5])
    assert capsys.readouterr() == ("", "")


def test_an_opti_by_its_python_names():
    _, document = solve("model.py", OPTI)
    assert (document["variables"], document["objective"]) == ({"width": 1}, 4)


def test_a_maximum_has_the_users_sign(capsys):
    _, document = solve("Model.NL", NL)
    assert (document["objective"], document["x"], document["maximise"]) == (4, [1], True)
    assert "Maximised objective: 4" in capsys.readouterr().out


def test_flags_override_the_files_options():
    text = (MODELS / "brachistochrone.py").read_text() + "\noptions |= {'degree': 4, 'max_iter': 1}"
    status, document = solve("model.py", text, "--method", "trapezoidal", "--max-iter", "99")
    assert (status, document["method"], len(document["t"])) == (0, "trapezoidal", 21)


@pytest.mark.parametrize(
    ("text", "flags", "reason"),
    [
        (NLP, ["--max-iter", "1"], "Maximum_Iterations_Exceeded"),
        (NLP + "model['f'] = casadi.sqrt(-1 - x[0] ** 2)", [], "Invalid_Number_Detected"),
        (OPTI + "opti.subject_to(width**3 >= 8)", [], "model.py:7"),
        (
            (MODELS / "brachistochrone.py").read_text(),
            ["--mesh-tol", "1e-14", "--max-intervals", "21"],
            "not met",
        ),
    ],
    ids=["limit", "nan", "infeasible", "mesh"],
)
@pytest.mark.slow
def test_a_failure_exits_with_1_and_still_writes(text, flags, reason, capsys):
    assert solve("model.py", text, *flags, "--plot", "out.png")[0] == 1
    assert reason in capsys.readouterr().err
    assert Path("out.png").exists()


@pytest.mark.parametrize(
    ("name", "text", "flags", "reason"),
    [
        ("gone.py", None, [], "gone.py: no such file"),
        ("model.txt", "", [], "expected a .py or a .nl file"),
        ("model.py", "", [], "defines no Ocp, Opti or nlp dict"),
        ("model.py", "\n1 / 0", [], "model.py:2: ZeroDivisionError"),
        ("model.py", "(", [], "SyntaxError"),
        ("model.py", NLP + "other = dict(model)", [], "several models: model, other"),
        ("model.py", NLP + "arguments['x0'] = [1, 2, 3]", [], "x0"),
        ("model.py", NLP + "arguments['x_0'] = 1", [], "x_0"),
        ("model.py", NLP, ["--rule", "best"], "Option 'rule' must be"),
        ("model.py", NLP, ["--grid", "5"], "--grid is for an Ocp"),
        ("model.py", NLP, ["--plot", "nowhere/out.png"], "no such folder"),
        ("model.py", NLP, ["--plot", "out.doc"], "give it the ending"),
        ("model.py", NLP, ["--output", "model.py"], "it is the model"),
        ("model.nl", NL[:40], [], "model.nl"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else None,
)
def test_bad_input_exits_with_2_and_a_message(name, text, flags, reason, capsys):
    assert solve(name, text, *flags)[0] == 2
    assert reason in capsys.readouterr().err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"casadi-penalty {casadi_penalty.__version__}\n"


def test_run_puts_this_solver_in_ipopts_place(tmp_path, capsys):
    (tmp_path / "neighbour_of_script.py").write_text("TARGET = 3")
    (script := tmp_path / "script.py").write_text(
        "import sys, casadi, neighbour_of_script\n"
        "x = casadi.SX.sym('x')\n"
        "nlp = {'x': x, 'f': (x - neighbour_of_script.TARGET) ** 2}\n"
        "solver = casadi.nlpsol('s', 'ipopt', nlp, {'ipopt.print_level': 0})\n"
        "print(__name__, round(float(solver()['x'])), 'message' in solver.stats(), sys.argv[1:])\n"
        "raise RuntimeError('its own')"
    )
    assert main(["run", str(script), "--help", "a b"]) == 1
    out, err = capsys.readouterr()
    assert out == "__main__ 3 True ['--help', 'a b']\n"
    assert "line 6" in err and "RuntimeError: its own" in err and "runpy" not in err
    assert main(["run", str(tmp_path / "missing.py")]) == 2
