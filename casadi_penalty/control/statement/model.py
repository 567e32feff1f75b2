"""A finished statement as CasADi Functions, in which every unknown is divided by its scale."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.declarations import Declarations, Phase
from casadi_penalty.control.statement.index import Reduced, reduced
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.rates import at_end, memories
from casadi_penalty.control.statement.rewriting import Rewriter
from casadi_penalty.control.statement.survey import Place
from casadi_penalty.control.statement.symbols import RUNNING, TERMS, Kind, Quantity, Role, When, is_global

CONSTANTS = (Kind.VARIABLE, Kind.PARAMETER)
# A time may miss its phase by this share of it, through rounding.
_ROUNDING = 1e-9


class Unit(NamedTuple):
    """A quantity is origin + scale · (the solver's unknown)."""

    origin: Vector
    scale: Vector


class Dynamics:
    """One phase: x' = ode(t, x, u, z, q, c), or x⁺ in discrete time, and 0 = alg(t, x, u, z, q, c).

    q holds the varying parameters, and c what is constant in all phases: the variables, then the parameters.
    """

    def __init__(
        self,
        declared: Declarations,
        phase: Phase,
        rows: list[Row],
        units: Mapping[Quantity, Unit],
        rewriter: Rewriter | None = None,
    ) -> None:
        """`units` replace the scales that were declared. Pointwise expressions go through `rewriter`."""
        self.symbols, self.phase, self.number, self.rewriter = declared.symbols, phase, phase.number, rewriter
        self.discrete, self.held, self.rates = phase.discrete, phase.held, dict(phase.rates)
        own = [q for q in self.symbols.quantities.values() if q.kind in CONSTANTS or q.phase == phase.number]
        own += [rewriter.settings] if rewriter and rewriter.settings else []
        self.quantities = {kind: [q for q in own if q.kind is kind] for kind in (*RUNNING, *CONSTANTS)}
        self.origin, self.scale = {}, {}
        for kind, quantities in self.quantities.items():
            pairs = (units.get(q) or (0 * q.scale, q.scale) for q in quantities)
            self.origin[kind], self.scale[kind] = np.hstack([np.zeros((2, 0)), *map(np.array, pairs)])
        self._entries = {}
        for quantities in self.quantities.values():
            first = 0
            for quantity in quantities:
                self._entries[quantity] = slice(first, first := first + quantity.size)
        self.c = ca.vertcat(*map(self.stack, CONSTANTS))
        self.t0, self.T = map(self.in_c, phase.horizon())
        t0_is_free, T_is_free = (ca.depends_on(own, self.stack(Kind.VARIABLE)) for own in (self.t0, self.T))
        self.t0_is_known, self.is_free = not t0_is_free, t0_is_free or T_is_free

        dynamics, ties = memories(declared, phase)
        dynamics |= phase.dynamics
        self._check(dynamics)
        slopes = ca.vertcat(*(dynamics[state] for state in self.quantities[Kind.STATE]))
        equations, constraints = self._of_index_one(slopes)
        if self.discrete:
            slopes -= self.origin[Kind.STATE]
        self.ode = self.pointwise("ode", slopes / self.scale[Kind.STATE])
        self.alg = self.pointwise("alg", equations)
        # The equations that belong to its dynamics.
        self.own_rows = ties + [
            self._equation(f"algebraic equation {phase.prefix}{index}", equation)
            for index, equation in enumerate(ca.vertsplit(equations))
        ]
        # What a start must meet, if the index is above 1.
        self.start_rows = [
            self._equation(
                f"{'the derivative of ' * order}algebraic equation {phase.prefix}{index} at the start",
                phase.at(self.symbols, constraint, When.START),
            )
            for index, order, constraint in constraints
        ]
        self.side_rows = rewriter.rows(self.symbols, self.number) if rewriter else []
        # All that hold along its path.
        self.rows = [row for row in rows if row.phase == phase.number and row.on_path]
        self.rows += self.own_rows + self.side_rows

    def _equation(self, name: str, residual: ca.SX) -> Row:
        return Row(name, residual, ca.SX(0), ca.SX(0), self.symbols.roles(residual), phase=self.number)

    def _of_index_one(self, slopes: ca.SX) -> Reduced:
        equations, z = self.phase.equations, self.stack(Kind.ALGEBRAIC)
        names = ", ".join(repr(quantity.name) for quantity in self.quantities[Kind.ALGEBRAIC]) or "none"
        if equations.numel() != z.numel():
            raise ValueError(
                f"There are {equations.numel()} algebraic equations for {z.numel()} algebraic variables "
                f"({names}). Give one equation for each with ocp.add_alg()."
            )
        if self.discrete and z.numel() and ca.sprank(ca.jacobian_sparsity(equations, z)) < z.numel():
            raise ValueError(f"The algebraic equations do not determine the algebraic variables ({names}).")
        return reduced(self.symbols, equations, z, self.stack(Kind.STATE), slopes, names)

    def _check(self, dynamics: Mapping[Quantity, ca.SX]) -> None:
        if all(state.hidden for state in self.quantities[Kind.STATE]):
            owner = f"phase {self.phase.name!r}" if self.number else "Ocp"
            raise ValueError(f"The {owner} has no state. Declare one with state().")
        for state in self.quantities[Kind.STATE]:
            if state not in dynamics:
                raise ValueError(f"The {state} has no dynamics. Give them with set_der() or set_next().")

    def size(self, kind: Kind) -> int:
        return len(self.scale[kind])

    def entries(self, quantity: Quantity) -> slice:
        """Where a quantity lies among those of its kind."""
        if quantity not in self._entries:
            raise ValueError(f"The {quantity} was declared after this solve.")
        return self._entries[quantity]

    def position(self, role: Role) -> int:
        return self.entries(role.quantity).start + role.entry

    def scale_of(self, quantity: Quantity) -> Vector:
        return self.scale[quantity.kind][self.entries(quantity)]

    def origin_of(self, quantity: Quantity) -> Vector:
        return self.origin[quantity.kind][self.entries(quantity)]

    def scaled(self, quantity: Quantity, values: Vector) -> Vector:
        return (values - self.origin_of(quantity)) / self.scale_of(quantity)

    def unscaled(self, quantity: Quantity, values: Vector) -> Vector:
        return self.origin_of(quantity) + values * self.scale_of(quantity)

    def visible(self, kind: Kind) -> list[Quantity]:
        return [quantity for quantity in self.quantities[kind] if not quantity.hidden]

    def positions(self, kind: Kind) -> list[int]:
        """Where the user's own quantities of a kind lie."""
        return [k for q in self.visible(kind) for k in range(self.entries(q).start, self.entries(q).stop)]

    def names(self, kind: Kind) -> list[str]:
        return [quantity.entry(index) for quantity in self.quantities[kind] for index in range(quantity.size)]

    def stack(self, kind: Kind) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(quantity.symbol for quantity in self.quantities[kind]))

    def limits(self, kind: Kind) -> tuple[ca.SX, ca.SX]:
        """Return the tightest bounds that hold a kind's entries along the path, in the user's units."""
        lower, upper = (ca.SX(ca.DM.ones(self.size(kind)) * side) for side in (-np.inf, np.inf))
        for row in self.rows:
            if (role := row.bounds) and role.kind is kind:
                at = self.position(role)
                lower[at], upper[at] = ca.fmax(lower[at], row.lower), ca.fmin(upper[at], row.upper)
        return lower, upper

    def pointwise(
        self, name: str, expression: ca.SX, rewriter: Callable[[ca.SX], ca.SX] | None = None
    ) -> ca.Function:
        """Return an expression as a Function of (t, x, u, z, q, c), through its own rewriter or another."""
        if rewriter := rewriter or self.rewriter:
            expression = rewriter(expression)
        stacks = [self.stack(kind) for kind in RUNNING]
        unscaled = [
            ca.DM(self.origin[kind]) + stack * ca.DM(self.scale[kind])
            for stack, kind in zip(stacks, RUNNING, strict=True)
        ]
        output = ca.substitute(self.in_c(expression), ca.vertcat(*stacks), ca.vertcat(*unscaled))
        return ca.Function(name, [self.symbols.t, *stacks, self.c], [output])

    def in_c(self, expression: ca.SX) -> ca.SX:
        """Return an expression with its constants read from the scaled c."""
        for role in self.symbols.roles(expression):
            if role.kind in CONSTANTS or (role.kind in RUNNING and role.when is When.PATH):
                self.entries(role.quantity)  # raises for a symbol that is newer than this snapshot
        scale = np.concatenate([self.scale[kind] for kind in CONSTANTS])
        return expression if (scale == 1).all() else ca.substitute(expression, self.c, self.c * ca.DM(scale))


