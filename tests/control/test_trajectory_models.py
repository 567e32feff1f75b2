"""The trajectory problems in models/, against their published optima."""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from casadi_penalty.control.solution import trajectory_of

MODELS = Path(__file__).parents[2] / "models"


def solved(name, **changes):
    model = runpy.run_path(str(MODELS / f"{name}.py"))
    return model, model["ocp"].solve(**model.get("options", {}) | changes, print_level=0)


@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [
        ("bryson_denham", 4, 1e-6),
        ("brachistochrone", 1.8016, 5e-5),
        ("goddard_rocket", -1.01283, 1e-5),
        ("orbit_raising", -1.52528, 1e-5),
        ("robot_arm", 9.141, 5e-4),
    ],
)
def test_the_published_optimum(name, published, tolerance):
    model, sol = solved(name)
    assert model["OPTIMUM"] == published
    assert sol.cost == pytest.approx(published, abs=tolerance)
    assert sol.error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("catalyst_mixing", -4.80556e-2),
        ("delta_iii", -7529.712),
        ("free_flying_robot", 7.91015),
        ("gas_oil", 5.2366e-3),
        ("hang_glider", -1247.99),
        ("hypersensitive", 6.72411),
        ("shuttle_reentry", -34.1412),
    ],
)
def test_the_published_optimum_needs_only_a_tolerance(name, published):
    model, sol = solved(name, method=None, grid=None, mesh_tol=1e-6)
    assert model["OPTIMUM"] == published
    assert sol.refinement.met
    assert sol.cost == pytest.approx(published, rel=5e-6)


def test_the_supersonic_climb_dives_through_the_speed_of_sound():
    model, sol = solved("supersonic_climb")
    assert sol.cost == pytest.approx(321, rel=0.015)
    mach, path = sol.sample(model["mach"]), sol.sample("path_angle")
    assert path[(mach > 1) & (mach < 1.2)].min() < 0 and mach.max() > 1.5


def test_the_gas_oil_fit_needs_no_settings():
    assert solved("gas_oil")[1].cost == pytest.approx(5.2366e-3, rel=2e-5)


def test_the_cart_pole_is_a_minimum_for_ipopt_too():
    model, sol = solved("cart_pole")
    nlp, arguments = model["ocp"].to_nlp(**model["options"])
    # It has several minima, so IPOPT starts near ours.
    arguments["x0"] = trajectory_of(sol).point.x
    quiet = {"print_level": 0, "sb": "yes", "mu_init": 1e-4}
    ipopt = ca.nlpsol("ipopt", "ipopt", nlp, {"ipopt": quiet, "print_time": False})
    assert sol.cost == pytest.approx(float(ipopt(**arguments)["f"]), rel=1e-6)
    assert sol.error < 1e-5


def test_the_quadrotor_grazes_both_pillars():
    model, sol = solved("quadrotor")
    track = sol.sample("position")
    assert track[-1] == pytest.approx(model["GOAL"])
    for centre, radius in model["PILLARS"]:
        assert np.linalg.norm(track[:, :2] - centre, axis=1).min() == pytest.approx(radius)
