"""H of (3.1): the Lagrangian's own Hessian, or BFGS. Either one also takes the solver to the trial point."""

from __future__ import annotations

from casadi_penalty import kernel
from casadi_penalty.sqp.workspace import Workspace


class Exact:
    is_guess = False

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.exact = work.functions.curvature == "exact"
        self._loaded = False

    def start(self) -> bool:
        return self.advance(False)

    def advance(self, likely_last: bool) -> bool:
        """Accept the trial point, unless its gradients do not exist. The last iterate needs no Hessian."""
        work = self._work
        loaded = not likely_last and work.evaluate_hessian()
        if not (loaded or work.evaluate_gradients()):
            return False
        work.iterate.accept(loaded)
        self._loaded = loaded
        return True

    def load(self) -> None:
        """Make sure that the subproblem holds H at the current iterate."""
        if not self._loaded:
            if not self._work.evaluate_hessian():
                self._work.functions.hessian.fill(0)
            self._work.iterate.load_hessian()
            self._loaded = True

    def reload(self) -> None:
        """Note that the multipliers have changed."""
        self._loaded = False

    def forget(self) -> bool:
        return False


class Bfgs:
    exact = False

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._matrix = kernel.QuasiNewton(work.iterate)
        # Whether the matrix has yet to see a step.
        self.is_guess = True

    def start(self) -> bool:
        if not self._work.evaluate_gradients():
            return False
        self._work.iterate.accept(False)
        self._matrix.reset()
        self.is_guess = True
        return True

    def advance(self, likely_last: bool) -> bool:
        if not self._work.evaluate_gradients():
            return False
        self._matrix.remember()
        self._work.iterate.accept(False)
        self._matrix.update()
        self.is_guess = False
        return True

    def load(self) -> None:
        """The matrix is always current."""

    def reload(self) -> None:
        """The matrix learns of new multipliers with the next step."""

    def forget(self) -> bool:
        """Start again from the identity; return whether that changes anything."""
        self._matrix.reset()
        had_learnt, self.is_guess = not self.is_guess, True
        return had_learnt


Hessian = Exact | Bfgs
