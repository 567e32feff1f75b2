"""One solver on one problem, in a process of its own: it may crash or hang, and its memory is its own."""

from __future__ import annotations

import itertools
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol

import casadi as ca
import contestants
from cases import Instance
from check import check

SOLVED, FALSE_SUCCESS, NOT_APPLICABLE = "solved", "false success", "not applicable"
# A claimed success this many times outside the check's limits is false, and not merely inaccurate.
_FALSE = 100
_REPEATS, _REPEAT_SECONDS = 5, 0.25
_LOOP_STEPS = 60
# Seconds for building a problem, or checking an answer.
_PATIENCE = 120
_HERE = os.path.dirname(os.path.abspath(__file__))


class Buildable(Protocol):
    @property
    def group(self) -> str: ...
    @property
    def name(self) -> str: ...
    def build(self) -> Instance: ...


class Run(NamedTuple):
    group: str
    problem: str
    solver: str
    outcome: str
    objective: float = math.nan
    iterations: int = 0
    # Building the solver, with an empty compile cache, and its first solve.
    first_seconds: float = math.nan
    # The best of a few cold solves, or a closed loop's mean step.
    seconds: float = math.nan
    # The process's peak.
    megabytes: float = math.nan
    # Of this solver alone: its count, and the shares of a solve's time.
    factorisations: float = math.nan
    in_subproblem: float = math.nan
    in_model: float = math.nan


def measure(case: Buildable, solver: str, time_limit: float, threads: int = 1) -> Run:
    context = multiprocessing.get_context("forkserver")
    # The server does not inherit sys.path, and skips what it cannot import.
    if _HERE not in (paths := os.environ.get("PYTHONPATH", "").split(os.pathsep)):
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_HERE, *paths]))
    context.set_forkserver_preload(["run", "warm"])
    receiver, sender = context.Pipe(duplex=False)
    run = Run(case.group, case.name, solver, "time limit")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, receiver:
        process = context.Process(target=_work, args=(case, solver, threads, folder, sender))
        process.start()
        sender.close()
        try:
            # Each stage of the work ends in a report. The second is the first answer.
            limits = itertools.chain([_PATIENCE, time_limit], itertools.repeat(_PATIENCE + time_limit))
            while receiver.poll(next(limits)):
                run = receiver.recv()
        except EOFError:
            process.join()
            if process.exitcode and run.outcome == "time limit":
                run = run._replace(outcome="crashed")
        finally:
            process.kill()
            process.join()
    return run


def _work(case: Buildable, name: str, threads: int, folder: str, sender: Connection) -> None:
    os.chdir(folder)  # CasADi's jit writes here
    os.environ |= {"CASADI_PENALTY_CACHE": folder, "OMP_NUM_THREADS": str(threads)}
    run = Run(case.group, case.name, name, "time limit")
    try:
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

        outcome, objective = _judge(instance, solver, answer)
        iterations, first = solver.stats().get("iter_count", 0), built - began + times[0]
        run = Run(*run[:3], outcome, objective, iterations, first, times[0], megabytes)
        if instance.plant:
            sender.send(_closed_loop(run, instance, solver, answer))
            return
        sender.send(run)
        while outcome == SOLVED and len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
            began = time.perf_counter()
            solver(**arguments)
            times.append(time.perf_counter() - began)
        sender.send(run._replace(seconds=min(times), **_effort(solver.stats())))
    except Exception as error:
        sender.send(run._replace(outcome=f"error: {(str(error) or repr(error)).splitlines()[-1][:100]}"))


def _judge(instance: Instance, solver: ca.Function, answer: dict[str, Any]) -> tuple[str, float]:
    objective, error = check(instance, answer)
    outcome = SOLVED if error <= 1 else "inaccurate" if error <= _FALSE else FALSE_SUCCESS
    return outcome if solver.stats()["success"] else "failed", objective


def _closed_loop(run: Run, instance: Instance, solver: ca.Function, answer: dict[str, Any]) -> Run:
    """The time is the mean step's, and the outcome the first that is not a success."""
    assert instance.plant
    arguments, seconds, iterations = {key: ca.DM(value) for key, value in instance.arguments.items()}, 0.0, 0
    for _ in range(_LOOP_STEPS):
        if run.outcome != SOLVED:
            break
        instance.arguments["p"] = instance.plant(answer["x"])
        arguments |= {f"{key}0": answer[key] for key in ("x", "lam_x", "lam_g")}
        arguments["p"] = ca.DM(instance.arguments["p"])
        began = time.perf_counter()
        answer = solver(**arguments)
        seconds += time.perf_counter() - began
        iterations += solver.stats().get("iter_count", 0)
        run = run._replace(outcome=_judge(instance, solver, answer)[0])
    return run._replace(seconds=seconds / _LOOP_STEPS, iterations=round(iterations / _LOOP_STEPS))


def _effort(stats: dict[str, Any]) -> dict[str, float]:
    if "t_wall_subproblem" not in stats:
        return {}
    model = sum(stats[f"t_wall_nlp_{part}"] for part in ("fg", "jac_fg", "hess_l"))
    return {
        "factorisations": stats["n_call_factorisation"],
        "in_subproblem": stats["t_wall_subproblem"] / stats["t_wall_total"],
        "in_model": model / stats["t_wall_total"],
    }
