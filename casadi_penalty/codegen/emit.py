"""C source for pieces. It holds numbers and operators only: none of the user's names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices
from casadi_penalty.codegen.graph import CONST, INPUT, Graph, needed_by
from casadi_penalty.codegen.system import PIECE_DIALECT

# Straight-line code beyond this many operations is never compiled unless it is looped.
LARGEST_FLAT_GRAPH = 10_000

# The compiler's time grows faster than a function's length, so functions are cut at this many statements.
_STATEMENTS = 400
_HEADER = """#define CALL(k, a, b) (pair[0] = a, pair[1] = b, call(k, pair), pair[0])
#define C(c) ((P){c, c, c, c})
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


def pieces(loops: list[tuple[Graph, Indices]]) -> tuple[str, list[int]]:
    """Return the source of piece0, piece1, ..., and the scratch Packs that each needs."""
    lines, scratch = [PIECE_DIALECT, _HEADER], []
    for number, (graph, outputs) in enumerate(loops):
        writer = _Writer(graph, outputs.tolist())
        lines += writer.function(f"piece{number}")
        scratch.append(writer.scratch)
    return "\n".join(lines), scratch


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"C({value.hex()})"
    return "C(NOT_A_NUMBER)" if math.isnan(value) else f"C({'-' * (value < 0)}UNBOUNDED)"


class _Writer:
    def __init__(self, graph: Graph, outputs: list[int]) -> None:
        self._operation, self._a, self._b, self._value = (array.tolist() for array in graph)
        self._outputs = outputs
        computed = [node for node in needed_by(graph, outputs) if self._operation[node] > INPUT]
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

    def _arguments(self, node: int) -> tuple[int, int]:
        return self._a[node], self._b[node]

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
                a, b = map(self._name, self._arguments(node))
                yield f"P v{node} = {_FORMATS[self._operation[node]].format(a=a, b=b)};"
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
