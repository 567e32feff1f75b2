"""A problem with some of its terms lifted: t stands for max(a, b), and t ≥ a and t ≥ b are rows.

The new variables follow the user's, and so do the new rows. Each new row is at least zero.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.graph import INPUT, Graph, depends_on, function_of, needed_by
from casadi_penalty.codegen.whole import EvaluationError
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.kinks.naming import spell
from casadi_penalty.nlp.kinks.survey import Survey, Terms, side

# A push that has shrunk by this factor is balanced.
_ROUNDING = 1e-13


def lift(survey: Survey, terms: Terms) -> Problem:
    problem, count = survey.problem, len(terms.roots)
    kind = ca.SX if problem.function.is_a("SXFunction") else ca.MX
    x, t, p = kind.sym("x", problem.n), kind.sym("t", count), kind.sym("p", problem.n_parameters)
    changed, function, uses_opaque = _changed_outputs(survey, terms)
    opaque = kind.zeros(len(survey.inputs) - problem.n - problem.n_parameters)
    if survey.opaque is not None and uses_opaque:
        (opaque,) = survey.opaque.call([x, p], True)
    # What no term reaches is left as the user wrote it.
    f, g = problem.function.call([x, p], True)
    new, leaves = function(ca.vertcat(t, x, p, opaque))
    places = np.arange(1 + problem.m)
    places[changed] = len(places) + np.arange(len(changed))
    if (places[1:] <= problem.m).any():
        g = ca.vertcat(kind(0), g, new)[places[1:].tolist(), 0]
    else:
        g = new[len(changed) - problem.m :, 0]
    rows = ca.DM(terms.directions[terms.term]) * (t[terms.term.tolist(), 0] - ca.DM(terms.sign) * leaves)
    outputs = [ca.densify(new[0] if places[0] else f), ca.densify(ca.vertcat(g, rows))]

    def variable_name(k: int) -> str:
        return problem.variable_name(k) if k < problem.n else spell(survey, terms.roots[k - problem.n])

    def row_name(k: int) -> str:
        if k < problem.m:
            return problem.row_name(k)
        return f"one side of {variable_name(problem.n + terms.term[k - problem.m])}"

    return Problem(ca.Function("lifted", [ca.vertcat(x, t), p], outputs), variable_name, row_name)


def _changed_outputs(survey: Survey, terms: Terms) -> tuple[Any, ca.Function, bool]:
    """Return the outputs that depend on t, a function of (t, the survey's inputs) for them and for the
    leaves, and whether it needs any opaque value."""
    count = len(terms.roots)
    operation, a, b, value = survey.graph
    operation, a = operation.copy(), a.copy()
    a[operation == INPUT] += count
    operation[terms.roots], a[terms.roots] = INPUT, np.arange(count)
    graph = Graph(operation, a, b, value)
    changed = np.flatnonzero(depends_on(graph, count)[survey.outputs])
    function = function_of(graph, count + len(survey.inputs), (survey.outputs[changed], terms.node))
    first_opaque = count + survey.problem.n + survey.problem.n_parameters
    used = graph.take(needed_by(graph, [*survey.outputs[changed], *terms.node]))
    return changed, function, bool((used.a[used.operation == INPUT] >= first_opaque).any())


class Lifting:
    """Carries points from the user's problem to the lifted one, whose functions it is given."""

    def __init__(self, survey: Survey, terms: Terms, functions: Functions) -> None:
        self.survey, self.terms, self.functions = survey, terms, functions
        pattern = functions.jacobian_pattern
        self._columns = np.repeat(np.arange(functions.problem.n), np.diff(pattern.start))

    def tight(self, x: Vector, p: Vector) -> tuple[Vector, Any]:
        """Return x with each term's true value, and which leaves attain that."""
        values, terms = self.survey.values(x, p), self.terms
        t = np.nan_to_num(values[terms.roots], nan=0, posinf=0, neginf=0)
        return np.concatenate([x, t]), side(terms.sign * values[terms.node], t[terms.term]) == 0

    def arguments(self, given: Arguments) -> Arguments:
        x0, attained = self.tight(np.clip(given.x0, given.lbx, given.ubx), given.p)
        lam = np.concatenate([given.lam_g0, np.zeros(len(attained))])
        t, rows = np.full(len(self.terms.roots), np.inf), np.full(len(attained), np.inf)
        return Arguments(
            x0,
            given.p,
            np.concatenate([given.lbx, -t]),
            np.concatenate([given.ubx, t]),
            np.concatenate([given.lbg, np.zeros_like(rows)]),
            np.concatenate([given.ubg, rows]),
            np.concatenate([given.lam_x0, np.zeros_like(t)]),
            self.balanced(x0, given.p, lam, attained),
            np.concatenate([given.soft, rows]),
        )

    def balanced(self, x: Vector, p: Vector, lam: Vector, bearing: Any) -> Vector:
        """Return `lam`, with the push on each t shared among its `bearing` leaves."""
        terms, n, m = self.terms, self.survey.problem.n, self.survey.problem.m
        shares = bearing / np.maximum(1, np.bincount(terms.term, bearing))[terms.term]
        shares *= terms.directions[terms.term]
        lam, pushes = lam.copy(), np.zeros(len(shares))
        self.differentiate(x, p)
        # Each pass settles one more level of nesting.
        for _ in terms.roots:
            push = np.nan_to_num(self.gradient(lam)[n:], nan=0, posinf=0, neginf=0)[terms.term] * shares
            pushes = np.maximum(pushes, np.abs(push))
            if (np.abs(push) <= _ROUNDING * pushes).all():
                break
            lam[m:] -= push
        return lam

    def differentiate(self, x: Vector, p: Vector) -> None:
        functions = self.functions
        functions.x[:], functions.p[:] = x, p
        functions.prepare()
        try:
            functions.evaluate_gradients()
        except EvaluationError:
            functions.gradient.fill(np.nan)

    def gradient(self, lam: Vector) -> Vector:
        """Return ∇f + ∇gᵀ·lam at the point that was last differentiated."""
        functions = self.functions
        with np.errstate(invalid="ignore"):
            pulls = functions.jacobian * lam[functions.jacobian_pattern.row]
            return functions.gradient + np.bincount(self._columns, pulls, len(functions.gradient))
