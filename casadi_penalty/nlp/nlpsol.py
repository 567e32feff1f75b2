"""`nlpsol`, with CasADi's signature, inputs, outputs and broadcasting."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import to_dms
from casadi_penalty.model.problem import ARGUMENTS, Problem
from casadi_penalty.nlp.arguments import column, columns, shapes_of
from casadi_penalty.nlp.ipopt_options import own_options
from casadi_penalty.nlp.oracle import DERIVED, GIVEN_AS, derived, stated
from casadi_penalty.nlp.saving import Unsaveable
from casadi_penalty.nlp.sensitivity.lifetime import release_unused
from casadi_penalty.nlp.solver import Solver, Unsolved
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Point, Result

OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_NUMERIC = {float, int, list, np.ndarray, ca.DM}


def nlpsol(name: str, solver: str, nlp: Any, opts: Mapping[str, Any] | None = None) -> Any:
    """Return a solver for `nlp`, as `casadi.nlpsol` does. Any solver but "penalty" is CasADi's own."""
    if solver != "penalty":
        return ca.nlpsol(name, solver, nlp.function if isinstance(nlp, Problem) else nlp, opts or {})
    nlp, derivatives = stated(nlp)
    problem = nlp if isinstance(nlp, Problem) else Problem.from_nlp(nlp)
    return Nlpsol(name, Solver(problem, Options.parse(derivatives | own_options(opts))))


def solver_of(function: Any) -> Solver:
    if not isinstance(function, Nlpsol):
        raise TypeError(
            f'Expected a solver from casadi_penalty.nlpsol(name, "penalty", ...), not {function!r:.60}.'
        )
    return function._calls.solver


class Nlpsol(Unsaveable):
    """A casadi.Function whose numeric calls go straight to the solver, and not through CasADi."""

    def __init__(self, name: str, solver: Solver, result: Result | None = None) -> None:
        self._name, self._calls = name, _Calls(solver)
        self._calls.result = result

    @cached_property
    def this(self) -> Any:
        """The C++ object, which CasADi's bindings look up by this name. Most solvers never need one."""
        from casadi_penalty.nlp.sensitivity.implicit import as_function

        return as_function(
            ca.Function.fix_name(self._name), self._calls.solver, solve=self._calls.solve_one
        ).this

    def __del__(self) -> None:
        if self.__dict__.pop("this", None) is not None:
            release_unused()

    def __copy__(self, memo: Any = None) -> Nlpsol:
        """As in CasADi, a copy of a Function is the same Function."""
        return self

    __deepcopy__ = __copy__

    def __reduce__(self) -> tuple[Any, ...]:
        solver = self._calls.solver
        return _restored, (self._name, solver.problem.function, solver.problem.shapes, solver.options)

    def __call__(self, *positional: Any, **named: Any) -> Any:
        for value in positional or named.values():
            # A casadi.tools structure keeps its matrix in `cat`.
            if type(value) not in _NUMERIC and isinstance(getattr(value, "cat", value), ca.MX | ca.SX):
                return self._call_symbolically(list(positional), named)
        if not positional:
            return self._calls.solve(named)
        if named or len(positional) != len(ARGUMENTS):
            raise RuntimeError(f"Pass {', '.join(ARGUMENTS)} by name, or all of them in order.")
        return tuple(self._calls.solve(dict(zip(ARGUMENTS, positional, strict=True))).values())

    def _call_symbolically(self, positional: list[Any], named: dict[str, Any]) -> Any:
        """A matrix p may also be given as one column."""
        shape = self._calls.solver.problem.shapes.get("p")
        holder: Any = positional if len(positional) > 1 else named
        key: Any = 1 if holder is positional else "p"
        p: Any = holder[key] if holder is positional else named.get("p")
        if shape and (p.shape if isinstance(p, ca.MX | ca.SX) else np.shape(p)) in (
            (shape[0] * shape[1],),
            (shape[0] * shape[1], 1),
        ):
            holder[key] = ca.reshape(p, shape)
        return super().__call__(*positional, **named)

    def stats(self, memory: int = 0) -> dict[str, Any]:
        """Return the statistics of the latest solve, whether it was called for directly or by a graph."""
        if self._calls.result is None:
            raise RuntimeError(f"No stats available: {self._name!r} has no stats until it has been called.")
        return self._calls.result.stats()

    def oracle(self) -> ca.Function:
        """Return the model, (x, p) -> (f, g)."""
        return self._calls.solver.problem.function

    def get_function(self, *name: str) -> Any:
        """Return one of the functions that CasADi's IPOPT has, such as "nlp_jac_g", or else their names."""
        if not name:
            return list(DERIVED)
        if name[0] not in DERIVED:
            raise RuntimeError(f"There is no function {name[0]!r}; there are {', '.join(DERIVED)}.")
        options = self._calls.solver.options
        if (given := options.derivatives.get(GIVEN_AS.get(name[0], ""))) is not None:
            return given
        return derived(self.oracle().expand() if options.expand else self.oracle(), name[0])

    def has_function(self, name: str) -> bool:
        return name in DERIVED

    def generate_dependencies(self, fname: str, opts: Mapping[str, Any] | None = None) -> str:
        """Write the model and its derivatives as C. `nlpsol` takes the compiled library, as CasADi's does."""
        generator = ca.CodeGenerator(fname, opts or {})
        generator.add(self.oracle())
        for name in DERIVED:
            if name != "nlp_hess_l" or self._calls.solver.functions.second_order:
                generator.add(_named(self.get_function(name), name))
        return generator.generate()


