"""Linear algebra in fractions, on NumPy arrays of objects. Elimination also takes ratios of polynomials."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

ZERO = Fraction(0)
ONE = Fraction(1)


def power_of_ten(size: float | Fraction) -> Fraction:
    return Fraction(10) ** round(math.log10(size))


def array(values: np.ndarray | Sequence[Fraction | int] | Sequence[Sequence[Fraction | int]]) -> np.ndarray:
    """The same numbers, exactly, as fractions."""
    return np.vectorize(Fraction, otypes=[object])(np.array(values, dtype=object))


def zeros(*shape: int) -> np.ndarray:
    return np.full(shape, ZERO, object)


def identity(n: int) -> np.ndarray:
    matrix = zeros(n, n)
    np.fill_diagonal(matrix, ONE)
    return matrix


def stacked(rows: Iterable[np.ndarray], width: int) -> np.ndarray:
    """A matrix of these rows, of which there may be none."""
    return np.array([*rows], object).reshape(-1, width)


def combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A weighted sum of rows. Most entries here are 0, and `@` would multiply them all."""
    total = zeros(rows.shape[1])
    for i in weights.nonzero()[0]:
        filled = rows[i].nonzero()
        total[filled] += weights[i] * rows[i][filled]
    return total


def product(left: Sequence[np.ndarray] | np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([combined(row, right) for row in left], object).reshape(len(left), right.shape[1])


def independent(rows: np.ndarray) -> list[int]:
    """The earliest rows that span them all."""
    return echelon(rows.T)[1]


def echelon(matrix: np.ndarray, order: Iterable[int] | None = None) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form and its pivot columns, which are tried in the given order."""
    rows = matrix.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]) if order is None else order:
        top = len(pivots)
        found = next((i for i in range(top, len(rows)) if rows[i, column]), None)
        if found is not None:
            rows[[top, found]] = rows[[found, top]]
            filled = np.flatnonzero(rows[top])
            rows[top, filled] /= ONE * rows[top, column]
            for i in np.flatnonzero(rows[:, column]):
                if i != top:
                    rows[i, filled] -= rows[i, column] * rows[top, filled]
            pivots.append(column)
    return rows[: len(pivots)], pivots


def weights_for(targets: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """For each target, the weights on the earliest `rows` that add up to it. None if any is out of reach."""
    reduced, pivots = echelon(np.vstack([rows, targets]).T)
    if max(pivots, default=-1) >= len(rows):
        return None
    weights = zeros(len(targets), len(rows))
    weights[:, pivots] = reduced[:, len(rows) :].T
    return weights


def null_space(equations: np.ndarray, order: Iterable[int] | None = None) -> tuple[np.ndarray, list[int]]:
    """As columns, a basis for the vectors that satisfy the equations; and the coordinates that stay free.

    The others are solved for in this `order`, by default from the last.
    """
    n = equations.shape[1]
    rows, pivots = echelon(equations, order or reversed(range(n)))
    free = [i for i in range(n) if i not in pivots]
    basis = identity(n)[:, free]
    basis[pivots] = -rows[:, free]
    return basis, free


def semidefinite_rank(matrix: np.ndarray) -> int | None:
    """The rank of a symmetric matrix if it is positive semidefinite, and otherwise None. By LDLᵀ."""
    rank = 0
    while len(matrix):
        pivot = Fraction(matrix[0, 0])
        row = matrix[:1, 1:]
        matrix = matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and row.any()):
            return None
        if pivot > 0:
            rank += 1
            matrix = matrix - product(row.T / pivot, row)
    return rank


def roots_inside_circle(coefficients: np.ndarray) -> bool:
    """Whether each root of a real polynomial, highest power first, has modulus below 1. By Schur–Cohn."""
    while len(coefficients) > 1:
        ratio = Fraction(coefficients[-1]) / coefficients[0]
        if abs(ratio) >= 1:
            return False
        coefficients = (coefficients - ratio * coefficients[::-1])[:-1]
    return True


def roots_left_of(coefficients: np.ndarray, edge: Fraction) -> bool:
    """Whether each root of a real polynomial, highest power first, has its real part below `edge`."""
    # s = edge + (w − 1)/(w + 1) takes the unit disc onto that half-plane, and w = ∞ to a point outside it.
    mapped = coefficients[:1]
    power = array([1])
    for coefficient in coefficients[1:]:
        power = np.convolve(power, array([1, 1]))
        mapped = np.convolve(mapped, array([edge + 1, edge - 1])) + coefficient * power
    return mapped[0] != 0 and roots_inside_circle(mapped)
