"""solve_many and multistart, in this process, on local processes and on a Dask cluster."""

import os
import signal
import subprocess
import sys

import casadi as ca
import distributed
import numpy as np
import pytest

import casadi_penalty
from casadi_penalty import multistart, solve_many
from casadi_penalty.batch import spreading as batch

BOUNDS = {"lbg": 1, "ubg": 1}


def projection(**options):
    """The point of the unit circle nearest to p."""
    x, p = ca.vertcat(ca.SX.sym("east"), ca.SX.sym("north")), ca.SX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}
    return casadi_penalty.nlpsol("solver", "penalty", nlp, options)


def points(count):
    return np.random.default_rng(0).uniform(0.5, 3, (count, 2))


def assert_projected(outcomes, targets):
    assert all(outcome.success for outcome in outcomes)
    lengths = np.linalg.norm(targets, axis=1)
    np.testing.assert_allclose([outcome.x for outcome in outcomes], targets / lengths[:, None], atol=1e-6)
    np.testing.assert_allclose([outcome.lam_g[0] for outcome in outcomes], lengths - 1, atol=1e-6)


class Lethal:
    """A parameter that kills any worker that reads it: always, or until it has left its note."""

    def __init__(self, value, note=None):
        self.value, self.note, self.home = value, note, os.getpid()

    def __array__(self, dtype=None, copy=None):
        if os.getpid() != self.home and not (self.note and self.note.exists()):
            if self.note:
                self.note.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.asarray(self.value, dtype)


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(params=["here", "processes", "dask"])
def where(request):
    if request.param == "dask":
        return {"client": request.getfixturevalue("client")}
    return {"workers": 2} if request.param == "processes" else {}


def test_results_come_in_order_and_silently(where, capfd):
    targets = points(70)
    assert_projected(solve_many(projection(), {"p": targets}, x0=1, **BOUNDS, **where), targets)
    assert capfd.readouterr().out == ""
    assert solve_many(projection(), [], **where) == []


def test_one_failure_is_one_failed_result(where):
    members = [
        {"p": ca.DM([3, 4])},
        {"p": [1, 2, 3]},
        {"lbg": -2, "ubg": -1},
        {"lbx": [0, 1], "ubx": 0.5},
        {"p": 2},
    ]
    outcomes = solve_many(projection(error_on_fail=True), members, x0=0.3, **BOUNDS, **where)
    assert [outcome.return_status for outcome in outcomes] == [
        "Solve_Succeeded",
        "Exception_Raised",
        "Infeasible_Problem_Detected",
        "Exception_Raised",
        "Solve_Succeeded",
    ]
    assert np.isnan(outcomes[1].x).tolist() == [True, True]
    assert "g[0]" in outcomes[2].message
    assert "north" in outcomes[3].message


