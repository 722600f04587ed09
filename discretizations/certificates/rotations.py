"""A scheme on scaled rotations of the plane, which are multiplications by complex numbers."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.transcripts import Transcript, exactly, first_state, look_ahead
from discretizations.schemes import Scheme
from dynamics.scalars import Scalar
from dynamics.symbols import Vector

Exact = tuple[Fraction, Fraction]  # the real and imaginary part


class _Times:
    """The operator x ↦ ax, for many complex a at once."""

    lipschitz = None

    def __init__(self, a: Any):
        self.a = a

    def __call__(self, x: Any) -> Any:
        return self.a * x

    def resolvent(self, v: Any, lam: Any = 1.0) -> Any:
        return v / (1 + lam * self.a)

    def root(self, F: Callable[[Any], Any], *_: Any) -> Any:
        return F(0.0) / (F(0.0) - F(1.0))


def step_matrices(scheme: Scheme, a: Any, b: Any) -> np.ndarray:
    """The matrix of one step on the held points, for each A = a and B = b."""
    names, shape = scheme._held, np.broadcast(a, b).shape
    held = dict(zip(names, np.eye(len(names)), strict=True))
    after = look_ahead(scheme, _Times(np.asarray(a)[..., None]), _Times(np.asarray(b)[..., None]), held, 1)[1]
    return np.stack([np.broadcast_to(after[name], (*shape, len(names))) for name in names], axis=-2).astype(
        complex
    )


def worst_start(scheme: Scheme, a: complex, b: complex) -> np.ndarray:
    """x0 and x_prev, as complex numbers, nearest to the mode that grows fastest."""
    values, vectors = np.linalg.eig(step_matrices(scheme, a, b))
    starts = np.array([*first_state(scheme, _Times(a), _Times(b), *np.eye(2, dtype=complex)).values()])
    start = np.linalg.lstsq(starts, vectors[:, np.abs(values).argmax()])[0]
    return start / start[0] if abs(start[0]) > 1e-9 else np.ones(2, complex)


def _point(real: Any, imaginary: Any) -> Vector:
    return Vector({"re": Scalar.of(real), "im": Scalar.of(imaginary)})


def _product(a: Any, v: Vector) -> Vector:
    return v * a[0] + _point(-v["im"], v["re"]) * a[1]


def _quotient(v: Vector, a: Any) -> Vector:
    return _product((a[0], -a[1]), v) / (a[0] ** 2 + a[1] ** 2)


class _ExactlyTimes:
    """The same, on points with rational coordinates."""

    lipschitz = None

    def __init__(self, a: Exact):
        self.a = a

    def __call__(self, x: Vector) -> Vector:
        return _product(self.a, x)

    def resolvent(self, v: Vector, lam: Any = 1) -> Vector:
        return _quotient(v, (1 + Scalar.of(lam) * self.a[0], Scalar.of(lam) * self.a[1]))

    def root(self, F: Callable[[Vector], Vector], *_: Any) -> Vector:
        slope = F(_point(0, 0)) - F(_point(1, 0))
        return _quotient(F(_point(0, 0)), (slope["re"], slope["im"]))


def fails_exactly(scheme: Scheme, a: Exact, b: Exact, x0: Exact, x_prev: Exact) -> bool:
    """Whether, in exact arithmetic, the run from this start does not tend to the only solution, 0."""
    if a[0] + b[0] == 0 == a[1] + b[1]:
        return False
    scheme, operators = exactly(scheme), (_ExactlyTimes(a), _ExactlyTimes(b))
    held, states = first_state(scheme, *operators, _point(*x0), _point(*x_prev)), []
    for _ in range(2 * len(held) + 1):
        states.append(Transcript(["re", "im"]).rows(held.values()).ravel())
        held = look_ahead(scheme, *operators, held, 1)[1]
    # The first dependence among the states is the least recurrence that they obey.
    rows, pivots = rational.echelon(np.array(states).T)
    return not rational.roots_inside_circle(np.append(Fraction(1), -rows[::-1, len(pivots)]))
