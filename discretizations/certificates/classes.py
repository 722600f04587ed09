"""Classes of operators, as inequalities on pairs of points and as regions of the complex plane."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from discretizations.certificates.rational import ONE, ZERO
from dynamics.engine import checks
from dynamics.forms.descriptions import call_text
from dynamics.forms.scalars import exact, written

Weights = tuple[Fraction, Fraction, Fraction]
ExactComplex = tuple[Fraction, Fraction]  # the real and imaginary part
_SIGNS: dict[str, checks.Sign] = dict(mu="non-negative", lipschitz="non-negative", cocoercive="positive")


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
        _check(self)

    def __str__(self) -> str:
        words = ["maximally monotone"]
        if self.mu:
            words.append(f"{written(self.mu)}-strongly monotone")
        if self.lipschitz is not None:
            words.append(f"{written(self.lipschitz)}-Lipschitz")
        if self.cocoercive is not None:
            words.append(f"{written(self.cocoercive)}-cocoercive")
        return " and ".join(words)

    def __repr__(self) -> str:
        return call_text("Monotone", vars(self) | dict(mu=self.mu or None))


@dataclass(frozen=True, repr=False)
class Convex:
    """The subdifferentials of closed convex functions that are `mu`-strongly convex and, if `lipschitz` is
    given, have a gradient with that Lipschitz constant. Normal cones of sets are among them.

    Rotations are not, so more can be proved than for `Monotone`, and V may hold the functions' values.
    """

    mu: float = 0.0
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        _check(self)

    def __str__(self) -> str:
        convex = "convex"
        if self.mu:
            convex = f"{written(self.mu)}-strongly convex"
        if self.lipschitz is None:
            return f"the subdifferential of a closed {convex} function"
        return f"the {written(self.lipschitz)}-Lipschitz gradient of a {convex} function"

    def __repr__(self) -> str:
        return call_text("Convex", vars(self) | dict(mu=self.mu or None))


@dataclass(frozen=True, repr=False)
class Bounded:
    """The linear maps K, from one Hilbert space to another, with ‖K‖ ≤ `norm`."""

    norm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "norm", checks.number(self.norm, "norm", "positive"))

    def __str__(self) -> str:
        return f"linear, of norm at most {written(self.norm)}"

    def __repr__(self) -> str:
        return f"Bounded({written(self.norm)})"


Class = Monotone | Convex


def _check(members: Class) -> None:
    for name, value in vars(members).items():
        if value is not None or name == "mu":
            object.__setattr__(members, name, checks.number(value, name, _SIGNS[name]))
    if not Region(members).contains(exact(members.mu), ZERO):
        raise ValueError("The class is empty: mu must be at most lipschitz, and at most 1/cocoercive.")


class Region:
    """A class as a proof uses it, and the complex numbers that are in it as scaled rotations of the plane.

    - `inequalities`: each is the weights on ‖Δx‖², ⟨Δx, ΔT⟩ and ‖ΔT‖² in a sum that is at least 0.
    - `curvatures`: for functions, those of sums that are at most f(a) − f(b) − ⟨T(b), a − b⟩, weakest first.
    - `slope`: where the class leaves no choice but ΔT = slope·Δx, that number.
    - `radius`: a bound on the modulus of those complex numbers, or inf.
    - `is_map`: whether it is of linear maps. Its numbers are then those from 0 to the norm, and a proof must
      not use its `inequalities`.
    """

    def __init__(self, members: Class | Bounded):
        self.members = members
        self.is_map = isinstance(members, Bounded)
        if isinstance(members, Bounded):
            members = Convex(lipschitz=members.norm)
        self.mu = members.mu
        self.symmetric = isinstance(members, Convex)
        self.cocoercive = vars(members).get("cocoercive")
        self.radius = math.inf
        self.slope = None
        mu = exact(self.mu)
        self.inequalities: dict[str, Weights] = {"monotone": (-mu, ONE, ZERO)}
        self.curvatures: dict[str, Weights] = {"convex": (mu / 2, ZERO, ZERO)}
        if members.lipschitz is not None:
            L = exact(members.lipschitz)
            self.radius = members.lipschitz
            self.inequalities["Lipschitz"] = (L**2, ZERO, -ONE)
            if mu == L:
                self.slope = mu
            elif self.symmetric and mu < L:
                self.inequalities = {"cocoercive": (-mu * L / (mu + L), ONE, -1 / (mu + L))}
                spread = 2 * (L - mu)
                self.curvatures["smooth convex"] = (mu * L / spread, -2 * mu / spread, 1 / spread)
        if self.cocoercive:
            beta = exact(self.cocoercive)
            self.radius = min(self.radius, 1 / self.cocoercive)
            self.inequalities["cocoercive"] = (ZERO, ONE, -beta)
            if beta * mu == 1:
                self.slope = mu
        self.is_bounded = self.radius < math.inf
        self.has_gaps = self.symmetric and self.slope is None and not self.is_map

    def contains(self, real: Fraction, imaginary: Fraction) -> bool:
        if self.symmetric and imaginary:
            return False
        return all(a + b * real + c * (real**2 + imaginary**2) >= 0 for a, b, c in self.inequalities.values())

    def boundary(self, angle: np.ndarray, unit: float, reach: float) -> np.ndarray:
        """The region's edge, cut at `reach` times `unit` if it has no end. An interval is all edge."""
        if self.symmetric:  # a long interval is crossed most slowly at the size of `unit`
            length = self.radius - self.mu if self.is_bounded else reach * unit
            along = np.sin(angle / 2) ** 2
            return self.mu + 0j + length * along / (1 + (1 - along) * length / unit)
        if not self.is_bounded:
            return self.mu + 1j * unit * np.clip(np.tan(angle / 2), -reach, reach)
        imaginary = _leg(self.radius, self.mu) * np.sin(angle)
        left = self.mu
        right = _leg(self.radius, imaginary)
        if self.cocoercive:  # that is a disc through 0
            centre = 0.5 / self.cocoercive
            highest_at = max(self.mu, min(centre, self.cocoercive * self.radius**2))
            imaginary = min(_leg(self.radius, highest_at), _leg(centre, highest_at - centre)) * np.sin(angle)
            left = np.maximum(self.mu, centre - _leg(centre, imaginary))
            right = np.minimum(_leg(self.radius, imaginary), centre + _leg(centre, imaginary))
        return np.where(np.cos(angle) > 0, left, right) + 1j * imaginary

    def snapped(self, value: complex, unit: Fraction, limit: int) -> ExactComplex | None:
        """A nearby point with small denominators that is exactly in the region."""
        if self.slope is not None:
            return self.slope, ZERO
        inside = value + float(unit)
        if self.is_bounded:
            inside = (self.mu + self.radius) / 2
        for pull in (0.0, min(1.0, 4 / limit)):
            moved = (value + pull * (inside - value)) / unit
            real = max(Fraction(moved.real).limit_denominator(limit) * unit, exact(self.mu))
            imaginary = Fraction(moved.imag).limit_denominator(limit) * unit
            if self.contains(real, imaginary):
                return real, imaginary
        return None


def _leg(hypotenuse: float, other: float | np.ndarray) -> float | np.ndarray:
    return np.sqrt(np.maximum(hypotenuse**2 - other**2, 0))
