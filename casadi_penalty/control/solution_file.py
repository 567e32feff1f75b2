"""The JSON in which a solution is kept. docs/command-line.md describes its fields."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.costates import costates
from casadi_penalty.control.curve import Curve, fitted
from casadi_penalty.control.statement import constraints
from casadi_penalty.control.statement.declarations import Declarations, Horizon, Phase
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.traced import Traced, curves_of
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.layout import Integers

FORMAT = "casadi-penalty-solution"
# Raised when a field changes its meaning or goes; new fields leave it alone.
FORMAT_VERSION = 1
# The fields that have a row for each time, and those that do not change.
TABLES = {
    "states": Kind.STATE,
    "controls": Kind.CONTROL,
    "algebraics": Kind.ALGEBRAIC,
    "varying": Kind.SIGNAL,
}
CONSTANTS = {"variables": Kind.VARIABLE, "parameters": Kind.PARAMETER}
_LATER_FIELDS = ("varying", "parameters")


def heading(kind: str, stats: Mapping[str, Any], message: str, objective: float) -> dict[str, Any]:
    """Return the fields that every kind of model has."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "success": stats["success"],
        "status": stats["return_status"],
        "message": message,
        "objective": objective,
        **{key: stats[key] for key in ("iter_count", "inf_pr", "inf_du")},
    }


def encoded(document: Mapping[str, Any]) -> bytes:
    return (json.dumps(_plain(document), indent=1, allow_nan=False) + "\n").encode()


def _plain(value: Any) -> Any:
    """Return plain lists and numbers, with null for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def interpolants(path: Trajectory, arc: Arc) -> dict[str, Any]:
    """Describe a phase between its mesh points."""
    model, curves = arc.model, curves_of(arc)

    def read(fractions: Vector, numbers: Integers) -> Vector:
        return costates(path, arc, fractions, numbers).T / model.scale[Kind.STATE]

    def described(curve: Curve) -> dict[str, Any]:
        whole = np.array_equal(curve.breaks, arc.mesh)
        return {"chebyshev": curve.shortened()} | ({} if whole else {"breaks": curve.breaks})

    adjoint = fitted(read, arc.mesh, most=0)  # shooting's cost a derivative of its integrator at each point
    return {
        "discrete": model.discrete,
        "mesh": arc.mesh,
        "values": {
            own.name: described(curves[own])
            | dict(zip(("lower", "upper"), arc.limits(kind)[:, model.entries(own)], strict=True))
            for kind in TABLES.values()
            for own in model.visible(kind)
        },
        "costates": {
            own.name: described(adjoint.part(model.entries(own))) for own in model.visible(Kind.STATE)
        },
    }


class Contents(NamedTuple):
    document: dict[str, Any]
    course: Traced
    costates: dict[Quantity, Curve]


def decoded(data: bytes, source: str) -> Contents:
    """Raise ValueError, naming the `source`, for anything but an Ocp's solution that this version knows."""
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged, or is not JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{source} is not a solution: its "format" is not "{FORMAT}".')
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has version {version} of the format, and this casadi_penalty reads up to "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    if (kind := document.get("kind")) in ("nlp", "nl", "opti"):
        raise ValueError(f'{source} holds the solution of a model of kind "{kind}", not of an Ocp.')
    try:
        _check_heading(document)
        return _Reader(document).contents()
    except KeyError as error:
        raise ValueError(f"{source} is damaged: it lacks the field {error}.") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError, RuntimeError) as error:
        raise ValueError(f"{source} is damaged: {str(error).rstrip('.')}.") from None


def _check_heading(document: dict[str, Any]) -> None:
    number, kinds = int | float | None, {"success": bool, "status": str, "message": str, "method": str}
    figures = dict.fromkeys(("objective", "iter_count", "inf_pr", "inf_du", "error"), number)
    for key, kind in (kinds | figures | {"refinement": dict | None}).items():
        if not isinstance(document[key], kind):
            raise ValueError(f'its "{key}" is {document[key]!r:.40}')
    if (document["format_version"], document["kind"]) != (FORMAT_VERSION, "ocp"):
        raise ValueError('its "format_version" or its "kind" is unknown')
    if not isinstance(document.get("stats", {}), dict):
        raise ValueError('its "stats" are not an object')


