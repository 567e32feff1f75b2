"""An Ocp's dynamics as an estimator sees them: one step, and one measurement, of all that it estimates."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.routine import Routine
from casadi_penalty.control.online.gaussian import root
from casadi_penalty.control.online.receding import only_phase
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model, given, value_of
from casadi_penalty.control.statement.symbols import Kind, Quantity, When
from casadi_penalty.control.transcription.collocation import Collocation
from casadi_penalty.control.transcription.interval import Interval, between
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
        self.variables = variables
        self._quantities = [*model.visible(Kind.STATE), *variables, *model.quantities[Kind.ALGEBRAIC]]
        self._parameters = [q for q in model.quantities[Kind.PARAMETER] if q.name not in ("t0", "T")]
        self.scale = np.concatenate([quantity.scale for quantity in self._quantities])
        self.states, self.outputs = len(model.positions(Kind.STATE)), output.numel()
        self.estimated = slice(len(self.scale) - model.size(Kind.ALGEBRAIC))
        self.measured = output
        self.has_fixed_steps = not model.discrete and method.integrator not in ("cvodes", "idas")
        self._build(output, method)
        lower, upper = self._limits(When.PATH, When.CONSTANT)
        self.bounds = lower.tolist(), upper.tolist()

    def _build(self, output: ca.SX, method: Method) -> None:
        model, now = self.model, self.model.symbols.t
        scheme = Step() if model.discrete else method.scheme()
        interval, signals = Interval(model, scheme), model.visible(Kind.SIGNAL)
        before = {signal: ca.SX.sym("before", signal.size) for signal in signals}
        state = ca.vertcat(*(quantity.symbol for quantity in self._quantities))
        driving = (*model.visible(Kind.CONTROL), *signals, *self._parameters)
        inputs = ca.vertcat(now, *(quantity.symbol for quantity in driving), *before.values())
        self.input_size = inputs.numel()
        # Where each parameter lies in the inputs; a varying one at the step's start, and then at its end.
        places = np.split(
            np.arange(self.input_size), np.cumsum([1, *(q.size for q in (*driving, *signals))])
        )[1:]
        self.slots = {q: at for q, at in zip(driving, places, strict=False) if q.kind is not Kind.CONTROL}
        for signal, at in zip(signals, places[len(driving) :], strict=False):
            self.slots[signal] = np.append(at, self.slots[signal])

        def scaled(kind: Kind, special: dict[Quantity, Any]) -> ca.SX:
            own = (
                ca.SX.zeros(q.size) if q.hidden else special.get(q, q.symbol) for q in model.quantities[kind]
            )
            return ca.vertcat(ca.SX(0, 1), *own) / ca.DM(model.scale[kind])

        # A share of one interval, which is the whole horizon and ends now.
        start, share, own = ca.SX.sym("start"), ca.SX.sym("share"), model.positions(Kind.STATE)
        clock = {model.symbols.find("t0"): now - self._dt, model.phase.T: self._dt}
        q = ca.horzcat(scaled(Kind.SIGNAL, before), scaled(Kind.SIGNAL, {}))
        x = ca.repmat(scaled(Kind.STATE, {}), 1, interval.x.size2())
        z, inner = scaled(Kind.ALGEBRAIC, {}), ca.SX(0, 1)
        self.inner_start: list[int] = []
        if isinstance(scheme, Collocation):
            x[own, 1:], z = ca.SX.sym("x", len(own), x.size2() - 1), ca.SX.sym("z", *interval.z.shape)
            inner = ca.veccat(x[own, 1:], z)
            self.inner_start = [*range(self.states)] * (x.size2() - 1)
            self.inner_start += [*range(self.estimated.stop, len(self.scale))] * z.size2()
            ends = _implicit(interval, own)
        else:
            ends = _explicit(interval)
        self.inner_scale = self.scale[self.inner_start]
        reached, settled, equations = ca.Function("ends", interval.inputs, ends)(
            x,
            scaled(Kind.CONTROL, {}),
            z,
            ca.horzcat(between(q, start), between(q, start + share)),
            ca.vertcat(start, share),
            ca.vertcat(scaled(Kind.VARIABLE, clock), scaled(Kind.PARAMETER, clock)),
        )
        reached = ca.vertcat(
            (reached * model.scale[Kind.STATE])[own],
            state[self.states : self.estimated.stop, 0],
            settled * ca.DM(model.scale[Kind.ALGEBRAIC]),
        )
        output = ca.substitute(output, model.symbols.find("t0").symbol, self.t0)

        given = [state, inner, inputs, start, share]
        self.step = ca.Function("step", given, [reached, equations])
        self.output = ca.Function("output", [state, inputs], [output])
        # As realtime/filter.hpp takes them.
        linear = [ca.horzcat(ca.jacobian(y, inner), y, ca.jacobian(y, state)) for y in (equations, reached)]
        self.routines = [
            Routine(given, list(map(ca.densify, linear))),
            Routine([state, inputs], [ca.densify(ca.horzcat(output, ca.jacobian(output, state)))]),
        ]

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

    def covered(self, covariance: Any) -> int:
        """Return how many entries a covariance is for."""
        size = self.estimated.stop
        return 0 if covariance is None else size if np.shape(covariance)[:1] == (size,) else self.states

    def spread(self, covariance: Any, name: str, default: float, keep: bool = False) -> Vector:
        """Return a covariance's root. It is for the states, or for the variables too.

        What it leaves out deviates by `default` times its scale. With `keep` the root is square.
        """
        size, count = self.estimated.stop, self.covered(covariance)
        own = root(covariance, count, name) if count else np.zeros((0, 0))
        result = np.diag(default * self.scale * (np.arange(len(self.scale)) < size))
        result[:count, :count] = 0
        result[:count, : own.shape[1]] = own
        return result if keep else result[:, result.any(axis=0)]

    def follows_time(self) -> bool:
        """Whether any varying parameter does."""
        profiles = (given(signal, self.profiles) for signal in self.model.visible(Kind.SIGNAL))
        return any(own.smooth or len(own.times) for own in profiles)

    def names(self) -> list[str]:
        return [quantity.entry(index) for quantity in self._quantities for index in range(quantity.size)]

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


def _explicit(interval: Interval) -> list[ca.SX]:
    """Return the states and the algebraic variables at the interval's end, and no equations."""
    # The control jumps between steps, and the algebraic variables with it.
    start, z = interval.x[:, 0], interval.z
    settled = interval.consistent(0.0, start, interval.consistent(0.0, start, z))
    ends = ca.substitute(list(interval.scheme.interpolate(interval, 1.0)), [z], [settled])
    if interval.model.discrete:
        still = start, interval.consistent(1.0, start, settled)
        ends = [
            ca.if_else(interval.span[1], end, own) if end.numel() else end
            for end, own in zip(ends, still, strict=True)
        ]
    return [*ends, ca.SX(0, 1)]


def _implicit(interval: Interval, states: list[int]) -> list[ca.SX]:
    """As `_explicit`, with the equations of collocation for these states."""
    model, scheme = interval.model, interval.scheme
    defects, _ = scheme.equations(interval, model.pointwise("nothing", ca.SX(0, 1)))
    columns = np.searchsorted(scheme.state_points, scheme.points).tolist()
    algebraic = [
        interval.at(model.alg, float(tau), interval.x[:, column], interval.z[:, k])
        for k, (tau, column) in enumerate(zip(scheme.points, columns, strict=True))
    ]
    x, z = interval.x[:, -1], interval.z[:, -1]
    return [
        x,
        z if scheme.points[-1] == 1 else interval.consistent(1.0, x, z),
        ca.veccat(defects[states, :], *algebraic),
    ]
