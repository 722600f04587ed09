"""Running a function on a tiny state one entry at a time.

XLA sends arrays of two or three entries through memory, and cannot vectorize them across a batch. As
separate scalars they stay in registers, and under `vmap` each becomes one long vector. The arithmetic is the
same either way.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from dynamics.engine.staging import jaxpr_part

TINY = 4  # the most entries in a point for which this pays
_LARGEST = 64
_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "convert_element_type", "div", "eq", "ge", "gt", "integer_pow",
    "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "select_n", "sign", "sqrt",
    "square", "stop_gradient", "sub", "tanh",
}  # fmt: skip
_REDUCTIONS: dict[str, Any] = dict(reduce_sum=jnp.add, reduce_max=jnp.maximum, reduce_min=jnp.minimum)
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "transpose"}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["scalars"], meta_fields=["shape"])
@dataclass(frozen=True)
class Entries:
    """An array, as its scalars."""

    scalars: list[Any]
    shape: tuple[int, ...]


def _is_entries(value: Any) -> bool:
    return isinstance(value, Entries)


def _apart(array: Any) -> Any:
    if _is_entries(array) or not 0 < jnp.size(array) <= _LARGEST or not jnp.ndim(array):
        return array
    return Entries([array[index] for index in np.ndindex(array.shape)], array.shape)


def _together(value: Any) -> Any:
    return jnp.stack(value.scalars).reshape(value.shape) if _is_entries(value) else value


def apart(tree: Any) -> Any:
    """The tree with its small arrays as `Entries`."""
    return jax.tree.map(_apart, tree, is_leaf=_is_entries)


def together(tree: Any) -> Any:
    """Undo `apart`."""
    return jax.tree.map(_together, tree, is_leaf=_is_entries)


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, taking and giving trees with `Entries` in place of small arrays. It has no derivative."""

    def run(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.eval_shape(together, args))
        values = _interpret(closed, jax.tree.leaves(args, is_leaf=_is_entries))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_apart, values))

    return run


def _interpret(closed: Any, args: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values = _apply(equation, read(equation.invars))
        if values is None:  # anything else runs as it is, on whole arrays
            inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, core.Literal)))
            part = jaxpr_part(
                jaxpr, inputs, [equation], [v for v in equation.outvars if not isinstance(v, core.DropVar)]
            )
            known.update(
                zip(part.outvars, jax.core.eval_jaxpr(part, [], *together(read(inputs))), strict=True)
            )
        else:
            known.update(zip(equation.outvars, values, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, args: list[Any]) -> list[Any] | None:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _interpret(params["jaxpr"], args)
    shapes = [getattr(v.aval, "shape", (0,)) for v in (*equation.invars, *equation.outvars)]
    if name not in {*_ELEMENTWISE, *_REDUCTIONS, *_REARRANGING} or not all(
        0 < math.prod(s) <= _LARGEST for s in shapes
    ):
        return None
    # Arrays of positions in `scalars` are moved about with NumPy, in place of the scalars themselves.
    scalars: list[Any] = []
    places = []
    for arg, shape in zip(args, shapes, strict=False):
        places.append(len(scalars) + np.arange(math.prod(shape)).reshape(shape))
        scalars += _apart(arg).scalars if shape else [arg]
    shape = shapes[-1]
    if name in _ELEMENTWISE:
        groups = zip(*(np.broadcast_to(p, shape).flat for p in places), strict=True)
        out = [equation.primitive.bind(*(scalars[i] for i in group), **params) for group in groups]
    elif name in _REDUCTIONS:
        rows = np.moveaxis(places[0], params["axes"], range(-len(params["axes"]), 0)).reshape(
            math.prod(shape), -1
        )
        out = [functools.reduce(_REDUCTIONS[name], (scalars[i] for i in row)) for row in rows]
    else:
        out = [scalars[i] for i in _rearranged(name, params, places, shape).flat]
    return [Entries(out, shape) if shape else out[0]]


def _rearranged(name: str, params: Any, places: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    first = places[0]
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
