"""The published optima, from the standard starts."""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import casadi_penalty

PROBLEMS = runpy.run_path(str(Path(__file__).parents[2] / "models" / "hock_schittkowski.py"))["PROBLEMS"]


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_published_optimum(name, hessian):
    nlp, arguments, optimum = PROBLEMS[name]()
    solver = casadi_penalty.nlpsol(name, "penalty", nlp, {"hessian": hessian, "print_level": 0})
    answer = solver(**arguments)
    assert solver.stats()["success"], solver.stats()["message"]
    assert float(answer["f"]) == pytest.approx(optimum, rel=1e-6, abs=1e-6)

    x, f, g = (nlp[key] for key in "xfg")
    lagrangian = f + ca.dot(answer["lam_g"], g) + ca.dot(answer["lam_x"], x)
    rows, residual, gradient = ca.Function("check", [x], [g, ca.gradient(lagrangian, x), ca.gradient(f, x)])(
        answer["x"]
    )
    assert float(ca.norm_inf(residual)) <= 1e-5 * max(1, float(ca.norm_inf(gradient)))
    rows = rows.full().ravel()
    assert np.all(rows >= -1e-6) and np.all(rows <= np.array(arguments["ubg"]) + 1e-6)
