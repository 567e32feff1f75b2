"""Pictures of solutions and flights: against time, and against each other."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.sampled import Sampled, course_of, names_of, pieces, spans_of
from casadi_penalty.control.statement.symbols import RUNNING, Kind
from casadi_penalty.control.trajectory import OVERSHOOT, Arc, Span
from casadi_penalty.plot.axes import key, legend, made

_SAMPLES = 600
# For phases that run side by side. Plain dashes are for limits.
_DASHES = ("-", (0, (6, 1.5, 1, 1.5)), (0, (1, 1)), (0, (9, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)))
_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def trajectories(solution: Any, names: Any = None, axes: Any = None) -> Any:
    """Draw functions of time, one to an axes, with their limits and the mesh.

    `solution` is a solution or a flight, a list of those, or a dict of them by label. `names` lists
    quantities by name, named constraints and expressions, or is a dict of those by label.
    By default it is the states, algebraic variables and controls.
    """
    group = _Group(solution, "trajectories")
    first = group.members[0]
    if names is None:
        names = names_of(first, Kind.STATE, Kind.ALGEBRAIC, Kind.CONTROL)
    panels = [[_panel(own, *named) for own in group.members] for named in _labelled(names)]
    axes = made(axes, len(panels), 1, (6.4, 0.8 + 1.3 * len(panels)), sharex=True)
    for ax, column in zip(axes, panels, strict=True):
        panel, limits = column[0], set[bytes]()
        for number, own in enumerate(column):
            lines = group.draw(ax, number, own.spans, own.times[:, None], own.values)
            _draw_limits(ax, own, lines if len(column) == 1 or len(lines) > 1 else None, limits)
        if len(column) == 1:
            ticks = {"color": "0.4", "markersize": 9, "transform": ax.get_xaxis_transform()}
            ax.plot(first.t, np.zeros(len(first.t)), "|", **ticks)
            for span in spans_of(first)[1:]:
                ax.axvline(span.t0, color="0.85", linewidth=0.8, zorder=0)
        ax.set_ylabel(panel.label, parse_math=False)
        ax.margins(x=0.01, y=0.12)
        if twinned := panel.multiplier is not None and len(column) == 1:
            twin = ax.twinx()
            twin.plot(panel.times, panel.multiplier, color="0.5", linestyle=":", linewidth=1)
            twin.set_ylabel("multiplier", color="0.5")
        if len(lines) > 1:
            handles = [key("-", "", line.get_color()) for line in lines]
            placement = _BESIDE | {
                "bbox_to_anchor": (1.15 if twinned else 1, 0.5),
                "ncols": 1 + len(lines) // 7,
            }
            legend(ax, handles, panel.entries, **placement)
    group.explain(
        axes[0], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderaxespad=0
    )
    axes[-1].set_xlabel("t")
    return axes


def path(solution: Any, coordinates: Any, ax: Any = None) -> Any:
    """Draw two or three quantities against each other. A dot marks the start, and a cross each end.

    `solution` is as for `trajectories`. `coordinates` are names or expressions, or a dict of those by label,
    with two or three entries in all.
    """
    group, labelled = _Group(solution, "path"), _labelled(coordinates)
    tracks = [[_panel(own, *named, every_phase=True) for named in labelled] for own in group.members]
    labels = [label for own in tracks[0] for label in (own.entries if len(own.entries) > 1 else [own.label])]
    if len(labels) not in (2, 3):
        raise ValueError(
            f"path() draws two or three coordinates, and was given {len(labels)}: {', '.join(labels)}."
        )
    if ax is None:
        (ax,) = made(None, 1, 1, (6.4, 5.2), subplot_kw={"projection": "3d" if len(labels) == 3 else None})
    if (ax.name == "3d") != (len(labels) == 3):
        raise ValueError('Three coordinates need axes with projection="3d", and two need axes without.')
    for number, panels in enumerate(tracks):
        points, spans = np.hstack([own.values for own in panels]), panels[0].spans
        (line,) = group.draw(ax, number, spans, points[:, :-1], points[:, -1:])
        style = {
            "color": line.get_color(),
            "alpha": line.get_alpha(),
            "markersize": 3 + 3 * (len(tracks) < 10),
        }
        drawn = {span: rows for span, rows in spans.items() if np.isfinite(points[rows]).all(axis=1).any()}
        for span, rows in drawn.items():
            if not any(_follows(span, other) for other in drawn):
                ax.plot(*points[rows][:1].T, "o", **style)
            if not any(_follows(other, span) for other in drawn):
                ax.plot(*points[rows][-1:].T, "x", **style | {"color": group.colour(span) or style["color"]})
    for axis, label in zip("xyz", labels, strict=False):
        getattr(ax, f"set_{axis}label")(label, parse_math=False)
    if len(labels) == 3:
        ax.set_box_aspect(None, zoom=0.88)  # or the last label is cut off
    group.explain(ax)
    return ax


def _labelled(names: Any) -> list[tuple[Any, Any]]:
    if isinstance(names, Mapping):
        return list(names.items())
    return [(None, name) for name in ([names] if isinstance(names, str | ca.SX) else names)]


def _follows(later: Span, earlier: Span) -> bool:
    return later is not earlier and abs(earlier.t0 + earlier.T - later.t0) <= OVERSHOOT * earlier.T


class _Group:
    """What is drawn together, and how its members and their phases are told apart."""

    def __init__(self, given: Any, caller: str) -> None:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        labelled = dict(given if isinstance(given, Mapping) else enumerate(given if several else [given]))
        for label, own in list(labelled.items()):
            if not isinstance(own, Sampled):
                raise TypeError(
                    f"{caller}() takes the solution of an Ocp, a flight or a list, not {type(own).__name__}."
                )
            try:
                course_of(own)
            except ValueError:  # a member of a batch that never ran
                del labelled[label]
        if not labelled:
            raise ValueError(f"{caller}() was given nothing that has values to draw.")
        self.members: list[Sampled] = list(labelled.values())
        self._labels = list(labelled) if isinstance(given, Mapping) else []
        spans = spans_of(self.members[0])
        branch = any(
            min(a.t0 + a.T, b.t0 + b.T) - max(a.t0, b.t0) > OVERSHOOT * min(a.T, b.T)
            for a, b in combinations(spans, 2)
        )
        self._branches = [span.model.phase.name for span in spans] if branch else []

    def colour(self, span: Span) -> str | None:
        """A phase has a colour of its own where phases branch, and no other solution needs the colours."""
        return (
            f"C{self._branches.index(span.model.phase.name)}"
            if self._branches and len(self.members) == 1
            else None
        )

    def _style(self, number: int, entry: int | None) -> dict[str, Any]:
        """`entry` is one of several on the same axes."""
        from matplotlib import colormaps

        count = len(self.members)
        if count == 1:
            return {"color": f"C{entry}"} if self._branches and entry is not None else {}
        style: dict[str, Any] = {
            "alpha": float(np.clip(3.5 / np.sqrt(count), 0.1, 1)),
            "linewidth": 1.5 if count <= 10 else 0.8,
        }
        if entry is not None:
            style |= {"color": f"C{entry}", "alpha": style["alpha"] * (1 - 0.7 * number / (count - 1))}
        else:
            style["color"] = (
                f"C{number}"
                if self._labels and count <= 10
                else colormaps["viridis"](0.9 * number / (count - 1))
            )
        return style | (
            {} if getattr(self.members[number], "success", True) else {"color": "0.6", "linestyle": ":"}
        )

    def draw(
        self, ax: Any, number: int, spans: Mapping[Span, slice], across: Vector, values: Vector
    ) -> list[Any]:
        """Draw each column of `values` against those of `across`, and return a line for each."""
        lines = []
        for entry, column in enumerate(values.T):
            style = self._style(number, entry if values.shape[1] > 1 else None)
            if not self._branches:
                lines += ax.plot(*across.T, column, **style)
                continue
            parts = []
            for span, rows in spans.items():
                own = {"linestyle": self._dashes(span.model.phase.name), "color": self.colour(span)} | style
                parts += ax.plot(*across[rows].T, column[rows], **own)
            lines.append(parts[0])
        return lines

    def _dashes(self, phase: str) -> Any:
        return _DASHES[self._branches.index(phase) % len(_DASHES)] if phase in self._branches else "-"

    def explain(self, ax: Any, **placement: Any) -> None:
        """Name the labelled members and the phases that branch."""
        alone = len(self.members) == 1
        labels = [] if alone else self._labels
        handles = [key("-", "", self._style(number, None)["color"]) for number in range(len(labels))]
        handles += [
            key(self._dashes(name), "", f"C{k}" if alone else "0.3") for k, name in enumerate(self._branches)
        ]
        if handles:
            if (earlier := ax.get_legend()) is not None:
                ax.add_artist(earlier).set_clip_on(False)
            legend(ax, handles, [*labels, *(name or "(the Ocp)" for name in self._branches)], **placement)


def _draw_limits(ax: Any, panel: _Panel, lines: list[Any] | None, drawn: set[bytes]) -> None:
    for entry, (values, *limits) in enumerate(zip(panel.values.T, panel.lower.T, panel.upper.T, strict=True)):
        # A limit far from the curve would flatten it.
        finite = values[np.isfinite(values)]
        reach = 2 * max(np.ptp(finite), np.abs(finite).max()) if len(finite) else 0
        for limit in limits:
            levels = np.append(np.unique(limit[np.isfinite(limit)]), [entry, panel.times[-1]]).tobytes()
            if (np.abs(values - limit) <= reach).any() and levels not in drawn:
                drawn.add(levels)
                ax.plot(
                    panel.times,
                    limit,
                    color=lines[entry].get_color() if lines else "0.4",
                    linestyle="--",
                    linewidth=0.8,
                )


class _Panel(NamedTuple):
    """What one axes shows. The tables have a row for each time, and a row of NaN between phases."""

    label: str
    entries: list[str]
    # The rows of each phase.
    spans: dict[Span, slice]
    times: Vector
    values: Vector
    lower: Vector
    upper: Vector
    multiplier: Vector | None


def _panel(solution: Any, label: Any, shown: Any, every_phase: bool = False) -> _Panel:
    """With `every_phase`, one that lacks what is shown has rows too, of NaN."""
    model, spans = course_of(solution).model, spans_of(solution)
    rows = [row for row in model.rows if isinstance(shown, str) and row.key == shown and row.on_path]
    if rows and shown not in names_of(solution, *RUNNING):
        own = {span: [row for row in rows if row.phase == span.number] for span in spans}
        columns = {
            span: ca.vertcat(*(row.expression for row in group)) for span, group in own.items() if group
        }
    else:
        rows, columns = [], pieces(solution, shown)[0]
    tables, places, size, quantity = [], {}, max(column.numel() for column in columns.values()), None
    # Each interval is drawn from end to end, so that a control's jumps are upright.
    count, first = max(_SAMPLES // len(solution.t), 2) + 1, 0
    for span in spans if every_phase else columns:
        fractions, numbers = span.within(
            np.array([0, 1 - 1e-6, 1]) if span.model.discrete else np.linspace(0, 1, count)
        )
        tables.append(table := np.full((5, len(fractions) + 1, size), np.nan))
        places[span], first = slice(first, first + len(fractions)), first + len(fractions) + 1
        table[0, :-1] = span.times(fractions)[:, None]
        if (column := columns.get(span)) is None:
            continue
        part = table[:, :-1, : column.numel()]
        part[1] = span.sample(column, fractions, numbers)
        if span.model.discrete and not isinstance(span, Arc):
            part[1, -1] = span.sample(column, fractions[-1:])[0]
        if rows and isinstance(span, Arc):
            _, _, *others = solution(span.model.phase.name).constraint(shown, span.times(fractions))
            part[2:] = np.reshape(others, part[2:].shape)
        elif rows:
            sides = ca.vertcat(*(row.lower for row in own[span]), *(row.upper for row in own[span]))
            part[2:4] = course_of(solution).value(sides).reshape(2, 1, -1)
        with contextlib.suppress(ValueError):
            quantity = None if rows else model.symbols.find(column)
            if quantity and quantity.kind in RUNNING:
                part[2:4] = span.limits(quantity.kind)[:, None, span.model.entries(quantity)]
    times, values, lower, upper, multiplier = np.concatenate(tables, axis=1)[:, :-1]
    if label is None:
        label = shown if isinstance(shown, str) else quantity.name if quantity else f"{shown!s:.24}"
    entries = [f"{label}[{index}]" for index in range(size)]
    if quantity and quantity.size == size:
        entries = [f"{label}{quantity.entry(index).removeprefix(quantity.name)}" for index in range(size)]
    has_multiplier = rows and isinstance(spans[0], Arc)
    return _Panel(
        str(label), entries, places, times[:, 0], values, lower, upper, multiplier if has_multiplier else None
    )
