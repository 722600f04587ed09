"""A positive semidefinite matrix as a sum of squares, exactly."""

from fractions import Fraction

import numpy as np

from discretizations.certificates import rational


def basis_for(matrix: np.ndarray, preferred: list[np.ndarray]) -> np.ndarray:
    """Independent rows that span those of the matrix, and are among the `preferred` where that can be."""
    rows = np.array([*preferred, *matrix])
    rows = rows[~rational.product(rows, rational.null_space(matrix)[0]).astype(bool).any(1)]
    return rows[rational.independent(rows)]


def in_basis(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The M for which the matrix is basisᵀ·M·basis."""
    half = rational.weights_for(matrix, basis)
    assert half is not None
    M = rational.weights_for(half.T, basis)
    assert M is not None
    return M


def completed(M: np.ndarray) -> list[tuple[Fraction, np.ndarray]]:
    """Weights d and rows l with M = Σ d·l·lᵀ. Of the squares that could come next, the shortest does."""
    found = []
    while M.any():
        options = [(M[i, i], M[i] / M[i, i]) for i in np.flatnonzero(M.diagonal())]
        weight, row = min(options, key=lambda option: sum(len(str(c)) + 5 for c in option[1] if c))
        found.append((weight, row))
        M = M - weight * np.outer(row, row)
    return found
