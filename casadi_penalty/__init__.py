"""A fast exact-penalty SQP solver for CasADi models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from casadi_penalty.compat.pyomo import register as _register_with_pyomo
from casadi_penalty.nlp.nlpsol import nlpsol

if TYPE_CHECKING:
    from casadi_penalty import plot
    from casadi_penalty.batch.multistart import multistart
    from casadi_penalty.batch.outcome import Outcome
    from casadi_penalty.batch.solve import solve_many
    from casadi_penalty.compat.patch import patched
    from casadi_penalty.control.ocp import Ocp
    from casadi_penalty.control.online.mhe import Mhe
    from casadi_penalty.control.online.mpc import Mpc
    from casadi_penalty.control.solution import OcpSolution
    from casadi_penalty.control.statement.profiles import Samples
    from casadi_penalty.control.statement.statement import FreeTime
    from casadi_penalty.nl.reader import NlModel, read_nl
    from casadi_penalty.nl.records import NlError
    from casadi_penalty.nlp.failure import SolveError
    from casadi_penalty.nlp.model_functions import ModelFunctions
    from casadi_penalty.opti.interface import Opti, solve

__version__ = "0.3.0"
__all__ = [
    "FreeTime",
    "Mhe",
    "ModelFunctions",
    "Mpc",
    "NlError",
    "NlModel",
    "Ocp",
    "OcpSolution",
    "Opti",
    "Outcome",
    "Samples",
    "SolveError",
    "multistart",
    "nlpsol",
    "patched",
    "plot",
    "read_nl",
    "solve",
    "solve_many",
]

# Imported on first use, so that a program pays only for the parts that it needs.
_LAZY = {
    "FreeTime": "control.statement.statement",
    "Mhe": "control.online.mhe",
    "Samples": "control.statement.profiles",
    "Mpc": "control.online.mpc",
    "NlError": "nl.records",
    "NlModel": "nl.reader",
    "Ocp": "control.ocp",
    "OcpSolution": "control.solution",
    "Opti": "opti.interface",
    "Outcome": "batch.outcome",
    "SolveError": "nlp.failure",
    "ModelFunctions": "nlp.model_functions",
    "multistart": "batch.multistart",
    "patched": "compat.patch",
    "read_nl": "nl.reader",
    "solve": "opti.interface",
    "solve_many": "batch.solve",
}

_register_with_pyomo()


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module(f"{__name__}.plot")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
