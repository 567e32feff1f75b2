"""patched(): this solver behind CasADi's own names, for code that the user cannot change.

Toolboxes bind `nlpsol` and subclass `Opti` when they are imported, so replacing those two names would
miss them. What is replaced is the entry point that every alias of `nlpsol` calls, and Opti's methods.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import casadi as ca

from casadi_penalty.nlp.ipopt_options import IPOPT_SUCCESS, merged, translate, warn_of
from casadi_penalty.nlp.nlpsol import nlpsol
from casadi_penalty.opti import interface as front
from casadi_penalty.sqp.options import Options


class _Block:
    """One `with patched()`."""

    def __init__(self, replace: str | None) -> None:
        self.names, self._warned = ("penalty", replace), set[str]()

    def options(self, solver: str, given: Mapping[str, Any]) -> dict[str, Any]:
        options, ignored = translate(given, strict=solver in ("penalty", "ipopt"))
        warn_of(list(set(ignored) - self._warned), stacklevel=5)
        self._warned.update(ignored)
        return IPOPT_SUCCESS | options


_lock = threading.Lock()
# CasADi is patched once, for as long as any block is open, in whichever order threads leave them.
_blocks: list[_Block] = []
_undo = ExitStack()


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
        _blocks.append(block)
    try:
        yield
    finally:
        with _lock:
            _blocks.remove(block)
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
        return original(*arguments)
    name, solver, nlp, *given = arguments
    if isinstance(nlp, str | ca.Importer):  # a model that the toolbox has compiled
        nlp = ca.external("nlp", nlp)
    return nlpsol(name, "penalty", nlp, block.options(solver, dict(*given)))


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
    # After the block, the Opti goes back to the solver that was named.
    original(opti, solver, *(() if solver == "penalty" else (outer, inner)))
    opti._patched_options = options


def _solve(original: Any, opti: ca.Opti, accept_limit: bool = False) -> Any:
    front.carry_result(None, opti)
    options = _options(opti)
    return original(opti) if options is None else front.solve_with(opti, options, accept_limit)


def _debug(original: Any, opti: ca.Opti) -> Any:
    debug = front.reporter(opti, plain := original(opti))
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


def _copy(original: Any, opti: ca.Opti) -> Any:
    copy = original(opti)
    copy._patched_options = _options(opti)
    front.carry_result(opti, copy)
    return copy


def _to_function(original: Any, opti: ca.Opti, *arguments: Any) -> Any:
    if (options := _options(opti)) is None:
        return original(opti, *arguments)
    ours = front.copy_of(opti, None)
    ours.solver("penalty", options)
    return ours.to_function(*arguments)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "nlpsol": _nlpsol,
    "has_nlpsol": _has_nlpsol,
}
_METHODS: dict[str, Callable[..., Any]] = {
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
