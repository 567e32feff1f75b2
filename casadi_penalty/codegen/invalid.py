"""Trace a NaN or an infinity in a model's outputs back to the operation that made it."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.graph import (
    ARGUMENTS,
    CONST,
    INFIX,
    INPUT,
    NAMES,
    TO_CASADI,
    Graph,
    NotFlat,
    evaluate,
    needed_by,
)

_VARIABLES_LISTED = 3


def locate_invalid_number(functions: Functions) -> str:
    """Describe the first output in the buffers that is not finite."""
    problem, pattern = functions.problem, functions.jacobian_pattern
    values = functions.outputs[: 1 + problem.m]

    def title(row: int) -> str:
        return problem.row_name(row - 1) if row else "the cost f"

    if (row := _first_invalid(values)) is not None:
        return f"The value of {title(row)} is {values[row]}{_origin(functions, row, False)}."
    if (column := _first_invalid(functions.gradient)) is not None:
        row, value = 0, functions.gradient[column]
    elif (k := _first_invalid(functions.jacobian)) is not None:
        row, value = 1 + int(pattern.row[k]), functions.jacobian[k]
        column = int(np.searchsorted(pattern.start, k, "right")) - 1
    else:
        return "The model is not defined next to this point."
    variable = problem.variable_name(column)
    return f"The derivative of {title(row)} by {variable} is {value}{_origin(functions, row, True)}."


def _first_invalid(values: Vector) -> int | None:
    return next(iter(np.flatnonzero(~np.isfinite(values)).tolist()), None)


def _origin(functions: Functions, row: int, derivative: bool) -> str:
    problem = functions.problem
    try:
        graph, _, outputs, _ = flatten(problem.function)
    except NotFlat:
        calls = [inner.name() for inner in problem.function.find_functions(0)]
        return f"; the model calls {', '.join(map(repr, calls))}" if calls else ""
    nodes = needed_by(graph, [int(outputs[row])])
    value = evaluate(graph, nodes, np.concatenate([functions.x, functions.p]))
    if derivative:
        culprit = next((v for v in nodes if _has_no_slope(graph, v, value, problem.n)), None)
    else:
        culprit = int(outputs[row])
        while graph.operation[culprit] > INPUT:
            invalid = [int(v) for v in (graph.a[culprit], graph.b[culprit]) if not math.isfinite(value[v])]
            if not invalid:
                break
            culprit = invalid[0]
    if culprit is None:
        return ""
    if graph.operation[culprit] <= INPUT:
        is_constant = graph.operation[culprit] == CONST
        return ", from a constant" if is_constant else f", from p[{graph.a[culprit] - problem.n}]"
    variables = _variables(graph, culprit, problem.n)
    where = ", ".join(
        f"{problem.variable_name(j)} = {functions.x[j]:.6g}" for j in variables[:_VARIABLES_LISTED]
    )
    return f", from {_spelling(graph, culprit, value)}" + (f" at {where}" if where else "")


def _variables(graph: Graph, node: int, n: int) -> list[int]:
    return [
        int(graph.a[v]) for v in needed_by(graph, [node]) if graph.operation[v] == INPUT and graph.a[v] < n
    ]


def _has_no_slope(graph: Graph, node: int, value: Vector, n: int) -> bool:
    operation, arguments = graph.operation[node], [int(graph.a[node]), int(graph.b[node])]
    if operation <= INPUT or NAMES[operation] in ("ADD", "SUB", "MUL", "NEG", "SQ", "TWICE"):
        return False
    z, code = ca.SX.sym("z", 2), TO_CASADI[operation]
    result = ca.SX.unary(code, z[0]) if ARGUMENTS[operation] == 1 else ca.SX.binary(code, z[0], z[1])
    slopes = ca.Function("slopes", [z], [ca.densify(ca.gradient(result, z))])(value[arguments]).nonzeros()
    return any(
        not math.isfinite(s) and _variables(graph, v, n) for s, v in zip(slopes, arguments, strict=True)
    )


def _spelling(graph: Graph, node: int, value: Vector) -> str:
    name = NAMES[graph.operation[node]]
    a, b = (f"{value[argument]:.6g}" for argument in (graph.a[node], graph.b[node]))
    if name in INFIX:
        return f"{'the division ' * (name == 'DIV')}{a} {INFIX[name]} {b}"
    if name == "INV":
        return f"the division 1 / {a}"
    return f"{name.lower()}({a})" if ARGUMENTS[graph.operation[node]] == 1 else f"{name.lower()}({a}, {b})"
