"""The format's operators, by opcode, in terms of CasADi's."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from casadi_penalty.nl.tape import Tape

Build = Callable[[Tape, list[int]], int]

ADD, SUM, PIECEWISE = 0, 54, 64
# The arity of an operator whose next record gives its length.
COUNTED = -1


class Operator(NamedTuple):
    arity: int
    build: Build


def _plain(arity: int, operation: int) -> Operator:
    return Operator(arity, lambda tape, operands: tape.apply(operation, *operands))


def _mirrored(operation: int) -> Operator:
    return Operator(2, lambda tape, operands: tape.apply(operation, *reversed(operands)))


def _folded(operation: int, arity: int = COUNTED) -> Operator:
    return Operator(arity, lambda tape, operands: tape.fold(operation, operands))


def _if(tape: Tape, operands: list[int]) -> int:
    condition, then, otherwise = operands
    first = tape.apply(ca.OP_IF_ELSE_ZERO, condition, then)
    second = tape.apply(ca.OP_IF_ELSE_ZERO, tape.apply(ca.OP_NOT, condition), otherwise)
    return tape.apply(ca.OP_ADD, first, second)


def _less(tape: Tape, operands: list[int]) -> int:
    return tape.apply(ca.OP_FMAX, tape.apply(ca.OP_SUB, *operands), tape.constant(0.0))


def _to_whole(tape: Tape, node: int, offset: float) -> int:
    """Round towards zero (offset 0) or to the nearest (offset ½)."""
    size = tape.apply(ca.OP_ADD, tape.apply(ca.OP_FABS, node), tape.constant(offset))
    return tape.apply(ca.OP_MUL, tape.apply(ca.OP_SIGN, node), tape.apply(ca.OP_FLOOR, size))


def _to_places(offset: float) -> Operator:
    def build(tape: Tape, operands: list[int]) -> int:
        scale = tape.apply(ca.OP_POW, tape.constant(10.0), operands[1])
        whole = _to_whole(tape, tape.apply(ca.OP_MUL, operands[0], scale), offset)
        return tape.apply(ca.OP_DIV, whole, scale)

    return Operator(2, build)


def _piecewise(tape: Tape, operands: list[int]) -> int:
    """Slopes and breakpoints in turn, then the variable. The function is zero at zero."""
    *table, x = operands
    terms = [tape.apply(ca.OP_MUL, table[0], x)]
    for before, point, after in zip(table[0::2], table[1::2], table[2::2], strict=False):
        hinge = tape.apply(ca.OP_SUB, _less(tape, [x, point]), _less(tape, [tape.constant(0.0), point]))
        terms.append(tape.apply(ca.OP_MUL, tape.apply(ca.OP_SUB, after, before), hinge))
    return tape.fold(ca.OP_ADD, terms)


def _logistic(tape: Tape, operands: list[int]) -> int:
    """1/(1 + e⁻ˣ), in the form that does not overflow on each side of 0."""
    (x,), one = operands, tape.constant(1.0)
    rising, falling = tape.apply(ca.OP_EXP, x), tape.apply(ca.OP_EXP, tape.apply(ca.OP_NEG, x))
    below = tape.apply(ca.OP_DIV, rising, tape.apply(ca.OP_ADD, one, rising))
    above = tape.apply(ca.OP_DIV, one, tape.apply(ca.OP_ADD, one, falling))
    return _if(tape, [tape.apply(ca.OP_LT, x, tape.constant(0.0)), below, above])


def _signpow(tape: Tape, operands: list[int]) -> int:
    """sign(x)·|x|ʸ. At 0, where flows often start, that form's derivatives would be NaN."""
    x, y = operands
    sign = tape.apply(ca.OP_SIGN, x)
    away = tape.apply(ca.OP_MUL, sign, tape.apply(ca.OP_POW, tape.apply(ca.OP_MUL, sign, x), y))
    return _if(tape, [sign, away, tape.apply(ca.OP_MUL, tape.apply(ca.OP_LE, y, tape.constant(1.0)), x)])


_UNARY = {
    13: "FLOOR", 14: "CEIL", 15: "FABS", 16: "NEG", 34: "NOT", 37: "TANH", 38: "TAN", 39: "SQRT",
    40: "SINH", 41: "SIN", 43: "LOG", 44: "EXP", 45: "COSH", 46: "COS", 47: "ATANH", 49: "ATAN",
    50: "ASINH", 51: "ASIN", 52: "ACOSH", 53: "ACOS", 77: "SQ",
}  # fmt: skip
_BINARY = {
    1: "SUB", 2: "MUL", 3: "DIV", 4: "FMOD", 5: "POW", 20: "OR", 21: "AND", 22: "LT", 23: "LE", 24: "EQ",
    30: "NE", 48: "ATAN2", 73: "EQ", 76: "POW", 78: "POW",
}  # fmt: skip


def _log10(tape: Tape, operands: list[int]) -> int:
    return tape.apply(ca.OP_DIV, tape.apply(ca.OP_LOG, *operands), tape.apply(ca.OP_LOG, tape.constant(10.0)))


OPERATORS = {
    **{code: _plain(1, getattr(ca, f"OP_{name}")) for code, name in _UNARY.items()},
    **{code: _plain(2, getattr(ca, f"OP_{name}")) for code, name in _BINARY.items()},
    ADD: _folded(ca.OP_ADD, 2),
    6: Operator(2, _less),
    11: _folded(ca.OP_FMIN),
    12: _folded(ca.OP_FMAX),
    28: _mirrored(ca.OP_LE),
    29: _mirrored(ca.OP_LT),
    35: Operator(3, _if),
    42: Operator(1, _log10),
    SUM: _folded(ca.OP_ADD),
    55: Operator(2, lambda tape, operands: _to_whole(tape, tape.apply(ca.OP_DIV, *operands), 0.0)),
    57: _to_places(0.5),
    58: _to_places(0.0),
    59: _folded(ca.OP_ADD),  # count
    PIECEWISE: Operator(COUNTED, _piecewise),
    70: _folded(ca.OP_AND),
    71: _folded(ca.OP_OR),
    72: Operator(3, _if),  # implication
    79: Operator(1, _logistic),
    80: Operator(2, _signpow),
}

UNSUPPORTED = {
    56: "precision", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost", 65: "if on strings",
    66: "exactly", 67: "atleast", 68: "atmost", 69: "exactly", 74: "alldiff", 75: "alldiff",
}  # fmt: skip
