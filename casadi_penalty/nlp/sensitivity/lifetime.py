"""CasADi's graphs do not own a Python callback, so each is owned here while a graph holds its token."""

from __future__ import annotations

from typing import Any

import casadi as ca

TOKEN = "casadi_penalty_keep_alive"
_owned: dict[object, tuple[ca.WeakRef, ca.Callback]] = {}


def keep_alive(callback: ca.Callback, scalar: Any) -> Any:
    """Return `scalar` passed through a token. `callback` lives as long as any graph that holds the result."""
    release_unused()
    value = ca.MX.sym("value")
    token = ca.Function(TOKEN, [value], [value], {"never_inline": True})
    _owned[object()] = ca.WeakRef(token), callback
    return token(scalar)


def release_unused() -> None:
    for key, (token, _) in _owned.copy().items():
        if not token.alive():
            _owned.pop(key, None)
