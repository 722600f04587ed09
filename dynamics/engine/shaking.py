"""A function with its round-off done otherwise: how far its value then moves shows how far it can be trusted.

Shake 0 changes nothing. Shakes 1, 2, … are fixed, so a verdict is the same each time.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine.solves import EPS
from dynamics.engine.staging import hoist
from dynamics.engine.types import Data, Number, S, T
from dynamics.engine.walks import Operation, walk

_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general"}  # where digits can cancel
_ROUNDING = 8 * EPS


def _scatter(like: Data, shake: Number, place: int) -> Array:
    """Numbers in [−1, 1] that look random. `jax.random` would take longer to compile than all the rest."""
    index = jnp.arange(jnp.size(like), dtype=float).reshape(jnp.shape(like))
    turn = 0.6180339887 * index + (0.7548776662 * (place + 1) + 0.5698402910 * shake)
    mixed = 7919 * (1 + turn - jnp.floor(turn)) ** 2
    return (2 * (mixed - jnp.floor(mixed)) - 1) * jnp.sign(shake)


def displaced(points: T, reach: Number, shake: Number) -> T:
    """The points, with each entry moved by up to `reach`."""
    places = itertools.count(1000)
    return jax.tree.map(lambda v: v + reach * _scatter(v, shake, next(places)), points)


def shaken(function: Callable[[S], T], points: S, shake: Number) -> T:
    """`function(points)`, with the terms of each sum changed in their last few bits."""
    staged = hoist(function, points)  # a factorization stays outside, and is made once
    places = itertools.count()

    def rule(operation: Operation, operands: list[Data]) -> list[Array]:
        if operation.name not in _SUMS or any(jnp.result_type(v) != jnp.float64 for v in operands):
            return operation.as_traced(operands)
        # Of a product, the smaller factor is enough, and spares a pass over a matrix.
        by_size = sorted(range(len(operands)), key=lambda i: jnp.size(operands[i]))
        for i in by_size[:1] if operation.name == "dot_general" else by_size:
            operands[i] = operands[i] * (1 + _ROUNDING * _scatter(operands[i], shake, next(places)))
        return [operation.on(*operands)]

    outputs = walk(staged.program.jaxpr, [*staged.constants, *jax.tree.leaves(points)], rule, lambda v: v)
    return jax.tree.unflatten(staged.program.outputs, outputs)
