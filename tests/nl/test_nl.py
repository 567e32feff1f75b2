"""The .nl reader."""

import codecs
import gzip
import math
import random
import re
import tracemalloc

import casadi as ca
import nl_samples as samples
import numpy as np
import pyomo.environ as pyo
import pytest

import casadi_penalty
from casadi_penalty import NlError, read_nl

TEXT = samples.text()


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.nl"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_nl(tmp_path / name)

    return read


def evaluate(model, x):
    f, g = ca.Function("fg", [model.nlp["x"]], [model.nlp["f"], model.nlp["g"]])(x)
    return model.objective(f), g.full().ravel().tolist()


FORMS = {
    "text": TEXT,
    "little-endian": samples.binary("<"),
    "big-endian": samples.binary(">"),
    "short opcodes": samples.binary(form="z"),
    "long integers": samples.binary(">", form="h"),
    "capital letter": "G" + TEXT[1:],
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian, unmarked": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "blank lines and spaces": "\n" + TEXT.replace("\n", " \n\n  "),
    "comments": TEXT.replace("\n", "\t# größe 1\n# o2\n").encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(read, form):
    model = read(FORMS[form], "My Model (2).NL")
    assert model.maximise
    assert evaluate(model, [3, 2]) == (10 - (1 + 4) - 12, [6, 5])
    assert {key: value.tolist() for key, value in model.arguments.items()} == {
        "x0": [0.25, 0.5],
        "lbx": [-5, -math.inf],
        "ubx": [5, math.inf],
        "lbg": [-9, -math.inf],
        "ubg": [math.inf, 1],
        "lam_g0": [0, 1],
    }


A, B = 0.3, -1.7
FUNCTIONS = {
    37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10, 43: math.log,
    44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan, 50: math.asinh, 51: math.asin,
    53: math.acos,
}  # fmt: skip
EXPRESSIONS = {f"o{code} v0": function(A) for code, function in FUNCTIONS.items()} | {
    "o0 v0 v1": A + B, "o1 v0 v1": A - B, "o2 v0 v1": A * B, "o3 v0 v1": A / B, "o5 v0 v1": A**B,
    "o4 v1 v0": math.fmod(B, A), "o6 v0 v1": A - B, "o6 v1 v0": 0, "o5 v1 n3": B**3, "o76 v1 n-2": B**-2,
    "o77 v1": B * B, "o78 n2 v1": 2**B, "o13 v1": -2, "o14 v1": -1, "o15 v1": -B, "o16 v0": -A,
    "o48 v0 v1": math.atan2(A, B), "o52 o16 v1": math.acosh(-B), "o11 3 v0 v1 n0": B, "o12 3 v1 n0 v0": A,
    "o54 4 v0 o0 v1 n1 o54 0 o1 v0 o0 v0 v0": B + 1, "o55 v1 v0": -5,
    "o57 v1 n0": -2, "o58 o3 v1 n3 n2": -0.56, "o35 o71 3 n0 n0 o22 v1 v0 n1 n2": 1,
    "o35 o22 v0 v1 n1 n2": 2, "o35 o23 v0 v0 n1 n2": 1, "o35 o24 v0 v1 n1 n2": 2, "o35 o28 v0 v1 n1 n2": 1,
    "o35 o29 v0 v0 n1 n2": 2, "o35 o30 v0 v1 n1 n2": 1, "o35 o34 o20 o22 v0 v1 o22 v1 v0 n1 n2": 2,
    "o35 o21 o22 v0 v1 n1 n1 n2": 2, "o35 o70 3 n1 n1 o22 v0 v1 n1 n2": 2,
    "o35 o73 n0 o22 v0 v1 n1 n2": 1, "o35 o72 n1 n0 n1 n1 n2": 2, "o59 3 n1 o22 v0 v1 o22 v1 v0": 2,
    "o35 o29 v1 n0 o43 v1 v0": A, "o64 3 n5 n-1 n2 n1 n7 v1": -2 + 5 * (B + 1), "o64 2 n1 n0.1 n3 v0": 0.7,
    "o79 v0": 1 / (1 + math.exp(-A)), "o79 v1": 1 / (1 + math.exp(-B)), "o80 v1 v0": -((-B) ** A),
}  # fmt: skip


@pytest.mark.parametrize("expression", EXPRESSIONS)
@pytest.mark.parametrize("copies", [1, 200], ids=["scalar", "vectorised"])
def test_operator(read, expression, copies):
    model = read(samples.objective_only(f"o54 {copies} " + " ".join([expression] * copies)))
    assert evaluate(model, [A, B])[0] == pytest.approx(copies * EXPRESSIONS[expression], rel=1e-12)


def test_branch_not_taken_does_not_spoil_derivatives(read):
    x, f, _ = read(samples.objective_only("o35 o29 v0 n0 o39 v0 o77 v0")).nlp.values()
    hessian, gradient = ca.Function("derivatives", [x], ca.hessian(f, x))([-3, 0])
    assert (float(hessian[0, 0]), float(gradient[0])) == (2, -6)


@pytest.mark.parametrize(
    ("expression", "at", "slope"),
    [
        ("o79 v0", -900, 0),
        ("o79 v0", 900, 0),
        ("o79 v0", 0, 0.25),
        ("o80 v0 n1.852", 0, 0),
        ("o80 v0 n1", 0, 1),
    ],
)
def test_derivatives_are_finite_where_the_plain_formulas_are_not(read, expression, at, slope):
    x, f, _ = read(samples.objective_only(expression)).nlp.values()
    hessian, gradient = ca.Function("derivatives", [x], ca.hessian(f, x))([at, 0])
    assert (float(hessian[0, 0]), float(gradient[0])) == (0, slope)


@pytest.mark.parametrize(("link", "value"), [("o0 v0 ", 30_001), ("o1 v0 ", 1), ("o15 ", 1)])
def test_deep_nesting(read, link, value):
    assert evaluate(read(samples.objective_only(link * 30_000 + "v0")), [1, 0])[0] == value


def test_first_of_several_objectives_and_none(read):
    assert evaluate(read(samples.text([*samples.BODY, ("O", 1, 0), ("v", 0)], objectives=2)), [3, 2])[0] == -7
    assert evaluate(read(samples.header(m=0, objectives=0, entries=(0, 0)) + "b\n3\n3\n"), [3, 2]) == (0, [])


def test_names(read, tmp_path):
    (tmp_path / "model.col").write_text("width\r\nheight['a b']\r\n\r\n", encoding="utf-16")
    (tmp_path / "model.ROW").write_text("area\nfence\nprofit\n")
    model = read(TEXT)
    assert (model.variable_names, model.row_names) == (["width", "height['a b']"], ["area", "fence"])
    assert (model.problem.variable_name(0), model.problem.row_name(1)) == ("width", "fence")


def test_names_of_another_model_are_ignored(read, tmp_path):
    (tmp_path / "model.col").write_text("a\nb\nc\n")
    with pytest.warns(UserWarning, match="model.col is ignored"):
        assert read(TEXT).variable_names == ["x[0]", "x[1]"]


REFUSED = {
    "line 1: the file is empty": " \n",
    "line 1: this is not a .nl file": "var x;\nminimize f: x;\n",
    "line 1: the file is compressed": gzip.compress(TEXT.encode()),
    "line 2: the problem has no variables": samples.text(n=0),
    "line 2: expected 3 or more counts": samples.text(n=-2),
    "line 3: the file ends inside its header": TEXT[: TEXT.index("\n 0 0") - 2],
    "line 7: integer variables are not supported: height.": samples.text(discrete="0 0 1 0 0"),
    "line 7: integer variables are not supported: width, height.": samples.text(discrete="1 1 0 0 0"),
    "line 46: there is no variable 2": TEXT.replace("\n1 1.0\nb", "\n5 1 3\nb"),
    "line 24: the external function 'gamma'": TEXT.replace("C0\no2", "F0 0 2 gamma\nC0\nf0 2"),
    "line 13: special ordered sets": TEXT.replace("priority", "sosno"),
    "line 22: g[2] is a logical constraint": TEXT.replace("C0", "L0"),
    "line 23: the operator 'alldiff'": TEXT.replace("C0\no2", "C0\no74"),
    "line 23: there is no operator o99": TEXT.replace("C0\no2", "C0\no99"),
    "line 19: v2 is neither a variable nor defined": TEXT.replace("v0", "v2", 1),
    "line 20: expected a number in 'n-2,0'": TEXT.replace("n-2.0", "n-2,0"),
    "line 20: expected a number in 'nnan'": TEXT.replace("n-2.0", "nnan"),
    "line 26: there is no constraint 7": TEXT.replace("C1", "C7"),
    "line 26: this segment has appeared before": TEXT.replace("C1", "C0"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_file_the_line_and_the_thing(read, tmp_path, message):
    (tmp_path / "model.col").write_text("width\nheight\n")
    (tmp_path / "model.row").write_text("area\nfence\nprofit\n")
    with pytest.raises(NlError, match=re.escape(f"model.nl, {message}")):
        read(REFUSED[message])


def test_missing_file(tmp_path):
    with pytest.raises(NlError, match=r"absent\.nl: No such file"):
        read_nl(tmp_path / "absent.nl")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", [TEXT.encode(), samples.binary()], ids=["text", "binary"])
def test_no_cut_goes_unnoticed(read, content):
    for length in range(len(content)):
        with pytest.raises((NlError, UserWarning), match=r"nl, \w+ \d"):
            read(content[:length])


def test_missing_last_line_end_only_warns(read):
    with pytest.warns(UserWarning, match="no line end"):
        assert evaluate(read(TEXT.rstrip()), [3, 2]) == (-7, [6, 5])


@pytest.mark.parametrize(
    "content",
    [
        *(samples.text(**{size: 10**12}) for size in ("n", "m", "objectives")),
        *(TEXT.replace(count, count[:-1] + "9" * 12) for count in ("o54\n3", "x2", "J0 2", "k1", "V2 1")),
    ],
    ids=range(8),
)
def test_false_promise_allocates_nothing(read, content):
    tracemalloc.start()
    try:
        with pytest.raises(NlError, match="cut off"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def mutate(content, rng):
    pieces = content.split(b"\n")
    where = rng.randrange(len(pieces))
    match rng.randrange(4):
        case 0:
            del pieces[where]
        case 1:
            pieces.insert(where, rng.choice(pieces))
        case 2:
            number = rng.choice([b"0", b"-1", b"3", b"64", b"1e999", b"9" * 30, b""])
            pieces[where] = re.sub(rb"\d+", lambda old: rng.choice([old[0], number]), pieces[where])
        case 3:
            at = rng.randrange(len(content))
            return content[:at] + rng.randbytes(1) + content[at + 1 :]
    return b"\n".join(pieces)


@pytest.mark.filterwarnings("ignore:.*no line end")
@pytest.mark.parametrize("content", [TEXT.encode(), samples.binary()], ids=["text", "binary"])
def test_fuzz(read, content, seeds=range(600)):
    """A damaged file gives a model that can be evaluated, or an NlError."""
    refused = 0
    for seed in seeds:
        rng, damaged = random.Random(seed), content
        for _ in range(rng.randint(1, 3)):
            damaged = mutate(damaged, rng)
        try:
            model = read(damaged)
        except NlError as error:
            assert re.search(r"model\.nl, (line|byte) \d+: ", str(error))
            refused += 1
        else:
            assert len(evaluate(model, model.arguments["x0"])[1]) == len(model.arguments["lbg"])
    assert 0 < refused < len(seeds)


@pytest.mark.parametrize("labels", [False, True])
def test_what_pyomo_writes(tmp_path, labels):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 4), initialize=lambda _, k: 0.5 + k)
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0] * m.x[1]) + 3 * m.x[2])
    m.ring = pyo.Constraint(expr=(1, m.shared + pyo.sin(m.x[2]) ** 2, 20))
    m.kink = pyo.Constraint(expr=pyo.Expr_if(m.x[0] >= 1, pyo.log10(m.x[1]), abs(m.x[1] - 2)) <= m.shared)
    m.line = pyo.Constraint(expr=2 * m.x[0] - m.x[2] == 1)
    m.gain = pyo.Objective(expr=m.shared / pyo.sqrt(m.x[1]) + 4 * m.x[0] + 1, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.dual[m.line] = 2.0
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    m.priority[m.x[1]] = 3
    m.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": labels})

    model = read_nl(tmp_path / "model.nl")
    objective, g = evaluate(model, model.arguments["x0"])
    assert objective == pytest.approx(pyo.value(m.gain))
    assert model.arguments["ubg"] - np.array(g) == pytest.approx(
        [c.uslack() for c in (m.ring, m.kink, m.line)]
    )
    assert model.arguments["lam_g0"].tolist() == [0, 0, 2]
    assert model.row_names == (["ring", "kink", "line"] if labels else ["g[0]", "g[1]", "g[2]"])


def test_solves_in_the_users_sign_and_names(read, tmp_path):
    (tmp_path / "model.row").write_text("area\nfence\nprofit\n")
    model = read(TEXT)
    solver = casadi_penalty.nlpsol("solver", "penalty", model.problem, {"print_level": 0})
    answer = solver(**model.arguments)
    assert model.objective(answer["f"]) == pytest.approx(10)
    assert answer["x"].elements() == pytest.approx([1.5, -0.5])
    assert answer["lam_g"].elements() == pytest.approx(model.arguments["lam_g0"])
    solver(**model.arguments | {"lbx": 2})
    assert "fence" in solver.stats()["message"]
