"""Moving-horizon estimation: fit the last few measurements, and sum up earlier ones in an arrival cost."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp, parse_options
from casadi_penalty.control.online.gaussian import Gaussian, root, whitening
from casadi_penalty.control.online.plant import Plant
from casadi_penalty.control.online.receding import (
    Plan,
    Shift,
    checked_dt,
    complain,
    gathered,
    is_usable,
    new_values,
)
from casadi_penalty.control.solution import OcpSolution, trajectory_of
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.profiles import vector
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.meshing import lay
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.reuse import LastSolver

# With no covariance given, the first guess is this many scales uncertain: as good as unknown.
_DIFFUSE = 1e4


class _Record(NamedTuple):
    """One step: what drove the plant up to a measurement, and that measurement."""

    inputs: Vector
    # 1, or 0 where no time passes: before the first measurement.
    moved: float
    measured: Vector
    # Makes the errors of the measurement standard normal, and ignores those that are missing.
    whitening: Vector


class Mhe:
    """An estimator of an Ocp's states and variables. It uses the Ocp's dynamics, bounds and guesses."""

    # The estimate at each point of the window, and the belief about the first from all measurements up to it.
    _states: Vector
    _arrival: Gaussian

    def __init__(
        self,
        ocp: Ocp,
        measured: Any,
        dt: float,
        window: int = 10,
        *,
        R: Any,
        Q: Any = 0.0,
        P0: Any = None,
        **options: Any,
    ) -> None:
        """Estimate from the last `window` measurements of the expression `measured`, which are `dt` apart.

        R is the covariance of a measurement, Q that of the noise that a step adds to the states, and P0 that
        of the first guess. `options` are `integrator`, `substeps` and the solver's options.
        """
        if not isinstance(window, int | np.integer) or window < 1:
            raise ValueError(f"window must be a positive whole number, not {window!r}.")
        self.dt, self._length = checked_dt(dt), int(window)
        self._declared = declarations(ocp)
        self._plant = plant = Plant(
            self._declared, measured, self.dt, Method.take("multiple_shooting", options)
        )
        self._options = parse_options({"print_level": 0} | options, Mhe.__init__)
        self._R = root(R, plant.outputs, "R", definite=True)
        self._noise = plant.spread(Q, "Q", 0.0)
        self._first = plant.spread(P0, "P0", _DIFFUSE, keep=True)
        self._build()
        self.reset()

    def reset(self) -> None:
        """Forget every measurement, and set the clock back to the Ocp's t0."""
        self.solution: OcpSolution | None = None
        self._records: list[_Record] = []
        self._plan: dict[str, Vector] | None = None
        self._arrival = Gaussian(self._plant.first_guess(), self._first)
        self._now = self._plant.t0

    @property
    def estimate(self) -> dict[str, Any]:
        """The latest estimate of each state, algebraic variable and variable, by name."""
        return self._plant.by_name(self._states[-1] if self._records else self._arrival.mean)

    @property
    def covariance(self) -> Vector:
        """The covariance of the latest estimate, of the states and then the variables. It ignores bounds."""
        belief = self._arrival
        for number, record in enumerate(self._records):
            belief = self._filter(belief, record, self._states[number], self._states[number + 1])
        spread = belief.spread[self._plant.estimated]
        return spread @ spread.T

    def step(
        self, measurement: Any, control: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> Vector:
        """Return the states now, given the measurement now and the control applied since the last one.

        A NaN is an entry that was not measured. `parameters` are by name, and last until given again.
        """
        plant, first = self._plant, not self._records
        values = np.ravel(
            np.array(measurement.full() if isinstance(measurement, ca.DM) else measurement, float)
        )
        if len(values) != plant.outputs:
            raise ValueError(f"The measurement has {len(values)} entries, but {plant.outputs} are measured.")
        known = ~np.isnan(values)
        values = vector(np.where(known, values, 0), plant.outputs, "The measurement")
        if control is None and plant.model.visible(Kind.CONTROL) and not first:
            raise ValueError("Give the control that was applied since the last measurement.")
        applied = None if control is None else gathered(control, plant.model, Kind.CONTROL, "The control")
        if parameters is not None:
            plant.profiles |= new_values(self._declared, parameters)
        record = _Record(
            plant.inputs(self._now, applied), float(not first), values, whitening(self._R, known)
        )

        if first:
            idle = record._replace(whitening=0 * record.whitening)
            self._records = [idle] * self._length
            self._states = np.tile(self._arrival.mean, (self._length + 1, 1))
        else:
            self._arrival = self._filter(self._arrival, self._records[0], *self._states[:2])
        self._records = [*self._records[1:], record]
        self._now += self.dt
        self._solve()
        return self._states[-1, : plant.states].copy()

    def _filter(self, belief: Gaussian, record: _Record, before: Vector, after: Vector) -> Gaussian:
        """Take one step of the Kalman filter, with the model linearised about the estimates."""
        reached, A, output, C = self._plant.linearise(before, after, record.inputs, record.moved)
        moved = belief.predicted(reached + A @ (belief.mean - before), A, record.moved * self._noise)
        expected = output + C @ (moved.mean - after)
        return moved.corrected(record.whitening @ (record.measured - expected), record.whitening @ C)

    def _build(self) -> None:
        """State the window as a problem in discrete time, whose controls are the noise."""
        plant, size, window = self._plant, len(self._plant.scale), Ocp(T=self._length)
        x = window.state("estimate", size, bounds=plant.bounds, scale=plant.scale)
        inputs, last = (
            window.parameter(name, plant.step.numel_in(1), varying=True) for name in ("inputs", "last")
        )
        moved = window.parameter("moved", varying=True)
        measured = window.parameter("measured", plant.outputs, varying=True)
        weights = window.parameter("whitening", (plant.outputs, plant.outputs), varying=True)
        reached = plant.step(x, inputs, moved)
        if self._noise.size:
            noise = window.control("noise", self._noise.shape[1])
            reached += moved * (ca.sparsify(ca.DM(self._noise)) @ noise)
            window.add_objective(window.sum(ca.sumsqr(noise)))
        window.set_next(x, reached)
        errors = weights @ (plant.output(x, last) - measured)
        window.add_objective(window.sum(ca.sumsqr(errors), include_last=True))
        # With the covariance's root, the arrival cost needs no inverse, and some entries may be certain.
        surprise = window.variable("surprise", size)
        arrival = window.parameter("mean", size) + window.parameter("spread", (size, size)) @ surprise
        window.subject_to((window.at_t0(x) - arrival) / plant.scale == 0, name="arrival")
        window.add_objective(ca.sumsqr(surprise))

        declared = declarations(window)
        model = Model(declared)
        meshing = lay(model, declared.profiles, Method("multiple_shooting"), self._length, self._length)
        transcription = Transcription(model, meshing.meshes, {}, measured_start=True)
        self._program, self._shift = Program(transcription), Shift(transcription)
        self._slots = {quantity.name: slots for quantity, slots in self._program.slots.items()}
        self._positions = transcription.positions(model.symbols.find("estimate"))
        self._solver = LastSolver()
        self._solver.prepare(self._program.problem, self._options)

    def _solve(self) -> None:
        program, plant, slots = self._program, self._plant, self._slots
        inputs, moved, measured, weights = (np.array(column) for column in zip(*self._records, strict=True))
        p = np.zeros(program.problem.n_parameters)
        p[slots["T"]], p[slots["mean"]] = self._length, self._arrival.mean
        p[slots["spread"]] = self._arrival.spread.ravel(order="F")
        p[slots["inputs"]], p[slots["moved"]] = inputs[:, None], moved[:, None, None]
        # A measurement ends its step. The one at the window's first point is in the arrival cost.
        weights = weights.transpose(0, 2, 1).reshape(self._length, -1)
        for name, rows in (("last", inputs), ("measured", measured), ("whitening", weights)):
            p[slots[name][:, 1]], p[slots[name][1:, 0]] = rows, rows[:-1]
        p[slots["last"][0, 0]] = inputs[0]

        reached = plant.linearise(self._states[-1], self._states[-1], inputs[-1], moved[-1])[0]
        self._states = np.vstack(
            [self._states[1:], reached if np.isfinite(reached).all() else self._states[-1]]
        )
        plan = self._plan or {"x0": np.zeros(program.problem.n)}
        plan["x0"][self._positions] = self._states / plant.scale
        result = self._solver.solve(
            program.problem, self._options, None, p=p, **plan, **program.limits.arguments(p)
        )
        self.solution = OcpSolution(program, p, result)
        point, usable = trajectory_of(self.solution).point, is_usable(result, self._options)
        # After a failure the last estimate, carried forward by the model, is the best there is.
        if usable:
            plan = {"x0": point.x, "lam_x0": point.lam_x, "lam_g0": point.lam_g}
            self._states = point.x[self._positions] * plant.scale
        self._plan = self._shift(Plan(**plan), 1 / self._length)._asdict() if len(plan) > 1 else None
        if not usable:
            complain("MHE", self.solution, self._options)
