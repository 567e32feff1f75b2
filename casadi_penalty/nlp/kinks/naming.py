"""Name the kinks that a failed solve has ended on."""

from __future__ import annotations

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen import plain
from casadi_penalty.codegen.graph import (
    ARGUMENTS,
    CONST,
    INFIX,
    INPUT,
    NAMES,
    depends_on,
    evaluate,
    needed_by,
)
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.kinks.survey import Survey

_LISTED = 3
# How many levels of an expression are spelt out.
_DEPTH = 3
# A run that is held up by a kink ends within this share of it.
_NEAR = 1e-4


def spell(survey: Survey, node: int, depth: int = _DEPTH) -> str:
    operation, a, b, value = survey.graph.take(node)
    problem = survey.problem
    if operation == CONST:
        return f"{value:.6g}"
    if operation == INPUT and a < problem.n + problem.n_parameters:
        return problem.variable_name(int(a)) if a < problem.n else f"p[{a - problem.n}]"
    if operation == INPUT or not depth:
        return "…"
    name = NAMES[operation]
    parts = [spell(survey, int(argument), depth - 1) for argument in (a, b)[: ARGUMENTS[operation]]]
    if name not in INFIX:
        return f"{name.lower()}({', '.join(parts)})"
    for k, argument in enumerate((a, b)):
        if depth > 1 and NAMES[survey.graph.operation[argument]] in INFIX:
            parts[k] = f"({parts[k]})"
    return f" {INFIX[name]} ".join(parts)


def kinks_at(survey: Survey, x: Vector, p: Vector, lifted: set[int]) -> str:
    """Say which kinks and steps this point is on, but for those that were `lifted`."""
    graph, problem = survey.graph, survey.problem
    survey.values(x, p)
    nodes = np.array(needed_by(graph, survey.outputs.tolist()), np.int32)
    values = evaluate(graph, nodes, survey.inputs)
    known = problem.n + problem.n_parameters
    opaque = (graph.operation == INPUT) & (graph.a >= known)
    varies = depends_on(graph._replace(a=np.where(opaque, 0, graph.a)), problem.n)
    nodes = nodes[(graph.operation[nodes] > INPUT) & varies[nodes]]
    gaps = _gaps(np.array(NAMES)[graph.operation[nodes]], values[graph.a[nodes]], values[graph.b[nodes]])
    found = [node for node in nodes[gaps <= _NEAR].tolist() if node not in lifted]
    if not found:
        return ""
    listed = []
    for node in found[:_LISTED]:
        marked = graph._replace(
            operation=graph.operation.copy(), a=np.where(graph.operation == INPUT, 1, graph.a)
        )
        marked.operation[node], marked.a[node] = INPUT, 0
        row = int(np.argmax(depends_on(marked, 1)[survey.outputs]))
        listed.append(f"{spell(survey, node)} in {problem.row_name(row - 1) if row else 'the cost'}")
    more = f"; and {len(found) - _LISTED} more" * (len(found) > _LISTED)
    return (
        f" The point is on a kink or a step: {'; '.join(listed)}{more}. Smooth it, or model each side apart."
    )


def _gaps(names: Vector, a: Vector, b: Vector) -> Vector:
    """Return the relative distance of each operation's arguments from where it has no derivative."""
    with np.errstate(all="ignore"):
        cases = {
            ("FABS", "SIGN"): np.abs(a),
            ("COPYSIGN",): np.abs(b),
            ("FMIN", "FMAX", "LT", "LE"): np.abs(a - b) / np.maximum(1, np.abs(a)),
            ("FLOOR", "CEIL"): np.abs(a - np.round(a)),
            ("FMOD",): np.abs(a / b - np.round(a / b)),
            ("REMAINDER",): np.abs(a / b % 1 - 0.5),
        }
    return np.select([np.isin(names, own) for own in cases], list(cases.values()), np.inf)


def linear_tables(problem: Problem) -> str:
    called = plain.callees(problem.function)
    names = sorted({repr(inner.name()) for inner in called if inner.class_name() == "LinearInterpolant"})
    if not names:
        return ""
    subject = "tables {} have" if len(names) > 1 else "table {} has"
    return f" The linear {subject.format(', '.join(names))} a kink at each grid point; a 'bspline' has none."
