"""One solver on one problem, in a process of its own: it may crash or hang, and its memory is its own."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import casadi as ca
import contestants
from cases import MODELS, Case
from check import check

SOLVED, FALSE_SUCCESS, NOT_APPLICABLE = "solved", "false success", "not applicable"
# A claimed success this many times outside the check's limits is false, and not merely inaccurate.
_FALSE = 100
_REPEATS, _REPEAT_SECONDS = 5, 2.0


class Run(NamedTuple):
    group: str
    problem: str
    solver: str
    outcome: str
    objective: float = math.nan
    iterations: int = 0
    # Building the solver, with an empty compile cache, and its first solve.
    first_seconds: float = math.nan
    # The best of a few cold solves.
    seconds: float = math.nan
    # The process's peak.
    megabytes: float = math.nan
    # Of this solver alone: its count, and the shares of a solve's time.
    factorisations: float = math.nan
    in_subproblem: float = math.nan
    in_model: float = math.nan


def measure(case: Case, solver: str, time_limit: float) -> Run:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["measure", "casadi_penalty.nl.reader"])
    receiver, sender = context.Pipe(duplex=False)
    run = Run(case.group, case.name, solver, "time limit")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, receiver:
        process = context.Process(target=_work, args=(case, solver, folder, sender))
        process.start()
        sender.close()
        try:
            # Each stage of the work ends in a report, and has the whole limit to itself.
            while receiver.poll(time_limit):
                run = receiver.recv()
        except EOFError:
            process.join()
            if process.exitcode and run.outcome == "time limit":
                run = run._replace(outcome="crashed")
        finally:
            process.kill()
            process.join()
    return run


def _work(case: Case, name: str, folder: str, sender: Connection) -> None:
    os.chdir(folder)  # CasADi's jit writes here
    os.environ |= {"CASADI_PENALTY_CACHE": folder, "OMP_NUM_THREADS": "1"}
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    run = Run(case.group, case.name, name, "time limit")
    try:
        _load_libraries(name)
        instance = contestants.prepare(name, case.build())
        if instance is None:
            sender.send(run._replace(outcome=NOT_APPLICABLE))
            return
        arguments = {key: ca.DM(value) for key, value in instance.arguments.items()}
        sender.send(run)

        began = time.perf_counter()
        solver = contestants.build(name, instance)
        built = time.perf_counter()
        answer = solver(**arguments)
        times = [time.perf_counter() - built]
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        sender.send(run)

        stats, verdict = solver.stats(), check(instance, answer)
        outcome = SOLVED if verdict.error <= 1 else "inaccurate" if verdict.error <= _FALSE else FALSE_SUCCESS
        outcome = outcome if stats["success"] else "failed"
        iterations, first = stats.get("iter_count", 0), built - began + times[0]
        run = Run(*run[:3], outcome, verdict.objective, iterations, first, times[0], megabytes)
        sender.send(run)
        while outcome == SOLVED and len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
            began = time.perf_counter()
            solver(**arguments)
            times.append(time.perf_counter() - began)
        sender.send(run._replace(seconds=min(times), **_effort(solver.stats())))
    except Exception as error:
        sender.send(run._replace(outcome=f"error: {(str(error) or repr(error)).splitlines()[-1][:100]}"))


def _effort(stats: dict[str, Any]) -> dict[str, float]:
    if "t_wall_subproblem" not in stats:
        return {}
    model = sum(stats[f"t_wall_nlp_{part}"] for part in ("fg", "jac_fg", "hess_l"))
    return {
        "factorisations": stats["n_call_factorisation"],
        "in_subproblem": stats["t_wall_subproblem"] / stats["t_wall_total"],
        "in_model": model / stats["t_wall_total"],
    }


def _load_libraries(name: str) -> None:
    """Solve a tiny problem, so that loading shared libraries is not counted against any solver."""
    instance = Case("", "hs071", MODELS / "hock_schittkowski.py").build()
    with suppress(RuntimeError):
        contestants.build(name.partition("-")[0], instance)(**instance.arguments)
