"""SciPy's sparse matrices. Their resolvents are polynomials in them, where a short one will do."""

import functools
import math
from typing import Protocol

import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import EPS, Map
from dynamics.engine.types import Number
from dynamics.matrices import chebyshev, ridge, spectra
from dynamics.matrices.layouts import Layout, composed, laid_out
from dynamics.matrices.linear_maps import Matrix


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self) -> scipy.sparse.coo_array | scipy.sparse.coo_matrix: ...


def _examined(M: scipy.sparse.csr_array, norm: float) -> tuple[float, chebyshev.Rectangle]:
    """An upper bound on the least eigenvalue of the symmetric part, and bounds on the numerical range."""
    even, odd = (M + M.T) / 2, (M - M.T) / 2
    lowest, below, above = spectra.extremes(even.dot, M.shape[0])
    centres = even.diagonal()
    radii = abs(even).sum(1) - np.abs(centres)  # of Gershgorin's discs
    low, high = max(below, np.min(centres - radii)), min(above, np.max(centres + radii))
    return lowest, chebyshev.Rectangle(float(low), float(high), float(min(norm, abs(odd).sum(1).max())))


class Sparse(Matrix):
    rows: Layout
    columns: Layout
    _lowest: float | None
    _balanced_lowest: float
    _lengths: Array

    def __init__(self, matrix: scipy.sparse.sparray, name: str):
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}; give it two axes.")
        if matrix.nnz:
            checks.real_array(matrix.tocoo().data, name)
        M = scipy.sparse.csr_array(matrix.astype(float), copy=True)
        M.sum_duplicates()
        self.rows, self.columns = laid_out(M), laid_out(M.T.tocsr())
        self.shape, self.precision = M.shape, checks.precision(matrix)
        self._lengths = checks.on_device(np.sqrt(M.power(2).sum(1)))
        by_sums = math.sqrt(abs(M).sum(0).max() * abs(M).sum(1).max())
        self.norm = min(by_sums, spectra.norm_bound(M.dot, M.T.dot, M.shape[1]))
        square = M.shape[0] == M.shape[1]
        self.symmetric = square and (M != M.T).nnz == 0
        self._lowest, self.numerical_range = _examined(M, self.norm) if square else (None, None)
        self._balanced_lowest = spectra.balanced_lowest(M) if square and self.precision > EPS else 0.0

    def lowest(self) -> float | None:
        return self._lowest

    def nearly_monotone(self, lowest: float) -> bool:
        return super().nearly_monotone(lowest) and self._balanced_lowest >= -16 * self.precision

    def row_lengths(self) -> Array:
        return self._lengths

    def apply(self, x: Array) -> Array:
        return self.rows(x)

    def adjoint(self, y: Array) -> Array:
        return self.columns(y)

    def products(self) -> tuple[Map, Map]:
        return self.rows, self.columns

    def iterated(self, v: Array, b: Array, lam: Number | None) -> ridge.Pair:
        general = functools.partial(super().iterated, v, b, lam)
        if lam is None or self.norm is None:
            return general()

        def by_normal_equations(solve: Map) -> ridge.Pair:
            # They are well conditioned whenever the iteration is quick.
            x = v + solve(lam * self.adjoint(b - self.apply(v)))
            return x, lam * (self.apply(x) - b)

        gram, bounds = composed(self.columns, self.rows), chebyshev.Rectangle(0.0, self.norm**2, 0.0)
        return chebyshev.if_quick(gram, gram, bounds, lam, by_normal_equations, general)
