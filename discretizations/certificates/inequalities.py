"""Sums of inner products, and those that a class of operators makes at least 0.

A vector is a row of weights on the Gram vectors, measured from its value at a solution. A function's gap
f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩ is at least 0, so it stands as the squared length of a Gram vector of its own.
So does Dx = (L² − K*K)^½·x, for a linear map with ‖K‖ ≤ L; all that is known of K is then equations.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Region, Weights
from discretizations.certificates.rational import ONE
from discretizations.certificates.ratios import Exact


class Term(NamedTuple):
    """weight·⟨left, right⟩. For a V that grows with time, any of their numbers may be a `Ratio`."""

    weight: Exact
    left: np.ndarray
    right: np.ndarray


class Sample(NamedTuple):
    """What a proof may use of a point on a graph: the operator's value, and its function's gap, or None."""

    point: np.ndarray
    value: np.ndarray | None
    gap: np.ndarray | None


class Inequality(NamedTuple):
    """A sum of `terms` that is at least 0. It is `at` two sites of `operator`, or at the velocity of one."""

    operator: str
    kind: str
    at: tuple[str, ...]
    terms: list[Term]

    @property
    def label(self) -> str:
        return f"{self.kind}({', '.join(self.at)})"


def square(row: np.ndarray, weight: Exact = ONE) -> Term:
    return Term(weight, row, row)


def scaled(weight: Exact, terms: Iterable[Term]) -> list[Term]:
    return [Term(weight * term.weight, term.left, term.right) for term in terms]


def matrix_of(terms: Sequence[Term], size: int) -> np.ndarray:
    """The symmetric matrix of a sum, exactly."""
    matrix = rational.zeros(size, size)
    for weight, left, right in terms:
        for i, j in itertools.product(left.nonzero()[0], right.nonzero()[0]):
            half = weight * left[i] * right[j] / 2
            matrix[i, j] += half
            matrix[j, i] += half
    return matrix


def _quadratic(weights: Weights, points: np.ndarray, values: np.ndarray) -> list[Term]:
    products = ((points, points), (points, values), (values, values))
    return [Term(weight, *product) for weight, product in zip(weights, products, strict=True) if weight]


def on_differences(
    name: str, region: Region, at: tuple[str, ...], points: np.ndarray, values: np.ndarray
) -> list[Inequality]:
    """A class's inequalities on a difference of points, and that of the operator's values."""
    return [
        Inequality(name, kind, at, _quadratic(weights, points, values))
        for kind, weights in region.inequalities.items()
    ]


def of_a_map(norm: Fraction, samples: Mapping[str, Sample], duals: Collection[str]) -> Iterator[Inequality]:
    """What is known of K, as equations that each come with both signs. Those of K* are among the `duals`.

    A sample's `gap` is its Dx. The equations are ⟨Ka, b⟩ = ⟨a, K*b⟩ and L²⟨a, b⟩ = ⟨Ka, Kb⟩ + ⟨Da, Db⟩.
    """
    for (one, a), (other, b) in itertools.product(samples.items(), repeat=2):
        assert a.value is not None and b.value is not None and a.gap is not None and b.gap is not None
        if (one in duals) != (other in duals):
            terms = [Term(ONE, a.value, b.point), Term(-ONE, a.point, b.value)]
            yield Inequality("K", "adjoint", (one, other), terms)
        else:
            terms = [Term(norm**2, a.point, b.point), Term(-ONE, a.value, b.value), Term(-ONE, a.gap, b.gap)]
            yield Inequality("K", "norm", (one, other), scaled(ONE if one <= other else -ONE, terms))


def between(name: str, region: Region, samples: Mapping[str, Sample]) -> Iterator[Inequality]:
    """A class's inequalities between each two samples."""
    for (one, a), (other, b) in itertools.combinations(samples.items(), 2):
        if a.value is not None and b.value is not None:
            yield from on_differences(name, region, (one, other), a.point - b.point, a.value - b.value)
    for (one, a), (other, b) in itertools.permutations(samples.items(), 2):
        if a.gap is None or b.gap is None or b.value is None:
            continue
        points = a.point - b.point
        kind = "convex"  # all that can be used without the value at a
        values = points
        if a.value is not None:
            kind = [*region.curvatures][-1]
            values = a.value - b.value
        below = [
            square(b.gap),
            Term(ONE, b.value, points),
            *_quadratic(region.curvatures[kind], points, values),
        ]
        terms = [square(a.gap), *scaled(-ONE, below)]
        yield Inequality(name, kind, (one, other), [t for t in terms if t.left.any() and t.right.any()])
