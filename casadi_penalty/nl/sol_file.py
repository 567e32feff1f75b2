"""The .sol file, in which a solver answers a .nl file. Its text form answers a binary file too."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nl.header import Header
from casadi_penalty.nl.reader import NlModel, other_sign
from casadi_penalty.sqp.result import Point, Status

# AMPL reads the hundreds: solved, infeasible (2), unbounded (3), a limit (4) or a failure (5).
RESULT_CODES = {
    Status.SOLVED: 0,
    Status.ACCEPTABLE: 1,
    Status.INFEASIBLE: 200,
    Status.DIVERGING: 300,
    Status.MAX_ITER: 400,
    Status.MAX_TIME: 402,
    Status.USER_STOP: 403,
    Status.STALLED: 500,
    Status.INVALID_NUMBER: 550,
}
# A suffix of real numbers on the variables.
_SUFFIX_KIND = 4


def sol_text(header: Header, model: NlModel, status: Status, message: str, point: Point) -> str:
    # An empty line would end the message, and so would, for JuMP, one that starts with "Options".
    first, *rest = filter(str.strip, message.splitlines())
    lines = [first, *(f" {line}".replace(" Options", " options") for line in rest), ""]
    lines += _counts(header)
    lines += map(repr, other_sign(_finite(point.lam_g), model.maximise).tolist())
    lines += map(repr, point.x.tolist())
    lines.append(f"objno 0 {RESULT_CODES[status]}")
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
    """Give them IPOPT's names, the only ones that JuMP reads."""
    sides = ("ipopt_zL_out", "lbx", np.minimum(lam_x, 0)), ("ipopt_zU_out", "ubx", np.maximum(lam_x, 0))
    for name, bound, multipliers in sides:
        duals = other_sign(multipliers, model.maximise).tolist()
        # Zeros are written too, since scripts look up the entry of every variable that has the bound.
        if bounded := [k for k, value in enumerate(model.arguments[bound].tolist()) if math.isfinite(value)]:
            yield f"suffix {_SUFFIX_KIND} {len(bounded)} {len(name) + 1} 0 0"
            yield name
            yield from (f"{k} {duals[k]!r}" for k in bounded)


def _finite(multipliers: Vector) -> Vector:
    return np.where(np.isfinite(multipliers), multipliers, 0.0)
