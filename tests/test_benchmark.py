"""The benchmark's command, and the check that it judges answers by."""

import csv
import subprocess
import sys
from pathlib import Path

import casadi as ca
import nl_samples
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.slow
def test_one_command_gives_the_tables_and_the_profile(tmp_path):
    (tmp_path / "Mine.NL").write_text(nl_samples.text())
    (tmp_path / "cut.nl").write_text(nl_samples.text()[:200])
    command = [sys.executable, BENCHMARKS / "run.py", "--nl", ".", "--only", "hs071", "Mine", "cut"]
    command += [
        "--solvers",
        "penalty",
        "fatrop",
        "--sections",
        "problems",
        "growth",
        "pde",
        "--variables",
        "250",
        "--steps",
        "20",
        "--jobs",
        "2",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr

    results = tmp_path / "benchmark-results"
    problems, growth = (
        list(csv.DictReader((results / name).read_text("utf-8").splitlines()))
        for name in ("problems.csv", "growth.csv")
    )
    outcomes = {run["problem"]: run["outcome"][:6] for run in problems if run["solver"] == "penalty"}
    assert outcomes == {"hs071": "solved", "Mine": "solved", "cut": "error:"}
    # FATROP solves a reordered copy, which must be the same problem.
    assert [run["outcome"] for run in growth] == ["solved", "solved"]
    assert float(growth[0]["objective"]) == pytest.approx(float(growth[1]["objective"]))
    assert (results / "report.md").read_text("utf-8") in done.stdout
    costs = [float(line.split("|")[-2]) for line in done.stdout.splitlines() if line.startswith("| 250 ")]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-4)
    assert (results / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("x", "lam_x", "lam_g", "accepted"),
    [
        ([2, 0], [0, -1], -4, True),
        ([2, 0], [0, -1], -3, False),  # not stationary
        ([1, 0], [0, -1], -2, False),  # infeasible
        ([3, 0], [0, -1], -6, False),  # a multiplier on an inactive row
        ([2, 5], [0, -1], -4, False),  # a multiplier of the wrong sign
        ([float("nan"), 0], [0, -1], -4, False),
    ],
)
def test_check_accepts_only_kkt_points(x, lam_x, lam_g, accepted, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from cases import instance_of
    from check import check

    v = ca.SX.sym("v", 2)
    instance = instance_of({"x": v, "f": v[0] ** 2 + v[1], "g": v[0]}, {"lbx": 0, "ubx": 5, "lbg": 2})
    assert (check(instance, {"x": x, "lam_x": lam_x, "lam_g": lam_g}).error <= 1) == accepted


def test_the_ablation_counts_what_is_lost(tmp_path):
    (tmp_path / "mine.nl").write_text(nl_samples.text())
    command = [sys.executable, BENCHMARKS / "ablation.py", "--nl", tmp_path, "--heuristics", "probes"]
    lines = subprocess.check_output(command, encoding="utf-8", timeout=600).splitlines()
    assert lines[0] == "With everything on, 1 of 1 are solved."
    assert lines[-1].replace(" ", "") == "|probes|0|0|0|1.00|1.00|"


@pytest.mark.slow
def test_the_heavy_models_and_closed_loops_are_solved(tmp_path):
    command = [sys.executable, BENCHMARKS / "run.py", "--sections", "heavy", "pairs", "loops"]
    command += ["--solvers", "penalty"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=600)
    for name, count in ("heavy", 5), ("pairs", 8), ("loops", 3):
        runs = csv.DictReader(
            (tmp_path / "benchmark-results" / f"{name}.csv").read_text("utf-8").splitlines()
        )
        assert [run["outcome"] for run in runs] == ["solved"] * count
