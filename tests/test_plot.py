"""What the plots draw."""

import io
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot

import casadi_penalty
from casadi_penalty import Ocp, plot

AWKWARD = r"_cost in $\oops$"


@pytest.fixture(autouse=True)
def rendered():
    """A label that matplotlib cannot typeset fails only when it is drawn."""
    pyplot.switch_backend("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


@pytest.fixture(scope="module")
def sol():
    ocp = Ocp(T=3)
    x = ocp.state(AWKWARD, 2, start=[1, 0], end=0, bounds=(-1000, None))
    u = ocp.control("u", bounds=(-0.6, 0.6))
    ocp.set_der(x, [x[1], u + 0.1 * x[0] ** 2])
    ocp.add_objective(ocp.integral(u**2))
    return ocp.solve(grid=10, print_level=0)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_overlays_runs_on_the_axes_given(sol):
    given = pyplot.subplots(3)[1]
    residuals, steps, penalties = plot.convergence({AWKWARD: sol, "again": sol.stats()}, given)
    history = sol.stats()["iterations"]
    assert steps is given[1]
    assert residuals.get_yscale() == "log"
    assert residuals.lines[0].get_ydata()[0] == history["inf_pr"][0]
    assert penalties.lines[0].get_ydata()[-1] == history["r"][-1]
    assert list(steps.lines[1].get_ydata()) == history["alpha_pr"][1:]
    assert legend(steps) == [AWKWARD, "again"]


def test_trajectories_show_near_bounds_and_the_mesh(sol):
    states, control = plot.trajectories(sol)
    curve, low, high, mesh = control.lines
    assert set(curve.get_ydata()) == set(sol.sample("u"))
    assert (low.get_ydata()[0], high.get_ydata()[0]) == (-0.6, 0.6)
    assert mesh.get_xdata() == pytest.approx(sol.t)
    assert states.get_ylim()[0] > -2
    assert legend(states) == [f"{AWKWARD}[0]", f"{AWKWARD}[1]"]
    with pytest.raises(ValueError, match="needs 2 axes"):
        plot.trajectories(sol, axes=[states])


def test_iterates_lie_over_the_constraint():
    x, path = ca.SX.sym("x", 2), []
    nlp = {"x": x, "f": x[0] + x[1], "g": ca.sumsqr(x)}
    casadi_penalty.nlpsol("s", "penalty", nlp, {"iteration_callback": path.append})(x0=[1, -1], ubg=2)
    ax = plot.iterates(nlp, path, ubg=2)
    assert ax.lines[0].get_xydata()[[0, -1]].ravel() == pytest.approx([1, -1, -1, -1])
    circle = ax.collections[-1].get_paths()[0].vertices
    assert np.sum(circle**2, axis=1) == pytest.approx(2, abs=1e-2)
    with pytest.raises(ValueError, match="has 3"):
        plot.iterates({"x": ca.SX.sym("x", 3)}, path)


def test_sparsity(sol):
    opti = ca.Opti()
    x = opti.variable(3)
    opti.minimize(x[0] ** 2)
    opti.subject_to(x[1] * x[2] == 1)
    jacobian, hessian = (ax.lines[0].get_xydata().tolist() for ax in plot.sparsity(opti))
    assert jacobian == [[1, 0], [2, 0]]
    assert sorted(hessian) == [[0, 0], [1, 2], [2, 1]]
    assert plot.sparsity(sol)[0].get_title() == "Jacobian: 80 nonzeros"


def test_matplotlib_is_imported_only_when_used():
    code = "import sys, casadi_penalty.cli.command; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
