"""casadi.Opti with this solver behind it."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import from_dm, to_dm
from casadi_penalty.nlp.failure import LIMITED, SolveError, explain, listing, outcome
from casadi_penalty.nlp.ipopt_options import own_options
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.opti import names
from casadi_penalty.opti.function import to_function
from casadi_penalty.opti.program import OptiModel, current_values, require_values
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result

_VIOLATIONS_SHOWN = 5
# Smaller violations are not why a solve failed.
_NEGLIGIBLE = 1e-8


class _Reports:
    """The methods that CasADi answers by asking its own solver."""

    # None when CasADi's solver ran last.
    _penalty_result: Result | None = None
    # Not None while the callback runs.
    _penalty_iteration: int | None = None

    def stats(self) -> dict[str, Any]:
        """Return the statistics of the latest solve. During one there is only the count of iterations."""
        if self._penalty_iteration is not None:
            return {"success": False, "return_status": "unknown", "iter_count": self._penalty_iteration}
        return self._penalty_result.stats() if self._penalty_result else ca.Opti.stats(self)

    def return_status(self) -> str:
        """Return why the latest solve stopped."""
        return self._penalty_result.status.value if self._penalty_result else ca.Opti.return_status(self)

    def show_infeasibilities(self, tol: float = 0.0) -> None:
        """Print the constraints that the latest values violate by more than `tol`, worst first."""
        lines = names.violations(live_view(self), tol)
        print(listing("Violated constraints", lines).lstrip() or "No constraint is violated.")


class _Debug(_Reports, ca.OptiAdvanced):
    pass


class Opti(_Reports, ca.Opti):
    """A `casadi.Opti` that solves with this package unless `solver` names one of CasADi's."""

    # None when a solver of CasADi's is chosen.
    _options: Mapping[str, Any] | None = {}

    def solver(self, name: str, plugin_options: Any = None, solver_options: Any = None) -> None:
        """Choose "penalty" with options in either dict, or any solver of CasADi's."""
        if name != "penalty":
            super().solver(name, plugin_options or {}, solver_options or {})
            self._options = None
            return
        options = own_options(plugin_options, solver_options)
        Options.parse(options)
        self._options = options

    def solve(self) -> ca.OptiSol:
        """Solve, and raise `SolveError` on failure."""
        if self._options is None:
            self._penalty_result = None
            return super().solve()
        return solve_with(self, self._options, accept_limit=False)

    def solve_limited(self) -> ca.OptiSol:
        """As `solve`, but reaching `max_iter` or `max_wall_time` is no failure."""
        if self._options is None:
            self._penalty_result = None
            return super().solve_limited()
        return solve_with(self, self._options, accept_limit=True)

    def to_function(self, name: str, *signature: Any, status: bool = False) -> ca.Function:
        """As CasADi's. With `status` there is one more output, which is 0 if the solve succeeded."""
        if self._options is None:
            if status:
                raise RuntimeError("Only the solver 'penalty' can return its status from to_function.")
            return super().to_function(name, *signature)
        model = _build(self).model
        return to_function(live_view(self), model, Options.parse(self._options), name, signature, status)

    def set_linear_scale(self, *arguments: Any) -> None:
        """Solve for (x − offset) / scale in place of x."""
        super().set_linear_scale(*arguments)
        # CasADi would go on with the old scale until something else changed.
        live_view(self).mark_problem_dirty()

    def callback_class(self, *callback: Any) -> None:
        super().callback_class(*callback)
        note_callback(self, *callback)

    def copy(self) -> Opti:
        """Return an independent copy."""
        return copy_of(self, self._penalty_result)

    @property
    def debug(self) -> ca.OptiAdvanced:
        """A copy that answers `value`, `stats` and `show_infeasibilities`, after a failure too."""
        debug = _Debug(self._debug())
        debug._penalty_result, debug._penalty_iteration = self._penalty_result, self._penalty_iteration
        return debug

    advanced = debug


class OptiSolution(ca.OptiSol):
    """What `Opti.solve` returns. Later changes to the Opti do not affect it."""

    def __init__(self, opti: ca.Opti, result: Result) -> None:
        # CasADi's own class cannot be made from Python, so every one of its methods is replaced.
        self._snapshot, self._penalty_result = copy_of(opti, result), result

    @property
    def opti(self) -> Opti:
        return self._snapshot

    def value(self, *arguments: Any) -> Any:
        return self._snapshot.value(*arguments)

    def value_variables(self) -> list[ca.MX]:
        return self._snapshot.value_variables()

    def value_parameters(self) -> list[ca.MX]:
        return self._snapshot.value_parameters()

    def stats(self) -> dict[str, Any]:
        return self._penalty_result.stats()

    def __repr__(self) -> str:
        opti = self._snapshot
        size = f"nx = {opti.nx}, ng = {opti.ng}"
        return f"<OptiSolution: {outcome(self._penalty_result)}, cost {opti.value(opti.f):.6g}, {size}>"

    __str__ = __repr__


