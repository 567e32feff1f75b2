"""Sizes and shapes that would swamp a dense or a naive method."""

import importlib
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from kkt import pendulum, solve, solved


def test_a_dense_row():
    x, target = ca.MX.sym("x", 20_000), np.sin(np.arange(20_000))
    run = solved({"x": x, "f": ca.sumsqr(x - target), "g": ca.sum1(x)}, lbx=0, lbg=100, ubg=100)
    assert run.x == pytest.approx(np.maximum(target - run.lam_g / 2, 0), abs=1e-4)


def test_a_dense_column_and_thousands_of_degenerate_rows():
    """The best uniform fit of a line to t², with every row stated twice."""
    x, t = ca.MX.sym("x", 3), np.tile(np.linspace(0, 1, 2001), 2)
    misfit = x[0] + x[1] * t - t**2
    run = solved({"x": x, "f": x[2], "g": ca.vertcat(x[2] - misfit, x[2] + misfit)}, lbg=0)
    assert run.x == pytest.approx([-1 / 8, 1, 1 / 8], abs=1e-6)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_large_dense_indefinite_block(hessian):
    random, n = np.random.default_rng(0), 200
    half = random.normal(size=(n, n))
    matrix = half + half.T - 10 * np.ones((n, n)) / n * 4
    x = ca.MX.sym("x", n)
    nlp = {"x": x, "f": ca.bilin(matrix, x), "g": ca.sumsqr(x)}
    run = solved(nlp, {"hessian": hessian}, x0=random.normal(size=n), lbg=1, ubg=1)
    assert run.f == pytest.approx(np.linalg.eigvalsh(matrix)[0])


def test_heavy_fill():
    """A membrane on a three-dimensional grid, with a known solution."""
    side = 14
    index = np.arange(side**3).reshape(side, side, side)
    wanted, x = np.sin(index.ravel()), ca.MX.sym("x", side**3)
    error = x - wanted
    pairs = [
        (np.take(index, range(1, side), axis), np.take(index, range(side - 1), axis)) for axis in range(3)
    ]
    springs = sum(ca.sum1(ca.cosh(error[i.ravel().tolist()] - error[j.ravel().tolist()])) for i, j in pairs)
    assert solved({"x": x, "f": springs + 0.01 * ca.sumsqr(error)}).x == pytest.approx(wanted, abs=1e-6)


def test_a_long_horizon_takes_no_more_iterations():
    (short, short_arguments), (long, long_arguments) = pendulum(100, ca.SX), pendulum(2000, ca.SX)
    assert solved(long, **long_arguments).iterations <= solved(short, **short_arguments).iterations + 8


def test_quasi_newton_stays_sparse_on_stages():
    nlp, arguments = pendulum(1000, ca.SX)
    assert solved(nlp, {"hessian": "bfgs"}, **arguments).f == pytest.approx(solved(nlp, **arguments).f)


def test_rounding_in_long_rows_does_not_stall_the_last_steps():
    """A least-norm density with two given moments: its entries run from 0 to thousands."""
    x, t = ca.MX.sym("x", 5000), np.linspace(0, 1, 5000)
    moments = np.vstack([t**2, t**4]) / 5000
    wanted = np.maximum(2e4 * (t**2 - 1.2 * t**4), 0)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.DM(moments) @ x}
    run = solved(nlp, x0=1, lbx=0, lbg=moments @ wanted, ubg=moments @ wanted)
    assert run.x == pytest.approx(wanted, abs=1e-2)


@pytest.mark.parametrize(
    ("name", "size", "cost", "most_factorisations"),
    [
        ("steering", 800, 0.554571, 40),
        ("methanol", 400, 3.063856e-3, 50),
        ("superconductor", 50, 0.0579576, 25),
    ],
)
def test_fine_meshes_take_few_factorisations(name, size, cost, most_factorisations, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    nlp, arguments = getattr(importlib.import_module("meshes"), name)(size)
    run = solved(nlp, **arguments)
    assert run.f == pytest.approx(cost, rel=1e-5)
    assert run.stats["n_call_factorisation"] <= most_factorisations


def test_second_differences_on_a_fine_mesh_are_not_lost_in_the_regularisation(monkeypatch):
    """Rounding decides the path on any one mesh, so most of several must be quick."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    cams = map(importlib.import_module("meshes").cam, range(3200, 4801, 400))
    runs = [solve(nlp, {"max_iter": 40}, **arguments) for nlp, arguments in cams]
    quick = [run.f for run in runs if run.stats["success"] and run.stats["n_call_factorisation"] < 1000]
    assert len(quick) >= 3 and quick == pytest.approx([-4.2732] * len(quick), abs=1e-3)
