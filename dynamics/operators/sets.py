"""Closed convex sets, each standing for its normal cone."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

from dynamics.engine import checks
from dynamics.engine.single_calls import evaluate
from dynamics.engine.solves import EPS
from dynamics.engine.staging import is_eager, is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Number, ScalarLike, Shape
from dynamics.matrices.lengths import direction, length, nonzero, rescaling
from dynamics.operators.base import AT_ORIGIN, INSIDE, Bending, ConvexSet, Operator, indicator, value_near


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}. The bounds are numbers or arrays, and may be infinite."""

    lower: Array
    upper: Array
    _pointwise = ("lower", "upper")

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf):
        self.lower = checks.parameter(lower, "lower", infinite=True)
        self.upper = checks.parameter(upper, "upper", infinite=True)
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            shapes = f"{self.lower.shape} and {self.upper.shape}"
            raise ValueError(f"lower and upper have shapes {shapes}; make the shapes agree.") from None
        if not is_traced(self):
            low, high = jax.device_get((self.lower, self.upper))
            if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
                raise ValueError("The Box is empty: no number lies from lower to upper. Make lower ≤ upper.")

    def _project(self, v: Array) -> Array:
        return jnp.clip(v, self.lower, self.upper)

    def _value(self, x: Array) -> Array:
        # Entry by entry, so that a large entry or a wide side excuses no other.
        width = self.upper - self.lower
        room = jnp.where(jnp.isfinite(width) & (width > 0), width, jnp.max(jnp.abs(x)) + AT_ORIGIN / INSIDE)
        allowed = INSIDE * (jnp.abs(x) + jnp.minimum(room, 1))
        return indicator(jnp.all(jnp.abs(x - self._project(x)) <= allowed))

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        # Exactly 0 along an open side, where round-off would make the conjugate infinite.
        def stretched(side: Array) -> Array:
            return jnp.where(jnp.isinf(side), side, lam * jnp.where(jnp.isinf(side), 0, side))

        return v - jnp.clip(v, stretched(self.lower), stretched(self.upper))

    def _conjugate(self, y: Array) -> Array:
        return jnp.sum(jnp.where(y == 0, 0.0, y * jnp.where(y > 0, self.upper, self.lower)))


class Ball(ConvexSet):
    """{x : ‖x − center‖ ≤ radius}."""

    radius: Number
    center: Array
    _pointwise = ("center",)
    _bending = Bending.CURVED

    def __init__(self, radius: ScalarLike = 1.0, center: ArrayLike = 0.0):
        self.radius = radius_of("Ball", radius)
        self.center = checks.parameter(center, "center")

    def _project(self, v: Array) -> Array:
        offset = v - self.center
        return jnp.where(length(offset) <= self.radius, v, self.center + self.radius * direction(offset))

    def _value(self, x: Array) -> Array:
        return indicator(length(x - self.center) <= (1 + INSIDE) * self.radius + 4 * EPS * length(x))

    def _conjugate(self, y: Array) -> Array:
        return self.radius * length(y) + jnp.sum(self.center * y)


def radius_of(kind: str, radius: ScalarLike) -> Number:
    """The radius of a set of the named kind, checked."""
    radius = checks.number(radius, "radius")
    if not is_traced(radius) and radius < 0:
        raise ValueError(f"The {kind} is empty: radius is {radius:g}. Choose radius ≥ 0.")
    return radius


class Simplex(ConvexSet):
    """{x : x ≥ 0, Σx = 1}, with the sum over all entries."""

    def _project(self, v: Array) -> Array:
        v = v - jnp.max(v)  # the projection ignores a shift, and huge entries would swamp the 1
        return jnp.maximum(v - water_level(v, 1.0), 0)

    def _conjugate(self, y: Array) -> Array:
        return jnp.max(y)


def water_level(v: Array, total: Number, weights: Number = 1.0) -> Array:
    """The least t with Σ weights·max(v − t, 0) = total."""
    weights = jnp.broadcast_to(weights, v.shape).ravel()
    v = v.ravel()
    if v.size <= 32:  # comparing all pairs keeps a sort, which XLA cannot fuse, out of the loop
        above = jnp.where(v >= v[:, None], weights, 0.0)
        mass = above.sum(1)
        sums = (above * v).sum(1)
    else:
        order = jnp.argsort(-v)
        mass = jnp.cumsum(weights[order])
        sums = jnp.cumsum((weights * v)[order])
    return jnp.max(jnp.where(mass > 0, (sums - total) / nonzero(mass), -jnp.inf))


