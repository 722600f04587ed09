"""Running a function on a tiny state one entry at a time.

XLA sends arrays of two or three entries through memory, and cannot vectorize them across a batch. As
separate scalars they stay in registers, and under `vmap` each becomes one long vector. The arithmetic is the
same either way. Without this, the benchmark's sweeps in the plane take 1.3 to 1.5 times as long.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine.types import Arguments, T
from dynamics.engine.walks import Operation, interpret

TINY = 4  # the most entries in a point for which this pays
_LARGEST = 64
_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "convert_element_type", "div", "eq", "ge", "gt", "integer_pow",
    "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "select_n", "sign", "sqrt",
    "square", "stop_gradient", "sub", "tanh",
}  # fmt: skip
_REDUCTIONS = dict(reduce_sum=jnp.add, reduce_max=jnp.maximum, reduce_min=jnp.minimum)
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "transpose"}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["scalars"], meta_fields=["shape"])
@dataclass(frozen=True)
class Entries:
    """An array, as its scalars."""

    scalars: list[Array]
    shape: tuple[int, ...]


def _is_entries(value: Array | Entries) -> bool:
    return isinstance(value, Entries)


def _scalars(value: Array | Entries) -> list[Array]:
    if isinstance(value, Entries):
        return value.scalars
    return [value[index] for index in np.ndindex(value.shape)] if jnp.ndim(value) else [value]


def _apart(value: Array | Entries) -> Array | Entries:
    if isinstance(value, Entries) or not 0 < jnp.size(value) <= _LARGEST or not jnp.ndim(value):
        return value
    return Entries(_scalars(value), value.shape)


def _together(value: Array | Entries) -> Array:
    return jnp.stack(value.scalars).reshape(value.shape) if isinstance(value, Entries) else value


def apart(tree: T) -> T:
    """The tree with its small arrays as `Entries`."""
    return jax.tree.map(_apart, tree, is_leaf=_is_entries)


def together(tree: T) -> T:
    """Undo `apart`."""
    return jax.tree.map(_together, tree, is_leaf=_is_entries)


def entrywise(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`function`, taking and giving trees with `Entries` in place of small arrays. It has no derivative."""

    def run(*args: Arguments.args, **fixed: Arguments.kwargs) -> T:
        examples, leaves = jax.eval_shape(together, args), jax.tree.leaves(args, is_leaf=_is_entries)
        values, outputs = interpret(
            functools.partial(function, **fixed), examples, leaves, _apply, lambda v: v
        )
        return jax.tree.unflatten(outputs, map(_apart, values))

    return run


def _apply(operation: Operation, args: list[Array | Entries]) -> Sequence[Array | Entries]:
    name, shapes = operation.name, operation.shapes
    small = all(0 < math.prod(shape) <= _LARGEST for shape in shapes)
    if not small or name not in {*_ELEMENTWISE, *_REDUCTIONS, *_REARRANGING}:
        return operation.as_traced([_together(arg) for arg in args])
    # Arrays of positions in `scalars` are moved about with NumPy, in place of the scalars themselves.
    scalars: list[Array] = []
    places = []
    for arg, shape in zip(args, shapes, strict=False):
        places.append(len(scalars) + np.arange(math.prod(shape)).reshape(shape))
        scalars += _scalars(arg)
    shape = shapes[-1]
    if name in _ELEMENTWISE:
        groups = zip(*(np.broadcast_to(p, shape).flat for p in places), strict=True)
        out = [operation.on(*(scalars[i] for i in group)) for group in groups]
    elif name in _REDUCTIONS:
        axes = operation.params["axes"]
        rows = np.moveaxis(places[0], axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
        out = [functools.reduce(_REDUCTIONS[name], (scalars[i] for i in row)) for row in rows]
    else:
        out = [scalars[i] for i in _rearranged(operation, places).flat]
    return [Entries(out, shape) if shape else out[0]]


def _rearranged(operation: Operation, places: list[np.ndarray]) -> np.ndarray:
    name, params, first, shape = operation.name, operation.params, places[0], operation.shapes[-1]
    if name == "concatenate":
        return np.concatenate(places, params["dimension"])
    if name == "slice":
        steps = params["strides"] or [1] * first.ndim
        return np.asarray(first[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))])
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        return np.broadcast_to(first.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)
    if name == "rev":
        return np.asarray(np.flip(first, params["dimensions"]))
    order = params.get("permutation") or (params["dimensions"] if name == "reshape" else None)
    return first if order is None else first.transpose(order)
