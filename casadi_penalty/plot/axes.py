"""Axes and legends. matplotlib is imported on first use."""

from __future__ import annotations

from typing import Any

import numpy as np


def made(given: Any, rows: int, columns: int, size: tuple[float, float], **how: Any) -> Any:
    if given is None:
        from matplotlib import pyplot

        given = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **how)[1]
    axes = np.ravel(given)
    if len(axes) != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, and was given {len(axes)}.")
    return axes


def key(linestyle: Any, marker: str, colour: Any = "0.3") -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, linestyle=linestyle, marker=marker, markersize=4)


def legend(ax: Any, handles: list[Any], labels: list[Any], **placement: Any) -> None:
    """Show labels as they are: matplotlib would read `$` as mathematics and hide a leading `_`."""
    drawn = ax.legend(handles, [" "] * len(labels), fontsize="small", **placement)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)
