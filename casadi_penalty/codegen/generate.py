"""The code-generation step: choose how a model is evaluated, and when it is compiled."""

from __future__ import annotations

import contextlib
import ctypes
import threading

import casadi as ca

from casadi_penalty.codegen.calls import split
from casadi_penalty.codegen.compiler import CacheError, CompileError, load
from casadi_penalty.codegen.composed import ComposedFunctions, outer_problem
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.functions import Functions, Source
from casadi_penalty.codegen.graph import Flat, NotFlat, is_smooth
from casadi_penalty.codegen.looped import LoopedFunctions
from casadi_penalty.codegen.mapped_jacobians import with_mapped_jacobians
from casadi_penalty.codegen.patterns import are_worth_differentiating, by_cost, differentiate, find_groups
from casadi_penalty.codegen.recorded import is_worth_recording, merged_if_dense, record
from casadi_penalty.codegen.whole import WholeFunctions
from casadi_penalty.model.problem import Problem

# Below this many operations, looking for repetition costs more than it can save.
_SMALL_GRAPH = 1500
# An MX graph with no repetition is expanded if that multiplies its operations by no more than this.
_EXPANSION = 30
# Splitting around an integrator or a rootfinder repays differentiating this many nodes that do not repeat.
_BESIDE_A_SOLVER = 5000
# Each call that needs the one before costs a pass over the arithmetic, which cheap calls repay up to here.
_LONGEST_CHAIN = 100


def generate(
    problem: Problem, codegen: str, hessian: str, expand: bool = False, portable: bool = False
) -> Functions:
    """Return the model's functions, with the Hessian that is named; "auto" is exact if that exists.

    If `portable`, they are of a kind that `standalone` can write out.
    """
    functions = _choose(problem, codegen, hessian, expand, portable)
    if codegen == "on":
        try:
            if source := functions.source():
                functions.use(load(*source))
        except CacheError:
            pass
        except CompileError as error:
            raise CompileError(
                f'{error} Set codegen to "auto" or "off" to solve without compiling.'
            ) from None
    return functions


def _choose(problem: Problem, codegen: str, hessian: str, expand: bool, portable: bool) -> Functions:
    function, flat = problem.function, None
    scalar = function.is_a("SXFunction")
    if codegen != "off" and not (scalar and function.n_instructions() < _SMALL_GRAPH):
        with contextlib.suppress(NotFlat):
            # Gauss–Newton reads the cost's expression, calls and all.
            flat = flatten(function, with_calls=not portable and hessian != "gauss-newton")
    if flat is None or flat.calls:
        if flat and (functions := _around_calls(problem, flat, hessian)):
            return functions
        whole = _whole(problem, with_mapped_jacobians(function), expand, hessian)
        if flat and hessian == "auto" and not whole.second_order:
            return _around_calls(problem, flat, "bfgs") or whole
        return whole
    functions = _by_pieces(problem, flat, hessian, portable)
    if functions is None:
        expand |= flat.graph.size <= _SMALL_GRAPH + _EXPANSION * function.n_instructions()
        functions = _whole(problem, function, expand, hessian)
    functions.smooth = is_smooth(flat.graph)
    functions.flat = None if functions.smooth else flat
    return functions


def _around_calls(problem: Problem, flat: Flat, hessian: str) -> Functions | None:
    """Return None if that does not pay, or if CasADi cannot differentiate a call as often as is wanted."""
    try:
        parts = split(flat, problem.n)
        solves = any(batch.callee.solves for batch in parts.batches)
        if not solves and max(batch.level for batch in parts.batches) > _LONGEST_CHAIN:
            return None
        outer = _by_pieces(outer_problem(parts), parts.outer, hessian, False, _BESIDE_A_SOLVER * solves)
        return outer and ComposedFunctions(problem, outer, parts.batches)
    except (NotFlat, RuntimeError):
        return None


def _by_pieces(
    problem: Problem, flat: Flat, hessian: str, portable: bool, spare: int = 0
) -> Functions | None:
    """Return None if the model has neither repetition nor large pieces enough, beyond `spare` nodes."""
    curvature = "exact" if hessian == "auto" else hessian
    graph, groups = find_groups(flat, problem.n)
    approximate = curvature == "gauss-newton"
    if approximate:
        groups = [part for group in groups for part in by_cost(group)]
    elif not portable:
        groups = list(map(merged_if_dense, groups))
    # Gauss–Newton reads the cost's expression.
    large = [
        not portable and is_worth_recording(own) and not (approximate and 0 in own.rows) for own in groups
    ]
    if not are_worth_differentiating(
        [own for own, out in zip(groups, large, strict=True) if not out], groups, spare
    ):
        return None
    pieces = [
        record(own, graph, not approximate) if out else differentiate(own, graph, curvature)
        for own, out in zip(groups, large, strict=True)
    ]
    return LoopedFunctions(problem, graph, pieces, curvature)


def _whole(problem: Problem, function: ca.Function, expand: bool, hessian: str) -> Functions:
    if expand and not function.is_a("SXFunction"):
        function = function.expand()
    if hessian != "bfgs":
        try:
            return WholeFunctions(problem, function, "exact" if hessian == "auto" else hessian)
        except RuntimeError as error:
            if hessian != "auto":
                reason = str(error).strip().splitlines()[-1]
                raise RuntimeError(
                    f'CasADi cannot give the Hessian: {reason} Set hessian to "bfgs".'
                ) from None
    return WholeFunctions(problem, function, "bfgs")


class AutoCompiler:
    """Compiles in the background once evaluation has cost several times what compiling would."""

    # Compiling about halves the cost of evaluation, so it repays itself only over a longer run.
    _PATIENCE = 3

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self._spent = 0.0
        self._threshold: float | None = None
        self._library: ctypes.CDLL | None = None

    def after_solve(self, evaluation_seconds: float) -> None:
        self._spent += evaluation_seconds
        if self._library is not None and not self._functions.compiled:
            self._functions.use(self._library)
        if self._spent < 0.1 * self._PATIENCE:
            return
        if self._threshold is None:
            self._threshold = self._PATIENCE * self._functions.compile_seconds()
        # A single long solve is no sign that another will follow.
        if self._spent - evaluation_seconds > self._threshold:
            self._threshold = float("inf")
            with contextlib.suppress(CompileError):
                if source := self._functions.source():
                    threading.Thread(target=self._compile, args=(source,)).start()

    def _compile(self, source: Source) -> None:
        with contextlib.suppress(CompileError):
            self._library = load(*source)
