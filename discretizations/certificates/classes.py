"""Classes of operators, as inequalities on pairs of points and as regions of the complex plane."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from dynamics.engine import checks
from dynamics.formulas.descriptions import call_text
from dynamics.formulas.scalars import exact, written

Weights = tuple[Fraction, Fraction, Fraction]


@dataclass(frozen=True, repr=False)
class Monotone:
    """The maximally monotone operators T that obey, for all points a and b,

        ⟨Ta − Tb, a − b⟩ ≥ mu·‖a − b‖²,
        ‖Ta − Tb‖ ≤ lipschitz·‖a − b‖,
        ⟨Ta − Tb, a − b⟩ ≥ cocoercive·‖Ta − Tb‖².

    `lipschitz=0` is the constant operators, `Zero()` among them.
    """

    mu: float = 0.0
    lipschitz: float | None = None
    cocoercive: float | None = None

    def __post_init__(self) -> None:
        for name, sign in dict(mu="non-negative", lipschitz="non-negative", cocoercive="positive").items():
            if name == "mu" or getattr(self, name) is not None:
                object.__setattr__(self, name, checks.number(getattr(self, name), name, sign))
        if not self._contains(exact(self.mu), Fraction(0)):
            raise ValueError("The class is empty: mu must be at most lipschitz, and at most 1/cocoercive.")

    def __str__(self) -> str:
        words = [f"{written(self.mu)}-strongly monotone" if self.mu else "maximally monotone"]
        words += [] if self.lipschitz is None else [f"{written(self.lipschitz)}-Lipschitz"]
        return " and ".join(
            words + ([] if self.cocoercive is None else [f"{written(self.cocoercive)}-cocoercive"])
        )

    def __repr__(self) -> str:
        values = dict(mu=self.mu or None, lipschitz=self.lipschitz, cocoercive=self.cocoercive)
        return call_text("Monotone", values)

    @property
    def _inequalities(self) -> dict[str, Weights]:
        """Each as the weights on ‖Δx‖², ⟨Δx, ΔT⟩ and ‖ΔT‖² in a sum that is at least 0."""
        zero, one = Fraction(0), Fraction(1)
        found = {"monotone": (-exact(self.mu), one, zero)}
        if self.lipschitz is not None:
            found["Lipschitz"] = (exact(self.lipschitz) ** 2, zero, -one)
        if self.cocoercive is not None:
            found["cocoercive"] = (zero, one, -exact(self.cocoercive))
        return found

    def _contains(self, real: Fraction, imaginary: Fraction) -> bool:
        """Whether multiplying by this complex number, a scaled rotation of the plane, is in the class."""
        return all(
            a + b * real + c * (real**2 + imaginary**2) >= 0 for a, b, c in self._inequalities.values()
        )

    @property
    def _radius(self) -> float:
        return min(
            np.inf if self.lipschitz is None else self.lipschitz,
            1 / self.cocoercive if self.cocoercive else np.inf,
        )

    def _reals(self, imaginary: Any) -> tuple[Any, Any]:
        """The range of real parts at an imaginary part, in a bounded class."""
        low, high = self.mu, np.sqrt(np.maximum(self._radius**2 - imaginary**2, 0))
        if self.cocoercive:
            centre = 0.5 / self.cocoercive
            half = np.sqrt(np.maximum(centre**2 - imaginary**2, 0))
            low, high = np.maximum(low, centre - half), np.minimum(high, centre + half)
        return low, high

    @cached_property
    def _height(self) -> float:
        inside, outside = 0.0, min(self._radius, 0.5 / self.cocoercive if self.cocoercive else np.inf)
        for _ in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if np.less_equal(*self._reals(middle)) else (inside, middle)
        return inside

    def _boundary(self, angle: np.ndarray, unit: float, reach: float) -> np.ndarray:
        """The edge of the class's region. An unbounded edge is cut at `reach` times `unit`."""
        if np.isinf(self._radius):
            return self.mu + 1j * unit * np.clip(np.tan(angle / 2), -reach, reach)
        imaginary = self._height * np.sin(angle)
        return np.where(np.cos(angle) > 0, *self._reals(imaginary)) + 1j * imaginary
