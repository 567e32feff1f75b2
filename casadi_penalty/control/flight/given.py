"""Check what a user gives for the states or the controls of a phase."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.profiles import entries, vector
from casadi_penalty.control.statement.symbols import Kind


def gathered(given: Any, model: Dynamics, kind: Kind, what: str, rest: Vector | None = None) -> Vector:
    """From a vector in the order of declaration or a dict by name, which may leave some to `rest`."""
    quantities = model.visible(kind)
    if not isinstance(given, Mapping):
        values = np.ravel(given.full() if isinstance(given, ca.DM) else given, order="F")
        if len(values) != sum(quantity.size for quantity in quantities):
            listed = ", ".join(model.names(kind)[k] for k in model.positions(kind)) or "none"
            raise ValueError(f"{what} has {len(values)} entries, but the {kind}s are {listed}.")
        return vector(values, len(values), what)
    prefix = model.phase.prefix
    names = [quantity.name.removeprefix(prefix) for quantity in quantities]
    given = {key if key in names else str(key).removeprefix(prefix): value for key, value in given.items()}
    if given.keys() - set(names) or (rest is None and len(given) < len(names)):
        raise ValueError(
            f"{what} names {', '.join(given) or 'nothing'}, but the {kind}s are {', '.join(names)}."
        )
    result = np.zeros(model.size(kind))
    if rest is not None:
        result[model.positions(kind)] = rest
    for name, quantity in zip(names, quantities, strict=True):
        if name in given:
            result[model.entries(quantity)] = entries(given[name], quantity, f"{what} of the {quantity}")
    return result[model.positions(kind)]


def uses_rates(model: Dynamics) -> str | None:
    """Return how the dynamics use the rate or the last value of a control, if they do."""
    phase = model.phase
    own = (phase.dynamics[state] for state in model.visible(Kind.STATE))
    used = {role.quantity for role in model.symbols.roles(ca.vertcat(phase.equations, *own))}
    for control, (_, rate) in model.rates.items():
        if rate in used:
            return f"der() or prev() of the {control}"
    return None
