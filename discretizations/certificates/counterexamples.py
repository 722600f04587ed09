"""Searching the scaled rotations of two classes for the problem on which a scheme does worst."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from discretizations.certificates import rotations
from discretizations.certificates.classes import Monotone
from discretizations.certificates.programs import needs_zero_a, value_unit
from discretizations.certificates.rotations import Exact
from discretizations.iteration import iterate
from discretizations.schemes import Scheme
from dynamics.formulas.scalars import exact, written
from dynamics.operators.base import Operator
from dynamics.operators.linear import Linear, Zero
from dynamics.problems.inclusions import Inclusion

_DENOMINATORS = (1, 4, 12, 100, 10**3, 10**4, 10**6, 10**9, 10**12)


@dataclass(frozen=True, repr=False, eq=False)
class Example:
    """A linear `problem` in the plane. From `x0` and `x_prev`, iterates scale by `growth` a step.

    If not `steady`, the start has other modes in it too, and `growth` is the factor in the long run.
    """

    problem: Inclusion
    x0: np.ndarray
    x_prev: np.ndarray
    growth: float
    steady: bool = True

    def __repr__(self) -> str:
        gap = abs(self.growth - 1)
        if gap < 1e-12:
            fate = "neither shrink nor grow" if self.steady else "neither shrink nor grow geometrically"
        else:
            fate = f"scale by {self.growth:.{8 if gap > 1e-6 else 14}g} a step"
        A, B = (_in_full(T) for T in (self.problem.A, self.problem.B))
        return (
            f"A = {A}, B = {B}\nFrom x0 = {_row(self.x0)} and x_prev = {_row(self.x_prev)}, "
            f"the iterates {fate}{'' if self.steady else ', in the long run'}."
        )


def _row(entries: np.ndarray) -> str:
    return f"[{', '.join(map(written, entries))}]"


def _in_full(T: Operator) -> str:
    """Rounded entries could leave the class, or make a problem on which the scheme converges."""
    if isinstance(T, Zero):
        return repr(T)
    rows = np.column_stack([T(column) for column in np.eye(2)])
    return f"Linear([{', '.join(map(_row, rows))}])"


def _exactly(value: complex) -> Exact:
    return exact(value.real), exact(value.imag)


def _radius(eigenvalues: np.ndarray) -> np.ndarray:
    return np.abs(eigenvalues).max(-1)


def _nearness_to_a_cycle(eigenvalues: np.ndarray) -> np.ndarray:
    """0 at a cycle. The radius will not do, since it also tends to 1 wherever A + B tends to 0."""
    turn = np.abs(eigenvalues - 1)
    nearness = (np.abs(eigenvalues) - 1) / np.maximum(turn, 1e-3) ** 2
    return np.where(turn > 1e-3, nearness + 1e-8 * (turn - 2), -np.inf).max(-1)  # of equals, the shortest


class Search:
    """The spectral radius is subharmonic in a and in b, so only the edges of the regions are searched."""

    def __init__(self, scheme: Scheme, A: Monotone, B: Monotone):
        self.scheme, self.unit, self.rotated = scheme, value_unit(scheme), rotations.Rotated(scheme)
        self.classes = Monotone(lipschitz=0) if needs_zero_a(scheme) else A, B

    def _score(self, measure: Callable[[np.ndarray], np.ndarray], a: Any, b: Any) -> np.ndarray:
        return measure(self.rotated.eigenvalues(a, b))

    def best(self, measure: Any = _radius, reach: float = 1e7) -> tuple[complex, complex, float]:
        """The a and b that score highest: on a grid, and then on ever finer ones around its peaks."""

        def at(s: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
            return [
                c._boundary(angle, float(self.unit), reach)
                for c, angle in zip(self.classes, (s, t), strict=True)
            ]

        width = np.pi / 16
        s, t = np.meshgrid(np.arange(-16, 16) * width, np.arange(17) * width)
        scores = self._score(measure, *at(s, t))
        padded = np.pad(scores, ((1, 1), (0, 0)), "edge")
        peaks = (scores >= np.maximum(np.roll(scores, 1, 1), np.roll(scores, -1, 1))) & (
            scores >= np.maximum(padded[2:], padded[:-2])
        )
        # Where A + B = 0 the radius is exactly 1, and that ridge must not crowd out the other peaks.
        order = np.argsort(-np.where(peaks, scores, -np.inf), axis=None)
        ridge = np.abs(scores.flat[order] - 1) < 1e-12
        top = np.concatenate([order[~ridge][:4], order[ridge][:1]])
        s, t = s.flat[top], t.flat[top]
        offsets = np.array([(0, 0), *itertools.product((-1, 0, 1), repeat=2)]).T
        widths, index = np.full(len(top), width / 2), np.arange(len(top))
        for _ in range(45):
            near = s[:, None] + widths[:, None] * offsets[0], t[:, None] + widths[:, None] * offsets[1]
            scores = self._score(measure, *at(*near))
            pick = scores.argmax(1)
            s, t, scores = near[0][index, pick], near[1][index, pick], scores[index, pick]
            widths = np.where(pick == 0, widths / 3, widths)
            if widths.max() < 1e-8:
                break
        a, b = (values[scores.argmax()] for values in at(s, t))
        return a, b, float(scores.max())

    def _simple(self, a: complex, b: complex) -> Iterator[tuple[Exact, Exact, float]]:
        """Rational points of the classes near a and b, simplest first, with their spectral radii."""
        natural = [exact(c._radius) for c in self.classes if 0 < c._radius < np.inf]
        for limit, unit in itertools.product(_DENOMINATORS, dict.fromkeys([*natural, self.unit])):
            p, q = (
                _snapped(v, members, unit, limit) for v, members in zip((a, b), self.classes, strict=True)
            )
            if p and q:
                yield p, q, float(self._score(_radius, complex(*p), complex(*q)))

    def _recurrence(self, a: Exact, b: Exact, start: np.ndarray) -> np.ndarray:
        return rotations.recurrence(self.scheme, a, b, _exactly(start[0]), _exactly(start[1]))

    def _start_that_shows(
        self, a: Exact, b: Exact, growth: float, first: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """A start whose run has this growth in it; failing that, the fastest start, and what it has."""
        shown = []
        for start in (first, np.array([1, 0j]), np.array([1, 1 + 0j])):
            polynomial = self._recurrence(a, b, start)
            if not growth or rotations.reaches(polynomial, Fraction(growth * (1 - 1e-7))):
                return start, growth
            shown.append((start, float(np.abs(np.roots(polynomial.astype(float))).max(initial=0))))
        return max(shown, key=lambda option: option[1])

    def _example(self, a: Exact, b: Exact, growth: float) -> tuple[Example, np.ndarray]:
        """An example, and its start as complex numbers."""
        start = self.rotated.worst_start(complex(*a), complex(*b)).round(12) + 0.0
        sizes = self.rotated.sizes(complex(*a), complex(*b), start, 12)
        steady = np.allclose(sizes[1:], growth * sizes[:-1], rtol=1e-9, atol=0)
        if not steady:
            start, growth = self._start_that_shows(a, b, growth, start)
        x0, x_prev = (np.array([v.real, v.imag]) for v in start)
        A, B = (Linear(np.array([[re, -im], [im, re]], float)) if re or im else Zero() for re, im in (a, b))
        return Example(Inclusion(A, B, [0, 0], x0=x0, name="worst case"), x0, x_prev, growth, steady), start

    def slowest(self) -> Example:
        """The problem with the largest factor found."""
        a, b, growth = self.best()
        options = []
        for option in self._simple(a, b):
            options.append(option)
            if option[2] >= growth - 1e-7:
                break
        return self._example(*max(options, key=lambda option: option[2]))[0]

    def diverges(self) -> bool:
        """A quick look, in floating point."""
        return self.best(_nearness_to_a_cycle)[2] > 0 or self.best()[2] > 1 + 1e-9

    def counterexample(self) -> Example | None:
        """A problem on which the scheme fails, checked in exact arithmetic and by running it."""
        for measure, reach in ((_radius, 10), (_radius, 1e7), (_nearness_to_a_cycle, 1e7)):
            a, b, score = self.best(measure, reach)
            if not score > (1 + 1e-9 if measure is _radius else -1e-6):
                continue
            wanted = 1 + 0.9 * (score - 1) if measure is _radius else 1 - 1e-12
            for p, q, growth in self._simple(a, b):
                only_solution = p[0] + q[0] or p[1] + q[1]
                if growth >= wanted and only_solution:
                    example, start = self._example(p, q, growth)
                    if rotations.reaches(self._recurrence(p, q, start), Fraction(1)):
                        expected = self.rotated.sizes(complex(*p), complex(*q), start, 40)
                        if self._fails_when_run(example, expected):
                            return example
        return None

    def _fails_when_run(self, example: Example, expected: np.ndarray) -> bool:
        """Whether `iterate` begins with the `expected` sizes, and does not tend to 0."""
        steps = int(np.clip(5 / max(example.growth - 1, 1e-12), 200, 1e5))
        with warnings.catch_warnings(action="ignore"):
            run = iterate(
                self.scheme, example.problem, example.x0, steps, x_prev=example.x_prev, progress=False
            )
        sizes = np.linalg.norm(run.x, axis=1)
        begun = np.linalg.norm(getattr(run, self.scheme._main)[: len(expected)], axis=1)
        expected = begun[0] * expected[: len(begun)]
        if not (np.abs(begun - expected) <= 1e-6 * np.maximum.accumulate(expected)).all():
            return False
        if run.status == "diverged":
            return sizes[-3:].max() > 1e3 * sizes[0]
        return run.status == "finished" and sizes[-20:].max() >= 0.9 * sizes[20:40].max() > 1e-6


def _snapped(value: complex, members: Monotone, unit: Fraction, limit: int) -> Exact | None:
    """A nearby point with small denominators that is exactly in the class."""
    if members._radius <= members.mu:
        return exact(members.mu), Fraction(0)
    inside = (members.mu + members._radius) / 2 if np.isfinite(members._radius) else value + float(unit)
    for pull in (0.0, min(1.0, 4 / limit)):
        moved = value + pull * (inside - value)
        real, imaginary = (
            Fraction(part / unit).limit_denominator(limit) * unit for part in (moved.real, moved.imag)
        )
        if members._contains(real := max(real, exact(members.mu)), imaginary):
            return real, imaginary
    return None
