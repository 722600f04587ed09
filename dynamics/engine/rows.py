"""Trees of arrays whose first axis counts rows, such as a run's history: gathering them, and mapping them.

Compiled code works on blocks of a fixed number of rows, so that a new length compiles nothing.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dynamics.engine.settings import COMPILER_OPTIONS
from dynamics.engine.staging import Staged, compiled, hoist, hoist_compiled, is_eager, split
from dynamics.engine.types import Data, S, T, V

_BLOCK_FLOATS = 2**19
_BATCH = 48  # rows that share one pass over a large matrix
_LARGE_MATRIX = 2**16
_SMALL_DATA = 2**12
_SMALL_ROW = 2**7
# In a batch, these would do every row's work for each row, or call a user's code on padding.
_ROW_BY_ROW = ("while", "cond", "linear_solve", "pure_callback", "ffi_call")
_FACTORING = ("lu", "cholesky", "triangular_solve", "qr", "geqp3", "eigh", "svd")  # batched LAPACK can hang
# A pass over rows is short, so compiling is most of its cost. This level halves that.
_LIGHT_OPTIMIZATION = COMPILER_OPTIONS | {"xla_backend_optimization_level": 1}
_lightly_compiled = functools.partial(compiled, compiler_options=_LIGHT_OPTIMIZATION)


class History(Generic[T]):
    """Room for `capacity` rows like those of a block, in NumPy."""

    def __init__(self, block: T, capacity: int):
        leaves, self.structure = jax.tree.flatten(block)
        self.columns = [np.empty((capacity, *v.shape[1:]), v.dtype) for v in leaves]
        self.count = 0

    def extend(self, block: T, count: int) -> None:
        """Add the first `count` rows of a block."""
        for column, values in zip(self.columns, jax.tree.leaves(block), strict=True):
            column[self.count : self.count + count] = np.asarray(values)[:count]
        self.count += count

    def rows(self, start: int = 0) -> T:
        """Those gathered so far, as views."""
        return jax.tree.unflatten(self.structure, [column[start : self.count] for column in self.columns])


def row_count(rows: T) -> int:
    """The length of the first axis."""
    return len(jax.tree.leaves(rows)[0])


def row_size(row: T) -> int:
    """The floats in a tree of arrays."""
    return sum(math.prod(v.shape) for v in jax.tree.leaves(row))


def block_rows(row: T) -> int:
    """How many copies of `row` one compiled call handles. It is fixed, so run lengths never recompile."""
    return max(1, _BLOCK_FLOATS // max(1, row_size(row)))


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
    buffer = blank_rows(jax.eval_shape(function, take(rows, 0)), row_count(rows))
    return jax.lax.fori_loop(0, n, lambda i, out: set_row(out, i, function(take(rows, i))), buffer)


class RowMap(Generic[T, S]):
    """`function(*fixed, row)` for rows like those given, with any factorization made once for all passes."""

    def __init__(self, function: Callable[..., S], fixed: tuple[V, ...], rows: T):
        first = take(rows, 0)
        self.size = min(block_rows(first), 1024)
        self.function: Callable[[T], S] = Partial(function, *fixed)
        self.batched = False
        # Small constants are computed again in each pass, which saves compiling a program for them.
        if sum(map(np.size, split(fixed)[0])) > _SMALL_DATA or row_size(first) > _SMALL_ROW:
            self.function = staged = hoist_compiled(self.function, first)
            self.batched = self.size > 1 and _gains_by_batches(staged)
        if self.batched:
            self.size = min(self.size, _BATCH)

    def __call__(self, rows: T, at: np.ndarray | None = None) -> S:
        """The values at some rows, or at all, stacked in NumPy."""
        if at is None:
            at = np.arange(row_count(rows))
        out = None
        for start in range(0, len(at), self.size):
            part = at[start : start + self.size]
            block = self._block(rows, part)
            if out is None:
                out = History(block, len(at))
            out.extend(block, len(part))
        assert out is not None, "there must be a row"
        return out.rows()

    def _block(self, rows: T, at: np.ndarray) -> S:
        block = take(rows, np.pad(at, (0, self.size - len(at)), "edge"))
        if self.batched:
            with contextlib.suppress(NotImplementedError):  # a user's primitive may have no rule for batches
                return _map_batch(self.function, block)
        return _map_block(self.function, block, np.array(len(at)))


def _gains_by_batches(staged: Staged[S]) -> bool:
    """Whether products with a large matrix can become products of matrices."""
    large = any(np.ndim(c) == 2 and min(c.shape) > 16 and c.size >= _LARGE_MATRIX for c in staged.constants)
    plain = not staged.effectful and not staged.uses(*_ROW_BY_ROW, *_FACTORING)
    return large and plain and staged.uses("dot_general")


def map_rows(function: Callable[..., S], fixed: tuple[V, ...], rows: T) -> S:
    """`function(*fixed, row)` for each row, stacked. Eagerly, the result is NumPy."""
    if not is_eager():
        return jax.lax.map(hoist_compiled(Partial(function, *fixed), take(rows, 0)), rows)
    return RowMap(function, fixed, rows)(rows)


@_lightly_compiled
def _map_block(function: Callable[[T], S], rows: T, n: Data) -> S:
    return map_first(hoist(function, take(rows, 0)).__call__, rows, n)


@_lightly_compiled
def _map_batch(function: Callable[[T], S], rows: T) -> S:
    return jax.vmap(lambda row: function(row))(rows)
