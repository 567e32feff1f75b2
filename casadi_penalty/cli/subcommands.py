"""`casadi-penalty solve`, `export` and `run`, and their flags."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from casadi_penalty import __version__, plot
from casadi_penalty.cli import export, script
from casadi_penalty.cli.ampl_options import IN_TEXT
from casadi_penalty.cli.model_file import ModelFile, load
from casadi_penalty.cli.report import Report, solve_file
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.sampled import names_of
from casadi_penalty.control.transcription.method import METHODS, SETTINGS
from casadi_penalty.control.transcription.transcription import UNKNOWNS
from casadi_penalty.files import write_file
from casadi_penalty.sqp.options import DECLARED

_OCP_FLAGS: dict[str, tuple[type, str]] = {
    "method": (str, f"One of {', '.join(METHODS)}. With no method and no grid, both are chosen."),
    "grid": (int, "The number of intervals."),
    "degree": (int, "Collocation points in an interval, for radau and legendre."),
    "integrator": (str, "For shooting: rk4, or the name of a CasADi integrator."),
    "substeps": (int, "Integration steps in an interval, for shooting."),
    "constant_controls": (bool, "Hold the controls over each interval, for collocation."),
    "mesh_tol": (float, "Refine the mesh until its errors are below this."),
    "max_intervals": (int, "Refine to no more intervals than this."),
    "max_refinements": (int, "Refine no more often than this."),
}


def run(arguments: Sequence[str]) -> bool:
    """Return whether the subcommand succeeded."""
    command = _parser().parse_args(arguments)
    return command.run(command)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "casadi-penalty",
        description="An exact-penalty SQP solver for CasADi models.",
        epilog="AMPL, Pyomo and JuMP call it as `%(prog)s STUB -AMPL [name=value ...]`; see `%(prog)s -?`.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="Run a Python script with this solver in IPOPT's place.")
    run.add_argument("script", type=Path, metavar="SCRIPT")
    run.add_argument("arguments", nargs=argparse.REMAINDER, default=[], help="The script's own arguments.")
    run.set_defaults(run=lambda command: script.run(command.script, command.arguments))
    solve = commands.add_parser(
        "solve", help="Solve the model in a file.", usage="%(prog)s FILE [options]", allow_abbrev=False
    )
    solve.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="A .nl file, or a .py file with an Ocp, an Opti or an nlp dict.",
    )
    solve.add_argument(
        "--plot", type=Path, metavar="IMAGE", help="Draw the convergence, and any trajectories."
    )
    solve.add_argument("--output", type=Path, metavar="JSON", help="Write the solution.")
    solve.set_defaults(run=_solve)
    _add_flags(solve, _OCP_FLAGS)
    controller = commands.add_parser(
        "export",
        help="Write an Ocp's real-time controller as C++.",
        usage="%(prog)s FILE FOLDER [options]",
        allow_abbrev=False,
    )
    export.add_arguments(controller)
    controller.set_defaults(run=_export)
    _add_flags(controller, {name: flag for name, flag in _OCP_FLAGS.items() if name not in export.REFINEMENT})
    return parser


def _add_flags(parser: argparse.ArgumentParser, ocp_flags: dict[str, tuple[type, str]]) -> None:
    solver_flags = {
        name: (type(DECLARED[name].default), DECLARED[name].metadata["meaning"]) for name in IN_TEXT
    }
    for title, flags in (("for an Ocp", ocp_flags), ("for the solver", solver_flags)):
        group = parser.add_argument_group(title)
        for name, (kind, meaning) in flags.items():
            how: dict[str, Any] = {"type": kind, "metavar": {int: "N", float: "X", str: "NAME"}.get(kind)}
            if kind is bool:
                how = {"action": argparse.BooleanOptionalAction}
            group.add_argument("--" + name.replace("_", "-"), help=meaning.replace("%", "%%"), **how)


def _export(command: argparse.Namespace) -> bool:
    file = load(command.file)
    return export.write(command, file, _options(file, command))


def _solve(command: argparse.Namespace) -> bool:
    _check_outputs(command)
    file = load(command.file)
    options = _options(file, command)
    report = solve_file(file, options)
    if options["print_level"]:
        if report.trajectory is not None:
            print(report.trajectory)
        elif getattr(file.model, "maximise", False):
            print(f"Maximised objective: {report.objective:.10g}. The figures above are for its negative.")
    if command.output:
        write_file(command.output, report.json())
    if command.plot:
        _draw(report, command.file.name, command.plot)
    refinement = report.trajectory and report.trajectory.refinement
    if not report.stats["success"]:
        print(f"casadi-penalty: {report.stats['return_status']}. {report.message}", file=sys.stderr)
    elif refinement and not refinement.met:
        print(f"casadi-penalty: {refinement.message}", file=sys.stderr)
    else:
        return True
    return False


def _check_outputs(command: argparse.Namespace) -> None:
    """Find out before a long solve, not after it."""
    for path in filter(None, (command.plot, command.output)):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"Cannot write {path}: {'it is a folder' if path.is_dir() else 'no such folder'}."
            )
        if path.resolve() == command.file.resolve():
            raise ValueError(f"Cannot write {path}: it is the model.")
    if command.plot and command.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"Cannot write {command.plot}: give it the ending .png, .pdf, .svg or .jpg.")


def _options(file: ModelFile, command: argparse.Namespace) -> dict[str, Any]:
    """Return the file's options, overridden by the command's."""
    given: dict[str, Any] = {name: getattr(command, name, None) for name in (*_OCP_FLAGS, *IN_TEXT)}
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() & _OCP_FLAGS.keys():
        if not isinstance(file.model, Ocp):
            raise ValueError(f"--{name.replace('_', '-')} is for an Ocp, and {command.file} has none.")
    # The file's settings for its own method may mean nothing to another.
    stale = set(SETTINGS) - set(METHODS.get(given.get("method", ""), SETTINGS))
    return (
        {"print_level": 2}
        | {name: value for name, value in file.options.items() if name not in stale}
        | given
    )


def _draw(report: Report, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    solution = report.trajectory
    if solution is None:
        figure = Figure((6.4, 7.2), layout="constrained")
        plot.convergence(report.stats, figure.subplots(3, sharex=True))
    else:
        rows = len(names_of(solution, *UNKNOWNS))
        figure = Figure((12.8, max(7.2, 1.1 * rows)), layout="constrained")
        halves = figure.add_gridspec(1, 2)
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        plot.convergence(report.stats, left.subplots(3, sharex=True))
        plot.trajectories(solution, axes=right.subplots(rows, sharex=True))
    figure.suptitle(f"{title}: {report.stats['return_status']}", parse_math=False)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_file(path, image.getvalue())
