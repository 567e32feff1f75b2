"""A model evaluated piece by piece, each piece looped over its instances by the kernel."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Indices, Vector, distinct
from casadi_penalty.codegen import emit
from casadi_penalty.codegen.functions import Functions, Pattern, Source
from casadi_penalty.codegen.graph import CONST, INPUT, PAIR, Graph, needed_by, replay
from casadi_penalty.codegen.inner_calls import Callees
from casadi_penalty.codegen.patterns import Piece, differentiate
from casadi_penalty.codegen.recorded import Recorded, is_worth_compiling
from casadi_penalty.codegen.system import PIECE_FLAGS
from casadi_penalty.codegen.whole import bind, c_source
from casadi_penalty.kernel.host import threads
from casadi_penalty.model.problem import Problem

# What a piece's expressions come to, over its three programs.
_OPERATIONS_BY_WORK = 3
_ZERO = Graph(*np.full((3, 1), CONST, np.int32), np.zeros(1))  # type: ignore[call-arg]


class _Loop(NamedTuple):
    program: kernel.Program
    number: int
    graph: Graph
    outputs: Indices
    instances: int


def _calls(graph: Graph) -> bool:
    return bool((graph.operation > PAIR).any())


def _tables(*tables: Any) -> list[Indices]:
    return [np.ravel(table).astype(np.int32) for table in tables]


def _assemble(keys: list[Any], rows: int, columns: int) -> tuple[Pattern, list[Any]]:
    """Merge tables of column × rows + row into a pattern; return each table's positions in it."""
    entries, positions = np.unique(
        np.concatenate([np.zeros(0, int), *map(np.ravel, keys)]), return_inverse=True
    )
    start = np.searchsorted(entries, np.arange(columns + 1) * rows)
    parts = np.split(positions, np.cumsum([table.size for table in keys]))
    pattern = Pattern(start.astype(np.int32), (entries % max(rows, 1)).astype(np.int32))
    return pattern, [part.reshape(table.shape) for part, table in zip(parts, keys, strict=False)]


def _jacobian_targets(pieces: list[Piece | Recorded], n: int, m: int) -> tuple[Pattern, list[Any]]:
    """Where each derivative goes among the outputs: in ∇f if its row is the cost's, else in ∇g."""
    rows = [piece.rows[piece.jacobian_entries[0]] for piece in pieces]
    columns = [piece.variables[piece.jacobian_entries[1]].astype(np.int64) for piece in pieces]
    keys = [(column * m + row - 1)[row > 0] for row, column in zip(rows, columns, strict=True)]
    pattern, positions = _assemble(keys, m, n)
    for row, target, position in zip(rows, columns, positions, strict=True):
        target[row > 0] = n + position
    return pattern, [1 + m + target for target in columns]


def _hessian_targets(pieces: list[Piece | Recorded], n: int) -> tuple[Pattern, list[Any]]:
    ends = (piece.variables[piece.hessian_entries].astype(np.int64) for piece in pieces)
    return _assemble([pair.min(axis=0) * n + pair.max(axis=0) for pair in ends], n, n)


