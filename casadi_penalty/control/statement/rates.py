"""Rates of change, of controls above all.

A control u whose rate is used gains a state s that remembers it, and a control w that is its rate:

    u = s + hold·T·w at the controls' points,    s' = gain·w.

Where u is a polynomial, hold is 0 and gain is 1, so u is s. Where u is constant over an interval, s arrives
as the control before, hold·T is the time over which the change counts, and gain = hold / (the interval's
share of T) makes s leave as u. The stages stay apart, and a bound on a rate is a bound on a variable.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.declarations import Declarations, Phase
from casadi_penalty.control.statement.symbols import Kind, Quantity, When


def derivative(declared: Declarations, phase: Phase, column: ca.SX) -> ca.SX:
    """Return the total derivative of an expression with respect to time."""
    result = ca.SX.zeros(column.shape)
    for quantity in dict.fromkeys(role.quantity for role in declared.symbols.roles(column)):
        if quantity.kind in (Kind.VARIABLE, Kind.PARAMETER):
            continue
        if quantity.kind is Kind.TIME:
            slope = ca.SX(1)
        elif quantity.kind is Kind.CONTROL:
            slope = _rate(declared, phase, quantity)
        elif quantity in phase.dynamics and not phase.discrete:
            slope = phase.dynamics[quantity]
        else:
            hint = " Give it one with set_der() first." if quantity.kind is Kind.STATE else ""
            raise ValueError(f"der() does not know the derivative of the {quantity}.{hint}")
        result += ca.jacobian(column, quantity.symbol) @ slope
    return result


def previous(declared: Declarations, phase: Phase, column: ca.SX) -> ca.SX:
    """Return an expression of controls as it was one interval earlier."""
    quantities = dict.fromkeys(role.quantity for role in declared.symbols.roles(column))
    for quantity in quantities:
        if quantity.kind not in (Kind.CONTROL, Kind.VARIABLE, Kind.PARAMETER):
            raise ValueError(f"prev() takes an expression of controls, and this has the {quantity}.")
    for control in (quantity for quantity in quantities if quantity.kind is Kind.CONTROL):
        rate = _rate(declared, phase, control)
        column = ca.substitute(column, control.symbol, control.symbol - _span(phase) * rate)
        phase.held = True
    return column


def memories(declared: Declarations, phase: Phase) -> tuple[dict[Quantity, ca.SX], list[Row]]:
    """Return the dynamics of the states that remember controls, and the rows that tie each to its control."""
    dynamics, rows, zero = {}, [], ca.SX(0)
    for control, (memory, rate) in phase.rates.items():
        assert phase.hold is not None
        dynamics[memory] = control.symbol if phase.discrete else phase.hold.symbol[1] * rate.symbol
        gaps = (memory.symbol + _span(phase) * rate.symbol - control.symbol) / control.scale
        for index, gap in enumerate(ca.vertsplit(gaps)):
            name, roles = f"the change of {control.entry(index)}", declared.symbols.roles(gap)
            rows.append(Row(name, gap, zero, zero, roles, phase=phase.number, with_controls=True))
    return dynamics, rows


def at_end(
    phase: Phase, rates: Mapping[Quantity, tuple[Quantity, Quantity]], column: ca.SX, when: When
) -> ca.SX:
    """Read each control through its memory, which has a value at the ends where a polynomial has none."""
    for control, (memory, rate) in rates.items():
        change = _span(phase) * rate.symbol if when is When.START else 0
        column = ca.substitute(column, control.symbol, memory.symbol + change)
    return column


def holds(widths: Vector, held: Vector, first: float | None) -> Vector:
    """Return (hold, gain) for each interval. `first` is the share of T since the control last applied."""
    hold = np.where(held, widths, 0)
    if first is not None:
        hold[0] = first
    return np.column_stack([hold, np.where(held, hold / widths, 1)])


def _span(phase: Phase) -> ca.SX:
    assert phase.hold is not None
    return phase.hold.symbol[0] * phase.T.symbol


def _rate(declared: Declarations, phase: Phase, control: Quantity) -> ca.SX:
    def hidden(name: str, kind: Kind, scale: Vector) -> Quantity:
        return declared.symbols.declare(name, kind, len(scale), scale, phase.number, hidden=True)

    if phase.hold is None:
        phase.hold = hidden(f"hold({phase.name})", Kind.SIGNAL, np.ones(2))
    if control not in phase.rates:
        phase.rates[control] = (
            hidden(f"prev({control.name})", Kind.STATE, control.scale),
            hidden(f"der({control.name})", Kind.CONTROL, control.scale),
        )
        declared.revision += 1
    return phase.rates[control][1].symbol
