"""`Ocp.simulate`: fly the phases in the order of time, each from where its links put it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.flight import links, pilots
from casadi_penalty.control.flight.feedback import Feedback
from casadi_penalty.control.flight.given import gathered
from casadi_penalty.control.flight.leg import Leg
from casadi_penalty.control.flight.loop import Loop, spread
from casadi_penalty.control.online.mhe import Mhe
from casadi_penalty.control.online.mpc import Mpc
from casadi_penalty.control.sampled import Sampled, course_of, spans_of
from casadi_penalty.control.solution import OcpSolution, swept_of
from casadi_penalty.control.statement.declarations import Declarations, Horizon
from casadi_penalty.control.statement.model import CONSTANTS, Dynamics, Model, value_of
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.traced import Traced
from casadi_penalty.control.trajectory import Span
from casadi_penalty.control.transcription.expressions import kept

_START = np.zeros(1)


class Flight(Sampled):
    """What `Ocp.simulate` returns. It samples, tabulates and plots as a solution does, and is a guess."""

    def __init__(self, course: Traced, estimates: dict[str, Vector]) -> None:
        super().__init__(course)
        self.estimates = estimates
        """With an estimator, what it gave at the start of each step, by name."""

    @property
    def cost(self) -> float:
        """The Ocp's objective along this flight."""
        return self._course.value(self._course.model.objective).item()

    def __repr__(self) -> str:
        return f"<Flight: t = {self.t.min():.6g} to {self.t.max():.6g}>"


def simulate(
    declared: Declarations,
    policy: Any,
    start: Any,
    parameters: Any,
    T: Any,
    dt: Any,
    estimator: Any,
    noise: Any,
    disturbance: Any,
    seed: Any,
) -> Flight:
    models = kept(declared, "simulated", dict)
    if declared.revision not in models:
        models.clear()
        models[declared.revision] = Model(declared)
    model = models[declared.revision]
    solution = (
        policy.solution if isinstance(policy, Feedback) else policy if isinstance(policy, Sampled) else None
    )
    plans = _plans(model, solution)
    dt = _checked_steps(model, policy, estimator, dt)
    if T is not None and (plans or len(model.phases) > 1):
        raise ValueError(
            "T is for one phase, under a controller or a function. A solution lasts as long as it does."
        )
    profiles, constants = _values(declared, model, solution, parameters)
    horizons = {
        number: Horizon(plans[number].t0, plans[number].T)
        if plans
        else own.phase.horizon(lambda q: constants[q].item())
        for number, own in model.phases.items()
    }
    if T is not None:
        horizons = {number: Horizon(own.t0, _positive(T, "T")) for number, own in horizons.items()}
    course, rng = Traced(model, constants), np.random.default_rng(seed)
    loop = Loop(policy, estimator, noise, course, rng)
    for number in sorted(model.phases, key=lambda number: (horizons[number].t0, number)):
        phase, horizon, plan = model.phases[number], horizons[number], plans.get(number)
        x, z = (_first(phase, kind, plan, profiles, horizon) for kind in (Kind.STATE, Kind.ALGEBRAIC))
        x = x[phase.positions(Kind.STATE)]
        if start is None or course.arcs or isinstance(start, Mapping):
            for linked in (False, True):
                x = links.equations(model, number, list(course.arcs), linked).met(x, course)
        if start is not None and not course.arcs:
            x = gathered(start, phase, Kind.STATE, "The start", x)
        stepwise = dt is not None or phase.discrete
        if not stepwise and not (noise is None and disturbance is None):
            raise ValueError("Noise and disturbances act once a step. Give the time between steps as dt=.")
        pilot = _pilot(policy, phase, plan, horizon, dt, loop) if stepwise else _steady(policy, phase, plan)
        kicks = None if disturbance is None else spread(disturbance, phase, "disturbance")
        kick = None if kicks is None else lambda n, kicks=kicks: kicks * rng.standard_normal(n)
        course.add(number, pilot.mesh, horizon, Leg(pilot, horizon, course.c, profiles, z).fly(x, kick))
    return Flight(course, loop.estimates())


def _positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _plans(model: Model, solution: Sampled | None) -> dict[int, Span]:
    if solution is None:
        return {}
    spans = {span.model.phase.name: span for span in spans_of(solution)}
    for own in model.phases.values():
        if own.phase.name not in spans:
            raise ValueError(
                f"The solution has no phase {own.phase.name!r}, only {', '.join(map(repr, spans))}."
            )
    return {number: spans[own.phase.name] for number, own in model.phases.items()}


def _checked_steps(model: Model, policy: Any, estimator: Any, dt: Any) -> float | None:
    """Return the time between steps, if there are steps."""
    if not (callable(policy) or policy is None or isinstance(policy, Mpc | Mapping)):
        raise TypeError(
            "The policy must be a solution, its feedback(), an Mpc or a function of time and state, "
            f"not {type(policy).__name__}."
        )
    if isinstance(policy, Mapping):
        names = [own.phase.name for own in model.phases.values()]
        if policy.keys() - set(names) or not all(map(callable, policy.values())):
            raise ValueError(
                f"A dict of policies has a function for each of the phases {', '.join(map(repr, names))}."
            )
    if estimator is not None and not isinstance(estimator, Mhe):
        raise TypeError(f"The estimator must be an Mhe, not {type(estimator).__name__}.")
    given = {"dt": None if dt is None else _positive(dt, "dt")}
    given |= {
        f"the {type(own).__name__}'s": own.dt for own in (policy, estimator) if isinstance(own, Mpc | Mhe)
    }
    steps = {name: value for name, value in given.items() if value is not None}
    if steps and not math.isclose(min(steps.values()), max(steps.values()), rel_tol=1e-9):
        raise ValueError(
            f"The steps differ: {', '.join(f'{name} is {value:g}' for name, value in steps.items())}."
        )
    if steps.keys() - {"dt"} and len(model.phases) > 1:
        raise ValueError("An Mpc or an Mhe flies one phase, and this Ocp has several.")
    return next(iter(steps.values()), None)


