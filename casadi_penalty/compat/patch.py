"""patched(): this solver behind CasADi's own names, for code that the user cannot change.

Toolboxes bind `nlpsol` and subclass `Opti` when they are imported, so replacing those two names would
miss them. What is replaced is the entry point that every alias of `nlpsol` calls, and Opti's methods.
"""

from __future__ import annotations

import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import casadi as ca

from casadi_penalty.compat import pyomo
from casadi_penalty.nlp.ipopt_options import IPOPT_SUCCESS, merged, translate, warn_of
from casadi_penalty.nlp.nlpsol import nlpsol
from casadi_penalty.nlp.saving import refuse
from casadi_penalty.nlp.sensitivity.lifetime import TOKEN
from casadi_penalty.opti import interface as front
from casadi_penalty.sqp.options import Options


class _Block:
    """One `with patched()`."""

    def __init__(self, replace: str | None) -> None:
        self.names, self._warned = ("penalty", replace), set[str]()

    def options(self, solver: str, given: Mapping[str, Any]) -> dict[str, Any]:
        options, ignored = translate(
            given, strict=solver in ("penalty", "ipopt"), default_file="ipopt.opt" * (solver == "ipopt")
        )
        warn_of(list(set(ignored) - self._warned), stacklevel=5)
        self._warned.update(ignored)
        return IPOPT_SUCCESS | options


_lock = threading.Lock()
# CasADi is patched once, for as long as any block is open, in whichever order threads leave them.
_blocks: list[_Block] = []
_undo, _undo_pyomo = ExitStack(), ExitStack()


@contextmanager
def patched(replace: str | None = None) -> Iterator[None]:
    """Let `casadi.nlpsol` and `casadi.Opti` take the solver "penalty", and IPOPT's options with it.

    `replace` names a solver, such as "ipopt", that is to mean this one too. The patch holds for every
    thread, and on exit CasADi is as it was.
    """
    if not isinstance(replace, str | None):
        raise TypeError(f'replace must be the name of a solver, such as "ipopt", not {replace!r}.')
    block = _Block(replace)
    with _lock:
        if not _blocks:
            _install()
        if replace == "ipopt" and not _block_for("ipopt"):
            pyomo.replace_ipopt(_undo_pyomo)
        _blocks.append(block)
    try:
        yield
    finally:
        with _lock:
            _blocks.remove(block)
            if not _block_for("ipopt"):
                _undo_pyomo.close()
            if not _blocks:
                _undo.close()


def _block_for(solver: Any) -> _Block | None:
    return next((block for block in _blocks if isinstance(solver, str) and solver in block.names), None)


def _install() -> None:
    for holder, replacements in ((ca._casadi, _FUNCTIONS), (ca.Opti, _METHODS)):
        for name, replacement in replacements.items():
            original = vars(holder)[name]
            _undo.callback(setattr, holder, name, original)
            if isinstance(original, property):
                setattr(holder, name, property(_given(original.fget, replacement)))
            else:
                setattr(holder, name, _given(original, replacement))


def _given(original: Any, replacement: Callable[..., Any]) -> Callable[..., Any]:
    """Each replacement below takes what it replaces as its first argument."""
    return functools.wraps(original)(lambda *arguments: replacement(original, *arguments))


def _nlpsol(original: Any, *arguments: Any) -> Any:
    if len(arguments) not in (3, 4) or not (block := _block_for(arguments[1])):
        return _with_inner_solver(original, *arguments)
    name, solver, nlp, *given = arguments
    return nlpsol(name, "penalty", nlp, block.options(solver, dict(*given)))


def _with_inner_solver(original: Any, *arguments: Any) -> Any:
    """A rootfinder or a QP solver may make its own NLP solver, in C++ and out of our reach."""
    if any(map(_names_replaced, arguments)):
        _warn("names the replaced solver in its options", arguments[0])
    return original(*arguments)


def _names_replaced(options: Any) -> bool:
    return isinstance(options, Mapping) and any(
        (str(key).endswith("nlpsol") and _block_for(value)) or _names_replaced(value)
        for key, value in options.items()
    )


def _is_replaced(function: ca.Function) -> bool:
    return not function.is_null() and bool(
        _block_for(function.class_name().removesuffix("Interface").lower())
    )


def _warn(why: str, name: Any) -> None:
    warnings.warn(
        f"casadi_penalty is not used for {name!r}, which {why}. CasADi's own solver runs.", stacklevel=2
    )


