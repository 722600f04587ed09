"""Linear algebra in fractions, on NumPy arrays of objects."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np


def array(values: np.ndarray | Sequence[Fraction | int] | Sequence[Sequence[Fraction | int]]) -> np.ndarray:
    """The same numbers, exactly, as fractions."""
    return np.vectorize(Fraction, otypes=[object])(np.array(values, dtype=object))


def echelon(matrix: np.ndarray, order: Iterable[int] | None = None) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form and its pivot columns, which are tried in the given order."""
    rows = matrix.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]) if order is None else order:
        top = len(pivots)
        found = next((i for i in range(top, len(rows)) if rows[i, column]), None)
        if found is not None:
            rows[[top, found]] = rows[[found, top]]
            rows[top] = rows[top] / Fraction(rows[top, column])
            for i in np.flatnonzero(rows[:, column]):
                rows[i] = rows[i] if i == top else rows[i] - rows[i, column] * rows[top]
            pivots.append(column)
    return rows[: len(pivots)], pivots


def solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """An x with `matrix @ x = target` that uses the earliest columns, or None."""
    rows, pivots = echelon(np.column_stack([matrix, target]))
    if matrix.shape[1] in pivots:
        return None
    x = array(np.zeros(matrix.shape[1], int))
    x[pivots] = rows[:, -1]
    return x


def null_space(equations: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A basis for the vectors that satisfy the equations, and which of the old ones it keeps."""
    n = equations.shape[1]
    rows, pivots = echelon(equations, reversed(range(n)))
    free = [i for i in range(n) if i not in pivots]
    basis = array(np.eye(n, dtype=int))[:, free]
    basis[pivots] = -rows[:, free]
    return basis, free


def semidefinite_rank(matrix: np.ndarray) -> int | None:
    """The rank of a symmetric matrix if it is positive semidefinite, and otherwise None. By LDLᵀ."""
    rank = 0
    while len(matrix):
        pivot, row, matrix = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return None
        if pivot > 0:
            rank, matrix = rank + 1, matrix - np.outer(row / Fraction(pivot), row)
    return rank


def roots_inside_circle(coefficients: np.ndarray) -> bool:
    """Whether each root of a real polynomial, highest power first, has modulus below 1. By Schur–Cohn."""
    while len(coefficients) > 1:
        ratio = Fraction(coefficients[-1]) / coefficients[0]
        if abs(ratio) >= 1:
            return False
        coefficients = (coefficients - ratio * coefficients[::-1])[:-1]
    return True
