"""Sets that are not convex. Their normal cones are not monotone, and their projections jump."""

import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import EPS
from dynamics.engine.types import ArrayLike, Number, ScalarLike
from dynamics.matrices.lengths import direction, length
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
        first = jnp.eye(1, v.size).reshape(v.shape)
        return self.center + self.radius * jnp.where(jnp.any(offset), direction(offset), first)

    def _value(self, x: Array) -> Array:
        distance = jnp.abs(length(x - self.center) - self.radius)
        return indicator(distance <= INSIDE * self.radius + 4 * EPS * length(x))
