"""A positive semidefinite matrix as a sum of squares, exactly."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.exact_check import Multipliers
from discretizations.certificates.inequalities import Inequality, square
from discretizations.certificates.ratios import Exact, at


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


def as_used(facts: Sequence[Inequality], weights: Multipliers) -> list[tuple[Exact, Inequality]]:
    """A valid proof's inequalities as a reader would use them, each with its positive weight.

    The equations on a linear map's norm add up to bounds ‖Kξ‖ ≤ L‖ξ‖, one for each square of their matrix.
    """
    found: list[tuple[Exact, Inequality]] = []
    net = {}
    for fact in facts:
        weight = weights.get(fact.label, rational.ZERO)
        if fact.operator == "K" and len({*fact.at}) > 1:  # it comes with both signs
            weight -= weights.get(fact._replace(at=fact.at[::-1]).label, rational.ZERO)
        if fact.kind == "norm":
            net[fact.at] = at(weight, 0)
        elif weight and (fact.operator != "K" or at(weight, 0) > 0):
            found.append((weight, fact))
    lengths = [fact for fact in facts if fact.kind == "norm" and fact.at[0] == fact.at[1]]
    if not lengths:
        return found
    names = [fact.at[0] for fact in lengths]
    upper = rational.array([[net.get((a, b), 0) * (a <= b) for b in names] for a in names])
    points, values = (np.array([fact.terms[i].left for fact in lengths]) for i in (0, 1))
    for weight, row in completed((upper + upper.T) / 2):
        terms = [square(row @ points, lengths[0].terms[0].weight), square(row @ values, -rational.ONE)]
        found.append((weight, Inequality("K", "norm", (), terms)))
    return found
