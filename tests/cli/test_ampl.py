"""AMPL's protocol: the flags, the options and the .sol file."""

import subprocess
import sys
from pathlib import Path

import nl_samples as samples
import pytest

import casadi_penalty
from casadi_penalty.cli import ampl_options
from casadi_penalty.cli.command import main

# As MathOptInterface's writer lays a file out: no comments, a start for every variable, a linear row's
# constant in its C segment, and Julia's spelling of numbers. The model is
#   maximise 7 − (x − 3)² − ifelse(y ≥ 0, y², 2·y²) − |z| + 1e-5·z
#   subject to max(x·y, −8) free, 1 + x + y ≤ 2, x ≤ 1.5 and z ≥ 1.
JUMP = (
    "g3 1 1 0| 3 2 1 1 0 0| 1 1| 0 0| 2 3 2| 0 0 0 1| 0 0 0 0 0| 4 3| 0 0| 0 0 0 0 0"
    "|C0|o12|2|o2|v0|v1|n-8|C1|n1"
    "|O0 1|o0|n7|o54|4|o16|o5|o1|v0|n3|n2|o16|o35|o28|v1|n0|o5|v1|n2|o2|n2|o2|v1|v1|o16|o15|v2|o2|n1.0e-5|v2"
    "|x3|0 0|1 0|2 2.5|r|0 -Inf Inf|1 2|b|1 1.5|3|2 1|k2|2|4|J0 2|0 0|1 0|J1 2|0 1|1 1|G0 3|0 0|1 0|2 0|"
).replace("|", "\n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ampl_options.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    Path("m.nl").write_text(samples.text())


def answer(name="m.sol"):
    """Return the message, the lines from "Options" to "objno", the result code, and the suffixes."""
    message, _, rest = Path(name).read_text().partition("\n\nOptions\n")
    numbers, _, tail = rest.partition("objno 0 ")
    code, *blocks = tail.split("suffix ")
    suffixes = {}
    for block in blocks:
        head, suffix, *entries = block.splitlines()
        assert head == f"4 {len(entries)} {len(suffix) + 1} 0 0"
        suffixes[suffix] = {int(k): float(value) for k, value in map(str.split, entries)}
    return message, [float(word) for word in numbers.split()], int(code), suffixes


@pytest.mark.parametrize("content", [samples.text().encode(), samples.binary()], ids=["text", "binary"])
@pytest.mark.parametrize("stub", ["my model.v2", "my model.v2.nl", "solve"])
def test_stub_is_answered(content, stub):
    name = stub.removesuffix(".nl")
    Path(f"{name}.nl").write_bytes(content)
    assert main([stub, "-AMPL"]) == 0
    message, numbers, code, suffixes = answer(f"{name}.sol")
    assert "Solve_Succeeded; objective 10;" in message and code == 0
    assert numbers == pytest.approx([3, 1, 1, 0, 2, 2, 2, 2, 0, 1, 1.5, -0.5], abs=1e-8)
    assert suffixes == {"ipopt_zL_out": {0: 0}, "ipopt_zU_out": {0: 0}}


@pytest.mark.parametrize(
    ("kind", "bounds", "target", "x", "duals"),
    [
        # On a bound, x does not feel the row. Between the bounds, c = x − y is an equality.
        (1, "2 1", -3, [1, -3], [0, 2]),
        (1, "2 1", 6, [3, 3], [6, 0]),
        (2, "1 -1", -6, [-3, -3], [-6, 0]),
        (3, "0 1 5", 6, [3, 3], [6, 0]),
        (3, "0 1 2", 6, [2, 6], [0, 4]),
        (1, "0 1 2", 6, [2, 2], [8, -4]),
        (3, "4 2", 6, [2, 6], [0, 4]),
        (0, "3", 6, [3, 3], [6, 0]),
    ],
)
def test_a_complementarity_is_answered_in_the_files_own_terms(kind, bounds, target, x, duals):
    """Minimise x² + (y − target)², where x − y complements x."""
    body = f"C0|n0|O0 0|o0|o77|v0|o77|o1|v1|n{target}|x2|0 2|1 {target}|"
    body += f"r|5 {kind} 1|b|{bounds}|3|J0 2|0 1|1 -1|"
    Path("m.nl").write_text(samples.header(m=1, entries=(2, 0)) + body.replace("|", "\n"))
    assert main(["m", "-AMPL"]) == 0
    _, numbers, code, suffixes = answer()
    assert code == 0 and numbers[4:8] == [1, 1, 2, 2] and numbers[9:] == pytest.approx(x, abs=1e-6)
    assert [numbers[8], sum(own.get(0, 0) for own in suffixes.values())] == pytest.approx(duals, abs=1e-5)


def test_what_jump_writes_and_reads():
    Path("model.nl").write_text(JUMP)
    assert main(["model.nl", "-AMPL", "print_level=0"]) == 0
    _, numbers, code, suffixes = answer("model.sol")
    assert code == 0 and numbers[8:] == pytest.approx([0, 2, 1.5, -0.5, 1], abs=1e-7)
    assert suffixes["ipopt_zU_out"] == pytest.approx({0: 1})
    assert suffixes["ipopt_zL_out"] == pytest.approx({2: -1 + 1e-5})


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ("g9 2 1 0 0 20240101 0 0 0 496", [9, 2, 1, 0, 0, 20240101, 0, 0, 0, 496, 2, 2, 2, 2]),
        ("g3 1 3 0 1e-7", [5, 1, 3, 0, 2, 2, 2, 2, 1e-7]),
        ("g", [3, 1, 1, 0, 2, 2, 2, 2]),
    ],
)
def test_the_headers_options_come_back(first, expected):
    Path("m.nl").write_text(samples.text().replace("g3 1 1 0", first))
    assert main(["m", "-AMPL"]) == 0
    assert answer()[1][:-4] == expected


