"""Histories: written a block at a time by compiled code, and gathered in NumPy."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.engine.staging import Staged, compiled, hoist, is_eager

_BLOCK_FLOATS = 2**19


class History:
    """Room for `capacity` trees of arrays like `row`."""

    def __init__(self, row: Any, capacity: int):
        leaves, self.structure = jax.tree.flatten(row)
        self.columns = [np.empty((capacity, *v.shape), v.dtype) for v in leaves]
        self.count = 0

    def append(self, row: Any) -> None:
        for column, value in zip(self.columns, jax.tree.leaves(row), strict=True):
            column[self.count] = np.asarray(value)
        self.count += 1

    def extend(self, block: Any, count: int) -> None:
        """Add the first `count` rows of a block."""
        for column, values in zip(self.columns, jax.tree.leaves(block), strict=True):
            column[self.count : self.count + count] = np.asarray(values)[:count]
        self.count += count

    def rows(self, start: int = 0) -> Any:
        return jax.tree.unflatten(self.structure, [column[start : self.count] for column in self.columns])


def row_size(row: Any) -> int:
    """The floats in a tree of arrays."""
    return sum(math.prod(v.shape) for v in jax.tree.leaves(row))


def block_rows(row: Any) -> int:
    """How many copies of `row` one compiled call handles. It is fixed, so run lengths never recompile."""
    return max(1, _BLOCK_FLOATS // max(1, row_size(row)))


@contextlib.contextmanager
def spare_block(row: Any, rows: int) -> Iterator[list[Any]]:
    """A list with one block to overwrite and replace. Blanking a new one would outlast a short run."""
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
def _spares(*kind: Any) -> list[Any]:
    return []


def blank_rows(row: Any, rows: int) -> Any:
    """A buffer for `rows` trees like `row`."""
    return jax.tree.map(lambda v: jnp.zeros((rows, *v.shape), v.dtype), row)


def set_row(buffer: Any, index: Any, row: Any) -> Any:
    """Write one tree into a buffer."""
    index = index.astype(jnp.uint32)  # unsigned, so JAX adds no test for a negative index
    return jax.tree.map(lambda b, v: jax.lax.dynamic_update_index_in_dim(b, v, index, 0), buffer, row)


def take(rows: Any, index: Any) -> Any:
    """Index each array of a tree along its first axis."""
    return jax.tree.map(lambda v: v[index], rows)


def map_first(function: Callable[[Any], Any], rows: Any, n: Any) -> Any:
    """`function` of the first `n` rows, and zeros for the rest. `n` may be traced."""
    buffer = blank_rows(jax.eval_shape(function, take(rows, 0)), len(jax.tree.leaves(rows)[0]))
    return jax.lax.fori_loop(0, n, lambda i, out: set_row(out, i, function(take(rows, i))), buffer)


def map_rows(function: Callable[..., Any], fixed: tuple[Any, ...], rows: Any) -> Any:
    """`function(*fixed, row)` for each row, stacked. Eagerly, the result is NumPy."""
    if not is_eager():
        return jax.lax.map(_stage_row(function, fixed, take(rows, 0)), rows)
    total = len(jax.tree.leaves(rows)[0])
    first = take(rows, 0)
    staged, size = _stage_row(function, fixed, first), min(block_rows(first), 1024)
    out = None
    for at in range(0, total, size):
        n = min(size, total - at)
        block = _map_block(staged, take(rows, np.minimum(np.arange(at, at + size), total - 1)), np.int64(n))
        out = out or History(jax.tree.map(lambda v: np.asarray(v)[0], block), total)
        out.extend(block, n)
    return out and out.rows()


@compiled
def _stage_row(function: Callable[..., Any], fixed: tuple[Any, ...], row: Any) -> Staged:
    return hoist(lambda r: function(*fixed, r), row)


@compiled
def _map_block(staged: Staged, rows: Any, n: Any) -> Any:
    return map_first(staged.__call__, rows, n)
