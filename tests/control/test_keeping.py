"""Solutions saved, loaded, pickled and tabulated."""

import copy
import csv
import json
import pickle
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Ocp, OcpSolution, plot
from casadi_penalty.cli.command import main

QUIET = {"print_level": 0}
RELEASED = Path(__file__).parents[1] / "released"


def swing():
    """It has every kind of quantity, and a control that overshoots its bounds between its points."""
    ocp = Ocp(T=FreeTime(3, lower=2, upper=4), t0=1)
    x, u = ocp.state("x", 2, start=[1, 0], end=0), ocp.control("u", bounds=(-0.6, 0.6))
    z, mass = ocp.algebraic("z"), ocp.parameter("mass", value=2)
    wind, P = (
        ocp.parameter("wind", varying=True, value=[0.0, 0.1]),
        ocp.state("P", (2, 3), start=np.eye(2, 3)),
    )
    ocp.add_alg(z - ca.sin(x[0]))
    ocp.set_der(x, [x[1], (u + wind - z) * 2 / mass])
    ocp.set_der(P, x[0] * np.arange(6).reshape(2, 3) / 9)
    ocp.add_objective(ocp.T + 0.01 * ocp.integral(u**2))
    return ocp


def through_file(sol, tmp_path):
    sol.save(tmp_path / "sol.json")
    return OcpSolution.load(tmp_path / "sol.json")


METHODS = [
    {"method": name, "grid": 8}
    for name in (
        "multiple_shooting",
        "single_shooting",
        "trapezoidal",
        "hermite_simpson",
        "radau",
        "legendre",
    )
]


@pytest.mark.parametrize("settings", [*METHODS, {"integrator": "cvodes", "grid": 4}], ids=str)
def test_a_loaded_solution_has_the_methods_own_interpolant(settings, tmp_path):
    sol = swing().solve(**settings, **QUIET)
    loaded, t = through_file(sol, tmp_path), np.linspace(1, 1 + sol.T, 98)
    for name in "x", "u", "z", "wind", "P":
        assert loaded.sample(name, t) == pytest.approx(sol.sample(name, t), abs=2e-9)
        assert np.array_equal(loaded.sample(name), sol.sample(name))
    assert loaded.costate("x", t) == pytest.approx(sol.costate("x", t), abs=1e-6)
    for figure in "success", "status", "message", "cost", "T", "error", "refinement":
        assert getattr(loaded, figure) == getattr(sol, figure)
    assert (loaded.value("T"), loaded.value("mass")) == (sol.T, 2)
    assert loaded.stats()["iterations"]["obj"] == sol.stats()["iterations"]["obj"]
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "sol.json").read_bytes()


def test_a_loaded_cubic_is_exact(tmp_path):
    ocp = Ocp()
    x, v = ocp.state("x", start=0, end=1), ocp.state("v", start=0, end=0)
    ocp.set_der(x, v), ocp.set_der(v, u := ocp.control("u"))
    ocp.add_objective(ocp.integral(u**2))
    loaded, t = through_file(ocp.solve("radau", grid=1, **QUIET), tmp_path), np.linspace(0, 1, 7)
    assert loaded.sample("x", t) == pytest.approx(3 * t**2 - 2 * t**3, abs=1e-9)
    assert loaded.sample("u", t) == pytest.approx(6 - 12 * t, abs=1e-8)


def test_a_loaded_solution_is_a_guess_and_is_drawn(tmp_path):
    from matplotlib.figure import Figure

    sol = swing().solve("radau", grid=8, **QUIET)
    loaded, fresh = through_file(sol, tmp_path), swing()
    again = fresh.solve("radau", grid=8, guess=loaded, max_iter=0, error_on_fail=False, **QUIET)
    assert again.sample("x") == pytest.approx(sol.sample("x"), abs=1e-6)
    assert fresh.solve(guess=loaded, **QUIET).cost == pytest.approx(sol.cost, rel=1e-2)
    fresh.set_guess("u", loaded)
    ours, theirs = (plot.trajectories(own, "u", [Figure().subplots()])[0].lines for own in (loaded, sol))
    for a, b in zip(ours, theirs, strict=True):
        assert a.get_xydata() == pytest.approx(b.get_xydata(), abs=1e-9)
    for needs_more in (
        loaded.hamiltonian,
        lambda: loaded.feedback(1, 1),
        lambda: loaded.sensitivity("T", "mass"),
    ):
        with pytest.raises(ValueError, match=r"ocp.solve\(guess=sol\)"):
            needs_more()


def staged():
    """The Ocp is its own first phase, and a later one in discrete time has a namesake of another size."""
    ocp = Ocp()
    ocp.set_der(x := ocp.state("x", start=0), u := ocp.control("u"))
    steps = ocp.stage("a.b", T=2)
    steps.set_next(y := steps.state("x", 2, end=[3, None]), y + (w := steps.control("=w")))
    ocp.subject_to(steps.at_t0(y) == ocp.at_tf(x))
    ocp.add_objective(ocp.integral(u**2) + steps.sum(w**2))
    return ocp.solve(grid=2, **QUIET)


