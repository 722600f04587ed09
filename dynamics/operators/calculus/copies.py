"""Three operators as two, on a pair of copies of the point, stacked along a new first axis.

(x, x) is a zero of `Tied(C)` + `Apart(A, B)` exactly if x is one of A + B + C. Both are maximally monotone.
"""

import jax.numpy as jnp
from jax import Array

from dynamics.engine.types import Number
from dynamics.operators.base import Operator


class Apart(Operator):
    """A on the first copy, and B on the second."""

    A: Operator
    B: Operator

    def _resolve(self, v: Array, lam: Number) -> Array:
        return jnp.stack([self.A._resolve(v[0], lam), self.B._resolve(v[1], lam)])


class Tied(Operator):
    """Half of C on each copy, and the constraint that the two are equal."""

    C: Operator

    def _resolve(self, v: Array, lam: Number) -> Array:
        x = self.C._resolve((v[0] + v[1]) / 2, lam / 2)
        return jnp.stack([x, x])
