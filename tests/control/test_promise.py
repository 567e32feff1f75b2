"""`Ocp.solve()` is within 0.1% of the optimum or fails, in any units and under any limit."""

import os
import signal
import sys
import time

import pytest
from known_optima import FAMILIES, drawn

from casadi_penalty import terminal
from casadi_penalty.control.search import loop, solves

QUIET = {"print_level": 0, "error_on_fail": False}
# Set PROMISE_SEEDS=10 to try every family that often. Without it, a third of the families are tried once.
SEEDS = int(os.environ.get("PROMISE_SEEDS", 0))
CASES = [(family, seed) for family in FAMILIES for seed in range(SEEDS)] or [
    (family, k) for k, family in enumerate(FAMILIES) if k % 3 == 0 or "-" not in family
]
LIMITS = [{"max_iter": 3}, {"max_iter": 12}, {"max_refinements": 0}, {"max_intervals": 52}]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), CASES)
def test_the_answer_is_the_optimum(family, seed):
    ocp, optimum = drawn(family, seed)
    sol = ocp.solve(**QUIET)
    assert sol.success, sol.message
    assert sol.cost == pytest.approx(optimum, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("k", range(0, len(CASES), 3))
def test_a_limit_never_makes_a_wrong_answer_a_success(k):
    ocp, optimum = drawn(*CASES[k])
    sol = ocp.solve(**QUIET, **LIMITS[k % len(LIMITS)])
    assert not sol.success or sol.cost == pytest.approx(optimum, rel=1e-3, abs=0)


def after_each_solve(monkeypatch, action):
    """Call `action(solves so far)`, as if something happened just then."""
    solve, done = solves.Solves._solve, []

    def followed(*arguments, **keywords):
        done.append(solve(*arguments, **keywords))
        action(len(done))
        return done[-1]

    monkeypatch.setattr(solves.Solves, "_solve", followed)


def test_an_answer_that_there_was_no_time_to_check_is_a_failure(monkeypatch):
    ocp, optimum = drawn("gain_by_time-vee", 0)
    later = time.perf_counter() + 1e6
    clock = "casadi_penalty.control.search.budget.perf_counter"
    after_each_solve(monkeypatch, lambda _: monkeypatch.setattr(clock, lambda: later))
    sol = ocp.solve(**QUIET, max_wall_time=1e3)
    assert sol.status == "Maximum_WallTime_Exceeded" and "best trajectory" in sol.message
    assert sol.cost == pytest.approx(optimum, rel=0.1)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_ctrl_c_that_is_swallowed_still_ends_the_solve(count, monkeypatch):
    def swallowed(done):
        if done == count:
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)

    after_each_solve(monkeypatch, swallowed)
    assert drawn("gain_by_state-step", 0)[0].solve(**QUIET).status == "User_Requested_Stop"


def test_the_totals_count_every_solve(monkeypatch):
    counts = []
    after_each_solve(monkeypatch, counts.append)
    stats = drawn("singular_arc", 0)[0].solve(**QUIET).stats()
    assert 1 < stats["total"]["solves"] == len(counts)
    assert stats["total"]["iter_count"] > stats["iter_count"]


def test_a_terminal_shows_each_mesh_and_is_left_clean(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for name in ("_DELAY", "_PERIOD"):
        monkeypatch.setattr(terminal, name, 0)
    drawn("singular_arc", 0)[0].solve()
    shown = capsys.readouterr().err
    assert f"solve 1, {loop.INTERVALS} intervals; iteration" in shown and "checking on" in shown
    assert "\n" not in shown and not shown.split("\r")[-2].strip()
