"""Each heuristic earns its place: some family of problems does clearly worse when it is turned off."""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from kkt import solved
from stubborn import FAMILIES

import casadi_penalty

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from ablation import HEURISTICS, turned_off

# What gets worse without it: fewer are solved, more end dearer, or there is more work.
WITNESSES = {
    "violation cap": ("cubic_on_a_sphere", "solved"),
    "free pass": ("noisy", "solved"),
    "longest retry": ("ripples", "cost"),
    "first secant": ("next_to_a_minimum", "cost"),
    "spare resets": ("climb", "factorisations"),
    "mesh-free norms": ("weak_pendulum", "iterations"),
    "steering": ("nearly_parallel", "solved"),
    "warm active set": ("symmetric", "factorisations"),
    "polishing": ("nearly_parallel", "iterations"),
    "relinearising": ("obstacle", "factorisations"),
    "partial clipping": ("noisy", "iterations"),
    "balanced clipping": ("weak_pendulum", "cost"),
    "floor under clipping": ("exponential_fit", "iterations"),
    "damping after a cut": ("charges", "iterations"),
    "damping at a blind start": ("climb", "iterations"),
    "damping below its least": ("badly_scaled", "solved"),
    "dual regularisation": ("car", "factorisations"),
    "weakening it in a cycle": ("slew", "iterations"),
    "violation left to huge multipliers": ("cusp", "solved"),
    "rank-one blocks": ("swing_up_by_bfgs", "iterations"),
    "negative curvature": ("saddle", "cost"),
    "probes": ("product_of_zeros", "cost"),
    "kicks": ("symmetric", "solved"),
    "giving up briskly": ("weak_pendulum", "factorisations"),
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
