"""Classes of operators, as inequalities on pairs of points and as regions of the complex plane."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from dynamics.engine import checks
from dynamics.forms.descriptions import call_text
from dynamics.forms.scalars import exact, written

Weights = tuple[Fraction, Fraction, Fraction]
Exact = tuple[Fraction, Fraction]  # the real and imaginary part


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
        for name in ("mu", "lipschitz", "cocoercive"):
            if (value := getattr(self, name)) is not None or name == "mu":
                value = checks.number(value, name, "positive" if name == "cocoercive" else "non-negative")
                object.__setattr__(self, name, value)
        if not Region(self).contains(exact(self.mu), Fraction(0)):
            raise ValueError("The class is empty: mu must be at most lipschitz, and at most 1/cocoercive.")

    def __str__(self) -> str:
        words = [f"{written(self.mu)}-strongly monotone" if self.mu else "maximally monotone"]
        if self.lipschitz is not None:
            words.append(f"{written(self.lipschitz)}-Lipschitz")
        if self.cocoercive is not None:
            words.append(f"{written(self.cocoercive)}-cocoercive")
        return " and ".join(words)

    def __repr__(self) -> str:
        values = dict(mu=self.mu or None, lipschitz=self.lipschitz, cocoercive=self.cocoercive)
        return call_text("Monotone", values)


@dataclass(frozen=True, repr=False)
class Convex:
    """The subdifferentials of closed convex functions that are `mu`-strongly convex and, if `lipschitz` is
    given, have a gradient with that Lipschitz constant. Normal cones of sets are among them.

    Rotations are not, so more can be proved than for `Monotone`, and V may hold the functions' values.
    """

    mu: float = 0.0
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "mu", checks.number(self.mu, "mu", "non-negative"))
        if self.lipschitz is not None:
            object.__setattr__(self, "lipschitz", checks.number(self.lipschitz, "lipschitz", "non-negative"))
            if self.mu > self.lipschitz:
                raise ValueError("The class is empty: mu must be at most lipschitz.")

    def __str__(self) -> str:
        convex = f"{written(self.mu)}-strongly convex" if self.mu else "convex"
        if self.lipschitz is None:
            return f"the subdifferential of a closed {convex} function"
        return f"the {written(self.lipschitz)}-Lipschitz gradient of a {convex} function"

    def __repr__(self) -> str:
        return call_text("Convex", dict(mu=self.mu or None, lipschitz=self.lipschitz))


Class = Monotone | Convex


class Region:
    """A class as a proof uses it, and the complex numbers that are in it as scaled rotations of the plane.

    - `inequalities`: each is the weights on ‖Δx‖², ⟨Δx, ΔT⟩ and ‖ΔT‖² in a sum that is at least 0.
    - `curvature`: for functions, those of a sum that is at most f(a) − f(b) − ⟨T(b), a − b⟩.
    - `slope`: where the class leaves no choice but ΔT = slope·Δx, that number.
    """

    def __init__(self, members: Class):
        self.mu, self.lipschitz, self.symmetric = members.mu, members.lipschitz, isinstance(members, Convex)
        self.cocoercive = members.cocoercive if isinstance(members, Monotone) else None
        zero, one, mu = Fraction(0), Fraction(1), exact(self.mu)
        L, beta = (None if v is None else exact(v) for v in (self.lipschitz, self.cocoercive))
        self.modulus = mu
        self.slope = mu if mu == L or (beta is not None and beta * mu == 1) else None
        self.inequalities: dict[str, Weights] = {"monotone": (-mu, one, zero)}
        self.curvature: Weights | None = (mu / 2, zero, zero) if self.symmetric else None
        if self.symmetric and L is not None and mu < L:
            self.inequalities = {"cocoercive": (-mu * L / (mu + L), one, -1 / (mu + L))}
            self.curvature = (mu * L / (2 * (L - mu)), -mu / (L - mu), 1 / (2 * (L - mu)))
        elif L is not None:
            self.inequalities["Lipschitz"] = (L**2, zero, -one)
        if beta is not None:
            self.inequalities["cocoercive"] = (zero, one, -beta)
        self.centre = 0.5 / self.cocoercive if self.cocoercive else np.inf  # of the cocoercive disc
        self.radius = min(np.inf if self.lipschitz is None else self.lipschitz, 2 * self.centre)

    def contains(self, real: Fraction, imaginary: Fraction) -> bool:
        if self.symmetric and imaginary:
            return False
        return all(a + b * real + c * (real**2 + imaginary**2) >= 0 for a, b, c in self.inequalities.values())

    def _reals(self, imaginary: float | np.ndarray) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The range of real parts at an imaginary part, in a bounded class."""
        high = np.sqrt(np.maximum(self.radius**2 - imaginary**2, 0))
        if not self.cocoercive:
            return self.mu, high
        half = np.sqrt(np.maximum(self.centre**2 - imaginary**2, 0))
        return np.maximum(self.mu, self.centre - half), np.minimum(high, self.centre + half)

    @cached_property
    def _height(self) -> float:
        inside, outside = 0.0, min(self.radius, self.centre)
        for _ in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if np.less_equal(*self._reals(middle)) else (inside, middle)
        return inside

    def boundary(self, angle: np.ndarray, unit: float, reach: float) -> np.ndarray:
        """The region's edge, cut at `reach` times `unit` if it has no end. An interval is all edge."""
        if self.symmetric:  # a long interval is crossed most slowly at the size of `unit`
            length = self.radius - self.mu if np.isfinite(self.radius) else reach * unit
            along = np.sin(angle / 2) ** 2
            return self.mu + 0j + length * along / (1 + (1 - along) * length / unit)
        if np.isinf(self.radius):
            return self.mu + 1j * unit * np.clip(np.tan(angle / 2), -reach, reach)
        imaginary = self._height * np.sin(angle)
        return np.where(np.cos(angle) > 0, *self._reals(imaginary)) + 1j * imaginary

    def snapped(self, value: complex, unit: Fraction, limit: int) -> Exact | None:
        """A nearby point with small denominators that is exactly in the region."""
        if self.radius <= self.mu:
            return exact(self.mu), Fraction(0)
        inside = (self.mu + self.radius) / 2 if np.isfinite(self.radius) else value + float(unit)
        for pull in (0.0, min(1.0, 4 / limit)):
            moved = value + pull * (inside - value)
            re, im = (Fraction(v / unit).limit_denominator(limit) * unit for v in (moved.real, moved.imag))
            if self.contains(re := max(re, exact(self.mu)), im):
                return re, im
        return None
