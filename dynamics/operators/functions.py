"""Nonsmooth convex functions, each standing for its subdifferential."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from dynamics import checks
from dynamics.operators.base import Operator


def soft_threshold(v: Array, level: Any) -> Array:
    return v - jnp.clip(v, -level, level)


class L1Norm(Operator):
    """f(x) = Σ weight·|x|, where `weight` is a number or an array."""

    weight: Array
    _pointwise: ClassVar = ("weight",)

    def __init__(self, weight: Any = 1.0):
        self.weight = checks.parameter(weight, "weight", sign="non-negative")

    def _resolve(self, v: Array, lam: Any) -> Array:
        return soft_threshold(v, lam * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))
