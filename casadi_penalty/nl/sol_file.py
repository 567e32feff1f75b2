"""The .sol file, in which a solver answers a .nl file. Its text form answers a binary file too."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nl.header import Header
from casadi_penalty.nl.reader import NlFile, NlModel, other_sign
from casadi_penalty.sqp.result import Point, Status

# AMPL reads the hundreds: solved, infeasible (2), unbounded (3), a limit (4) or a failure (5). Pyomo's APPSI
# reads the words, which are IPOPT's.
ENDINGS = {
    Status.SOLVED: (0, "Optimal Solution Found."),
    Status.ACCEPTABLE: (1, "Solved To Acceptable Level."),
    Status.INFEASIBLE: (200, "Problem may be infeasible."),
    Status.DIVERGING: (300, "Iterates diverging; problem might be unbounded."),
    Status.MAX_ITER: (400, "Maximum Number of Iterations Exceeded."),
    Status.MAX_TIME: (402, "Maximum CPU Time Exceeded."),
    Status.USER_STOP: (403, "Stopped by the user."),
    Status.STALLED: (500, "No step makes progress."),
    Status.INVALID_NUMBER: (550, "Invalid number in the model."),
}
# A suffix of real numbers on the variables.
_SUFFIX_KIND = 4


def sol_text(file: NlFile, status: Status, summary: str, explanation: str, point: Point) -> str:
    """APPSI counts lines from the top, so the message has two, as IPOPT's does."""
    (code, words), model = ENDINGS[status], file.model
    lines = [summary, " ".join([words, *explanation.split()]), "", *_counts(file.header)]
    lines += map(repr, other_sign(_finite(point.lam_g), model.maximise).tolist())
    lines += map(repr, point.x.tolist())
    lines.append(f"objno 0 {code}")
    lines += _bound_duals(model, _finite(point.lam_x))
    return "\n".join(lines) + "\n"


def _counts(header: Header) -> list[str]:
    """Repeat the header's options, and give the numbers of duals and of values."""
    count = int(header.options[0]) if header.options else 0
    options, after = header.options[1 : count + 1], header.options[count + 1 :]
    if len(options) < 3:  # Pyomo and JuMP cannot read a file with fewer
        options, after = ["1", "1", "0"], []
    # When the second option is 3, a tolerance follows. It counts as two options, and comes last.
    tolerance = (after[:1] or ["0"]) if options[1] == "3" else []
    sizes = header.rows, header.rows, header.variables, header.variables
    return ["Options", str(len(options) + 2 * len(tolerance)), *options, *map(str, sizes), *tolerance]


def _bound_duals(model: NlModel, lam_x: Vector) -> Iterator[str]:
    """Give them IPOPT's names, the only ones that JuMP reads, and its order, which APPSI expects."""
    sides = ("ipopt_zU_out", "ubx", np.maximum(lam_x, 0)), ("ipopt_zL_out", "lbx", np.minimum(lam_x, 0))
    for name, bound, multipliers in sides:
        duals, limits = other_sign(multipliers, model.maximise).tolist(), model.arguments[bound].tolist()
        # Zeros are written too, since scripts look up the entry of every variable that has the bound.
        bounded = [k for k in range(len(duals)) if math.isfinite(limits[k])]
        yield f"suffix {_SUFFIX_KIND} {len(bounded)} {len(name) + 1} 0 0"
        yield name
        yield from (f"{k} {duals[k]!r}" for k in bounded)


def _finite(multipliers: Vector) -> Vector:
    return np.where(np.isfinite(multipliers), multipliers, 0.0)
