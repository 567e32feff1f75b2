"""An Ocp's dynamics as an estimator sees them: one step, and one measurement, of all that it estimates."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.online.gaussian import root
from casadi_penalty.control.online.receding import only_phase
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model, given, value_of
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.interval import Interval
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.control.transcription.shooting import Step

_ONCE = np.zeros(1)


class Plant:
    """Its state is the Ocp's states, variables and algebraic variables, in the user's units.

    Its inputs are the time at the step's end, the controls, the varying parameters and the others.
    """

    def __init__(self, declared: Declarations, measured: Any, dt: float, method: Method) -> None:
        whole = Model(declared, lambda row: row.declared)
        self.model = model = only_phase(whole, "Mhe")
        self.profiles, self._dt, self._rows = dict(declared.profiles), dt, whole.rows
        self.t0 = model.phase.expected(self.profiles).t0
        symbols = model.symbols
        names = measured if isinstance(measured, list | tuple) else [measured]
        parts = [symbols.find(part).symbol if isinstance(part, str) else part for part in names]
        output = symbols.pointwise(parts, "The measured expression")
        if not output.numel():
            raise ValueError("Mhe needs an expression that is measured.")
        for role in symbols.roles(ca.vertcat(output, model.phase.equations, *model.phase.dynamics.values())):
            if role.quantity.hidden or role.quantity is model.phase.T:
                raise ValueError(
                    f"Mhe cannot use dynamics or measurements that depend on {role.quantity.name}."
                )

        variables = [
            quantity for quantity in model.quantities[Kind.VARIABLE] if quantity is not model.phase.T
        ]
        self._quantities = [*model.visible(Kind.STATE), *variables, *model.quantities[Kind.ALGEBRAIC]]
        self._parameters = [q for q in model.quantities[Kind.PARAMETER] if q.name not in ("t0", "T")]
        self.scale = np.concatenate([quantity.scale for quantity in self._quantities])
        self.states, self.outputs = len(model.positions(Kind.STATE)), output.numel()
        self.estimated = slice(len(self.scale) - model.size(Kind.ALGEBRAIC))
        self._build(output, method)
        lower, upper = self._limits(When.PATH, When.CONSTANT)
        self.bounds = lower.tolist(), upper.tolist()

    def _build(self, output: ca.SX, method: Method) -> None:
        model, now, moved = self.model, self.model.symbols.t, ca.SX.sym("moved")
        scheme = Step() if model.discrete else method.scheme()
        interval, signals = Interval(model, scheme), model.visible(Kind.SIGNAL)
        before = {signal: ca.SX.sym("before", signal.size) for signal in signals}
        state = ca.vertcat(*(quantity.symbol for quantity in self._quantities))
        driving = (*model.visible(Kind.CONTROL), *signals, *self._parameters)
        inputs = ca.vertcat(now, *(quantity.symbol for quantity in driving), *before.values())

        def scaled(kind: Kind, special: dict[Quantity, Any]) -> ca.SX:
            own = (
                ca.SX.zeros(q.size) if q.hidden else special.get(q, q.symbol) for q in model.quantities[kind]
            )
            return ca.vertcat(ca.SX(0, 1), *own) / ca.DM(model.scale[kind])

        # One interval that is the whole horizon, and ends now.
        clock = {model.symbols.find("t0"): now - self._dt, model.phase.T: self._dt}
        arguments = [
            ca.repmat(scaled(Kind.STATE, {}), 1, 2),
            scaled(Kind.CONTROL, {}),
            scaled(Kind.ALGEBRAIC, {}),
            ca.horzcat(scaled(Kind.SIGNAL, before), scaled(Kind.SIGNAL, {})),
            ca.DM([0, 1]),
            ca.vertcat(scaled(Kind.VARIABLE, clock), scaled(Kind.PARAMETER, clock)),
        ]
        # The control jumps between steps, and the algebraic variables with it.
        start, z = interval.x[:, 0], interval.z
        settled = [interval.consistent(tau, start, interval.consistent(tau, start, z)) for tau in (0.0, 1.0)]
        ends = ca.substitute(list(scheme.interpolate(interval, 1.0)), [z], [settled[0]])
        x, z = (
            ca.if_else(moved, end, still) if end.numel() else end
            for end, still in zip(ends, (start, settled[1]), strict=True)
        )
        x, z = ca.Function("ends", [moved, *interval.inputs], [x, z])(moved, *arguments)
        x, z = (
            (x * model.scale[Kind.STATE])[model.positions(Kind.STATE)],
            z * ca.DM(model.scale[Kind.ALGEBRAIC]),
        )
        reached = ca.vertcat(x, state[self.states : self.estimated.stop, 0], z)
        output = ca.substitute(output, model.symbols.find("t0").symbol, self.t0)

        self.step = ca.Function("step", [state, inputs, moved], [reached])
        self.output = ca.Function("output", [state, inputs], [output])
        after = ca.SX.sym("after", state.numel())
        output = self.output(after, inputs)
        results = reached, ca.jacobian(reached, state), output, ca.jacobian(output, after)
        self._linearise = ca.Function(
            "linearise", [state, after, inputs, moved], list(map(ca.densify, results))
        )

    def linearise(self, before: Vector, after: Vector, inputs: Vector, moved: float) -> list[Vector]:
        """Return the step from `before` and its Jacobian, and the output at `after` and its Jacobian."""
        reached, A, output, C = at_each(self._linearise, 1, before, after, inputs, np.array(moved))
        return [reached[:, 0], A.reshape(len(before), -1).T, output[:, 0], C.reshape(len(before), -1).T]

    def inputs(self, now: float, control: Vector | None) -> Vector:
        """Return the inputs of the step that ends now. Without a control, take the Ocp's guess."""
        model, times = self.model, np.array([now - self._dt, now - self._dt / 2, now])
        if control is None:
            control = np.concatenate([np.zeros(0), *map(self._guess, model.visible(Kind.CONTROL))])
        ends = []
        for signal in model.visible(Kind.SIGNAL):
            profile = given(signal, self.profiles)
            if len(profile.fractions):
                raise ValueError(
                    f"Mhe has no horizon to spread the {signal} over. "
                    "Give a constant, a function of time, or Samples with their times."
                )
            joined = profile.joined or model.discrete
            ends.append(profile.read(np.zeros(2), np.maximum(times[[0, 2] if joined else [1, 1]], self.t0)))
        constants = (value_of(quantity, self.profiles) for quantity in self._parameters)
        return np.concatenate(
            [[now], control, *(own[1] for own in ends), *constants, *(own[0] for own in ends)]
        )

    def first_guess(self) -> Vector:
        """Return each quantity's start value, or else its guess."""
        lower, upper = self._limits(When.START)
        guess = np.where(lower == upper, lower, np.concatenate(list(map(self._guess, self._quantities))))
        return np.clip(guess, *self.bounds)

    def spread(self, covariance: Any, name: str, default: float, keep: bool = False) -> Vector:
        """Return a covariance's root. It is for the states, or for the variables too.

        What it leaves out deviates by `default` times its scale. With `keep` the root is square.
        """
        size = self.estimated.stop
        count = (
            0
            if covariance is None
            else size
            if size > 1 and np.shape(covariance)[:1] == (size,)
            else self.states
        )
        own = root(covariance, count, name) if count else np.zeros((0, 0))
        result = np.diag(default * self.scale * (np.arange(len(self.scale)) < size))
        result[:count, :count] = 0
        result[:count, : own.shape[1]] = own
        return result if keep else result[:, result.any(axis=0)]

    def by_name(self, state: Vector) -> dict[str, Any]:
        parts = np.split(state.copy(), np.cumsum([quantity.size for quantity in self._quantities])[:-1])
        return {
            q.name: part.reshape(q.shape, order="F") if q.columns > 1 else part if q.size > 1 else part.item()
            for q, part in zip(self._quantities, parts, strict=True)
        }

    def _guess(self, quantity: Quantity) -> Vector:
        known = self.profiles.get(quantity.name)
        return np.zeros(quantity.size) if known is None else known.read(_ONCE, np.array([self.t0]))[0]

    def _limits(self, *whens: When) -> tuple[Vector, Vector]:
        """Return the declared limits of the states and the variables."""
        lower, upper = (np.full(len(self.scale), side) for side in (-np.inf, np.inf))
        firsts = dict(
            zip(self._quantities, np.cumsum([0, *(q.size for q in self._quantities)]), strict=False)
        )
        for row in self._rows:
            role = row.roles[0]
            if (
                row.declared
                and role.when in whens
                and role.quantity in firsts
                and role.kind is not Kind.ALGEBRAIC
            ):
                limits = ca.vertcat(row.lower, row.upper)
                for parameter in {own.quantity for own in self.model.symbols.roles(limits)}:
                    limits = ca.substitute(
                        limits, parameter.symbol, ca.SX(value_of(parameter, self.profiles))
                    )
                at = firsts[role.quantity] + role.entry
                lower[at], upper[at] = ca.evalf(limits).nonzeros()
        return lower, upper