class L1Ball(ConvexSet):
    """{x : Σ|x| ≤ radius}."""

    radius: Number

    def __init__(self, radius: ScalarLike = 1.0):
        self.radius = radius_of("L1Ball", radius)

    def _project(self, v: Array) -> Array:
        below_top = jnp.abs(v) - jnp.max(jnp.abs(v))  # huge entries would swamp the radius
        shrunk = jnp.sign(v) * jnp.maximum(below_top - water_level(below_top, self.radius), 0)
        return jnp.where(jnp.sum(jnp.abs(v)) <= self.radius, v, shrunk)

    def _value(self, x: Array) -> Array:
        return indicator(jnp.sum(jnp.abs(x)) <= (1 + INSIDE * x.size**0.5) * self.radius)

    def _conjugate(self, y: Array) -> Array:
        return self.radius * jnp.max(jnp.abs(y))


class HalfSpace(ConvexSet):
    """{x : ⟨normal, x⟩ ≤ offset}."""

    normal: Array
    offset: Number
    _pointwise = ("normal",)
    _bending = Bending.CURVED

    def __init__(self, normal: ArrayLike, offset: ScalarLike = 0.0):
        self.normal = checks.parameter(normal, "normal")
        self.offset = checks.number(offset, "offset")
        if not is_traced(self.normal) and not np.any(np.asarray(self.normal)):
            raise ValueError("normal is 0, so the HalfSpace is empty or everything; give a nonzero normal.")

    def _project(self, v: Array) -> Array:
        normal = jnp.broadcast_to(self.normal, v.shape)
        scale = rescaling(jnp.sum(normal**2))
        normal = scale * normal
        excess = jnp.maximum(jnp.sum(normal * v) - scale * self.offset, 0)
        return v - excess * (normal / jnp.sum(normal**2))


class SecondOrderCone(ConvexSet):
    """{(w, t) : ‖w‖ ≤ t}, where t is the last entry of a vector."""

    _is_norm = True
    _bending = Bending.CURVED

    def _bind(self, shape: Shape) -> Operator:
        if len(shape) != 1:
            raise ValueError(f"SecondOrderCone needs a vector, but the point has shape {shape}; flatten it.")
        return self

    def _project(self, v: Array) -> Array:
        w = v[:-1]
        t = v[-1]
        height = jnp.maximum(length(w) + t, 0) / 2
        return jnp.where(length(w) <= t, v, height * jnp.append(direction(w), 1))


class Intersection(ConvexSet):
    """The points common to several sets. Dykstra's method projects on it, and reports a failure.

    It can fail from thousands of times the set's own size away. Sets that are not convex are refused.
    """

    sets: tuple[Operator, ...]

    def __init__(self, *sets: Operator | Sequence[Operator]):
        if len(sets) == 1 and isinstance(sets[0], list | tuple):
            sets = tuple(sets[0])
        self.sets = tuple(s for s in sets if isinstance(s, Operator) and s.is_set)
        if not sets or len(self.sets) < len(sets):
            raise TypeError(
                "Intersection takes one or more sets, such as Box and Ball; a function is not one."
            )
        for s in self.sets:
            if not s.monotone:
                raise ValueError(
                    f"{s} is not convex, so Dykstra's method need not find the nearest point of an "
                    "Intersection. Make it the A or B of an Inclusion, or give the projection to Custom."
                )

    def _bind(self, shape: Shape) -> Operator:
        bound = changed(self, sets=tuple(s._bind(shape) for s in self.sets))
        if is_eager() and np.isnan(evaluate(Intersection._project, bound, np.zeros(shape))).any():
            raise ValueError(
                "The Intersection is empty, or its sets only touch: Dykstra's method found no common point. "
                "Make them overlap."
            )
        return bound

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.stack([value_near(s, x, 1e-12 * length(x)) for s in self.sets]))

    def _project(self, v: Array) -> Array:
        nearest = jnp.stack([jnp.max(jnp.abs(s._resolve(v, 1.0))) for s in self.sets])
        size = jax.lax.stop_gradient(nonzero(nearest.sum() + jnp.max(jnp.abs(v))))
        swamped = jnp.any((nearest > 0) & (nearest < 1e-11 * size))  # a whole set is within v's round-off

        def sweep(pushes: Array, _: None) -> Array:
            x = v - size * pushes.sum(0)
            new = []
            for s, push in zip(self.sets, pushes, strict=True):
                before = x + size * push
                x = s._resolve(before, 1.0)
                new.append((before - x) / size)
            return jnp.stack(new)

        # x itself can stand still for many sweeps far from the answer, so the test is on the pushes.
        found: optimistix.Solution[Array, None] = optimistix.fixed_point(
            sweep,
            optimistix.FixedPointIteration(rtol=1e-14, atol=1e-14),
            jnp.zeros((len(self.sets), *v.shape)),
            max_steps=100_000,
            adjoint=optimistix.ImplicitAdjoint(lineax.SVD()),
            throw=False,
        )
        solved = (found.result == optimistix.RESULTS.successful) & ~swamped
        return jnp.where(solved, v - size * found.value.sum(0), jnp.nan)
