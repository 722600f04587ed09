"""A method on scaled rotations of the plane, which are multiplications by complex numbers.

A mode's growth is its factor per step, for a scheme; and for a flow, its exponent.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg

from discretizations.certificates import rational
from discretizations.certificates.questions import Question
from discretizations.certificates.tables import Site
from dynamics.forms.scalars import exact

Factors = Sequence[complex | np.ndarray]  # what each operator multiplies by; arrays are many problems at once


class _Feedback:
    """Linear equations that give `results` from the first `given` columns, once the operators are linear.

    Their matrix is the first of the `parts`, plus each other one times what its operator multiplies by.
    """

    def __init__(
        self, names: list[str], sites: list[Site], zeros: list[np.ndarray], results: np.ndarray, given: int
    ):
        self.given = given
        self.results = results
        width = results.shape[1]
        self.parts = rational.zeros(1 + len(names), width - given, width)
        self.parts[0] = rational.stacked([site.value for site in sites] + zeros, width)
        for i, site in enumerate(sites):
            self.parts[1 + names.index(site.operator), i] = -site.point
        self._floats = self.parts.astype(float)

    def matrices(self, factors: Factors) -> np.ndarray:
        """The complex matrix for each problem; NaN where the equations cannot be solved."""
        system = np.tensordot(np.stack(np.broadcast_arrays(1 + 0j, *factors), -1), self._floats, 1)
        system /= abs(system[..., self.given :]).max(-1, keepdims=True, initial=1e-300)
        known, unknown = np.split(system, [self.given], -1)
        regular = (abs(np.linalg.det(unknown)) > 0)[..., None, None]
        solved = np.linalg.solve(np.where(regular, unknown, np.eye(unknown.shape[-1])), -known)
        direct, indirect = np.split(self.results.astype(float), [self.given], -1)
        return np.where(regular, direct + indirect @ solved, np.nan)

    def exactly(self, operators: Sequence[np.ndarray]) -> np.ndarray:
        """The real matrix for these 2 × 2 matrices of fractions. It may raise `ZeroDivisionError`."""
        plane = rational.identity(2)
        system = np.sum([*map(np.kron, self.parts, [plane, *operators])], axis=0)
        basis, free = rational.null_space(system)
        if free != [*range(2 * self.given)]:
            raise ZeroDivisionError
        return rational.product(np.kron(self.results, plane), basis)


class Rotations:
    """The matrices of a method's start, and of its step or its field, for operators that are rotations."""

    def __init__(self, question: Question):
        self.question = question
        start = question.start
        step = question.step
        sites = step.sites
        if question.is_flow:
            # The derivatives of a linear operator's site lie on its graph too.
            columns = step.columns
            zero = 0 * step.equations[0]
            for order in range(3):
                rows = np.array([columns.get(step.later(var, order), zero) for var in columns])
                sites += [site.on(rows) for site in question.known if site.on(rows).value.any()]
        names = [*question.regions]
        first = np.array([start.results[var] for var in step.results])
        self._start = _Feedback(names, start.sites, start.zeros, first, len(start.points))
        self._step = _Feedback(names, sites, step.zeros, np.array([*step.results.values()]), len(first))
        self._observed = _Feedback(names, sites, step.zeros, np.array(question.observed), len(first))

    def _modes(self, factors: Factors, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step's eigenvalues and vectors, with 0 for each mode that no start excites or x does not show."""
        values, vectors = np.linalg.eig(matrices)
        excited = abs(np.linalg.pinv(vectors) @ self._start.matrices(factors)).max(-1)
        shown = abs(self._observed.matrices(factors) @ vectors).max(-2)
        return np.where(excited * shown > 1e-10, values, 0), vectors

    @np.errstate(all="ignore")
    def spectrum(self, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
        """For each mode that a run can show, how far its growth is above neutral, and how fast it moves.

        Both are in units of the method's speed. Where the next point, or the highest derivative, cannot be
        solved for, there is no run, and the first is −inf.
        """
        question = self.question
        matrices = self._step.matrices(factors)
        defined = np.isfinite(matrices).all((-2, -1))[..., None]
        matrices = np.where(defined[..., None], matrices, 0)
        if question.form.own_start:  # only then can a mode be hidden
            values, _ = self._modes(factors, matrices)
        else:
            values = np.linalg.eigvals(matrices)
        growth = values.real if question.is_flow else abs(values)
        neutral = float(question.neutral)
        speed = float(question.speed)
        return np.where(defined, (growth - neutral) / speed, -np.inf), abs(values - neutral) / speed

    def starts(self, factors: Factors) -> list[np.ndarray]:
        """Choices of the two first points, as complex numbers. The first is nearest to the fastest mode."""
        choices = [np.ones(2, complex)]
        if self.question.is_flow:
            return choices
        values, vectors = self._modes(factors, self._step.matrices(factors))
        first = np.linalg.lstsq(self._start.matrices(factors), vectors[:, abs(values).argmax()])[0]
        if abs(first[0]) > 1e-9:
            choices.insert(0, (first / first[0]).round(12) + 0.0)
        return [*choices, np.array([1, 0j])]

    @np.errstate(all="ignore")
    def norms(self, factors: Factors, first: np.ndarray, steps: int, dt: float = 1.0) -> np.ndarray:
        """Those of what is observed along a run, relative to the first. A flow is seen every `dt`."""
        matrix = self._step.matrices(factors)
        if self.question.is_flow:
            matrix = scipy.linalg.expm(dt * matrix)
        path = _path(matrix, self._start.matrices(factors) @ first, steps)
        norms = np.linalg.norm(path @ self._observed.matrices(factors).T, axis=1)
        return norms / norms[0]

    def growth(self, operators: Sequence[np.ndarray], first: np.ndarray) -> float:
        """That of the run from `first`, rounded down. Floats would lose half the digits of a double root.

        The operators are 2 × 2 matrices of fractions. If the method is not defined for them, it raises
        `ZeroDivisionError`.
        """
        matrix = self._step.exactly(operators)
        n = len(matrix)
        state = self._start.exactly(operators) @ [exact(part) for part in first.view(float)]
        path = _path(matrix, state, 2 * n) @ self._observed.exactly(operators).T  # iterates, or derivatives
        # The first dependence among stretches of the path is the least recurrence that it obeys.
        rows, pivots = rational.echelon(np.array([path[k : k + n].ravel() for k in range(n + 1)]).T)
        polynomial = rational.array([1, *-rows[::-1, len(pivots)]])
        high = 2.1 * max((abs(float(c)) ** (1 / k) for k, c in enumerate(polynomial) if k), default=0.0)
        low = -high if self.question.is_flow else 0.0
        for _ in range(100):
            middle = (low + high) / 2
            if low < self.question.neutral < high:
                middle = float(self.question.neutral)
            if middle in (low, high):
                break
            if self._roots_below(polynomial, Fraction(middle)):
                high = middle
            else:
                low = middle
        return low

    def _roots_below(self, polynomial: np.ndarray, growth: Fraction) -> bool:
        if self.question.is_flow:
            return rational.roots_left_of(polynomial, growth)
        return rational.roots_inside_circle(polynomial / [growth**k for k in range(len(polynomial))])


def _path(matrix: np.ndarray, state: np.ndarray, steps: int) -> np.ndarray:
    path = [state]
    for _ in range(steps):
        path.append(matrix @ path[-1])
    return np.array(path)
