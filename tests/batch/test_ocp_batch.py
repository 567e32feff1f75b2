"""Sweeps and multistarts of an Ocp."""

import pickle

import casadi as ca
import distributed
import numpy as np
import pytest

from casadi_penalty import Ocp, multistart, solve_many
from casadi_penalty.batch.multistart import _distinct


def regulator():
    """The least cost is √q·tanh(√q)."""
    ocp = Ocp()
    x, u, q = ocp.state("x", start=1), ocp.control("u"), ocp.parameter("q", value=1)
    ocp.set_der(x, u + ocp.parameter("wind", varying=True, value=lambda t: 0))
    ocp.add_objective(ocp.integral(q * x**2 + u**2))
    return ocp, x, u, q


def check_sweep(**where):
    ocp, x, u, q = regulator()
    roots = np.array([1, 2, 3, 5, 8, 30])
    found = solve_many(ocp, {"q": roots**2}, **where)
    assert [sol.cost for sol in found] == pytest.approx(roots * np.tanh(roots), rel=1e-3)
    # Wherever it was solved, it is read with the user's symbols, and has its problem.
    for sol, root in zip(found, roots, strict=True):
        assert sol.value(ocp.integral(q * x**2 + u**2)) == pytest.approx(sol.cost)
        assert sol.sample(q * x, 0) == pytest.approx(root**2)
    assert found[-1].sensitivity("cost", q) == pytest.approx(1 / 60, rel=1e-2)
    assert ocp.simulate(found[1]).cost == pytest.approx(found[1].cost, rel=1e-3)
    assert ocp.solve(guess=found[2], print_level=0).cost == pytest.approx(np.tanh(1), rel=1e-3)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_sweep_keeps_the_promise(workers):
    check_sweep(workers=workers)


@pytest.mark.slow
def test_a_sweep_on_dask():
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        check_sweep(client=client)


def test_a_step_that_fails_is_halved():
    """The constraint is defined only near the last solution, and the first member is out of reach."""
    ocp = Ocp()
    x, u, aim = ocp.state("x", start=0), ocp.control("u"), ocp.parameter("aim", value=0)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(u**2 * 1e-3 - ca.log(1 - (u - aim) ** 2)))
    settings = {"grid": 2, "retry": False, "workers": 1}
    assert not solve_many(ocp, {"aim": [6]}, **settings)[0].success
    found = solve_many(ocp, {"aim": [-3, 0, 6]}, **settings)
    assert [sol.sample(u, 0) for sol in found] == pytest.approx([-3, 0, 6], abs=0.01)


def test_a_member_that_fails_is_one_failure():
    ocp = Ocp()
    far, least = ocp.parameter("far", value=0), ocp.parameter("least", value=-1)
    ocp.set_der(ocp.state("x", start=0, end=far), u := ocp.control("u", bounds=(least, 1)))
    ocp.add_objective(ocp.integral(u**2))
    found = solve_many(ocp, [{"far": 0.5}, {"far": 2}, {"least": 3}, {}], grid=3, workers=1)
    assert [sol.status[:9] for sol in found] == ["Solve_Suc", "Infeasibl", "Exception", "Solve_Suc"]
    assert found[3].cost == pytest.approx(0) and np.isnan(pickle.loads(pickle.dumps(found[2])).cost)
    with pytest.raises(ValueError, match=r"no values.*No number lies"):
        found[2].sample("x")
    for batch, options, message in [
        ({"u": [1]}, {}, "not a parameter"),
        ({"far": 1}, {}, "one item for each"),
        ({"far": [0, np.nan]}, {}, "finite"),
        ({"far": [0]}, {"gird": 3}, "Did you mean 'grid'"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_many(ocp, batch, **options)


@pytest.mark.slow
def test_functions_and_warnings_cross_to_workers_and_back():
    ocp = regulator()[0]
    winds = [lambda t, k=k: k * t for k in range(3)] + [2 * ocp.t, 0.0]
    found = solve_many(ocp, {"wind": winds, "q": [0] * 5}, workers=2, grid=4)
    assert [sol.sample("x", 1) for sol in found] == pytest.approx([1, 1.5, 2, 2, 1])
    stiff = Ocp()
    stiff.set_der(x := stiff.state("x", start=1), -stiff.parameter("k", value=1) * x)
    with pytest.warns(RuntimeWarning, match="far from the dynamics"):
        solve_many(stiff, {"k": [0.1, 5]}, grid=2, workers=2)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_multistart_finds_both_ways_round_an_obstacle(workers):
    ocp = Ocp()
    p, u = ocp.state("p", 2, start=[-2, 0], end=[2, 0]), ocp.control("u", 2)
    ocp.set_der(p, u)
    ocp.subject_to(p[0] ** 2 + (p[1] - 0.2) ** 2 >= 1)
    ocp.add_objective(ocp.integral(ca.sumsqr(u)))
    far = np.hypot(2, 0.2)
    lengths = [
        2 * np.sqrt(far**2 - 1) + np.pi + 2 * side * np.arctan(0.1) - 2 * np.arccos(1 / far)
        for side in (-1, 1)
    ]
    minima = multistart(ocp, 8, workers=workers)
    assert [sol.cost for sol in minima] == pytest.approx(np.square(lengths), rel=1e-3)
    (above,) = multistart(ocp, [{"p": lambda t: [4 * t - 2, 3]}] * 2, grid=30, workers=1)
    assert above.sample(p[1], 0.5) == pytest.approx(1.2, abs=1e-3)


def test_multistart_draws_variables_within_a_box():
    ocp = Ocp()
    x, k = ocp.state("x", start=0), ocp.variable("k", guess=3, bounds=(0, 12))
    ocp.set_der(x, k)
    ocp.add_objective(ca.cos(ocp.at_tf(x)) + 1e-3 * k)
    minima = multistart(ocp, 12, within={"k": (1, 11), "x": (1, 11)}, grid=2, workers=1)
    assert [sol.value(k) for sol in minima][:2] == pytest.approx([np.pi, 3 * np.pi], abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_distinct_points_are_those_of_comparing_all_pairs(seed):
    rng = np.random.default_rng(seed)
    points = (rng.integers(3, size=(300, 3)) + 0.1 * rng.random((300, 3))) * 10.0 ** rng.integers(-6, 6, 3)
    gaps, kept = 0.03 * np.abs(points), []
    for k, point in enumerate(points):
        if not any((np.abs(point - points[j]) <= gaps[k]).all() for j in kept):
            kept.append(k)
    assert _distinct(points, gaps) == kept
