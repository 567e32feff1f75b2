"""H of (3.1): the Lagrangian's own Hessian, or BFGS. Either one also takes the solver to the trial point."""

from __future__ import annotations

from casadi_penalty import kernel
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.workspace import Workspace


class Exact:
    is_guess = False

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.exact = work.functions.curvature == "exact"
        self._evaluate = work.evaluate_hessian
        self._loaded = False

    def start(self) -> bool:
        return self.advance(False)

    def advance(self, likely_last: bool) -> bool:
        """Accept the trial point, unless its gradients do not exist. The last iterate needs no Hessian."""
        work = self._work
        loaded = not likely_last and self._evaluate()
        if not (loaded or work.evaluate_gradients()):
            return False
        work.iterate.accept(loaded)
        self._loaded = loaded
        return True

    def load(self) -> None:
        """Make sure that the subproblem holds H at the current iterate."""
        if not self._loaded:
            if not self._evaluate():
                self._work.functions.hessian.fill(0)
            self._work.iterate.load_hessian()
            self._loaded = True

    def load_true(self) -> None:
        """The same, with nothing standing in for H."""
        self.load()

    def reload(self) -> None:
        """Note that the multipliers have changed."""
        self._loaded = False

    def forget(self) -> bool:
        return False


class Hybrid(Exact):
    """Far from a solution, the cost's own Hessian stands in for an indefinite H: Gauss–Newton, in a fit.

    The rest of H couples each parameter with every state, through the multipliers of a model that is still
    wrong, and no clipping makes that a good guide.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._evaluate = self._evaluate_either
        self._may_stand_in = self._stands_in = False

    @staticmethod
    def suits(work: Workspace) -> bool:
        """Whether a few variables touch all the rest, as the parameters of a fit do."""
        problem = work.functions.problem
        return problem.m > 0 and 0 < work.qp.hubs * tuning.EXACT_BLOCK <= problem.n

    def start(self) -> bool:
        work = self._work
        self._may_stand_in = self._stands_in = False
        started = super().start()
        # Given multipliers are to be trusted. With none, H is now the cost's, and may be 0.
        self._may_stand_in = not work.point.lam_g.any() and work.iterate.hessian_size > 0
        return started

    def advance(self, likely_last: bool) -> bool:
        qp = self._work.qp
        if self._stands_in:
            self._may_stand_in, qp.proved_convex = not qp.convexified, False
        is_far = self._may_stand_in and qp.step.norm >= tuning.FAR_STEP
        self._stands_in &= is_far
        qp.may_convexify = self._stands_in or not is_far
        return super().advance(likely_last)

    def load_true(self) -> None:
        if self._stands_in:
            self._stands_in = self._loaded = False
        self.load()

    def forget(self) -> bool:
        """Change to the cost's Hessian if the subproblem has declined H, and back for good if that fails."""
        qp = self._work.qp
        if self._stands_in:
            self._may_stand_in = self._stands_in = qp.proved_convex = False
        elif qp.may_convexify:
            return False
        else:
            self._stands_in = qp.may_convexify = True
        self._loaded = False
        return True

    def _evaluate_either(self) -> bool:
        if not self._stands_in:
            return self._work.evaluate_hessian()
        lam = self._work.functions.lam
        kept, lam[:] = lam.copy(), 0
        try:
            return self._work.evaluate_hessian()
        finally:
            lam[:] = kept


class Bfgs:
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


def hessian_for(work: Workspace) -> Hessian:
    if not work.functions.second_order:
        return Bfgs(work)
    return Hybrid(work) if work.functions.curvature == "exact" and Hybrid.suits(work) else Exact(work)