def test_default_moves_to_processes_once_that_pays(monkeypatch):
    pools, real = [], batch.LocalPool
    monkeypatch.setattr(batch.loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(batch, "LocalPool", lambda *given: pools.append(real(*given)) or pools[-1])
    for worth, started in ((np.inf, 0), (0, 1)):
        monkeypatch.setattr(batch, "_WORTH_STARTING", worth)
        assert_projected(solve_many(projection(), {"p": points(9)}, x0=1, **BOUNDS), points(9))
        assert len(pools) == started


def test_ctrl_c_ends_the_batch_and_not_one_solve(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("casadi_penalty.sqp.algorithm.iterate", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve_many(projection(), {"p": points(3)}, workers=1)


@pytest.mark.slow
def test_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import casadi as ca, casadi_penalty as cp\n"
        "x, p = ca.SX.sym('x'), ca.SX.sym('p')\n"
        "solver = cp.nlpsol('s', 'penalty', {'x': x, 'p': p, 'f': (x - p)**2})\n"
        "print([round(o.x[0]) for o in cp.solve_many(solver, {'p': [1, 2, 3]}, workers=2)])\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60)
    assert (run.stdout, run.stderr) == ("[1, 2, 3]\n", "")


@pytest.mark.slow
def test_lost_process_loses_nothing(tmp_path):
    targets = points(20)
    given = [*targets[:5], Lethal(targets[5], tmp_path / "killed"), *targets[6:]]
    assert_projected(solve_many(projection(), {"p": given}, workers=2, x0=1, **BOUNDS), targets)
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
def test_problem_that_kills_every_worker_fails_alone():
    outcomes = solve_many(projection(), {"p": [1, Lethal(2), 3]}, workers=2, x0=1, **BOUNDS)
    assert [outcome.return_status for outcome in outcomes] == [
        "Solve_Succeeded",
        "Worker_Lost",
        "Solve_Succeeded",
    ]


def test_workers_that_always_die_end_the_batch(monkeypatch):
    monkeypatch.setattr(batch.LocalPool, "run", lambda *_: iter(()))
    with pytest.raises(RuntimeError, match="workers die"):
        solve_many(projection(), {"p": points(1000)}, workers=2)


@pytest.mark.slow
def test_dask_worker_killed_during_the_batch(client, tmp_path):
    targets, before = points(200), set(client.run(os.getpid).values())
    given = [*targets[:90], Lethal(targets[90], tmp_path / "killed"), *targets[91:]]
    assert_projected(solve_many(projection(), {"p": given}, client=client, x0=1, **BOUNDS), targets)
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_dask_workers_build_the_model_once_and_forget_it(client):
    def count_builds():
        from casadi_penalty.batch import parcel

        parcel.builds, real = [], parcel.Solver
        parcel.Solver = lambda *given: parcel.builds.append(1) or real(*given)

    def report(dask_worker):
        from casadi_penalty.batch import parcel

        return len(parcel.builds), [name for name in dask_worker.plugins if "penalty" in name]

    client.run(count_builds)
    solve_many(projection(max_iter=77), {"p": points(200)}, client=client, x0=1, **BOUNDS)
    assert list(client.run(report).values()) == [(1, []), (1, [])]


def test_model_that_cannot_leave_the_process(monkeypatch):
    class Square(ca.Callback):
        def eval(self, arguments):
            return [(arguments[0] - 2) ** 2]

    square, x = Square(), ca.MX.sym("x")
    square.construct("square", {"enable_fd": True})
    solver = casadi_penalty.nlpsol("solver", "penalty", {"x": x, "f": square(x)}, {"tol": 1e-6})
    monkeypatch.setattr(batch, "_WORTH_STARTING", 0)
    assert [outcome.x[0] for outcome in solve_many(solver, {"x0": range(4)})] == pytest.approx(
        [2] * 4, abs=1e-4
    )
    with pytest.raises(ValueError, match="Callback"):
        solve_many(solver, {"x0": range(4)}, workers=2)


@pytest.mark.parametrize("progress", [None, True])
def test_progress_bar_only_on_a_terminal_or_on_request(progress, capsys):
    solve_many(projection(), {"p": points(3)}, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: solve_many(s, {"q": [1]}), "Unknown argument 'q'"),
        (lambda s: solve_many(s, [{}], ubG=1), "Unknown argument 'ubG'"),
        (lambda s: solve_many(s, [1.0, 2.0]), "dict of arguments"),
        (lambda s: solve_many(s, {"p": 1.0}), "shared value as p="),
        (lambda s: solve_many(s, {"p": [1, 2], "x0": [1]}), "p has 2, x0 has 1"),
        (lambda s: solve_many(s, [], workers=0), "workers must be"),
        (lambda s: solve_many(s, [], client="tcp://127.0.0.1:1"), "distributed.Client"),
        (lambda s: solve_many(ca.Function("f", [], []), []), "casadi_penalty.nlpsol"),
        (lambda s: multistart(s, 0), "starts must be"),
        (lambda s: multistart(s, lbx=[0, 0, 0]), "lbx has 3 entries"),
        (lambda s: multistart(s, within=([0, 2], 1)), r"within\[1\] at index 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(projection())


def camel():
    a, b = ca.vertsplit(x := ca.SX.sym("x", 2))
    f = (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2
    return casadi_penalty.nlpsol("camel", "penalty", {"x": x, "f": f})


@pytest.mark.parametrize("box", [{"lbx": [-2, -1], "ubx": [2, 1]}, {"within": ([-2, -1], [2, 1])}])
def test_multistart_finds_the_six_minima_of_the_camel(box):
    minima = multistart(camel(), 100, **box)
    assert [minimum.f for minimum in minima] == pytest.approx(
        np.repeat([-1.031628, -0.215464, 2.104250], 2), abs=1e-6
    )


def test_multistart_is_seeded_wherever_it_runs(where):
    expected = [minimum.x for minimum in multistart(camel(), 5, seed=3, x0=[1, 1], workers=1)]
    np.testing.assert_allclose([m.x for m in multistart(camel(), 5, seed=3, x0=[1, 1], **where)], expected)


def test_multistart_with_no_success_says_why():
    with pytest.warns(UserWarning, match=r"No start led to a solution.*(?s:.*)g\[0\]"):
        assert multistart(projection(), 3, ubg=-1) == []
