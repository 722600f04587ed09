"""A method on scaled rotations of the plane, which are multiplications by complex numbers.

A mode's growth is its factor per step, for a scheme; and for a flow, its exponent.
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg

from discretizations.certificates import rational
from discretizations.certificates.classes import Exact
from discretizations.certificates.records import Question
from discretizations.certificates.transcripts import EXACTLY, OPERATORS, Record, Transcript
from dynamics.engine.types import Number
from dynamics.forms.protocols import Acts, P
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Evaluation, Vector

Factors = Sequence[complex | np.ndarray]  # what each operator multiplies by; arrays are many problems at once


class _Times:
    """The operator x ↦ ax."""

    def __init__(self, a: complex | np.ndarray):
        self.a = np.asarray(a)[..., None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.a * x

    def resolvent(self, v: np.ndarray, lam: Number = 1.0) -> np.ndarray:
        return v / (1 + float(lam) * self.a)


def _matrices(record: Record, factors: Factors) -> np.ndarray:
    """The matrix from the record's given points to those that it holds, for each problem."""
    operators, size = dict(zip(OPERATORS, map(_Times, factors), strict=False)), len(record.points)
    points = dict(zip(record.points, np.eye(size, dtype=complex), strict=True))
    for name, equation, _ in record.roots:
        at_0, at_1 = (Evaluation(points | {name: np.full(size, w)}, operators, {})(equation) for w in (0, 1))
        points[name] = at_0 / (at_0 - at_1)
    evaluate, shape = Evaluation(points, operators, {}), (*np.broadcast(*factors).shape, size)
    return np.stack([np.broadcast_to(evaluate(point), shape) for point in record.results.values()], axis=-2)


def order(question: Question) -> int:
    """The highest derivative in a flow's equation."""
    return max(name.count("d") for name in question.held)


def _coefficients(
    question: Question, operators: Mapping[str, Acts[P]], x: P, values: Mapping[str, Scalar]
) -> list[P]:
    """A flow's equation as a polynomial in d/dt, lowest power first. Each coefficient is applied to x."""
    y = Evaluation(dict(x=x), operators, values)(Vector.of(Applied("B", Vector.of("x"))) * question.scale)
    points, found = dict(x=x, y=y, z=x + y), []
    for power in range(order(question) + 1):
        given = {name: points[name[-1]] if name.count("d") == power else 0 * x for name in question.held}
        found.append(Evaluation(given, operators, values)(question.step.results["equation"]))
    return found


def _motion(question: Question, factors: Factors) -> np.ndarray:
    """The matrix of a step; or that from x, and at second order ẋ, to their derivatives."""
    if not question.is_flow:
        return _matrices(question.step, factors)
    operators = dict(zip(OPERATORS, map(_Times, factors), strict=False))
    *lower, leading = _coefficients(question, operators, np.ones((*np.broadcast(*factors).shape, 1)), {})
    matrix = np.zeros((*leading.shape, 1), complex) + np.eye(len(lower), k=1)
    matrix[..., -1, :] = -np.concatenate(lower, axis=-1) / leading
    return matrix


