"""What sets the controls in one phase of a flight."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.curve import NODES, Curve
from casadi_penalty.control.flight.given import gathered, uses_rates
from casadi_penalty.control.flight.plant import Law, Plant
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.traced import curves_of
from casadi_penalty.control.trajectory import Span
from casadi_penalty.control.transcription.expressions import kept

# With no plan and no steps, a flight has this many intervals.
INTERVALS = 50


class Pilot:
    """`decide` is called at each mesh point, and `fill` for each stretch between two of the `breaks`."""

    law: Law | None = None

    def __init__(self, model: Dynamics, mesh: Vector, gains: bool = False) -> None:
        self.model, self.mesh, self.breaks = model, mesh, mesh
        self.plant: Plant = (
            Plant(model, False, self.law)
            if self.law is not None
            else kept(model, ("plant", gains), lambda: Plant(model, gains))
        )

    def decide(self, index: int, x: Vector, limits: Vector, now: Callable[[], Vector]) -> None:
        """`now` gives all of x, u, z and q, under the controls so far."""

    def fill(self, table: Vector, start: float, end: float) -> None:
        """Write the plant's x̄, ū, hidden parameters and K at NODES. What is not known stays NaN."""

    def _columns(self, quantity: Quantity) -> slice:
        first = self.plant.ends[(Kind.STATE, Kind.CONTROL, Kind.SIGNAL).index(quantity.kind)]
        return slice(first + (own := self.model.entries(quantity)).start, first + own.stop)

    def _refuse_rates(self) -> None:
        if name := uses_rates(self.model):
            raise ValueError(
                f"The dynamics use {name}, which this policy does not give. Hold it over steps, with dt=."
            )


def planned(plan: Span, model: Dynamics, kinds: tuple[Kind, ...]) -> dict[Quantity, Curve]:
    """Return the curves of a plan for the quantities of a phase that they are namesakes of."""
    known = {(own.name, own.kind, own.size): curve for own, curve in curves_of(plan).items()}
    found = {q: known.get((q.name, kind, q.size)) for kind in kinds for q in model.quantities[kind]}
    return {quantity: curve for quantity, curve in found.items() if curve is not None}


def require(curves: dict[Quantity, Curve], model: Dynamics, kind: Kind) -> None:
    for quantity in model.visible(kind):
        if quantity not in curves:
            raise ValueError(f"The solution has no {quantity} of size {quantity.size}.")


class Following(Pilot):
    """A plan's controls, and perhaps gains about it."""

    def __init__(self, model: Dynamics, plan: Span, gains: Curve | None) -> None:
        super().__init__(model, plan.mesh, gains is not None)
        curves = planned(plan, model, (Kind.STATE, Kind.CONTROL, Kind.SIGNAL))
        require(curves, model, Kind.CONTROL)
        if gains is None:
            curves = {q: curve for q, curve in curves.items() if q.hidden or q.kind is Kind.CONTROL}
        else:
            curves = {q: curve for q, curve in curves.items() if not q.hidden and q.kind is not Kind.SIGNAL}
        if any(rate not in curves for _, rate in model.rates.values()):
            self._refuse_rates()
        self._curves = [(self._columns(quantity), curve) for quantity, curve in curves.items()]
        if gains is not None:
            self._curves.append((slice(self.plant.ends[-2], None), gains))
        self.breaks = np.concatenate([plan.mesh, *(curve.breaks for _, curve in self._curves)])

    def fill(self, table: Vector, start: float, end: float) -> None:
        for columns, curve in self._curves:
            table[:, columns] = curve.over(start, end)


class Continuous(Pilot):
    """A function of time and state, which the integrator calls."""

    def __init__(self, model: Dynamics, function: Callable[[float, Vector], Any]) -> None:
        def law(t: float, x: Vector) -> Vector:
            return gathered(function(t, x), model, Kind.CONTROL, "The policy's result")

        if controls := len(model.positions(Kind.CONTROL)):
            self.law = Law(law, len(model.positions(Kind.STATE)), controls)
        super().__init__(model, np.linspace(0, 1, INTERVALS + 1))
        self._refuse_rates()


class Stepping(Pilot):
    """A function of time and state that is called once at each mesh point, and whose result is held."""

    def __init__(
        self,
        model: Dynamics,
        mesh: Vector,
        horizon: Horizon,
        function: Callable[[float, Vector, Callable[[], Vector], Vector | None], Any],
    ) -> None:
        """The function also gets `now`, and the controls that were applied over the last step."""
        super().__init__(model, mesh)
        self._function, self._horizon = function, horizon
        self._row = np.zeros(self.plant.ends[-1])
        self._applied: Vector | None = None

    def decide(self, index: int, x: Vector, limits: Vector, now: Callable[[], Vector]) -> None:
        model, row, controls, (t0, T) = self.model, self._row, self.plant.controls, self._horizon
        asked = self._function(t0 + T * self.mesh[index], x.copy(), now, self._applied)
        applied = np.clip(gathered(asked, model, Kind.CONTROL, "The policy's result"), *limits[:, controls])
        before = row.copy()
        row[self.plant.ends[1] + np.array(controls, int)] = applied
        before, self._applied = row.copy() if self._applied is None else before, applied
        share = self.mesh[index + 1] - self.mesh[index]
        for control, (memory, rate) in model.rates.items():
            assert model.phase.hold is not None
            row[self._columns(memory)] = last = before[self._columns(control)]
            row[self._columns(rate)] = (row[self._columns(control)] - last) / (share * T)
            row[self._columns(model.phase.hold)] = share, 1

    def fill(self, table: Vector, start: float, end: float) -> None:
        table[:] = np.broadcast_to(self._row, (len(NODES), len(self._row)))


def steps(T: float, dt: float) -> Vector:
    """Return the fractions at which steps of `dt` begin, and 1. The last step may be shorter."""
    return np.append(np.arange(max(math.ceil(T / dt - 1e-9), 1)) * dt / (T or 1.0), 1.0)
