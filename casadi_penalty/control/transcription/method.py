"""The user's choice of transcription, checked."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from casadi_penalty.control.transcription.collocation import Collocation, legendre_points, radau_points
from casadi_penalty.control.transcription.interval import Scheme
from casadi_penalty.control.transcription.shooting import Shooting

# The settings that each method takes.
METHODS = {
    "multiple_shooting": ("integrator", "substeps"),
    "single_shooting": ("integrator", "substeps"),
    "trapezoidal": ("constant_controls",),
    "hermite_simpson": ("constant_controls",),
    "radau": ("degree", "constant_controls"),
    "legendre": ("degree", "constant_controls"),
}
SETTINGS = ("integrator", "substeps", "degree", "constant_controls")
_INTEGRATORS = ("rk4", "cvodes", "idas", "collocation", "rk")


@dataclass(frozen=True)
class Method:
    name: str
    integrator: str = "rk4"
    substeps: int = 1
    degree: int = 3
    constant_controls: bool = False

    @classmethod
    def take(cls, name: str, keywords: dict[str, Any]) -> Method:
        """Build from a call's keywords, and remove from them those that were used."""
        if not isinstance(name, str) or name not in METHODS:
            raise ValueError(f"Unknown method {name!r}. The methods are {', '.join(METHODS)}.")
        settings = {key: keywords.pop(key) for key in SETTINGS if key in keywords}
        for key, value in settings.items():
            if key not in METHODS[name]:
                raise ValueError(f"Method {name!r} has no {key!r}; it takes {' and '.join(METHODS[name])}.")
            if key in ("degree", "substeps") and not (isinstance(value, numbers.Integral) and int(value) > 0):
                raise ValueError(f"{key} must be a positive whole number, not {value!r}.")
            if key == "integrator" and value not in _INTEGRATORS:
                raise ValueError(f"Unknown integrator {value!r}. Choose from {', '.join(_INTEGRATORS)}.")
        return cls(name, **settings)

    @cache  # noqa: B019 - a Method is a small value
    def scheme(self) -> Scheme:
        if self.name.endswith("shooting"):
            return Shooting(self.integrator, self.substeps)
        points = {
            "trapezoidal": np.array([0.0, 1.0]),
            "hermite_simpson": np.array([0.0, 0.5, 1.0]),
            "radau": radau_points(self.degree),
            "legendre": legendre_points(self.degree),
        }
        return Collocation(points[self.name], self.constant_controls)

    @property
    def holds_controls(self) -> bool:
        return len(self.scheme().control_points) == 1

    def __str__(self) -> str:
        return f"{self.name} of degree {self.degree}" if "degree" in METHODS[self.name] else self.name
