"""A problem with heavy fill: the best heating of a cube, on one thread and on two, beside IPOPT."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
import tables
from cases import Instance
from measure import SOLVED, measure

_RUNS = [("penalty", 1), ("penalty", 2), ("ipopt", 1)]
_TIME_LIMIT = 3600


class Cube(NamedTuple):
    """Steady conduction with a radiative loss. Each point has a heater, and none may get too hot."""

    side: int
    group: str = "PDE"

    @property
    def name(self) -> str:
        return f"{2 * self.side**3:,}"

    def build(self) -> Instance:
        side, size = self.side, self.side**3
        heat, power = ca.SX.sym("heat", size), ca.SX.sym("power", size)
        # The faces are held at 0, which is the entry after the last.
        number = np.pad(np.arange(size).reshape(side, side, side), 1, constant_values=size)
        padded, inner = ca.vertcat(heat, 0), (slice(1, -1),) * 3
        around = [np.roll(number, way, axis)[inner].ravel() for axis in range(3) for way in (-1, 1)]
        conduction = (side + 1) ** 2 * (6 * heat - sum(padded[own.tolist()] for own in around))
        x, y, z = (np.indices((side,) * 3).reshape(3, -1) + 1) / (side + 1)
        wanted = 1.2 * np.exp(-8 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2))
        nlp = {
            "x": ca.vertcat(heat, power),
            "p": ca.SX.sym("p", 0),
            "f": (ca.sumsqr(heat - wanted) + 1e-4 * ca.sumsqr(power)) / side,
            "g": conduction + 5 * heat**4 - power,
        }
        limits = {"lbx": [-np.inf, 0], "ubx": [0.8, 40], "x0": [0, 0]}
        arguments = {name: np.repeat(np.array(pair, float), size) for name, pair in limits.items()}
        return Instance(nlp, arguments | {"p": np.zeros(0), "lbg": np.zeros(size), "ubg": np.zeros(size)})


def table(variables: Sequence[int]) -> str:
    rows = []
    for count in variables:
        cube = Cube(max(2, round((count / 2) ** (1 / 3))))
        for solver, threads in _RUNS:
            run = measure(cube, solver, _TIME_LIMIT, threads)
            figures = [f"{run.seconds:.2f}", f"{run.first_seconds:.2f}", str(run.iterations)]
            figures += [f"{run.megabytes:.0f}", f"{run.objective:.12g}"]
            shown = figures if run.outcome == SOLVED else [run.outcome, "", "", "", ""]
            rows.append([cube.name, solver, str(threads), *shown])
    heading = ["Variables", "Solver", "Threads", "Solve, s", "First answer, s", "Iterations", "Peak, MB"]
    return tables.table([*heading, "Cost"], rows)
