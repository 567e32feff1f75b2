"""Opti.to_function."""

import gc

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Opti


def projection():
    """The point nearest to (3, 4) in a disc, to the right of a wall."""
    opti = Opti()
    x, radius, wall = opti.variable(2), opti.parameter(), opti.parameter()
    opti.minimize(ca.sumsqr(x - [3, 4]), 10)
    opti.set_linear_scale(x, [2, 3], [1, 0])
    opti.subject_to(ca.sumsqr(x) <= radius**2, 4)
    opti.subject_to(-2 * x[0] <= -2 * wall)
    opti.subject_to(x <= 5)
    opti.solver("penalty", {"print_level": 0, "tol": 1e-11})
    return opti, x, radius, wall


@pytest.mark.parametrize(
    "at", [[1, 0.8], [1, 0.1], [6, 3.5], [6, 0]], ids=["both", "disc", "wall", "neither"]
)
def test_values_match_a_solve_and_derivatives_match_differences(at):
    opti, x, *_ = projection()
    everything = ca.vertcat(x, opti.f, opti.lam_g)
    function = opti.to_function("projection", [opti.p], [everything])
    opti.set_value(opti.p, at)
    assert function(at).nonzeros() == pytest.approx(opti.solve().value(everything), abs=1e-8)

    del opti
    gc.collect()
    p = ca.MX.sym("p", 2)
    forward, reverse = (
        ca.jtimes(function(p), p, ca.DM.eye(2)),
        ca.jtimes(function(p), p, ca.DM.eye(7), True).T,
    )
    differences = np.hstack([(function(at + h) - function(at - h)).full() / 2e-5 for h in 1e-5 * np.eye(2)])
    for derivative in ca.Function("derivatives", [p], [forward, reverse])(at):
        assert derivative.full() == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_the_status_by_name_and_mapped():
    opti, x, radius, wall = projection()
    function = opti.to_function("f", {"r": radius, "w": wall, "x": x}, ["r", "w"], ["x"], status=True)
    result = function.map(3)(r=ca.DM([1, 0.5, 9]).T, w=ca.DM([0.8, 0.8, 6]).T)
    assert result["x"][:, 0].nonzeros() == pytest.approx([0.8, 0.6])
    solved, infeasible, contradictory = result["status"].nonzeros()
    assert solved == 0 != infeasible == contradictory


def test_an_input_that_is_a_variable_is_its_start():
    opti = Opti()
    x, unused = opti.variable(), opti.parameter()
    opti.minimize((x**2 - 1) ** 2)
    function = opti.to_function("well", [x, unused], [x + unused])
    assert [float(function(start, 10)) for start in (-2, 2)] == pytest.approx([9, 11])


def test_mistakes_and_casadis_own_solver():
    opti, x, radius, wall = projection()
    with pytest.raises(RuntimeError, match="No value was given"):
        opti.to_function("f", [radius], [x])
    with pytest.raises(RuntimeError, match="Input 1"):
        opti.to_function("f", [radius, 2 * wall], [x])
    opti.set_value(wall, 0.8)
    opti.set_linear_scale(x, 1)  # CasADi's own returns scaled values
    ours = opti.to_function("f", [radius], [x])(1)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert opti.to_function("f", [radius], [x])(1).nonzeros() == pytest.approx(ours.nonzeros(), abs=1e-6)
