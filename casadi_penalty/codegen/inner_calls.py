"""Calls that stay inside a piece, such as to a table: compiled code makes them one lane at a time.

In a graph, a PAIR node joins a call's arguments, and each result has an operation of its own above that.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.codegen.calls import Callee
from casadi_penalty.codegen.graph import PAIR, Flat


class Callees:
    """The functions that one model's pieces call, each from a vector to a vector."""

    def __init__(self) -> None:
        self.functions: list[ca.Function] = []
        # By operation above PAIR: the function's number, and which of its results.
        self._results: list[tuple[int, int]] = []
        self._first: dict[int, tuple[ca.Function, int]] = {}
        self.derivative = cache(self._derivative)

    def result(self, operation: int) -> tuple[int, int]:
        return self._results[operation - PAIR - 1]

    def encode(self, flat: Flat) -> Flat:
        """Turn a graph's calls into nodes."""
        operation = flat.graph.operation.copy()
        for function, arguments, results in flat.calls:
            operation[results] = self._register(function) + np.arange(results.shape[1])
            joined = results[:, 0]
            for _ in range(arguments.shape[1] - 1):
                operation[joined := flat.graph.a[joined]] = PAIR
        return Flat(flat.graph._replace(operation=operation), flat.inputs, flat.outputs)

    def calling(self, call: Callable[[ca.Function, ca.SX], ca.SX] = ca.Function.__call__) -> Any:
        """Return what `replay` takes. The results of equal calls come from one `call`."""
        made: dict[tuple[int, ...], tuple[ca.SX, ca.SX]] = {}

        def result(operation: int, given: list[ca.SX]) -> ca.SX:
            (number, index), arguments = self.result(operation), ca.vertcat(*given)
            if (key := (number, *(own.element_hash() for own in given))) not in made:
                made[key] = arguments, call(self.functions[number], arguments)
            return made[key][1][index]

        return result

    def _register(self, function: ca.Function, is_ours: bool = False) -> int:
        """Return the operation of a function's first result."""
        if hash(function) not in self._first:
            first = PAIR + 1 + len(self._results)
            self._results += [(len(self.functions), index) for index in range(function.nnz_out())]
            own = function if is_ours else _closed(Callee(function, np.zeros(0, int)).values)
            self.functions.append(own)
            # Holding a function keeps its hash, which is an address, from being used again.
            self._first |= {hash(known): (known, first) for known in (function, own)}
        return self._first[hash(function)][1]

    def _derivative(self, function: ca.Function, varying: tuple[int, ...]) -> tuple[ca.Function, ca.Sparsity]:
        """Return the nonzeros of the Jacobian by some of the arguments, and where they lie."""
        given, z = ca.MX.sym("a", function.nnz_in()), ca.MX.sym("z", len(varying))
        arguments = ca.MX(given)
        arguments[list(varying)] = z
        jacobian = ca.jacobian(function(arguments), z)
        inner = ca.Function("slopes", [z, given], [ca.vec(jacobian.nz[:])])
        result = _closed(ca.Function("slopes", [given], inner.call([given[list(varying)], given], True)))
        self._register(result, True)
        return result, jacobian.sparsity()


def _closed(function: ca.Function) -> ca.Function:
    given = function.mx_in()
    return ca.Function("callee", given, function.call(given, True), {"never_inline": True})


class Expansion:
    """Stands in for each call with its Taylor series to the second order, while a piece is differentiated.

    CasADi would call a derivative for each direction. This way each is called once.
    """

    def __init__(self, callees: Callees, x: ca.SX) -> None:
        self._callees, self._x = callees, x
        # For each call: the symbols of its series, and what they stand for.
        self._series: list[tuple[ca.SX, ca.SX]] = []

    def __call__(self, function: ca.Function, arguments: ca.SX) -> ca.SX:
        depends = ca.which_depends(arguments, self._x, 1, True) if self._x.numel() else []
        varying = np.flatnonzero(depends).tolist()
        centre = ca.SX.sym("centre", len(varying))
        symbols, meanings, offset = [centre], [arguments[varying, 0]], arguments[varying, 0] - centre

        def series(own: ca.Function, order: int) -> ca.SX:
            symbols.append(value := ca.SX.sym("value", own.nnz_out()))
            meanings.append(own(arguments))
            if order == 2 or not varying:
                return value
            derivative, pattern = self._callees.derivative(own, tuple(varying))
            if not pattern.nnz():
                return value
            return value + ca.SX(pattern, series(derivative, order + 1)) @ offset / (order + 1)

        result = series(function, 0)
        self._series.append((ca.vertcat(*symbols), ca.vertcat(*meanings)))
        return result

    def resolve(self, expressions: list[ca.SX]) -> list[ca.SX]:
        """Put the calls back. Every offset from a centre vanishes, and with it what was not needed."""
        for symbols, meanings in reversed(self._series):
            expressions = ca.substitute(expressions, [symbols], [meanings])
        return expressions
