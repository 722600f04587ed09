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


def _starts(scheme: Scheme, a: Any, b: Any) -> np.ndarray:
    """The matrix from x0 and x_prev to the held points."""
    operators, shape = (_Times(np.asarray(v)[..., None]) for v in (a, b)), (*np.broadcast(a, b).shape, 2)
    first = first_state(scheme, next(operators), next(operators), *np.eye(2, dtype=complex))
    return np.stack([np.broadcast_to(point, shape) for point in first.values()], axis=-2)


def _modes(scheme: Scheme, a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors, with 0 for each mode that no start excites or that x does not show."""
    values, vectors = np.linalg.eig(step_matrices(scheme, a, b))
    excited = np.abs(np.linalg.pinv(vectors) @ _starts(scheme, a, b)).max(-1)
    shown = np.abs(vectors[..., scheme._held.index(scheme._main), :])
    return np.where(excited * shown > 1e-10, values, 0), vectors


def eigenvalues(scheme: Scheme, a: Any, b: Any) -> np.ndarray:
    """The factors per step that a run can show, for each A = a and B = b."""
    if {name.removesuffix("_prev") for name in scheme._held} <= set("xyz") and not scheme._own_start:
        return np.linalg.eigvals(step_matrices(scheme, a, b))  # such points can hide no mode
    return _modes(scheme, a, b)[0]


def worst_start(scheme: Scheme, a: complex, b: complex) -> np.ndarray:
    """x0 and x_prev, as complex numbers, nearest to the mode that grows fastest."""
    values, vectors = _modes(scheme, a, b)
    start = np.linalg.lstsq(_starts(scheme, a, b), vectors[:, np.abs(values).argmax()])[0]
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
    held, path = first_state(scheme, *operators, _point(*x0), _point(*x_prev)), []
    n = 2 * len(held)
    for _ in range(2 * n + 1):
        path.append(held[scheme._main])
        held = look_ahead(scheme, *operators, held, 1)[1]
    # The first dependence among stretches of the path is the least recurrence that it obeys.
    points = Transcript(["re", "im"]).rows(path)
    rows, pivots = rational.echelon(np.array([points[k : k + n].ravel() for k in range(n + 1)]).T)
    return not rational.roots_inside_circle(rational.array([1, *-rows[::-1, len(pivots)]]))
