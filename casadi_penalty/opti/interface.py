"""casadi.Opti with this solver behind it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import from_dm, to_dm
from casadi_penalty.nlp.failure import LIMITED, SolveError, explain, listing, outcome
from casadi_penalty.nlp.ipopt_options import own_options
from casadi_penalty.nlp.nlpsol import Nlpsol
from casadi_penalty.nlp.reuse import LastSolver
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.opti import names
from casadi_penalty.opti.function import to_function
from casadi_penalty.opti.program import OptiModel, current_values, needs_every_row, require_values
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result

_VIOLATIONS_SHOWN = 5
# Smaller violations are not why a solve failed.
_NEGLIGIBLE = 1e-8

# What an Opti holds in Python, beside the C++ object. A copy needs them all.
_CARRIED = ("_options", "_patched_options", "_cb", "_penalty_result", "_penalty_start")


class _Start(NamedTuple):
    """What the latest solve was given."""

    options: Options
    x: ca.DM
    p: ca.DM
    lam_g: ca.DM


class _Reports:
    """The methods that CasADi answers by asking its own solver."""

    # None when CasADi's solver ran last.
    _penalty_result: Result | None = None
    _penalty_start: _Start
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
    """After a solve of ours, this answers for a solver of all the rows of opti.g, as CasADi's would be."""

    def __init__(self, copy: ca.Opti, source: ca.Opti | None = None) -> None:
        super().__init__(copy)
        carry(copy if source is None else source, self)
        self._penalty_iteration = getattr(source, "_penalty_iteration", None)

    @cached_property
    def _model(self) -> OptiModel:
        return OptiModel(self, detect_bounds=False)

    def _casadi_solver(self) -> ca.Function:
        if self._penalty_result is None:
            return super()._casadi_solver()
        return Nlpsol(
            "solver", Solver(self._model.problem, self._penalty_start.options), self._penalty_result
        )

    def arg(self) -> dict[str, ca.DM]:
        if self._penalty_result is None:
            return super().arg()
        _, x, p, lam_g = self._penalty_start
        given = self._model.arguments(x=x, p=p, lam_g=lam_g) | {"p": p}
        return {name: given[name] for name in ("lam_g0", "lbg", "p", "ubg", "x0")}

    def res(self, *values: Any) -> Any:
        if values or self._penalty_result is None:
            return super().res(*values)
        found = super().res()
        f, g = self._model.problem.function(found["x"], p := self._penalty_start.p)
        lam_p = -self._casadi_solver().get_function("nlp_grad")(found["x"], p, 1, found["lam_g"])[-1]
        return found | {"f": f, "g": g, "lam_x": 0 * found["x"], "lam_p": lam_p}


class Opti(_Reports, ca.Opti):
    """A `casadi.Opti` that solves with this package unless `solver` names one of CasADi's."""

    # None when a solver of CasADi's is chosen.
    _options: Mapping[str, Any] | None = {}

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Given an Opti, as by `copy.deepcopy`, CasADi shares its problem.
        carry(next(iter(arguments), None), self)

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
        """As CasADi's. With `status` there is one more output, which is 0 or 1 if the solve succeeded."""
        if self._options is None:
            if status:
                raise RuntimeError("Only the solver 'penalty' can return its status from to_function.")
            return super().to_function(name, *signature)
        options, built, live = Options.parse(self._options), _build(self), live_view(self)
        return to_function(
            live, built.model(live, not needs_every_row(options)), options, name, signature, status
        )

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
        return copy_of(self)

    @property
    def debug(self) -> ca.OptiAdvanced:
        """A copy that answers `value`, `stats` and `show_infeasibilities`, after a failure too."""
        return _Debug(self._debug(), self)

    advanced = debug


class OptiSolution(ca.OptiSol):
    """What `Opti.solve` returns. Later changes to the Opti do not affect it."""

    def __init__(self, opti: ca.Opti, result: Result) -> None:
        # CasADi's own class cannot be made from Python, so every one of its methods is replaced.
        self._snapshot, self._penalty_result = copy_of(opti), result

    def __copy__(self, memo: Any = None) -> OptiSolution:
        return self

    __deepcopy__ = __copy__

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
        size = f"{opti.nx} variables, {opti.ng} constraints"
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


def carry(source: Any, target: ca.Opti) -> None:
    """Give a copy its original's solver, callback and latest result."""
    for name in _CARRIED:
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))


def forget_result(opti: ca.Opti) -> None:
    opti._penalty_result = None


def reporter(opti: ca.Opti, debug: ca.OptiAdvanced | None = None) -> Any:
    """Return what answers for this solver's latest or running solve of any Opti, or else None.

    Given the Opti's `debug`, it has that one's methods too.
    """
    result, iteration = getattr(opti, "_penalty_result", None), getattr(opti, "_penalty_iteration", None)
    if result is None and iteration is None:
        return None
    if debug is not None:
        return _Debug(debug, opti)
    own = _Reports()
    own._penalty_result, own._penalty_iteration = result, iteration
    return own


class _Built:
    """What is kept with an Opti from one solve to the next."""

    def __init__(self, live: ca.OptiAdvanced) -> None:
        self.solver, self._models = LastSolver(), dict[bool, OptiModel]()
        # Holding the nodes keeps their addresses from being used again.
        self._nodes = live.f, live.g, live.x, live.p

    def model(self, live: ca.OptiAdvanced, detect_bounds: bool) -> OptiModel:
        if detect_bounds not in self._models:
            self._models[detect_bounds] = OptiModel(live, detect_bounds)
        return self._models[detect_bounds]

    def describes(self, live: ca.OptiAdvanced) -> bool:
        """Whether the Opti has not been baked again since it was read."""
        now = live.f, live.g, live.x, live.p
        return all(hash(old) == hash(new) for old, new in zip(self._nodes, now, strict=True))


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
    if built is None or not built.describes(live):
        built = opti._penalty_built = _Built(live)
    return built


def solve_with(opti: ca.Opti, given: Mapping[str, Any], accept_limit: bool) -> OptiSolution:
    options, built, live = Options.parse(given), _build(opti), live_view(opti)
    model = built.model(live, not needs_every_row(options))
    x, p, duals = current_values(live)
    if not p.is_regular():
        require_values(live)

    def arguments_of(model: OptiModel) -> dict[str, Any]:
        return {name: from_dm(value) for name, value in model.arguments(x=x, p=p, lam_g=duals).items()}

    arguments = arguments_of(model)
    if not np.all(arguments["lbx"] <= arguments["ubx"]):
        # Constraints that contradict each other make an infeasible problem, not a malformed call.
        model = built.model(live, detect_bounds=False)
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
    opti._penalty_result, opti._penalty_start = result, _Start(options, x, p, duals)
    solution = OptiSolution(opti, result)
    if not (result.success or (accept_limit and result.status in LIMITED)):
        raise SolveError(
            f"Solver failed: return_status is '{result.status.value}'. {explanation(solution)}\n"
            "opti.debug.value gives the latest values.",
            solution,
        )
    return solution


def copy_of(opti: ca.Opti) -> Opti:
    copy = Opti(ca.Opti.copy(opti))
    carry(opti, copy)
    return copy
