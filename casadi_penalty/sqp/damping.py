"""What is added to H where it is flat or indefinite. All of it is on the scaled problem."""

from __future__ import annotations

import numpy as np

from casadi_penalty.kernel import Step
from casadi_penalty.sqp.workspace import Workspace

# The proximal term: at its least, too small to matter, when H lacks the constraints' curvature, at the start
# of a cautious attempt, and at its most.
_LEAST = 1e-11
NEGLIGIBLE = 1e-10
_BLIND = 1e-3
_CAUTIOUS = 1.0
_MOST = 1e12
# Clipping leaves flat directions. They get this times D, and more where no constraint bounds a step.
_FLOOR, _UNCONSTRAINED_FLOOR = 1e-6, 1.0
# By how much the share of the clipping, and the shift, change at a time.
_FACTOR = 4
# A scaled step that is too long to be cut for the Maratos effect alone.
_LONG = 1
# After one cut, and after several in a row, the next step aims at what was kept over this share.
_FIRST_AIM, _AIM = 0.25, 0.5
# The proximal term falls by the first factor after one full step, and by the second after more.
_FIRST_FADE, _FADE = 3, 10
# The share of dᵀHd from which the proximal term holds a step back.
_HOLDING = 0.25
# After a failed line search the proximal term rises by this factor, up to the second number.
_STIFFER, _HOPELESS = 1e3, 1e8
# After a failed subproblem it rises by this factor; a first such term, or shift, is this share of H.
_STRONGER, _FIRST_SHARE = 100, 1e-6
_LEAST_SHARE, _LEAST_SHIFT = 1e-8, 1e-12


class Damping:
    """A proximal term on all variables, a share of the eigenvalue clipping, and a shift for large blocks.

    Clipping a block adds far more curvature than the constrained problem lacks, which would make
    convergence linear. So its share falls after each full step, and rises when the inertia is wrong.
    """

    def __init__(self, work: Workspace, maratos: bool) -> None:
        """`maratos` says that θ may cut a short step that is good, so that such a cut says nothing of H."""
        self._work, self._qp = work, work.qp
        self.proximal = NEGLIGIBLE
        self._share = 1.0
        self._shift = self._cost_scale = 0.0
        self._clipped = False
        self._telling = _LONG if maratos else 0
        self._was_cut = self._cautious = False

    def start(self, cautious: bool) -> None:
        functions, self._cautious = self._work.functions, cautious
        if cautious:
            self.proximal = _CAUTIOUS
        elif (
            self._work.iterate.multiplier_size == 0
            and len(functions.g)
            and np.count_nonzero(functions.hessian) < len(functions.hessian)
        ):
            self.proximal = _BLIND

    def follow_units(self) -> None:
        """Keep the proximal term from growing when the cost's unit does."""
        scale = self._work.iterate.cost_scale
        if scale < self._cost_scale and self.proximal > NEGLIGIBLE:
            self.proximal = max(NEGLIGIBLE, self.proximal * scale / self._cost_scale)
        self._cost_scale = scale

    def after_step(self, step: Step, length: float) -> None:
        """Fade after a full step. After one was cut, aim the next at a few times what was kept."""
        if length == 1:
            # It goes below its usual least only where it holds the step back.
            holds = self.proximal * step.square > _HOLDING * step.curvature > 0
            if holds or self.proximal > _LEAST:
                self._fade(_LEAST**3 if holds else _LEAST)
            self._was_cut = False
            if self._share > _LEAST_SHARE:
                self._share /= _FACTOR
        elif step.norm > self._telling:
            aim, self._was_cut = _AIM if self._was_cut else _FIRST_AIM, True
            self._share = min(1.0, self._share * _FACTOR)
            curvature = max(step.curvature / step.square, self.proximal)
            self.proximal = min(_MOST, self.proximal + curvature * max(aim / length - 1, 0))

    def _fade(self, least: float) -> None:
        if self._was_cut or self._cautious:
            self.proximal = max(least, self.proximal / _FIRST_FADE)
        else:
            self.proximal = max(least, min(self.proximal / _FADE, self._work.residuals.distance))

    def stiffen(self) -> bool:
        """After a failed line search, ask for a much shorter step; return whether there is one to try."""
        self.proximal = max(_STIFFER * self.proximal, _BLIND)
        return self.proximal < _HOPELESS

    def lift(self) -> None:
        """Give the subproblem the true H, with the proximal term alone."""
        self._qp.restore_hessian()
        self._qp.proximal = self.proximal

    def convexify(self) -> None:
        qp, work = self._qp, self._work
        self._clipped = qp.convexify(self._share)
        if self._clipped:
            floor = _FLOOR if len(work.functions.g) else _UNCONSTRAINED_FLOOR
            qp.proximal = max(qp.proximal, floor * min(1.0, work.residuals.distance))

    def strengthen(self, indefinite: bool) -> bool:
        """Add more after the subproblem has failed; return whether there was more to add."""
        qp = self._qp
        if indefinite and self._clipped and self._share < 1:
            self._share = min(1.0, self._share * _FACTOR)
            qp.convexify(self._share)
        elif indefinite and qp.has_loose_variables:
            first = max(self._shift / _FACTOR, _FIRST_SHARE * self._work.iterate.hessian_size, _LEAST_SHIFT)
            qp.shift = self._shift = _FACTOR * qp.shift or first
        else:
            qp.proximal = self.proximal = max(_STRONGER * qp.proximal, _FIRST_SHARE)
        return qp.proximal < _MOST and qp.shift < _MOST**2