class Reading(NamedTuple):
    """A pointwise Function, read at one end of a phase or at a sample's times."""

    phase: int
    function: ca.Function
    at: When | Quantity


class Totals(NamedTuple):
    """An expression of the whole trajectory, split into what the mesh must supply."""

    readings: list[Reading]
    # By phase, and pointwise. The accumulations are all the integrals of one plus all the sums of the other.
    integrands: dict[int, ca.Function]
    summands: dict[int, ca.Function]
    # (the readings, the accumulations or nothing, c) -> the totals.
    outer: ca.Function
    # If `outer` takes no accumulations: the total to which each is added.
    added_to: list[int]


class Model:
    """The phases, with the cost and the rows that hold once."""

    def __init__(
        self,
        declared: Declarations,
        keep: Callable[[Row], bool] = lambda _: True,
        units: Mapping[Quantity, Unit] | None = None,
        rewriters: Mapping[int, Rewriter] | None = None,
    ) -> None:
        self.symbols, self.objective, self.revision = declared.symbols, declared.objective, declared.revision
        rows = list(filter(keep, declared.rows))
        used = self.symbols.roles(
            ca.vertcat(self.objective, *(row.expression for row in rows if not row.on_path))
        )
        root, *stages = declared.phases
        if stages and not declared.states(root):
            _check_unused(declared, [*used, *(role for row in rows for role in row.roles)])
        else:
            stages.insert(0, root)
        self.phases = {
            phase.number: Dynamics(declared, phase, rows, units or {}, (rewriters or {}).get(phase.number))
            for phase in stages
        }
        # Every phase knows the constants.
        self.first = self.phases[stages[0].number]
        self.rows = rows
        for phase in self.phases.values():
            self.rows += [*phase.own_rows, *phase.side_rows, *filter(keep, phase.start_rows)]
        terms = dict.fromkeys(role.quantity for role in used if role.kind in TERMS)
        self.integrals = [quantity for quantity in terms if quantity.kind is Kind.INTEGRAL]
        self.samples = [quantity for quantity in terms if quantity.kind is Kind.SAMPLE]
        summed = {quantity.phase for quantity in terms if quantity.kind is Kind.SUM}
        # The phases whose mesh is a part of the problem, so that a finer one would pose another.
        self.stepwise = {n for n, phase in self.phases.items() if phase.discrete or phase.held or n in summed}

    def owner(self, quantity: Quantity) -> Dynamics:
        if quantity.kind not in CONSTANTS and quantity.phase not in self.phases:
            raise ValueError(f"The {quantity} was declared after this solve.")
        return self.phases.get(quantity.phase, self.first)

    def places(self, number: int) -> list[Place]:
        """Return the user's expressions that change along a phase, each with its name."""
        own = self.phases[number]
        return [
            *(
                Place(f"the dynamics of {state.name}", slope, True)
                for state, slope in own.phase.dynamics.items()
            ),
            Place("the algebraic equations", own.phase.equations, True),
            *(
                Place("an integral", self.symbols.terms[q].expression)
                for q in self.integrals
                if self.owner(q) is own
            ),
            *(
                Place(row.name, row.expression, is_bound=bool(row.bounds))
                for row in own.rows
                if row not in own.own_rows + own.side_rows
            ),
        ]

    def sample_fractions(self, profiles: Mapping[str, Profile]) -> dict[Quantity, Vector]:
        """Return the times of each sample as fractions of its phase."""
        return {sample: self._fractions(sample, profiles) for sample in self.samples}

    def _fractions(self, sample: Quantity, profiles: Mapping[str, Profile]) -> Vector:
        (t0, T), times = self.owner(sample).phase.horizon(), self.symbols.terms[sample].times
        fractions = ca.Function("fractions", [self.first.c], [(times - t0) / T, times])
        known = [value_of(q, profiles) for q in self.first.quantities[Kind.PARAMETER]]
        # They must come out the same whatever the variables are.
        trials = np.random.default_rng(0).uniform(1, 2, (2, self.first.size(Kind.VARIABLE)))
        (first, at), (second, _) = (fractions(np.concatenate([trial, *known])) for trial in trials)
        if not np.allclose(first.full(), second.full(), rtol=0, atol=_ROUNDING):
            raise ValueError(
                "A time given to at() must keep its place in the horizon, which is free here. "
                "Give a share of it, such as ocp.t0 + 0.5 * ocp.T, or end a phase there: see ocp.stage()."
            )
        values = first.full().ravel()
        for outside in np.flatnonzero(~(np.abs(values - 0.5) <= 0.5 + _ROUNDING))[:1]:
            raise ValueError(f"The time {float(at[int(outside)]):g} given to at() is outside the horizon.")
        return np.clip(values, 0, 1)

    def totals(self, expression: ca.SX) -> Totals:
        """Split an expression of the ends, samples, integrals, sums and constants."""
        roles = self.symbols.roles(expression)
        parts = [role for role in roles if role.kind in (Kind.INTEGRAL, Kind.SUM)]
        accumulated = _stack([role.quantity.symbol[role.entry] for role in parts])
        weights, added_to = ca.jacobian(expression, accumulated), []
        if any(map(is_global, self.symbols.roles(weights))):
            weights = ca.SX.eye(len(parts))
        else:
            # Weights that are constant in time move inside. What is left is a plain sum over the
            # intervals, which keeps the Hessian sparse and lets code generation see the stages.
            added_to = sorted(set(weights.sparsity().row()))
            weights = weights[added_to, :] if added_to else ca.SX(0, len(parts))
            expression, accumulated = ca.substitute(expression, accumulated, 0 * accumulated), ca.SX(0, 1)

        def inside(kind: Kind, phase: Dynamics) -> ca.Function:
            terms = [
                self.symbols.terms[role.quantity].expression[role.entry]
                if role.kind is kind and self.owner(role.quantity) is phase
                else ca.SX(0)
                for role in parts
            ]
            return phase.pointwise(kind.value, ca.densify(weights @ _stack(terms)))

        readings, read = self._readings(roles)
        summed = {role.quantity.phase for role in parts if role.kind is Kind.SUM}
        return Totals(
            readings,
            {number: inside(Kind.INTEGRAL, phase) for number, phase in self.phases.items()},
            {number: inside(Kind.SUM, self.phases[number]) for number in sorted(summed)},
            ca.Function("outer", [read, accumulated, self.first.c], [self.first.in_c(expression)]),
            added_to,
        )

    def _readings(self, roles: list[Role]) -> tuple[list[Reading], ca.SX]:
        """Return the readings that some symbols need, and the symbols in the order that they are read."""
        ends: dict[tuple[Dynamics, When], list[Role]] = {}
        for role in roles:
            if role.when in (When.START, When.END):
                ends.setdefault((self.owner(role.quantity), role.when), []).append(role)
        readings, symbols = [], []
        for (phase, when), own in ends.items():
            column = _stack([role.quantity.symbol[role.entry] for role in own])
            column = at_end(phase.phase, phase.rates, column, when)
            readings.append(Reading(phase.number, phase.pointwise("end", column), when))
            symbols += [role.quantity.symbols[when][role.entry] for role in own]
        for sample in dict.fromkeys(role.quantity for role in roles if role.kind is Kind.SAMPLE):
            function = self.owner(sample).pointwise("sample", self.symbols.terms[sample].expression)
            readings.append(Reading(sample.phase, function, sample))
            symbols.append(sample.symbol)
        return readings, _stack(symbols)


