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
from casadi_penalty.codegen.functions import Functions, Source, Steps
from casadi_penalty.codegen.graph import PAIR, Flat, NotFlat, is_smooth
from casadi_penalty.codegen.inner_calls import Callees
from casadi_penalty.codegen.looped import LoopedFunctions
from casadi_penalty.codegen.mapped_jacobians import with_mapped_jacobians
from casadi_penalty.codegen.patterns import (
    NO_ROWS,
    Group,
    are_worth_differentiating,
    by_role,
    differentiate,
    find_groups,
)
from casadi_penalty.codegen.products import may_have_pairs, may_have_products
from casadi_penalty.codegen.recorded import is_worth_recording, merged_if_dense, record
from casadi_penalty.codegen.whole import WholeFunctions, require_c_form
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
    problem: Problem, codegen: str, hessian: str, expand: bool = False, steps: Steps | None = None
) -> Functions:
    """Return the model's functions, with the Hessian that is named; "auto" is exact if that exists."""
    if steps is None:
        functions = _choose(problem, codegen, hessian, expand)
    else:
        functions = _for_steps(problem, codegen, hessian, expand, steps)
    return compiled_if_asked(functions, codegen)


def compiled_if_asked(functions: Functions, codegen: str) -> Functions:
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


def _choose(problem: Problem, codegen: str, hessian: str, expand: bool) -> Functions:
    function, flat = problem.function, None
    is_small = function.is_a("SXFunction") and function.n_instructions() < _SMALL_GRAPH
    if not is_small or may_have_products(function):
        with contextlib.suppress(NotFlat):
            flat = flatten(function, with_calls=True)
    # Gauss–Newton reads the cost's expression, calls and all.
    unused = codegen == "off" or is_small or (flat and flat.calls and hessian == "gauss-newton")
    functions = _from_graph(problem, None if unused else flat, hessian, expand)
    functions.may_have_pairs = flat is not None and may_have_pairs(flat, problem.n)
    return functions


def _from_graph(problem: Problem, flat: Flat | None, hessian: str, expand: bool) -> Functions:
    function = problem.function
    if flat is None or flat.calls:
        if flat and (functions := _around_calls(problem, flat, hessian)):
            return functions
        whole = _whole(problem, with_mapped_jacobians(function), expand, hessian)
        if flat and hessian == "auto" and not whole.second_order:
            return _around_calls(problem, flat, "bfgs") or whole
        return whole
    functions = _by_pieces(problem, flat, hessian)
    if functions is None:
        expand |= flat.graph.size <= _SMALL_GRAPH + _EXPANSION * function.n_instructions()
        functions = _whole(problem, function, expand, hessian)
    functions.smooth = is_smooth(flat.graph)
    functions.flat = None if functions.smooth else flat
    return functions


def _for_steps(problem: Problem, codegen: str, hessian: str, expand: bool, steps: Steps) -> Functions:
    """Pieces run without entering Python, so they are preferred even where little repeats."""
    function = problem.function
    if codegen != "off":
        with contextlib.suppress(NotFlat, RuntimeError):
            flat = flatten(function, with_calls=True)
            require_c_form(function)
            if functions := _by_pieces(problem, flat, hessian, _BESIDE_A_SOLVER, steps):
                return functions
        if hessian != "gauss-newton" and not steps.portable:
            composed = _choose(problem, codegen, hessian, expand)
            if isinstance(composed, ComposedFunctions):
                return composed.for_steps()
    return _whole(problem, with_mapped_jacobians(function), expand, hessian, steps)


def _around_calls(problem: Problem, flat: Flat, hessian: str) -> Functions | None:
    """Return None if that does not pay, or if CasADi cannot differentiate a call as often as is wanted."""
    try:
        parts = split(flat, problem.n)
        solves = any(batch.callee.solves for batch in parts.batches)
        if not solves and max(batch.level for batch in parts.batches) > _LONGEST_CHAIN:
            return None
        outer = _by_pieces(outer_problem(parts), parts.outer, hessian, _BESIDE_A_SOLVER * solves)
        return outer and ComposedFunctions(problem, outer, parts.batches)
    except (NotFlat, RuntimeError):
        return None


def _by_pieces(
    problem: Problem, flat: Flat, hessian: str, spare: int = 0, steps: Steps | None = None
) -> Functions | None:
    """Return None if the model has neither repetition nor large pieces enough, beyond `spare` nodes."""
    curvature = "exact" if hessian == "auto" else hessian
    approximate, (curved, portable) = curvature == "gauss-newton", steps or Steps(NO_ROWS)
    callees = Callees() if steps else None
    graph, groups = find_groups(callees.encode(flat) if callees else flat, problem.n, curved)
    if approximate:
        groups = [part for group in groups for part in by_role(group, curved)]
    elif not (portable or flat.calls):
        groups = list(map(merged_if_dense, groups))

    def is_recorded(group: Group) -> bool:
        # Gauss–Newton reads the expressions of the cost and the curved rows.
        read = approximate and (0 in group.rows or group.curved)
        return not (portable or read or (group.shape.operation > PAIR).any()) and is_worth_recording(group)

    large = list(map(is_recorded, groups))
    if not are_worth_differentiating(
        [own for own, out in zip(groups, large, strict=True) if not out], groups, spare
    ):
        return None
    pieces = [
        record(own, graph, not approximate) if out else differentiate(own, graph, curvature, callees)
        for own, out in zip(groups, large, strict=True)
    ]
    return LoopedFunctions(problem, graph, pieces, curvature, callees)


def _whole(
    problem: Problem, function: ca.Function, expand: bool, hessian: str, steps: Steps | None = None
) -> Functions:
    if expand and not function.is_a("SXFunction"):
        function = function.expand()
    if hessian != "bfgs":
        try:
            return WholeFunctions(problem, function, "exact" if hessian == "auto" else hessian, steps)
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
