"""A model differentiated and evaluated whole by CasADi: for small models, and those with no repetition."""

from __future__ import annotations

import contextlib
import ctypes
import re
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen import compiler, emit, plain
from casadi_penalty.codegen.derivatives import curvature_pattern, lower_hessian
from casadi_penalty.codegen.functions import Functions, Pattern, Source, Steps
from casadi_penalty.codegen.gauss_newton import convex_curvature, gauss_newton
from casadi_penalty.model.problem import Problem

_FLAGS = ("-O1", "-w")
# So many operations compile in about a third of a second.
_SHORT = 2000


class EvaluationError(Exception):
    """The model raised, or reported failure, at the point in the buffers."""


def bind(function: ca.Function, inputs: Sequence[Vector], outputs: Sequence[Vector]) -> Callable[[], None]:
    """Return a call that evaluates `function` from and into these arrays."""
    buffer, evaluate = function.buffer()
    for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
        for k, array in enumerate(arrays):
            if len(array):
                attach(k, array.data)
    # CasADi keeps only addresses.
    evaluate.kept = buffer, inputs, outputs
    status = buffer.ret

    def call() -> None:
        try:
            evaluate()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise EvaluationError(str(error).strip().splitlines()[-1]) from None
        if status():
            raise EvaluationError("a function inside the model reported failure")

    if function.is_a("SXFunction") and not function.get_function():
        return evaluate  # plain arithmetic cannot fail
    return call


def symbols(function: ca.Function) -> tuple[Any, Any, Any, Any, Any]:
    """Return x, p, lam, f and g, with the model's own graph in view."""
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function.call([x, p], True)
    return x, p, type(x).sym("lam", g.numel()), f, g


class WholeFunctions(Functions):
    def __init__(
        self, problem: Problem, function: ca.Function, curvature: str, steps: Steps | None = None
    ) -> None:
        x, p, lam, f, g = symbols(function)
        gradient, jacobian = ca.densify(self._gradient(x, p, f)), self._jacobian(x, p, g)
        self.graphs = [function, ca.Function("nlp_gradients", [x, p], [gradient, jacobian])]
        if curvature != "bfgs":
            if curvature != "gauss-newton":
                hessian = self._hessian(x, p, lam, f, g)
            else:
                hessian = gauss_newton(f, x, p)
                if curved := steps and steps.curved.tolist():
                    hessian += convex_curvature(g[curved], lam[curved], x, p)
            results = [gradient, jacobian, hessian, *([f, g] if steps else [])]
            self.graphs.append(ca.Function("nlp_hessian", [x, p, lam], results))
            pattern = hessian.sparsity()
        else:
            pattern = curvature_pattern(gradient + ca.mtimes(jacobian.T, lam), x)
        super().__init__(problem, Pattern.of(jacobian.sparsity()), Pattern.of(pattern), curvature)
        self._bind(self.graphs)

    def _gradient(self, x: Any, p: Any, f: Any) -> Any:
        return ca.gradient(f, x)

    def _jacobian(self, x: Any, p: Any, g: Any) -> Any:
        return ca.jacobian(g, x)

    def _hessian(self, x: Any, p: Any, lam: Any, f: Any, g: Any) -> Any:
        return lower_hessian(ca.gradient(f + ca.dot(lam, g), x), x)

    def _bind(self, functions: list[ca.Function]) -> None:
        given, derivatives = [self.x, self.p], [self.gradient, self.jacobian]
        self.evaluate_values = bind(functions[0], given, [self.f, self.g])
        self.evaluate_gradients = bind(functions[1], given, derivatives)
        if self.second_order:
            results = [*derivatives, self.hessian, self.f, self.g][: functions[2].n_out()]
            self.evaluate_hessian = bind(functions[2], [*given, self.lam], results)

    def prepare(self) -> None:
        """Nothing is set apart: CasADi evaluates the parameters' part with the rest."""

    def _operations(self) -> int:
        parts = [*self.graphs, *(inner for outer in self.graphs for inner in outer.find_functions())]
        return sum(part.n_instructions() for part in parts if _is_graph(part))

    def _is_large_and_flat(self) -> bool:
        last = self.graphs[-1]
        return last.is_a("SXFunction") and last.n_instructions() > emit.LARGEST_FLAT_GRAPH

    def compile_seconds(self) -> float:
        return emit.seconds_to_compile(self._operations())

    def source(self) -> Source | None:
        if self._is_large_and_flat():
            return None
        require_c_form(self.graphs[0])
        return Source(c_source("model", self.graphs), _FLAGS)

    def use(self, library: ctypes.CDLL) -> None:
        self._bind(_externals(library, self.graphs))
        self.compiled = True


def compiled_if_short(function: ca.Function) -> ca.Function:
    """Return the function as CasADi's own C, or as it is if that cannot be had quickly."""
    parts = [function, *function.find_functions()]
    graphs = [part for part in parts if part.class_name() != "Map"]
    if all(map(_is_graph, graphs)) and sum(part.n_instructions() for part in graphs) <= _SHORT:
        with contextlib.suppress(RuntimeError):
            return _externals(compiler.load(c_source("model", [function]), _FLAGS), [function])[0]
    return function


def _externals(library: ctypes.CDLL, functions: Sequence[ca.Function]) -> list[ca.Function]:
    importer = ca.Importer(library._name, "dll")
    return [ca.external(function.name(), importer) for function in functions]


def _is_graph(function: ca.Function) -> bool:
    return bool(function.is_a("SXFunction") or function.is_a("MXFunction"))


def c_source(name: str, functions: Sequence[ca.Function]) -> str:
    """Return CasADi's C for these functions, or raise CompileError."""
    generator = ca.CodeGenerator(name, {"verbose": False})
    try:
        for function in functions:
            generator.add(function)
    except RuntimeError as error:
        raise compiler.CompileError(
            f"The model cannot be turned into C: {str(error).splitlines()[-1]}"
        ) from None
    source = generator.dump()
    if refusal := re.search(r"^\s*#error (.*)", source, re.MULTILINE):
        raise compiler.CompileError(f"The model cannot be turned into C: {refusal[1]}")
    if re.search(r"\berfinv\(", source):
        raise compiler.CompileError("The model cannot be turned into C, which has no erfinv.")
    return source


def require_c_form(function: ca.Function) -> None:
    """Name the user's own Callback, integrator or rootfinder, where CasADi would name only its class."""
    for inner in function.find_functions():
        if _is_graph(inner) or "Map" in inner.class_name():
            continue
        if not _has_c_form(inner):
            raise compiler.CompileError(
                f"The model calls {inner.name()!r} ({inner.class_name()}), which cannot be turned into C."
            )


def _has_c_form(function: ca.Function) -> bool:
    """CasADi prints a warning when it is asked in vain, so it is not asked about the usual cases."""
    if plain.is_integrator(function) or function.class_name() in ("CallbackInternal", "Newton"):
        return False
    try:
        c_source("probe", [function])
    except compiler.CompileError:
        return False
    return True
