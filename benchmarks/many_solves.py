"""What solve_many gains from more cores, on cart-pole swing-ups from seeded random guesses."""

from __future__ import annotations

import time

import loky
import numpy as np
from cases import MODELS, Case
from tables import table

import casadi_penalty


def gain(count: int) -> str:
    nlp, arguments, *_ = Case("", "", MODELS / "cart_pole.py", 100).build()
    solver = casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0, "codegen": "on"})
    guess = arguments.pop("x0")
    batch = {"x0": guess + np.random.default_rng(0).normal(0, 0.1, (count, len(guess)))}
    rows, alone = [], 0.0
    for workers in sorted({1, 2, loky.cpu_count()}):
        for processes in ("started for the batch", "already running") if workers > 1 else ("none",):
            began = time.perf_counter()
            outcomes = casadi_penalty.solve_many(solver, batch, workers=workers, **arguments)
            seconds = time.perf_counter() - began
            alone = alone or seconds
            solved = f"{sum(outcome.success for outcome in outcomes)} of {count}"
            rows.append([workers, processes, solved, f"{seconds:.2f}", f"{alone / seconds:.2f}"])
    return table(["Workers", "Processes", "Succeeded", "Seconds", "Gain"], rows)
