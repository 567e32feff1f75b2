"""Walk the scalar graph of an SX expression, and build it anew with some nodes changed."""

from __future__ import annotations

from collections.abc import Container, Iterator
from typing import NamedTuple

import casadi as ca

from casadi_penalty.codegen import plain


class Node(NamedTuple):
    key: int
    value: ca.SX
    # The keys of its arguments. A call has one for each entry of its inputs, and a result has its call.
    arguments: list[int]


def nodes(expression: ca.SX, known: Container[int] = ()) -> Iterator[Node]:
    """Yield each node after its arguments, but for those that are `known` and what lies behind them."""
    seen: set[int] = set()
    pending: list[ca.SX | Node] = expression.nonzeros()[::-1]
    while pending:
        top = pending.pop()
        if isinstance(top, Node):
            yield top
        elif (key := top.element_hash()) not in seen and key not in known:
            seen.add(key)
            arguments = [top.dep(k) for k in range(top.n_dep())]
            pending += [Node(key, top, [own.element_hash() for own in arguments]), *arguments[::-1]]


def operations(expression: ca.SX) -> set[int]:
    """Return the codes of an expression's operations, far faster than a walk would."""
    return plain.operations(ca.Function("listing", [], [expression], {"allow_free": True}))


def applied(function: ca.Function, entries: list[ca.SX]) -> list[ca.SX]:
    """Return the entries of a Function's results, given those of its inputs."""
    inputs, first = [], 0
    for k in range(function.n_in()):
        own = entries[first : (first := first + function.nnz_in(k))]
        inputs.append(ca.SX(function.sparsity_in(k), ca.vertcat(ca.SX(0, 1), *own)))
    return [entry for result in function.call(inputs) for entry in result.nonzeros()]
