"""The quick look at a small model must never hide what the reading of its graph finds."""

import casadi as ca
import numpy as np

from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.products import may_have_pairs, may_have_products

X, P, Y = ca.SX.sym("x", 3), ca.SX.sym("p"), ca.SX.sym("y", 2)
CALLED = ca.Function("called", [Y], [Y[0] * Y[1]], {"never_inline": True})
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, _: -a,
    lambda a, _: 2 * a,
    lambda a, _: a * 0.3,
    lambda a, _: a / 7,
    lambda a, _: a + 1,
    lambda a, _: ca.sin(a),
    lambda a, b: CALLED(ca.vertcat(a, b)),
    ca.fmin,
]


def expression(random, depth):
    if depth == 0 or random.random() < 0.1:
        return ca.vertcat(X, P)[int(random.integers(4))]
    return random.choice(OPERATIONS)(expression(random, depth - 1), expression(random, depth - 1))


def test_every_row_that_may_be_a_pair_is_looked_at_and_many_others_are_not():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(1000):
        function = ca.Function("model", [X, P], [X[0], expression(random, 3)])
        verdicts.append((may_have_pairs(flatten(function, with_calls=True), 3), may_have_products(function)))
    assert (True, False) not in verdicts
    assert verdicts.count((True, True)) > 100 and verdicts.count((False, False)) > 100
