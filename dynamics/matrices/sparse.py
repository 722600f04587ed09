"""SciPy's sparse matrices. Their resolvents are polynomials in them, where a short one will do."""

import functools
import math
from typing import Protocol

import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import Map
from dynamics.engine.types import Number
from dynamics.matrices import chebyshev, ridge, spectra
from dynamics.matrices.layouts import Layout, composed, laid_out
from dynamics.matrices.linear_maps import Matrix


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self) -> scipy.sparse.coo_array | scipy.sparse.coo_matrix: ...


class Sparse(Matrix):
    """A SciPy sparse matrix, laid out twice: for products with it and with its transpose."""

    rows: Layout
    columns: Layout
    _lengths: Array

    def __init__(self, matrix: scipy.sparse.sparray, name: str):
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}; give it two axes.")
        if matrix.nnz:
            checks.real_array(matrix.tocoo().data, name)
        M = scipy.sparse.csr_array(matrix.astype(float), copy=True)
        M.sum_duplicates()
        m, n = self.shape = M.shape
        self.precision = checks.precision(matrix)
        self.rows = laid_out(M)
        self.columns = laid_out(M.T.tocsr())
        lengths = np.zeros(m)
        np.hypot.at(lengths, M.tocoo().row, M.data)
        self._lengths = checks.on_device(lengths)
        norm = spectra.norm_bound(M.dot, M.T.dot, n)
        down = abs(M).sum(0).max()
        across = abs(M).sum(1).max()
        if down > 0:  # ‖M‖ ≤ √(down·across), which is often closer
            norm = min(norm, float(down * math.sqrt(across / down)))
        self.norm = norm
        if m != n:
            return
        self.symmetric = (M != M.T).nnz == 0
        self.defects = spectra.defects(M.dot, M.T.dot, n)
        lowest, low, high = spectra.extremes(M.dot, M.T.dot, n)
        self._lowest = spectra.beyond_round_off(lowest, norm, self.precision, M)
        # Gershgorin's discs often bound the numerical range more closely.
        centres = M.diagonal()
        radii = abs(M + M.T).sum(1) / 2 - np.abs(centres)
        self.numerical_range = chebyshev.Rectangle(
            low=float(max(low, np.min(centres - radii))),
            high=float(min(high, np.max(centres + radii))),
            skew=float(min(norm, abs(M - M.T).sum(1).max() / 2)),
        )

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

        gram = composed(self.columns, self.rows)
        bounds = chebyshev.Rectangle(0.0, self.norm**2, 0.0)
        return chebyshev.if_quick(gram, gram, bounds, lam, by_normal_equations, general)
