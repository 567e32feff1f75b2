"""The origin and the scale in which the solver sees each quantity, from how much that varies."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics, Unit
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.transcription import UNKNOWNS

# A unit stays while it is right within this factor, so that new values of the parameters seldom change it.
_BASE = 100.0
# A smaller variation is the solver's noise, as a share of the scale, or rounding, as one of the magnitude.
_NOISE, _ROUNDING = 1e-6, 1e-11
# A smaller reach is rounding's stand-in for 0.
_LEAST = 1e-15

Units = dict[Quantity, Unit]


def expected(guess: Trajectory, simulated: Trajectory | None = None) -> Units:
    """Return units for the states that have no `scale`, from a guess, in which they may stand still.

    The solver copes with large numbers, so without a simulation a scale only grows with a change of origin.
    """
    units: Units = {}
    for number, arc in guess.arcs.items():
        model, x = arc.model, arc.values.x
        if simulated:
            # A model in balance drifts by rounding, which is nothing beside what its controls could do.
            moved = simulated.arcs[number].values.x
            is_drift = np.ptp(moved, axis=1) <= _ROUNDING * _reach(arc, np.zeros(len(x))).clip(None, _BASE)
            x = np.hstack([x, np.where(is_drift[:, None], x[:, :1], moved)])
        spans, sizes = (
            np.ptp(x, axis=1),
            np.abs(x + (model.origin[Kind.STATE] / model.scale[Kind.STATE])[:, None]).max(axis=1),
        )
        if (is_still := spans <= _ROUNDING * np.maximum(sizes, _NOISE**2)).any():
            reach = _reach(arc, np.where(is_still, 0, spans))
            spans = np.where(
                is_still, np.where((reach > 0) & ((reach < sizes) | (sizes == 0)), reach, sizes), spans
            )
        if not simulated:
            spans = np.where(sizes > _BASE * spans / 2, spans, np.minimum(spans, 1))
        for state in model.visible(Kind.STATE):
            own = model.entries(state)
            units |= _chosen(model, state, x[own], spans[own] * (state.scale == 1).all())
    return units


def found(path: Trajectory) -> Units:
    """Return units that suit a solution."""
    units: Units = {}
    for arc in path.arcs.values():
        variables = arc.values.c[: arc.model.size(Kind.VARIABLE), None]
        for kind, table in zip((*UNKNOWNS, Kind.VARIABLE), (*arc.values[:3], variables), strict=True):
            sizes = np.abs(table).max(axis=1)
            spans = {Kind.CONTROL: sizes, Kind.VARIABLE: sizes.clip(1)}.get(kind, np.ptp(table, axis=1))
            spans = spans * (spans > np.maximum(_NOISE, _ROUNDING * sizes))
            for quantity in (
                arc.model.visible(kind) if kind is not Kind.VARIABLE or arc.model is path.model.first else ()
            ):
                own = arc.model.entries(quantity)
                units |= _chosen(arc.model, quantity, table[own], spans[own])
    return units


def _chosen(model: Dynamics, quantity: Quantity, values: Vector, spans: Vector) -> Mapping[Quantity, Unit]:
    """`values` and their `spans` are in the present unit. A span of 0 is not known."""
    powers = np.trunc(np.log(np.where(spans > 0, spans, 1)) / np.log(_BASE))
    scale, middle = model.scale_of(quantity) * _BASE**powers, (values.max(axis=1) + values.min(axis=1)) / 2
    is_far = (spans > 0) & (np.abs(middle) > _BASE * np.maximum(spans, _BASE**powers) / 2)
    origin = np.where(
        is_far, np.round(model.unscaled(quantity, middle) / scale) * scale, model.origin_of(quantity)
    )
    return {quantity: Unit(origin, scale)} if origin.any() or (scale != quantity.scale).any() else {}


def _reach(arc: Arc, spans: Vector) -> Vector:
    """Return how far the dynamics could take each state, given the `spans` of some, and 0 for the others."""
    model = arc.model

    def build() -> ca.Function:
        inputs = model.ode.sx_in()
        rate = model.ode(*inputs) - inputs[1] * model.discrete
        return ca.Function(
            "slopes", inputs, [ca.densify(rate), ca.densify(ca.jacobian(rate, ca.vertcat(*inputs[1:4])))]
        )

    fractions, size = np.linspace(0.05, 0.95, 7), len(spans)
    rates, slopes = (
        np.median(np.nan_to_num(np.abs(own), posinf=0), axis=1)
        * (arc.part.intervals if model.discrete else arc.T)
        for own in at_each(
            kept(model, "reach", build), len(fractions), arc.times(fractions), *arc.interpolate(fractions)
        )
    )
    slopes = slopes.reshape(-1, size).T
    controls = np.diff(arc.limits(Kind.CONTROL), axis=0)[0] / model.scale[Kind.CONTROL]
    others = np.append(np.where(controls < _BASE**3, controls, 1), np.ones(model.size(Kind.ALGEBRAIC)))
    # A state's own slope is taken to pull it back.
    damping, reach = 1 + slopes.diagonal(), spans.copy()
    for _ in range(size):
        found = (rates + slopes @ np.append(reach, others)) / damping
        reach = np.where(reach > 0, reach, found * (found > _LEAST))
    return reach
