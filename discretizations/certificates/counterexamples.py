"""Searching the scaled rotations in the classes for the problem on which a method does worst."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rotations
from discretizations.certificates.classes import Exact, Region
from discretizations.certificates.examples import Example, example_of, first_points, holds
from discretizations.certificates.records import Question
from discretizations.iteration import iterate
from discretizations.schemes import Scheme
from dynamics.equations import Flow
from dynamics.forms.scalars import exact
from dynamics.integration import integrate

_DENOMINATORS = (1, 4, 12, 100, 10**3, 10**4, 10**6, 10**9, 10**12)
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a spectrum to a score


def _excess(excess: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return excess.max(-1)


def _nearness_to_a_cycle(excess: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """0 at a cycle. The excess will not do, since it also tends to 0 wherever A + B tends to 0."""
    nearness = excess / turn.clip(1e-3, 2) ** 2 + 1e-8 * (turn.clip(0, 2) - 2)  # of equals, the shortest
    return np.where(turn > 1e-3, nearness, -np.inf).max(-1)


def _upright(factors: list[complex]) -> list[complex]:
    """Of a problem and its mirror image, the one that last turns left. Else round-off would choose."""
    turns = [factor.imag for factor in factors if abs(factor.imag) > 1e-6 * abs(factor)]
    return [factor.conjugate() for factor in factors] if turns and turns[-1] < 0 else factors


class _Rotations(NamedTuple):
    """One problem: what each operator multiplies by, exactly and in floats; and its largest excess."""

    exact: list[Exact]
    factors: list[complex]
    excess: float


class Search:
    """Growth is subharmonic in each operator, so only the edges of the regions are searched.

    That fails where an implicit equation turns singular inside a region; a worse problem may then be missed.
    """

    def __init__(self, question: Question):
        self.question, self.regions = question, list(question.regions.values())
        self.refusal: str | None = None  # why `integrate` would not run a problem that fails

    def _grid(self, region: Region) -> np.ndarray:
        """Angles along a region's edge. An interval may have many peaks, so it gets as many as are cheap."""
        free = [other for other in self.regions if other.slope is None]
        if region.slope is not None:
            return np.zeros(1)
        if region.symmetric:
            return np.linspace(0, np.pi, (513, 65, 25)[len(free) - 1])
        # Conjugates do equally well, so half a turn is enough for one operator.
        last = [other for other in free if not other.symmetric][-1]
        return np.pi / 16 * np.arange(0 if region is last else -16, 17 if region is last else 16)

    def best(self, measure: Measure = _excess, reach: float = 1e7) -> tuple[list[complex], float]:
        """The factors that score highest, sought at the scale of the step and at that of the classes."""
        unit = float(self.question.unit)
        far = [c.radius for c in self.regions if 0 < c.radius < np.inf and not 0.1 <= c.radius / unit <= 10]
        return max(
            (self._peak(measure, reach, scale) for scale in [unit, *far[:1]]), key=lambda peak: peak[1]
        )

    def _peak(self, measure: Measure, reach: float, unit: float) -> tuple[list[complex], float]:
        """The best on a grid of angles, and then on ever finer ones around its peaks."""
        count, grids = len(self.regions), [*map(self._grid, self.regions)]

        def at(angles: np.ndarray) -> list[np.ndarray]:
            return [c.boundary(angle, unit, reach) for c, angle in zip(self.regions, angles, strict=True)]

        angles = np.array(np.meshgrid(*grids[::-1], indexing="ij")[::-1])
        scores = measure(*rotations.spectrum(self.question, at(angles)))
        peaks = np.ones(scores.shape, bool)
        for (axis, grid), shift in itertools.product(enumerate(grids[::-1]), (-1, 1)):
            beside = np.arange(len(grid)) + shift
            peaks &= scores >= np.take(scores, beside, axis, mode="wrap" if grid[0] else "clip")
        # Where A + B = 0 the excess is exactly 0, and that ridge must not crowd out the other peaks.
        order = np.argsort(-np.where(peaks, scores, -np.inf), axis=None)
        ridge = np.abs(scores.flat[order]) < 1e-12
        top = np.concatenate([order[~ridge][:4], order[ridge][:1]])
        angles = angles.reshape(count, -1)[:, top]
        moves = [(-(gap := grid[1] - grid[0]), 0, gap) if len(grid) > 1 else (0,) for grid in grids]
        offsets = np.array([(0,) * count, *itertools.product(*moves)]).T
        widths, index = np.full(len(top), 0.5), np.arange(len(top))
        for _ in range(45):
            near = angles[..., None] + widths[:, None] * offsets[:, None]
            scores = measure(*rotations.spectrum(self.question, at(near)))
            pick = scores.argmax(1)
            angles, scores = near[:, index, pick], scores[index, pick]
            widths = np.where(pick == 0, widths / 3, widths)
            if widths.max() < 5e-8:
                break
        return _upright([values[scores.argmax()] for values in at(angles)]), float(scores.max())

    def _simple(self, target: list[complex]) -> Iterator[_Rotations]:
        """Rational points of the classes near the target, simplest first."""
        natural = [exact(c.radius) for c in self.regions if 0 < c.radius < np.inf]
        for limit, unit in itertools.product(_DENOMINATORS, dict.fromkeys([*natural, self.question.unit])):
            snapped = (c.snapped(v, unit, limit) for c, v in zip(self.regions, target, strict=True))
            if len(points := list(filter(None, snapped))) == len(target):
                factors = [complex(*point) for point in points]
                excess = _excess(*rotations.spectrum(self.question, factors))
                if np.isfinite(excess):
                    yield _Rotations(points, factors, float(excess))

    def _example(self, found: _Rotations, fails: bool) -> Example | None:
        """The problem with a start that shows its growth, or else the fastest. None if it has no run."""
        question, shown = self.question, []
        for start in rotations.starts(question, found.factors):
            try:
                shown.append(example := example_of(question, found.exact, start, fails))
            except ZeroDivisionError:
                return None
            if example.growth >= (1 + found.excess) * (1 - 1e-7):
                break
        return max(shown, key=lambda example: example.growth)

    def slowest(self) -> Example:
        """The problem with the largest factor found."""
        target, excess = self.best()
        options = []
        for option in self._simple(target):
            options.append(option)
            if option.excess >= excess - 1e-7:
                break
        for option in sorted(options, key=lambda option: -option.excess):
            if example := self._example(option, fails=False):
                return example
        raise ValueError(
            f"{self.question.method.name} has no rate in these classes: on each linear problem tried, it "
            "cannot be solved for its newest point or its highest derivative. Widen the classes."
        )

    def diverges(self) -> bool:
        """A quick look, in floating point."""
        return self.best(_nearness_to_a_cycle)[1] > 0 or self.best()[1] > 1e-9

    def _suspects(self) -> Iterator[_Rotations]:
        """Problems that fail, or all but fail, in floating point."""
        for measure, reach in ((_excess, 10), (_excess, 1e7), (_nearness_to_a_cycle, 1e7)):
            target, score = self.best(measure, reach)
            if score > (1e-9 if measure is _excess else -1e-6):
                wanted = min(0.9 * score, 10) if measure is _excess else -1e-12  # a pole has no worst
                yield from (found for found in self._simple(target) if found.excess >= wanted)
        # A tiny step fails too slowly for those measures. It does so where one operator is a plain turn.
        for turning in self.regions:
            turn = complex(turning.boundary(np.array(np.pi / 2), float(self.question.unit), 1))
            target = [turn if region is turning else complex(region.mu) for region in self.regions]
            yield from (found for found in itertools.islice(self._simple(target), 1) if found.excess > -1e-12)

    def counterexample(self) -> Example | None:
        """A problem on which the method fails, checked in exact arithmetic and by running it."""
        for found in self._suspects():
            only_solution = any(map(sum, zip(*found.exact, strict=True)))
            example = self._example(found, fails=True) if only_solution else None
            if example and holds(example, self.question) and self._fails_when_run(example, found):
                return example
        return None

    def _fails_when_run(self, example: Example, found: _Rotations) -> bool:
        method = self.question.method
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if isinstance(method, Scheme):
                return self._fails_when_iterated(method, example, found)
            try:
                return self._fails_when_integrated(method, example, found)
            except ValueError as error:
                self.refusal = str(error)
                return False

    def _fails_when_iterated(self, scheme: Scheme, example: Example, found: _Rotations) -> bool:
        """Whether `iterate` begins as the rotations say, and does not tend to 0."""
        steps = int(np.clip(5 / max(example.growth - 1, 1e-12), 200, 1e5))
        run = iterate(scheme, example.problem, example.x0, steps, x_prev=example.x_prev, progress=False)
        expected = rotations.sizes(self.question, found.factors, first_points(example), 40)
        if not _begins(getattr(run, self.question.main), expected):
            return False
        sizes = np.linalg.norm(run.x, axis=1)
        if run.status == "diverged":
            return sizes[-3:].max() > 1e3 * sizes[0]
        return bool(run.status == "finished" and sizes[-20:].max() >= 0.9 * sizes[20:40].max() > 1e-6)

    def _fails_when_integrated(self, flow: Flow, example: Example, found: _Rotations) -> bool:
        """Whether `integrate` follows the trajectory that fails: for a growth of e⁵, or some thirty turns.

        The exact test has settled its fate, so one that is very slow is followed only part of the way.
        """
        excess, turn = rotations.spectrum(self.question, found.factors)
        end = 1 / max(excess.max() / 5, turn.max() / 200, 1e-4) / float(self.question.speed)
        run = integrate(
            flow, example.problem, example.x0, end, rtol=1e-10, atol=1e-12, max_steps=10**6, progress=False
        )
        steps = len(run.t) - 1
        if run.status != "finished":
            return False
        expected = rotations.sizes(self.question, found.factors, first_points(example), steps, end / steps)
        return _begins(run.x, expected)


def _begins(path: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the first norms along a path are as expected, relative to the first."""
    sizes = np.linalg.norm(path[: len(expected)], axis=1)
    expected = sizes[0] * expected[: len(sizes)]
    return bool((np.abs(sizes - expected) <= 1e-6 * np.maximum.accumulate(expected)).all())
