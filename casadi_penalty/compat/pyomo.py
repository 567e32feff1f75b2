"""The `penalty` program in Pyomo: under its own name, and in the place of IPOPT's."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from typing import Any

from casadi_penalty.compat.imports import WhenImported

# The program reads this before its command line, which therefore overrides it.
_OPTIONS = "casadi_penalty_options"


def program() -> str:
    """Return the one installed with this Python, whose environment may not be active, or else its name."""
    import shutil
    import sysconfig

    return shutil.which("penalty", path=sysconfig.get_path("scripts")) or "penalty"


def register() -> None:
    """Give SolverFactory a class for "penalty". Without one it only guesses that a program is meant."""
    WhenImported("pyomo.environ", _register)


def _register() -> None:
    from pyomo.opt import SolverFactory
    from pyomo.solvers.plugins.solvers.ASL import ASL

    @SolverFactory.register("penalty", doc="The exact-penalty SQP solver of casadi_penalty")
    class Penalty(ASL):
        def __init__(self, **keywords: Any) -> None:
            super().__init__(**{"type": "penalty", "executable": program()} | keywords)
            self.options.solver = "penalty"


def replace_ipopt(undo: ExitStack) -> None:
    """Until `undo` closes, each of Pyomo's interfaces to IPOPT runs our program, with IPOPT's options."""
    for module, action in ("pyomo.common", _redirect), ("pyomo.solvers.plugins.solvers.IPOPT", _ignore_paths):
        undo.callback(WhenImported(module, partial(action, undo)).cancel)


def _redirect(undo: ExitStack) -> None:
    from pyomo.common import Executable

    ipopt, before = Executable("ipopt"), os.environ.get(_OPTIONS)

    def restore(path: str | None) -> None:
        ipopt._path_override = path  # `set_path` warns if there is no such program
        ipopt.rehash()
        os.environ.pop(_OPTIONS, None)
        if before is not None:
            os.environ[_OPTIONS] = before

    undo.callback(restore, ipopt._path_override)
    ipopt.set_path(program())
    theirs = os.environ.get("ipopt_options", "")  # noqa: SIM112
    os.environ[_OPTIONS] = f"option_file_name=ipopt.opt {theirs} {before or ''}"


def _ignore_paths(undo: ExitStack) -> None:
    """Scripts often write SolverFactory("ipopt", executable=...)."""
    from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

    IPOPT.executable = lambda _: program()
    undo.callback(delattr, IPOPT, "executable")
