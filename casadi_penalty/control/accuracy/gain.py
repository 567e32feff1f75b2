"""The cost that a finer mesh would gain or lose, found by solving with every interval halved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.error import Gaps, integrals
from casadi_penalty.control.accuracy.measures import least_size, signs, variations
from casadi_penalty.control.costates import adjoints
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.control.transcription.layout import Layout
from casadi_penalty.control.transcription.mesh import SAME, Mesh, nearest
from casadi_penalty.control.transcription.program import Program
from casadi_penalty.control.transcription.transcription import UNKNOWNS, VARIABLES

_BESIDE, _NONE = 1 / 16, np.zeros(0)


class Gain(NamedTuple):
    """The cost's estimated error, relative to its size, and each interval's part in it by phase."""

    total: float
    parts: dict[int, Vector]
    # The finer solution, if it has carried a touch to a much better time.
    elsewhere: Trajectory | None = None


def halved(mesh: Mesh, switches: Vector = _NONE) -> Mesh:
    """A switch sticks to a mesh point unless the intervals beside it are short, so those are cut again."""
    count, at = len(mesh.methods), nearest(mesh.points, switches)
    at = at[np.abs(mesh.points[at] - switches) <= SAME]
    places = np.unique(
        np.concatenate([np.arange(2 * count + 1) / 2, at - _BESIDE, at + _BESIDE]).clip(0, count)
    )
    points = np.interp(places, np.arange(count + 1), mesh.points)
    return Mesh(points, tuple(mesh.methods[int(place)] for place in places[:-1]))


def gain(coarse: Trajectory, fine: Trajectory, start: Vector, gaps: Mapping[int, Gaps]) -> Gain:
    """`start` is the coarse solution on the fine mesh.

    An error that falls at least as fast as the intervals' length is at most twice the difference of the two
    costs. To third order that difference is a sum over the fine program's unknowns w and rows g, of
    Δw·(∇L(start) / 2 − λ_w) and −λ_g·Δg, and each term has its place in time.
    """
    point, layouts = fine.point, (fine.transcription.variables, fine.transcription.rows)
    size = cost_size(fine)
    difference = max(abs(coarse.point.f - point.f) * _is_soft(fine), abs(_merit(coarse) - _merit(fine)))
    _, g, slope = _lagrangian(fine, start, point.lam_g)
    terms = (start - point.x) * (slope - point.lam_x) / 2, point.lam_g * (point.g - g)
    carried = Trajectory(fine.program, fine.p, point._replace(x=start))

    parts: dict[int, Vector] = {}
    quadrature: dict[int, Vector] = {}
    for number, arc in coarse.arcs.items():
        mesh, other = arc.part.mesh, carried.arcs[number]
        parts[number] = np.add(
            *(_by_interval(*pair, number, mesh) for pair in zip(layouts, terms, strict=True))
        )
        finer = np.add.reduceat(integrals(carried, other), np.searchsorted(other.part.mesh, mesh[:-1] - SAME))
        quadrature[number] = np.abs(integrals(coarse, arc) - finer).sum(axis=1) + 1e-300 * np.diff(mesh)
    # The rest of the difference is that the two meshes integrate the same path differently.
    rest = abs(coarse.point.f - _lagrangian(fine, start, point.lam_g)[0].item())
    whole = sum(own.sum() for own in quadrature.values())
    parts = {n: np.nan_to_num(np.abs(own) + rest * (quadrature[n] / whole)) for n, own in parts.items()}
    total, whole = 2 * difference / size, sum(own.sum() for own in parts.values())
    for number, own in parts.items():
        parts[number] = total * (own / whole if whole else np.diff(coarse.arcs[number].part.mesh))
    own_effects = {n: np.nan_to_num(own / size, nan=1.0) for n, own in effects(coarse, gaps).items()}
    if (effect := abs(sum(own.sum() for own in own_effects.values()))) > total:
        return Gain(
            float(effect), {number: np.abs(own) + parts[number] for number, own in own_effects.items()}
        )
    return Gain(total, parts)


def _is_soft(path: Trajectory) -> bool:
    return any(row.soft < np.inf for row in path.model.rows)


def _merit(path: Trajectory) -> float:
    """Return the cost, with the price of soft rows and corrected for what the solver left violated."""
    point, limits = path.point, path.program.limits.arguments(path.p)
    return point.f + float(point.lam_g @ (point.g - np.clip(point.g, limits["lbg"], limits["ubg"])))


def cost_size(path: Trajectory) -> float:
    """Return what an error in the cost is measured against: the cost, unless that is as good as 0."""
    w, nothing, blocks = path.point.x, np.zeros(len(path.point.g)), path.transcription.variables.blocks
    spans = np.zeros(len(w))
    for number, arc in path.arcs.items():
        own = variations(arc)
        for kind, span in zip(UNKNOWNS, own, strict=False):
            spans[blocks[number, kind].positions] = span
    spans[blocks[VARIABLES].positions] = own.c[: path.model.first.size(Kind.VARIABLE)]
    f, _, slope = _lagrangian(path, w, nothing)

    def change(share: float) -> Vector:
        nudge = share * spans * signs(len(w))
        return np.abs(slope) @ np.abs(nudge) + np.abs(
            _lagrangian(path, w + nudge, nothing)[0] - f - slope @ nudge
        )

    return max(abs(path.point.f), least_size(change).item())


def change_with(path: Trajectory, p: Vector) -> float:
    """Return the relative change in the optimal cost with other parameters, to first order."""
    point = path.point
    (f, g, _), (other_f, other_g, _) = (
        _lagrangian(own, point.x, point.lam_g) for own in (path, Trajectory(path.program, p, point))
    )
    return float(np.nan_to_num(abs((other_f - f).item() + point.lam_g @ (other_g - g))) / cost_size(path))


def effects(path: Trajectory, gaps: Mapping[int, Gaps]) -> dict[int, Vector]:
    """Return the change in the cost if each interval were integrated accurately, to first order.

    Two meshes that both miss a short pulse agree in cost, but this sees it.
    """
    found = {}
    for number, own in gaps.items():
        at_nodes, weights = adjoints(path, path.arcs[number])
        found[number] = (own.states * at_nodes[:, 1:].T).sum(axis=1) + own.integrals @ weights
    return found


def _lagrangian(path: Trajectory, w: Vector, multipliers: Vector) -> list[Vector]:
    """Return f, g and the gradient of f + multipliersᵀg."""

    def build(program: Program = path.program) -> ca.Function:
        nlp, lam = program.graph.nlp, ca.MX.sym("lam", len(multipliers))
        outputs = nlp["f"], nlp["g"], ca.gradient(nlp["f"] + ca.dot(lam, nlp["g"]), nlp["x"])
        return ca.Function("lagrangian", [nlp["x"], nlp["p"], lam], list(map(ca.densify, outputs)))

    return [own[:, 0] for own in at_each(kept(path.program, "lagrangian", build), 1, w, path.p, multipliers)]


def _by_interval(layout: Layout, terms: Vector, phase: int, mesh: Vector) -> Vector:
    """Sum the terms in each interval. One at a mesh point goes with the interval that holds it."""
    sums = np.zeros(len(mesh) - 1)
    for (number, _), block in layout.blocks.items():
        if number == phase:
            side = "right" if len(block.fractions) and block.fractions[-1] < 1 - SAME else "left"
            at = block.fractions + (1e-13 if side == "right" else -1e-13)
            numbers = np.clip(np.searchsorted(mesh, at) - 1, 0, len(sums) - 1)
            np.add.at(sums, numbers, terms[block.positions].sum(axis=1))
    return sums


def level(parts: Mapping[int, Vector], total: float) -> float:
    """Return the level to which the largest parts must be cut for all to add up to `total`."""
    rising = np.sort(np.concatenate(list(parts.values())))
    below = np.cumsum(rising) - rising
    return float(((total - below) / np.arange(len(rising), 0, -1)).max())
