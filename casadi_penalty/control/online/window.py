"""The program that an estimator solves, and the tables from which the kernel poses it."""

from __future__ import annotations

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.ocp import Ocp
from casadi_penalty.control.online.plant import Plant
from casadi_penalty.control.online.receding import as_tables, shift_tables
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.statement import declarations
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.meshing import lay
from casadi_penalty.control.transcription.method import Method
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import Transcription


class Window:
    """A problem in discrete time, whose controls are the noise; see realtime/window.hpp."""

    def __init__(
        self, plant: Plant, steps: int, sensor: Vector, noise: Vector, first: Vector, unknown: list[int]
    ) -> None:
        """The matrices are the roots of R, Q and P0. `unknown` are the constants that P0 leaves out."""
        self._plant, self._steps, self._unknown = plant, steps, unknown
        self._guess, size = plant.first_guess(), len(plant.scale)
        self._reach = np.maximum(plant.scale, np.abs(self._guess))[unknown]
        correlated = np.count_nonzero(sensor) > plant.outputs
        self._whitening = (ca.Sparsity.lower if correlated else ca.Sparsity.diag)(plant.outputs)
        self.program = program = self._state(noise)
        transcription, find = program.transcription, program.model.symbols.find
        self.states = transcription.positions(find("estimate"))
        inner, controls = (
            transcription.variables.blocks[0, kind].positions for kind in (Kind.ALGEBRAIC, Kind.CONTROL)
        )
        x = np.zeros(program.problem.n)
        x[self.states], x[inner] = (
            self._guess / plant.scale,
            self._guess[plant.inner_start] / plant.inner_scale,
        )
        # The arrival's root is kept lower triangular.
        lower = np.linalg.qr(first.T)[1].T
        self._record = plant.input_size + 1 + plant.outputs * (1 + plant.outputs)
        data = [
            self._guess,
            lower.ravel(order="F"),
            np.ones(len(unknown)),
            np.zeros((steps + 1) * self._record),
        ]
        self.selection = self._select(size * (1 + size))
        self.limits = program.limits.arguments(np.zeros(program.problem.n_parameters))
        self.limits["soft"] = np.full(program.problem.m, np.inf)
        self.tables = shift_tables(transcription) | as_tables(
            x=x,
            lam_x=0 * x,
            lam_g=np.zeros(program.problem.m),
            data=np.concatenate([*data, [0, steps]]),
            started=False,
            selection=self.selection,
            steps=steps,
            states=self.states,
            inner=inner,
            fresh=np.append(controls[-1], transcription.positions(find("surprise"))),
            unknown=unknown,
            guess=self._guess,
            reach=self._reach,
            scale=plant.scale,
            noise=noise.T,
            sensor=sensor.T,
            inputs=plant.input_size,
            outputs=plant.outputs,
            inner_start=plant.inner_start,
            inner_scale=plant.inner_scale,
            checked=plant.states * plant.has_fixed_steps,
            **self.limits,
        )

    def _state(self, noise: Vector) -> Program:
        plant, size, window = self._plant, len(self._plant.scale), Ocp(T=self._steps)
        x = window.state("estimate", size, bounds=plant.bounds, scale=plant.scale)
        inputs, last = (window.parameter(name, plant.input_size, varying=True) for name in ("inputs", "last"))
        moved = window.parameter("moved", varying=True)
        measured = window.parameter("measured", plant.outputs, varying=True)
        whitening = ca.SX(self._whitening, window.parameter("whitening", self._whitening.nnz(), varying=True))
        inner = window.algebraic("inner", len(plant.inner_start)) if plant.inner_start else ca.SX(0, 1)
        reached, equations = plant.step(x, inner, inputs, 1 - moved, moved)
        if inner.numel():
            window.add_alg(equations)
        if noise.size:
            drawn = window.control("noise", noise.shape[1])
            reached += moved * (ca.sparsify(ca.DM(noise)) @ drawn)
            window.add_objective(window.sum(ca.sumsqr(drawn)))
        window.set_next(x, reached)
        errors = whitening @ (plant.output(x, last) - measured)
        window.add_objective(window.sum(ca.sumsqr(errors), include_last=True))
        # With the covariance's root, the arrival cost needs no inverse, and some entries may be certain.
        surprise, lower = window.variable("surprise", size), ca.Sparsity.lower(size)
        spread = ca.SX(lower, window.parameter("spread", lower.nnz()))
        arrival = window.parameter("mean", size) + spread @ surprise
        window.subject_to((window.at_t0(x) - arrival) / plant.scale == 0, name="arrival")
        window.add_objective(ca.sumsqr(surprise))
        if unknown := self._unknown:
            strayed = (window.at_tf(x)[unknown] - self._guess[unknown]) / self._reach
            window.add_objective(ca.sumsqr(window.parameter("held", len(unknown)) * strayed))

        declared = declarations(window)
        model = Model(declared)
        meshing = lay(model, declared.profiles, Method("multiple_shooting"), self._steps, self._steps)
        return Program(Transcription(model, meshing.meshes, {}, measured_start=True))

    def _select(self, belief: int) -> np.ndarray:
        """Return where in the kernel's data each of the program's parameters lies."""
        plant, size = self._plant, len(self._plant.scale)
        first = belief + len(self._unknown)
        records = first + np.arange((self._steps + 1) * self._record).reshape(-1, self._record)
        inputs, moved, measured, whitening = np.split(
            records, np.cumsum([plant.input_size, 1, plant.outputs]), axis=1
        )
        # A measurement ends its step. The one at the window's first point is in the arrival cost.
        whitening = whitening[:, self._whitening.find()]
        whitening[0] = end = records[-1, -1] + 1
        sources = {
            "t0": end,
            "T": end + 1,
            "mean": np.arange(size),
            "spread": size + np.array(ca.Sparsity.lower(size).find()),
            "held": np.arange(belief, first),
            "inputs": inputs[1:, None],
            "moved": moved[1:, None],
        }
        for name, rows in (("last", inputs), ("measured", measured), ("whitening", whitening)):
            sources[name] = np.stack([rows[:-1], rows[1:]], axis=1)
        selection = np.zeros(self.program.problem.n_parameters, np.intp)
        for quantity, slots in self.program.slots.items():
            selection[slots] = sources[quantity.name]
        return selection
