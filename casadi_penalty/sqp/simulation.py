"""A simulated start: the guess, with every variable that an equality row determines worked out from it."""

from __future__ import annotations

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.sqp.workspace import Workspace

# The Jacobian is sampled at two seeded points this far from the guess, in the variables' own sizes.
_SAMPLE_DISTANCE = 0.1


class Simulation:
    """Finds the recursion from the sparsity and two samples of the Jacobian; see kernel/simulation/."""

    def __init__(self, work: Workspace, guess: Vector) -> None:
        self._work, self._guess = work, guess
        first, second = self._sample(0), self._sample(1)
        self._substitution = kernel.Substitution(work.iterate, first, second)

    def _sample(self, seed: int) -> Vector:
        work, guess = self._work, self._guess
        lower, upper = work.iterate.lbx, work.iterate.ubx
        reach = _SAMPLE_DISTANCE * np.minimum(np.where(guess == 0, 1, np.abs(guess)), upper - lower)
        move = reach * np.random.default_rng(seed).uniform(0.5, 1, len(guess))
        work.functions.x[:] = np.where(guess + move <= upper, guess + move, guess - move)
        work.evaluate_values()
        work.evaluate_gradients()
        return work.functions.jacobian.copy()

    def from_start(self, start: Vector) -> Vector | None:
        """Return None if there is nothing to work out."""
        work, substitution = self._work, self._substitution
        if substitution.empty:
            return None
        work.functions.x[:] = start
        substitution.start()
        while True:
            work.qp.poll()
            work.evaluate_values()
            if work.calls.exception is None:
                work.evaluate_gradients()
            if substitution.sweep() if work.calls.exception is None else not substitution.retreat():
                break
        return None if np.array_equal(work.functions.x, self._guess) else work.functions.x.copy()

    def from_middle(self) -> Vector | None:
        """Start with each variable that is left free at the middle of its bounds, where it has two."""
        lower, upper = self._work.iterate.lbx, self._work.iterate.ubx
        boxed = np.isfinite(upper - lower) & (self._substitution.row_of < 0)
        start = self._guess.copy()
        start[boxed] = (lower[boxed] + upper[boxed]) / 2
        return None if np.allclose(start, self._guess) else self.from_start(start)
