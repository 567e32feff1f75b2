"""What the kernel's real-time step needs of a program, for a controller and an estimator alike."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices, Vector
from casadi_penalty.codegen.compiler import CacheError, CompileError, load
from casadi_penalty.codegen.functions import Functions, Steps
from casadi_penalty.codegen.generate import generate
from casadi_penalty.codegen.looped import LoopedFunctions
from casadi_penalty.codegen.routine import Routine, reporting
from casadi_penalty.control.online.control_rows import is_on_controls
from casadi_penalty.control.online.receding import as_tables
from casadi_penalty.control.statement.constraints import Row
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import Transcription
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Status

# In the order of the kernel's StepStatus.
STATUSES = (
    Status.STEP_TAKEN,
    Status.STEP_TOO_LONG,
    Status.STEP_RELAXED,
    Status.STEP_NOT_SOLVED,
    Status.INVALID_NUMBER,
    Status.STEP_CAPPED,
    Status.INACCURATE,
)
# Compiling in the middle of a run would upset a step, so "auto" does it at once, or past this never.
_MOST_COMPILE_SECONDS = 10
# For each iteration, unless the user caps them: several times what the interior point takes.
_FACTORISATIONS = 50
# After a jump: for the plan as foretold, for its active set at the new state, and for the interior point.
_LEAST_FACTORISATIONS = 3


class Work(NamedTuple):
    """What one step may take."""

    iterations: int
    most_factorisations: int

    @classmethod
    def checked(cls, iterations: Any, max_factorisations: Any) -> Work:
        count = _count("iterations", iterations)
        if max_factorisations is None:
            return cls(count, min(_FACTORISATIONS * count, 2**30))
        return cls(count, _count("max_factorisations", max_factorisations, _LEAST_FACTORISATIONS))


def _count(name: str, given: Any, least: int = 1) -> int:
    if isinstance(given, bool) or not (isinstance(given, numbers.Integral) and int(given) >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, not {given!r}.")
    return min(int(given), 2**30)


def step_functions(program: Program, options: Options, portable: bool = False) -> Functions:
    """Return the model, not yet compiled, with the Hessian that steps use. BFGS cannot learn in one."""
    steps = Steps(_curved_rows(program.transcription), portable)
    codegen = "off" if options.codegen == "off" and not portable else "auto"

    def made(hessian: str) -> Functions:
        return generate(program.problem, codegen, hessian, options.expand, steps)

    if options.hessian == "exact":
        return made("exact")
    approximate = made("gauss-newton")
    if options.hessian != "auto" or _cost_decides(program.transcription, approximate):
        return approximate
    exact = made("auto")
    return exact if exact.second_order else approximate


def _curved_rows(transcription: Transcription, among: Callable[[Row], bool] = lambda _: True) -> Indices:
    """Return the inequalities in g that are not linear, and hold at one time."""
    found = [np.zeros(0, int)]
    far = (Kind.INTEGRAL, Kind.SUM, Kind.SAMPLE, *[Kind.STATE] * transcription.parts[0].sequential)
    for _, block, rows in transcription.groups():
        for k, row in enumerate(rows):
            unknowns = [
                role.quantity.symbols[role.when][role.entry]
                for role in row.roles
                if role.kind in (Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC, Kind.VARIABLE)
            ]
            if among(row) and not (
                row.uses(*far)
                or ca.is_equal(row.lower, row.upper)
                or ca.is_linear(row.expression, ca.vertcat(*unknowns))
            ):
                found.append(block.positions[:, k])
    return np.sort(np.concatenate(found)).astype(np.int32)


def _cost_decides(transcription: Transcription, functions: Functions) -> bool:
    """Whether the cost curves in every free choice. If not, the curvature of the dynamics is needed."""
    start, row = functions.hessian_pattern
    curved = row[row == np.repeat(np.arange(len(start) - 1), np.diff(start))]
    blocks = transcription.variables.blocks
    chosen = [block.positions for (_, kind), block in blocks.items() if kind in (Kind.CONTROL, Kind.VARIABLE)]
    free = transcription.model.first.phase.T.kind is Kind.VARIABLE
    return not free and all(np.isin(positions, curved).all() for positions in chosen)


def compile_for_steps(functions: Functions, routines: Sequence[Routine], codegen: str) -> None:
    """Compile now, and say so if the steps must do without."""
    if codegen == "off":
        return
    most = np.inf if codegen == "on" else _MOST_COMPILE_SECONDS
    reason = "It is too large for a compiler."
    try:
        if (seconds := functions.compile_seconds()) >= most:
            reason = f'That would take about {seconds:.0f} s; codegen="on" does it all the same.'
        elif source := functions.source():
            functions.use(load(*source))
    except CompileError as error:
        if codegen == "on" and not isinstance(error, CacheError):
            raise CompileError(f'{error} Set codegen to "auto" or "off" to do without compiling.') from None
        reason = str(error)
    if not all([not functions.interpreted, *(routine.compile(most) for routine in routines)]):
        warnings.warn(
            f"The real-time model is not compiled{', or only in part' * functions.compiled}, so its steps "
            f'are slower. {reason} Set codegen="off" to accept that.',
            RuntimeWarning,
            stacklevel=3,
        )


def program_tables(program: Program, functions: Functions, work: Work) -> dict[str, Vector]:
    """What realtime/iteration.hpp reads, but for the limits."""
    lbx, ubx, lbg, ubg = program.limits.expressions(ca.SX.sym("p", len(functions.p)))
    equalities = sum(map(ca.is_equal, lbg.nonzeros(), ubg.nonzeros()))
    return as_tables(
        jacobian_start=functions.jacobian_pattern.start,
        jacobian_row=functions.jacobian_pattern.row,
        hessian_start=functions.hessian_pattern.start,
        hessian_row=functions.hessian_pattern.row,
        curved=_curved_rows(program.transcription),
        projected=_curved_rows(program.transcription, is_on_controls),
        corners=_finite(lbg, ubg) - equalities,
        bounds=_finite(lbx, ubx),
        parameters=len(functions.p),
        **work._asdict(),
    )


def _finite(*limits: ca.SX) -> int:
    """Count those that are finite for some value of the parameters."""
    return sum(not (own.is_constant() and np.isinf(float(own))) for own in ca.vertcat(*limits).nonzeros())


def evaluators(functions: Functions) -> tuple[Vector, Vector, Any, Any, Any]:
    """The kernel runs its own Programs without entering Python."""
    parameters: Any = reporting(functions.prepare)
    if isinstance(functions, LoopedFunctions):
        parameters = functions.programs["parameters"], functions.programs["constants"]
    values, derivatives = (
        (program,)
        if isinstance(program := getattr(own, "__self__", None), kernel.Program)
        else reporting(own)
        for own in (functions.evaluate_values, functions.evaluate_hessian)
    )
    return functions.inputs, functions.outputs, parameters, values, derivatives
