"""Options as AMPL's protocol gives them: `name=value` words, in the environment and on the command line."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from casadi_penalty.nlp.ipopt_options import IPOPT_SUCCESS, from_text, merged, read_file, translate
from casadi_penalty.sqp.options import DECLARED, Options

# Each caller adds "_options" to the name by which it knows the solver. Later ones take precedence.
VARIABLES = ("casadi-penalty_options", "casadi_penalty_options", "penalty_options")
# The others are Python objects, or for the command to decide.
_FROM_PYTHON = ("iteration_callback", "equality", "grad_f", "jac_g", "hess_lag", "error_on_fail", "maximise")
IN_TEXT = [name for name in DECLARED if name not in _FROM_PYTHON]
# Names that only IPOPT's own program takes.
_ALIASES = {"maxit": "max_iter", "outlev": "ipopt.print_level"}
_NOT_NEEDED = ("halt_on_ampl_error",)
_FLAGS = {"yes": True, "true": True, "no": False, "false": False}
_PAIR = re.compile(r"""\s*([^\s=]+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s=]+)(?:\s+|$)""")


def read(words: Sequence[str]) -> tuple[Options, int, list[str]]:
    """Return the solver's options, the protocol's own `wantsol`, and the names that mean nothing here."""
    given: dict[str, Any] = {}
    for text in (*(os.environ.get(name, "") for name in VARIABLES), " ".join(map(_quoted, words))):
        given |= {_ALIASES.get(name, name): _value(name, value) for name, value in _pairs(text)}
    # As for IPOPT's program, the file overrides the command line.
    given |= {name: _value(name, text) for name, text in read_file(given.pop("option_file_name", "")).items()}
    wantsol = given.pop("wantsol", 0)
    if wantsol not in range(16):
        raise ValueError(f"Option 'wantsol' must be a whole number from 0 to 15, not {wantsol!r}.")
    for name in given.keys() & DECLARED.keys() - set(IN_TEXT):
        raise ValueError(f"Option {name!r} can be set only from Python.")
    given = {name: value for name, value in given.items() if name not in _NOT_NEEDED}
    options, ignored = translate(merged("penalty", None, given))
    if options.get("maximise"):
        raise ValueError(
            "An option that maximises changes the problem. Give the objective that sense in the model."
        )
    ignored = sorted(name.removeprefix("ipopt.") for name in ignored)
    return Options.parse({"print_level": 2} | IPOPT_SUCCESS | options), int(wantsol), ignored


def _quoted(word: str) -> str:
    """Pyomo and JuMP pass a value with spaces, such as a path, inside one argument and without quotes."""
    match = re.fullmatch(r"""([\w.]+)=([^='"]*)""", word)
    return f'{match[1]}="{match[2]}"' if match and match[2] else word


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    position = 0
    while rest := text[position:].strip():
        if not (match := _PAIR.match(text, position)):
            raise ValueError(f"Expected an option as name=value, but found {rest[:40]!r}.")
        name, value = match.groups()
        yield name, value[1:-1] if value[0] in "\"'" and value[0] == value[-1] else value
        position = match.end()


def _value(name: str, text: str) -> Any:
    if name in DECLARED and isinstance(DECLARED[name].default, bool):
        return _FLAGS.get(text.lower(), from_text(text))
    return text if name == "option_file_name" else from_text(text)
