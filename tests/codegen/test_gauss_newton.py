"""hessian="gauss-newton": the matrix against its formula, and the solver against the exact Hessian."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import ModelFunctions, nlpsol
from casadi_penalty.codegen.gauss_newton import convex_curvature

Q = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
# Each gives the cost, from the residuals e, x and p; and the expected matrix, from e's Jacobian too.
COSTS = {
    "weighted squares": (lambda e, x, p: p * ca.sumsqr(e), lambda J, x, p: 2 * p * J.T @ J),
    "powers": (lambda e, x, p: ca.sum1(e**2) / p, lambda J, x, p: 2 / p * J.T @ J),
    "quadratic form": (lambda e, x, p: e.T @ Q @ e, lambda J, x, p: 2 * J.T @ Q @ J),
    "bilin": (lambda e, x, p: ca.bilin(Q, e, e), lambda J, x, p: 2 * J.T @ Q @ J),
    "other terms keep their curvature": (
        lambda e, x, p: ca.dot(e, e) + x[0] * ca.exp(x[1]),
        lambda J, x, p: 2 * J.T @ J + ca.hessian(x[0] * ca.exp(x[1]), x)[0],
    ),
    "linear": (lambda e, x, p: x[0], lambda J, x, p: 0 * J),
}


def _matrix(nlp, point, **options):
    functions = ModelFunctions(nlp, hessian="gauss-newton", **options)
    return ca.DM(functions.hess_l_sparsity, functions.hess_l(point, 7.0, 2.0).tolist()).full()


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", COSTS)
def test_the_matrix(name, kind):
    x, p, point = kind.sym("x", 3), kind.sym("p"), [0.3, 0.5, 0.7]
    e = ca.vertcat(ca.sin(x[0]) - p, x[1] * x[2] - 1, x[0] + x[2] ** 3)
    cost, expected = COSTS[name]
    wanted = ca.Function("wanted", [x, p], [expected(ca.jacobian(e, x), x, p)])(point, 2).full()
    nlp = {"x": x, "p": p, "f": cost(e, x, p), "g": ca.sumsqr(x)}
    np.testing.assert_allclose(_matrix(nlp, point), np.tril(wanted), atol=1e-13)


def test_a_repeated_piece_counts_in_the_cost_and_not_in_a_row():
    x, p = ca.SX.sym("x", 400), ca.SX.sym("p")
    point = np.linspace(0, 1, 400)
    residuals = ca.sin(x) - p
    nlp = {"x": x, "p": p, "f": ca.sumsqr(residuals[:200]), "g": residuals[200:] ** 2}
    wanted = np.diag(2 * np.cos(point) ** 2 * (np.arange(400) < 200))
    for codegen in ("auto", "off"):
        np.testing.assert_allclose(_matrix(nlp, point, codegen=codegen), wanted, atol=1e-13)


def test_a_constrained_fit_and_its_sensitivity_match_the_exact_hessian():
    x, p, t = ca.MX.sym("x", 3), ca.MX.sym("p"), np.linspace(0, 2, 15)
    misfit = x[0] * ca.exp(-x[1] * t) + x[2] - p * np.exp(-1.5 * t) - 0.05 * np.cos(9 * t)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(misfit), "g": x[0] * x[1]}
    answers = []
    for hessian in ("exact", "gauss-newton"):
        solver = nlpsol("fit", "penalty", nlp, {"hessian": hessian, "print_level": 0, "error_on_fail": True})
        found = solver(x0=1, p=p, ubg=2.8)
        outputs = [found["x"], found["lam_g"], ca.jacobian(found["x"], p)]
        answers.append(ca.vertcat(*ca.Function("answer", [p], outputs)(2.0)).full())
    assert answers[0][3] > 1e-3
    np.testing.assert_allclose(*answers, atol=1e-6)


@pytest.mark.parametrize(
    ("point", "lam", "expected"), [([3, 4], 2, 0.4), ([3, 4], -2, 0), ([3e-9, 4e-9], 2, 2500), ([0, 0], 2, 0)]
)
def test_a_norm_curves_alike_in_all_directions_and_finitely_at_its_tip(point, lam, expected):
    x, weight = ca.SX.sym("x", 2), ca.SX.sym("lam")
    curvature = ca.Function("curvature", [x, weight], [convex_curvature(ca.norm_2(x), weight, x)])
    assert curvature(point, lam).full() == pytest.approx(expected * np.eye(2), abs=1e-9)
