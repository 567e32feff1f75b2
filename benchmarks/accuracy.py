"""Solve each of `models/` that has a published optimum with no method named, and print the errors."""

import runpy
import warnings
from pathlib import Path
from time import perf_counter

SETTINGS = {"`grid=50`": {"grid": 50}, "No settings": {}, "`mesh_tol=1e-6`": {"mesh_tol": 1e-6}}


def cell(path: Path, settings: dict) -> str:
    model, started = runpy.run_path(str(path)), perf_counter()
    sol = model["ocp"].solve(**settings, print_level=0, error_on_fail=False)
    error = f"{abs(sol.cost / model['OPTIMUM'] - 1):.0e}" if sol.success else "failed"
    return f"{error}, {len(sol.t) - 1}, {perf_counter() - started:.2f} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"| Model | {' | '.join(SETTINGS)} |\n|{'---|' * (len(SETTINGS) + 1)}")
    for path in sorted((Path(__file__).parents[1] / "models").glob("*.py")):
        if {"ocp", "OPTIMUM"} <= runpy.run_path(str(path)).keys():
            print(
                f"| `{path.stem}` | {' | '.join(cell(path, own) for own in SETTINGS.values())} |", flush=True
            )
