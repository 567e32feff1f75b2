"""MPC as users of `nlpsol` write it: each step is solved to the full tolerance, from the step before."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from cases import Instance, instance_of
from mpc_steps import Loop, balancing_pole
from stages import by_stage


class ClosedLoop(NamedTuple):
    loop: Callable[[], Loop]
    intervals: int
    group: str = "Closed loops"

    @property
    def name(self) -> str:
        return f"{self.loop.__name__}_{self.intervals}"

    def build(self) -> Instance:
        """The plant is the plan's own next state, plus seeded noise."""
        loop, random = self.loop(), np.random.default_rng(0)
        nlp, arguments = loop.ocp.to_nlp("multiple_shooting", self.intervals)
        states = len(loop.start)
        state = ca.MX.sym("state", states)
        f, g = ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]]).call(
            [x := ca.MX.sym("x", nlp["x"].numel()), arguments["p"]], True
        )
        arguments |= {name: np.append(arguments[name], np.zeros(states)) for name in ("lbg", "ubg")}
        nlp = {"x": x, "p": state, "f": f, "g": ca.vertcat(g, x[:states] - state)}
        staged = by_stage(instance_of(nlp, arguments | {"p": loop.start}, self.intervals))
        assert staged is not None
        width = x.numel() // self.intervals

        def plant(plan: Any) -> Any:
            return np.ravel(plan[width : width + states]) + random.normal(0, loop.noise, states)

        return staged._replace(plant=plant)


CASES = [ClosedLoop(balancing_pole, intervals) for intervals in (20, 40, 100)]
