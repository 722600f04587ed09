"""A function with its round-off done otherwise: how far its value then moves shows how far it can be trusted.

Shake 0 changes nothing. Shakes 1, 2, … are fixed, so a verdict is the same each time.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dynamics.engine.solves import EPS
from dynamics.engine.staging import hoist, jaxpr_part

Tree = TypeVar("Tree")
_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general"}  # where digits can cancel
_ROUNDING = 8 * EPS


def _scatter(like: ArrayLike, shake: ArrayLike, place: int) -> Array:
    """Numbers in [−1, 1] that look random. `jax.random` would take longer to compile than all the rest."""
    index = jnp.arange(jnp.size(like), dtype=float).reshape(jnp.shape(like))
    turn = 0.6180339887 * index + (0.7548776662 * (place + 1) + 0.5698402910 * shake)
    mixed = 7919 * (1 + turn - jnp.floor(turn)) ** 2
    return (2 * (mixed - jnp.floor(mixed)) - 1) * jnp.sign(shake)


def displaced(points: Tree, reach: ArrayLike, shake: ArrayLike) -> Tree:
    """The points, with each entry moved by up to `reach`."""
    places = itertools.count(1000)
    return jax.tree.map(lambda v: v + reach * _scatter(v, shake, next(places)), points)


def shaken(function: Callable[[PyTree], Tree], points: PyTree, shake: ArrayLike) -> Tree:
    """`function(points)`, with the terms of each sum changed in their last few bits."""
    staged = hoist(function, points)  # a factorization stays outside, and is made once
    inputs: list = [*staged.constants, *jax.tree.leaves(points)]
    outputs = _evaluate(staged.program.jaxpr, inputs, shake, itertools.count())
    return jax.tree.unflatten(staged.program.outputs, outputs)


def _evaluate(
    jaxpr: core.Jaxpr, inputs: Sequence[Array], shake: ArrayLike, places: Iterator[int]
) -> list[Array]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> Array:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            outputs = _evaluate(inner.jaxpr, [*inner.consts, *operands], shake, places)
        elif name in _SUMS and all(jnp.result_type(v) == jnp.float64 for v in operands):
            # Of a product, the smaller factor is enough, and spares a pass over a matrix.
            by_size = sorted(range(len(operands)), key=lambda i: jnp.size(operands[i]))
            for i in by_size[:1] if name == "dot_general" else by_size:
                operands[i] = operands[i] * (1 + _ROUNDING * _scatter(operands[i], shake, next(places)))
            outputs = [equation.primitive.bind(*operands, **equation.params)]
        else:
            variables = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, core.Literal)))
            alone = jaxpr_part(jaxpr, variables, [equation], equation.outvars)
            outputs = jax.core.eval_jaxpr(alone, [], *map(read, variables))
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
