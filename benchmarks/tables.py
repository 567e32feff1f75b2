"""Runs as Markdown tables and as a performance profile."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean

import numpy as np
from measure import FALSE_SUCCESS, NOT_APPLICABLE, SOLVED, Run

_TIMES = {"seconds": "Solve", "first_seconds": "First answer"}
_COUNTS = {"iterations": "Iterations", "factorisations": "Factorisations"}
_SHARES = {"in_subproblem": "Subproblem", "in_model": "Evaluation"}


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(heading), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def summary(runs: Sequence[Run]) -> str:
    """A ratio is a geometric mean over the problems that both solve, to this solver with the same suffix."""
    rows = []
    for group, solvers in _by_group(runs).items():
        for suffix in ("", "-c"):
            rivals = [name for name in solvers if _suffix(name) == suffix and not name.startswith("penalty")]
            if len(rivals) > 1:
                best = [_best(row) for row in zip(*map(solvers.get, rivals), strict=True)]
                solvers[f"best of {', '.join(rivals)}"] = best
        for solver, own in solvers.items():
            alike = "penalty" if solver.startswith("penalty") else f"penalty{_suffix(solver)}"
            reference = alike if alike in solvers else next(iter(solvers))
            outcomes = [run.outcome for run in own if run.outcome != NOT_APPLICABLE]
            pairs = [(a, b) for a, b in zip(own, solvers[reference], strict=True) if _solved(a, b)]
            ratios = [[getattr(a, time) / getattr(b, time) for a, b in pairs] for time in _TIMES]
            solved = f"{outcomes.count(SOLVED)} of {len(outcomes)}"
            means = [f"{geometric_mean(ratio):.2f}" if ratio else "" for ratio in ratios]
            rows.append([group, solver, solved, outcomes.count(FALSE_SUCCESS), *means, reference])
    return table(["Problems", "Solver", "Solved", "False successes", *_TIMES.values(), "Times that of"], rows)


def _suffix(solver: str) -> str:
    """We relax by ourselves, so a solver in that loop is compared with our plain one."""
    return "".join(solver.removesuffix("-relaxed").partition("-")[1:])


def _best(runs: Sequence[Run]) -> Run:
    if not (solved := list(filter(_solved, runs))):
        return runs[0]._replace(outcome="failed")
    return solved[0]._replace(**{time: min(getattr(run, time) for run in solved) for time in _TIMES})


def effort(runs: Sequence[Run]) -> str:
    """Where this solver's time goes: geometric means of its counts, and mean shares."""
    rows = []
    for group, solver in dict.fromkeys((run.group, run.solver) for run in runs):
        own = [r for r in runs if (r.group, r.solver) == (group, solver) and _solved(r) and r.in_model >= 0]
        if own:
            counts = (geometric_mean(max(getattr(r, key), 1) for r in own) for key in _COUNTS)
            shares = (fmean(getattr(r, key) for r in own) for key in _SHARES)
            rows.append([group, solver, *map("{:.1f}".format, counts), *map("{:.0%}".format, shares)])
    return table(["Problems", "Solver", *_COUNTS.values(), *_SHARES.values()], rows) if rows else ""


def details(runs: Sequence[Run]) -> str:
    """Milliseconds and iterations, problem by problem."""
    parts = []
    for group, solvers in _by_group(runs).items():
        rows = [[row[0].problem, *map(_cell, row)] for row in zip(*solvers.values(), strict=True)]
        parts.append(table([f"{group}: ms (iterations)", *solvers], rows))
    return "\n\n".join(parts)


def by_model(runs: Sequence[Run]) -> str:
    """Each other solver's times over the first one's, problem by problem."""
    rows = []
    for own, *others in zip(*_by_solver(runs).values(), strict=True):
        for other in others:
            ratios = [
                f"{getattr(other, t) / getattr(own, t):.1f}" if _solved(own, other) else "" for t in _TIMES
            ]
            share = f"{own.in_model:.0%}" if own.in_model >= 0 else ""
            rows.append([own.problem, _cell(own), share, other.solver, _cell(other), *ratios])
    return table(
        ["Model", "ms (iterations)", "Evaluation", "Against", "Its ms (iterations)", *_TIMES.values()], rows
    )


