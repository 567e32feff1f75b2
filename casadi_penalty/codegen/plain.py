"""Whether a function means no more than its arithmetic, so that a scalar graph can stand in for it.

Anything that is not known to be plain is left to CasADi: an assertion, a custom Jacobian, `stop_diff`.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from casadi_penalty.codegen import serialised
from casadi_penalty.codegen.graph import FROM_CASADI

# The MX operations that keep their value, their derivatives and their effects when they are expanded.
_MATRIX_OPERATIONS = """
    OUTPUT CALL MTIMES DOT BILIN RANK1 EINSTEIN KRON KRON_CONTRACT DETERMINANT INVERSE LOGSUMEXP
    NORM1 NORMINF NORMF MMIN MMAX TRANSPOSE RESHAPE PROJECT SPARSITY_CAST HORZREPMAT HORZREPSUM
    HORZCAT VERTCAT DIAGCAT HORZSPLIT VERTSPLIT DIAGSPLIT GETNONZEROS SETNONZEROS ADDNONZEROS
"""
EXPANDABLE = {*FROM_CASADI, *(getattr(ca, f"OP_{name}", ca.OP_CALL) for name in _MATRIX_OPERATIONS.split())}
_MAPS = {"Map", "OmpMap", "ThreadMap"}
_CLASSES = {"SXFunction", "MXFunction", "MapSum", *_MAPS}


def is_map(function: ca.Function) -> bool:
    return function.class_name() in _MAPS


def is_integrator(function: ca.Function) -> bool:
    """`is_a` does not know this family, or the next, but each has an option of its own."""
    return function.has_option("augmented_options")


def is_rootfinder(function: ca.Function) -> bool:
    return function.has_option("implicit_input")


def is_graph(function: ca.Function) -> bool:
    """Whether CasADi's `expand` would look inside it."""
    return function.class_name() in _CLASSES


def operations(function: ca.Function) -> set[int]:
    """Return the codes of a function's own instructions."""
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return set()
    return set(map(function.instruction_id, range(function.n_instructions())))


def callees(function: ca.Function, graphs_only: bool = False) -> list[ca.Function]:
    """Return every function that this one calls, however indirectly; or only through graphs."""
    found: dict[int, ca.Function] = {}
    pending = [function]
    while pending:
        caller = pending.pop()
        # CasADi 3.7 does not look inside a map.
        mapped = is_map(caller) or caller.class_name() == "MapSum"
        for inner in [caller.get_function("f")] if mapped else caller.find_functions(0):
            if hash(inner) not in found:
                found[hash(inner)] = inner
                pending += [inner] * (not graphs_only or is_graph(inner))
    return list(found.values())


def is_plain_kind(function: ca.Function) -> bool:
    return function.class_name() in _CLASSES and all(function.is_diff_in() + function.is_diff_out())


def has_default_derivatives(function: ca.Function) -> bool:
    """Whether no option changes the derivatives of this function, or of any graph that it calls."""
    return not customised([function, *callees(function, graphs_only=True)])


def customised(functions: Sequence[ca.Function]) -> list[ca.Function]:
    """Return the graphs whose own options may change their derivatives. Callers should come first."""
    return serialised.customised([own for own in functions[::-1] if is_graph(own) and not is_map(own)])
