"""What CasADi shows of a Function only in its serialised text: its options, and what it is made of.

No release promises that text's layout. So each reader is tried once on Functions whose answers are known,
and whatever it does not recognise counts as a reason to leave a Function to CasADi.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable, Sequence
from functools import cache

import casadi as ca
import numpy as np

from casadi_penalty.codegen.probes import probe

# The fields that change neither a Function's values nor its derivatives. The four `enable_*` here are what
# the class can do; what the user has chosen is in `enable_*_op`. All others must be at their defaults.
_HARMLESS = re.compile(
    r"(sp|name|is_diff)_(in|out)|(jit|print|dump|sz)(_\w+)?|compiler_plugin|codegen_options|has_refcount"
    r"|derivative_of|base_function|enable_(forward|reverse|jacobian|fd)|jac_penalty|ad_weight(_sp)?|(always|never)_inline"
    r"|max_num_dir|max_io|inputs_check|fd_(step|method)"
)
_KINDS = re.compile(rb"(?:FunctionInternal::base_function|PluginInterface::plugin_name)si(....)", re.DOTALL)
# The classes and plugins that keep all their state in the memory that CasADi gives to each caller.
_REENTRANT = """
    SXFunction MXFunction Map MapSum Switch Interpolant linear bspline
    Integrator cvodes idas rk collocation Rootfinder newton fast_newton kinsol
    qr ldl csparse symbolicqr tridiag lsqr
"""
# A byte is written as two letters, its lower half first.
_LETTERS = str.maketrans("0123456789abcdef", "abcdefghijklmnop")


def encoded(data: bytes) -> str:
    return data[::-1].hex()[::-1].translate(_LETTERS)


def decoded(text: str) -> bytes:
    halves = np.frombuffer(text.encode(), np.uint8) - ord("a")
    return (halves[::2] + 16 * halves[1::2]).astype(np.uint8).tobytes()


def labelled(function: ca.Function) -> bytes:
    """Return the text in which each field has its name. It is some seven times as long as the plain one."""
    serialiser = _serialiser({"debug": True})
    serialiser.pack(function)
    return decoded(serialiser.encode())


def customised(functions: Sequence[ca.Function]) -> list[ca.Function]:
    """Return those whose own options may change their derivatives. It is quickest with callees first."""
    return _customised(functions) if functions and _options_are_readable() else list(functions)


def may_have_own_jacobian(function: ca.Function) -> bool:
    try:
        return bool(customised([function]) and _changed(function) & {"custom_jacobian", "cache_init"})
    except RuntimeError:
        return True


def is_reentrant(function: ca.Function) -> bool:
    """Whether all that it is made of is known to run on several threads at once.

    MUMPS does not, and a Callback or an external function may not.
    """
    try:
        return _kinds_are_readable() and _kinds(function) <= set(_REENTRANT.split())
    except RuntimeError:
        return False


def _serialiser(options: dict[str, bool]) -> ca.StringSerializer:
    """What was packed once is a reference afterwards, so the null Function now reads the same everywhere."""
    serialiser = ca.StringSerializer(options)
    serialiser.pack(ca.Function())
    serialiser.encode()
    return serialiser


def _customised(functions: Sequence[ca.Function]) -> list[ca.Function]:
    serialiser, found = _serialiser({}), []
    for function in functions:
        try:
            serialiser.pack(function)
            if not _has_defaults(function, serialiser.encode()) and _changed(function):
                found.append(function)
        except RuntimeError:
            found.append(function)
            serialiser = _serialiser({})
    return found


def _has_defaults(function: ca.Function, text: str) -> bool:
    return _settings(function, text).startswith(_default_settings())


def _changed(function: ca.Function) -> set[str]:
    return {name for name, value in _fields(function).items() if value != _default_fields().get(name)}


def _settings(function: ca.Function, text: str) -> str:
    """Return the plain text from the Function's settings on. They follow its inputs' and outputs' names."""
    return text.partition(encoded(_listed(function.name_in()) + _listed(function.name_out())))[2]


def _listed(names: list[str]) -> bytes:
    return struct.pack("=q", len(names)) + b"".join(
        struct.pack("=i", len(own)) + own for own in map(str.encode, names)
    )


def _example(outputs: int = 1, **options: object) -> ca.Function:
    x = ca.SX.sym("x")
    return ca.Function("probe", [x], [x] * outputs, options)


@cache
def _default_settings() -> str:
    """They end where the sizes of the work arrays begin, and with them the first difference of these two."""
    texts = []
    for function in _example(1), _example(2):
        serialiser = _serialiser({})
        serialiser.pack(function)
        texts.append(_settings(function, serialiser.encode()))
    end = next(k for k, (a, b) in enumerate(zip(*texts, strict=False)) if a != b)
    return texts[0][: end - len(encoded(bytes(8)))]  # the inputs' count comes before the outputs'


def _fields(function: ca.Function) -> dict[str, bytes]:
    """Return the Function's own settings that are not harmless. A setting may hold another Function."""
    data, fields, depth = labelled(function), {}, 0
    name, start = "", 0
    for label, before, after in _labels(data):
        if name:
            fields[name], name = data[start:before], ""
        depth += label == "serialization::version"
        if label == "sz_w_tmp" and not (depth := depth - 1):
            return fields
        if depth == 1 and not _HARMLESS.fullmatch(label):
            name, start = label, after
    raise RuntimeError("The settings have no end.")


def _labels(data: bytes) -> Iterable[tuple[str, int, int]]:
    """Yield each name of a setting, where it starts, and where its value does."""
    for found in re.finditer(rb"si(....)(?=FunctionInternal::)", data, re.DOTALL):
        end = found.end() + struct.unpack("=i", found[1])[0]
        yield data[found.end() : end].decode().removeprefix("FunctionInternal::"), found.start(), end


@cache
def _default_fields() -> dict[str, bytes]:
    return _fields(_example())


@probe("a Function's options")
def _options_are_readable() -> bool:
    """The plain text must show the first and the last setting that matter. Labels fail safely anyway."""
    x = ca.SX.sym("x")
    slope = ca.Function("jac_probe", [x, ca.SX.sym("y")], [x])
    serialiser, seen = _serialiser({}), []
    for function in _example(), _example(cache={"jac_probe": slope}), _example(custom_jacobian=slope):
        serialiser.pack(function)
        seen.append(_has_defaults(function, serialiser.encode()))
    return seen == [True, False, False]


def _kinds(function: ca.Function) -> set[str]:
    data = labelled(function)
    return {
        data[at.end() : at.end() + struct.unpack("=i", at[1])[0]].decode() for at in _KINDS.finditer(data)
    }


@probe("what a Function is made of")
def _kinds_are_readable() -> bool:
    a = ca.MX.sym("a")
    solving = ca.Function(
        "probe", [a], [ca.solve(ca.diag(ca.vertcat(a, a)) + 1, _example(2)(a)[0] * ca.DM.ones(2), "qr")]
    )
    return _kinds(solving) == {"MXFunction", "SXFunction", "qr"}
