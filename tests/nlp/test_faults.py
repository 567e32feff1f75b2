"""Interruptions, threads and memory."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from kkt import pendulum, rosenbrock, solve, solved

import casadi_penalty
from casadi_penalty import kernel


def endless():
    """Newton's method gains one variable of this valley at a time, so it needs thousands of iterations."""
    x = ca.MX.sym("x", 20_000)
    return {"x": x, "f": rosenbrock(x)}


def test_the_time_limit_keeps_the_iterate():
    run = solve(endless(), {"max_wall_time": 0.3, "max_iter": 10**6}, x0=-1)
    assert run.status == "Maximum_WallTime_Exceeded" and "max_wall_time" in run.message
    assert run.f == run.stats["iterations"]["obj"][-1]


def test_ctrl_c_keeps_the_iterate():
    def press_later(point):
        if not timer.ident:
            timer.start()

    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    run = solve(endless(), {"max_iter": 10**6, "iteration_callback": press_later}, x0=-1)
    assert run.status == "User_Requested_Stop" and np.isfinite(run.x).all()
    assert run.f <= run.stats["iterations"]["obj"][-1]


def test_ctrl_c_reaches_into_the_kernel():
    """One interior-point solve of a large dense subproblem is cut short between its factorisations."""
    n, random = 900, np.random.default_rng(0)
    column, row = np.triu_indices(n)
    start = np.searchsorted(column, np.arange(n + 1)).astype(np.int32)
    qp = kernel.Qp(0, np.zeros(n + 1, np.int32), np.int32([]), start, row.astype(np.int32), 8)
    qp.set_hessian(np.where(row == column, 60, random.normal(size=len(row))))
    qp.gradient[:], qp.lower[:], qp.upper[:] = random.normal(0, 99, n), -1, 1
    qp.prepare()
    assert qp.interior_point(1e30, 0) == kernel.SOLVED
    whole = qp.factorisations
    qp.set_time_limit(np.inf, np.inf)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        qp.interior_point(1e30, 0)
    assert whole < qp.factorisations < 2 * whole


def test_an_error_in_a_callback_reaches_the_caller_and_spoils_nothing():
    x, calls = ca.SX.sym("x", 2), []

    def callback(point):
        calls.append(point)
        if len(calls) == 2:
            solver()

    options = {"print_level": 0, "iteration_callback": callback}
    solver = casadi_penalty.nlpsol("solver", "penalty", {"x": x, "f": rosenbrock(x)}, options)
    with pytest.raises(RuntimeError, match="its own callback"):
        solver()
    assert solver()["x"].nonzeros() == pytest.approx([1, 1])


@pytest.mark.parametrize("shared", [False, True])
def test_threads_get_the_same_answers(shared):
    nlp, arguments = pendulum(150)
    solvers = [casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0}) for _ in range(4)]

    def answers(k):
        solver = solvers[0 if shared else k]
        return [
            solver(**arguments | {"lbg": v / 1e4, "ubg": v / 1e4})["x"].nonzeros() for v in range(k, k + 4)
        ]

    wanted = list(map(answers, range(4)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answers, range(4))) == wanted


def test_a_problem_with_no_variables():
    x = ca.SX.sym("x", 0)
    assert solved({"x": x, "f": ca.SX(3)}).f == 3
    assert solve({"x": x, "g": ca.SX(3)}, ubg=0).status == "Infeasible_Problem_Detected"


MANY_SOLVES = """
import resource, casadi as ca, casadi_penalty
x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[0] + x[1]}
solver = casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0, "codegen": "off"})
for k in range(100_000):
    solver(p=k % 3, ubg=1)
    if k in (5000, 99_999):
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.slow
def test_memory_stays_flat_over_100_000_solves():
    done = subprocess.run([sys.executable, "-c", MANY_SOLVES], capture_output=True, text=True, check=True)
    early, late = map(int, done.stdout.split())
    assert late <= 1.02 * early
