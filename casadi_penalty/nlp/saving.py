"""CasADi writes a graph that calls Python without complaint, and fails only on reading it back."""

from __future__ import annotations

from typing import Any, NoReturn

import casadi as ca


def refuse(name: str) -> NoReturn:
    raise RuntimeError(
        f"CasADi cannot save {name!r}, since casadi_penalty's solver runs from Python. Pickle the solver that"
        " nlpsol returns, or save its oracle() and call nlpsol on that after loading."
    )


class Unsaveable(ca.Function):
    """A Function that holds this solver."""

    def save(self, *_: Any) -> NoReturn:
        refuse(self.name())

    serialize = save