def test_phases_and_steps_are_kept(tmp_path):
    loaded = through_file(staged(), tmp_path)
    assert loaded("").sample("x", 0.25) == pytest.approx(0.25)
    assert loaded("a.b").sample("x", [1.5, 2, 2.9, 3])[:, 0] == pytest.approx([1, 2, 2, 3])
    assert pickle.loads(pickle.dumps(loaded("a.b"))).t == pytest.approx([1, 2, 3])


def test_a_pickle_opens_in_another_process_and_a_copy_is_whole():
    sol = swing().solve(grid=8, **QUIET)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).sample('x', 1.7)[0])"
    text = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(sol), capture_output=True, check=True
    )
    assert float(text.stdout) == pytest.approx(sol.sample("x", 1.7)[0], abs=1e-9)
    assert copy.deepcopy(sol).hamiltonian(2) == sol.hamiltonian(2)


def test_a_failure_is_kept_as_one(tmp_path):
    loaded = through_file(swing().solve(grid=8, max_iter=1, error_on_fail=False, **QUIET), tmp_path)
    assert (loaded.success, loaded.status) == (False, "Maximum_Iterations_Exceeded") and np.isnan(
        loaded.error
    )


def test_save_writes_what_the_command_does(tmp_path):
    assert main(["solve", str(RELEASED / "glide.py"), "--output", str(tmp_path / "out.json")]) == 0
    assert OcpSolution.load(tmp_path / "out.json").sample("place", 0.5) == pytest.approx(0.25)
    staged().save(tmp_path / "sol.json")
    assert list(json.loads((tmp_path / "out.json").read_text())) == list(
        json.loads((tmp_path / "sol.json").read_text())
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged, or is not JSON"),
        (lambda text: "[]", "is not a solution"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "version 2 .* Upgrade"),
        (lambda text: text.replace('"ocp"', '"nlp"'), "not of an Ocp"),
        (lambda text: text.replace('"controls"', '"other"'), "lacks the field 'controls'"),
    ],
)
def test_a_bad_file_is_named(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(change((RELEASED / "glide.json").read_text()))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        OcpSolution.load(tmp_path / "bad.json")


def test_any_damaged_field_is_refused_or_harmless(tmp_path):
    staged().save(tmp_path / "sol.json")
    text, rng, refused = (tmp_path / "sol.json").read_text(), np.random.default_rng(0), 0
    for _ in range(120):
        holder = document = json.loads(text)
        del document["stats"]
        while True:
            key = rng.choice(list(holder)) if isinstance(holder, dict) else rng.integers(len(holder))
            if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.8):
                break
            holder = holder[key]
        holder[key] = [None, "text", [], {}, -1, [[1, 2], [3]]][rng.integers(6)]
        (tmp_path / "bad.json").write_text(json.dumps(document))
        try:
            loaded = OcpSolution.load(tmp_path / "bad.json")
        except ValueError as error:
            refused += "bad.json" in str(error)
        else:
            assert repr(loaded) and len(loaded.table()["t"]) == 6
    assert refused > 60


def test_a_table_and_its_csv(tmp_path):
    sol = staged()
    table = sol.table()
    assert list(table) == ["t", "phase", "x", "u", "x[0]", "x[1]", "=w"]
    assert table["phase"].tolist() == [""] * 3 + ["a.b"] * 3
    assert table["x"] == pytest.approx([0, 0.5, 1, *[np.nan] * 3], nan_ok=True)
    assert sol.table([2.5, 0.5])["x[1]"] == pytest.approx([2, np.nan], nan_ok=True)
    assert list(sol("").table(0.5)) == ["t", "x", "u"]
    sol.to_csv(tmp_path / "sol.csv")
    with open(tmp_path / "sol.csv", newline="") as file:
        names, *rows = csv.reader(file)
    assert names[-1] == "'=w" and rows[0][-1] == "" and float(rows[1][2]) == table["x"][1]


def test_awkward_names_stay_text(tmp_path):
    ocp, names = Ocp(), ["θ, in rad", "1e3", "@x", "-y", 'say "no"\nto it']
    for name in names:
        ocp.set_der(ocp.state(name, start=0), 1)
    ocp.solve(grid=1, **QUIET).to_csv(tmp_path / "sol.csv", t=0.5)
    with open(tmp_path / "sol.csv", newline="", encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["t", "θ, in rad", "'1e3", "'@x", "'-y", names[-1]]


def test_a_matrix_expression_keeps_its_shape_if_asked():
    ocp = Ocp()
    ocp.set_der(x := ocp.state("x", start=0), 1)
    sol, table = ocp.solve(grid=2, **QUIET), np.arange(6.0).reshape(2, 3)
    assert sol.sample(x * table, 0.5) == pytest.approx(table.ravel(order="F") / 2)
    assert sol.sample(x * table, keep_shape=True) == pytest.approx(sol.t[:, None, None] * table)
    assert sol.value(ocp.at_tf(x) * table, keep_shape=True) == pytest.approx(table)
