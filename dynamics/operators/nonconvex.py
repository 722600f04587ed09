"""Sets that are not convex. Their normal cones are not monotone, and their projections jump."""

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import EPS, norm
from dynamics.engine.types import ArrayLike, Number, ScalarLike
from dynamics.operators.base import INSIDE, Bending, Operator, indicator
from dynamics.operators.sets import radius_of


class Sphere(Operator):
    """{x : ‖x − center‖ = radius}. It is not convex, so no theorem here covers a problem that holds it.

    All its points are equally near the center, which is projected along the first coordinate.
    """

    radius: Number
    center: Array
    _pointwise = ("center",)
    _bending = Bending.CURVED
    is_set = True
    monotone = False

    def __init__(self, radius: ScalarLike = 1.0, center: ArrayLike = 0.0):
        self.radius = radius_of("Sphere", radius)
        self.center = checks.parameter(center, "center")

    def _resolve(self, v: Array, lam: Number) -> Array:
        offset = v - self.center
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(offset)))  # squares would vanish next to the center
        first = jnp.eye(1, v.size).reshape(v.shape)
        direction = jnp.where(size == 0, first, offset / jnp.where(size == 0, 1, size))
        return self.center + self.radius / norm(direction) * direction

    def _value(self, x: Array) -> Array:
        return indicator(
            jnp.abs(norm(x - self.center) - self.radius) <= INSIDE * self.radius + 4 * EPS * norm(x)
        )
