"""Many operators as two, on copies of the point that are stacked along a new first axis.

(x, …, x) is a zero of `Tied(C)` + `Apart(terms)` exactly if x is one of C plus the terms. Both are maximally
monotone.
"""

import jax.numpy as jnp
from jax import Array

from dynamics.engine.types import Number
from dynamics.operators.base import Operator


class Apart(Operator):
    """Each term on a copy of its own."""

    terms: tuple[Operator, ...]

    def _resolve(self, v: Array, lam: Number) -> Array:
        return jnp.stack([T._resolve(copy, lam) for T, copy in zip(self.terms, v, strict=True)])


class Tied(Operator):
    """An equal share of C on each copy, and the constraint that all are equal."""

    C: Operator

    def _resolve(self, v: Array, lam: Number) -> Array:
        return jnp.broadcast_to(self.C._resolve(v.mean(0), lam / len(v)), v.shape)
