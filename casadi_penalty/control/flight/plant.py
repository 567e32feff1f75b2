"""One phase's dynamics over a stretch of time, in the user's units, under a law for its controls."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.curve import DEGREE, NODES, chebyshev
from casadi_penalty.control.flight.integration import Flow
from casadi_penalty.control.statement.model import Dynamics
from casadi_penalty.control.statement.symbols import RUNNING, Kind


class Plant:
    """The controls are u = ū − K·(x − x̄), or else come from `law`, and are cut off at their bounds.

    x̄, ū, the varying parameters and K are polynomials, side by side in that order. The hidden states and
    controls, which serve der() and prev(), are taken from x̄ and ū as they are.
    """

    def __init__(self, model: Dynamics, gains: bool, law: Law | None = None) -> None:
        self.model, self._law = model, law
        self.states, self.controls = model.positions(Kind.STATE), model.positions(Kind.CONTROL)
        nx, nu, nz, nq = map(model.size, RUNNING)
        n, m = len(self.states), len(self.controls)
        self.ends = np.cumsum([0, nx, nu, nq, gains * m * n]).tolist()
        tau, x, asked = ca.SX.sym("tau"), ca.SX.sym("x", n), ca.SX.sym("asked", m)
        start, length, z, lower, upper = (ca.SX.sym("v", size) for size in (1, 1, nz, nu, nu))
        coefficients = ca.SX.sym("coefficients", self.ends[-1], DEGREE + 1)
        data = ca.veccat(start, length, z, lower, upper, model.c, coefficients)
        all_x, u, q, K = ca.vertsplit(coefficients @ chebyshev(tau), self.ends)
        if m:
            planned = ca.fmin(ca.fmax(u, lower), upper)[self.controls]
            if gains:
                u[self.controls] = planned - ca.reshape(K, m, n) @ (x - all_x[self.states])
            elif law is not None:
                u[self.controls] = asked
        applied, all_x[self.states] = ca.SX(u), x
        if m:
            applied[self.controls] = ca.fmin(ca.fmax(u, lower), upper)[self.controls]
        found = ca.SX.sym("z", nz)
        scaled = [
            own / ca.DM(model.scale[kind])
            for own, kind in zip((all_x, applied, found, q), RUNNING, strict=True)
        ]
        arguments = start + tau * length, *scaled, model.c
        slope = (model.ode(*arguments) * model.scale[Kind.STATE])[self.states]
        outputs = [slope if model.discrete else slope * length, ca.vertcat(all_x, u, found, q)]
        self._given = ca.Function("plant", [found, tau, x, data, asked], list(map(ca.densify, outputs)))
        self._residual = ca.Function("algebraic", [found, tau, x, data, asked], [model.alg(*arguments)])

    def data(
        self, start: float, length: float, z: Vector, limits: Vector, c: Vector, coefficients: Vector
    ) -> Vector:
        """`z` is a guess. The coefficients have a row for each degree."""
        return np.concatenate([[start, length], z, limits.ravel(), c, coefficients.ravel()])

    @cached_property
    def point(self) -> ca.Function:
        """(τ, x, data) -> dx/dτ or the next x, and all of x, u before it is cut off, z and q."""
        nz = self.model.size(Kind.ALGEBRAIC)
        kind = ca.MX if nz or self._law is not None else ca.SX
        tau, x, data = (kind.sym("v", self._given.numel_in(k)) for k in (1, 2, 3))
        asked = kind.zeros(len(self.controls)) if self._law is None else self._law(data[0] + tau * data[1], x)
        z = self._algebraic(data[2 : 2 + nz], [tau, x, data, asked]) if nz else kind(0, 1)
        return ca.Function("point", [tau, x, data], self._given.call([z, tau, x, data, asked]))

    @cached_property
    def at_nodes(self) -> ca.Function:
        """(x at each of NODES, data) -> all of x, u, z and q at each."""
        x, data = ca.MX.sym("x", len(self.states), len(NODES)), ca.MX.sym("data", self.point.numel_in(2))
        return ca.Function("at_nodes", [x, data], [self.point.map(len(NODES))(NODES[None], x, data)[1]])

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.point.slice("slope", [0, 1, 2], [0]))

    def _algebraic(self, guess: ca.MX, others: list[ca.MX]) -> ca.MX:
        """Newton's method stops short of its last step, so that is taken here."""
        z, *rest = self._residual.sx_in()
        size, residual = ca.SX.sym("size", z.numel()), self._residual(z, *rest)
        step = ca.Function("step", [z, *rest], [z - ca.solve(ca.jacobian(residual, z), residual)])
        relative = ca.Function("relative", [z, size, *rest], [self._residual(z * size, *rest)])
        options = {"abstol": 1e-300, "abstolStep": 1e-8, "max_iter": 100, "show_eval_warnings": False}
        sizes = ca.fmax(ca.fabs(guess), self.model.scale[Kind.ALGEBRAIC])
        return step(
            ca.rootfinder("root", "newton", relative, options)(guess / sizes, sizes, *others) * sizes, *others
        )


class Law(ca.Callback):
    """A Python function of time and state, for the integrator to call. What it raises waits in `error`."""

    def __init__(self, function: Callable[[float, Vector], Vector], states: int, controls: int) -> None:
        super().__init__()
        self._function, self._sizes = function, (states, controls)
        self.error: BaseException | None = None
        self.construct("law", {"enable_fd": True, "fd_method": "forward"})

    def get_n_in(self) -> int:
        return 2

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[0] if index else 1)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[1])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        t, x, u = (np.frombuffer(own) for own in (*arguments, *results))
        u[:] = np.nan
        if self.error is None and np.isfinite(x).all():
            try:
                u[:] = self._function(float(t[0]), x.copy())
            except BaseException as error:  # CasADi would keep only its text
                self.error = error
        return int(self.error is not None)
