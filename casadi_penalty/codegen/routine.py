"""A small function that the kernel calls beside a model; see realtime/routine.hpp."""

from __future__ import annotations

import contextlib
import ctypes
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen import emit
from casadi_penalty.codegen.compiler import CompileError, load
from casadi_penalty.codegen.whole import EvaluationError, bind, c_source, require_c_form

_FLAGS = ("-O1", "-w")


class Routine:
    def __init__(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> None:
        """Each list becomes one array. An output that is sparse gives its nonzeros."""
        given, made = ([own.nz[:] for own in part if own.nnz()] for part in (inputs, outputs))
        given, made = (ca.veccat(ca.SX(0, 1), *part) for part in (given, made))
        self.function = ca.Function("routine", [given], [made], {"cse": True})
        self.sizes = given.numel(), made.numel()
        self._library: ctypes.CDLL | None = None

    def compile(self, most_seconds: float) -> bool:
        """Return whether it has been compiled."""
        if self.sizes[1] and emit.seconds_to_compile(self.function.n_instructions()) < most_seconds:
            with contextlib.suppress(CompileError):
                function, entry = self.source("entry")
                self._library = load(c_source("routine", [function]) + "int " + entry, _FLAGS)
        return self._library is not None or not self.sizes[1]

    def source(self, name: str) -> tuple[ca.Function, str]:
        """Return a Function, and C that calls CasADi's for it: a definition, but for its return type."""
        require_c_form(self.function)
        given = self.function.sx_in()
        function = ca.Function(f"{name}_graph", given, self.function.call(given, True))
        body = casadi_call(function, ["inputs"], ["outputs"])
        return function, f"{name}(const double* inputs, double* outputs) {{\n{body}}}\n"

    def for_kernel(self) -> tuple[Vector, Vector, Callable[[], bool], int]:
        inputs, outputs = map(np.zeros, self.sizes)
        call = reporting(bind(self.function, [inputs], [outputs]))
        # The kernel keeps the call, and so the library.
        call.library = self._library  # type: ignore[attr-defined]
        return (
            inputs,
            outputs,
            call,
            (self._library and ctypes.cast(self._library.entry, ctypes.c_void_p).value) or 0,
        )


def reporting(evaluate: Callable[[], object]) -> Callable[[], bool]:
    """Return a call that says whether the evaluation worked."""

    def call() -> bool:
        try:
            evaluate()
        except EvaluationError:
            return False
        return True

    return call


def casadi_call(function: ca.Function, inputs: list[str], outputs: list[str], work: str | None = None) -> str:
    """Return the body of a C function that calls the generated one. Without `work` it uses the stack."""
    # Plain arithmetic keeps its numbers in variables of its own.
    needs = 0 if function.is_a("SXFunction") and not function.get_function() else function.sz_w()
    return (
        f"  const double* arg[{function.sz_arg() + 1}] = {{{', '.join(inputs)}}};\n"
        f"  double* res[{function.sz_res() + 1}] = {{{', '.join(outputs)}}};\n"
        f"  casadi_int iw[{function.sz_iw() + 1}];\n"
        + f"  double w[{needs + 1}];\n" * (work is None)
        + f"  return {function.name()}(arg, res, iw, {work or 'w'}, 0) == 0;\n"
    )
