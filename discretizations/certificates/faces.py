"""Polynomial sums of squares, as a semidefinite program that is narrowed until it has an interior.

A matrix of polynomials is positive semidefinite for t ≥ 0 if it is one sum of squares plus t times another,
in the vectors tᵃ·v. Nothing here is trusted: it only suggests numbers.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from discretizations.certificates import rational, squares
from discretizations.certificates.semidefinite import Semidefinite

Place = tuple[int, int, int, int]  # an identity, two vectors of which the first is not the later, and a power
Column = dict[Place, Fraction]  # what an unknown adds to the identities
_INTERIOR = 1e-7  # the least margin that round-off does not explain
_DENOMINATORS = (1, 2, 4, 12, 60, 10**3, 10**4, 10**6, 10**9)


class Block(NamedTuple):
    """t to the `power`, times squares of sums of the `basis`: rows on the `monomials` (v, a), for tᵃ·v."""

    identity: int
    power: int
    monomials: list[tuple[int, int]]
    basis: np.ndarray

    def columns(self) -> Iterator[Column]:
        """What each entry of its matrix, from the diagonal on, takes from the identity."""
        rows = [[(*self.monomials[n], row[n]) for n in np.flatnonzero(row)] for row in self.basis]
        for left, right in itertools.combinations_with_replacement(rows, 2):
            column: Column = defaultdict(Fraction)
            for (i, a, u), (j, b, v) in itertools.product(left, right):
                place = self.identity, min(i, j), max(i, j), a + b + self.power
                column[place] -= u * v * (1 + (left is not right))
            yield column


class Found(NamedTuple):
    """Exact `values` of the unknowns, and for each block the weight and the row of each square."""

    values: dict[int, Fraction]
    squares: list[tuple[Block, list[tuple[Fraction, np.ndarray]]]]


def blocks_for(columns: Iterable[Column], vectors: int) -> list[Block]:
    """All the squares that these unknowns could leave on the first so many vectors."""
    degrees: dict[tuple[int, int], int] = {}
    for identity, i, j, power in sorted(place for column in columns for place in column):
        if i == j < vectors:
            degrees[identity, i] = power
    blocks = []
    for identity, power in itertools.product(sorted({identity for identity, _ in degrees}), (0, 1)):
        tops = [(i, (top - power) // 2) for (own, i), top in degrees.items() if own == identity]
        # Slack is mostly lacking at the top powers. Those come first, so that they stay in each later basis.
        monomials = [(i, top - a) for a in range(max(degrees.values()) + 1) for i, top in tops if a <= top]
        blocks.append(Block(identity, power, monomials, rational.identity(len(monomials))))
    return blocks


class Face:
    """The solutions of Σ uₙ·columns[n] = squares, with uₙ ≥ 0 for the `weights`, that keep to these blocks.

    Its unknowns are those of the `columns`, and then the entries of each block's matrix.
    """

    def __init__(self, columns: dict[int, Column], weights: set[int], blocks: Sequence[Block]):
        self.columns = columns
        self.weights = weights
        self.blocks = [block for block in blocks if len(block.basis)]
        self._all = [*columns.values(), *(column for block in self.blocks for column in block.columns())]
        places = sorted({place for column in self._all for place in column})
        self._rows = {place: row for row, place in enumerate(places)}
        self._equations = np.zeros((len(places), len(self._all)))
        for n, column in enumerate(self._all):
            self._equations[[self._rows[place] for place in column], n] = [*map(float, column.values())]
        self._signed = np.array([n for n, name in enumerate(columns) if name in weights], int)
        self._entries = []  # for each block, the unknown at each entry of its matrix
        count = len(columns)
        for block in self.blocks:
            entries = np.zeros((len(block.basis),) * 2, int)
            i, j = np.triu_indices(len(entries))
            entries[i, j] = entries[j, i] = count + np.arange(len(i))
            count += len(i)
            self._entries.append(entries)

    def _system(self) -> Semidefinite:
        """In floats. Each weight is a block of its own, so that it gets a margin too."""
        unknowns = np.arange(len(self._all))[:, None, None]
        blocks = [1.0 * (unknowns == entries) for entries in [*self._signed, *self._entries]]
        return Semidefinite(blocks, self._equations, np.zeros(len(unknowns), bool))

    def without(self, names: Iterable[int], bases: Iterable[np.ndarray] | None = None) -> "Face":
        """The face on which these unknowns are 0, with other bases for the blocks if they are given."""
        dropped = set(names)
        blocks = self.blocks
        if bases is not None:
            blocks = [block._replace(basis=basis) for block, basis in zip(blocks, bases, strict=True)]
        return Face(
            {n: column for n, column in self.columns.items() if n not in dropped}, self.weights, blocks
        )

    def _weights_where(self, marked: Iterable[bool]) -> Iterator[int]:
        return itertools.compress([name for name in self.columns if name in self.weights], marked)

    def _pruned(self) -> "Face":
        """Without the weights and the squares that signs alone force to 0. Linear programs find those."""
        if not self._rows:
            return self
        signed = np.concatenate([self._signed, *(entries.diagonal() for entries in self._entries)])
        count = len(self._all)
        # Each is split into a part of at most 1, whose sum is the largest if all that can be positive are.
        bounds = np.array([[-np.inf, np.inf]] * count + [[0, 1]] * len(signed))
        bounds[signed, 0] = 0
        equations = scipy.sparse.csc_array(np.hstack([self._equations, self._equations[:, signed]]))
        cost = -1.0 * (np.arange(len(bounds)) >= count)
        best = scipy.optimize.linprog(cost, A_eq=equations, b_eq=np.zeros(len(self._rows)), bounds=bounds)
        if not best.success or best.x[count:].min(initial=1) > 0.5:
            return self
        is_zero = np.isin(np.arange(count), signed[best.x[count:] <= 0.5])
        pairs = zip(self.blocks, self._entries, strict=True)
        bases = [block.basis[~is_zero[entries.diagonal()]] for block, entries in pairs]
        return self.without(self._weights_where(is_zero[self._signed]), bases)._pruned()

    def interior(self, needed: int) -> "tuple[Face, np.ndarray] | None":
        """The least face with the same solutions, and a point inside it; if that keeps the `needed` weight.

        Where the margin is 0, the dual solution's range holds directions on which every solution vanishes.
        Those that round to small fractions are taken out exactly, and the margin is sought again.
        """
        face = self._pruned()
        if needed not in face.columns:
            return None
        u, margin, duals = face._system().deepest()
        if margin > _INTERIOR:
            return face, u
        floor = 1e-3 * max(np.trace(dual) for dual in duals)
        dropped = [*face._weights_where(dual.max() > floor for dual in duals)]
        bases = []
        for block, dual in zip(face.blocks, duals[len(face._signed) :], strict=True):
            kept = rational.null_space(_directions(dual, floor))[0].T
            bases.append(rational.product(kept, block.basis))
        if not dropped and [*map(len, bases)] == [len(block.basis) for block in face.blocks]:
            return None
        return face.without(dropped, bases).interior(needed)

    def least(self, costs: dict[int, float], unit: int) -> dict[int, float]:
        """The unknowns of least cost, in floats, if the `unit` one is 1."""
        names = [*self.columns]
        cost = np.zeros(len(self._all))
        cost[: len(names)] = [costs.get(name, 0.0) for name in names]
        return dict(zip(names, self._system().cheapest(cost, names.index(unit)), strict=False))

    def fixing(self, values: dict[int, Fraction], unit: int) -> "Face":
        """The face on which these unknowns are these multiples of the `unit` one."""
        total: Column = defaultdict(Fraction, self.columns[unit])
        for name, value in values.items():
            for place, c in self.columns[name].items():
                total[place] += value * c
        kept = {name: column for name, column in self.columns.items() if name not in values}
        return Face(kept | {unit: total}, self.weights, self.blocks)

    def rounded(self, u: np.ndarray, unit: int) -> Found | None:
        """An exact solution near a point inside, with the `unit` unknown at 1 and small denominators."""
        first = [*self.columns].index(unit)
        equations = rational.zeros(*self._equations.shape)
        for n, column in enumerate(self._all):
            equations[[self._rows[place] for place in column], n] = [*column.values()]
        rows, pivots = rational.echelon(equations, [n for n in reversed(range(len(u))) if n != first])
        for limit in _DENOMINATORS:
            values = np.array([Fraction(round(entry * limit), limit) for entry in u / u[first]])
            values[pivots] -= rational.combined(values, rows.T)
            matrices = [values[entries] for entries in self._entries]
            if min(values[self._signed]) >= 0 and None not in map(rational.semidefinite_rank, matrices):
                found = [
                    (
                        block,
                        [
                            (weight, rational.combined(row, block.basis))
                            for weight, row in squares.completed(M)
                        ],
                    )
                    for block, M in zip(self.blocks, matrices, strict=True)
                ]
                return Found(dict(zip(self.columns, values, strict=False)), found)
        return None


def plain_fraction(value: float, error: float) -> Fraction | None:
    """A fraction within this error, if its denominator is too small for that to be chance."""
    for limit in (1, 4, 12, 60, 400, 10**4):
        near = Fraction(value).limit_denominator(limit)
        if abs(near - value) <= min(error, 0.02 / limit**2):
            return near
    return None


def _directions(dual: np.ndarray, floor: float) -> np.ndarray:
    """Rows of small fractions in the range of a matrix: those of its reduced row echelon form that round."""
    values, vectors = np.linalg.eigh(dual)
    rank = np.count_nonzero(values > floor)
    # A range that is cut between two like eigenvalues is no range, so the cut moves to the widest gap below.
    sizes = np.append(values[::-1], 0).clip(1e-6 * floor)
    if rank:
        rank += np.argmax(sizes[rank - 1 : -1] / sizes[rank:])
    span = vectors[:, ::-1][:, :rank].T
    rows = []
    if rank:
        pivots = scipy.linalg.qr(span, mode="r", pivoting=True)[1][:rank]
        rows = [
            [plain_fraction(entry, 2e-3) for entry in row] for row in np.linalg.solve(span[:, pivots], span)
        ]
    return rational.stacked((np.array(row) for row in rows if None not in row), len(dual))
