"""What `print_level` and `print_time` print."""

from __future__ import annotations

import math

from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Attempt, Iteration, Result, Way

# Pyomo parses the table as IPOPT's, so it has ten columns, and those that IPOPT has are in their places.
_HEADER = "iter       objective    inf_pr    inf_du         r     ||d|| lg(rg)   |lam-p|      step fact"
_ROWS_A_HEADER = 25


def print_iteration(k: int, row: Iteration) -> None:
    if k % _ROWS_A_HEADER == 0:
        print(_HEADER)
    added = f"{math.log10(row.regularization_size):.1f}" if row.regularization_size > 0 else "-"
    print(
        f"{k:4} {row.obj:15.8e} {row.inf_pr:9.2e} {row.inf_du:9.2e} {row.r:9.2e} {row.d_norm:9.2e} {added:>6}"
        f" {row.lam_minus_p:9.2e} {row.alpha_pr:9.3g} {row.factorisations:4}",
        flush=True,
    )


def print_attempt(previous: Attempt, way: Way) -> None:
    print(
        f"The attempt {previous.way.value!r} ended with {previous.status}. Next: {way.value!r}.", flush=True
    )


def summarise(result: Result, options: Options) -> None:
    if options.print_level:
        iterations = f"{result.iter_count} iteration{'s' * (result.iter_count != 1)}"
        if len(result.attempts) > 1:
            iterations += f" and {len(result.attempts)} attempts"
        print(
            f"{result.status}: f = {result.point.f:.9g} after {iterations} in"
            f" {1e3 * result.effort['t_wall_total']:.1f} ms"
            f" (violation {result.inf_pr:.1e}, stationarity {result.inf_du:.1e})"
        )
        if not result.success:
            print(result.message)
    if options.print_time:
        print(f"{'':12}{'calls':>8}{'time':>13}")
        for key, seconds in result.effort.items():
            if (name := key.removeprefix("t_wall_")) != key:
                print(f"{name:12}{result.effort[f'n_call_{name}']:8}{1e3 * seconds:10.3f} ms")
