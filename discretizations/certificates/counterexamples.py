"""Searching the scaled rotations in the classes for the problem on which a method does worst."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from discretizations.certificates.classes import ExactComplex, Region
from discretizations.certificates.examples import Example, example_of, first_points
from discretizations.certificates.questions import Question
from discretizations.certificates.rotations import Rotations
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


def _upright(factors: np.ndarray) -> np.ndarray:
    """Of a problem and its mirror image, the one that last turns left. Else round-off would choose."""
    turns = factors.imag[abs(factors.imag) > 1e-6 * abs(factors)]
    if (turns[-1:] < 0).any():
        return factors.conj()
    return factors


class _Suspect(NamedTuple):
    """One problem: what each operator multiplies by, exactly and in floats; and its largest excess."""

    exact: list[ExactComplex]
    factors: list[complex]
    excess: float


class WorstCase:
    """The search for one question. `outcome` says why it has found no counterexample.

    Growth is subharmonic in each operator, so only the edges of the regions are searched. That fails where an
    implicit equation turns singular inside a region; a worse problem may then be missed.
    """

    def __init__(self, question: Question):
        self.question = question
        self.rotations = Rotations(question)
        self.regions = [*question.regions.values()]
        self.radii = [region.radius for region in self.regions if region.is_bounded and region.radius]
        self.unit = float(question.unit)
        self.slopes = [question.slope_of(name) for name in question.regions]
        self.outcome = "no linear problem in the classes was seen to make it fail."

    @property
    def _searched(self) -> list[Region]:
        """The regions with an angle of their own. In a long list, all but the last two share one."""
        listed = len(self.question.form.convention.operators) - 1
        return self.regions[max(0, listed - 3) :]

    def _grid(self, region: Region) -> np.ndarray:
        """Angles along a region's edge. An interval may have many peaks, so it gets as many as are cheap."""
        free = [other for other in self._searched if other.slope is None]
        if region.slope is not None:
            return np.zeros(1)
        if region.symmetric or len(free) > 3:
            return np.linspace(0 if region.symmetric else -np.pi, np.pi, (513, 65, 25, 13, 9)[len(free) - 1])
        # Conjugates do equally well, so half a turn is enough for one operator.
        if region is [other for other in free if not other.symmetric][-1]:
            return np.pi / 16 * np.arange(17)
        return np.pi / 16 * np.arange(-16, 16)

    def _best(self, measure: Measure = _excess, reach: float = 1e7) -> tuple[np.ndarray, float]:
        """The factors that score highest, sought at the scale of the step and at that of the classes."""
        far = [radius for radius in self.radii if not 0.1 <= radius / self.unit <= 10]
        peaks = [self._peak(measure, reach, unit) for unit in [self.unit, *far[:1]]]
        return max(peaks, key=lambda peak: peak[1])

    def _peak(self, measure: Measure, reach: float, unit: float) -> tuple[np.ndarray, float]:
        """The best on a grid of angles, and then on ever finer ones around its peaks."""

        def factors(angles: np.ndarray) -> list[np.ndarray]:
            shared = [angles[0]] * (len(self.regions) - len(angles))
            return [
                region.boundary(angle, unit * float(slope), reach)
                for region, slope, angle in zip(self.regions, self.slopes, [*shared, *angles], strict=True)
            ]

        grids = [self._grid(region) for region in self._searched]
        angles = np.array(np.meshgrid(*grids, indexing="ij"))
        scores = measure(*self.rotations.spectrum(factors(angles)))
        peaks = scores.copy()
        for (axis, grid), shift in itertools.product(enumerate(grids), (-1, 1)):
            beside = scores.take(np.arange(len(grid)) + shift, axis, mode="wrap" if grid[0] else "clip")
            peaks[scores < beside] = -np.inf
        # Where A + B = 0 the excess is exactly 0, and that ridge must not crowd out the other peaks.
        order = np.argsort(-peaks, axis=None)
        ridge = abs(scores.flat[order]) < 1e-12
        top = np.concatenate([order[~ridge][:4], order[ridge][:1]])
        angles = angles.reshape(len(grids), -1)[:, top]
        spacings = [np.ptp(grid[:2]) for grid in grids]
        offsets = np.array([*itertools.product(*(dict.fromkeys([0, -gap, gap]) for gap in spacings))]).T
        widths = np.full(len(top), 0.5)
        for _ in range(45):
            near = angles[..., None] + widths[:, None] * offsets[:, None]
            scores = measure(*self.rotations.spectrum(factors(near)))
            pick = scores.argmax(1)
            angles = near[:, range(len(top)), pick]
            widths[pick == 0] /= 3
            if widths.max() < 5e-8:
                break
        return _upright(np.array(factors(angles))[:, scores.max(1).argmax()]), float(scores.max())

    def _simple(self, target: np.ndarray | list[complex]) -> Iterator[_Suspect]:
        """Rational points of the classes near the target, simplest first."""
        units = dict.fromkeys([*map(exact, self.radii), self.question.unit])
        for limit, unit in itertools.product(_DENOMINATORS, units):
            snapped = (
                region.snapped(value, unit * slope, limit)
                for region, slope, value in zip(self.regions, self.slopes, target, strict=True)
            )
            points = [*filter(None, snapped)]
            if len(points) == len(target):
                factors = [complex(*point) for point in points]
                excess = _excess(*self.rotations.spectrum(factors))
                if np.isfinite(excess):
                    yield _Suspect(points, factors, float(excess))

    def _example(self, suspect: _Suspect) -> Example | None:
        """The problem with a start that shows its growth, or else the fastest. None if it has no run."""
        shown = []
        for start in self.rotations.starts(suspect.factors):
            try:
                shown.append(example_of(self.rotations, suspect.exact, start))
            except ZeroDivisionError:
                return None
            if shown[-1].growth >= (1 + suspect.excess) * (1 - 1e-7):
                break
        return max(shown, key=lambda example: example.growth)

    def slowest(self) -> Example:
        """The problem with the largest factor found."""
        target, excess = self._best()
        suspects = []
        for suspect in self._simple(target):
            suspects.append(suspect)
            if suspect.excess >= excess - 1e-7:
                break
        for suspect in sorted(suspects, key=lambda suspect: -suspect.excess):
            if example := self._example(suspect):
                return dataclasses.replace(example, fails=False)  # no run has confirmed that
        raise ValueError(
            f"{self.question.method.name} has no rate in these classes: on each linear problem tried, it "
            "cannot be solved for its newest point or its highest derivative. Widen the classes."
        )

    def seems_to_diverge(self) -> bool:
        """A quick look, in floating point."""
        return self._best(_nearness_to_a_cycle)[1] > 0 or self._best()[1] > 1e-9

    def _suspects(self) -> Iterator[_Suspect]:
        """Problems that fail, or all but fail, in floating point."""
        for reach in (10, 1e7):
            target, excess = self._best(_excess, reach)
            if excess > 1e-9:
                wanted = min(0.9 * excess, 10)  # a pole has no worst
                yield from (suspect for suspect in self._simple(target) if suspect.excess >= wanted)
        marginal: list[Iterator[_Suspect]] = []
        target, nearness = self._best(_nearness_to_a_cycle)
        if nearness > -1e-6:
            marginal.append(self._simple(target))
        # A tiny step fails too slowly for those measures. It does so where one operator is a plain turn.
        for i, region in enumerate(self.regions):
            plain = [complex(other.mu) for other in self.regions]
            plain[i] = complex(region.boundary(np.array(np.pi / 2), self.unit, 1))
            marginal.append(itertools.islice(self._simple(plain), 4))
        yield from (suspect for suspect in itertools.chain(*marginal) if suspect.excess >= -1e-12)

    def counterexample(self) -> Example | None:
        """A problem on which the method fails, checked in exact arithmetic and by running it."""
        for suspect in self._suspects():
            example = self._example(suspect)
            if example and example.fails and self._fails_when_run(example, suspect.factors):
                return example
        return None

    def _fails_when_run(self, example: Example, factors: list[complex]) -> bool:
        method = self.question.method
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if isinstance(method, Scheme):
                return self._fails_when_iterated(method, example, factors)
            try:
                return self._fails_when_integrated(method, example, factors)
            except ValueError as error:
                self.outcome = f"a linear problem fails in exact arithmetic, but no run confirms it. {error}"
                return False

    def _fails_when_iterated(self, scheme: Scheme, example: Example, factors: list[complex]) -> bool:
        """Whether `iterate` begins as the rotations say, and does not tend to 0."""
        steps = int(np.clip(5 / max(example.growth - 1, 1e-12), 200, 1e5))
        run = iterate(scheme, example.problem, example.x0, steps, x_prev=example.x_prev, progress=False)
        expected = self.rotations.norms(factors, first_points(example), 40)
        if not _begins(run.z if self.question.offset else run.x, expected):
            return False
        norms = np.linalg.norm(run.x, axis=1)
        if run.status == "diverged":
            return norms[-3:].max() > 1e3 * norms[0]
        return bool(run.status == "finished" and norms[-20:].max() >= 0.9 * norms[20:40].max() > 1e-6)

    def _fails_when_integrated(self, flow: Flow, example: Example, factors: list[complex]) -> bool:
        """Whether `integrate` follows the trajectory that fails: for a growth of e⁵, or some thirty turns.

        The exact test has settled its fate, so one that is very slow is followed only part of the way.
        """
        excess, turn = self.rotations.spectrum(factors)
        end = 1 / max(excess.max() / 5, turn.max() / 200, 1e-4) / float(self.question.speed)
        run = integrate(
            flow, example.problem, example.x0, end, rtol=1e-10, atol=1e-12, max_steps=10**6, progress=False
        )
        if run.status != "finished":
            return False
        steps = len(run.t) - 1
        return _begins(run.x, self.rotations.norms(factors, first_points(example), steps, end / steps))


def _begins(path: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the first norms along a path are as expected, relative to the first."""
    norms = np.linalg.norm(path[: len(expected)], axis=1)
    expected = norms[0] * expected[: len(norms)]
    return bool((abs(norms - expected) <= 1e-6 * np.maximum.accumulate(expected)).all())