def _named(function: ca.Function, name: str) -> ca.Function:
    """A library's functions are found by name, and their inputs and outputs are checked by name too."""
    names = [[own.replace(":", "_") for own in side] for side in DERIVED[name]]
    if function.name() == name and [function.name_in(), function.name_out()] == names:
        return function
    inputs = function.mx_in()
    return ca.Function(name, inputs, function.call(inputs), *names)


def _restored(name: str, function: ca.Function, shapes: Any, options: Options) -> Nlpsol:
    return Nlpsol(name, Solver(replace(Problem.from_nlp(function), shapes=shapes), options))


class _Calls:
    """Numeric calls. A graph holds this, and not the Nlpsol, which would then hold itself alive."""

    def __init__(self, solver: Solver) -> None:
        problem = solver.problem
        self.solver = solver
        self.result: Result | None = None
        self._shapes = shapes_of(problem)
        self._callback = adapt_callback(solver.options.iteration_callback, problem)

    def solve(self, given: Mapping[str, Any]) -> dict[str, ca.DM]:
        arguments, solves = {}, 1
        for key, value in given.items():
            if key not in self._shapes:
                raise RuntimeError(f"Unknown argument {key!r}; the arguments are {', '.join(ARGUMENTS)}.")
            value = arguments[key] = columns(key, value, self._shapes[key])
            if type(value) is np.ndarray and value.ndim == 2:
                solves = max(solves, value.shape[1])
        if solves == 1:
            result = self.solve_one(arguments)
            return _outputs(result.point, result.lam_p, self.solver.problem)
        answers = []
        for k in range(solves):
            result = self.solve_one({key: column(key, value, k, solves) for key, value in arguments.items()})
            answers.append(_outputs(result.point, result.lam_p, self.solver.problem))
        return {key: ca.horzcat(*(answer[key] for answer in answers)) for key in OUTPUTS}

    def solve_one(self, arguments: dict[str, Any]) -> Result:
        try:
            self.result = result = self.solver.solve(**arguments, callback=self._callback)
        except Unsolved as error:
            self.result = error.result
            raise
        return result


def _outputs(point: Point, lam_p: Any, problem: Problem) -> dict[str, ca.DM]:
    x, f, g, lam_x, lam_g, lam_p = to_dms((point.x, np.array([point.f]), *point[2:], lam_p))
    outputs = {"x": x, "f": f, "g": g, "lam_x": lam_x, "lam_g": lam_g, "lam_p": lam_p}
    if "p" in problem.shapes:
        outputs["lam_p"] = ca.reshape(outputs["lam_p"], problem.shapes["p"])
    return outputs


def adapt_callback(callback: Any, problem: Problem) -> Callable[[Point], Any] | None:
    """A CasADi callback takes the solver's outputs, and may leave any of them empty."""
    if not isinstance(callback, ca.Function):
        return callback
    if callback.n_in() != len(OUTPUTS) or callback.n_out() != 1:
        raise RuntimeError(f"iteration_callback must take {', '.join(OUTPUTS)} and return one number.")

    def call(point: Point) -> bool:
        values = _outputs(point, np.zeros(problem.n_parameters), problem).values()
        return (
            float(callback.call([v if callback.nnz_in(k) else ca.DM() for k, v in enumerate(values)])[0]) != 0
        )

    return call
