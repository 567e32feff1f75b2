"""A model is solved as it is written until a convex kink holds the iterates up, and lifted from then on.

A smooth model pays nothing for this until its steps are cut, and then only for one look at its operations.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.nlp.arguments import Arguments
from casadi_penalty.nlp.formulations import AsWritten, Formulation
from casadi_penalty.nlp.kinks import naming
from casadi_penalty.nlp.kinks.formulation import Lifted
from casadi_penalty.nlp.kinks.survey import Survey, survey
from casadi_penalty.nlp.pairs.minima import AsProducts, vanishing_minima
from casadi_penalty.sqp import tuning

# The formulations that are kept, for parameters or bounds that switch kinks on and off.
_KEPT = 4


class Kinks:
    """What a solver knows of its model's kinks."""

    def __init__(self, written: AsWritten) -> None:
        self.written = written
        self._forms: dict[tuple[type, bytes], Formulation] = {}
        self.are_lifted = False

    @cached_property
    def survey(self) -> Survey | None:
        return survey(self.written.functions)

    def first_form(self, watch: Watch) -> Formulation:
        """Return the formulation with which a solve begins."""
        found = self.survey if self.written.functions.may_have_pairs else None
        if found is not None and (chosen := vanishing_minima(found, watch.given)).any():
            return self._form(AsProducts, chosen)
        return self.lifted(watch) if self.are_lifted and watch.convex.any() else self.written

    def lifted(self, watch: Watch) -> Formulation:
        assert self.survey is not None
        self.are_lifted = True
        return self._form(Lifted, np.isin(self.survey.terms.roots, self.survey.kinks[watch.convex]))

    def _form(self, kind: type, chosen: Any) -> Formulation:
        key = kind, chosen.tobytes()
        self._forms[key] = form = self._forms.pop(key, None) or kind(self.written, self.survey, chosen)
        if len(self._forms) > _KEPT:
            del self._forms[next(iter(self._forms))]
        return form

    def named_at(self, x: Vector, watch: Watch, lifted: bool) -> str:
        """Say which kinks, steps or tables may hold a solve up at x."""
        tables = naming.linear_tables(self.written.problem)
        if self.survey is None:
            return tables
        harmless = set(self.survey.kinks[watch.convex].tolist()) if lifted else set()
        return naming.kinks_at(self.survey, x, watch.given.p, harmless) + tables


class Watch:
    """Sees the cut steps of one solve."""

    _cuts = _strikes = 0
    _sides: Vector | None = None

    def __init__(self, kinks: Kinks, values: tuple[Any, ...]) -> None:
        self._kinks, self._values = kinks, values

    @cached_property
    def given(self) -> Arguments:
        return Arguments.of(self._kinks.written.problem, self._values)

    @cached_property
    def convex(self) -> Any:
        found = self._kinks.survey
        return np.zeros(0, bool) if found is None else found.convex(self.given)

    def __call__(self, x: Vector) -> bool:
        """Whether the kinks should be lifted, now that a step to x was cut."""
        self._cuts += 1
        self._strikes += self._cuts >= tuning.FIRST_KINK_LOOK and self.met(x)
        return self._strikes >= tuning.KINK_STRIKES

    def met(self, x: Vector) -> bool:
        """Whether x is on a convex kink, or across one from the last point that was looked at."""
        if (found := self._kinks.survey) is None or not self.convex.any():
            return False
        given, before = self.given, self._sides
        if before is None:
            before = found.sides(np.clip(given.x0, given.lbx, given.ubx), given.p)
        self._sides = found.sides(x, given.p)
        return bool((self._sides * before <= 0)[self.convex].any())
