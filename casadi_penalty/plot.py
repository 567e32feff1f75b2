"""Pictures of solves and solutions. Each function draws on the axes given, or new ones, and returns them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution, arcs_of, names_of, pieces, trajectory_of
from casadi_penalty.control.statement.symbols import RUNNING, Kind
from casadi_penalty.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "iterates", "sparsity", "trajectories"]

# Beyond this many, iterations' markers would merge into a band.
_MOST_MARKS = 120
_ROUNDING = 1e-10
_SAMPLES = 600
_CONTOUR_POINTS = 120


def convergence(runs: Any, axes: Any = None) -> Any:
    """Draw the residuals, the step length, and r beside ‖λ − p‖, on three axes.

    `runs` is a solver, a solution or a `stats()` dict, or a dict of those by label to overlay.
    """
    labelled = runs if isinstance(runs, Mapping) and "return_status" not in runs else {"": runs}
    residuals, steps, penalties = axes = _axes(axes, 3, 1, (6.4, 7.2), sharex=True)
    overlaid = []
    for number, run in enumerate(labelled.values()):
        history = _history(run)
        k = np.arange(len(history["obj"]))
        # Just after p is set to λ, their difference is only rounding.
        history["lam_minus_p"][history["lam_minus_p"] < _ROUNDING * history["r"]] = 0
        style: dict[str, Any] = {"color": f"C{number}", "markersize": 4}
        solid = style | {"marker": "o" if len(k) <= _MOST_MARKS else ""}
        dashed = style | {"marker": "x" if len(k) <= _MOST_MARKS else "", "linestyle": "--"}
        overlaid += steps.plot(k[1:], history["alpha_pr"][1:], **solid)
        for ax, first, second in ((residuals, "inf_pr", "inf_du"), (penalties, "r", "lam_minus_p")):
            for key, line in ((first, solid), (second, dashed)):
                # An exact zero has no place on a log scale, and leaves a gap.
                ax.plot(k, np.where(history[key] > 0, history[key], np.nan), **line)
    for ax, label, names in (
        (residuals, "residual", ["violation", "stationarity"]),
        (penalties, "penalty", ["r", "‖λ − p‖"]),
    ):
        if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
            ax.set_yscale("log")
        ax.set_ylabel(label)
        _legend(ax, [_key("-", "o"), _key("--", "x")], names)
    steps.set(ylabel="step length", ylim=(-0.05, 1.05))
    if any(label != "" for label in labelled):
        _legend(
            steps,
            overlaid,
            list(labelled),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            frameon=False,
            borderaxespad=0,
            columnspacing=1,
        )
    penalties.set_xlabel("iteration")
    for ax in axes:
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.grid(alpha=0.3)
    return axes


def trajectories(solution: OcpSolution, names: Any = None, axes: Any = None) -> Any:
    """Draw functions of time, one to an axes, with their limits and the mesh.

    `names` lists quantities by name, named constraints and expressions, or is a dict of those by label.
    By default it is the states, algebraic variables and controls.
    """
    if not isinstance(solution, OcpSolution):
        raise TypeError(f"trajectories() takes the solution of an Ocp, not {type(solution).__name__}.")
    if names is None:
        names = names_of(solution, Kind.STATE, Kind.ALGEBRAIC, Kind.CONTROL)
    if not isinstance(names, Mapping):
        names = [names] if isinstance(names, str | ca.SX) else names
    labelled = names.items() if isinstance(names, Mapping) else [(None, name) for name in names]
    panels = [_panel(solution, label, shown) for label, shown in labelled]
    axes = _axes(axes, len(panels), 1, (6.4, 0.8 + 1.3 * len(panels)), sharex=True)
    for ax, panel in zip(axes, panels, strict=True):
        lines = ax.plot(panel.times, panel.values)
        for line, values, *limits in zip(lines, panel.values.T, panel.lower.T, panel.upper.T, strict=True):
            # A limit far from the curve would flatten it.
            finite = values[np.isfinite(values)]
            reach = 2 * max(np.ptp(finite), np.abs(finite).max()) if len(finite) else 0
            for limit in limits:
                if (np.abs(values - limit) <= reach).any():
                    ax.plot(panel.times, limit, color=line.get_color(), linestyle="--", linewidth=0.8)
        ax.plot(
            solution.t,
            np.zeros(len(solution.t)),
            "|",
            color="0.4",
            markersize=9,
            transform=ax.get_xaxis_transform(),
        )
        for arc in arcs_of(solution)[1:]:
            ax.axvline(arc.t0, color="0.85", linewidth=0.8, zorder=0)
        ax.set_ylabel(panel.label, parse_math=False)
        ax.margins(x=0.01, y=0.12)
        if panel.multiplier is not None:
            twin = ax.twinx()
            twin.plot(panel.times, panel.multiplier, color="0.5", linestyle=":", linewidth=1)
            twin.set_ylabel("multiplier", color="0.5")
        if len(lines) > 1:
            beside = 1 if panel.multiplier is None else 1.15
            _legend(
                ax,
                lines,
                panel.entries,
                loc="center left",
                bbox_to_anchor=(beside, 0.5),
                ncols=1 + len(lines) // 7,
            )
    axes[-1].set_xlabel("t")
    return axes


class _Panel(NamedTuple):
    """What one axes shows. The tables have a row for each time, and a row of NaN between phases."""

    label: str
    entries: list[str]
    times: Vector
    values: Vector
    lower: Vector
    upper: Vector
    multiplier: Vector | None


def _panel(solution: OcpSolution, label: Any, shown: Any) -> _Panel:
    model = trajectory_of(solution).model
    rows = [row for row in model.rows if isinstance(shown, str) and row.key == shown and row.on_path]
    if rows and shown not in names_of(solution, *RUNNING):
        own = {
            arc: [row.expression for row in rows if row.phase == arc.part.number] for arc in arcs_of(solution)
        }
        columns = {arc: ca.vertcat(*expressions) for arc, expressions in own.items() if expressions}
    else:
        rows, columns = [], pieces(solution, shown)[0]
    tables, size, quantity = [], max(column.numel() for column in columns.values()), None
    for arc, column in columns.items():
        # Each interval is drawn from end to end, so that a control's jumps are upright.
        count = max(_SAMPLES // len(solution.t), 2) + 1
        taus = np.array([0, 1 - 1e-6, 1]) if arc.model.discrete else np.linspace(0, 1, count)
        fractions, numbers = arc.within(taus)
        table = np.full((5, len(fractions) + 1, size), np.nan)
        table[0, :-1], own_part = arc.times(fractions)[:, None], table[:, :-1, : column.numel()]
        own_part[1] = arc.sample(column, fractions, numbers)
        if rows:
            _, _, *others = solution(arc.model.phase.name).constraint(shown, arc.times(fractions))
            own_part[2:] = np.reshape(others, own_part[2:].shape)
        with contextlib.suppress(ValueError):
            quantity = None if rows else model.symbols.find(column)
            if quantity and quantity.kind in RUNNING:
                own_part[2:4] = arc.limits(quantity.kind)[:, None, arc.model.entries(quantity)]
        tables.append(table)
    times, values, lower, upper, multiplier = np.concatenate(tables, axis=1)[:, :-1]
    if label is None:
        label = shown if isinstance(shown, str) else quantity.name if quantity else f"{shown!s:.24}"
    entries = [f"{label}[{index}]" for index in range(size)]
    if quantity and quantity.size == size:
        entries = [f"{label}{quantity.entry(index).removeprefix(quantity.name)}" for index in range(size)]
    return _Panel(str(label), entries, times[:, 0], values, lower, upper, multiplier if rows else None)


def iterates(
    nlp: Mapping[str, Any], paths: Any, ax: Axes | None = None, *, p: Any = 0, lbg: Any = 0, ubg: Any = 0
) -> Axes:
    """Draw iterates over the contours of a two-variable problem, and the curves where g meets a limit.

    `paths` is a list of points, or a dict of such lists by label.
    """
    problem = Problem.from_nlp(nlp)
    if problem.n != 2:
        raise ValueError(f"iterates() draws problems of two variables, and this one has {problem.n}.")
    labelled = paths if isinstance(paths, Mapping) else {"": paths}
    tracks = [np.reshape([np.ravel(getattr(x, "x", x)) for x in path], (-1, 2)) for path in labelled.values()]
    (ax,) = _axes(None if ax is None else [ax], 1, 1, (5.6, 5.0))
    points = np.vstack(tracks)
    half = 0.7 * np.ptp(points, axis=0).max() or 1.0
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    grid = np.meshgrid(*np.linspace(middle - half, middle + half, _CONTOUR_POINTS).T)
    f, g = problem.function.map(grid[0].size)(np.reshape(grid, (2, -1)), p)
    cost = f.full().reshape(grid[0].shape)
    # Levels at quantiles spread the lines evenly, however steep the cost is.
    levels = np.unique(np.nanquantile(cost, np.linspace(0.02, 0.98, 16)))
    if len(levels) > 1:
        ax.contour(*grid, cost, levels, colors="0.8", linewidths=0.7, linestyles="solid")
    limits = (np.broadcast_to(np.ravel(side), problem.m) for side in (lbg, ubg))
    for row, *sides in zip(g.full(), *limits, strict=True):
        if crossed := sorted({side for side in sides if np.nanmin(row) < side < np.nanmax(row)}):
            ax.contour(*grid, row.reshape(cost.shape), crossed, colors="k", linewidths=1, linestyles="solid")
    lines = [ax.plot(*track.T, marker="o", markersize=4, linewidth=1)[0] for track in tracks]
    for line, track in zip(lines, tracks, strict=True):
        ax.plot(*track[-1], "*", color=line.get_color(), markersize=13)
    if isinstance(paths, Mapping):
        _legend(ax, lines, list(labelled))
    ax.set(xlabel="x[0]", ylabel="x[1]", aspect="equal")
    return ax


def sparsity(model: Any, axes: Any = None) -> Any:
    """Draw the patterns of the Jacobian and of the Lagrangian's Hessian, on two axes.

    `model` is an nlp dict, an Opti, an Ocp with its default transcription, or the solution of an Ocp.
    """
    if isinstance(model, Ocp):
        model = model.to_nlp()[0]
    elif isinstance(model, OcpSolution):
        model = trajectory_of(model).program.graph.nlp
    elif not isinstance(model, Mapping):
        model = {key: getattr(model, key) for key in "xpfg"}
    function = Problem.from_nlp(model).function
    x, p = function.mx_in()
    f, g = function(x, p)
    gradient = ca.gradient(f + ca.dot(ca.MX.sym("lam_g", g.shape), g), x)
    axes = _axes(axes, 1, 2, (9.0, 4.6))
    for ax, title, output, rows in zip(
        axes, ("Jacobian", "Hessian"), (g, gradient), ("row", "variable"), strict=True
    ):
        pattern = ca.jacobian_sparsity(output, x)
        size = np.clip(200 / max(pattern.shape), 0.7, 14)
        ax.plot(*pattern.get_triplet()[::-1], "s", markersize=size, markeredgewidth=0)
        ax.set(xlim=(-0.5, pattern.size2() - 0.5), ylim=(max(pattern.size1(), 1) - 0.5, -0.5), aspect="equal")
        ax.set(title=f"{title}: {pattern.nnz():,} nonzeros", xlabel="variable", ylabel=rows)
        ax.locator_params(integer=True, min_n_ticks=1)
    return axes


def _axes(given: Any, rows: int, columns: int, size: tuple[float, float], sharex: bool = False) -> Any:
    if given is None:
        from matplotlib import pyplot

        given = pyplot.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")[1]
    axes = np.ravel(given)
    if len(axes) != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, and was given {len(axes)}.")
    return axes


def _history(run: Any) -> dict[str, Any]:
    history = (run if isinstance(run, Mapping) else run.stats()).get("iterations", {})
    if "obj" not in history:
        raise ValueError("This run has no history of iterations to draw. Has it been solved?")
    # Other solvers record the residuals and the step, but no penalty.
    missing = [np.nan] * len(history["obj"])
    keys = "obj", "inf_pr", "inf_du", "alpha_pr", "r", "lam_minus_p"
    return {key: np.array(history.get(key, missing), float) for key in keys}


def _key(linestyle: Any, marker: str) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], color="0.3", linestyle=linestyle, marker=marker, markersize=4)


def _legend(ax: Axes, handles: list[Any], labels: list[Any], **placement: Any) -> None:
    """Show labels as they are: matplotlib would read `$` as mathematics and hide a leading `_`."""
    legend = ax.legend(handles, [" "] * len(labels), fontsize="small", **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)
