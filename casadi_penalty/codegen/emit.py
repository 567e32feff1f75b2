"""C source for pieces. It holds numbers and operators only: none of the user's names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import casadi as ca

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices
from casadi_penalty.codegen.graph import CONST, INPUT, PAIR, Graph, needed_by
from casadi_penalty.codegen.inner_calls import Callees
from casadi_penalty.codegen.system import PIECE_DIALECT

# Straight-line code beyond this many operations is never compiled unless it is looped.
LARGEST_FLAT_GRAPH = 10_000

# The compiler's time grows faster than a function's length, so functions are cut at this many statements.
_STATEMENTS = 400
_HEADER = """#define CALL(k, a, b) (pair[0] = a, pair[1] = b, call(k, pair), pair[0])
#define C(c) ((c) - (P){0})
#define LANE(pack, k) ((double*)&(pack))[k]
#define ARGUMENTS const P* restrict in, P* restrict out, P* restrict w, void (*call)(int, P*)
"""
_FORMATS = [
    re.sub(r"\b[ab]\b", lambda name: f"{{{name[0]}}}", expression)
    if expression
    else f"CALL({code}, {{a}}, {{b}})"
    for code, (_, _, expression) in enumerate(kernel.OPERATIONS)
]


def seconds_to_compile(operations: int) -> float:
    return 0.1 + 1e-4 * operations


def pieces(
    loops: list[tuple[Graph, Indices]], callees: Callees, dialect: str = PIECE_DIALECT, prefix: str = "model"
) -> tuple[str, list[int], list[ca.Function]]:
    """Return the source of piece0, piece1, ..., and the scratch Packs that each needs.

    CasADi's C for the Functions that are returned last must come before it.
    """
    writers = [_Writer(graph, outputs.tolist(), callees) for graph, outputs in loops]
    bodies = [line for number, writer in enumerate(writers) for line in writer.function(f"piece{number}")]
    called = {
        number: _renamed(callees.functions[number], f"{prefix}_callee{number}")
        for number in sorted({number for writer in writers for number, _ in writer.calls})
    }
    lines = [dialect, _HEADER, *(_lane_by_lane(*item) for item in called.items()), *bodies]
    return "\n".join(lines), [writer.scratch for writer in writers], list(called.values())


def _renamed(function: ca.Function, name: str) -> ca.Function:
    return ca.Function(name, given := function.mx_in(), function.call(given))


def _lane_by_lane(number: int, function: ca.Function) -> str:
    given, made = function.nnz_in(), function.nnz_out()
    return f"""static void callee{number}(P* given, P* made) {{
double a[{given}], r[{made}], w[{function.sz_w() + 1}]; casadi_int iw[{function.sz_iw() + 1}];
const double* arg[{function.sz_arg()}]; double* res[{function.sz_res()}]; unsigned lane, k; int failed;
for (lane = 0; lane < sizeof(P) / sizeof(double); ++lane) {{
for (k = 0; k < {given}; ++k) a[k] = LANE(given[k], lane);
arg[0] = a, res[0] = r, failed = {function.name()}(arg, res, iw, w, 0);
for (k = 0; k < {made}; ++k) LANE(made[k], lane) = failed ? NOT_A_NUMBER : r[k];
}}
}}"""


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"C({value.hex()})"
    return "C(NOT_A_NUMBER)" if math.isnan(value) else f"C({'-' * (value < 0)}UNBOUNDED)"


class _Writer:
    def __init__(self, graph: Graph, outputs: list[int], callees: Callees) -> None:
        self._operation, self._a, self._b, self._value = (array.tolist() for array in graph)
        self._outputs, self._callees = outputs, callees
        computed = [node for node in needed_by(graph, outputs) if INPUT < self._operation[node] != PAIR]
        self._parts = [computed[k : k + _STATEMENTS] for k in range(0, len(computed), _STATEMENTS)]
        self._last_part = {
            argument: k
            for k, part in enumerate(self._parts)
            for node in part
            for argument in self._arguments(node)
        }
        self._slot: dict[int, int] = {}
        self._spare: list[int] = []
        self.scratch = 0
        # By a callee's number and the node of its arguments: where in the scratch the results lie.
        self.calls: dict[tuple[int, int], int] = {}

    def _arguments(self, node: int) -> list[int]:
        if self._operation[node] < PAIR:
            return [self._a[node], self._b[node]]
        later = []
        while self._operation[node := self._a[node]] == PAIR:
            later.append(self._b[node])
        return [node, *reversed(later)]

    def _statements(self, node: int) -> Iterator[str]:
        operation, given = self._operation[node], list(map(self._name, self._arguments(node)))
        if operation < PAIR:
            yield f"P v{node} = {_FORMATS[operation].format(a=given[0], b=given[1])};"
            return
        number, index = self._callees.result(operation)
        if (key := (number, self._a[node])) not in self.calls:
            self.calls[key] = self.scratch
            yield f"{{ P given[] = {{{', '.join(given)}}}; callee{number}(given, w + {self.scratch}); }}"
            self.scratch += self._callees.functions[number].nnz_out()
        yield f"P v{node} = w[{self.calls[key] + index}];"

    def _name(self, node: int) -> str:
        if self._operation[node] == CONST:
            return _literal(self._value[node])
        if self._operation[node] == INPUT:
            return f"in[{self._a[node]}]"
        return f"w[{self._slot[node]}]" if node in self._slot else f"v{node}"

    def function(self, name: str) -> Iterator[str]:
        positions: dict[int, list[int]] = {}
        for position, node in enumerate(self._outputs):
            positions.setdefault(node, []).append(position)
        for k, part in enumerate(self._parts):
            yield f"static SEPARATE void {name}_{k}(ARGUMENTS) {{ P pair[2];"
            saved = {}
            for node in part:
                yield from self._statements(node)
                yield from (f"out[{position}] = v{node};" for position in positions.pop(node, ()))
                if self._last_part.get(node, 0) > k:
                    saved[node] = self._take_slot()
                    yield f"w[{saved[node]}] = v{node};"
            yield "}"
            self._slot |= saved
            self._spare += [self._slot.pop(node) for node in list(self._slot) if self._last_part[node] == k]
        yield f"void {name}(ARGUMENTS) {{"
        yield from (f"{name}_{k}(in, out, w, call);" for k in range(len(self._parts)))
        yield from (
            f"out[{position}] = {self._name(node)};" for node, own in positions.items() for position in own
        )
        yield "}"

    def _take_slot(self) -> int:
        if self._spare:
            return self._spare.pop()
        self.scratch += 1
        return self.scratch - 1
