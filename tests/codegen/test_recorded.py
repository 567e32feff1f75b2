"""Large pieces are differentiated in numbers: chains, networks and long stages, against CasADi."""

import casadi as ca
import numpy as np
import pytest
from test_differential import compare

from casadi_penalty.codegen import looped
from casadi_penalty.codegen.generate import generate
from casadi_penalty.model.problem import Problem


def pendulums():
    x, u, p = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("p", 2)
    y = x
    for _ in range(24):
        pull = p[0] * ca.sin(y[2] - y[0])
        y = y + 0.005 * ca.vertcat(y[1], u + pull - ca.sin(y[0]), y[3], -pull - y[3] * y[1] / (1 + p[1]))
    return ca.Function("step", [x, u, p], [y])


def chain(spelling):
    u, p, step = ca.MX.sym("u", 1, 40), ca.MX.sym("p", 2), pendulums()
    start = ca.DM([1, 0, -1, 0])
    if spelling == "fold":
        return {"x": u.T, "p": p, "f": ca.sumsqr(step.fold(40)(start, u, p)), "g": u[0]}
    if spelling == "mapaccum":
        states = step.mapaccum(40)(start, u, p)
    else:
        states = [start]
        for k in range(40):
            states.append(step(states[-1], u[k], p))
        states = ca.horzcat(*states[1:])
    return {"x": u.T, "p": p, "f": ca.sumsqr(states), "g": states[1, :].T}


def shooting(steps=11):
    x, p = ca.MX.sym("x", 5, steps + 1), ca.MX.sym("p", 2)
    landed = pendulums().map(steps)(x[:4, :-1], x[4, :-1], p @ ca.linspace(1, 2, steps).T)
    return {"x": ca.vec(x), "p": p, "f": ca.sumsqr(x), "g": ca.vec(x[:4, 1:] - landed)}


def network(steps=7):
    rng, x, p = np.random.default_rng(0), ca.MX.sym("x", 5, steps), ca.MX.sym("p", 30)
    first, second = ca.DM(rng.normal(size=(30, 5))), ca.DM(rng.normal(size=(30, 30)))
    rows = [first.T @ ca.tanh(second @ ca.tanh(first @ x[:, k] + p) / 5) for k in range(steps)]
    return {"x": ca.vec(x), "p": p, "f": ca.sumsqr(x), "g": ca.vertcat(*rows)}


def regression():
    """Every sample's terms have the same variables, in an order of their own."""
    rng, x, p = np.random.default_rng(0), ca.MX.sym("x", 40), ca.MX.sym("p", 12)
    scores = ca.vertcat(*(ca.dot(rng.normal(size=40), x[rng.permutation(40).tolist()]) for _ in range(12)))
    losses = ca.log1p(ca.exp(scores * p))
    return {"x": x, "p": p, "f": ca.sum1(losses), "g": ca.sin(losses[:6]) + ca.sin(losses[6:])}


MODELS = {name: lambda name=name: chain(name) for name in ("mapaccum", "fold", "loop")}
MODELS |= {"shooting": shooting, "network": network, "regression": regression}


def recordings(functions):
    return sum(isinstance(piece, looped.Recorded) for piece in functions._pieces)


@pytest.mark.parametrize("name", MODELS)
def test_values_and_derivatives_are_casadis(name):
    nlp = MODELS[name]()
    assert recordings(generate(Problem.from_nlp(nlp), "auto", "exact")) == 1
    compare(nlp, "auto", np.random.default_rng(1))


def test_the_rows_of_a_matrix_product_make_one_piece():
    pieces = generate(Problem.from_nlp(regression()), "auto", "exact")._pieces
    assert [(piece.variables.shape, piece.rows.shape) for piece in pieces] == [((40, 1), (7, 1))]


def outputs(functions):
    rng = np.random.default_rng(2)
    for array in functions.x, functions.p, functions.lam:
        array[:] = rng.uniform(0.1, 0.9, len(array))
    functions.prepare()
    functions.evaluate_values()
    functions.evaluate_hessian()
    return functions.outputs.copy()


@pytest.mark.slow
@pytest.mark.parametrize("hessian", ["exact", "gauss-newton", "bfgs"])
def test_compiling_trades_a_recording_for_expressions(hessian):
    problem = Problem.from_nlp(shooting())
    recorded, compiled = (generate(problem, codegen, hessian) for codegen in ("auto", "on"))
    assert (recordings(recorded), recordings(compiled), compiled.compiled) == (1, 0, True)
    assert outputs(compiled) == pytest.approx(outputs(recorded), abs=1e-12)


@pytest.mark.slow
def test_threads_give_the_same_numbers(monkeypatch):
    problem, found = Problem.from_nlp(network(401)), []
    for threads in 1, 3:
        monkeypatch.setattr(looped, "threads", lambda threads=threads: threads)
        found.append(outputs(generate(problem, "auto", "exact")))
    assert np.array_equal(found[0][1:], found[1][1:])
