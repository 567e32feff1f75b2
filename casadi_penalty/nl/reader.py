"""From a .nl file, and the .row and .col files beside it, to a problem."""

from __future__ import annotations

import itertools
import os
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, SupportsFloat

import casadi as ca

from casadi_penalty.arrays import Vector
from casadi_penalty.model.problem import Problem
from casadi_penalty.nl.complementarity import Complementarity
from casadi_penalty.nl.header import Header, read_header
from casadi_penalty.nl.records import NlError, Records, TextRecords, decode
from casadi_penalty.nl.segments import Segments


@dataclass(frozen=True, eq=False, repr=False)
class NlModel:
    """What `read_nl` returns. Solve it with `nlpsol(name, "penalty", model.nlp)(**model.arguments)`."""

    # x, f and g. Always a minimisation: where the file maximises, f is minus its objective.
    nlp: dict[str, Any]
    # x0, lbx, ubx, lbg and ubg, and lam_g0 and lam_x0 if the file has initial duals.
    arguments: dict[str, Vector]
    maximise: bool
    variable_names: list[str]
    row_names: list[str]

    def objective(self, f: SupportsFloat) -> float:
        """Turn a value of `nlp["f"]` into the file's own objective."""
        return 0.0 - float(f) if self.maximise else float(f)

    @cached_property
    def problem(self) -> Problem:
        """The model with its names. `nlpsol` takes it in place of `nlp`, and words its messages with them."""
        return Problem.from_nlp(self.nlp, self.variable_names.__getitem__, self.row_names.__getitem__)

    def __repr__(self) -> str:
        sense = "maximise" if self.maximise else "minimise"
        return f"NlModel({sense}, {len(self.variable_names)} variables, {len(self.row_names)} constraints)"


def read_nl(path: str | os.PathLike[str]) -> NlModel:
    """Read a text or binary .nl file. Its first objective is used. Raises `NlError` for a bad file."""
    return read_file(Path(path)).model


class NlFile(NamedTuple):
    """A model, and what it takes to answer in the terms of its file."""

    model: NlModel
    header: Header
    complementarity: Complementarity


def read_file(path: Path) -> NlFile:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise NlError(f"{path}: {error.strerror}.") from None
    header, records = read_header(str(path), content)
    n, m = header.variables, header.rows
    variable_names = _names(path, ".col", n, n) or [f"x[{index}]" for index in range(n)]
    named = m + header.logical_rows
    row_names = _names(path, ".row", named, named + header.objectives)[:named]
    row_names = row_names or [f"g[{index}]" for index in range(m)]
    _refuse_integers(path, header, variable_names)
    body = Segments(header, records, lambda k: row_names[k] if 0 <= k < len(row_names) else f"g[{k}]")
    _warn_if_unfinished(records, content)

    tape = body.tape
    f = tape.fold(ca.OP_ADD, body.objectives[0] if body.objectives else [])
    outputs = [tape.apply(ca.OP_NEG, f) if body.maximise else f]
    outputs += [tape.fold(ca.OP_ADD, terms) for terms in body.rows]
    x = ca.SX.sym("x", n)
    values = tape.build(x, outputs)
    (lbx, ubx), (lbg, ubg) = body.variable_bounds, body.row_bounds
    arguments = {"x0": body.x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    for name, duals in (("lam_g0", body.duals), ("lam_x0", body.bound_duals)):
        if duals is not None:
            arguments[name] = other_sign(duals, body.maximise)
    complementarity = Complementarity(body.conditions, arguments)
    x, g = complementarity.extended(x, values[1:, :])
    names = complementarity.names(variable_names, row_names[:m])
    model = NlModel({"x": x, "f": values[0], "g": g}, arguments, body.maximise, *names)
    return NlFile(model, header, complementarity)


def other_sign(duals: Vector, maximise: bool) -> Vector:
    """Turn AMPL's duals into CasADi's multipliers, or back.

    A dual is the derivative of the file's objective with respect to a bound; a multiplier is that of −f.
    """
    return duals if maximise else 0.0 - duals


def _names(path: Path, suffix: str, fewest: int, most: int) -> list[str]:
    for spelling in (suffix, suffix.upper(), suffix.title()):
        beside = path.with_suffix(spelling)
        try:
            lines = decode(beside.read_bytes()).split("\n")
        except OSError:
            continue
        names = [name for line in lines if (name := line.strip())]
        if fewest <= len(names) <= most:
            return names
        warnings.warn(f"{beside} is ignored: it has {len(names)} names, not {most}.", stacklevel=4)
        break
    return []


def _refuse_integers(path: Path, header: Header, names: list[str]) -> None:
    if count := sum(map(len, header.integers)):
        shown = [names[index] for index in itertools.islice(itertools.chain(*header.integers), 5)]
        more = f" and {count - len(shown)} more" if count > len(shown) else ""
        raise NlError(
            f"{path}, line 7: integer variables are not supported: {', '.join(shown)}{more}. "
            "Declare them continuous to solve the relaxation."
        )


def _warn_if_unfinished(records: Records, content: bytes) -> None:
    # A file cut inside its last number looks like one whose editor dropped the last line end.
    if isinstance(records, TextRecords) and re.search(rb"[0-9.]\0*\Z", content[-4:]):
        what = "there is no line end, so check that the last number has not been cut short."
        warnings.warn(str(records.error(what)), stacklevel=4)
