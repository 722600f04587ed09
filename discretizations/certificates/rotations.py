"""A scheme on scaled rotations of the plane, which are multiplications by complex numbers."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from discretizations.certificates import rational
from discretizations.certificates.records import Record
from discretizations.certificates.transcripts import Transcript, exactly, first_state, look_ahead
from discretizations.schemes import Scheme
from dynamics.formulas.scalars import Scalar
from dynamics.formulas.symbols import Evaluation, Vector

Exact = tuple[Fraction, Fraction]  # the real and imaginary part


class _Times:
    """The operator x ↦ ax, for many complex a at once."""

    def __init__(self, a: Any):
        self.a = a

    def __call__(self, x: Any) -> Any:
        return self.a * x

    def resolvent(self, v: Any, lam: Any = 1.0) -> Any:
        return v / (1 + lam * self.a)


def _matrices(record: Record, a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """The matrix from the record's given points to those that it holds, for each A = a and B = b."""
    operators = dict(A=_Times(np.asarray(a)[..., None]), B=_Times(np.asarray(b)[..., None]))
    size = len(record.points)
    points = dict(zip(record.points, np.eye(size, dtype=complex), strict=True))
    for name, equation in record.log.roots.items():
        at_0, at_1 = (Evaluation(points | {name: np.full(size, w)}, operators, {})(equation) for w in (0, 1))
        points[name] = at_0 / (at_0 - at_1)
    evaluate, shape = Evaluation(points, operators, {}), (*np.broadcast(a, b).shape, size)
    return np.stack([np.broadcast_to(evaluate(point), shape) for point in record.held.values()], axis=-2)


class Rotated:
    """The recorded start and step of a scheme, as matrices."""

    def __init__(self, scheme: Scheme):
        self.start, self.step = Record.of_start(scheme), Record.of_step(scheme)
        self.main = scheme._held.index(scheme._main)
        usual = {name.removesuffix("_prev") for name in scheme._held} <= set("xyz")
        self.may_hide_modes = not usual or scheme._own_start

    def _modes(self, a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and vectors, with 0 for each mode that no start excites or that x does not show."""
        values, vectors = np.linalg.eig(_matrices(self.step, a, b))
        excited = np.abs(np.linalg.pinv(vectors) @ _matrices(self.start, a, b)).max(-1)
        shown = np.abs(vectors[..., self.main, :])
        return np.where(excited * shown > 1e-10, values, 0), vectors

    def eigenvalues(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """The factors per step that a run can show, for each A = a and B = b."""
        return self._modes(a, b)[0] if self.may_hide_modes else np.linalg.eigvals(_matrices(self.step, a, b))

    def worst_start(self, a: complex, b: complex) -> np.ndarray:
        """x0 and x_prev, as complex numbers, nearest to the mode that grows fastest."""
        values, vectors = self._modes(a, b)
        start = np.linalg.lstsq(_matrices(self.start, a, b), vectors[:, np.abs(values).argmax()])[0]
        return start / start[0] if abs(start[0]) > 1e-9 else np.ones(2, complex)

    def sizes(self, a: complex, b: complex, start: np.ndarray, steps: int) -> np.ndarray:
        """The norms of the main point along a run, relative to the first."""
        step, path = _matrices(self.step, a, b), [_matrices(self.start, a, b) @ start]
        with np.errstate(all="ignore"):
            for _ in range(steps):
                path.append(step @ path[-1])
            return np.abs(np.array(path)[:, self.main] / path[0][self.main])


def _point(real: Any, imaginary: Any) -> Vector:
    return Vector({"re": Scalar.of(real), "im": Scalar.of(imaginary)})


def _product(a: Any, v: Vector) -> Vector:
    return v * a[0] + _point(-v["im"], v["re"]) * a[1]


def _quotient(v: Vector, a: Any) -> Vector:
    return _product((a[0], -a[1]), v) / (a[0] ** 2 + a[1] ** 2)


class _ExactlyTimes:
    """The same, on points with rational coordinates."""

    def __init__(self, a: Exact):
        self.a = a

    def __call__(self, x: Vector) -> Vector:
        return _product(self.a, x)

    def resolvent(self, v: Vector, lam: Any = 1) -> Vector:
        return _quotient(v, (1 + Scalar.of(lam) * self.a[0], Scalar.of(lam) * self.a[1]))

    def root(self, F: Callable[[Vector], Vector], *_: Any) -> Vector:
        slope = F(_point(0, 0)) - F(_point(1, 0))
        return _quotient(F(_point(0, 0)), (slope["re"], slope["im"]))


def recurrence(scheme: Scheme, a: Exact, b: Exact, x0: Exact, x_prev: Exact) -> np.ndarray:
    """The polynomial whose roots are the factors per step that the run from this start shows, exactly."""
    scheme, operators = exactly(scheme), (_ExactlyTimes(a), _ExactlyTimes(b))
    held, path = first_state(scheme, *operators, _point(*x0), _point(*x_prev)), []
    n = 2 * len(held)
    for _ in range(2 * n + 1):
        path.append(held[scheme._main])
        held = look_ahead(scheme, *operators, held, 1)[1]
    # The first dependence among stretches of the path is the least recurrence that it obeys.
    points = Transcript(["re", "im"]).rows(path)
    rows, pivots = rational.echelon(np.array([points[k : k + n].ravel() for k in range(n + 1)]).T)
    return rational.array([1, *-rows[::-1, len(pivots)]])


def reaches(polynomial: np.ndarray, radius: Fraction) -> bool:
    """Whether some root has at least this modulus, which is positive."""
    return not rational.roots_inside_circle(
        polynomial / np.array([radius**k for k in range(len(polynomial))])
    )
