"""The expressions of a transcription.

They are a few small SX Functions, each mapped over the mesh, so the graph does not grow with the mesh
and code generation sees the stages.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.control.statement.continuous import Totals
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.interval import Interval
from casadi_penalty.control.transcription.layout import Block
from casadi_penalty.control.transcription.transcription import UNKNOWNS, Transcription


class Graph:
    """`states` has a column for every state point. `inputs` are those of all intervals, side by side."""

    def __init__(self, transcription: Transcription) -> None:
        self._transcription, self._intervals = transcription, transcription.intervals
        self._model = model = transcription.model
        self._scheme = transcription.scheme
        self.interval = Interval(model, self._scheme)
        self._w = ca.MX.sym("w", transcription.variables.size)
        self._p = ca.MX.sym("p", model.size(Kind.PARAMETER) + model.size(Kind.SIGNAL) * self._intervals)
        boundary = (row.expression for row in transcription.groups[None])
        self.totals = model.totals(ca.vertcat(model.objective, *boundary))
        self.nlp = {"x": self._w, "p": self._p, **self._assemble()}

    @cached_property
    def unpack(self) -> ca.Function:
        """(w, p) -> (states, *inputs)."""
        states, inputs = self._inputs()
        return ca.Function("unpack", [self._w, self._p], [states, *inputs])

    @cached_property
    def interpolant(self) -> ca.Function:
        """(τ, one interval's inputs) -> (x, u, z)."""
        tau = ca.SX.sym("tau")
        x, z = self._scheme.interpolate(self.interval, tau)
        # The two differ by the defect, which is not zero until the solver has converged.
        x = ca.if_else(tau == 1, self.interval.x[:, -1], x)
        return ca.Function("interpolant", [tau, *self.interval.inputs], [x, self.interval.control(tau), z])

    @cached_property
    def costates(self) -> ca.Function:
        """(w, p, lam_g) -> the Lagrangian's sensitivity to a kick to the state at each mesh point."""
        kicks = ca.MX.sym("kicks", self._model.size(Kind.STATE), self._intervals + 1)
        multipliers, nlp = ca.MX.sym("lam_g", self._transcription.rows.size), self._assemble(kicks)
        gradient = ca.gradient(nlp["f"] + ca.dot(multipliers, nlp["g"]), kicks)
        gradient = ca.substitute(gradient, kicks, ca.MX.zeros(kicks.shape))
        return ca.Function("costates", [self._w, self._p, multipliers], [gradient])

    def evaluate(self, totals: Totals, states: Any, inputs: list[Any]) -> tuple[Any, list[Any]]:
        """Return every interval's defects, and the totals."""
        defects, integral = self._scheme.equations(self.interval, totals.integrand)
        stage = ca.Function("stage", self.interval.inputs, [ca.vec(defects), integral], {"cse": True})
        defects, integrals = stage.map(self._intervals)(*inputs)
        sums = ca.sum2(integrals)

        first, last = (self._end(tau, states, inputs) for tau in (0.0, 1.0))
        inner = ca.SX.sym("sums", totals.outer.numel_in(2))
        outer = totals.outer(first[0], last[0], inner, self._model.c)
        ends = ca.Function("ends", [*first[1], *last[1], inner, self._model.c], [outer])
        values = ca.vertsplit(ends(*first[2], *last[2], sums if inner.numel() else ca.DM(0, 1), inputs[-1]))
        for number, entry in enumerate(totals.added_to):
            values[entry] = values[entry] + sums[number]
        return defects, values

    def _end(self, tau: float, states: Any, inputs: list[Any]) -> tuple[ca.SX, list[ca.SX], list[Any]]:
        """Return (x, u, z, q) at one end of the horizon, the symbols in it, and their values."""
        interval, number = Interval(self._model, self._scheme), int(tau) * (self._intervals - 1)
        x, z = ca.SX.sym("x", interval.x.size1()), self._scheme.interpolate(interval, tau)[1]
        symbols, values = [x], [states[:, -int(tau)]]
        end = ca.vertcat(x, interval.control(tau), z, interval.q)
        for symbol, value in zip(interval.inputs[:-1], inputs[:-1], strict=True):
            symbols.append(symbol)
            values.append(value[:, number * symbol.size2() : (number + 1) * symbol.size2()])
        return end, symbols, values

    def _assemble(self, kicks: ca.MX | None = None) -> dict[str, ca.MX]:
        """Return f and g. `kicks` are jumps in the state at the mesh points, to differentiate by."""
        states, inputs = self._inputs(kicks)
        defects, (cost, *boundary) = self.evaluate(self.totals, states, inputs)
        rows = [] if self._transcription.sequential else [defects]
        rows += [self._path(kind, states, inputs) for kind in UNKNOWNS if self._transcription.groups[kind]]
        return {"f": cost, "g": ca.veccat(ca.MX(0, 1), *rows, *boundary)}

    def _inputs(self, kicks: ca.MX | None = None) -> tuple[ca.MX, list[ca.MX]]:
        x, u, z, v = map(self._matrix, self._transcription.variables.blocks.values())
        constants, mesh = self._model.size(Kind.PARAMETER), self._transcription.mesh
        others = [
            self._by_interval(u, Kind.CONTROL),
            self._by_interval(z, Kind.ALGEBRAIC),
            ca.reshape(self._p[constants:, 0], self._model.size(Kind.SIGNAL), self._intervals),
            ca.MX(ca.DM([mesh[:-1].tolist(), np.diff(mesh).tolist()])),
            ca.vertcat(v, self._p[:constants]),
        ]
        if self._transcription.sequential:
            path = self._simulate(x, others, kicks)
            return ca.horzcat(x, path[:, 1:]), [self._by_interval(path, Kind.STATE), *others]
        own = self._by_interval(x, Kind.STATE)
        if kicks is not None:
            width = len(self._scheme.state_points)
            own[:, 0] += kicks[:, 0]
            own[:, width - 1 :: width] -= kicks[:, 1:]
        return x, [own, *others]

    def _simulate(self, start: ca.MX, others: list[ca.MX], kicks: ca.MX | None) -> ca.MX:
        x, *data = self.interval.inputs
        kick = ca.SX.sym("kick", x.size1())
        reached, _ = self._scheme.interpolate(self.interval, 1.0)
        advance = ca.Function("advance", [x[:, 0], kick, *data], [reached + kick])
        kicks = ca.MX.zeros(x.size1(), self._intervals + 1) if kicks is None else kicks
        first = start + kicks[:, 0]
        return ca.horzcat(first, advance.mapaccum(self._intervals)(first, kicks[:, 1:], *others))

    def _path(self, kind: Kind, states: ca.MX, inputs: list[ca.MX]) -> ca.MX:
        """Return a group of path constraints at each of the points of its kind."""
        model, scheme = self._model, self._scheme
        points, kept = self._transcription.points[kind], self._transcription.constrained(kind)
        all_x, all_u, all_z, all_q, _, c = inputs

        def pick(values: ca.MX, local: Any) -> ca.MX:
            return values[:, (points.interval * (values.size2() // self._intervals) + local)[kept].tolist()]

        # What a group does not depend on is passed as zeros.
        x, u, z = (ca.DM.zeros(model.size(each)) for each in UNKNOWNS)
        if kind is Kind.STATE:
            x = states[:, kept]
        else:
            u = pick(all_u, np.minimum(points.local, len(scheme.control_points) - 1))
        if kind is Kind.ALGEBRAIC:
            x = pick(all_x, np.searchsorted(scheme.state_points, scheme.points)[points.local])
            z = pick(all_z, points.local)

        rows = model.pointwise(
            "rows", ca.vertcat(*(row.expression for row in self._transcription.groups[kind]))
        )
        fraction, *symbols = rows.sx_in()
        path = ca.Function("path", [fraction, *symbols], [rows(model.t0 + model.T * fraction, *symbols)])
        fractions = ca.DM(points.fractions[kept].tolist()).T
        return path.map(fractions.numel())(fractions, x, u, z, pick(all_q, 0), c)

    def _matrix(self, block: Block) -> ca.MX:
        first = int(block.positions.flat[0]) if block.positions.size else 0
        return ca.reshape(self._w[first : first + block.positions.size, 0], *block.positions.shape[::-1])

    def _by_interval(self, values: ca.MX, kind: Kind) -> ca.MX:
        return values[:, self._transcription.points[kind].of_interval.ravel().tolist()]
