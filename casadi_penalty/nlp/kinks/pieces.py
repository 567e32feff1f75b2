"""The smooth problem that a kinked one equals near a solution, which is what sensitivities differentiate.

Every term is lifted, convex or not. With the active set held fixed, t then follows the leaves that attain it.
"""

from __future__ import annotations

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.generate import generate
from casadi_penalty.nlp.kinks.lifted import Lifting, lift
from casadi_penalty.nlp.kinks.survey import Survey
from casadi_penalty.sqp.result import Result


class Pieces:
    def __init__(self, survey: Survey, codegen: str) -> None:
        self.functions = generate(lift(survey, survey.terms), codegen, "exact")
        self._lifting = Lifting(survey, survey.terms, self.functions)

    def at(self, result: Result, p: Vector) -> tuple[Vector, Vector, Vector]:
        """Return t, the leaves' multipliers, and which leaves are active."""
        lifting, point = self._lifting, result.point
        terms = lifting.terms
        x, _ = lifting.tight(point.x, p)
        lam = np.zeros(len(terms.term)) if result.lam_added is None else result.lam_added
        active = lam != 0
        # A term that was not lifted, or that nothing pushes, follows its foremost leaf.
        loose = np.bincount(terms.term, active) == 0
        leaves = terms.directions[terms.term] * terms.sign * lifting.survey.values(point.x, p)[terms.node]
        order = np.lexsort((-leaves, terms.term))
        bearing = np.zeros(len(lam), bool)
        bearing[order[np.searchsorted(terms.term, np.flatnonzero(loose))]] = True
        lam = lifting.balanced(x, p, np.concatenate([point.lam_g, lam]), bearing)
        return x[len(point.x) :], lam[len(point.g) :], active | bearing
