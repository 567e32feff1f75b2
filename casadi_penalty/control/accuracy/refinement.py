"""Solve, measure the three errors, and change the mesh, until all are below a tolerance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.assessment import SETTLED, Assessment
from casadi_penalty.control.accuracy.gain import level
from casadi_penalty.control.accuracy.merging import merged
from casadi_penalty.control.accuracy.sliding import aligned, can_slide, slid, slides_exactly
from casadi_penalty.control.accuracy.splitting import Excess, Freedom, Splitter, split
from casadi_penalty.control.run import Run
from casadi_penalty.control.solution import Refinement, result_of
from casadi_penalty.control.transcription.mesh import SAME, Mesh, including, nearest

# With errors above this the path is too far off for its cost to be worth a second solve.
_ROUGH = 1e-3
# On more intervals than this, that solve is so dear that it waits until the other errors are small enough.
_DEAR = 150
# A solution with an error above this may be a false root of its equations, and is no start for the next.
_ASTRAY = 0.5
# One refinement aims to lower the largest error by no more than this factor.
_STRIDE = 1e-3
# The intervals that are left as they are may together use this share of the cost's tolerance.
_SHARE = 0.3
# An error in the cost that is this small beside the others is expected to go with them.
_EXPLAINED = 0.02
# If the largest error has this often in a row moved to an interval that was left alone, it is in all of them.
_MOVES = 2
# Merging costs a few solves, and is tried if it leaves no more than this share of the intervals.
_WORTH_MERGING = 0.75
_ROUNDS_AFTER_MERGING = 3
# Switches are moved to their places at most this often. More than so many of them are chatter.
_SLIDES, _MOST_SWITCHES = 4, 100
# They are moved again if that was done on a mesh whose error was this far above the tolerance.
_EXACT = 10
# Touches are moved once the obstacle holds the path to within this violation, and at most so often.
# They are in place if that left a violation below this multiple of the tolerance's square root.
_HELD, _TOUCHES, _PLACED = 0.3, 8, 0.1


@dataclass
class Refiner:
    run: Run
    freedom: dict[int, Freedom]
    # The points that every mesh must have.
    kept: dict[int, Vector]
    max_intervals: int
    max_refinements: int
    _slides: int = 0
    # The error of the dynamics just after the switches were last moved.
    _slid_at: float = 0.0
    # Whether moving them again left the cost as it was.
    _in_vain: bool = False
    # How often the touches were moved, and the violation just after.
    _touched: int = 0
    _touched_at: float = np.inf
    _cost_is_met: bool = False
    _has_finished: bool = False
    # The meshes that were last refined, and how often in a row the error has only moved on.
    _before: dict[int, Mesh] | None = None
    _moves: int = 0

    @property
    def tol(self) -> float:
        return self.run.mesh_tol

    def refine(self, first: Assessment, thin: bool) -> tuple[Assessment, Refinement]:
        """Return the last solution. With `thin`, intervals are merged once the tolerance is met."""
        history = [first]
        outcome = self._until_met(history, self.max_refinements, finish=not thin)
        if thin and outcome == "met":
            history += self._thinned(history[-1], self.max_refinements - len(history))
        if not outcome.endswith("failed") and not history[-1].solution.success:
            outcome = self._until_met(history, self.max_refinements, finish=True)
        while self.run.is_over and len(history) > 1 and not history[-1].solution.success:
            outcome = f"not met {self._limit(history.pop(), 0)}"
        last = history[-1]
        if last.solution.success:
            outcome += f": {last}"
        solved = history[: None if last.solution.success else -1]
        return last, Refinement(
            outcome.startswith("met"),
            f"mesh_tol = {self.tol:g} {outcome}.",
            [own.intervals for own in solved],
            [own.solution.error for own in solved],
        )

    def _until_met(self, history: list[Assessment], rounds: int, finish: bool) -> str:
        """Add solutions to the history. Without `finish`, the last may be a draft."""
        while self.run.is_usable(result_of((last := history[-1]).solution)):
            if (
                not (last.solution.success or self._has_finished)
                and max(last.error, last.violation / 10) <= _ROUGH
            ):
                # The way along a flat valley is cheapest on the first mesh that has the valley right.
                self._has_finished, finished = True, self.run.finish(last.meshing, last.solution)
                history[-1] = last = (
                    Assessment(self.run, last.meshing, finished) if finished.success else last
                )
            limit, switches = self._limit(last, rounds + 1 - len(history)), self._switches(last)
            touches = self._touches(last)
            # A switch or a touch that sticks to its place can hide its cost from the check.
            moving = bool(switches or touches)
            met = (limit or not moving) and self._meets(last)
            meshes = last.meshing.meshes if met or limit else self._split(last, switches, moving)
            if meshes != last.meshing.meshes or (moving and not (met or limit)):
                history.append(self._solve(last, meshes, switches, touches))
                if touches:
                    self._touched, self._touched_at = self._touched + 1, history[-1].violation
                    if not all(self._is_near(history[-1], number, own) for number, own in touches.items()):
                        self._touched_at = np.inf
                if switches:
                    self._slides, self._slid_at = self._slides + 1, history[-1].error
                    change = abs(history[-1].solution.cost - last.solution.cost)
                    self._in_vain = self._slides > 1 and change <= SETTLED * self.tol * abs(
                        last.solution.cost
                    )
            elif last.solution.success or not finish:
                return "met" if met else f"not met {limit or 'by any finer mesh'}"
            else:
                finished = self.run.finish(last.meshing, last.solution)
                history[-1] = Assessment(self.run, last.meshing, finished)
                if not finished.success:
                    break
        return f"not met: the solve on {last.intervals} intervals failed"

    def _meets(self, last: Assessment) -> bool:
        """A draft's cost is not checked again, since that of its finished solution will be."""
        if self._cost_is_met and not last.solution.success:
            return max(last.error, last.violation) <= self.tol
        return last.meets(self.tol)

    def _aim(self, last: Assessment) -> float:
        """Return the tolerance for the next mesh. Smaller errors will change when the large ones are gone."""
        return max(self.tol, _STRIDE * min(max(last.error, last.violation), 1))

    def _limit(self, last: Assessment, rounds: int) -> str:
        if self.run.is_over:
            return f"within max_wall_time = {self.run.options.max_wall_time:g}"
        if last.intervals >= self.max_intervals:
            return f"within max_intervals = {self.max_intervals}"
        return "" if rounds > 0 else f"within max_refinements = {self.max_refinements}"

    def _switches(self, last: Assessment) -> dict[int, Vector]:
        """Return the switches of each phase in which they should be moved."""
        found = {}
        for number, structure in (
            last.structures.items() if self._slides < _SLIDES and not self._in_vain else ()
        ):
            arc = last.path.arcs[number]
            free = self.freedom[number]
            # A polynomial control would cheat its way past the switch.
            if (
                free.points
                and slides_exactly(arc.part)
                and (arc.part.held.all() or (free.holding and structure.may_hold))
            ):
                own = structure.switches()
                placed = (
                    (self._slid_at <= _EXACT * self.tol or last.error > self.tol)
                    and self._slides
                    and len(including(arc.part.mesh, own)) == len(arc.part.mesh)
                )
                if 0 < len(own) <= _MOST_SWITCHES and not placed:
                    found[number] = own
        return found if last.intervals + sum(map(len, found.values())) < self.max_intervals else {}

    def _touches(self, last: Assessment) -> dict[int, Vector]:
        """Return the touches of each phase in which they should be moved. The cost is flat in their times."""
        placed = self._touched_at <= _PLACED * self.tol**0.5
        if placed or self._touched >= _TOUCHES or last.violation > _HELD:
            return {}
        found = {}
        for number, structure in last.structures.items():
            if self.freedom[number].points and can_slide(last.path.arcs[number].part):
                own, kept, mesh = structure.touches(), self.kept[number], last.path.arcs[number].part.mesh
                if len(own := own[np.abs(kept[nearest(kept, own)] - mesh[nearest(mesh, own)]) > SAME]):
                    found[number] = own
        return found

    def _is_near(self, moved: Assessment, number: int, touches: Vector) -> bool:
        """A move that is right only to first order must be repeated until it is short."""
        now = moved.structures[number].touches()
        if slides_exactly(moved.path.arcs[number].part) or not len(now):
            return True
        return np.abs(touches[nearest(touches, now)] - now).max() <= self.tol**0.5

    def _split(self, last: Assessment, switches: dict[int, Vector], moving: bool) -> dict[int, Mesh]:
        tol, splitters = self._aim(last), {}
        worst = max(last.error, last.violation)
        # A cost that was right stays so on a finer mesh, until the last check.
        waits = self._cost_is_met or last.intervals > _DEAR
        is_due = worst <= (self.tol if waits else max(_ROUGH, self.tol))
        cost = last.gain if is_due and not moving else None
        if cost is not None:
            self._cost_is_met = cost.total <= max(self.tol, _EXPLAINED * worst)
            if not self._cost_is_met:
                self._slid_at, self._in_vain = np.inf, False  # a switch may have stuck on its way
        dynamics = self._expected_errors(last)
        for number, structure in last.structures.items():
            mesh, broken = last.meshing.meshes[number], last.violations[number]
            gains = np.zeros(len(mesh.methods))
            if cost is not None and cost.total > tol:
                gains = cost.parts[number] / level(cost.parts, _SHARE * tol)
            elif cost is None and worst <= tol and not moving:
                gains += 2
            excess = Excess(dynamics[number] / tol, broken.amount / tol, gains)
            splitters[number] = Splitter(mesh, structure, excess, broken, self.freedom[number], tol)
            splitters[number].spare(switches.get(number, np.zeros(0)))
        most = int(min(self.max_intervals, 1e9)) - sum(map(len, switches.values()))
        return split(last.meshing.meshes, splitters, most)

    def _expected_errors(self, last: Assessment) -> dict[int, Vector]:
        """A coarse mesh damps a fast oscillation, and then shows no error where that has died out."""
        number = max(last.dynamics, key=lambda number: last.dynamics[number].max())
        errors, points = last.dynamics[number], last.meshing.meshes[number].points
        k, widths = errors.argmax(), np.diff(points)
        old = (self._before or last.meshing.meshes)[number].points
        moved = self._before is not None and len(including(old, points[k : k + 2])) == len(old)
        self._before, self._moves = last.meshing.meshes, (self._moves + 1) * (moved and errors[k] > _ROUGH)
        if self._moves < _MOVES:
            return last.dynamics
        self._moves = 0
        return last.dynamics | {number: np.where(widths > widths[k] / 2, errors[k], errors)}

    def _thinned(self, met: Assessment, rounds: int) -> list[Assessment]:
        """Return the solutions that lead to a smaller mesh which meets the tolerance too, if there is one."""
        meshes = met.meshing.meshes | {
            n: merged(met.path.arcs[n], structure, self.kept[n], self.freedom[n], self.tol)
            for n, structure in met.structures.items()
        }
        if rounds < 0 or sum(len(mesh.methods) for mesh in meshes.values()) > _WORTH_MERGING * met.intervals:
            return []
        history = [self._solve(met, meshes, {}, {})]
        outcome = self._until_met(history, min(rounds, _ROUNDS_AFTER_MERGING), finish=True)
        return history if outcome == "met" and history[-1].intervals < met.intervals else []

    def _solve(
        self,
        last: Assessment,
        meshes: dict[int, Mesh],
        switches: dict[int, Vector],
        touches: dict[int, Vector],
    ) -> Assessment:
        run, model, guess = self.run, last.path.model, last.solution
        for number, own in switches.items():
            meshes = meshes | {number: aligned(meshes[number], own, self.kept[number])}
        moved = dict(switches)
        for number, own in touches.items():
            points = meshes[number].points
            moved[number] = np.union1d(switches.get(number, []), points[nearest(points, own)])
        meshing, guess = slid(run, model, last.meshing._replace(meshes=meshes), guess, moved, self.kept)
        if last.error > _ASTRAY and (fresh := run.best(model, meshing)).success:
            return Assessment(run, meshing, fresh)
        solution = run.sketch(model, meshing, guess, SETTLED * self._aim(last))[0]
        # A solution that cheats on its mesh can be a worse start than the user's own.
        if not run.is_usable(result_of(solution)) and not run.is_spent(solution):
            again = run.solve(model, meshing, run.guess)
            solution = again if again.success else run.solve(model, meshing, solution)
        return Assessment(run, meshing, solution)
