"""AMPL's solver protocol, which Pyomo and JuMP speak too: read STUB.nl, solve, and write STUB.sol."""

from __future__ import annotations

import locale
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from casadi_penalty import __version__
from casadi_penalty.arrays import Vector
from casadi_penalty.cli import ampl_options
from casadi_penalty.files import write_file
from casadi_penalty.nl.reader import NlModel, other_sign, read_file
from casadi_penalty.nl.records import NlError
from casadi_penalty.nl.sol_file import ENDINGS, sol_text
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.options import DECLARED, Options
from casadi_penalty.sqp.result import Point, Result, Status

_NAME = f"casadi-penalty {__version__}"
_USAGE = """usage: casadi-penalty [flags] STUB[.nl] [-AMPL] [name=value ...]

  -AMPL, -s  write STUB.sol
  -v         show the version
  -=         list the options
  -?         show this"""
# -e keeps other solvers from echoing their options, which this one never does.
_FLAGS = ("-AMPL", "-s", "-v", "-=", "-?", "-e", "--", "--version")
# The bits of `wantsol`.
_WRITE, _SHOW_VALUES, _SHOW_DUALS, _QUIET = 1, 2, 4, 8


def is_call(arguments: Sequence[str]) -> bool:
    if not arguments or arguments[0] in ("solve", "export", "run"):
        return list(arguments[1:2]) == ["-AMPL"]
    first = arguments[0]
    if first == "--version":
        return Path(sys.argv[0]).stem == "penalty"
    return "-AMPL" in arguments or first in _FLAGS or _files(first)[0].is_file() or first.endswith(".nl")


def serve(arguments: Sequence[str]) -> None:
    """A solve that fails is told in the .sol file. Only a bad file or option raises."""
    flags = {word for word in arguments if word in _FLAGS}
    words = [word for word in arguments if word not in _FLAGS]
    if "-v" in flags:
        print(f"{_NAME} (CasADi {ca.__version__})")
    elif "--version" in flags:
        # Pyomo's newer interfaces to IPOPT take a program only if this starts with IPOPT's name and version.
        print(f"Ipopt 3.14.0 protocol, spoken by {_NAME}")
    elif "-=" in flags:
        for name in ampl_options.IN_TEXT:
            print(f"{name:34}{DECLARED[name].metadata['meaning']}")
        print(
            f"{'wantsol':34}Without -AMPL, a sum of: 1 write .sol, 2 show values, 4 show duals, 8 no message."
        )
        print("IPOPT's options are taken too.")
    elif "-?" in flags:
        print(_USAGE)
    elif not words:
        raise ValueError(f"no model was named.\n{_USAGE}")
    else:
        nl, sol = _files(words[0])
        if flags & {"-AMPL", "-s"}:
            sol.unlink(missing_ok=True)  # an earlier answer must not pass for this one's
        options, wantsol, ignored = ampl_options.read(words[1:])
        if ignored:
            print(f"{_NAME} ignores these options: {', '.join(ignored)}.")
        wantsol = _WRITE | _QUIET if "-AMPL" in flags else wantsol | _WRITE * ("-s" in flags)
        _answer(nl, sol, options, wantsol)


def _files(stub: str) -> tuple[Path, Path]:
    """A stub may hold dots, and may be given with its ending."""
    if stub.lower().endswith(".nl") and not Path(f"{stub}.nl").is_file():
        return Path(stub), Path(f"{stub[:-3]}.sol")
    return Path(f"{stub}.nl"), Path(f"{stub}.sol")


def _answer(nl: Path, sol: Path, options: Options, wantsol: int) -> None:
    try:
        file = read_file(nl)
    except NlError as error:
        raise NlError(_with_hint(str(error), nl)) from None
    model = file.model
    status, figures, explanation, point = _solve(model, options)
    summary, explanation = f"{_NAME}: {status}{figures}", _with_hint(explanation, nl)
    point = file.complementarity.in_file(point)
    if wantsol & _WRITE:
        # Pyomo reads it in the locale's encoding.
        text = sol_text(file, status, summary, explanation, point).replace("\n", os.linesep)
        write_file(sol, text.encode(locale.getpreferredencoding(False), "replace"))
    if not wantsol & _QUIET:
        print(f"{summary}\n{explanation}".rstrip())
    if wantsol & _SHOW_VALUES:
        _show("variable", "value", model.variable_names, point.x)
    if wantsol & _SHOW_DUALS:
        _show("constraint", "dual value", model.row_names, other_sign(point.lam_g, model.maximise))


def _with_hint(message: str, nl: Path) -> str:
    """A place in the file must not be mistaken for an index of the user's own x."""
    if nl.with_suffix(".col").is_file() or not re.search(r"\b[xg]\[\d+\]", message):
        return message
    return (
        f"{message}\nx[k] and g[k] count the .nl file's variables and constraints. For your own names, solve"
        " with symbolic_solver_labels=True in Pyomo, or set `option auxfiles rc;` in AMPL."
    )


def _solve(model: NlModel, options: Options) -> tuple[Status, str, str, Point]:
    """Return the status, the figures that follow it, why the solve failed, and the point."""
    given = model.arguments
    # `nlpsol` takes crossed bounds for a mistake. A modelling system expects to hear "infeasible".
    for names, lower, upper in (
        (model.variable_names, given["lbx"], given["ubx"]),
        (model.row_names, given["lbg"], given["ubg"]),
    ):
        for k in np.flatnonzero(lower > upper):
            why = f"The lower bound of {names[k]}, {lower[k]:g}, is above its upper bound, {upper[k]:g}."
            rows = np.zeros(len(model.row_names))
            start = Point(given["x0"], math.nan, rows, np.zeros_like(given["x0"]), rows)
            return Status.INFEASIBLE, "", why, start
    result = LastSolver().solve(model.problem, options, None, **given)
    objective = model.objective(result.point.f)
    if options.print_level:
        if model.maximise:
            print(f"Maximised objective: {objective:.10g}. The figures above are for its negative.")
        _print_totals(result)
    figures = f"; objective {objective:.10g}; {result.iter_count} iterations"
    return result.status, figures, "" if result.success else result.message, result.point


def _print_totals(result: Result) -> None:
    """Pyomo and IDAES look for these lines of IPOPT's log."""
    print(f"\nNumber of Iterations....: {result.iter_count}")
    print(f"Total seconds in {_NAME} = {result.effort['t_wall_total']:.3f}")
    print(f"EXIT: {ENDINGS[result.status][1]}")


def _show(kind: str, title: str, names: Sequence[str], values: Vector) -> None:
    width = max(map(len, [kind, *names])) + 2
    print(f"\n{kind:{width}}{title}")
    for name, value in zip(names, values.tolist(), strict=False):
        print(f"{name:{width}}{value!r}")
