"""A course as columns of numbers, and those as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.symbols import RUNNING
from casadi_penalty.control.trajectory import Span

# A phase's rows: their numbers in the table, and their fractions of the phase.
Rows = tuple[Span, Any, Vector]


def columns(times: Vector, phases: Sequence[Rows], named: bool) -> dict[str, Any]:
    """Return "t", "phase" if the phases are `named`, and a column for each entry of each quantity."""
    table: dict[str, Any] = {"t": times}
    if named:
        table["phase"] = np.empty(len(times), object)
    found: dict[tuple[str, str], Vector] = {}
    for span, rows, fractions in phases:
        model, prefix = span.model, span.model.phase.prefix
        if named:
            table["phase"][rows] = model.phase.name
        for kind, values in zip(RUNNING, span.interpolate(fractions), strict=False):
            for quantity in model.visible(kind):
                for index, entry in enumerate(model.unscaled(quantity, values[model.entries(quantity)].T).T):
                    key = quantity.name.removeprefix(prefix), quantity.entry(index).removeprefix(prefix)
                    found.setdefault(key, np.full(len(times), np.nan))[rows] = entry
    for (_, name), values in found.items():
        while name in table:  # a state may well be called "phase"
            name += "_"
        table[name] = values
    return table


def as_csv(table: Mapping[str, Any]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, table))
    writer.writerows(zip(*(map(_cell, column.tolist()) for column in table.values()), strict=True))
    # Without the mark, Excel reads UTF-8 as the system's code page.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: str | float) -> str | float:
    """A spreadsheet may take text for a formula, a number or a date, unless a letter or a quote leads."""
    if isinstance(value, str):
        return value if not value or value[0].isalpha() or value[0] == "_" else f"'{value}"
    return "" if np.isnan(value) else value