def test_version_usage_and_list_of_options(capsys):
    expected = {"-v": f"casadi-penalty {casadi_penalty.__version__} ", "-?": "STUB", "-=": "max_iter"}
    for flag, text in expected.items():
        assert main([flag]) == 0 and text in capsys.readouterr().out


def test_without_the_flag_it_prints_and_writes_only_when_asked(capsys):
    Path("m.col").write_text("width\nheight\n")
    assert main(["m", "wantsol=6", "print_level=0"]) == 0 and not Path("m.sol").exists()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = {row[0]: row[1] for row in rows if len(row) == 2}
    assert [float(shown[name]) for name in ("width", "height", "g[1]")] == pytest.approx([1.5, -0.5, 1])
    for words in (["-s", "m"], ["m.nl", "wantsol=1"]):
        assert main(words) == 0 and answer()[2] == 0
        Path("m.sol").unlink()


@pytest.mark.parametrize(
    "words",
    [["max_iter=7"], ["max_iter", "7"], ["max_iter", "=", "7"], ["tol=1d-6 max_iter='7'"], ["maxit=7"]],
    ids=str,
)
def test_spellings_of_an_option(words):
    assert ampl_options.read(words)[0].max_iter == 7


@pytest.mark.parametrize("variable", ampl_options.VARIABLES)
def test_the_command_line_overrides_the_environment(variable, monkeypatch):
    monkeypatch.setenv(variable, ' tol=1e-5\n max_iter 3  rule="classic" retry=no')
    options = ampl_options.read(["max_iter=9"])[0]
    assert (options.tol, options.max_iter, options.rule, options.retry) == (1e-5, 9, "classic", False)


def test_the_file_of_options_overrides_the_command_line_and_may_hold_ours():
    Path("a.opt").write_text("MAX_ITER 4\nretry no\nmax_iter 5\n", encoding="utf-8-sig")
    options = ampl_options.read(["max_iter=9", "tol=1e-3", "dual_inf_tol=1e-9", "option_file_name=a.opt"])[0]
    assert (options.max_iter, options.retry, options.tol, options.dual_inf_tol) == (4, False, 1e-3, 1e-9)


def test_ipopts_options(capsys):
    Path("my options.opt").write_text("max_iter 0\n")
    words = ["print_level=5", "mu_init=1e-3", "linear_solver=ma27", "halt_on_ampl_error=yes", "sb=yes"]
    assert main(["m", "-AMPL", *words, "option_file_name=my options.opt"]) == 0
    assert "ignores these options: linear_solver, mu_init." in capsys.readouterr().out
    assert answer()[2] == 400
    assert ampl_options.read(["hessian_approximation=limited-memory", "outlev=0"])[0].hessian == "bfgs"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["m", "-AMPL", "max_itr=3"], "Did you mean 'max_iter'?"),
        (["m", "-AMPL", "tol=small"], "must be a number"),
        (["m", "-AMPL", "tol"], "name=value, but found 'tol'"),
        (["m", "-AMPL", "wantsol=yes"], "0 to 15"),
        (["m", "-AMPL", "error_on_fail=1"], "only from Python"),
        (["m", "-AMPL", "obj_scaling_factor=-1"], "changes the problem"),
        (["missing", "-AMPL"], "missing.nl"),
        (["-AMPL"], "no model"),
    ],
)
def test_mistakes(words, expected, capsys):
    assert main(words) == 2 and expected in capsys.readouterr().err
    assert not Path("m.sol").exists()


@pytest.mark.parametrize(
    ("text", "words"), [("g3 1 1 0\n", []), (samples.text(), ["tol=small"])], ids=["file", "option"]
)
def test_an_earlier_answer_does_not_outlive_a_refusal(text, words):
    assert main(["m", "-AMPL"]) == 0
    Path("m.nl").write_text(text)
    assert main(["m", "-AMPL", *words]) == 2 and not Path("m.sol").exists()


@pytest.mark.parametrize(
    ("text", "code", "expected"),
    [
        (samples.objective_only("o0 v0 o77 v1"), 300, "Diverging_Iterates"),
        (samples.objective_only("o43 o1 o16 o77 v0 n1"), 550, "symbolic_solver_labels"),
        (samples.text().replace("0 -5.0 5.0", "0 5.0 4.0"), 200, "lower bound of x[0], 5, is above"),
    ],
    ids=["unbounded", "undefined", "crossed bounds"],
)
def test_failures_are_told_in_the_file(text, code, expected):
    Path("m.nl").write_text(text)
    assert main(["m", "-AMPL"]) == 0
    assert answer()[2] == code and expected in answer()[0]


def test_a_call_loads_only_what_it_needs():
    code = (
        "import sys; from casadi_penalty.cli.command import main; main(['m', '-AMPL']); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split()
    unwanted = (
        "casadi_penalty.control",
        "casadi_penalty.opti",
        "casadi_penalty.batch",
        "matplotlib",
        "scipy",
    )
    assert "casadi_penalty.nl.reader" in loaded and not [name for name in loaded if name.startswith(unwanted)]
