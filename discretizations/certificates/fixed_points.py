"""A method at a solution, where it must stand still.

A vector at rest is a row of three weights: on x̄, on B(x̄) and on C(x̄).
"""

import functools
from collections.abc import Collection, Mapping
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.transcripts import Record, Root
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Atom, Vector

POINT = rational.array([1, 0, 0])
_ROUND_OFF = Fraction(1, 2**49)  # of a sum, relative to its terms: a few roundings of floats


class NotStationary(Exception):
    """The method does not rest at solutions, so no V can prove that it finds them."""


def values(present: Collection[str]) -> dict[str, np.ndarray]:
    """Each operator's value at rest. They add up to 0, and an operator that is not `present` is 0."""
    found = {name: rational.zeros(3) for name in "ABC"}
    first, *others = [name for name in "ABC" if name in present] or ["A"]
    for name in others:
        found[name] = rational.identity(3)["ABC".index(name)]
        found[first] = found[first] - found[name]
    return found


class Rest:
    """The vectors of a record at rest, given its points and the operators' values there."""

    def __init__(self, points: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]):
        self.points, self.values = dict(points), values

    def atom(self, atom: Atom) -> np.ndarray:
        if isinstance(atom, str):
            return self.points[atom]
        return self.values[atom.operator] if atom.step is None else POINT

    def __call__(self, vector: Vector) -> np.ndarray:
        return sum((c.constant * self.atom(atom) for atom, c in vector.terms.items()), 0 * POINT)


def mended(record: Record, rest: Rest, targets: Mapping[str, np.ndarray]) -> tuple[Record, Fraction]:
    """The record with its results at their `targets` at rest, and the most that a coefficient had to move.

    In floats, 1 − 0.9 and 0.9 do not add up to 1. If more than such round-off is amiss, nothing is moved.
    """
    moves = [Fraction(0)]

    @functools.cache
    def use(atom: Atom) -> Atom:
        if isinstance(atom, str):
            return atom
        pushed = 0 if atom.step is None else atom.step.constant * rest.values[atom.operator]
        return Applied(atom.operator, moved(atom.argument, POINT + pushed), atom.step)

    def moved(vector: Vector, target: np.ndarray | None = None) -> Vector:
        vector = sum((Vector({use(atom): c}) for atom, c in vector.terms.items()), Vector({}))
        if target is None or not (miss := target - rest(vector)).any():
            return vector
        numbers = {atom: c.constant or Fraction(0) for atom, c in vector.terms.items()}
        atoms = sorted(numbers, key=lambda atom: -numbers[atom].denominator)  # the rounded ones first
        columns = np.array([rest.atom(atom) for atom in atoms], object).reshape(-1, 3).T
        size = np.abs(columns) @ np.array([abs(numbers[atom]) for atom in atoms], object)
        if (np.abs(miss) > _ROUND_OFF * size).any() or (change := rational.solve(columns, miss)) is None:
            raise NotStationary
        moves.extend(np.abs(change))
        return vector + Vector(dict(zip(atoms, map(Scalar.of, change), strict=True)))

    try:
        for root in record.roots:
            rest.points[root.name] = rest(root.guess)
        roots = tuple(Root(name, moved(F, 0 * POINT), moved(guess)) for name, F, guess in record.roots)
        outputs = tuple(map(use, record.outputs))
        results = {name: moved(result, targets[name]) for name, result in record.results.items()}
    except NotStationary:
        return record, Fraction(0)
    return Record(record.points, results, outputs, roots, record.evaluated), max(moves)
