"""The two proximal terms that keep steps sane far from a solution. Both vanish with D."""

from __future__ import annotations

import math

import numpy as np

from casadi_penalty import kernel
from casadi_penalty.kernel import Step
from casadi_penalty.sqp import tuning
from casadi_penalty.sqp.workspace import Workspace

_KERNEL = kernel.tuning()


class LevenbergMarquardt:
    """A multiple of the identity added to H, which acts as a trust region."""

    def __init__(self, work: Workspace, maratos: bool) -> None:
        """`maratos` says that θ may cut a short step that is good, so that such a cut says nothing of H."""
        self._work, self._qp, self._telling = work, work.qp, float(maratos)

    def restart(self, cautious: bool) -> None:
        iterate, hessian = self._work.iterate, self._work.functions.hessian
        self._cautious, self._was_cut, self._cost_scale = cautious, False, iterate.cost_scale
        if cautious:
            self._qp.damping = tuning.CAUTIOUS_DAMPING
        elif (
            self._work.has_constraints
            and iterate.multiplier_size == 0
            and np.count_nonzero(hessian) < len(hessian)
        ):
            self._qp.damping = (
                _KERNEL.negligible_damping if iterate.is_square() and tuning.X1 else tuning.BLIND_DAMPING
            )

    def after_step(self, step: Step, length: float) -> None:
        """Fade after a full step. After one was cut, aim the next at a few times what was kept."""
        damping = self._qp.damping
        if length == 1:
            holds = damping * step.square > tuning.HOLDING * step.curvature > 0
            if holds or damping > tuning.LEAST_DAMPING:
                if self._was_cut or self._cautious:
                    damping /= tuning.FIRST_FADE
                else:
                    damping = min(damping / tuning.FADE, self._work.residuals.kkt)
                damping = max(damping, tuning.LEAST_DAMPING ** (3 if holds else 1))
            self._was_cut = False
        elif step.norm > self._telling:
            aim, self._was_cut = tuning.AIM if self._was_cut else tuning.FIRST_AIM, True
            curvature = max(step.curvature / step.square, damping)
            damping = min(_KERNEL.most_damping, damping + curvature * max(aim / length - 1, 0))
        if self._work.iterate.rescaled:
            # The term must not grow when the cost's unit does.
            scale, last = self._work.iterate.cost_scale, self._cost_scale
            if scale < last and damping > _KERNEL.negligible_damping:
                damping = max(_KERNEL.negligible_damping, damping * scale / last)
            self._cost_scale = scale
        self._qp.damping = damping

    def stiffen(self) -> bool:
        """After a failed line search, ask for a much shorter step; return whether there is one to try."""
        self._qp.damping = max(tuning.STIFFER * self._qp.damping, tuning.BLIND_DAMPING)
        return self._qp.damping < tuning.HOPELESS


class DualRegularisation:
    """Stabilised SQP, which keeps the multipliers, and so H, from running wild.

    Dependent constraints leave λ free in the null space of ∇gᵀ, and linearisations far from feasibility ask
    for any λ at all. Each constraint is then shifted by δ (λ̃ − centre), with δ in proportion to D.
    """

    def __init__(self, work: Workspace) -> None:
        self._work = work

    def restart(self, allowed: bool, at_once: bool) -> None:
        # δ over D; None until the multipliers have run wild.
        self._weight = 0.0 if not allowed else tuning.DUAL_WEIGHT if at_once else None
        self._violation, self._waited, self._cost = math.inf, 0, self._work.point.f
        self._pose(False)

    @property
    def was_used(self) -> bool:
        return self._weight is not None

    def after_step(self, step: Step, length: float) -> None:
        if self._weight is None:
            wild = step.multiplier > tuning.WILD_MULTIPLIER * self._work.iterate.cost_range
            if length <= tuning.WILD_CUT and wild:
                self._weight = tuning.DUAL_WEIGHT
                self._pose(True)
            return
        if self._holds_back(step) or self._cycles(step, length):
            self._weight = self._weight / tuning.DUAL_FADE if self._weight > tuning.LEAST_DUAL_WEIGHT else 0.0
            self._waited = 0
        self._pose(False)

    def _pose(self, forget: bool) -> None:
        if self._weight is not None:
            iterate, residual = self._work.iterate, min(1.0, self._work.residuals.kkt)
            iterate.stabilise(
                self._weight * residual / iterate.cost_range, 0 if forget else 1 - residual**0.5
            )
            self._cost = self._work.point.f

    def _holds_back(self, step: Step) -> bool:
        work = self._work
        return _keeps_violation(step) and (
            step.stationarity < work.residuals.largest_violation or work.point.f > self._cost
        )

    def _cycles(self, step: Step, length: float) -> bool:
        if step.initial_violation < self._violation / 2:
            self._violation, self._waited = step.initial_violation, 0
        self._waited += length == 1 and _keeps_violation(step)
        return self._waited >= tuning.DUAL_WAIT


def _keeps_violation(step: Step) -> bool:
    return step.dual_violation > tuning.DUAL_KEPT * (step.initial_violation - step.violation)