def _call(original: Any, function: ca.Function, *arguments: Any) -> Any:
    if _is_replaced(function):
        _warn("was made outside patched()", function.name())
    return original(function, *arguments)


def _load(original: Any, *arguments: Any) -> Any:
    function = original(*arguments)
    if not function.is_null() and any(map(_is_replaced, function.find_functions())):
        _warn("was saved with the replaced solver inside", function.name())
    return function


def _save(original: Any, function: ca.Function, *arguments: Any) -> Any:
    if not function.is_null() and any(own.name() == TOKEN for own in function.find_functions()):
        refuse(function.name())
    return original(function, *arguments)


def _has_nlpsol(original: Any, solver: str) -> bool:
    return bool(_block_for(solver)) or original(solver)


def _options(opti: ca.Opti) -> dict[str, Any] | None:
    """None unless this solver was the last to be chosen."""
    return getattr(opti, "_patched_options", None)


def _solver(original: Any, opti: ca.Opti, solver: str, outer: Any = None, inner: Any = None) -> None:
    outer, inner, options = dict(outer or {}), dict(inner or {}), None
    if block := _block_for(solver):
        options = block.options(solver, merged(solver, outer, inner))
        Options.parse(options)
    elif _names_replaced(outer) or _names_replaced(inner):
        _warn("names the replaced solver in its options", solver)
    # After the block, the Opti goes back to the solver that was named.
    original(opti, solver, *(() if solver == "penalty" else (outer, inner)))
    opti._patched_options = options


def _solve(original: Any, opti: ca.Opti, accept_limit: bool = False) -> Any:
    front.forget_result(opti)
    if (options := _options(opti)) is not None:
        return front.solve_with(opti, options, accept_limit)
    try:
        return original(opti)
    finally:
        if _is_replaced(front.live_view(opti).casadi_solver):
            _warn("was given its solver outside patched()", "Opti")


def _debug(original: Any, opti: ca.Opti) -> Any:
    front.carry(opti, plain := original(opti))
    debug = front.reporter(opti, plain)
    return plain if debug is None else debug


def _stats(original: Any, opti: ca.Opti) -> Any:
    reporter = front.reporter(opti)
    return original(opti) if reporter is None else reporter.stats()


def _return_status(original: Any, opti: ca.Opti) -> Any:
    reporter = front.reporter(opti)
    return original(opti) if reporter is None else reporter.stats()["return_status"]


def _set_linear_scale(original: Any, opti: ca.Opti, *arguments: Any) -> None:
    original(opti, *arguments)
    front.live_view(opti).mark_problem_dirty()


def _callback_class(original: Any, opti: ca.Opti, *callback: Any) -> None:
    original(opti, *callback)
    front.note_callback(opti, *callback)


def _init(original: Any, opti: ca.Opti, *arguments: Any) -> None:
    original(opti, *arguments)
    front.carry(next(iter(arguments), None), opti)


def _copy(original: Any, opti: ca.Opti) -> Any:
    copy = original(opti)
    front.carry(opti, copy)
    front.note_callback(copy)  # CasADi's copy has none
    return copy


def _to_function(original: Any, opti: ca.Opti, *arguments: Any) -> Any:
    if (options := _options(opti)) is None:
        function = original(opti, *arguments)
        if any(map(_is_replaced, function.find_functions())):
            _warn("was given its solver outside patched()", "Opti")
        return function
    ours = front.copy_of(opti)
    ours.solver("penalty", options)
    return ours.to_function(*arguments)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "nlpsol": _nlpsol,
    "has_nlpsol": _has_nlpsol,
    **dict.fromkeys(("rootfinder", "qpsol", "conic", "integrator"), _with_inner_solver),
    "Function_call": _call,
    **dict.fromkeys(("Function_load", "Function_deserialize"), _load),
    **dict.fromkeys(("Function_save", "Function_serialize"), _save),
}
_METHODS: dict[str, Callable[..., Any]] = {
    "__init__": _init,
    "solver": _solver,
    "solve": _solve,
    "solve_limited": functools.partial(_solve, accept_limit=True),
    "debug": _debug,
    "advanced": _debug,
    "stats": _stats,
    "return_status": _return_status,
    "set_linear_scale": _set_linear_scale,
    "callback_class": _callback_class,
    "copy": _copy,
    "to_function": _to_function,
}