def solve(opti: ca.Opti, **options: Any) -> ca.OptiSol:
    """Solve any `casadi.Opti` with this solver, and raise `SolveError` on failure."""
    if not isinstance(opti, ca.Opti):
        raise TypeError(f"solve() takes a casadi.Opti, not {type(opti).__name__}.")
    if type(opti) is ca.Opti:
        # So that stats() and show_infeasibilities() answer. Its solve() stays CasADi's.
        opti.__class__, opti._options = Opti, None
    own = opti._options if isinstance(opti, Opti) else None
    return solve_with(opti, {**(own or {}), **own_options(options)}, accept_limit=False)


def explanation(solution: OptiSolution) -> str:
    """Say why a solve failed, and which constraints it left violated."""
    worst = names.violations(live_view(solution.opti), _NEGLIGIBLE, _VIOLATIONS_SHOWN)
    return explain(solution._penalty_result, worst)


def note_callback(opti: ca.Opti, callback: Any = None) -> None:
    """Keep it where CasADi's own callback() does, but clear it when it is removed."""
    opti._cb = callback


def carry_result(source: ca.Opti | None, target: ca.Opti) -> None:
    """Give `target` this solver's latest result on `source`, or none."""
    target._penalty_result = getattr(source, "_penalty_result", None)


def reporter(opti: ca.Opti, debug: ca.OptiAdvanced | None = None) -> Any:
    """Return what answers for this solver's latest or running solve of any Opti, or else None.

    Given the Opti's `debug`, it has that one's methods too.
    """
    result, iteration = getattr(opti, "_penalty_result", None), getattr(opti, "_penalty_iteration", None)
    if result is None and iteration is None:
        return None
    own = _Reports() if debug is None else _Debug(debug)
    own._penalty_result, own._penalty_iteration = result, iteration
    return own


class _Built:
    """What is kept with an Opti from one solve to the next."""

    def __init__(self, live: ca.OptiAdvanced) -> None:
        self.model, self.solver = OptiModel(live), LastSolver()
        self.without_bounds: OptiModel | None = None


def live_view(opti: ca.Opti) -> ca.OptiAdvanced:
    """Return CasADi's advanced view of this very Opti, where `opti.advanced` is a copy."""
    live = ca.OptiAdvanced(opti)
    # Making the view detaches the callback, which a later solve by CasADi would miss.
    if callback := getattr(opti, "_cb", None):
        live.callback_class(callback)
    return live


def _build(opti: ca.Opti) -> _Built:
    live, built = live_view(opti), getattr(opti, "_penalty_built", None)
    if live.problem_dirty():
        live.bake()
        built = opti._penalty_built = None
    if built is None or not built.model.describes(live):
        built = opti._penalty_built = _Built(live)
    return built


def solve_with(opti: ca.Opti, given: Mapping[str, Any], accept_limit: bool) -> OptiSolution:
    options, built, live = Options.parse(given), _build(opti), live_view(opti)
    x, p, duals = current_values(live)
    if not p.is_regular():
        require_values(live)

    def arguments_of(model: OptiModel) -> dict[str, Any]:
        return {name: from_dm(value) for name, value in model.arguments(x=x, p=p, lam_g=duals).items()}

    model = built.model
    arguments = arguments_of(model)
    if not np.all(arguments["lbx"] <= arguments["ubx"]):
        # Constraints that contradict each other make an infeasible problem, not a malformed call.
        model = built.without_bounds = built.without_bounds or OptiModel(live, detect_bounds=False)
        arguments = arguments_of(model)

    def store(point: Point) -> None:
        live.res({"x": to_dm(point.x), "lam_g": model.duals(p, to_dm(point.lam_x), to_dm(point.lam_g))})

    callback: Any = getattr(opti, "_cb", None)
    iterations = count()

    def observe(point: Point) -> None:
        store(point)
        opti._penalty_iteration = next(iterations)
        try:
            callback.call(opti._penalty_iteration)
        finally:
            opti._penalty_iteration = None

    result = built.solver.solve(
        model.problem, options, observe if callback else None, p=from_dm(p), **arguments
    )
    store(result.point)
    opti._penalty_result = result
    solution = OptiSolution(opti, result)
    if not (result.success or (accept_limit and result.status in LIMITED)):
        raise SolveError(
            f"Solver failed: return_status is '{result.status.value}'. {explanation(solution)}\n"
            "opti.debug.value gives the latest values.",
            solution,
        )
    return solution


def copy_of(opti: ca.Opti, result: Result | None) -> Opti:
    copy = Opti(ca.Opti.copy(opti))
    copy._penalty_result, copy._options, copy._cb = (
        result,
        getattr(opti, "_options", {}),
        getattr(opti, "_cb", None),
    )
    return copy
