"""What the solver sees of a model: five quantities, evaluated in place on preallocated buffers."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Indices, Vector
from casadi_penalty.codegen.graph import Flat
from casadi_penalty.model.problem import Problem


class Pattern(NamedTuple):
    """Compressed columns: column j owns the entries from start[j] to start[j + 1]."""

    start: Indices
    row: Indices

    @classmethod
    def of(cls, sparsity: ca.Sparsity) -> Pattern:
        return cls(np.array(sparsity.colind(), np.int32), np.array(sparsity.row(), np.int32))

    def sparsity(self, rows: int) -> ca.Sparsity:
        return ca.Sparsity(rows, len(self.start) - 1, self.start.tolist(), self.row.tolist())


class Source(NamedTuple):
    text: str
    flags: tuple[str, ...]


class Steps(NamedTuple):
    """What real-time steps ask of a model. They take all five quantities from `evaluate_hessian`."""

    # The rows of g whose convex curvature a Gauss–Newton Hessian keeps.
    curved: Indices
    # Whether `standalone` must be able to write the model out.
    portable: bool = False


class Functions(ABC):
    """Write `x`, `p` and `lam`, call `prepare` if `p` has changed, evaluate, and read the outputs.

    The Hessian is the lower triangle of that of f + lamᵀg if `curvature` is "exact", or its "gauss-newton"
    approximation, or whatever the user has "given". For "bfgs" only its pattern exists.
    """

    # f and g; ∇f and ∇g; and the Hessian along with ∇f and ∇g, whose work it shares.
    evaluate_values: Callable[[], object]
    evaluate_gradients: Callable[[], object]
    evaluate_hessian: Callable[[], object]

    def __init__(
        self, problem: Problem, jacobian: Pattern, hessian: Pattern, curvature: str, spare_inputs: int = 0
    ) -> None:
        n, m = problem.n, problem.m
        self.problem, self.curvature, self.second_order = problem, curvature, curvature != "bfgs"
        self.jacobian_pattern, self.hessian_pattern = jacobian, hessian
        self.inputs = np.zeros(n + 1 + m + problem.n_parameters + spare_inputs)
        self.x, cost_weight, self.lam, self.p, _ = _split(self.inputs, n, 1, m, problem.n_parameters)
        cost_weight[0] = 1
        self.outputs = np.zeros(1 + m + n + len(jacobian.row) + self.second_order * len(hessian.row))
        self.f, self.g, self.gradient, self.jacobian, self.hessian = _split(
            self.outputs, 1, m, n, len(jacobian.row)
        )
        self.compiled = False
        # If the model was flattened: that it has no kink or step, or else its graph, in which to find them.
        self.smooth = False
        self.flat: Flat | None = None
        # Whether some row has the form of a complementarity condition.
        self.may_have_pairs = False

    @cached_property
    def jacobian_sparsity(self) -> ca.Sparsity:
        return self.jacobian_pattern.sparsity(self.problem.m)

    @cached_property
    def hessian_sparsity(self) -> ca.Sparsity:
        return self.hessian_pattern.sparsity(self.problem.n)

    @property
    def interpreted(self) -> bool:
        """Whether some of each evaluation runs without compiled code."""
        return not self.compiled

    @abstractmethod
    def prepare(self) -> None:
        """Evaluate whatever depends on `p` alone."""

    @abstractmethod
    def source(self) -> Source | None:
        """Return the model as C, or None for one large flat graph. Raise CompileError if it has no C form."""

    @abstractmethod
    def use(self, library: ctypes.CDLL) -> None:
        """Evaluate through the library compiled from `source()` from now on."""

    @abstractmethod
    def compile_seconds(self) -> float:
        """Estimate how long compiling takes."""


def _split(array: Vector, *sizes: int) -> list[Vector]:
    views, start = [], 0
    for size in sizes:
        views.append(array[start : start + size])
        start += size
    return [*views, array[start:]]