def _values(
    declared: Declarations, model: Model, solution: Sampled | None, parameters: Any
) -> tuple[dict[str, Profile], dict[Quantity, Vector]]:
    """Return the guesses and the values by name, and each constant: as given, as planned, or as declared."""
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f"parameters must be a dict of values by name, not {parameters!r}.")
    swept = swept_of(solution) if isinstance(solution, OcpSolution) else {}
    given = {name: value for name, value in swept.items() if name in declared.symbols.quantities}
    times = {own for phase in declared.phases for own in (phase.T, phase.origin)}
    chosen = {}
    for key, value in (given | dict(parameters or {})).items():
        quantity = declared.symbols.find(key)
        if quantity.kind not in (*CONSTANTS, Kind.SIGNAL):
            raise ValueError(f"The {quantity} is neither a parameter nor a variable. Give states as `start`.")
        if solution is not None and quantity in times and key in (parameters or {}):
            raise ValueError(f"A solution lasts as long as it does, so {quantity.name} cannot be given.")
        chosen[quantity.name] = declared.profile(quantity, value)
    profiles, constants = declared.profiles | chosen, {}
    plan = None if solution is None else course_of(solution)
    for quantity in (own for kind in CONSTANTS for own in model.first.quantities[kind]):
        theirs = plan and plan.model.symbols.quantities.get(quantity.name)
        open_to_plan = quantity.kind is Kind.VARIABLE or quantity in times or quantity.name not in profiles
        if (
            plan
            and theirs
            and theirs.kind in CONSTANTS
            and theirs.size == quantity.size
            and open_to_plan
            and quantity.name not in chosen
        ):
            constants[quantity] = plan.constant(theirs)
        elif quantity.kind is Kind.VARIABLE and quantity.name not in profiles:
            constants[quantity] = np.zeros(quantity.size)
        else:
            constants[quantity] = value_of(quantity, profiles)
    return profiles, constants


def _first(
    phase: Dynamics, kind: Kind, plan: Span | None, profiles: Mapping[str, Profile], horizon: Horizon
) -> Vector:
    """Return a kind's values at the start of the plan, or else those of its guesses."""
    curves, values = {} if plan is None else pilots.planned(plan, phase, (kind,)), np.zeros(phase.size(kind))
    for quantity in phase.quantities[kind]:
        if quantity in curves:
            values[phase.entries(quantity)] = curves[quantity](_START)[0]
        elif quantity.name in profiles:
            values[phase.entries(quantity)] = profiles[quantity.name].read(_START, _START + horizon.t0)[0]
    return values


def _steady(policy: Any, phase: Dynamics, plan: Span | None) -> pilots.Pilot:
    if plan is None:
        return pilots.Continuous(phase, _function(policy, phase))
    return pilots.Following(phase, plan, _gains(policy, phase, plan))


def _pilot(
    policy: Any, phase: Dynamics, plan: Span | None, horizon: Horizon, dt: float | None, loop: Loop
) -> pilots.Pilot:
    if plan is not None and phase.discrete:
        mesh = plan.mesh
    elif dt is None:
        raise ValueError("In discrete time a function needs the length of a step. Give it as dt=.")
    else:
        mesh = pilots.steps(horizon.T, dt)
    if isinstance(policy, Mpc):
        function = None
    elif plan is None:
        function = _function(policy, phase)
    elif _gains(policy, phase, plan) is not None:
        function = partial(policy, stage=phase.phase.name)
    else:
        curves = pilots.planned(plan, phase, (Kind.CONTROL,))
        pilots.require(curves, phase, Kind.CONTROL)

        def function(t: float, _: Vector) -> Any:
            at = _START + (t - plan.t0) / (plan.T or 1.0)
            return np.concatenate([np.zeros(0), *(curves[own](at)[0] for own in phase.visible(Kind.CONTROL))])

    return pilots.Stepping(phase, mesh, horizon, loop.around(phase, function))


def _gains(policy: Any, phase: Dynamics, plan: Span) -> Any:
    if not isinstance(policy, Feedback):
        return None
    for kind in (Kind.STATE, Kind.CONTROL):
        ours, theirs = ([own.names(kind)[k] for k in own.positions(kind)] for own in (phase, plan.model))
        if ours != theirs:
            raise ValueError(f"The feedback is for the {kind}s {', '.join(theirs)}, not {', '.join(ours)}.")
    return policy.curves[phase.phase.name]


def _function(policy: Any, phase: Dynamics) -> Callable[[float, Vector], Any]:
    function = policy.get(phase.phase.name) if isinstance(policy, Mapping) else policy
    if not phase.visible(Kind.CONTROL):
        return lambda *_: np.zeros(0)
    if function is None:
        raise ValueError(f"The {phase.visible(Kind.CONTROL)[0]} needs a policy.")
    return function
