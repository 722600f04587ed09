"""Operators on matrices, through eigenvalues or singular values.

JAX's derivatives of `eigh` and `svd` are NaN where values repeat, so both carry their own.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.types import Number, ScalarLike, Shape
from dynamics.matrices.lengths import nonzero
from dynamics.operators.base import ConvexSet, Operator


@jax.custom_jvp
def _positive_part(S: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues set to 0."""
    values, vectors = jnp.linalg.eigh(S)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    kept = jnp.maximum(values, 0)
    sizes = jnp.abs(values) + jnp.abs(values)[:, None]
    # The divided differences of max(·, 0), in a form that does not cancel.
    slopes = jnp.where(sizes > 0, (kept + kept[:, None]) / nonzero(sizes), 0.5)
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors * kept) @ vectors.T, change


@jax.custom_jvp
def _shrink(X: Array, level: Array) -> Array:
    """X with each singular value lowered by `level`, down to 0 at most."""
    U, values, Vt = jnp.linalg.svd(X, full_matrices=False)
    return (U * jnp.maximum(values - level, 0)) @ Vt


@_shrink.defjvp
def _shrink_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def by_dilation(X: Array, level: Array) -> Array:
        m, n = X.shape
        return 2 * _positive_part(jnp.block([[-level * jnp.eye(m), X], [X.T, -level * jnp.eye(n)]]))[:m, m:]

    return _shrink(*primals), jax.jvp(by_dilation, primals, tangents)[1]


class PSDCone(ConvexSet):
    """The symmetric positive semidefinite matrices. The point is a square matrix."""

    _is_norm = True

    def _bind(self, shape: Shape) -> Operator:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PSDCone needs a square matrix, but the point has shape {shape}; reshape it.")
        return self

    def _project(self, v: Array) -> Array:
        return _positive_part((v + v.T) / 2)


class NuclearNorm(Operator):
    """f(X) = weight·(the sum of the singular values of X). The point is a matrix."""

    weight: Number
    _is_norm = True

    def __init__(self, weight: ScalarLike = 1.0):
        self.weight = checks.number(weight, "weight", "non-negative")

    def _bind(self, shape: Shape) -> Operator:
        if len(shape) != 2:
            raise ValueError(f"NuclearNorm needs a matrix, but the point has shape {shape}; reshape it.")
        return self

    def _resolve(self, v: Array, lam: Number) -> Array:
        return _shrink(v, jnp.asarray(lam * self.weight))

    def _value(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.linalg.svdvals(x))
