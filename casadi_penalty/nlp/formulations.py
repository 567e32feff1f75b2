"""The forms in which the driver runs a problem. Each maps a start to its own problem, and points back."""

from __future__ import annotations

from typing import Any, Protocol

from casadi_penalty.codegen.generate import AutoCompiler, compiled_if_asked, generate
from casadi_penalty.codegen.given import with_given
from casadi_penalty.model.problem import Problem
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.audit import Audit
from casadi_penalty.nlp.pairs.finding import Finder
from casadi_penalty.sqp.engine import Engine
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.outcome import Candidate, Kind
from casadi_penalty.sqp.result import Point


class Formulation(Protocol):
    # Whether the cost is ignored.
    restoring: bool

    @property
    def smooth(self) -> AsWritten:
        """The problem that is run."""

    def forward(self, start: Any) -> tuple[Any, ...]:
        """Return the smooth problem's arguments, given the user's."""

    def back(self, found: Candidate, start: Any) -> Candidate:
        """Return a point of the smooth problem as what it is in the user's."""

    def view(self, point: Point) -> Point:
        """Return an iterate as a callback should see it."""


class AsWritten:
    """A problem with its functions and its engine."""

    restoring = False

    def __init__(self, problem: Problem, options: Options, lam_p: bool) -> None:
        self.problem, self.options, self.lam_p = problem, options, lam_p
        hessian = "bfgs" if (options.hessian, options.rule) == ("auto", "paper") else options.hessian
        if given := options.derivatives:
            own = with_given(problem, given, -1 if options.maximise else 1, hessian)
            functions = compiled_if_asked(own, options.codegen)
        else:
            functions = generate(problem, options.codegen, hessian, options.expand)
        self.functions = functions
        self._compiler = AutoCompiler(functions) if options.codegen == "auto" else None
        self.finder = Finder.of(problem) if functions.may_have_pairs else None
        self.engine, self.audit = Engine(functions, options), Audit(functions, options, lam_p)

    @property
    def smooth(self) -> AsWritten:
        return self

    def forward(self, start: Any) -> tuple[Any, ...]:
        return start

    def back(self, found: Candidate, start: Any) -> Candidate:
        return found

    def view(self, point: Point) -> Point:
        return point

    def take_effort(self) -> dict[str, float]:
        """A solve has ended: return what it spent here."""
        effort = self.engine.work.calls.take_effort()
        if self._compiler is not None:
            self._compiler.after_solve(
                effort["t_wall_nlp_fg"] + effort["t_wall_nlp_jac_fg"] + effort["t_wall_nlp_hess_l"]
            )
        return effort


class Stage:
    """Another formulation under limits of its own. Only the last stage's are as good as the user's."""

    def __init__(self, inner: Formulation, written: AsWritten, arguments: Arguments, is_last: bool) -> None:
        self.smooth, self.view, self._inner, self._written = inner.smooth, inner.view, inner, written
        self.restoring, self._arguments, self._is_last = inner.restoring, arguments, is_last

    def forward(self, start: Arguments) -> Arguments:
        return self._arguments

    def back(self, found: Candidate, start: Arguments) -> Candidate:
        if self._is_last:
            return self._inner.back(found, start)
        x, lam_g = found.point.x[: len(start.x0)], found.point.lam_g[: len(start.lbg)]
        own = start._replace(x0=x, lam_g0=lam_g)
        return self._written.engine.measure(own, continues=self.smooth is self._written)


class Restoration:
    """Feasibility restoration: another formulation without its cost."""

    restoring = True

    def __init__(self, inner: Formulation, written: AsWritten) -> None:
        self.smooth, self.view, self._inner, self._written = inner.smooth, inner.view, inner, written

    def forward(self, start: Arguments) -> tuple[Any, ...]:
        return self._inner.forward(start._replace(lam_g0=0 * start.lam_g0))

    def back(self, found: Candidate, start: Arguments) -> Candidate:
        own = self._written.engine.measure(start._replace(x0=found.point.x[: len(start.x0)]))
        return own._replace(kind=Kind.INFEASIBLE) if found.kind is Kind.INFEASIBLE else own
