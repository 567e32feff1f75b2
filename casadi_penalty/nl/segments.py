"""The body of a .nl file: segments, each opened by a key letter, in any order."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.model.problem import Namer
from casadi_penalty.nl.complementarity import Condition
from casadi_penalty.nl.header import Header
from casadi_penalty.nl.operators import ADD, COUNTED, OPERATORS, PIECEWISE, SUM, UNSUPPORTED, Build
from casadi_penalty.nl.records import Records
from casadi_penalty.nl.tape import Tape

# Suffixes are hints, and are skipped, except for these, which change the problem, ...
_ORDERED_SETS = ("sos", "sosno")
# ... and these, which are the duals of the variables' bounds for a warm start.
_BOUND_DUALS = ("ipopt_zL_in", "ipopt_zU_in")
# The bits of a suffix's kind that say what it is attached to, 0 being variables, and that it is real.
_SUFFIX_OWNER, _REAL_SUFFIX = 3, 4


class Segments:
    """Reads every segment when it is constructed."""

    def __init__(self, header: Header, records: Records, row_name: Namer) -> None:
        self._header, self._records, self._row_name = header, records, row_name
        self.tape = Tape(header.variables)
        # The nodes to be summed for each row and objective.
        self.rows: list[list[int]] = [[] for _ in range(header.rows)]
        self.objectives: list[list[int]] = [[] for _ in range(header.objectives)]
        self.maximise = False
        self.x0 = np.zeros(header.variables)
        self.duals: Vector | None = None
        self.bound_duals: Vector | None = None
        self.variable_bounds = self.row_bounds = np.empty((2, 0))
        self.conditions: list[Condition] = []
        self._defined: dict[int, int] = {}
        self._functions: dict[int, str] = {}
        self._seen: set[str] = set()
        self._entries: Counter[str] = Counter()

        readers: dict[str, Callable[[str], None]] = {
            "C": self._row, "O": self._objective, "V": self._defined_variable, "J": self._linear_part,
            "G": self._linear_part, "b": self._bounds, "r": self._bounds, "x": self._start, "d": self._start,
            "k": self._column_sizes, "K": self._column_sizes, "S": self._suffix, "F": self._function,
            "L": self._logical_row,
        }  # fmt: skip
        while key := records.key():
            if key not in readers:
                raise records.error(f"expected the start of a segment, but found {key!r}.")
            readers[key](key)
        self._check_complete()

    def _row(self, key: str) -> None:
        (index,) = self._records.fields("i")
        self._claim(key, index, self._header.rows, "constraint")
        self.rows[index].append(self._expression())

    def _objective(self, key: str) -> None:
        index, sense = self._records.fields("ii")
        self._claim(key, index, self._header.objectives, "objective")
        self.maximise |= index == 0 and sense != 0
        self.objectives[index].append(self._expression())

    def _defined_variable(self, key: str) -> None:
        index, count, _ = self._records.fields("iii")
        n = self._header.variables
        self._claim(key, index - n, self._header.defined_variables, "defined variable")
        self._defined[index] = self.tape.fold(ca.OP_ADD, [*self._linear_terms(count), self._expression()])

    def _linear_part(self, key: str) -> None:
        index, count = self._records.fields("ii")
        sums, kind = (self.rows, "constraint") if key == "J" else (self.objectives, "objective")
        self._claim(key, index, len(sums), kind)
        sums[index] += self._linear_terms(count)
        self._entries[key] += count

    def _linear_terms(self, count: int) -> list[int]:
        terms = []
        for _ in self._records.count(count):
            index, coefficient = self._records.entry()
            node = self._variable(index)
            if coefficient:  # a zero only marks a variable of the nonlinear part
                terms.append(self.tape.apply(ca.OP_MUL, self.tape.constant(coefficient), node))
        return terms

    def _bounds(self, key: str) -> None:
        self._once(key)
        records = self._records
        records.fields("")
        pairs = []
        for index in range(self._header.variables if key == "b" else self._header.rows):
            match records.needed_key():
                case "0":
                    pairs.append(records.fields("dd"))
                case "1":
                    pairs.append([-math.inf, *records.fields("d")])
                case "2":
                    pairs.append([*records.fields("d"), math.inf])
                case "3":
                    records.fields("")
                    pairs.append([-math.inf, math.inf])
                case "4":
                    pairs.append(records.fields("d") * 2)
                case "5" if key == "r":
                    kind, variable = records.fields("ii")
                    self._check_index(variable - 1, self._header.variables, "variable")
                    self.conditions.append(Condition(index, kind, variable - 1))
                    pairs.append([-math.inf, math.inf])
                case other:
                    raise records.error(f"expected a kind of bound, 0 to 4, but found {other!r}.")
        bounds = np.array(pairs, dtype=float).reshape(-1, 2).T.copy()
        if key == "b":
            self.variable_bounds = bounds
        else:
            self.row_bounds = bounds

    def _start(self, key: str) -> None:
        (count,) = self._records.fields("i")
        if key == "d" and count and self.duals is None:
            self.duals = np.zeros(self._header.rows)
        values = self.x0 if key == "x" or self.duals is None else self.duals
        for _ in self._records.count(count):
            index, value = self._records.entry()
            self._check_index(index, len(values), "variable" if key == "x" else "constraint")
            values[index] = value

    def _column_sizes(self, _: str) -> None:
        for _column in self._records.count(*self._records.fields("i")):
            self._records.row("i")

    def _suffix(self, _: str) -> None:
        kind, count, name = self._records.fields("iiw")
        if name in _ORDERED_SETS:
            raise self._records.error(f"special ordered sets (the suffix {name!r}) are not supported.")
        for _entry in self._records.count(count):
            index, value = self._records.row("id" if kind & _REAL_SUFFIX else "ii")
            if name in _BOUND_DUALS and not kind & _SUFFIX_OWNER:
                self._check_index(index, self._header.variables, "variable")
                if self.bound_duals is None:
                    self.bound_duals = np.zeros(self._header.variables)
                self.bound_duals[index] += value

    def _function(self, _: str) -> None:
        index, _kind, _arity, name = self._records.fields("iiiw")
        self._functions[index] = name

    def _logical_row(self, _: str) -> None:
        name = self._row_name(self._header.rows + self._records.fields("i")[0])
        raise self._records.error(f"{name} is a logical constraint, which is not supported.")

    def _expression(self) -> int:
        """Read an expression in prefix order. The stack is our own, so any depth will do."""
        tape, token = self.tape, self._records.token
        waiting: list[tuple[int, int, Build, list[int]]] = []
        # The operator being read. The outermost stands for the expression itself.
        code, missing, build = SUM, 1, OPERATORS[SUM].build
        operands: list[int] = []
        while True:
            key, value = token()
            if key == "o":
                arity = self._arity(value)
                if value in (ADD, SUM) and code in (ADD, SUM):  # a chain of additions is one sum
                    missing += arity - 1
                else:
                    waiting.append((code, missing, build, operands))
                    code, missing, build, operands = value, arity, OPERATORS[value].build, []
            elif key == "f":
                name = self._functions.get(value, f"f{value}")
                raise self._records.error(f"the external function {name!r} is not supported.")
            else:
                operands.append(self._variable(value) if key == "v" else tape.constant(float(value)))
                missing -= 1
            while not missing:
                node = build(tape, operands)
                if not waiting:
                    return node
                code, missing, build, operands = waiting.pop()
                operands.append(node)
                missing -= 1

    def _arity(self, code: int) -> int:
        if code not in OPERATORS:
            if code in UNSUPPORTED:
                raise self._records.error(f"the operator {UNSUPPORTED[code]!r} (o{code}) is not supported.")
            raise self._records.error(f"there is no operator o{code}.")
        arity = OPERATORS[code].arity
        if arity == COUNTED:
            arity = len(self._records.count(*self._records.row("i")))
            if not arity and code != SUM:
                raise self._records.error(f"the operator o{code} has no operands.")
        return 2 * arity if code == PIECEWISE else arity

    def _variable(self, index: int) -> int:
        if 0 <= index < self._header.variables:
            return index
        if index in self._defined:
            return self._defined[index]
        raise self._records.error(f"v{index} is neither a variable nor defined before this point.")

    def _check_index(self, index: int, size: int, kind: str) -> None:
        if not 0 <= index < size:
            raise self._records.error(f"there is no {kind} {index}: the header declares {size}.")

    def _claim(self, key: str, index: int, size: int, kind: str) -> None:
        self._check_index(index, size, kind)
        self._once(f"{key}{index}")

    def _once(self, segment: str) -> None:
        if segment in self._seen:
            raise self._records.error("this segment has appeared before.")
        self._seen.add(segment)

    def _check_complete(self) -> None:
        header = self._header
        needed = ["b", "r"] if header.rows else ["b"]
        needed += [f"C{index}" for index in range(min(header.nonlinear_rows, header.rows))]
        needed += [f"O{index}" for index in range(header.objectives)]
        lacks = [f"the segment {segment}" for segment in needed if segment not in self._seen]
        for key, promised in (("J", header.jacobian_entries), ("G", header.gradient_entries)):
            if self._entries[key] < promised:
                lacks.append(f"{promised - self._entries[key]} of the {promised} entries of {key} segments")
        if header.logical_rows:
            lacks.append("its logical constraints")
        if lacks:
            raise self._records.error(f"the file ends without {lacks[0]}. Was it cut off?")
