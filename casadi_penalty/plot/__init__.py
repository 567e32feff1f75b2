"""Pictures of solves and solutions. Each function draws on the axes given, or new ones, and returns them."""

from casadi_penalty.plot.courses import path, trajectories
from casadi_penalty.plot.solves import convergence, iterates, sparsity

__all__ = ["convergence", "iterates", "path", "sparsity", "trajectories"]
