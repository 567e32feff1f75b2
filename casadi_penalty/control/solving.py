"""Solve a model on given meshes, and keep what was built for the next solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.solution import OcpSolution, trajectory_of
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.layout import Transfer
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.control.transcription.program import Program, horizons
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.sqp.options import Options

# An automatic solve that is repeated with new values meets its first few programs again.
_KEPT = 4


class Solving:
    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self._model: Model | None = None
        self._programs: dict[Program, LastSolver] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy, made with `copy.deepcopy`, builds its own transcriptions and solvers."""
        return vars(self) | {"_model": None, "_programs": {}}

    def model(self) -> Model:
        if self._model is None or self._model.revision != self.declared.revision:
            self._model, self._programs = Model(self.declared), {}
        return self._model

    def program(self, model: Model, meshing: Meshing) -> Program:
        for program in self._programs:
            old = program.transcription
            if (
                old.model is model
                and (old.meshes, program.follows) == (meshing.meshes, meshing.follow)
                and all(np.array_equal(old.samples[key], own) for key, own in meshing.samples.items())
            ):
                self._programs[program] = self._programs.pop(program)
                return program
        program = Program(Transcription(model, meshing.meshes, meshing.samples), follow=meshing.follow)
        self._programs = dict(list(self._programs.items())[1 - _KEPT :]) | {program: LastSolver()}
        return program

    def solve(
        self, model: Model, meshing: Meshing, guess: OcpSolution | None, options: Options
    ) -> OcpSolution:
        program, profiles, multipliers = self.program(model, meshing), meshing.profiles, {}
        if guess is not None:
            path = trajectory_of(guess)
            profiles = profiles | path.guesses(list(model.symbols.quantities.values()))
            multipliers = _multipliers(path, program.transcription)
        arguments, soft = program.arguments(profiles), program.limits.soft(horizons(model, profiles))
        result = self._programs[program].solve(
            program.problem, options, None, **arguments, **multipliers, soft=soft
        )
        return OcpSolution(program, arguments["p"], result)


def _multipliers(path: Trajectory, new: Transcription) -> dict[str, Vector]:
    """Return an earlier solution's multipliers on a new mesh, if its blocks mean the same."""
    old = path.transcription
    if old.model is not new.model:
        return {}
    for before, after in zip(old.parts.values(), new.parts.values(), strict=True):
        if before.methods[0] != after.methods[0] and {before.methods[0].name, after.methods[0].name} != {
            "radau"
        }:
            return {}
    return {
        "lam_x0": Transfer(old.variables, new.variables).multipliers(path.point.lam_x),
        "lam_g0": Transfer(old.rows, new.rows).multipliers(path.point.lam_g),
    }
