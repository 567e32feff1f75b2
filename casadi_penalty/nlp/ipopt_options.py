"""Options written for CasADi's IPOPT, in this solver's terms.

One that changes the problem or the meaning of success is honoured or refused. One that only tunes IPOPT is
ignored with a warning. Any other name is a mistake.
"""

from __future__ import annotations

import difflib
import numbers
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casadi_penalty.model.problem import NO_BOUND
from casadi_penalty.nlp.option_names import CASADI, IPOPT, LINEAR_SOLVERS
from casadi_penalty.nlp.oracle import GIVEN_AS
from casadi_penalty.sqp.options import DECLARED, Options

# These have the same name and meaning here.
_LIMITS = IPOPT & DECLARED.keys() - {"print_level"}
# What a success of IPOPT's promises unless it is told otherwise.
IPOPT_SUCCESS = {
    "constr_viol_tol": 1e-4,
    "dual_inf_tol": 1.0,
    "compl_inf_tol": 1e-4,
    "acceptable_dual_inf_tol": 1e10,
    "acceptable_compl_inf_tol": 1e-2,
}
# Our `tol` is relative, and must be below one.
_LOOSEST_TOL = 0.1
_HESSIANS = {"exact": "auto", "limited-memory": "bfgs"}
# What these ask for is so here anyway.
_ALREADY_SO = {
    "ipopt.sb", "ipopt.warm_start_init_point", "ipopt.honor_original_bounds", "bound_consistency",
    "calc_f", "calc_g", "calc_lam_p", "calc_lam_x", "calc_multipliers", "detect_simple_bounds", "record_time",
}  # fmt: skip
# Switching these off asks for nothing.
_REPORTS = {"verbose", "verbose_init", "show_eval_warnings", "warn_initial_bounds", "eval_errors_fatal"}
# Options that can state another problem: the values that do not, and what to do in place of the others.
_SAME_PROBLEM: dict[str, tuple[Callable[[Any], bool], str]] = {
    "obj_scaling_factor": (lambda v: v > 0 or v < 0, "To ignore the cost, leave it out."),
    "mu_target": (lambda v: v <= 0, "Add the barrier to the cost, or make it no larger than tol."),
    "nlp_lower_bound_inf": (lambda v: v <= -NO_BOUND, "Write -inf for no bound."),
    "nlp_upper_bound_inf": (lambda v: v >= NO_BOUND, "Write inf for no bound."),
}
_NUMERIC = {*_LIMITS, *_SAME_PROBLEM, "print_level"}


