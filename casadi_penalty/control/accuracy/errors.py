"""All that is known of how far a trajectory is from the continuous problem's optimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.control.accuracy.gain import Gain
from casadi_penalty.control.accuracy.structure import Structure
from casadi_penalty.control.accuracy.violation import Violations, path_rows
from casadi_penalty.control.statement.switches import Switch
from casadi_penalty.control.trajectory import Trajectory


class Doubts(NamedTuple):
    """The switches over which the program may differ from the model."""

    # They jump where the path meets them, and the time of that is no unknown yet. Or they saturate a control.
    unpinned: frozenset[Switch] = frozenset()
    # The path is on the wrong side for their level.
    disagreeing: frozenset[Switch] = frozenset()
    # The path stays along their boundary, and the other level would be better: at these times of the scan.
    sliding: tuple[tuple[Switch, Vector], ...] = ()
    # Of the unpinned: the dynamics on both sides drive the path to their boundary, which is a sliding mode.
    attracting: frozenset[Switch] = frozenset()

    @property
    def switches(self) -> frozenset[Switch]:
        return self.unpinned | self.disagreeing | frozenset(dict(self.sliding))


class Errors(NamedTuple):
    """The dicts are by phase, and their arrays by interval."""

    dynamics: dict[int, Vector]
    violations: dict[int, Violations]
    structures: dict[int, Structure]
    doubts: Doubts
    # What smoothing leaves.
    blur: float
    # Whether the cost was checked, and what came of that: None if it is unknown.
    is_checked: bool = False
    gain: Gain | None = None

    @property
    def dynamic(self) -> float:
        return float(max(own.max() for own in self.dynamics.values()))

    @property
    def accumulated(self) -> float:
        return float(sum(own.sum() for own in self.dynamics.values()))

    @property
    def violation(self) -> float:
        return float(max(own.amount.max() for own in self.violations.values()))

    @property
    def local(self) -> float:
        """The largest error that shows without a second solve."""
        return max(self.dynamic, self.violation, self.blur)

    @property
    def cost(self) -> float:
        return self.gain.total if self.gain and not self.doubts.switches else np.inf

    def within(self, local: float, cost: float) -> bool:
        return self.local <= local and self.cost <= cost

    def described(self, path: Trajectory) -> str:
        parts = [f"the error is {max(self.dynamic, self.blur):.1e} in the dynamics"]
        if self.violation:
            number = max(self.violations, key=lambda number: self.violations[number].amount.max())
            arc, worst = path.arcs[number], self.violations[number]
            k = worst.amount.argmax()
            time = arc.times(np.interp(k + worst.tau[k], np.arange(len(arc.part.mesh)), arc.part.mesh))
            parts.append(
                f"{self.violation:.1e} in {path_rows(arc.model).rows[worst.row[k]].name} at t = {time:.4g}"
            )
        parts.append(f"{self.cost:.1e} in the cost" if self.cost < np.inf else "unknown in the cost")
        return f"on {path.transcription.intervals} intervals {', '.join(parts[:-1])} and {parts[-1]}"
