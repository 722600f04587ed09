"""SciPy's sparse matrices, in a layout that XLA multiplies quickly."""

import functools
import math
from typing import Protocol

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import EPS
from dynamics.engine.trees import Module
from dynamics.matrices import spectra
from dynamics.matrices.base import Matrix


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self) -> scipy.sparse.coo_array | scipy.sparse.coo_matrix: ...


class _Rows(Module):
    """A sparse matrix with its rows padded to one length, since XLA gathers far faster than it scatters.

    Entries of unusually long rows are kept apart, so that memory stays in proportion to the entries.
    """

    values: Array
    columns: Array
    spilled: tuple[Array, ...]  # values, rows and columns

    def __init__(self, M: scipy.sparse.csr_array):
        entries, lengths = M.tocoo(), np.diff(M.indptr)
        width = max(1, min(lengths.max(), math.ceil(1.5 * lengths.mean())))
        place = np.arange(M.nnz) - M.indptr[entries.row]
        fits = place < width
        values, columns = np.zeros((width, M.shape[0])), np.zeros((width, M.shape[0]), entries.col.dtype)
        at = place[fits], entries.row[fits]
        values[at], columns[at] = entries.data[fits], entries.col[fits]
        self.values, self.columns = map(checks.on_device, (values, columns))
        self.spilled = tuple(checks.on_device(a[~fits]) for a in (entries.data, entries.row, entries.col))

    def __call__(self, x: Array) -> Array:
        def read(columns: Array) -> Array:
            return jnp.ravel(x).at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(self.values) <= 16:
            terms = (self.values[k] * read(self.columns[k]) for k in range(len(self.values)))
            total = functools.reduce(jnp.add, terms)
        else:
            total = jnp.sum(self.values * read(self.columns), axis=0)
        values, rows, columns = self.spilled
        return total.at[rows].add(values * read(columns), mode="promise_in_bounds") if len(values) else total


class Sparse(Matrix):
    rows: _Rows
    columns: _Rows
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
        self.rows, self.columns = _Rows(M), _Rows(M.T.tocsr())
        self.shape, self.precision = M.shape, checks.precision(matrix)
        self._lengths = checks.on_device(np.sqrt(M.power(2).sum(1)))
        by_sums = math.sqrt(abs(M).sum(0).max() * abs(M).sum(1).max())
        self.norm = min(by_sums, spectra.norm_bound(M.dot, M.T.dot, M.shape[1]))
        square = M.shape[0] == M.shape[1]
        self.symmetric = square and (M != M.T).nnz == 0
        self._lowest = spectra.lowest_bound(M.dot, M.T.dot, M.shape[1]) if square else None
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
