"""Euclidean lengths that stay right where the squares of the entries would overflow or vanish."""

import jax.numpy as jnp
from jax import Array

from dynamics.engine.solves import norm
from dynamics.engine.types import Data


def rescaling(squares: Array) -> Array:
    """A power of two that brings entries into range, given the sum of their squares. It is usually 1."""
    return jnp.where(squares > 1e280, 2.0**-600, jnp.where(squares < 1e-280, 2.0**600, 1.0))


def length(x: Data) -> Array:
    """‖x‖, with derivative 0 at 0."""
    scale = rescaling(jnp.sum(x * x))
    return norm(scale * x) / scale


def direction(x: Array) -> Array:
    """x/‖x‖, and 0 at 0."""
    x = rescaling(jnp.sum(x * x)) * x
    return x / nonzero(norm(x))


def nonzero(size: Array) -> Array:
    """`size`, with 1 in place of 0. Dividing by it leaves no NaN, not even in a derivative."""
    return jnp.where(size > 0, size, 1.0)
