"""Everything that has been declared of one problem, as plain data that its phases share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca

from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.profiles import Profile, number, profile
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Symbols, When
from casadi_penalty.control.statement.tables import Table


class Horizon(NamedTuple):
    t0: Any
    T: Any


@dataclass(eq=False)
class Phase:
    """A stretch of time with dynamics of its own. Number 0 is the Ocp itself, and has no name."""

    number: int
    name: str
    T: Quantity
    # Its start time, or the phase at whose end it starts.
    origin: Quantity | Phase
    # Each state's derivative or, in discrete time, its next value.
    dynamics: dict[Quantity, ca.SX] = field(default_factory=dict)
    discrete: bool = False
    equations: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    # For each control whose rate is used: the state that remembers it, and the control that is its rate.
    rates: dict[Quantity, tuple[Quantity, Quantity]] = field(default_factory=dict)
    # The mesh's part in those rates: see rates.py.
    hold: Quantity | None = None
    # Whether the controls must be constant over each interval, as for `prev`.
    held: bool = False

    @property
    def prefix(self) -> str:
        return f"{self.name}." if self.name else ""

    def horizon(self, value: Callable[[Quantity], Any] = lambda quantity: quantity.symbol) -> Horizon:
        """Return its start and length: as symbols, or from each quantity's value."""
        t0 = sum(self.origin.horizon(value)) if isinstance(self.origin, Phase) else value(self.origin)
        return Horizon(t0, value(self.T))

    def at(self, symbols: Symbols, column: ca.SX, when: When) -> ca.SX:
        """Return a pointwise expression as it is at the start or the end."""
        running = dict.fromkeys(role.quantity for role in symbols.roles(column) if role.kind in RUNNING)
        now, then = [own.symbol for own in running], [own.symbols[when] for own in running]
        if ca.depends_on(column, symbols.t):
            t0, T = self.horizon()
            now, then = [symbols.t, *now], [t0 if when is When.START else t0 + T, *then]
        return ca.substitute(column, ca.vertcat(ca.SX(0, 1), *now), ca.vertcat(ca.SX(0, 1), *then))

    def expected(self, profiles: Mapping[str, Profile]) -> Horizon:
        """Return its start and length, or the guess for one that is free."""
        return self.horizon(lambda quantity: number(profiles[quantity.name]))


def horizons_of(phases: Iterable[Phase], value: Callable[[Quantity], float]) -> dict[int, Horizon]:
    """Return the horizons of all phases in one pass: each may start as an earlier one ends."""
    found: dict[int, Horizon] = {}
    for phase in phases:
        before = found.get(phase.origin.number) if isinstance(phase.origin, Phase) else None
        found[phase.number] = Horizon(sum(before), value(phase.T)) if before else phase.horizon(value)
    return found


@dataclass(eq=False)
class Declarations:
    symbols: Symbols = field(default_factory=Symbols)
    phases: list[Phase] = field(default_factory=list)
    objective: ca.SX = field(default_factory=lambda: ca.SX(0))
    rows: list[Row] = field(default_factory=list)
    # The guesses and the parameters' values, by name.
    profiles: dict[str, Profile] = field(default_factory=dict)
    # Those of `Ocp.table`, by the names of their Functions.
    tables: dict[str, Table] = field(default_factory=dict)
    # Counts the changes after which a transcription must be built again.
    revision: int = 0

    def states(self, phase: Phase) -> list[Quantity]:
        quantities = self.symbols.quantities.values()
        return [q for q in quantities if q.kind is Kind.STATE and q.phase == phase.number and not q.hidden]

    def profile(self, quantity: Quantity, given: Any) -> Profile:
        """Check a guess or a value."""
        # A phase's own times are declared before it is.
        phases = self.phases[quantity.phase : quantity.phase + 1]
        checked = profile(
            self.symbols, quantity, given, phases[0].expected(self.profiles).t0 if phases else 0.0
        )
        if any(quantity is phase.T for phase in phases) and number(checked) <= 0:
            raise ValueError(f"The horizon {quantity.name} must be positive, not {given!r}.")
        return checked

    def values(self, values: Mapping[Any, Any]) -> dict[str, Profile]:
        """Check the values of parameters, which are given by name."""
        profiles = {}
        for name, value in values.items():
            quantity = self.symbols.find(name)
            if quantity.kind not in (Kind.PARAMETER, Kind.SIGNAL):
                raise ValueError(f"The {quantity} is not a parameter. Use set_guess() for an unknown.")
            profiles[quantity.name] = self.profile(quantity, value)
        return profiles
