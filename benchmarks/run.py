"""Benchmark casadi_penalty beside the solvers that come with CasADi, checking every answer.

python benchmarks/run.py
python benchmarks/run.py --nl cute/ --units --jobs 2
python benchmarks/run.py --nl my_models/ --sections problems --solvers penalty ipopt
"""

from __future__ import annotations

import argparse
import csv
import itertools
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

# Every solver gets one thread. The libraries read this when they are loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import casadi as ca
import cases
import closed_loops
import contestants
import evaluation
import factorisation
import heavy
import many_solves
import meshes
import mpc_steps
import pairs
import pde
import tables
from measure import Buildable, Run, measure
from tqdm import tqdm

import casadi_penalty

SECTIONS = [
    "problems",
    "heavy",
    "meshes",
    "pairs",
    "loops",
    "growth",
    "evaluation",
    "factorisation",
    "batch",
    "mpc",
]
# Run only when named, since IPOPT needs many minutes for it.
_EXTRA_SECTIONS = ["pde"]
# The limit on a first answer, in multiples of --time-limit, by the end of a group's name.
_PATIENCE = {cases.SMALL: 0.2, cases.UNITS: 0.2, cases.LARGE: 1, "": 6}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "--nl",
        type=Path,
        nargs="+",
        default=[],
        metavar="FOLDER",
        help="solve the .nl files in these, in place of the Hock–Schittkowski problems",
    )
    add("--units", action="store_true", help="solve each small problem again with random units")
    add("--only", nargs="+", metavar="PROBLEM", help="solve only the problems with these names")
    add(
        "--sections",
        nargs="+",
        choices=SECTIONS + _EXTRA_SECTIONS,
        default=SECTIONS,
        help="default: all but pde",
    )
    add(
        "--solvers", nargs="+", choices=contestants.ALL, metavar="SOLVER",
        help=f"of {', '.join(contestants.ALL)}; -c is compiled; default: those that suit each set",
    )  # fmt: skip
    add(
        "--time-limit",
        type=float,
        default=10,
        metavar="SECONDS",
        help="for a large .nl file's first answer; a small problem gets a fifth, and the rest six times;"
        " default: 10",
    )
    add(
        "--steps", type=int, nargs="+", default=[100, 1000, 10_000], help="the horizons of the growth section"
    )
    add(
        "--jobs",
        type=int,
        default=1,
        help="how many problems are solved at once, each on one core; default: 1",
    )
    add("--variables", type=int, nargs="+", default=[10_000, 100_000], help="the sizes of the pde section")
    add("--batch", type=int, default=300, metavar="SOLVES", help="the size of the batch section")
    add(
        "--output",
        type=Path,
        default=Path("benchmark-results"),
        metavar="FOLDER",
        help="default: %(default)s",
    )
    options = parser.parse_args()

    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    for folder in options.nl:
        if not folder.is_dir() or not cases.in_folder(folder):
            parser.error(f"{folder} is not a folder with .nl files")
    options.cases = [*cases.in_models(), *itertools.chain(*map(cases.in_folder, options.nl))]
    if options.nl and not options.only:
        # The public sets hold these already.
        options.cases = [case for case in options.cases if case.path != cases.COLLECTION]
    if options.only:
        for name in set(options.only) - {case.name for case in options.cases}:
            parser.error(f"there is no problem named {name}")
        options.cases = [case for case in options.cases if case.name in options.only]
    if options.units:
        options.cases += cases.with_other_units(options.cases)
    for name in itertools.filterfalse(contestants.available, options.solvers or contestants.PLUGINS):
        print(f"Leaving out {name}, which CasADi {ca.__version__} does not have here.", file=sys.stderr)
    if options.solvers:
        options.solvers = list(filter(contestants.available, dict.fromkeys(options.solvers)))
        if not options.solvers:
            parser.error("none of these solvers is available")
    return options


def race(problems: Sequence[Buildable], options: argparse.Namespace, section: str) -> list[Run]:
    runs = []
    entries = [
        (case, solver) for case in problems for solver in options.solvers or contestants.line_up(case.group)
    ]

    def run(entry: tuple[Buildable, str]) -> Run:
        patience = next(factor for ending, factor in _PATIENCE.items() if entry[0].group.endswith(ending))
        return measure(*entry, patience * options.time_limit)

    pool = ThreadPoolExecutor(options.jobs)
    with (options.output / f"{section}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(Run._fields)
        try:
            for done in tqdm(pool.map(run, entries), section, len(entries), leave=False, disable=None):
                runs.append(done)
                writer.writerow(done)
        finally:
            pool.shutdown(cancel_futures=True)
    return runs


def report(options: argparse.Namespace) -> Iterator[str]:
    versions = f"casadi_penalty {casadi_penalty.__version__}, CasADi {ca.__version__}"
    yield f"{versions}, Python {platform.python_version()}; {processor()}, {os.cpu_count()} cores."
    if "problems" in options.sections:
        runs = race(options.cases, options, "problems")
        tables.draw_profile(runs, options.output / "profile.png")
        (options.output / "problems.md").write_text(tables.details(runs), "utf-8")
        yield from ("## Problems", tables.summary(runs), tables.effort(runs), tables.losses(runs))
    if "heavy" in options.sections:
        runs = race(heavy.CASES, options, "heavy")
        yield from ("## Heavy models", tables.by_model(runs), tables.summary(runs))
    if "meshes" in options.sections:
        runs = race(meshes.CASES, options, "meshes")
        yield from ("## Fine meshes", tables.by_model(runs), tables.summary(runs))
    if "pairs" in options.sections:
        runs = race(pairs.CASES, options, "pairs")
        yield from ("## Complementarity", tables.by_model(runs), tables.summary(runs), tables.losses(runs))
    if "loops" in options.sections:
        runs = race(closed_loops.CASES, options, "loops")
        yield from ("## Closed loops", tables.details(runs), tables.summary(runs))
    if "growth" in options.sections:
        path = cases.MODELS / "cart_pole.py"
        problems = [cases.Case("Growth", f"cart_pole, {steps} steps", path, steps) for steps in options.steps]
        runs = race(problems, options, "growth")
        yield from ("## Growth with the horizon", tables.growth(runs))
    if "evaluation" in options.sections:
        yield from ("## Evaluation", evaluation.by_codegen(), evaluation.conversions())
    if "factorisation" in options.sections:
        yield from ("## Factorisation", factorisation.table())
    if "pde" in options.sections:
        yield from ("## A PDE in three dimensions", pde.table(options.variables))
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
