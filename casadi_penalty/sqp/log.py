"""What `print_level` and `print_time` print."""

from __future__ import annotations

from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Attempt, Iteration, Result, Way

_HEADER = "iter       objective    inf_pr    inf_du      step         r   |lam-p|  fact"
_ROWS_A_HEADER = 25


def print_iteration(k: int, row: Iteration) -> None:
    if k % _ROWS_A_HEADER == 0:
        print(_HEADER)
    step = f"{row.alpha_pr:9.3g} {row.r:9.2e} {row.lam_minus_p:9.2e} {row.factorisations:5}" if k else ""
    print(f"{k:4} {row.obj:15.8e} {row.inf_pr:9.2e} {row.inf_du:9.2e} {step}".rstrip(), flush=True)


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
