"""Solve a model on given meshes, and keep what was built for the next solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.sampled import course_of
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model, Unit
from casadi_penalty.control.statement.symbols import Kind, Quantity
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.layout import Transfer
from casadi_penalty.control.transcription.mesh import Mesh
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.control.transcription.program import Program, horizons
from casadi_penalty.control.transcription.transcription import DEFECTS, Transcription
from casadi_penalty.nlp.reuse import LastSolver

# An automatic solve that is repeated with new values meets its first few programs again.
_KEPT = 6
# The multiplier of a defect is the costate in both, times the share of an interval that it stands for.
_ALIKE = {"radau", "multiple_shooting"}


class Solving:
    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self._models: dict[object, Model] = {}
        self._programs: dict[Program, LastSolver] = {}
        # The solutions for which the method was changed, each with the meshes from which that began.
        self.chosen: WeakKeyDictionary[Trajectory, dict[int, Mesh]] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """A copy, made with `copy.deepcopy`, builds its own transcriptions and solvers."""
        return vars(self) | {"_models": {}, "_programs": {}, "chosen": WeakKeyDictionary()}

    def model(self, scales: Mapping[Quantity, Vector] | None = None) -> Model:
        if any(model.revision != self.declared.revision for model in self._models.values()):
            self._models, self._programs = {}, {}
        key = tuple((quantity, *own) for quantity, own in (scales or {}).items())
        model = self._models.pop(key, None) or Model(
            self.declared, units={q: Unit(0 * s, s) for q, s in (scales or {}).items()}
        )
        self._models = dict(list(self._models.items())[1 - _KEPT :]) | {key: model}
        return model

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

    def start(
        self, model: Model, meshing: Meshing, guess: OcpSolution | None
    ) -> tuple[Program, dict[str, Any]]:
        """Return a program, and the arguments of its solve."""
        program, profiles, multipliers = self.program(model, meshing), meshing.profiles, {}
        if guess is not None:
            path = course_of(guess)
            profiles = profiles | path.guesses(list(model.symbols.quantities.values()))
            multipliers = _multipliers(path, program.transcription) if isinstance(path, Trajectory) else {}
        arguments = program.arguments(profiles)
        soft = program.limits.prices(horizons(model, profiles), arguments["p"])
        return program, {**arguments, **multipliers, "soft": soft}

    def solver(self, program: Program) -> LastSolver:
        return self._programs[program]


def _multipliers(path: Trajectory, new: Transcription) -> dict[str, Vector]:
    """Return an earlier solution's multipliers on a new mesh, if its blocks mean the same."""
    old = path.transcription
    if old.model.symbols is not new.model.symbols or _shape(old) != _shape(new):
        return {}
    for before, after in zip(old.parts.values(), new.parts.values(), strict=True):
        names = {before.methods[0].name, after.methods[0].name}
        if before.methods[0] != after.methods[0] and not names <= _ALIKE:
            return {}
    lam_x = Transfer(old.variables, new.variables).multipliers(path.point.lam_x)
    lam_g = Transfer(old.rows, new.rows).multipliers(path.point.lam_g)
    for number, phase in new.model.phases.items():
        ratio = phase.scale[Kind.STATE] / old.model.phases[number].scale[Kind.STATE]
        for values, block in (
            (lam_x, new.variables.blocks[number, Kind.STATE]),
            (lam_g, new.rows.blocks[number, DEFECTS]),
        ):
            values[block.positions] *= np.resize(ratio, block.positions.shape[1])
    return {"lam_x0": lam_x, "lam_g0": lam_g}


def _shape(transcription: Transcription) -> list[object]:
    blocks = [*transcription.variables.blocks.items(), *transcription.rows.blocks.items()]
    return [transcription.model.revision, *((key, block.positions.shape[1]) for key, block in blocks)]