def value_of(parameter: Quantity, profiles: Mapping[str, Profile]) -> Vector:
    return given(parameter, profiles).read(_ONCE, _ONCE)[0]


def given(parameter: Quantity, profiles: Mapping[str, Profile]) -> Profile:
    if parameter.name not in profiles:
        raise ValueError(f"The {parameter} has no value. Give it one with ocp.set_value().")
    return profiles[parameter.name]


_ONCE = np.zeros(1)


def _stack(columns: list[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *columns)


def _check_unused(declared: Declarations, roles: list[Role]) -> None:
    """An Ocp that only holds phases has no stretch of time of its own."""
    root = declared.phases[0]
    if root.T.kind is Kind.VARIABLE or any(role.quantity is root.T for role in roles):
        raise ValueError(
            "This Ocp only holds phases, so ocp.T means nothing. Use each phase's T, or the last one's tf."
        )
    for quantity in (*declared.symbols.quantities.values(), *(role.quantity for role in roles)):
        if quantity.phase == 0 and quantity.kind in (*RUNNING, *TERMS):
            raise ValueError(f"This Ocp only holds phases, so the {quantity} must belong to one of those.")
    for row in declared.rows:
        if row.on_path and row.phase == 0:
            raise ValueError(f"This Ocp only holds phases, so give {row.name} to one of those.")
