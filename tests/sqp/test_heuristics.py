"""Each heuristic earns its place: some family of problems does clearly worse when it is turned off."""

import sys
import warnings
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from kkt import solved
from stubborn import FAMILIES, family

import casadi_penalty

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from ablation import HEURISTICS, turned_off
from cases import in_models


@family(1)
def cart_pole(seed):
    model = next(case for case in in_models() if "cart_pole" in case.name).build()
    return model.nlp, model.arguments, {}


# What gets worse without it: fewer are solved, more end dearer, or there is more work.
WITNESSES = {
    "violation cap": ("cubic_on_a_sphere", "solved"),
    "free pass": ("noisy", "solved"),
    "longest retry": ("ripples", "cost"),
    "first secant": ("next_to_a_minimum", "cost"),
    "mesh-free norms": ("weak_pendulum", "iterations"),
    "steering": ("nearly_parallel", "solved"),
    "warm active set": ("symmetric", "factorisations"),
    "polishing": ("nearly_parallel", "iterations"),
    "relinearising": ("obstacle", "factorisations"),
    "the cost's Hessian in a fit": ("record_fit", "factorisations"),
    "partial clipping": ("noisy", "iterations"),
    "balanced clipping": ("weak_pendulum", "cost"),
    "floor under clipping": ("exponential_fit", "iterations"),
    "damping after a cut": ("charges", "iterations"),
    "damping at a blind start": ("climb", "iterations"),
    "damping below its least": ("badly_scaled", "solved"),
    "dual regularisation": ("car", "factorisations"),
    "weakening it in a cycle": ("cart_pole", "iterations"),
    "weakening it when it is abused": ("sounding_rocket", "factorisations"),
    "violation left to huge multipliers": ("cusp", "solved"),
    "rank-one blocks": ("swing_up_by_bfgs", "iterations"),
    "negative curvature": ("saddle", "cost"),
    "probes": ("product_of_zeros", "cost"),
    "kicks": ("symmetric", "solved"),
    "giving up briskly": ("feeble_pendulum", "factorisations"),
    "giving up when still": ("beyond_rounding", "factorisations"),
    "setting aside": ("power_fit", "solved"),
    "earned extension": ("long_valley", "solved"),
    "start shaken": ("upstream", "solved"),
    "start simulated": ("climb", "iterations"),
    "start nudged": ("no_value_at_zero", "solved"),
    "start simulated from the middle of the bounds": ("docking", "solved"),
    "start without the cost": ("cubic_on_a_sphere", "solved"),
    "start with short steps": ("noisy", "solved"),
}


@cache
def tally(family, heuristic=None):
    rows = []
    for nlp, arguments, options in map(FAMILIES[family], range(FAMILIES[family].count)):
        solver = casadi_penalty.nlpsol("s", "penalty", nlp, {"print_level": 0, "max_iter": 1000} | options)
        with turned_off(heuristic), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The solution has f")
            cost, stats = float(solver(**arguments)["f"]), solver.stats()
        rows.append((stats["success"], cost, stats["iter_count"], stats["n_call_factorisation"]))
    return dict(zip(("solved", "cost", "iterations", "factorisations"), np.array(rows).T, strict=True))


@pytest.mark.parametrize("heuristic", HEURISTICS)
def test_a_family_does_worse_without_it(heuristic):
    family, measure = WITNESSES[heuristic]
    on, off = tally(family)[measure], tally(family, heuristic)[measure]
    if measure == "solved":
        assert off.sum() < on.sum()
    elif measure == "cost":
        assert (off > on + 1e-4).sum() > (on > off + 1e-4).sum()
    else:
        assert off.sum() > 1.15 * on.sum()


@pytest.mark.parametrize("family", ["upstream", "docking", "weak_pendulum", "car", "climb"])
def test_a_least_time_is_found_from_a_guess_at_rest(family):
    assert tally(family)["solved"].all()


def test_iterations_do_not_grow_with_the_mesh():
    counts = [
        solved(nlp, **arguments).iterations for nlp, arguments, _ in map(FAMILIES["rate_fit"], range(3))
    ]
    assert max(counts) <= counts[0] + 1


def test_most_fits_from_a_poor_guess_end_at_the_noise():
    fits = tally("record_fit")
    assert np.mean(fits["solved"] * (fits["cost"] < 1.3)) > 0.6


@pytest.mark.parametrize("seed", range(FAMILIES["badly_scaled"].count))
def test_a_row_that_holds_only_to_rounding_does_not_keep_the_damping_up(seed):
    nlp, arguments, _ = FAMILIES["badly_scaled"](seed)
    root = ca.SX.sym("root")
    beside = {"x": ca.vertcat(nlp["x"], root), "f": nlp["f"], "g": root**2 - 2}
    alone = solved(nlp, **arguments).iterations
    assert solved(beside, x0=[*arguments["x0"], 1.5], lbg=0, ubg=0).iterations <= 2 * alone
