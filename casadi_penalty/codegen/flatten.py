"""Turn a function into a scalar graph, if it is plain arithmetic, without expanding it in CasADi."""

from __future__ import annotations

import contextlib

import casadi as ca

from casadi_penalty.codegen import plain
from casadi_penalty.codegen.graph import Flat, NotFlat, read
from casadi_penalty.codegen.tracer import Tracer, Unfollowed

# Following one MX instruction costs as much as reading this many scalar ones.
_INSTRUCTION_COST = 12
# A model has about this many scalar operations for each of its inputs.
_OPERATIONS_AN_INPUT = 50


def flatten(function: ca.Function) -> Flat:
    """Return the function's scalar graph, or raise NotFlat."""
    if function.is_a("SXFunction"):
        return read(function)
    called = plain.callees(function)
    if not all(map(plain.is_plain_kind, called)):
        raise NotFlat
    codes = {hash(own): plain.operations(own) for own in (function, *called) if not own.is_a("SXFunction")}
    if not all(own <= plain.EXPANDABLE for own in codes.values()):
        raise NotFlat
    if any(
        _holds_an_exponent(own) for own in (function, *called) if ca.OP_CONSTPOW in codes.get(hash(own), ())
    ):
        raise NotFlat
    if called and not plain.have_default_derivatives(called):
        raise NotFlat
    known: dict[int, Flat] = {}

    def once(own: ca.Function) -> Flat:
        if (key := hash(own)) not in known:
            known[key] = first_time(own)
        return known[key]

    def first_time(own: ca.Function) -> Flat:
        if own.is_a("SXFunction"):
            return read(own)
        if plain.is_map(own) or _worth_following(own, codes[hash(own)]):
            with contextlib.suppress(Unfollowed):
                return Tracer(own, once).trace()
        try:
            return read(own.expand())
        except RuntimeError:
            raise NotFlat from None

    return once(function)


def _holds_an_exponent(function: ca.Function) -> bool:
    """MX's constpow has no derivative by its exponent, and SX's has one."""
    return not all(node.dep(1).is_constant() for node in _instructions(function, ca.OP_CONSTPOW))


def _worth_following(function: ca.Function, codes: set[int]) -> bool:
    """A graph typed scalar by scalar is quicker to expand."""
    if not function.is_a("MXFunction", False):
        return False
    cost = function.n_instructions() * _INSTRUCTION_COST
    if ca.OP_CALL in codes or cost < function.nnz_in() * _OPERATIONS_AN_INPUT:
        return True
    products = _instructions(function, ca.OP_MTIMES) if ca.OP_MTIMES in codes else ()
    return cost < sum(2 * node.dep(1).nnz() * node.size2() for node in products)


def _instructions(function: ca.Function, code: int) -> list[ca.MX]:
    return [
        function.instruction_MX(k)
        for k in range(function.n_instructions())
        if function.instruction_id(k) == code
    ]
