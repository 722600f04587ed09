"""Histories: written a block at a time by compiled code, and gathered in NumPy."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine.staging import Staged, compiled, hoist, is_eager
from dynamics.engine.types import Data, S, T, V

_BLOCK_FLOATS = 2**19


class History(Generic[T]):
    """Room for `capacity` trees of arrays like `row`."""

    def __init__(self, row: T, capacity: int):
        leaves, self.structure = jax.tree.flatten(row)
        self.columns = [np.empty((capacity, *v.shape), v.dtype) for v in leaves]
        self.count = 0

    def append(self, row: T) -> None:
        for column, value in zip(self.columns, jax.tree.leaves(row), strict=True):
            column[self.count] = np.asarray(value)
        self.count += 1

    def extend(self, block: T, count: int) -> None:
        """Add the first `count` rows of a block."""
        for column, values in zip(self.columns, jax.tree.leaves(block), strict=True):
            column[self.count : self.count + count] = np.asarray(values)[:count]
        self.count += count

    def rows(self, start: int = 0) -> T:
        return jax.tree.unflatten(self.structure, [column[start : self.count] for column in self.columns])


def row_size(row: T) -> int:
    """The floats in a tree of arrays."""
    return sum(math.prod(v.shape) for v in jax.tree.leaves(row))


def block_rows(row: T) -> int:
    """How many copies of `row` one compiled call handles. It is fixed, so run lengths never recompile."""
    return max(1, _BLOCK_FLOATS // max(1, row_size(row)))


@contextlib.contextmanager
def spare_block(row: T, rows: int) -> Iterator[list[T]]:
    """A list with one block to overwrite and replace.

    With a new one each time, the benchmark's steps in the plane take 1.7 times as long.
    """
    leaves, structure = jax.tree.flatten(row)
    spares = _spares(structure, rows, *[(v.shape, v.dtype) for v in leaves])
    try:
        slot = spares.pop()
    except IndexError:
        slot = [jax.device_put(jax.tree.map(lambda v: np.zeros((rows, *v.shape), v.dtype), row))]
    yield slot
    if rows > 2:  # a block for huge rows is not worth its memory
        spares.append(slot)


@functools.lru_cache(maxsize=4)
def _spares(*kind: Hashable) -> list:
    return []


def blank_rows(row: T, rows: int) -> T:
    """A buffer for `rows` trees like `row`."""
    return jax.tree.map(lambda v: jnp.zeros((rows, *v.shape), v.dtype), row)


def set_row(buffer: T, index: Array, row: T) -> T:
    """Write one tree into a buffer."""
    index = index.astype(jnp.uint32)  # unsigned, so JAX adds no test for a negative index
    return jax.tree.map(lambda b, v: jax.lax.dynamic_update_index_in_dim(b, v, index, 0), buffer, row)


def take(rows: T, index: int | slice | Data | None) -> T:
    """Index each array of a tree along its first axis."""
    return jax.tree.map(lambda v: v[index], rows)


def map_first(function: Callable[[T], S], rows: T, n: int | Data) -> S:
    """`function` of the first `n` rows, and zeros for the rest. `n` may be traced."""
    buffer = blank_rows(jax.eval_shape(function, take(rows, 0)), len(jax.tree.leaves(rows)[0]))
    return jax.lax.fori_loop(0, n, lambda i, out: set_row(out, i, function(take(rows, i))), buffer)


def map_rows(function: Callable[..., S], fixed: tuple[V, ...], rows: T) -> S:
    """`function(*fixed, row)` for each row, stacked. Eagerly, the result is NumPy."""
    if not is_eager():
        return jax.lax.map(_stage_row(function, fixed, take(rows, 0)), rows)
    total = len(jax.tree.leaves(rows)[0])
    first = take(rows, 0)
    staged, size = _stage_row(function, fixed, first), min(block_rows(first), 1024)

    def block(at: int) -> S:
        indices = np.minimum(np.arange(at, at + size), total - 1)
        return _map_block(staged, take(rows, indices), np.array(min(size, total - at)))

    leading = block(0)
    out = History(jax.tree.map(lambda v: np.asarray(v)[0], leading), total)
    for at in range(0, total, size):
        out.extend(block(at) if at else leading, min(size, total - at))
    return out.rows()


@compiled
def _stage_row(function: Callable[..., S], fixed: tuple[V, ...], row: T) -> Staged[S]:
    return hoist(lambda r: function(*fixed, r), row)


@compiled
def _map_block(staged: Staged[S], rows: T, n: Data) -> S:
    return map_first(staged.__call__, rows, n)