def _modes(question: Question, factors: Factors, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step's eigenvalues and vectors, with 0 for each mode that no start excites or x does not show."""
    values, vectors = np.linalg.eig(matrices)
    excited = np.abs(np.linalg.pinv(vectors) @ _matrices(question.start, factors)).max(-1)
    shown = np.abs(vectors[..., question.held.index(question.main), :])
    return np.where(excited * shown > 1e-10, values, 0), vectors


def _may_hide_modes(question: Question) -> bool:
    if not question.form.indexed:
        return False
    return question.form.own_start or not {name.removesuffix("_prev") for name in question.held} <= set("xyz")


def spectrum(question: Question, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    """For each mode that a run can show, how far its growth is above neutral, and how fast it moves.

    Both are in units of the method's speed. Where the next point, or the highest derivative, cannot be
    solved for, there is no run, and the first is −inf.
    """
    with np.errstate(all="ignore"):
        matrices = _motion(question, factors)
        defined = np.isfinite(matrices).all((-2, -1))[..., None]
        matrices = np.where(defined[..., None], matrices, 0)
        hidden = _may_hide_modes(question)
        values = _modes(question, factors, matrices)[0] if hidden else np.linalg.eigvals(matrices)
    growth = values.real if question.is_flow else np.abs(values)
    neutral, speed = float(question.neutral), float(question.speed)
    return np.where(defined, (growth - neutral) / speed, -np.inf), np.abs(values - neutral) / speed


def starts(question: Question, factors: Factors) -> list[np.ndarray]:
    """Choices of x0 and x_prev, as complex numbers. The first is nearest to the mode that grows fastest."""
    at_rest = np.ones(2, complex)
    if question.is_flow:
        return [at_rest]
    values, vectors = _modes(question, factors, _motion(question, factors))
    first = np.linalg.lstsq(_matrices(question.start, factors), vectors[:, np.abs(values).argmax()])[0]
    nearest = [(first / first[0]).round(12) + 0.0] if abs(first[0]) > 1e-9 else []
    return [*nearest, at_rest, np.array([1, 0j])]


def sizes(question: Question, factors: Factors, first: np.ndarray, steps: int, dt: float = 1.0) -> np.ndarray:
    """The norms of the main point along a run, relative to the first. A flow is seen at intervals of `dt`."""
    matrix, main = _motion(question, factors), 0
    if question.is_flow:
        matrix, path = scipy.linalg.expm(dt * matrix), [first[0] * np.eye(len(matrix))[0]]
    else:
        main, path = question.held.index(question.main), [_matrices(question.start, factors) @ first]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            path.append(matrix @ path[-1])
        return np.abs(np.array(path)[:, main] / path[0][main])


def _point(real: float | Scalar, imaginary: float | Scalar) -> Vector:
    return Vector({"re": Scalar.of(real), "im": Scalar.of(imaginary)})


def _product(v: Vector, real: Scalar, imaginary: Scalar) -> Vector:
    return v * real + _point(-v["im"], v["re"]) * imaginary


def _quotient(v: Vector, real: Scalar, imaginary: Scalar) -> Vector:
    return _product(v, real, -imaginary) / (real**2 + imaginary**2)


class _ExactlyTimes:
    """The operator x ↦ ax, on points with rational coordinates."""

    def __init__(self, a: Exact):
        self.real, self.imaginary = map(Scalar.of, a)

    def __call__(self, x: Vector) -> Vector:
        return _product(x, self.real, self.imaginary)

    def resolvent(self, v: Vector, lam: Number | Scalar = 1) -> Vector:
        return _quotient(v, 1 + self.real * lam, self.imaginary * lam)

    def root(self, F: Callable[[Vector], Vector], *_: "Vector | list[Vector] | _ExactlyTimes") -> Vector:
        slope = F(_point(0, 0)) - F(_point(1, 0))
        return _quotient(F(_point(0, 0)), slope["re"], slope["im"])


def _iterates(question: Question, operators: Mapping[str, _ExactlyTimes], first: np.ndarray) -> list[Vector]:
    def after(record: Record, points: dict[str, Vector]) -> dict[str, Vector]:
        evaluate = record.run(operators, points)
        return {name: evaluate(result) for name, result in record.results.items()}

    x0, x_prev = (_point(v.real, v.imag) for v in first)
    path = [after(question.start, dict(x=x0, x_prev=x_prev))]
    for _ in range(4 * len(path[0])):
        path.append(after(question.step, path[-1]))
    return [held[question.main] for held in path]


def _derivatives(question: Question, operators: Mapping[str, _ExactlyTimes], x0: complex) -> list[Vector]:
    """x, ẋ, ẍ, … at t = 0. A flow of second order starts at rest."""
    *lower, leading = _coefficients(question, operators, _point(1, 0), EXACTLY)
    path = [_point(x0.real, x0.imag), _point(0, 0)][: len(lower)]
    while len(path) <= 4 * len(lower):
        terms = (_product(v, c["re"], c["im"]) for c, v in zip(lower, path[-len(lower) :], strict=True))
        path.append(_quotient(-sum(terms, _point(0, 0)), leading["re"], leading["im"]))
    return path


def recurrence(question: Question, factors: Sequence[Exact], first: np.ndarray) -> np.ndarray:
    """The real polynomial whose roots are the modes that the run from `first` shows, exactly.

    It raises ZeroDivisionError if the method is not defined on this problem.
    """
    operators = dict(zip(OPERATORS, map(_ExactlyTimes, factors), strict=False))
    if question.is_flow:
        path = _derivatives(question, operators, first[0])
    else:
        path = _iterates(question, operators, first)
    # The first dependence among stretches of the path is the least recurrence that it obeys.
    points, n = Transcript(["re", "im"]).rows(path), len(path) // 2
    rows, pivots = rational.echelon(np.array([points[k : k + n].ravel() for k in range(n + 1)]).T)
    return rational.array([1, *-rows[::-1, len(pivots)]])


def reaches(question: Question, polynomial: np.ndarray, growth: Fraction) -> bool:
    """Whether some root has at least this growth. A scheme's must be positive."""
    if question.is_flow:
        return not rational.roots_left_of(polynomial, growth)
    return not rational.roots_inside_circle(polynomial / [growth**k for k in range(len(polynomial))])


def fastest(question: Question, polynomial: np.ndarray) -> float:
    """The largest growth among the roots, rounded down. Floats lose half the digits of a double root."""
    high = 2.1 * max((abs(float(c)) ** (1 / k) for k, c in enumerate(polynomial) if k), default=0.0)
    low = -high if question.is_flow else 0.0
    for _ in range(100):
        middle = float(question.neutral) if low < question.neutral < high else (low + high) / 2
        if middle in (low, high):
            break
        low, high = (middle, high) if reaches(question, polynomial, Fraction(middle)) else (low, middle)
    return low