class _Reader:
    """Declares the file's quantities anew, in a problem whose dynamics are never used."""

    def __init__(self, document: dict[str, Any]) -> None:
        self._document, self._declared = document, Declarations()
        self._t = t = np.array(document["t"], float)
        # Version 0.1.0 had no phases, and neither it nor 0.2.0 wrote the interpolants.
        self._phases = document.get("phases") or [
            {"name": "", "t0": t[0], "T": document["T"], "points": len(t)}
        ]
        self._between = document.get("interpolants") or [None] * len(self._phases)
        if t.shape != (sum(phase["points"] for phase in self._phases),):
            raise ValueError('its "t" does not have the points of its phases')
        self._constants: dict[Quantity, Vector] = {}
        self._costates: dict[Quantity, Curve] = {}

    def contents(self) -> Contents:
        for field, kind in CONSTANTS.items():
            for name, value in self._field(field).items():
                values = np.array(value, float)
                self._constants[self._declare(name, kind, values.shape, 0)] = values.ravel(order="F")
        if self._phases[0]["name"]:
            self._phase("", 0.0, 1.0)
        ends, spans = np.cumsum([0, *(phase["points"] for phase in self._phases)]), {}
        for index, (given, between) in enumerate(zip(self._phases, self._between, strict=True)):
            horizon, rows = (
                Horizon(float(given["t0"]), float(given["T"])),
                slice(ends[index], ends[index + 1]),
            )
            phase = self._phase(given["name"], *horizon)
            phase.discrete = (
                bool(between["discrete"]) if between else self._document["method"] == "discrete time"
            )
            mesh = _breaks(between["mesh"] if between else _fractions(self._t[rows]), "mesh")
            if len(mesh) != given["points"]:
                raise ValueError("a mesh does not have the points of its phase")
            spans[phase.number] = mesh, horizon, self._curves(phase, mesh, rows, between)
        for name in (name for field in TABLES for name in self._field(field)):
            if name not in self._declared.symbols.quantities:
                raise ValueError(f"{name!r} belongs to no phase")
        course = Traced(Model(self._declared), self._constants)
        for number, span in spans.items():
            course.add(number, *span)
        return Contents(self._document, course, self._costates)

    def _field(self, field: str) -> dict[str, Any]:
        return self._document.get(field, {}) if field in _LATER_FIELDS else self._document[field]

    def _declare(self, name: str, kind: Kind, shape: tuple[int, ...], phase: int) -> Quantity:
        return self._declared.symbols.declare(
            name, kind, (*shape, 1, 1)[:2] if len(shape) < 3 else shape, 1.0, phase
        )

    def _phase(self, name: str, t0: float, T: float) -> Phase:
        if not isinstance(name, str) or not math.isfinite(t0 + T):
            raise ValueError("a phase has no name, or no times")
        times, number = [], len(self._declared.phases)
        for key, value in ((f"{name}.T" if name else "T", T), (f"{name}.t0" if name else "t0", t0)):
            if key not in self._declared.symbols.quantities:
                self._constants[self._declare(key, Kind.PARAMETER, (), 0)] = np.array([value])
            times.append(self._declared.symbols.quantities[key])
        self._declared.phases.append(Phase(number, name, times[0], times[1]))
        return self._declared.phases[-1]

    def _owns(self, phase: Phase, name: str, between: dict[str, Any] | None) -> bool:
        if between:
            return name in between["values"]
        names = [own["name"] for own in self._phases if name.startswith(f"{own['name']}.")]
        return phase.name == max(names, key=len, default="")

    def _curves(self, phase: Phase, mesh: Vector, rows: slice, between: Any) -> dict[Quantity, Curve]:
        declared, curves = self._declared, {}
        shot = self._document["method"].endswith("shooting")
        for field, kind in TABLES.items():
            for name, given in self._field(field).items():
                if not self._owns(phase, name, between):
                    continue
                shape, table = self._table(name, given, rows)
                quantity = self._declare(name, kind, shape, phase.number)
                if between:
                    own = between["values"][name]
                    curves[quantity] = _curve(name, own, mesh, table)
                    sides = [
                        np.reshape(own[key], quantity.shape, order="F").tolist() for key in ("lower", "upper")
                    ]
                    lower, upper = [
                        side if quantity.columns > 1 else [row[0] for row in side] for side in sides
                    ]
                    declared.rows += constraints.limit(
                        declared.symbols, quantity, When.PATH, lower, upper, "bounds"
                    )
                else:
                    held = phase.discrete or (shot and kind is Kind.CONTROL)
                    curves[quantity] = (Curve.steps if held else Curve.lines)(mesh, table)
                if kind is Kind.ALGEBRAIC:
                    phase.equations = ca.vertcat(phase.equations, quantity.symbol)
                if kind is Kind.STATE:
                    phase.dynamics[quantity] = ca.SX.zeros(quantity.size)
                    table = self._table(name, self._document["costates"][name], rows)[1]
                    self._costates[quantity] = (
                        _curve(name, between["costates"][name], mesh, table)
                        if between
                        else Curve.lines(mesh, table)
                    )
        return curves

    def _table(self, name: str, given: Any, rows: slice) -> tuple[tuple[int, ...], Vector]:
        """Return a quantity's shape, and its entries at some times, a column of a matrix after another."""
        values = np.array(given, float)
        if values.shape[:1] != self._t.shape:
            raise ValueError(f"{name!r} does not have a row for each time")
        return values.shape[1:], values[rows].reshape(rows.stop - rows.start, -1, order="F")


def _fractions(times: Vector) -> Vector:
    length = times[-1] - times[0]
    return (times - times[0]) / length if length else np.linspace(0, 1, len(times))


def _breaks(given: Any, name: str) -> Vector:
    breaks = np.array(given, float)
    if breaks.ndim != 1 or not (np.allclose(breaks[[0, -1]], [0, 1]) and (np.diff(breaks) > 0).all()):
        raise ValueError(f"the times of {name!r} are out of order")
    return breaks


def _curve(name: str, given: Mapping[str, Any], mesh: Vector, table: Vector) -> Curve:
    breaks = _breaks(given["breaks"], name) if "breaks" in given else mesh
    pieces = [np.array(own, float) for own in given["chebyshev"]]
    if len(pieces) != len(breaks) - 1 or any(own.shape[1:] != table.shape[1:] for own in pieces):
        raise ValueError(f"the interpolant of {name!r} does not fit its times or its size")
    coefficients = np.zeros((len(pieces), max(map(len, pieces)), table.shape[1]))
    for padded, own in zip(coefficients, pieces, strict=True):
        padded[: len(own)] = own
    return Curve(breaks, coefficients, (mesh, table))
