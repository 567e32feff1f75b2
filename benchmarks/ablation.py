"""Turn each heuristic off in turn, and count what is lost. It counts, so a busy machine does no harm.

python benchmarks/ablation.py
python benchmarks/ablation.py --nl cute/ --heuristics "violation cap" "steering"
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import cases
import meshes
import pairs
from check import check
from tables import table
from tqdm import tqdm

import casadi_penalty
from casadi_penalty import kernel
from casadi_penalty.sqp import tuning

NEVER = 1e9


def _without(way: str) -> dict[str, Any]:
    return {"FRESH_STARTS": tuple(other for other in tuning.FRESH_STARTS if other != way)}


# The values that turn each off. Names in capitals are those of sqp/tuning.py, and the others the kernel's.
HEURISTICS: dict[str, dict[str, Any]] = {
    "violation cap": {"VIOLATION_CAP": math.inf},
    "free pass": {"FREE_PASS": 0},
    "longest retry": {"LONGEST_RETRY": math.inf},
    "first secant": {"FIRST_SECANT": math.inf},
    "mesh-free norms": {"few": NEVER, "multiplier_change": 1},
    "steering": {"most_raises": 0},
    "warm active set": {"warm_steps": 1},
    "polishing": {"polish_steps": 0},
    "relinearising": {"large_size": NEVER},
    "the cost's Hessian in a fit": {"FAR_STEP": math.inf},
    "partial clipping": {"least_clip": 1},
    "balanced clipping": {"balancing_passes": 0},
    "floor under clipping": {"flat_floor": 0, "free_floor": 0},
    "damping after a cut": {"first_aim": 0, "aim": 0},
    "damping at a blind start": {"blind_damping": 1e-10},
    "damping below its least": {"holding_share": math.inf},
    "dual regularisation": {"wild_multiplier": math.inf},
    "weakening it in a cycle": {"dual_wait": NEVER},
    "weakening it when it is abused": {"dual_abuse": math.inf},
    "violation left to huge multipliers": {"huge_multiplier": math.inf},
    "rank-one blocks": {"many_blocks": NEVER},
    "negative curvature": {"curvature_rounds": 0},
    "probes": {"PROBES": 0},
    "kicks": {"KICKS": ()},
    "giving up briskly": {"brisk_wait": NEVER},
    "giving up when still": {"still_iterations": NEVER},
    "setting aside": {"longest_run": NEVER},
    "earned extension": {"extension": 0},
    **{f"start {way}": _without(way) for way in tuning.FRESH_STARTS},
}


class Count(NamedTuple):
    solved: bool
    cost: float
    iterations: int
    factorisations: int


@contextmanager
def turned_off(heuristic: str | None) -> Iterator[None]:
    values = HEURISTICS[heuristic] if heuristic else {}
    holders = {name: tuning if name.isupper() else kernel.tuning() for name in values}
    kept = {name: getattr(holder, name) for name, holder in holders.items()}
    try:
        for name, holder in holders.items():
            setattr(holder, name, values[name])
        yield
    finally:
        for name, holder in holders.items():
            setattr(holder, name, kept[name])


def count(instance: cases.Instance, heuristic: str | None, hessian: str) -> Count:
    with turned_off(heuristic), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"print_level": 0, "max_iter": 1000, "hessian": hessian}
        solver = casadi_penalty.nlpsol("solver", "penalty", instance.nlp, options)
        cost, error = check(instance, solver(**instance.arguments))
    stats = solver.stats()
    return Count(stats["success"] and error <= 1, cost, stats["iter_count"], stats["n_call_factorisation"])


def compared(off: Sequence[Count], on: Sequence[Count]) -> list[object]:
    both = [(a, b) for a, b in zip(off, on, strict=True) if a.solved and b.solved]
    lost = sum(b.solved for b in on) - len(both)
    dearer = sum(a.cost > b.cost + 1e-4 * max(1, abs(b.cost)) for a, b in both)
    ratios = (geometric_mean([(a[k] + 1) / (b[k] + 1) for a, b in both] or [1]) for k in (2, 3))
    return [lost, sum(a.solved for a in off) - len(both), dearer, *map("{:.2f}".format, ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--nl", type=Path, metavar="FOLDER", help="solve these .nl files, not the project's models"
    )
    parser.add_argument(
        "--heuristics", nargs="+", choices=HEURISTICS, default=list(HEURISTICS), metavar="NAME"
    )
    parser.add_argument("--hessian", choices=["auto", "bfgs"], default="auto")
    options = parser.parse_args()
    problems = (
        cases.in_folder(options.nl) if options.nl else [*cases.in_models(), *meshes.CASES[::2], *pairs.CASES]
    )
    counts: dict[str | None, list[Count]] = {name: [] for name in (None, *options.heuristics)}
    for problem in tqdm(problems, leave=False, disable=None):
        instance = problem.build()
        for name, found in counts.items():
            found.append(count(instance, name, options.hessian))
    print(f"With everything on, {sum(own.solved for own in counts[None])} of {len(problems)} are solved.\n")
    heading = ["Without", "Lost", "Won", "Dearer", "Iterations, times", "Factorisations, times"]
    print(table(heading, ([name, *compared(counts[name], counts[None])] for name in options.heuristics)))


if __name__ == "__main__":
    main()
