"""What Mpc and Mhe share: one program, solved again and again from the last plan, shifted."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakSet

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Dynamics, Model
from casadi_penalty.control.statement.profiles import Profile, entries, vector
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.failure import SolveError
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result, Stop

# The variables that an Mhe has been made for.
ESTIMATED: WeakSet[Quantity] = WeakSet()


class Plan(NamedTuple):
    """A start for the solver."""

    x0: Vector
    lam_x0: Vector
    lam_g0: Vector

    @classmethod
    def of(cls, point: Point | kernel.Point) -> Plan:
        return cls(point.x.copy(), point.lam_x.copy(), point.lam_g.copy())


class Shift:
    """Moves a plan and its multipliers ahead by a fraction of the horizon."""

    def __init__(self, transcription: Transcription) -> None:
        tables = shift_tables(transcription)
        self._of_x = kernel.Shift(tables, "x_", transcription.variables.size)
        self._of_g = kernel.Shift(tables, "g_", transcription.rows.size)

    def __call__(self, plan: Plan, fraction: float) -> Plan:
        return Plan(
            self._of_x.values(plan.x0, fraction),
            self._of_x.multipliers(plan.lam_x0, fraction),
            self._of_g.multipliers(plan.lam_g0, fraction),
        )


def as_tables(**named: Any) -> dict[str, Vector]:
    """Return numbers as the kernel's real-time classes take them."""
    return {name: np.array(values, float).ravel() for name, values in named.items()}


def shift_tables(transcription: Transcription) -> dict[str, Vector]:
    tables = {}
    for name, layout in (("x", transcription.variables), ("g", transcription.rows)):
        blocks = [block for block in layout.blocks.values() if block.positions.size]
        tables[f"{name}_entries"] = [block.positions.shape[1] for block in blocks]
        tables[f"{name}_times"] = [len(block.fractions) for block in blocks]
        # A block that has no time stays where it is, as any with a single time does.
        tables[f"{name}_fractions"] = [own for block in blocks for own in np.nan_to_num(block.fractions)]
        tables[f"{name}_widths"] = [own for block in blocks for own in block.widths]
    return as_tables(**tables)


def only_phase(model: Model, user: str) -> Dynamics:
    if list(model.phases) != [0]:
        raise ValueError(f"{user} takes an Ocp without phases.")
    if model.symbols.find("t0").kind is Kind.VARIABLE:
        raise ValueError(f"{user} keeps the time itself, so t0 cannot be free.")
    return model.first


def checked_dt(dt: Any) -> float:
    if not (isinstance(dt, numbers.Real) and 0 < float(dt) < np.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}.")
    return float(dt)


def gathered(given: Any, model: Dynamics, kind: Kind, what: str) -> Vector:
    """Return the user's states or controls, from a vector in the order of declaration or a dict by name."""
    quantities = model.visible(kind)
    if isinstance(given, Mapping):
        names = [quantity.name for quantity in quantities]
        if given.keys() != set(names):
            named = ", ".join(map(str, given)) or "nothing"
            raise ValueError(f"{what} names {named}, but the Ocp's {kind}s are {', '.join(names)}.")
        return np.concatenate([np.zeros(0), *(entries(given[q.name], q, f"The {q}") for q in quantities)])
    values = np.ravel(given.full() if isinstance(given, ca.DM) else given, order="F")
    if len(values) != sum(quantity.size for quantity in quantities):
        listed = ", ".join(quantity.entry(index) for quantity in quantities for index in range(quantity.size))
        raise ValueError(f"{what} has {len(values)} entries, but the Ocp's {kind}s are {listed or 'none'}.")
    return vector(values, len(values), what)


def new_values(declared: Declarations, parameters: Any) -> dict[str, Profile]:
    """Check the parameters that a step is given."""
    if not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must be a dict of values by name, not {parameters!r}.")
    values = declared.values(parameters)
    if values.keys() & {"t0", "T"}:
        raise ValueError("A step cannot change the horizon. Give the time at which it starts as t.")
    return values


def is_usable(result: Result) -> bool:
    """Whether the next step may start from a result. Raise if the user interrupted it."""
    if result.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    return result.success or result.stop in (Stop.MAX_ITER, Stop.MAX_TIME)


def numbers_of(given: Any, what: str) -> Vector:
    """Return what was measured as a vector, whether or not it is finite."""
    try:
        return np.array(given.full() if isinstance(given, ca.DM) else given, float).ravel(order="F")
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, not {given!r}.") from None


def complain(step: str, solution: OcpSolution | None, options: Options, stacklevel: int = 3) -> None:
    assert solution is not None
    message = f"The {step} step ended with {solution.status}. {solution.message}"
    if options.error_on_fail:
        raise SolveError(message, solution)
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
