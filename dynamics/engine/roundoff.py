"""Estimating round-off: a function is run again with its last bits disturbed, to see how far its value moves.

A shake is one fixed way to disturb them, so a verdict is the same each time. Shake 0 changes nothing.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine.solves import EPS
from dynamics.engine.staging import hoist
from dynamics.engine.types import Data, Number, S, T
from dynamics.engine.walks import Operation, walk

_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general"}  # where digits can cancel
_ROUNDING = 8 * EPS
_PLACES = 251  # the offsets at which a shake's numbers are read


def shakes(count: int, size: int) -> np.ndarray:
    """Numbers in [−1, 1] for points of this size, a row for each shake.

    Computing them in a compiled function would double the time that it takes to compile.
    """
    table = np.random.default_rng(0).uniform(-1, 1, (count + 1, size + _PLACES))
    table[0] = 0
    return table


def _scatter(like: Data, shake: Array, places: Iterator[int]) -> Array:
    start = next(places) % _PLACES
    return jnp.resize(shake[start : start + jnp.size(like)], jnp.shape(like))


def displaced(points: T, reach: Number, shake: Array, place: int) -> T:
    """The points, with each float moved by up to `reach`. Another `place` moves them another way."""
    places = itertools.count(place, 7)

    def moved(point: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(point), float):  # an index or a seed has no round-off
            return point
        return point + reach * _scatter(point, shake, places)

    return jax.tree.map(moved, points)


def shaken(function: Callable[[S], T], points: S, shake: Array) -> T:
    """`function(points)`, with the terms of each sum changed in their last few bits."""
    staged = hoist(function, points)  # a factorization stays outside, and is made once
    places = itertools.count()

    def rule(operation: Operation, operands: list[Data]) -> list[Array]:
        if operation.name not in _SUMS or any(jnp.result_type(v) != jnp.float64 for v in operands):
            return operation.as_traced(operands)
        by_size = sorted(range(len(operands)), key=lambda i: jnp.size(operands[i]))
        if operation.name == "dot_general":  # the smaller factor is enough, and spares a pass over a matrix
            by_size = by_size[:1]
        for i in by_size:
            operands[i] = operands[i] * (1 + _ROUNDING * _scatter(operands[i], shake, places))
        return [operation.on(*operands)]

    outputs = walk(staged.program.jaxpr, [*staged.constants, *jax.tree.leaves(points)], rule, lambda v: v)
    return jax.tree.unflatten(staged.program.outputs, outputs)
