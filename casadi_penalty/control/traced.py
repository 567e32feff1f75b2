"""A course that is held as curves, and needs no program: one that was loaded, or simulated."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss

from casadi_penalty.arrays import Vector
from casadi_penalty.control.curve import DEGREE, ROUNDING, Curve, fitted
from casadi_penalty.control.statement.declarations import Horizon
from casadi_penalty.control.statement.model import CONSTANTS, Dynamics, Model
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import RUNNING, Kind, Quantity, Role, When, is_global
from casadi_penalty.control.trajectory import Arc, Course, Span, fractions_of
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Integers
from casadi_penalty.control.transcription.transcription import Values

_GAUSS = leggauss(DEGREE)


class TracedSpan(Span):
    """Its curves are in the user's units. Those of controls are cut off at their bounds when read."""

    def __init__(
        self, model: Dynamics, mesh: Vector, horizon: Horizon, c: Vector, curves: Mapping[Quantity, Curve]
    ) -> None:
        super().__init__(model, mesh, horizon, c)
        self.curves = curves

    def interpolate(self, fractions: Vector, numbers: Integers | None = None) -> Values:
        model, near = self.model, None
        if numbers is not None:
            near = np.clip(fractions, self.mesh[numbers] + ROUNDING, self.mesh[numbers + 1] - ROUNDING)
        tables = {kind: np.full((model.size(kind), len(fractions)), np.nan) for kind in RUNNING}
        lower, upper = self.limits(Kind.CONTROL)
        for quantity, curve in self.curves.items():
            values, entries = curve(fractions, near), model.entries(quantity)
            if quantity.kind is Kind.CONTROL and not quantity.hidden:
                values = np.clip(values, lower[entries], upper[entries])
            tables[quantity.kind][entries] = model.scaled(quantity, values).T
        x, u, z, q = tables.values()
        return Values(x, u, z, q, self.c)

    def integral(self, column: ca.SX) -> Vector:
        if self.model.discrete:
            return self.T * np.diff(self.mesh) @ self.sample(column, self.mesh[:-1])
        breaks = np.unique(np.concatenate([own.breaks for own in self.curves.values()]))

        def read(fractions: Vector, _: Integers) -> Vector:
            return self.sample(column, fractions)

        # The integrand may have steps and kinks of its own.
        curve, (nodes, weights) = fitted(read, breaks), _GAUSS
        means = weights / 2 @ chebvander(nodes, DEGREE) @ curve.coefficients
        return self.T * np.diff(curve.breaks) @ means


class Traced(Course):
    def __init__(self, model: Model, constants: Mapping[Quantity, Vector]) -> None:
        """`add` then gives it each phase."""
        self.model, self._constants = model, constants
        self.arcs: dict[int, TracedSpan] = {}
        first = model.first
        self.c = np.concatenate(
            [first.scaled(own, constants[own]) for kind in CONSTANTS for own in first.quantities[kind]]
        )

    def add(self, number: int, mesh: Vector, horizon: Horizon, curves: Mapping[Quantity, Curve]) -> None:
        span = TracedSpan(self.model.phases[number], mesh, horizon, self.c, curves)
        self.arcs = dict(sorted((self.arcs | {number: span}).items()))

    def constant(self, quantity: Quantity) -> Vector:
        self.model.first.entries(quantity)  # raises for one that is newer than the model
        return self._constants[quantity]

    def value(self, column: ca.SX) -> Vector:
        wholes = {(role.quantity, role.when): role for role in self.model.symbols.roles(column)}
        symbols = [quantity.symbols[when] for quantity, when in wholes]
        values = [self._whole(role) for role in wholes.values()]
        return ca.Function("value", symbols, [ca.densify(column)]).call(values)[0].full().ravel()

    def guesses(self, quantities: list[Quantity]) -> dict[str, Profile]:
        return super().guesses([quantity for quantity in quantities if not quantity.hidden])

    def _whole(self, role: Role) -> Vector:
        """Return the values of all the symbols of which one has this role."""
        quantity = role.quantity
        if not is_global(role):
            return self.constant(quantity)
        span = self.arcs[self.model.owner(quantity).number]
        if quantity.kind in RUNNING:
            return span.sample(quantity.symbol, np.array([float(role.when is When.END)]))[0]
        expression, times = self.model.symbols.terms[quantity]
        if quantity.kind is Kind.SAMPLE:
            return span.sample(expression, fractions_of(span, self.value(times))).ravel()
        if quantity.kind is Kind.SUM:
            return span.sample(expression, span.mesh[:-1]).sum(axis=0)
        return span.integral(expression)


def curves_of(span: Span) -> Mapping[Quantity, Curve]:
    """Return the interpolant of each quantity, in the user's units. Those of controls are not cut off."""
    if isinstance(span, TracedSpan):
        return span.curves
    assert isinstance(span, Arc)
    return kept(span, "curves", lambda: _curves(span))


def _curves(arc: Arc) -> dict[Quantity, Curve]:
    model, curves, at_mesh = arc.model, dict[Quantity, Curve](), arc.interpolate(arc.mesh)
    for index, kind in enumerate(RUNNING):
        origin, scale = model.origin[kind], model.scale[kind]

        def read(fractions: Vector, numbers: Integers, index: int = index) -> Vector:
            return arc.interpolate(fractions, numbers)[index].T

        if not len(scale):
            continue
        whole = _controls(arc) if kind is Kind.CONTROL else fitted(read, arc.mesh)
        coefficients = whole.coefficients * scale
        coefficients[:, 0] += origin
        whole = Curve(whole.breaks, coefficients, (arc.mesh, origin + scale * at_mesh[index].T))
        curves |= {quantity: whole.part(model.entries(quantity)) for quantity in model.quantities[kind]}
    return curves


def _controls(arc: Arc) -> Curve:
    """Return the polynomials through the controls' own points."""
    part, size = arc.part, arc.model.size(Kind.CONTROL)
    coefficients = np.zeros((part.intervals, max(len(own.control_points) for own in part.schemes), size))
    for scheme, numbers in part.by_scheme(np.arange(part.intervals)):
        count = len(scheme.control_points)
        values = part.inputs(arc.values, scheme, numbers)[1].T.reshape(len(numbers), count, size)
        coefficients[numbers, :count] = np.linalg.solve(
            chebvander(2 * scheme.control_points - 1, count - 1), values
        )
    return Curve(arc.mesh, coefficients)
