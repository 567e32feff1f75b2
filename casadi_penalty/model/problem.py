"""The one form that every front end hands to the solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

Namer = Callable[[int], str]
# What each solve is given, as in CasADi.
ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
DEFAULTS = (0.0, 0.0, -math.inf, math.inf, -math.inf, math.inf, 0.0, 0.0)
# As in IPOPT, a bound this large is no bound.
NO_BOUND = 1e19


@dataclass(frozen=True)
class Problem:
    """Minimise f(x, p) subject to bounds, given with each solve, on x and on g(x, p)."""

    # (x, p) -> (f, g), all dense columns.
    function: ca.Function
    # Called only to word a message, so they may be slow.
    variable_name: Namer = "x[{}]".format
    row_name: Namer = "g[{}]".format
    # The shapes of x, p and g as the user wrote them, for those that are not columns.
    shapes: Mapping[str, tuple[int, int]] = field(default_factory=dict, compare=False)
    # For rows that a front end has made bounds: (x, p) -> each one's error as a bound, and their names.
    replaced: tuple[ca.Function, Namer] | None = None

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.function.nnz_in(0)

    @property
    def m(self) -> int:
        """The number of rows of g."""
        return self.function.nnz_out(1)

    @property
    def n_parameters(self) -> int:
        return self.function.nnz_in(1)

    @classmethod
    def from_nlp(
        cls,
        nlp: Mapping[str, Any] | ca.Function,
        variable_name: Namer | None = None,
        row_name: Namer = "g[{}]".format,
    ) -> Problem:
        """Build from what `casadi.nlpsol` takes: a dict of x, p, f and g, or a Function of (x, p)."""
        if isinstance(nlp, ca.Function):
            nlp = _as_dict(nlp)
        if unknown := sorted(set(nlp) - set("xpfg")):
            raise RuntimeError(f"nlp has the unknown field {unknown[0]!r}; its fields are x, p, f and g.")
        x = nlp.get("x")
        if not isinstance(x, ca.SX | ca.MX):
            x = getattr(x, "cat", None)  # a casadi.tools structure
        if x is None:
            raise RuntimeError("nlp['x'] must be a CasADi SX or MX symbol: the variables to solve for.")
        p, f, g = (_expression(nlp, key, type(x)) for key in "pfg")
        if f.numel() > 1:
            raise RuntimeError(f"nlp['f'] must be a scalar, but it is {f.size1()} by {f.size2()}.")
        for key, symbol in (("x", x), ("p", p)):
            if not (symbol.is_valid_input() and symbol.is_dense()):
                raise RuntimeError(f"nlp[{key!r}] must hold only symbols, such as vertcat(a, b).")
        outputs = [ca.densify(f) if f.numel() else type(x)(0), ca.densify(ca.vec(g))]
        shapes = {key: value.shape for key, value in zip("xpg", (x, p, g), strict=True) if value.size2() > 1}
        x, p = ca.vec(x), ca.vec(p)
        function = ca.Function("nlp", [x, p], outputs, ["x", "p"], ["f", "g"], {"allow_free": True})
        if function.has_free():
            names = ", ".join(function.get_free()[:5])
            raise RuntimeError(f"f or g depends on {names}, which is in neither nlp['x'] nor nlp['p'].")
        return cls(function, variable_name or _symbol_namer(x), row_name, shapes)


def _as_dict(function: ca.Function) -> dict[str, Any]:
    if (function.n_in(), function.n_out()) != (2, 2):
        raise RuntimeError(f"The Function {function.name()!r} must map (x, p) to (f, g).")
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function(x, p)
    return {"x": x, "p": p, "f": f, "g": g}


def _expression(nlp: Mapping[str, Any], key: str, kind: type) -> Any:
    value = nlp.get(key)
    value = getattr(value, "cat", value)
    if value is None or (isinstance(value, list | tuple) and not value):
        return kind(0, 1)
    if isinstance(value, list | tuple):
        value = ca.vertcat(*value)
    if isinstance(value, ca.SX | ca.MX) and not isinstance(value, kind):
        raise RuntimeError(f"nlp[{key!r}] is {type(value).__name__}, but nlp['x'] is {kind.__name__}.")
    return kind(value) if not isinstance(value, kind) else value


def _symbol_namer(x: Any) -> Namer:
    def name(index: int) -> str:
        if isinstance(x, ca.SX):
            own = x[index].name()
        else:
            offset = index
            for symbol in x.primitives():
                if offset < symbol.nnz():
                    break
                offset -= symbol.nnz()
            own = symbol.name() if symbol.nnz() == 1 else f"{symbol.name()}[{offset}]"
        return f"x[{index}]" if own in (f"x[{index}]", f"x_{index}") else f"x[{index}] ({own})"

    return name
