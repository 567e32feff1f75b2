"""Why an optimal control problem was not solved, in the user's names."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.statement.model import Model
from casadi_penalty.control.statement.nodes import nodes, operations
from casadi_penalty.control.statement.switches import CONDITIONS
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.trajectory import Arc, Trajectory
from casadi_penalty.control.transcription.evaluation import at_each
from casadi_penalty.control.transcription.expressions import kept
from casadi_penalty.nlp.failure import explain, listing
from casadi_penalty.sqp.result import Result, Status

# Invariants are sought among the linear and quadratic forms of at most this many states.
_MOST_STATES = 24
# The rate of an invariant is below the first share of its terms', and a contradiction is above the second.
_CONSERVED, _CONTRADICTED = 1e-11, 1e-6
_TERMS_SHOWN = 8


def explained(path: Trajectory, result: Result) -> str:
    """Return a failure's message, with the constraints at fault and their times."""
    limits = path.program.limits
    message = explain(result, limits.violations(path.point.g, path.p, path.horizons))
    if result.status is Status.INFEASIBLE:
        message += listing("In the way", limits.obstacles(path.point, path.p, path.horizons))
    return message


def with_cause(path: Trajectory, result: Result) -> Result:
    """Return a failure in the words of its cause, if that is known."""
    found = cause(path, result)
    return replace(result, status=found[0], message=found[1]) if found else result


def cause(path: Trajectory, result: Result) -> tuple[Status, str] | None:
    """Return a reason for a failure that no other mesh or start could remove."""
    if result.status is Status.INVALID_NUMBER:
        message = kept(path.model, "missing", lambda: _missing_datum(path))
        return (Status.INVALID_NUMBER, message) if message else None
    if result.status is not Status.USER_STOP:
        for arc in path.arcs.values():
            if message := _contradiction(path, arc):
                return Status.INFEASIBLE, message
    return None


def _missing_datum(path: Trajectory) -> str:
    """Name a NaN that the user has put into the cost or a constraint."""
    model: Model = path.model
    for place, expression in [
        ("The objective", model.objective),
        *((f"T{row.name[1:]}", row.expression) for row in model.rows),
    ]:
        for node in nodes(expression):
            arguments = [node.value.dep(k) for k in range(len(node.arguments))]
            if node.value.op() != ca.OP_IF_ELSE_ZERO and any(map(_is_nan, arguments or [expression])):
                return (
                    f"{place} holds a NaN{_beside(path, node.value)}. Leave out the values that are missing."
                )
    return ""


def _is_nan(value: ca.SX) -> bool:
    return value.is_constant() and math.isnan(float(value))


def _beside(path: Trajectory, value: ca.SX) -> str:
    symbols = path.model.symbols
    for role in symbols.roles(value):
        if role.kind is Kind.SAMPLE:
            expression, times = symbols.terms[role.quantity]
            k, entry = divmod(role.entry, expression.numel())
            return f" in entry {k} of the data for {expression[entry]}, at t = {path.value(times)[k]:g}"
    return f" in {value!s:.80}"


def _contradiction(path: Trajectory, arc: Arc) -> str:
    """Name end values that differ from the start in something that the dynamics conserve."""
    model = arc.model
    first, last = (
        (own - model.origin[Kind.STATE]) / model.scale[Kind.STATE]
        for own in path.program.known_ends(arc.part, path.p)
    )
    (fixed,) = np.nonzero(np.isfinite(first + last))
    slopes = model.ode(*model.ode.sx_in())
    # What holds at some points of an analytic model holds at all of them.
    if model.discrete or not 0 < len(fixed) <= _MOST_STATES or operations(slopes) & {*CONDITIONS, ca.OP_CALL}:
        return ""
    terms = [own for degree in (1, 2) for own in combinations_with_replacement(fixed.tolist(), degree)]
    random, count = np.random.default_rng(0), 4 * len(terms) + 200
    fractions = random.uniform(size=count)
    x, u, z, q, c = arc.interpolate(fractions)
    x, u, z = (own + random.normal(size=own.shape) * 10 ** random.uniform(-2, 0, count) for own in (x, u, z))
    c = c[:, None] * (
        1
        + random.uniform(-0.1, 0.1, (len(c), count))
        * (np.arange(len(c)) < model.size(Kind.VARIABLE))[:, None]
    )
    dense = kept(model, "dense", lambda: ca.Function("dense", model.ode.sx_in(), [ca.densify(slopes)]))
    f = at_each(dense, count, arc.times(fractions), x, u, z, q, c)[0]
    rates = np.array(
        [f[own[0]] if len(own) == 1 else f[own[0]] * x[own[1]] + f[own[1]] * x[own[0]] for own in terms]
    ).T
    rates = rates[np.isfinite(rates).all(axis=1)]
    if len(rates) < 2 * len(terms):
        return ""
    sizes = np.linalg.norm(rates, axis=0)
    sizes[sizes == 0] = 1
    _, singular, forms = np.linalg.svd(rates / sizes, full_matrices=False)
    forms = _simplest(forms[singular <= _CONSERVED] / sizes)
    start, end = (np.array([math.prod(own[k] for k in term) for term in terms]) for own in (first, last))
    for form in forms:
        if abs(form @ (end - start)) > _CONTRADICTED * np.abs(form) @ np.maximum(np.abs(start), np.abs(end)):
            return _worded(arc, terms, form, first, last)
    return ""


def _simplest(forms: Vector) -> Vector:
    """Return the reduced row echelon form, in which separate invariants stand apart."""
    forms, row = forms / np.abs(forms).max(axis=1, keepdims=True, initial=0), 0
    for column in range(forms.shape[1]):
        if row < len(forms) and np.abs(forms[row:, column]).max() > 1e-7:
            best = row + np.abs(forms[row:, column]).argmax()
            forms[[row, best]] = forms[[best, row]]
            pivot = forms[row] / forms[row, column]
            forms -= np.outer(forms[:, column], pivot)
            forms[row], row = pivot, row + 1
    return forms * (np.abs(forms) > 1e-9)


def _worded(arc: Arc, terms: list[tuple[int, ...]], form: Vector, first: Vector, last: Vector) -> str:
    model, names = arc.model, arc.model.names(Kind.STATE)
    origin, scale = model.origin[Kind.STATE], model.scale[Kind.STATE]
    used = [
        (term, weight / math.prod(scale[k] for k in term))
        for term, weight in zip(terms, form, strict=True)
        if weight
    ]
    used = [(term, weight / used[0][1]) for term, weight in used]
    factors = [f"({name} − {at:g})" if at else name for name, at in zip(names, origin, strict=True)]

    def spelt(term: tuple[int, ...], weight: float) -> str:
        product = f"{factors[term[0]]}²" if len(set(term)) < len(term) else "·".join(factors[k] for k in term)
        return f"{'−' if weight < 0 else '+'} {abs(weight):.6g}·{product}".replace(" 1·", " ", 1)

    text = " ".join(spelt(*own) for own in used[:_TERMS_SHOWN])[2:] + " + …" * (len(used) > _TERMS_SHOWN)
    start, end = (
        sum(w * math.prod(own[k] * scale[k] for k in term) for term, w in used) for own in (first, last)
    )
    entries = {k for term, _ in used for k in term}
    states = [q.name for q in model.visible(Kind.STATE) if entries & set(range(len(names))[model.entries(q)])]
    return (
        f"The problem is infeasible: the end value of {' and '.join(states)} contradicts the dynamics. "
        f"They keep {text} constant, which is {start:.9g} at the start and {end:.9g} at the end. "
        "Give more digits, or leave one entry of the end free."
    )
