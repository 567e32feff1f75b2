"""What an Ocp keeps between solves: its surveys, models, programs and solvers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from casadi_penalty.control.statement.declarations import Declarations
from casadi_penalty.control.statement.model import Model, Unit
from casadi_penalty.control.statement.rewriting import Rewriter, Treatment
from casadi_penalty.control.statement.signals import Timed
from casadi_penalty.control.statement.survey import Survey
from casadi_penalty.control.statement.symbols import Quantity
from casadi_penalty.control.transcription.events import Events
from casadi_penalty.control.transcription.meshing import Meshing
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.nlp.reuse import LastSolver

# An automatic solve that is repeated with new values meets its first few programs again.
_KEPT = 6
_AS_WRITTEN = Treatment()


class Solving:
    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self._revision: int | None = None
        self._surveys: dict[int, Survey] = {}
        self._models: dict[object, Model] = {}
        self._programs: dict[Program, LastSolver] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy, made with `copy.deepcopy`, builds its own transcriptions and solvers."""
        return vars(Solving(self.declared))

    def stated(self) -> Model:
        """Return the model as it was written."""
        if self._revision != self.declared.revision:
            self._stated = Model(self.declared)
            self._revision, self._surveys, self._models, self._programs = self.declared.revision, {}, {}, {}
        return self._stated

    def survey(self, number: int, timed: Timed | None = None) -> Survey:
        model = self.stated()

        def build(timed: Timed) -> Survey:
            tables, is_free = self.declared.tables | timed.tables, model.phases[number].is_free
            return Survey(model.symbols, number, model.places(number), tables, timed.expressions, is_free)

        if timed and timed.expressions:
            return build(timed)
        if number not in self._surveys:
            self._surveys[number] = build(Timed({}, {}, {}))
        return self._surveys[number]

    def model(
        self,
        units: Mapping[Quantity, Unit],
        surveys: Mapping[int, Survey],
        treatment: Treatment = _AS_WRITTEN,
    ) -> Model:
        rewriters = {
            n: own for n, survey in surveys.items() if not (own := Rewriter(survey, treatment)).is_idle
        }
        if not (units or rewriters):
            return self.stated()
        key = (
            tuple((quantity, *np.ravel(unit)) for quantity, unit in units.items()),
            *surveys.values(),
            treatment,
        )
        model = self._models.pop(key, None) or Model(self.declared, units=units, rewriters=rewriters)
        self._models = dict(list(self._models.items())[1 - _KEPT :]) | {key: model}
        return model

    def program(self, model: Model, meshing: Meshing, events: Mapping[int, Events] | None = None) -> Program:
        for program in self._programs:
            old = program.transcription
            if (
                old.model is model
                and (old.meshes, old.events) == (meshing.meshes, events or {})
                and all(np.array_equal(old.samples[key], own) for key, own in meshing.samples.items())
            ):
                self._programs[program] = self._programs.pop(program)
                return program
        program = Program(Transcription(model, meshing.meshes, meshing.samples, events=events))
        self._programs = dict(list(self._programs.items())[1 - _KEPT :]) | {program: LastSolver()}
        return program

    def solver(self, program: Program) -> LastSolver:
        return self._programs[program]
