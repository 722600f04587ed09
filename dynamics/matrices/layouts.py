"""Layouts of a sparse matrix that XLA multiplies quickly."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE, Map
from dynamics.engine.trees import Module

_MOST_DIAGONALS = 16
_WINDOW = 4096
_NARROW = 4  # up to this offset, the spoiled ends leave some of the shortest window


class PaddedRows(Module):
    """A sparse matrix with its rows padded to one length, since XLA gathers far faster than it scatters.

    Entries of unusually long rows are kept apart, so that memory stays in proportion to the entries.
    """

    values: Array
    columns: Array
    spilled: tuple[Array, ...]  # values, rows and columns

    def __init__(self, M: scipy.sparse.csr_array):
        entries = M.tocoo()
        lengths = np.diff(M.indptr)
        width = max(1, min(lengths.max(), math.ceil(1.5 * lengths.mean())))
        place = np.arange(M.nnz) - M.indptr[entries.row]
        fits = place < width
        at = place[fits], entries.row[fits]

        def padded(data: np.ndarray) -> Array:
            table = np.zeros((width, M.shape[0]), data.dtype)
            table[at] = data[fits]
            return checks.on_device(table)

        self.values = padded(entries.data)
        self.columns = padded(entries.col)
        self.spilled = tuple(checks.on_device(a[~fits]) for a in (entries.data, entries.row, entries.col))

    def __call__(self, x: Array) -> Array:
        def read(columns: Array) -> Array:
            return jnp.ravel(x).at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(self.values) <= 16:  # written out, a short sum fuses with its neighbours
            terms = (self.values[k] * read(self.columns[k]) for k in range(len(self.values)))
            total = functools.reduce(jnp.add, terms)
        else:
            total = jnp.sum(self.values * read(self.columns), axis=0)
        values, rows, columns = self.spilled
        if not len(values):
            return total
        return total.at[rows].add(values * read(columns), mode="promise_in_bounds")


class Diagonals(Module):
    """A matrix with few diagonals, whose product reads x in order. A constant diagonal is one number."""

    diagonals: tuple[Array, ...]  # each entry stands at the index of its row
    offsets: tuple[int, ...] = eqx.field(static=True)
    height: int = eqx.field(static=True)

    @property
    def values(self) -> np.ndarray:
        return np.hstack(self.diagonals)

    def __call__(self, x: Array) -> Array:
        terms = (d * self._shifted(x, k) for d, k in zip(self.diagonals, self.offsets, strict=True))
        return functools.reduce(jnp.add, terms)

    def _shifted(self, x: Array, offset: int) -> Array:
        return jax.lax.pad(jnp.ravel(x), 0.0, [(-offset, self.height - x.size + offset, 0)])

    def times(self, other: "Diagonals") -> "Diagonals":
        """The product of two matrices."""
        sums: dict[int, Array] = {}
        for left, j in zip(self.diagonals, self.offsets, strict=True):
            for right, k in zip(other.diagonals, other.offsets, strict=True):
                term = left * self._shifted(jnp.broadcast_to(right, other.height), j)
                sums[j + k] = sums.get(j + k, 0.0) + term
        return Diagonals(tuple(sums.values()), tuple(sums), self.height)

    def in_windows(self, polynomial: Callable[[Map, Array], Array], degree: Array, b: Array) -> Array:
        """`polynomial(self, b)`, for a square matrix and a degree of a few hundred at most.

        In a narrow band, each entry of the answer depends on nearby entries alone. So it is found a window
        at a time, which stays in the cache and is small enough for XLA to compile the loop as one kernel.
        """
        n = self.height
        reach = max(map(abs, self.offsets))
        if n <= _WINDOW or reach > _NARROW:
            return polynomial(self, b)
        size = math.ceil(n / math.ceil(n / _WINDOW)) + 64 * reach
        spoiled = degree * reach  # so many entries are wrong at each cut end
        stride = size - 2 * spoiled

        def fill(i: Array, out: Array) -> Array:
            start = jnp.minimum(i * stride, n - size)

            def cut(whole: Array) -> Array:
                if whole.ndim == 0:
                    return whole
                return jax.lax.dynamic_slice_in_dim(whole, start, size)

            x = polynomial(Diagonals(tuple(map(cut, self.diagonals)), self.offsets, size), cut(b))
            x = jnp.where((i == 0) | (jnp.arange(size) >= spoiled), x, cut(out))
            return jax.lax.dynamic_update_slice_in_dim(out, x, start, 0)  # the next window mends its far end

        return jax.lax.fori_loop(0, 1 + (n - size + stride - 1) // stride, fill, jnp.zeros_like(b))


Layout = PaddedRows | Diagonals


def laid_out(M: scipy.sparse.csr_array) -> Layout:
    """By diagonals if they are few and half full. Offsets are compiled in, which a small M cannot repay."""
    entries = M.tocoo()
    height = M.shape[0]
    offsets = tuple(map(int, np.unique(entries.col - entries.row)[: _MOST_DIAGONALS + 1]))
    banded = 0 < len(offsets) <= min(_MOST_DIAGONALS, 2 * M.nnz / height)
    if not banded or math.prod(M.shape) <= DENSE_SIZE**2:
        return PaddedRows(M)

    def stored(offset: int) -> Array:
        values = M.diagonal(offset)
        above = max(0, -offset)
        if np.all(values == values[0]):
            return checks.on_device(np.array(values[0]))
        return checks.on_device(np.pad(values, (above, height - above - len(values))))

    return Diagonals(tuple(map(stored, offsets)), offsets, height)


def composed(outer: Layout, inner: Layout) -> Map:
    """The product of two matrices: as one, if it has few diagonals."""
    if isinstance(outer, Diagonals) and isinstance(inner, Diagonals):
        offsets = {j + k for j in outer.offsets for k in inner.offsets}
        if len(offsets) <= _MOST_DIAGONALS:
            return outer.times(inner)
    return lambda x: outer(inner(x))
