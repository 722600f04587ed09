"""Layouts of a sparse matrix that XLA multiplies quickly."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE
from dynamics.engine.trees import Module

_MOST_DIAGONALS = 16


class Rows(Module):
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


class Diagonals(Module):
    """A matrix with few diagonals, whose product reads x in order. A constant diagonal is one number."""

    diagonals: tuple[Array, ...]  # each entry stands at the index of its row
    offsets: tuple[int, ...] = eqx.field(static=True)
    height: int = eqx.field(static=True)

    def __init__(self, M: scipy.sparse.csr_array, offsets: np.ndarray):
        def stored(offset: int) -> Array:
            entries, above = M.diagonal(offset), max(0, -offset)
            if np.all(entries == entries[0]):
                return checks.on_device(np.array(entries[0]))
            return checks.on_device(np.pad(entries, (above, M.shape[0] - above - len(entries))))

        self.offsets, self.height = tuple(map(int, offsets)), M.shape[0]
        self.diagonals = tuple(map(stored, self.offsets))

    @property
    def values(self) -> np.ndarray:
        return np.hstack(self.diagonals)

    def __call__(self, x: Array) -> Array:
        def shifted(offset: int) -> Array:
            return jax.lax.pad(jnp.ravel(x), 0.0, [(-offset, self.height - x.size + offset, 0)])

        terms = (d * shifted(offset) for d, offset in zip(self.diagonals, self.offsets, strict=True))
        return functools.reduce(jnp.add, terms)


def laid_out(M: scipy.sparse.csr_array) -> Rows | Diagonals:
    """By diagonals if they are few and half full. Offsets are compiled in, which a small M cannot repay."""
    entries = M.tocoo()
    offsets = np.unique(entries.col - entries.row)
    banded = 0 < len(offsets) <= min(_MOST_DIAGONALS, 2 * M.nnz / M.shape[0])
    return Diagonals(M, offsets) if banded and math.prod(M.shape) > DENSE_SIZE**2 else Rows(M)
