"""Every option, declared once with its type, default, range and meaning."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import casadi as ca
import numpy as np


@dataclass(frozen=True)
class Allowed:
    """The values that an option takes, as words and as a test."""

    words: str
    test: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _between(low: float, high: float) -> Allowed:
    return Allowed(f"a number in ({low:g}, {high:g})", lambda v: _is_number(v) and low < v < high)


def _one_of(*choices: Any) -> Allowed:
    words = ", ".join(map(repr, choices[:-1])) + f" or {choices[-1]!r}"
    return Allowed(words, lambda v: isinstance(v, str | numbers.Real) and v in choices)


_FLAG = Allowed("True or False", lambda v: isinstance(v, numbers.Integral | np.bool_) and v in (0, 1))
_COUNT = Allowed("a whole number, 0 or more", lambda v: _is_number(v) and v >= 0 and v % 1 == 0)
_STRIDE = Allowed("a whole number, 1 or more", lambda v: _COUNT.test(v) and v >= 1)
_LIMIT = Allowed("a positive number", lambda v: _is_number(v) and v > 0)
_CHANGE = Allowed("a number, 0 or more", lambda v: _is_number(v) and v >= 0)
_POSITIVE = _between(0, math.inf)
_CALLABLE = Allowed("a callable", lambda v: v is None or callable(v))
_FUNCTION = Allowed("a casadi.Function", lambda v: v is None or isinstance(v, ca.Function))
_FLAGS = Allowed(
    "a list of booleans",
    lambda v: v is None or (isinstance(v, list | tuple | np.ndarray) and all(map(_FLAG.test, v))),
)


def _option(default: Any, allowed: Allowed, meaning: str) -> Any:
    return field(default=default, metadata={"allowed": allowed, "meaning": meaning})


@dataclass(frozen=True)
class Options:
    max_iter: int = _option(1000, _COUNT, "Stop after this many iterations.")
    max_wall_time: float = _option(math.inf, _LIMIT, "Stop after this many seconds of one solve.")
    max_cpu_time: float = _option(math.inf, _LIMIT, "Or after this many seconds of the process's CPU time.")
    tol: float = _option(1e-8, _between(0, 1), "Relative tolerance on violation and stationarity.")
    constr_viol_tol: float = _option(
        math.inf, _LIMIT, "No success leaves a row violated by more than this, in its own units."
    )
    dual_inf_tol: float = _option(
        math.inf, _LIMIT, "At a solution no entry of ∇L exceeds this, in your units."
    )
    compl_inf_tol: float = _option(math.inf, _LIMIT, "Nor does a multiplier times the distance to its limit.")
    acceptable_tol: float = _option(
        1e-6, _POSITIVE, "A point within this tolerance is acceptable, if `tol` cannot be reached."
    )
    acceptable_iter: int = _option(
        15, _COUNT, "Stop after this many acceptable iterates in a row; 0 for never."
    )
    acceptable_constr_viol_tol: float = _option(
        math.inf, _LIMIT, "If given, `constr_viol_tol` for an acceptable point."
    )
    acceptable_dual_inf_tol: float = _option(math.inf, _LIMIT, "`dual_inf_tol` for an acceptable point.")
    acceptable_compl_inf_tol: float = _option(math.inf, _LIMIT, "`compl_inf_tol` for an acceptable point.")
    acceptable_obj_change_tol: float = _option(
        math.inf, _CHANGE, "The step to an acceptable point changes f by at most this times max(1, abs(f))."
    )
    diverging_iterates_tol: float = _option(
        math.inf, _LIMIT, "If given, the size of a variable at which the problem counts as unbounded."
    )
    retry: bool = _option(True, _FLAG, "Before giving up, try again in other ways.")
    print_level: int = _option(1, _one_of(0, 1, 2), "Print nothing, a summary, or every iteration too.")
    rule: str = _option("adaptive", _one_of("adaptive", "paper", "classic"), "How p and r are chosen.")
    hessian: str = _option(
        "auto",
        _one_of("auto", "exact", "gauss-newton", "bfgs"),
        "`auto` is exact where CasADi can give it, and BFGS under the paper's rule.",
    )
    grad_f: Any = _option(None, _FUNCTION, "Your own gradient: (x, p) to (f, ∇f).")
    jac_g: Any = _option(None, _FUNCTION, "Your own Jacobian: (x, p) to (g, ∂g/∂x).")
    hess_lag: Any = _option(None, _FUNCTION, "Your own Hessian: (x, p, lam_f, lam_g) to its upper triangle.")
    codegen: str = _option(
        "auto", _one_of("auto", "on", "off"), "Compile the model to C: when it pays, always, or never."
    )
    alpha1: float = _option(1.0, _POSITIVE, "The paper's rule resets p when S grows by this much (3.7).")
    alpha2: float = _option(0.1, _POSITIVE, "p is reset when S grows by this fraction (3.7).")
    alpha3: float = _option(0.1, _POSITIVE, "r is at least 3 + alpha3 times ‖λ − p‖ (3.14).")
    alpha4: float = _option(0.5, _between(0, 1), "r falls no faster than this power of D (3.14).")
    beta: float = _option(0.5, _between(0, 1), "The line search shortens a step by this factor (3.3).")
    sigma: float = _option(1e-4, _between(0, 0.5), "Share of the predicted decrease required (3.3).")
    expand: bool = _option(False, _FLAG, "Evaluate an MX model as SX, unless it is split into pieces.")
    error_on_fail: bool = _option(False, _FLAG, "Raise `RuntimeError` when a solve does not succeed.")
    print_time: bool = _option(False, _FLAG, "Print where the time went.")
    iteration_callback: Any = _option(
        None, _CALLABLE, "A `casadi.Callback` or a function, called at each iterate; a true result stops."
    )
    iteration_callback_step: int = _option(1, _STRIDE, "Call it only at every so many iterates.")
    iteration_callback_ignore_errors: bool = _option(False, _FLAG, "If it raises, warn and go on.")
    equality: Any = _option(None, _FLAGS, "Which rows are equalities; checked against the bounds.")
    maximise: bool = _option(
        False, _FLAG, "Find a maximum of f, with `nlpsol` or Opti; the multipliers change sign."
    )

    @property
    def acceptable_violation(self) -> float:
        given = self.acceptable_constr_viol_tol
        return given if given < math.inf else self.constr_viol_tol

    @property
    def derivatives(self) -> dict[str, ca.Function]:
        """Those that are given."""
        given = {"grad_f": self.grad_f, "jac_g": self.jac_g, "hess_lag": self.hess_lag}
        return {name: function for name, function in given.items() if function is not None}

    @classmethod
    def parse(cls, given: Mapping[str, Any] | None) -> Options:
        """Check a user's options. As in CasADi, they may be nested under or prefixed by the solver's name."""
        flat = {str(name).removeprefix("penalty."): value for name, value in (given or {}).items()}
        if isinstance(flat.get("penalty"), Mapping):
            flat |= flat.pop("penalty")
        for name, value in flat.items():
            if name not in DECLARED:
                raise RuntimeError(_unknown(name))
            allowed = DECLARED[name].metadata["allowed"]
            if not allowed.test(value):
                raise RuntimeError(f"Option {name!r} must be {allowed.words}, not {value!r}.")
        return cls(**flat)


DECLARED = {declaration.name: declaration for declaration in fields(Options)}


def _unknown(name: str) -> str:
    nearest = difflib.get_close_matches(name.rpartition(".")[2], DECLARED, n=1, cutoff=0)[0]
    return f"Unknown option {name!r}. Did you mean {nearest!r}?"
