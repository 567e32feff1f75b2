"""`Ocp.solve`: solve, estimate the errors, and propose the next mesh, until there is a verdict."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from casadi_penalty.control import diagnosis
from casadi_penalty.control.accuracy.splitting import Freedom
from casadi_penalty.control.search.budget import CallBudget
from casadi_penalty.control.search.candidate import MESH_TOL, Candidate, Goal, Round, Trial
from casadi_penalty.control.search.estimate import estimate
from casadi_penalty.control.search.openings import Openings, Request
from casadi_penalty.control.search.proposal import propose
from casadi_penalty.control.search.solves import Solves
from casadi_penalty.control.search.solving import Solving
from casadi_penalty.control.search.verdict import Verdict, is_final, on_named_grid, verdict
from casadi_penalty.control.solution import OcpSolution
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.transcription.meshing import lay
from casadi_penalty.sqp import log
from casadi_penalty.sqp.options import Options
from casadi_penalty.terminal import StatusLine

INTERVALS = 50
# The solver's own errors must be well below the mesh's, as far as rounding allows.
_BELOW_MESH, _TIGHTEST = 1e-2, 1e-11


def search(openings: Openings, goal: Goal, solves: Solves) -> Verdict:
    rounds: list[Round] = []
    afresh = openings.to_refine(rounds)
    candidate: Candidate | None = next(afresh)
    while candidate:
        trial = solves.best(candidate)
        rounds.append(Round(trial, estimate(trial, rounds, goal, solves)))
        if solves.budget.stop or (not trial.is_usable and diagnosis.cause(trial.path, trial.result)):
            break
        candidate = propose(rounds, goal, goal.promises and solves.budget.is_dear)
        if not (candidate or is_final(rounds, goal)):
            candidate = next(afresh, None)
        if candidate and not solves.budget.allows_more():
            break
    return verdict(rounds, goal, solves)


def as_named(openings: Openings, solves: Solves) -> Verdict:
    trials: list[Trial] = []
    for candidate in openings.as_named():
        trials.append(solves.best(candidate))
        if trials[-1].result.success or not (solves.options.retry and solves.budget.allows_more()):
            break
    return on_named_grid(trials, solves)


def solve(solving: Solving, request: Request, options: Options) -> OcpSolution:
    # Of all the solves, only the one that is returned is summed up.
    inner = options if options.print_level > 1 else replace(options, print_level=0, print_time=False)
    if request.mesh_tol is not None:
        inner = replace(inner, tol=min(inner.tol, max(_BELOW_MESH * request.mesh_tol, _TIGHTEST)))
    is_named = bool(request.named) or request.grid is not None
    is_shown = options.print_level == 1 and options.iteration_callback is None
    with CallBudget(min(options.max_wall_time, options.max_cpu_time)) as budget, StatusLine(is_shown):
        model = solving.stated()
        solves = Solves(solving, inner, budget, watched=is_named or request.mesh_tol is not None)
        openings = Openings(
            solves, request, lay(model, solving.declared.profiles, request.method, request.grid, INTERVALS)
        )
        if is_named and request.mesh_tol is None:
            found = as_named(openings, solves)
        else:
            found = search(openings, _goal(model, request), solves)
        found = found.unless_interrupted(budget.stop)

    path, result = found.path, replace(found.result, point=found.path.point)
    for message in found.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if options.print_level < 2:
        log.summarise(result, options)
    if options.print_level and found.refinement:
        print(f"The method is {path.transcription}. " * (not request.named) + found.refinement.message)
    solution = OcpSolution(path.program, path.p, result, found.refinement, budget.totals())
    if found.errors:
        solution.interval_errors = np.concatenate(list(found.errors.dynamics.values()))
    return solution


def _goal(model: Model, request: Request) -> Goal:
    named = request.named
    # A polynomial control cannot follow a switch, so even a named Radau may hold it there.
    holding = not named or (request.method.name == "radau" and "constant_controls" not in named)
    freedom = {
        n: Freedom(n not in model.stepwise, not named, holding and n not in model.stepwise)
        for n in model.phases
    }
    tol = request.mesh_tol
    return Goal(tol or MESH_TOL, tol is None, freedom, request.max_intervals, request.max_refinements)
