"""Solve a candidate: from each of its starts, with the effort that it asks for, within the call's budget."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.error import drift
from casadi_penalty.control.search import switching
from casadi_penalty.control.search.budget import CallBudget
from casadi_penalty.control.search.candidate import PROMISE, Candidate, Effort, Purpose, Start, Trial
from casadi_penalty.control.search.solving import Solving
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.layout import Transfer
from casadi_penalty.control.transcription.mesh import Mesh, nearest
from casadi_penalty.control.transcription.program import Program, horizons
from casadi_penalty.control.transcription.transcription import (
    DEFECTS,
    MOVES,
    UNKNOWNS,
    VARIABLES,
    Transcription,
)
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result, Stop
from casadi_penalty.terminal import status_line

# The most iterations, unless the user has set `max_iter`.
_ITERATIONS = {Effort.DRAFT: 150, Effort.DIRECT: 300, Effort.BRIEF: 300}
# One run may go on to this many iterations times unknowns: a long valley is cheapest on a coarse mesh.
_CHEAP = 1_500_000
# A draft's cost must have settled over this many iterations, at no more than this relative violation.
_LATELY, _FEASIBLE = 4, 1e-6
# In their units the unknowns are no larger than this, unless they run away.
_LARGE = 1e2
# So many more starts are tried after a solve that has left a saddle.
_SHAKES = 2
_USERS = Stop.MAX_TIME, Stop.INTERRUPTED, Stop.CALLBACK
# The multiplier of a defect is the costate in both, times the share of an interval that it stands for.
_ALIKE = {"radau", "multiple_shooting"}


class Solves:
    def __init__(self, solving: Solving, options: Options, budget: CallBudget, watched: bool) -> None:
        """With `watched` the user's callback sees every solve but the checks, and else only the first."""
        self.solving, self.options, self.budget, self._watched = solving, options, budget, watched
        self._count = 0

    def best(self, candidate: Candidate) -> Trial:
        first, *others = candidate.starts
        program, arguments = self.posed(candidate, first)
        best = self._trial(candidate, program, arguments)
        for start in others:
            if (candidate.compares or not best.is_usable) and self._may_retry():
                best = _better(best, self._trial(candidate, *self.posed(candidate, start)))
        if candidate.purpose is Purpose.GLANCE and best.is_usable and _has_left_a_saddle(best.result):
            # The guess has a symmetry, and chance decided which way the solve broke it. So try others.
            guess, random = arguments["x0"], np.random.default_rng(0)
            for flips in random.choice([-1, 1], (_SHAKES, len(guess))):
                if self._may_retry():
                    shaken = arguments | {"x0": guess + flips * (best.path.point.x - guess)}
                    best = _better(
                        best, self._trial(replace(candidate, effort=Effort.DIRECT), program, shaken)
                    )
        return best

    def _trial(self, candidate: Candidate, program: Program, arguments: dict[str, Any]) -> Trial:
        return self.moved(self._solve(candidate, program, arguments, is_check=False))

    def _may_retry(self) -> bool:
        return self.options.retry and self.budget.allows_more()

    def check(self, candidate: Candidate) -> tuple[Trial, Vector]:
        """Return a draft on a mesh that is left as it was, and the point that it started from."""
        program, arguments = self.posed(candidate, candidate.starts[0])
        start = np.clip(arguments["x0"], arguments["lbx"], arguments["ubx"])
        return self._solve(candidate, program, arguments, is_check=True), start

    def posed(self, candidate: Candidate, start: Start) -> tuple[Program, dict[str, Any]]:
        """Return a candidate's program, and the arguments of its solve."""
        model = self.solving.model(candidate.units, candidate.surveys, candidate.treatment)
        profiles = candidate.profiles() | dict(start.guesses or {})
        if start.path is not None:
            profiles |= start.path.guesses(list(model.symbols.quantities.values()))
        expected = horizons(model, profiles)
        lengths = {
            n: expected[n].T for n, own in model.phases.items() if any(row.soft < np.inf for row in own.rows)
        }
        program = self.solving.program(model, candidate.meshing, candidate.events(lengths))
        arguments: dict[str, Any] = program.arguments(profiles)
        if isinstance(start.path, Trajectory):
            arguments |= _multipliers(start.path, program.transcription)
        return program, arguments | {"soft": program.limits.prices(expected, arguments["p"])}

    def _solve(
        self, candidate: Candidate, program: Program, arguments: dict[str, Any], is_check: bool
    ) -> Trial:
        options, costs = self._options(candidate.effort, program.problem.n, is_check), list[float]()
        users, is_hard = (
            options.iteration_callback,
            ... if arguments["soft"] is None else arguments["soft"] == np.inf,
        )

        def is_feasible(point: Point) -> bool:
            gaps = np.maximum(arguments["lbg"] - point.g, point.g - arguments["ubg"])[is_hard]
            return bool(
                gaps.max(initial=0) <= min(_FEASIBLE, candidate.settles) * min(np.abs(point.x).max(), _LARGE)
            )

        def has_settled() -> bool:
            return len(costs) > _LATELY and bool(
                np.ptp(costs[-_LATELY:]) <= candidate.settles * abs(costs[-1])
            )

        def watch(point: Point) -> bool:
            costs.append(point.f if is_feasible(point) else np.nan)
            return has_settled() or bool(users and users(point))

        if candidate.effort is Effort.DRAFT:
            options = replace(options, iteration_callback=watch)
        if line := status_line():
            line.stage(
                f"{'checking on' if is_check else f'solve {self._count},'} {candidate.intervals} intervals"
            )
        with warnings.catch_warnings():
            # A cheaper point that a search meets has cheated on its mesh, and the estimates are the judge.
            if candidate.kept:
                warnings.filterwarnings("ignore", "The solution has f =")
            result = self.solving.solver(program).solve(program.problem, options, None, **arguments)
        self.budget.charge(result)

        point, is_settled = result.point, result.stop is Stop.CALLBACK and has_settled()
        is_lowered = (
            result.stop is Stop.MAX_ITER and options.max_iter == self.options.max_iter < Options.max_iter
        )
        if (is_lowered and not result.success) or (result.stop in _USERS and not is_settled):
            self.budget.stop = self.budget.stop or result.stop
        # Steps that are cut short, as at a kink, leave the cost as it is too.
        is_cut = is_settled and any(row.alpha_pr < 1 for row in result.history[-_LATELY:])
        can_smooth = not is_check and switching.can_smooth(candidate)
        if is_cut and not can_smooth:
            reached = {"x0": point.x, "lam_x0": point.lam_x, "lam_g0": point.lam_g}
            return self._solve(
                replace(candidate, effort=Effort.DIRECT), program, arguments | reached, is_check
            )
        is_slow = result.stop is Stop.MAX_ITER and not (is_check or can_smooth or options.retry)
        is_usable = result.success or (is_settled and not is_cut) or (is_slow and is_feasible(point))
        return Trial(candidate, Trajectory(program, arguments["p"], point), result, is_usable)

    def _options(self, effort: Effort, size: int, is_check: bool) -> Options:
        options, callback = self.options, self.options.iteration_callback
        if self._count:
            # These two are made for the first program's sizes.
            fits = self._watched and not (is_check or isinstance(callback, ca.Function))
            options = replace(options, equality=None, iteration_callback=callback if fits else None)
        self._count += 1
        if effort in _ITERATIONS and (effort is Effort.DRAFT or options.max_iter == Options.max_iter):
            most = max(_ITERATIONS[effort], 0 if effort is Effort.BRIEF else _CHEAP // size)
            options = replace(options, max_iter=min(options.max_iter, most))
        retry = options.retry and effort in (Effort.BRIEF, Effort.FULL)
        return replace(options, retry=retry, max_wall_time=self.budget.seconds)

    def moved(self, trial: Trial) -> Trial:
        """Return a trial on the mesh to which its free points went."""
        candidate, path, x = trial.candidate, trial.path, trial.path.point.x.copy()
        old, meshes, schedules, pressed = path.transcription, {}, dict(candidate.schedules), []
        moving = dict(candidate.moving)
        for number, part in old.parts.items():
            if not (part.events and part.motion):
                continue
            positions = old.variables.blocks[number, MOVES].positions.ravel()
            moves, x[positions] = np.nan_to_num(x[positions]), 0
            points = part.mesh + part.motion.moves @ moves
            if not np.all(np.diff(points) > 0):
                return trial._replace(is_usable=False)
            meshes[number] = Mesh(points, part.methods)
            moving[number] = points[nearest(part.mesh, np.array(moving.get(number, [])))]
            if schedule := schedules.get(number):
                directions = dict(zip(part.events.free, part.motion.pressed(moves), strict=True))
                places = nearest(part.mesh, schedule.times)
                pressed += [
                    (number, k, int(d)) for k, at in enumerate(part.mesh[places]) if (d := directions.get(at))
                ]
                schedules[number] = schedule.at(points[places])
        if not meshes:
            return trial
        moved = candidate.on(meshes, schedules=schedules, moving=moving)
        lengths = {n: events.length for n, events in old.events.items()}
        program = self.solving.program(path.model, moved.meshing, moved.events(lengths))
        path = Trajectory(program, path.p, path.point._replace(x=x))
        return Trial(moved, path, trial.result, trial.is_usable, tuple(pressed))


def _better(old: Trial, new: Trial) -> Trial:
    if not (new.is_usable and old.is_usable):
        return new if new.is_usable else old
    if abs(new.path.point.f - old.path.point.f) <= PROMISE * abs(old.path.point.f):
        return max(old, new, key=lambda own: own.result.success)
    # A cost that comes from cheating on the dynamics counts for nothing.
    return min(new, old, key=lambda own: (found.error if (found := drift(own.path)) else 0, own.path.point.f))


def _has_left_a_saddle(result: Result) -> bool:
    """Whether the cost stood still at a feasible point, and then fell much further."""
    rows, final = result.history, result.point.f
    return any(
        row.obj - final > 10 * PROMISE * abs(final)
        and row.inf_pr <= PROMISE
        and np.ptp([own.obj for own in rows[k : k + _LATELY]]) <= PROMISE * (row.obj - final)
        for k, row in enumerate(rows[:-_LATELY])
    )


def _multipliers(path: Trajectory, new: Transcription) -> dict[str, Vector]:
    """Return an earlier solution's multipliers on a new mesh, if its blocks mean the same."""
    old = path.transcription
    if old.model.symbols is not new.model.symbols or old.model.revision != new.model.revision:
        return {}
    for before, after in zip(old.parts.values(), new.parts.values(), strict=True):
        names = {before.methods[0].name, after.methods[0].name}
        if before.methods[0] != after.methods[0] and not names <= _ALIKE:
            return {}
    lam_x = Transfer(old.variables, new.variables).multipliers(path.point.lam_x)
    lam_g = Transfer(old.rows, new.rows).multipliers(path.point.lam_g)
    for number, phase in new.model.phases.items():
        ratios = {kind: phase.scale[kind] / old.model.phases[number].scale[kind] for kind in UNKNOWNS}
        for kind, ratio in ratios.items():
            lam_x[new.variables.blocks[number, kind].positions] *= ratio
        defects = new.rows.blocks[number, DEFECTS].positions
        lam_g[defects] *= np.resize(ratios[Kind.STATE], defects.shape[1])
    ratio = new.model.first.scale[Kind.VARIABLE] / old.model.first.scale[Kind.VARIABLE]
    lam_x[new.variables.blocks[VARIABLES].positions] *= ratio
    return {"lam_x0": lam_x, "lam_g0": lam_g}
