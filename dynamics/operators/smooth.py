"""Differentiable convex functions that act entry by entry, each standing for its gradient."""

import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, Number
from dynamics.operators.base import INSIDE, Bending, Smooth


class Entrywise(Smooth):
    """An operator whose derivative is diagonal."""

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return v / (1 + lam * self._tangent(x, jnp.ones_like(x)))


class Huber(Entrywise):
    """f(x) = Σ x²/2 where |x| ≤ δ, and δ(|x| − δ/2) elsewhere. `delta` is a number or an array.

    That is `scipy.special.huber`, and δ times PyProximal's. PyProximal 0.13's own prox of it is wrong for δ <
    |v| < δ + λ; the tests check this one by brute force there.
    """

    delta: Array
    _pointwise = ("delta",)
    lipschitz = 1.0
    _bending = Bending.KINKED

    def __init__(self, delta: ArrayLike = 1.0):
        self.delta = checks.parameter(delta, "delta", sign="positive")

    def _apply(self, x: Array) -> Array:
        return jnp.clip(x, -self.delta, self.delta)

    def _resolve(self, v: Array, lam: Number) -> Array:
        inside = jnp.abs(v) <= (1 + lam) * self.delta
        return jnp.where(inside, v / (1 + lam), v - lam * self.delta * jnp.sign(v))

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._apply(x) * (x - self._apply(x) / 2))

    def _conjugate(self, y: Array) -> Array:
        return jnp.sum(jnp.where(jnp.abs(y) <= self.delta * (1 + INSIDE), y**2 / 2, jnp.inf))


class LogBarrier(Entrywise):
    """f(x) = −Σ weight·log x. Outside x > 0 its value is inf, and its gradient NaN."""

    weight: Array
    _pointwise = ("weight",)

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = checks.parameter(weight, "weight", sign="positive")

    def _apply(self, x: Array) -> Array:
        return jnp.where(x > 0, -self.weight / x, jnp.nan)

    def _resolve(self, v: Array, lam: Number) -> Array:
        # The larger root in size first: the other formula cancels to 0 for very negative v.
        size = jnp.where(v >= 0, v, -v)  # with the derivative of v at 0
        larger = (size + jnp.hypot(v, 2 * jnp.sqrt(lam * self.weight))) / 2
        return jnp.where(v >= 0, larger, lam * self.weight / larger)

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.where(x > 0, -self.weight * jnp.log(x), jnp.inf))
