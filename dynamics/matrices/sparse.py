"""SciPy's sparse matrices, in a layout that XLA multiplies quickly."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from dynamics.engine import checks
from dynamics.engine.trees import Module
from dynamics.matrices import spectra
from dynamics.matrices.base import Matrix


class _Rows(Module):
    """A sparse matrix with its rows padded to one length, since XLA gathers far faster than it scatters.

    Entries of unusually long rows are kept apart, so that memory stays in proportion to the entries.
    """

    values: Array
    columns: Array
    spilled: tuple[Array, Array, Array]

    def __init__(self, M: Any):
        entries, lengths = M.tocoo(), np.diff(M.indptr)
        width = max(1, min(lengths.max(), math.ceil(1.5 * lengths.mean())))
        place = np.arange(M.nnz) - M.indptr[entries.row]
        fits = place < width
        values, columns = np.zeros((width, M.shape[0])), np.zeros((width, M.shape[0]), entries.col.dtype)
        at = place[fits], entries.row[fits]
        values[at], columns[at] = entries.data[fits], entries.col[fits]
        self.values, self.columns = checks.on_device((values, columns))
        self.spilled = checks.on_device((entries.data[~fits], entries.row[~fits], entries.col[~fits]))

    def __call__(self, x: Array) -> Array:
        def read(columns: Array) -> Array:
            return jnp.ravel(x).at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(self.values) <= 16:
            total = functools.reduce(
                jnp.add, (v * read(c) for v, c in zip(list(self.values), list(self.columns), strict=True))
            )
        else:
            total = jnp.sum(self.values * read(self.columns), axis=0)
        values, rows, columns = self.spilled
        return total.at[rows].add(values * read(columns), mode="promise_in_bounds") if len(values) else total


class Sparse(Matrix):
    rows: _Rows
    columns: _Rows
    norm: Any
    _lowest: Any
    _balanced_lowest: float | None
    _lengths: Array
    shape: tuple[int, int] = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    _symmetric: bool = eqx.field(static=True)

    def __init__(self, matrix: Any, name: str):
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
        self._symmetric = square and (M != M.T).nnz == 0
        self._lowest = spectra.lowest_bound(M.dot, M.T.dot, M.shape[1]) if square else None
        self._balanced_lowest = (
            spectra.balanced_lowest(M) if square and self.precision > checks.DOUBLE else None
        )

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    def lowest(self) -> float | None:
        return self._lowest

    def nearly_monotone(self, lowest: float) -> bool:
        return super().nearly_monotone(lowest) and (self._balanced_lowest or 0.0) >= -16 * self.precision

    def row_lengths(self) -> Array:
        return self._lengths

    def apply(self, x: Array) -> Array:
        return self.rows(x)

    def adjoint(self, y: Array) -> Array:
        return self.columns(y)
