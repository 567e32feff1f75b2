"""Turn a function into a scalar graph without expanding it in CasADi. What is not arithmetic stays a call."""

from __future__ import annotations

import contextlib

import casadi as ca

from casadi_penalty.codegen import plain
from casadi_penalty.codegen.graph import Flat, NotFlat, as_call, listings_are_readable, read
from casadi_penalty.codegen.tracer import Tracer, Unfollowed

# Following one MX instruction costs as much as reading this many scalar ones.
_INSTRUCTION_COST = 12
# A model has about this many scalar operations for each of its inputs.
_OPERATIONS_AN_INPUT = 50


def flatten(function: ca.Function, with_calls: bool = False) -> Flat:
    """Return the function's scalar graph, or raise NotFlat."""
    if not listings_are_readable():
        raise NotFlat
    flat = read(function) if function.is_a("SXFunction") else _Flattener(function, with_calls).open(function)
    if flat.calls and not with_calls:
        raise NotFlat
    return flat


def _expands(function: ca.Function) -> bool:
    """Of CasADi's linear solvers, "symbolicqr" is arithmetic. An instruction does not say which it has."""
    try:
        function.expand()
    except RuntimeError:
        return False
    return True


class _Flattener:
    def __init__(self, function: ca.Function, with_calls: bool) -> None:
        # Holding the functions keeps their hashes, which are addresses, from being used again.
        self._called = called = plain.callees(function, graphs_only=True)
        self._codes = {
            hash(own): list(map(own.instruction_id, range(own.n_instructions())))
            for own in (function, *called)
            if own.is_a("MXFunction")
        }
        if not self._is_arithmetic(function):
            raise NotFlat
        closed = [own for own in called if not (plain.is_plain_kind(own) and self._is_arithmetic(own))]
        self._closed = set(map(hash, closed))
        if closed and not with_calls:
            raise NotFlat
        if custom := set(map(hash, plain.customised(called))):
            for own in called:
                if not plain.is_map(own) and custom.intersection(map(hash, [own, *plain.callees(own, True)])):
                    self._closed.add(hash(own))
        self._known: dict[int, Flat] = {}

    def _is_arithmetic(self, function: ca.Function) -> bool:
        """Whether its own instructions are. MX's constpow has no derivative by its exponent; SX's has."""
        unknown = set(self._codes.get(hash(function), ())) - plain.EXPANDABLE
        if unknown == {ca.OP_SOLVE} and _expands(function):
            unknown = set()
        return not unknown and all(
            node.dep(1).is_constant() for node in self._instructions(function, ca.OP_CONSTPOW)
        )

    def _once(self, function: ca.Function) -> Flat:
        if (key := hash(function)) not in self._known:
            self._known[key] = as_call(function) if key in self._closed else self.open(function)
        return self._known[key]

    def open(self, function: ca.Function) -> Flat:
        if function.is_a("SXFunction"):
            return read(function)
        if plain.is_map(function) or self._worth_following(function):
            with contextlib.suppress(Unfollowed):
                return Tracer(function, self._once).trace()
        # Expanding would open functions that must stay closed.
        if any(
            hash(own) in self._closed and plain.is_graph(own)
            for own in plain.callees(function, graphs_only=True)
        ):
            raise NotFlat
        try:
            return read(function.expand())
        except RuntimeError:
            raise NotFlat from None

    def _worth_following(self, function: ca.Function) -> bool:
        """A graph typed scalar by scalar is quicker to expand."""
        if not function.is_a("MXFunction", False):
            return False
        cost, codes = function.n_instructions() * _INSTRUCTION_COST, self._codes[hash(function)]
        if cost < function.nnz_in() * _OPERATIONS_AN_INPUT:
            return True
        if ca.OP_CALL in codes and any(map(plain.is_graph, function.find_functions(0))):
            return True
        products = self._instructions(function, ca.OP_MTIMES)
        return cost < sum(2 * node.dep(1).nnz() * node.size2() for node in products)

    def _instructions(self, function: ca.Function, code: int) -> list[ca.MX]:
        codes = self._codes.get(hash(function), [])
        return [function.instruction_MX(k) for k, own in enumerate(codes) if own == code]
