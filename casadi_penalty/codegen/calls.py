"""A model's calls to what is not arithmetic, in batches that CasADi evaluates and differentiates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty import kernel
from casadi_penalty.codegen import plain, serialised, variational
from casadi_penalty.codegen.graph import INPUT, OPAQUE, Call, Flat
from casadi_penalty.codegen.mapped_jacobians import with_mapped_jacobians


class Callee:
    """One function, as (arguments) -> results and as (arguments, weights) -> derivatives, all nonzeros."""

    def __init__(self, function: ca.Function, varying: Any) -> None:
        """Derivatives are by the `varying` arguments."""
        self.function, self.varying = function, varying
        self._arguments = ca.MX.sym("a", function.nnz_in())
        ends = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        parts = enumerate(ca.vertsplit(self._arguments, ends))
        results = function.call([ca.sparsity_cast(part, function.sparsity_in(k)) for k, part in parts])
        self.values = ca.Function(
            "values", [self._arguments], [ca.vertcat(ca.MX(0, 1), *map(_nonzeros, results))]
        )
        self.values = with_mapped_jacobians(self.values)
        kinds = [function, *plain.callees(function)]
        self.solves = any(plain.is_integrator(own) or plain.is_rootfinder(own) for own in kinds)
        self._scheme = variational.scheme_of(function)

    def _differentiated(self, second_order: bool) -> ca.Function:
        weights = ca.MX.sym("weights", self.values.nnz_out(0))
        given = [self._arguments, weights]
        if self._scheme is not None and variational.suits(self._scheme, len(self.varying)):
            parts = variational.derivatives(
                self._scheme, self._arguments, self.varying, weights if second_order else None
            )
            return ca.Function("derivatives", given, parts)
        z, arguments = ca.MX.sym("z", len(self.varying)), ca.MX(self._arguments)
        arguments[self.varying.tolist()] = z
        (y,) = self.values.call([arguments], True)
        parts = [ca.jacobian(y, z)]
        if second_order:
            parts.append(ca.tril(ca.hessian(ca.dot(weights, y), z)[0]))
        inner = ca.Function("inner", [z, *given], parts)
        return ca.Function(
            "derivatives", given, inner.call([self._arguments[self.varying.tolist()], *given], True)
        )

    @cached_property
    def gradients(self) -> ca.Function:
        """The Jacobian."""
        return self._differentiated(False)

    @cached_property
    def hessians(self) -> ca.Function:
        """The Jacobian, and the lower triangle of the weighted results' Hessian."""
        return self._differentiated(True)

    @property
    def jacobian_entries(self) -> Any:
        """By nonzero, the result and the argument."""
        rows, columns = np.array(self.gradients.sparsity_out(0).get_triplet(), int)
        return rows, self.varying[columns]

    def hessian_entries(self, exact: bool) -> Any:
        pattern = self.hessians.sparsity_out(1) if exact else ca.Sparsity.lower(len(self.varying))
        return self.varying[np.array(pattern.get_triplet(), int)]

    def mapped(self, single: ca.Function, count: int, threads: int) -> ca.Function:
        """What is too quick to share stays on this thread, and so does what may not be re-entrant."""
        if self.solves and min(threads, count) > 1 and serialised.is_reentrant(single):
            return single.map(count, "thread", min(threads, count))
        return single.map(count)


def _nonzeros(value: ca.MX) -> ca.MX:
    return ca.sparsity_cast(value, ca.Sparsity.dense(value.nnz())) if value.nnz() else ca.MX(0, 1)


@dataclass
class Batch:
    """Calls to one function, none of which needs another's result."""

    callee: Callee
    # It needs the results of lower levels.
    level: int
    count: int
    # Whether the arguments depend on x.
    varies: bool
    # Among the rows of the outer model, and among its variables or else its parameters; call by call.
    arguments: slice
    results: slice


class Split(NamedTuple):
    """In the outer model, results are further variables or parameters, and arguments are further rows."""

    outer: Flat
    variables: int
    batches: list[Batch]


def split(flat: Flat, n: int) -> Split:
    operation, a, b, _ = flat.graph
    varies, level = kernel.trace_dependence(operation, a, b, n)
    together: dict[tuple[int, int, int], list[Call]] = {}
    for call in flat.calls:
        nodes = call.results[:, 0]
        for kind in set(zip(varies[nodes].tolist(), level[nodes].tolist(), strict=True)):
            chosen = (varies[nodes] == kind[0]) & (level[nodes] == kind[1])
            own = Call(call.function, call.arguments[chosen], call.results[chosen])
            together.setdefault((*kind, hash(call.function)), []).append(own)
    merged = {
        key: Call(own[0].function, np.vstack([c.arguments for c in own]), np.vstack([c.results for c in own]))
        for key, own in sorted(together.items(), key=lambda item: item[0][:2])
    }
    variables = n + sum(call.results.size for key, call in merged.items() if key[0])
    numbers = np.where((operation == INPUT) & (a >= n), a + variables - n, a).astype(np.int32)
    callees: dict[tuple[int, bytes], Callee] = {}
    batches, row, free = [], len(flat.outputs) - 1, [flat.inputs - n, n]
    for (own_varies, own_level, key), (function, arguments, results) in merged.items():
        varying = np.flatnonzero(varies[arguments].any(axis=0))
        if (key, varying.tobytes()) not in callees:
            callees[key, varying.tobytes()] = Callee(function, varying)
        first = free[own_varies]
        numbers[results.ravel()] = first + np.arange(results.size) + (0 if own_varies else variables)
        places = slice(row, row + arguments.size), slice(first, first + results.size)
        batches.append(
            Batch(callees[key, varying.tobytes()], own_level, len(results), bool(own_varies), *places)
        )
        row, free[own_varies] = row + arguments.size, first + results.size
    operation = np.where(operation == OPAQUE, INPUT, operation).astype(np.int32)
    graph = flat.graph._replace(operation=operation, a=numbers, b=np.where(operation == INPUT, numbers, b))
    outputs = np.concatenate([flat.outputs, *(call.arguments.ravel() for call in merged.values())])
    return Split(Flat(graph, variables + free[0], outputs), variables, batches)
