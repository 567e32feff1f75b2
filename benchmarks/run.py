"""Benchmark casadi_penalty beside the solvers that come with CasADi, checking every answer.

python benchmarks/run.py
python benchmarks/run.py --nl my_models/ --sections problems --solvers penalty ipopt
"""

from __future__ import annotations

import argparse
import csv
import itertools
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Every solver gets one thread. The libraries read this when they are loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import casadi as ca
import cases
import contestants
import evaluation
import factorisation
import many_solves
import mpc_steps
import tables
from measure import Run, measure
from tqdm import tqdm

import casadi_penalty

SECTIONS = ["problems", "growth", "evaluation", "factorisation", "batch", "mpc"]
# Uno and sqpmethod need minutes on long horizons.
_LONG_HORIZON = ("penalty", "ipopt", "fatrop")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--nl", type=Path, nargs="+", default=[], metavar="FOLDER", help="also solve the .nl files in these")
    add("--units", action="store_true", help="solve each problem again with random units")
    add("--only", nargs="+", metavar="PROBLEM", help="solve only the problems with these names")
    add("--sections", nargs="+", choices=SECTIONS, default=SECTIONS, help="default: all")
    add(
        "--solvers", nargs="+", choices=contestants.ALL, default=contestants.DEFAULT, metavar="SOLVER",
        help=f"of {', '.join(contestants.ALL)}; -c is compiled; ratios are to the first",
    )  # fmt: skip
    add("--time-limit", type=float, default=20, metavar="SECONDS", help="for a first answer; default: 20")
    add(
        "--steps", type=int, nargs="+", default=[100, 1000, 10_000], help="the horizons of the growth section"
    )
    add("--batch", type=int, default=300, metavar="SOLVES", help="the size of the batch section")
    add(
        "--output",
        type=Path,
        default=Path("benchmark-results"),
        metavar="FOLDER",
        help="default: %(default)s",
    )
    options = parser.parse_args()

    for folder in options.nl:
        if not folder.is_dir() or not cases.in_folder(folder):
            parser.error(f"{folder} is not a folder with .nl files")
    options.cases = [*cases.in_models(), *itertools.chain(*map(cases.in_folder, options.nl))]
    if options.only:
        for name in set(options.only) - {case.name for case in options.cases}:
            parser.error(f"there is no problem named {name}")
        options.cases = [case for case in options.cases if case.name in options.only]
    if options.units:
        options.cases += cases.with_other_units(options.cases)
    for name in itertools.filterfalse(contestants.available, options.solvers):
        print(f"Leaving out {name}, which CasADi {ca.__version__} does not have here.", file=sys.stderr)
    options.solvers = list(filter(contestants.available, dict.fromkeys(options.solvers)))
    if not options.solvers:
        parser.error("none of these solvers is available")
    return options


def race(problems: list[cases.Case], solvers: list[str], time_limit: float, record: Path) -> list[Run]:
    runs = []
    with record.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(Run._fields)
        for case, solver in (
            bar := tqdm(list(itertools.product(problems, solvers)), leave=False, disable=None)
        ):
            bar.set_postfix_str(f"{case.name}, {solver}")
            runs.append(measure(case, solver, time_limit))
            writer.writerow(runs[-1])
    return runs


def report(options: argparse.Namespace) -> Iterator[str]:
    versions = f"casadi_penalty {casadi_penalty.__version__}, CasADi {ca.__version__}"
    yield f"{versions}, Python {platform.python_version()}; {processor()}, {os.cpu_count()} cores."
    if "problems" in options.sections:
        runs = race(options.cases, options.solvers, options.time_limit, options.output / "problems.csv")
        tables.draw_profile(runs, options.output / "profile.png")
        yield from ("## Problems", tables.details(runs), tables.losses(runs), tables.summary(runs))
        yield tables.effort(runs)
    if "growth" in options.sections:
        path = cases.MODELS / "cart_pole.py"
        problems = [cases.Case("Growth", f"cart_pole, {steps} steps", path, steps) for steps in options.steps]
        solvers = [name for name in options.solvers if name.startswith(_LONG_HORIZON)]
        runs = race(problems, solvers, 6 * options.time_limit, options.output / "growth.csv")
        yield from ("## Growth with the horizon", tables.growth(runs))
    if "evaluation" in options.sections:
        yield from ("## Evaluation", evaluation.by_codegen(), evaluation.conversions())
    if "factorisation" in options.sections:
        yield from ("## Factorisation", factorisation.table())
    if "batch" in options.sections:
        yield from ("## Many solves", many_solves.gain(options.batch))
    if "mpc" in options.sections:
        yield from ("## MPC steps", mpc_steps.table(mpc_steps.step_times()))


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def main() -> None:
    options = parse()
    options.output.mkdir(parents=True, exist_ok=True)
    with (options.output / "report.md").open("w", encoding="utf-8") as file:
        for part in filter(None, report(options)):
            for stream in (sys.stdout, file):
                print(part, end="\n\n", file=stream, flush=True)
    print(f"The report, every run and the performance profile are in {options.output}.")


if __name__ == "__main__":
    main()
