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
from dynamics.operators.linear import Linear, Zero
from dynamics.problems import Inclusion
from dynamics.scalars import exact
from dynamics.trees import short

_DENOMINATORS = (1, 4, 12, 100, 10**3, 10**4, 10**6, 10**9, 10**12)


@dataclass(frozen=True, repr=False, eq=False)
class Example:
    """A linear `problem` in the plane. From `x0` and `x_prev`, iterates scale by `growth` a step."""

    problem: Inclusion
    x0: np.ndarray
    x_prev: np.ndarray
    growth: float

    def __repr__(self) -> str:
        fate = (
            "neither shrink nor grow"
            if abs(self.growth - 1) < 1e-12
            else f"scale by {self.growth:.8g} a step"
        )
        return (
            f"A = {self.problem.A}, B = {self.problem.B}\n"
            f"From x0 = {short(self.x0)} and x_prev = {short(self.x_prev)}, the iterates {fate}."
        )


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
        self.scheme, self.unit = scheme, value_unit(scheme)
        self.classes = Monotone(lipschitz=0) if needs_zero_a(scheme) else A, B

    def _score(self, measure: Callable[[np.ndarray], np.ndarray], a: Any, b: Any) -> np.ndarray:
        return measure(rotations.eigenvalues(self.scheme, a, b))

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

    def _example(self, a: Exact, b: Exact, growth: float) -> tuple[Example, Exact, Exact]:
        start = rotations.worst_start(self.scheme, complex(*a), complex(*b)).round(12) + 0.0
        x0, x_prev = (np.array([v.real, v.imag]) for v in start)
        A, B = (Linear(np.array([[re, -im], [im, re]], float)) if re or im else Zero() for re, im in (a, b))
        problem = Inclusion(A, B, [0, 0], x0=x0, name="worst case")
        return Example(problem, x0, x_prev, growth), *((exact(v[0]), exact(v[1])) for v in (x0, x_prev))  # type: ignore[return-value]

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
                if growth >= wanted:
                    example, *start = self._example(p, q, growth)
                    if rotations.fails_exactly(self.scheme, p, q, *start) and self._fails_when_run(example):
                        return example
        return None

    def _fails_when_run(self, example: Example) -> bool:
        steps = int(np.clip(5 / max(example.growth - 1, 1e-12), 200, 1e5))
        with warnings.catch_warnings(action="ignore"):
            run = iterate(
                self.scheme, example.problem, example.x0, steps, x_prev=example.x_prev, progress=False
            )
        sizes = np.linalg.norm(run.x, axis=1)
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