def own_options(outer: Mapping[str, Any] | None, inner: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Translate what the solver "penalty" is given, and warn the caller's caller of what is ignored."""
    given = merged("penalty", outer, inner)
    if given.keys() <= DECLARED.keys() and "equality" not in given:
        return given
    options, ignored = translate(given)
    warn_of(ignored, stacklevel=4)
    for_ipopt = any(str(name).partition(".")[0] == "ipopt" for name in given)
    return IPOPT_SUCCESS | options if for_ipopt else options


def warn_of(ignored: list[str], stacklevel: int) -> None:
    if ignored:
        message = f"casadi_penalty ignores these options: {', '.join(sorted(ignored))}."
        warnings.warn(message, stacklevel=stacklevel)


def merged(solver: str, outer: Mapping[str, Any] | None, inner: Mapping[str, Any] | None) -> dict[str, Any]:
    """Join the two dicts of `Opti.solver`. The second is the named solver's, or for "penalty" IPOPT's too."""
    given = dict(outer or {})
    for name, value in (inner or {}).items():
        if solver != "penalty":
            given[f"{solver}.{name}"] = value
        elif _is_ipopts(name) and not (name in DECLARED and DECLARED[name].metadata["allowed"].test(value)):
            given[f"ipopt.{name}"] = value
        else:
            given[name] = value
    return given


def translate(
    given: Mapping[str, Any], *, strict: bool = True, default_file: str = ""
) -> tuple[dict[str, Any], list[str]]:
    """Return this solver's options, and the names of those given that mean nothing here.

    A name that neither IPOPT nor CasADi knows is refused if `strict`, and else taken for another solver's.
    """
    flat = dict(_flattened(given))
    if any(flat.pop("discrete", ())):
        raise RuntimeError("This solver takes continuous variables only, but the option 'discrete' is set.")
    if "equality" in flat and np.size(flat["equality"]) == 0:
        del flat["equality"]
    if flat.pop("postpone_expand", False):
        flat.pop("expand", None)  # it asks for the derivatives of the model as it was written
    # Under CasADi the dict overrides the file.
    for name, text in read_file(flat.pop("ipopt.option_file_name", default_file)).items():
        flat.setdefault(f"ipopt.{name}", from_text(text))
    if cache := dict(flat.pop("cache", {})):
        flat = {option: cache.pop(name) for name, option in GIVEN_AS.items() if name in cache} | flat
        flat |= {"cache": cache} if cache else {}
    ours: dict[str, Any] = {}
    ipopts, ignored = {}, []
    for name, value in flat.items():
        family, _, short = name.partition(".")
        if name in _ALREADY_SO:
            continue
        if name == "jit":
            ours.setdefault("codegen", "on" if value else "auto")
        elif family == "ipopt":
            ipopts[short] = value
        elif name in DECLARED or family == "penalty" or (strict and family not in CASADI):
            ours[name] = value
        elif not (name in _REPORTS and not value):
            ignored.append(name)
    translated = _from_ipopt(ipopts, ignored)
    Options.parse(ours)
    return translated | ours, ignored


def _flattened(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """In CasADi, {"ipopt": {"resto": {"tol": 1}}} is {"ipopt.resto.tol": 1}."""
    for name, value in given.items():
        if f"{prefix}{name}" in ("ipopt", "ipopt.resto") and isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _from_ipopt(given: dict[str, Any], ignored: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    given = {name: value.lower() if isinstance(value, str) else value for name, value in given.items()}
    for name, value in given.items():
        if name == "mu_target" and isinstance(value, numbers.Real) and value <= _tol(given):
            continue  # such a barrier moves the answer by less than the tolerance
        _check(name, value)
        if name in _LIMITS:
            options[name] = value
        elif name == "print_level":
            # IPOPT prints a summary from 3, and its table of iterations from 5.
            options["print_level"] = int(value >= 3) + int(value >= 5)
        elif name == "obj_scaling_factor" and value < 0:
            options["maximise"] = True
        elif name == "hessian_approximation":
            options["hessian"] = _HESSIANS[value]
        elif name != "suppress_all_output" and (name, value) != ("bound_relax_factor", 0):
            ignored.append(f"ipopt.{name}")
    if given.get("suppress_all_output") == "yes":
        options["print_level"] = 0
    if "tol" in options:
        options["tol"] = min(options["tol"], _LOOSEST_TOL)
    return options


def _tol(given: Mapping[str, Any]) -> Any:
    _check("tol", tol := given.get("tol", Options.tol))
    return tol


def _check(name: str, value: Any) -> None:
    if not _is_ipopts(name):
        nearest = difflib.get_close_matches(name, IPOPT, n=1, cutoff=0)[0]
        raise RuntimeError(f"Unknown option 'ipopt.{name}'. Did you mean 'ipopt.{nearest}'?")
    if name in _NUMERIC and not isinstance(value, numbers.Real):
        raise RuntimeError(f"Option 'ipopt.{name}' must be a number, not {value!r}.")
    if name == "hessian_approximation" and value not in tuple(_HESSIANS):
        raise RuntimeError(f"Option 'ipopt.{name}' must be 'exact' or 'limited-memory', not {value!r}.")
    if name in _SAME_PROBLEM and not _SAME_PROBLEM[name][0](value):
        raise RuntimeError(
            f"IPOPT's {name} = {value:g} changes the problem, and this solver does not take it."
            f" {_SAME_PROBLEM[name][1]}"
        )


def _is_ipopts(name: str) -> bool:
    short = str(name).removeprefix("resto.")
    return short in IPOPT or short.startswith(LINEAR_SOLVERS)


def read_file(name: str) -> dict[str, str]:
    """Read IPOPT's file of names and values. As there, it may be missing, and a name's first value holds."""
    if not (name and Path(name).is_file()):
        return {}
    content = Path(name).read_text(encoding="utf-8-sig", errors="replace")
    words = [word.strip('"') for word in re.findall(r'"[^"\n]*"|#.*|[^\s#]+', content) if word[0] != "#"]
    if len(words) % 2:
        raise RuntimeError(f"The option {words[-1]!r} in {name} has no value.")
    return {key.lower(): text for key, text in reversed(list(zip(words[::2], words[1::2], strict=True)))}


def from_text(text: str) -> Any:
    """Return the number that an option's text spells, with Fortran's exponent too, or else the text."""
    try:
        number = float(text.lower().replace("d", "e"))
    except ValueError:
        return text
    return int(number) if text.lstrip("+-").isdecimal() else number
