"""Whether a function means no more than its arithmetic, so that a scalar graph can stand in for it.

Anything that is not known to be plain is left to CasADi: an assertion, a custom Jacobian, `stop_diff`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache

import casadi as ca
import numpy as np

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


def have_default_derivatives(functions: Iterable[ca.Function]) -> bool:
    """Whether no option changes the derivatives of these functions, or of any that they call.

    CasADi shows a function's options only in its serialised form. The differential test fails if a new
    version of CasADi lays them out otherwise.
    """
    serialiser = ca.StringSerializer()
    try:
        serialiser.pack(list(functions))
    except RuntimeError:
        return False
    text = serialiser.encode()
    marks = list(_DUMP_FORMAT.finditer(text))
    return bool(marks) and all(
        text.startswith(_ENABLED, mark.start() - _distance()) and text.startswith(_NO_OVERRIDE, mark.end())
        for mark in marks
    )


def has_custom_jacobian(function: ca.Function) -> bool:
    """Whether this very function was given options that change its derivatives."""
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return False
    try:
        text = function.serialize()
    except RuntimeError:
        return False
    own = _DUMP_FORMAT.search(text)
    return own is not None and not text.startswith(_NO_OVERRIDE, own.end())


def encoded(data: bytes) -> str:
    return "".join(chr(ord("a") + byte % 16) + chr(ord("a") + byte // 16) for byte in data)


def decoded(text: str) -> bytes:
    halves = np.frombuffer(text.encode(), np.uint8) - ord("a")
    return (halves[::2] + 16 * halves[1::2]).astype(np.uint8).tobytes()


# Each function has one dump_format. Some way before it stand enable_forward, enable_reverse, enable_jacobian
# and enable_fd. After it stand four dicts of options for derivatives, and custom_jacobian, which is a null
# function or a reference to one.
_DUMP_FORMAT = re.compile(encoded(b"\3\0\0\0") + f"(?:{encoded(b'mtx')}|{encoded(b'txt')})")
_ENABLED = encoded(b"\1\1\1\0")
_NO_OVERRIDE = tuple(encoded(bytes(32) + null) for null in (b"r", b"d\1"))


@cache
def _distance() -> int:
    x = ca.SX.sym("x")
    before = _DUMP_FORMAT.split(ca.Function("probe", [x], [x]).serialize())[0]
    return len(before) - before.rfind(_ENABLED)
