"""A solution's three errors: in the dynamics, in the constraints between points, and in the cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.error import TIGHTEST, interval_errors, signal_errors
from casadi_penalty.control.accuracy.gain import Gain, gain, halved
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.accuracy.violation import Violations, path_rows, violations
from casadi_penalty.control.run import Run
from casadi_penalty.control.solution import OcpSolution, result_of, trajectory_of
from casadi_penalty.control.transcription.meshing import Meshing

# The share of the tolerance that the check's own integrator may use.
_INTEGRATOR = 1e-5
# A draft's cost must settle to this share of the tolerance.
SETTLED = 0.1


class Assessment:
    """A solution's errors. Each is measured when it is first asked for."""

    def __init__(self, run: Run, meshing: Meshing, solution: OcpSolution) -> None:
        self.solution, self.path, self._run = solution, trajectory_of(solution), run
        self.meshing = meshing._replace(meshes=self.path.transcription.meshes)
        self.intervals = self.path.transcription.intervals
        # The solution with every interval halved, once `gain` has found it.
        self.finer: Assessment | None = None

    @cached_property
    def dynamics(self) -> dict[int, Vector]:
        arcs, tol = self.path.arcs, max(_INTEGRATOR * self._run.mesh_tol, TIGHTEST)
        errors = {number: interval_errors(self.path, arc, tol) for number, arc in arcs.items()}
        self.solution.interval_errors = np.concatenate(list(errors.values()))
        return {
            n: np.maximum(own, signal_errors(arcs[n], self.meshing.profiles)) for n, own in errors.items()
        }

    @cached_property
    def violations(self) -> dict[int, Violations]:
        return {number: violations(arc, self._run.options.tol) for number, arc in self.path.arcs.items()}

    @cached_property
    def gain(self) -> Gain | None:
        """None if the solve on the finer mesh fails."""
        path, meshes = self.path, self.meshing.meshes
        if path.model.objective.is_constant() or meshes.keys() <= path.model.stepwise:
            return Gain(0.0, 1.0, {number: np.zeros(len(mesh.methods)) for number, mesh in meshes.items()})
        finer = meshes | {
            n: halved(meshes[n], own.switches())
            for n, own in self.structures.items()
            if n not in path.model.stepwise
        }
        fine, start = self._run.sketch(
            path.model,
            self.meshing._replace(meshes=finer),
            self.solution,
            SETTLED * self._run.mesh_tol,
            False,
        )
        if not self._run.is_usable(result_of(fine)):
            return None
        self.finer = Assessment(self._run, self.meshing, fine)
        return gain(path, self.finer.path, start)

    @cached_property
    def structures(self) -> dict[int, Structure]:
        return {n: Structure(self.path, arc) for n, arc in self.path.arcs.items() if not arc.model.discrete}

    @property
    def error(self) -> float:
        return float(max(own.max() for own in self.dynamics.values()))

    @property
    def accumulated(self) -> float:
        return float(sum(own.sum() for own in self.dynamics.values()))

    @property
    def violation(self) -> float:
        return float(max(own.amount.max() for own in self.violations.values()))

    def meets(self, tol: float) -> bool:
        return max(self.error, self.violation) <= tol and self.gain is not None and self.gain.total <= tol

    def __str__(self) -> str:
        parts = [f"the error is {self.error:.1e} in the dynamics"]
        number = max(self.violations, key=lambda number: self.violations[number].amount.max())
        arc, worst = self.path.arcs[number], self.violations[number]
        if self.violation:
            k = worst.amount.argmax()
            time = arc.times(np.interp(k + worst.tau[k], np.arange(len(arc.part.mesh)), arc.part.mesh))
            parts.append(
                f"{self.violation:.1e} in {path_rows(arc.model).rows[worst.row[k]].name} at t = {time:.4g}"
            )
        if "gain" in vars(self):
            parts.append(f"{self.gain.total:.1e} in the cost" if self.gain else "unknown in the cost")
        return f"on {self.intervals} intervals {', '.join(parts[:-1])}{' and ' * (len(parts) > 1)}{parts[-1]}"