class LoopedFunctions(Functions):
    def __init__(
        self,
        problem: Problem,
        graph: Graph,
        pieces: list[Piece | Recorded],
        curvature: str,
        callees: Callees | None = None,
    ) -> None:
        """With `callees`, which may be none, the model is for real-time steps."""
        self.callees, self._for_steps = callees or Callees(), callees is not None
        n, m = problem.n, problem.m
        jacobian, jacobian_targets = _jacobian_targets(pieces, n, m)
        hessian, hessian_targets = _hessian_targets(pieces, n)
        fixed = distinct(np.concatenate([np.zeros(0, np.int32), *(piece.fixed.ravel() for piece in pieces)]))
        super().__init__(problem, jacobian, hessian, curvature, len(fixed))
        self._graph, self._fixed = graph, fixed
        self._library: ctypes.CDLL | None = None
        self._scratch: list[int] = []
        self._build(pieces, jacobian_targets, hessian_targets)

    def _build(
        self, pieces: list[Piece | Recorded], jacobian_targets: list[Any], hessian_targets: list[Any]
    ) -> None:
        n, m, second_order = self.problem.n, self.problem.m, self.second_order
        graph, fixed, self._pieces = self._graph, self._fixed, pieces
        first_fixed, first_hessian = len(self.inputs) - len(fixed), len(self.outputs) - len(self.hessian)
        self.loops: list[_Loop] = []
        self._parameters = self._parameter_program(graph, fixed, first_fixed)

        # Outputs that depend on neither x nor the multipliers are summed into `base`, once for each p.
        base = np.zeros_like(self.outputs)
        self._constants = kernel.Program(self.inputs, base, np.zeros_like(base), 0, len(base), 1)
        values, gradients, hessians = (
            kernel.Program(self.inputs, self.outputs, base, first, last, threads())
            for first, last in (
                (0, 1 + m),
                (1 + m, first_hessian),
                (0 if self._for_steps else 1 + m, len(base)),
            )
        )
        self.evaluate_values, self.evaluate_gradients, self.evaluate_hessian = (
            values.run,
            gradients.run,
            hessians.run,
        )
        self.programs = {
            "parameters": self._parameters,
            "constants": self._constants,
            "values": values,
            "gradients": gradients,
            "hessians": hessians,
        }
        for piece, in_jacobian, in_hessian in zip(pieces, jacobian_targets, hessian_targets, strict=True):
            gather = np.vstack(
                [piece.variables, n + piece.rows, first_fixed + np.searchsorted(fixed, piece.fixed)]
            )
            parts = [piece.rows, in_jacobian, first_hessian + in_hessian][: 2 + second_order]
            targets, order = np.vstack(parts), np.repeat(range(len(parts)), list(map(len, parts)))
            varies = piece.depending_on(len(piece.variables) + len(piece.rows))[: len(targets)]
            for program, chosen in (
                (self._constants, ~varies),
                (values, varies & (order == 0)),
                (gradients, varies & (order == 1) & (not self._for_steps)),
                (hessians, varies & ((order > 0) | self._for_steps) & second_order),
            ):
                if not chosen.any():
                    continue
                if isinstance(piece, Piece):
                    self._add(program, piece.graph, piece.results[chosen], gather, targets[chosen])
                else:
                    results, sources, scatter = _tables(np.flatnonzero(chosen), gather, targets[chosen])
                    program.add_tape(piece.recording, results, gather.shape[1], sources, scatter)
        self._prepared_for: bytes | None = None
        if self.callees.functions:
            self.evaluate_values, self.evaluate_hessian = map(self._with_calls, (values, hessians))

    def _with_calls(self, program: kernel.Program) -> Callable[[], None]:
        """The kernel's interpreter makes no calls, so CasADi runs those loops until they are compiled."""

        @cache
        def bound(number: int) -> tuple[Callable[[], None], Indices, Indices, Vector, Vector]:
            loop = self.loops[number]
            gather, scatter = (
                own.reshape(-1, loop.instances).T.ravel() for own in program.tables(loop.number)
            )
            inputs = ca.SX.sym("inputs", len(gather) // loop.instances)
            nodes = replay(loop.graph, inputs.nonzeros(), self.callees.calling())
            piece = ca.Function("piece", [inputs], [ca.vertcat(*(nodes[node] for node in loop.outputs))])
            given, made = np.zeros(len(gather)), np.zeros(len(scatter))
            return bind(piece.map(loop.instances), [given], [made]), gather, scatter, given, made

        def evaluate() -> None:
            program.run()
            for call, gather, scatter, given, made in map(bound, calling):
                self.inputs.take(gather, out=given)
                call()
                np.add.at(self.outputs, scatter, made)

        calling = [k for k, loop in enumerate(self.loops) if loop.program is program and _calls(loop.graph)]
        return evaluate

    def _add(
        self, program: kernel.Program, graph: Graph, outputs: Indices, gather: Any, scatter: Any
    ) -> None:
        count = gather.shape[1]
        interpreted = (_ZERO, 0 * outputs) if _calls(graph) else (graph, outputs)
        number = program.add(*interpreted[0], interpreted[1], count, *_tables(gather, scatter))
        self.loops.append(_Loop(program, number, graph, outputs, count))

    def _parameter_program(self, graph: Graph, fixed: Indices, first: int) -> kernel.Program:
        """Return what computes the fixed nodes from p, into the end of `inputs`."""
        base: Vector = np.zeros_like(self.inputs)
        constant = graph.operation[fixed] == CONST
        base[first:][constant] = graph.value[fixed[constant]]
        self.literals = base[first:]
        program = kernel.Program(self.inputs, self.inputs, base, first, len(base), 1)
        kept = np.array(needed_by(graph, fixed[~constant].tolist()), np.int32)
        operation, a, b, value = graph.take(kept)
        a = np.where(operation == INPUT, a - self.problem.n, np.searchsorted(kept, a))
        tables = (
            np.searchsorted(kept, b),
            np.searchsorted(kept, fixed[~constant]),
            np.arange(first - len(self.p), first),
            first + np.flatnonzero(~constant),
        )
        b, outputs, gather, scatter = (table.astype(np.int32) for table in tables)
        self._add(program, Graph(operation, a.astype(np.int32), b, value), outputs, gather[:, None], scatter)
        return program

    def prepare(self) -> None:
        if (parameters := self.p.tobytes()) != self._prepared_for:
            self._parameters.run()
            self._constants.run()
            self._prepared_for = parameters

    def _worth_compiling(self) -> list[_Loop]:
        """A long piece with few instances is a large flat graph: dear to compile, and cheap to interpret."""
        often = (loop for loop in self.loops if loop.program not in (self._parameters, self._constants))
        return [
            loop
            for loop in often
            if loop.graph.size <= emit.LARGEST_FLAT_GRAPH * loop.instances or _calls(loop.graph)
        ]

    @property
    def interpreted(self) -> bool:
        often = sum(loop.program not in (self._parameters, self._constants) for loop in self.loops)
        recorded = any(isinstance(piece, Recorded) for piece in self._pieces)
        return recorded or often > self.compiled * len(self._worth_compiling())

    def compile_seconds(self) -> float:
        recorded = sum(_OPERATIONS_BY_WORK * piece.group.work for piece in self._to_express().values())
        return emit.seconds_to_compile(recorded + sum(loop.graph.size for loop in self._worth_compiling()))

    def _to_express(self) -> dict[int, Recorded]:
        pieces = enumerate(self._pieces)
        return {k: own for k, own in pieces if isinstance(own, Recorded) and is_worth_compiling(own.group)}

    def _express(self) -> None:
        """Trade recordings for expressions, which can be compiled, if those fit the same patterns."""
        if not (chosen := self._to_express()):
            return
        new, old = list(self._pieces), list(chosen.values())
        for k, piece in chosen.items():
            new[k] = differentiate(piece.group, self._graph, self.curvature)
        jacobian, in_jacobian = _jacobian_targets([*new, *old], self.problem.n, self.problem.m)
        hessian, in_hessian = _hessian_targets([*new, *old], self.problem.n)
        if (len(jacobian.row), len(hessian.row)) == (len(self.jacobian), len(self.hessian_pattern.row)):
            self._build(new, in_jacobian[: len(new)], in_hessian[: len(new)])
            self.prepare()

    def source(self) -> Source | None:
        self._express()
        if not self._worth_compiling():
            return None
        loops = [(loop.graph, loop.outputs) for loop in self._worth_compiling()]
        text, self._scratch, called = emit.pieces(loops, self.callees)
        return Source((c_source("model", called) if called else "") + text, PIECE_FLAGS)

    def use(self, library: ctypes.CDLL) -> None:
        self._library, self.compiled = library, True
        for k, loop in enumerate(self._worth_compiling()):
            address = ctypes.cast(library[f"piece{k}"], ctypes.c_void_p).value
            loop.program.use_compiled(loop.number, address or 0, self._scratch[k])
        self.evaluate_values, self.evaluate_hessian = (
            self.programs[own].run for own in ("values", "hessians")
        )
