"""Time the steps of closed loops, from handing over the state to receiving the control."""

from __future__ import annotations

import ctypes
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casadi import DM, cos, pi, sin, sumsqr, tan

from casadi_penalty import Mpc, Ocp


class Loop(NamedTuple):
    ocp: Ocp
    states: list[Any]
    intervals: int
    start: list[float]
    # The standard deviation of what is added to each state at each step.
    noise: float


class StepTimes(NamedTuple):
    loop: str
    mode: str
    # In seconds. The first step, from no plan, is not among the median and the worst.
    median: float
    worst: float


def balancing_pole() -> Loop:
    ocp = Ocp(T=2)
    cart, angle = ocp.state("cart", bounds=(-2, 2)), ocp.state("angle")
    rates, push = ocp.state("rates", 2), ocp.control("push", bounds=(-12, 12))
    ocp.set_der(cart, rates[0])
    ocp.set_der(angle, rates[1])
    ocp.set_der(rates, [push, -2 * (push * cos(angle) + 9.81 * sin(angle))])
    error = cart**2 + 10 * (angle - pi) ** 2 + 0.1 * sumsqr(rates)
    ocp.add_objective(ocp.integral(error + 0.01 * push**2) + ocp.at_tf(error))
    ocp.set_guess(angle, pi)
    return Loop(ocp, [cart, angle, rates], 40, [0.3, 2.7, 0, 0], 0.01)


def car_round_a_post() -> Loop:
    ocp = Ocp(T=3)
    place, heading, speed = ocp.state("place", 2), ocp.state("heading"), ocp.state("speed")
    steering, throttle = ocp.control("steering", bounds=(-0.4, 0.4)), ocp.control("throttle", bounds=(-2, 2))
    ocp.set_der(place, [speed * cos(heading), speed * sin(heading)])
    ocp.set_der(heading, speed * tan(steering) / 2.7)
    ocp.set_der(speed, throttle)
    ocp.subject_to(sumsqr(place - DM([35, -0.5])) >= 4, soft=100)
    ocp.add_objective(ocp.integral(place[1] ** 2 + (speed - 7) ** 2 + 5 * steering**2 + 0.2 * throttle**2))
    return Loop(ocp, [place, heading, speed], 30, [0, 1, 0, 4], 0.005)


LOOPS: list[Callable[[], Loop]] = [balancing_pole, car_round_a_post]
_REPLAYS = 5


def step_times(steps: int = 200) -> list[StepTimes]:
    """Run every loop in every mode."""
    rows = []
    for build in LOOPS:
        for mode, real_time in (("converged", False), ("real time", True)):
            loop = build()
            mpc = Mpc(loop.ocp, grid=loop.intervals, real_time=real_time, codegen="on")
            states = _closed_loop(loop, mpc, steps)
            modes = {mode: (None, mpc.step)}
            if real_time:
                modes["real time, after prepare"] = (mpc.prepare, mpc.step)
            for name, calls in modes.items():
                rows.append(StepTimes(build.__name__, name, *_replay(mpc.reset, *calls, states)))
        rows += [StepTimes(build.__name__, *row) for row in _exported(mpc, states)]
    return rows


def _closed_loop(loop: Loop, mpc: Mpc, steps: int) -> list[np.ndarray]:
    """Return the states. The plant is the controller's own prediction, plus seeded noise."""
    states, random = [np.array(loop.start, float)], np.random.default_rng(0)
    for _ in range(steps):
        mpc.step(states[-1])
        # Just short of the mesh point, the sample is the integrated state and not the unknown.
        predicted = mpc.solution.sample(loop.states, mpc.solution.t[0] + mpc.dt * (1 - 1e-9))
        states.append(predicted + random.normal(0, loop.noise, len(predicted)))
    return states


def _replay(
    reset: Callable[[], object],
    prepare: Callable[[], object] | None,
    step: Callable[[Any], object],
    states: list[Any],
) -> tuple[float, float]:
    """Each step counts with its best time of a few runs, which leaves out the system's interruptions."""
    seconds = np.zeros((_REPLAYS, len(states)))
    for run in seconds:
        reset()
        for k, state in enumerate(states):
            if prepare:
                prepare()
            began = time.perf_counter()
            step(state)
            run[k] = time.perf_counter() - began
    best = seconds.min(axis=0)[1:]
    return float(np.median(best)), float(best.max())


def _exported(mpc: Mpc, states: list[np.ndarray]) -> Iterator[tuple[str, float, float]]:
    """Build the export with CMake, as its README says, and call it through ctypes."""
    if not shutil.which("cmake"):
        print("Leaving out the exported controller, which needs CMake.", file=sys.stderr)
        return
    mpc.reset()
    control = (ctypes.c_double * len(mpc.step(states[0])))()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, built = Path(folder, "source"), Path(folder, "built")
        mpc.export(source, "timed", state=states[0])
        configure = ["-S", source, "-B", built, "-DTIMED_NATIVE=ON", "-DBUILD_SHARED_LIBS=ON"]
        for arguments in (configure, ["--build", built, "--target", "timed"]):
            subprocess.run(["cmake", *arguments], check=True, stdout=subprocess.DEVNULL)
        library = ctypes.CDLL(str(next(built.glob("libtimed.*"))))
        library.timed_create.restype = ctypes.c_void_p
        handle = ctypes.c_void_p(library.timed_create())
        given = [np.ctypeslib.as_ctypes(state) for state in states]
        reset, prepare = partial(library.timed_reset, handle), partial(library.timed_prepare, handle)
        for mode, before in (("exported", None), ("exported, after prepare", prepare)):
            yield mode, *_replay(reset, before, lambda x: library.timed_step(handle, x, control), given)
        library.timed_destroy(handle)


def table(rows: list[StepTimes]) -> str:
    lines = ["| Loop | Mode | Median, µs | Worst, µs |", "|---|---|---:|---:|"]
    lines += [f"| {row.loop} | {row.mode} | {1e6 * row.median:.0f} | {1e6 * row.worst:.0f} |" for row in rows]
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(step_times()))