def losses(runs: Sequence[Run]) -> str:
    """By group, what the first solver does not solve, and where another solver is faster or ends lower."""
    lines = []
    for group, solvers in _by_group(runs).items():
        found: dict[str, list[str]] = {
            "Not solved": [],
            "Slower than another solver": [],
            "A higher cost": [],
        }
        for own, *others in zip(*solvers.values(), strict=True):
            rivals = [run for run in others if _solved(run) and not run.solver.startswith("penalty")]
            alike = [run for run in rivals if _suffix(run.solver) == _suffix(own.solver)]
            if not _solved(own):
                by = f"; solved by {rivals[0].solver}" if rivals else ""
                found["Not solved"].append(f"{own.problem} ({_cell(own)}{by})")
                continue
            if (fastest := min([own, *alike], key=lambda run: run.seconds)) is not own:
                ratio = own.seconds / fastest.seconds
                found["Slower than another solver"].append(f"{own.problem} ({fastest.solver}, {ratio:.1f}×)")
            if any(run.objective < own.objective - 1e-4 * max(1, abs(own.objective)) for run in alike):
                found["A higher cost"].append(own.problem)
        lines += [f"- {group}. {kind}, {len(own)}: {', '.join(own)}." for kind, own in found.items() if own]
    return "\n".join(lines)


def growth(runs: Sequence[Run]) -> str:
    rows = []
    for run in runs:
        each = 1e3 * run.seconds / max(run.iterations, 1)
        figures = [f"{run.first_seconds:.2f}", _cell(run), f"{each:.2f}", f"{run.megabytes:.0f}"]
        rows.append([run.problem, run.solver, *(figures if _solved(run) else [run.outcome, "", "", ""])])
    heading = [
        "Problem",
        "Solver",
        "First answer, s",
        "Solve, ms (iterations)",
        "An iteration, ms",
        "Peak, MB",
    ]
    return table(heading, rows)


def draw_profile(runs: Sequence[Run], path: Path) -> None:
    """Dolan and Moré's profile of the largest group. A problem that is not for a solver is unsolved."""
    from matplotlib.figure import Figure  # here, so that it is not in each run's memory

    figure = Figure(figsize=(10, 4), layout="constrained")
    solvers = max(_by_group(runs).values(), key=lambda own: len(next(iter(own.values()))))
    for axes, (time, title) in zip(figure.subplots(1, 2, sharey=True), _TIMES.items(), strict=True):
        times = np.array(
            [[getattr(r, time) if _solved(r) else np.inf for r in own] for own in solvers.values()]
        )
        ratios = times / np.minimum(times.min(axis=0), np.finfo(float).max)
        end = 2 * ratios[np.isfinite(ratios)].max(initial=1)
        for solver, own in zip(solvers, ratios, strict=True):
            factors = np.array([1, *np.sort(own[np.isfinite(own)]), end])
            shares = [np.mean(own <= factor) for factor in factors]
            axes.step(factors, shares, where="post", label=solver)
        axes.set(
            xscale="log", xlim=(1, end), ylim=(0, 1.02), title=title, xlabel="time ÷ the fastest solver's"
        )
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel(f"share of {times.shape[1]} problems solved")
    figure.axes[1].legend(loc="lower right")
    figure.savefig(path, dpi=120)


def _by_solver(runs: Iterable[Run]) -> dict[str, list[Run]]:
    solvers: dict[str, list[Run]] = {}
    for run in runs:
        solvers.setdefault(run.solver, []).append(run)
    return solvers


def _by_group(runs: Sequence[Run]) -> dict[str, dict[str, list[Run]]]:
    groups = dict.fromkeys(run.group for run in runs)
    return {group: _by_solver(run for run in runs if run.group == group) for group in groups}


def _solved(*runs: Run) -> bool:
    return all(run.outcome == SOLVED for run in runs)


def _cell(run: Run) -> str:
    return f"{1e3 * run.seconds:.2f} ({run.iterations})" if _solved(run) else run.outcome.partition(":")[0]
