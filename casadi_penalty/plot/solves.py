"""Pictures of how a solve went, and of its problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.solution import OcpSolution, trajectory_of
from casadi_penalty.model.problem import Problem
from casadi_penalty.plot.axes import key, legend, made

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many, iterations' markers would merge into a band.
_MOST_MARKS = 120
_ROUNDING = 1e-10
_CONTOUR_POINTS = 120


def convergence(runs: Any, axes: Any = None) -> Any:
    """Draw the residuals, the step length, and r beside ‖λ − p‖, on three axes.

    `runs` is a solver, a solution or a `stats()` dict, or a list of those or a dict by label, to overlay.
    """
    if isinstance(runs, list | tuple):
        runs = dict(enumerate(runs))
    labelled = runs if isinstance(runs, Mapping) and "return_status" not in runs else {"": runs}
    residuals, steps, penalties = axes = made(axes, 3, 1, (6.4, 7.2), sharex=True)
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
            for name, line in ((first, solid), (second, dashed)):
                # An exact zero has no place on a log scale, and leaves a gap.
                ax.plot(k, np.where(history[name] > 0, history[name], np.nan), **line)
    for ax, label, names in (
        (residuals, "residual", ["violation", "stationarity"]),
        (penalties, "penalty", ["r", "‖λ − p‖"]),
    ):
        if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
            ax.set_yscale("log")
        ax.set_ylabel(label)
        legend(ax, [key("-", "o"), key("--", "x")], names)
    steps.set(ylabel="step length", ylim=(-0.05, 1.05))
    if any(label != "" for label in labelled) and len(labelled) <= 10:
        legend(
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
    (ax,) = made(None if ax is None else [ax], 1, 1, (5.6, 5.0))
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
        legend(ax, lines, list(labelled))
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
    axes = made(axes, 1, 2, (9.0, 4.6))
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


def _history(run: Any) -> dict[str, Any]:
    history = (run if isinstance(run, Mapping) else run.stats()).get("iterations", {})
    if "obj" not in history:
        raise ValueError("This run has no history of iterations to draw. Has it been solved?")
    # Other solvers record the residuals and the step, but no penalty.
    missing = [np.nan] * len(history["obj"])
    keys = "obj", "inf_pr", "inf_du", "alpha_pr", "r", "lam_minus_p"
    return {key: np.array(history.get(key, missing), float) for key in keys}
