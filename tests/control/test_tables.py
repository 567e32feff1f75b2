"""Tables: `Ocp.table`, and CasADi's interpolants at and beyond their edges."""

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from casadi_penalty import Mpc, Ocp
from casadi_penalty.control.statement import tables

QUIET = {"print_level": 0}


def as_function(grids, values, count=1):
    ocp = Ocp()
    x = ocp.state("x", count)
    value = ocp.table(grids, values, *ca.vertsplit(x))
    return ca.Function("table", [x], [value, ca.jacobian(value, x)])


@pytest.mark.parametrize("count", [2, 3, 4, 9])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_a_table_is_the_spline_inside_and_its_tangent_outside(count, unit):
    random = np.random.default_rng(count)
    grid, values = unit * (3 + np.cumsum(random.uniform(0.2, 1, count))), random.normal(size=count)
    table, exact = as_function(grid, values), CubicSpline(grid, values)
    inside = np.concatenate([grid, random.uniform(grid[0], grid[-1], 30)])
    value, slope = (own.full().ravel() for own in table(inside[None]))
    assert value == pytest.approx(exact(inside), abs=1e-10)
    assert slope * unit == pytest.approx(exact(inside, 1) * unit, abs=1e-7)
    for edge, away in ((grid[0], -7 * unit), (grid[-1], 1e4 * unit)):
        assert float(table(edge + away)[0]) == pytest.approx(exact(edge) + away * exact(edge, 1), rel=1e-4)


def test_three_axes_two_entries_a_falling_grid_and_holes():
    def exact(a, b, c):
        return np.stack([a**3 * b - c**2, 1 + 2 * a - b + 3 * c], axis=-1)

    grids = [np.linspace(0, 1, 5), np.array([3, 2.5, 1, 0]), np.linspace(-1, 1, 3)]
    values = exact(*np.meshgrid(*grids, indexing="ij"))
    values[3:, :2, 1:, 1] = values[0, 0, 0, 1] = np.nan
    table = as_function(grids, values, 3)
    for point in ([0.3, 0.7, 0.2], [0.95, 2.9, 0.9]):
        assert table(point)[0].full().ravel() == pytest.approx(exact(*point), abs=1e-6)
    assert float(table([4, -3, 6])[0][1]) == pytest.approx(30, abs=1e-4)


def test_the_grid_of_an_interpolant_is_read_and_its_spline_is_rebuilt():
    grids, values = [[0.5, 1.5, 2.5, 3.5, 5.25], [10, 11, 12, 14]], np.sin(np.arange(40))
    for kind in ("linear", "bspline"):
        table = tables.of_casadi(interpolant := ca.interpolant("lift", kind, grids, values))
        assert [grid.tolist() for grid in table.grids] == grids
    assert table.continued([1, 13]).full() == pytest.approx(interpolant([1, 13]).full())


def braked(drag):
    ocp = Ocp(T=2)
    v, u = ocp.state("v", start=0), ocp.control("u", bounds=(-5, 5))
    ocp.set_der(v, u - drag(ocp, v))
    ocp.add_objective(ocp.integral((v - 1) ** 2 + 0.1 * u**2))
    return ocp


@pytest.mark.parametrize("real_time", [False, True])
def test_a_table_in_a_controller(real_time):
    speeds = np.linspace(0, 2, 6)
    laws = (lambda ocp, v: ocp.table(speeds, speeds**2, v)), (lambda ocp, v: v**2)
    tabled, exact = (Mpc(braked(law), grid=10, real_time=real_time, **QUIET) for law in laws)
    for state in (0.1, 0.3, 0.6):
        assert tabled.step([state]) == pytest.approx(exact.step([state]), abs=1e-6)


@pytest.mark.parametrize(
    ("message", "grids", "values", "count"),
    [
        (r"shape \(2,\), but its grids need \(3,\)", [0, 1, 2], [1, 2], 1),
        ("Grid 0 of table 'lift' must", [0, 2, 1], [1, 2, 3], 1),
        ("must be finite", [0, 1], [np.nan, np.nan], 1),
        ("has 1 grids, and takes one argument", [0, 1], [1, 2], 2),
        ("all numbers", "ab", [1, 2], 1),
    ],
)
def test_a_mistake_is_named(message, grids, values, count):
    ocp = Ocp()
    with pytest.raises(ValueError, match=message):
        ocp.table(grids, values, *[ocp.t] * count, name="lift")
