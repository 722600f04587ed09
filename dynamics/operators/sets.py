"""Closed convex sets, each standing for its normal cone."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynamics import checks
from dynamics.checks import Shape
from dynamics.matrices import Dense, Matrix, product
from dynamics.operators.base import ConvexSet, Operator
from dynamics.operators.linear import OfImage
from dynamics.solves import krylov, norm
from dynamics.staging import is_traced
from dynamics.trees import changed


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}. The bounds are numbers or arrays, and may be infinite."""

    lower: Array
    upper: Array
    _pointwise: ClassVar = ("lower", "upper")

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf):
        self.lower = checks.parameter(lower, "lower", infinite=True)
        self.upper = checks.parameter(upper, "upper", infinite=True)
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            shapes = f"{self.lower.shape} and {self.upper.shape}"
            raise ValueError(f"lower and upper have shapes {shapes}; make the shapes agree.") from None
        if not is_traced((self.lower, self.upper)):
            low, high = np.asarray(self.lower), np.asarray(self.upper)
            if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
                raise ValueError("The Box is empty: no number lies from lower to upper. Make lower ≤ upper.")

    def _project(self, v: Array) -> Array:
        return jnp.clip(v, self.lower, self.upper)


class Ball(ConvexSet):
    """{x : ‖x − center‖ ≤ radius}."""

    radius: Any
    center: Array
    _pointwise: ClassVar = ("center",)

    def __init__(self, radius: Any = 1.0, center: Any = 0.0):
        self.radius = radius_of("Ball", radius)
        self.center = checks.parameter(center, "center")

    def _project(self, v: Array) -> Array:
        distance = norm(v - self.center)
        inside = distance <= self.radius
        return jnp.where(
            inside, v, self.center + self.radius / jnp.where(inside, 1, distance) * (v - self.center)
        )


def radius_of(kind: str, radius: Any) -> Any:
    radius = checks.number(radius, "radius")
    if not is_traced(radius) and radius < 0:
        raise ValueError(f"The {kind} is empty: radius is {radius:g}. Choose radius ≥ 0.")
    return radius


class AffineSet(OfImage, ConvexSet):
    """{x : Cx = d}. Rows of C may repeat, as long as the equations agree."""

    M: Matrix
    d: Array
    _inverse: Any

    def __init__(self, C: Any, d: Any = 0.0):
        if isinstance(C, list | tuple | np.ndarray | jax.Array) and not is_traced(C):
            C = checks.real_array(C, "C")
            C = C[None] if C.ndim == 1 else C
        self.M, self.d = self._read(C, d, ("C", "d"))
        self._inverse = None
        if isinstance(self.M, Dense):
            xp: Any = jnp if is_traced(self.M) else np
            # Equal row norms, so that the scale of an equation cannot hide it from the rank test.
            size = xp.linalg.norm(xp.asarray(self.M.entries), axis=1)
            size = xp.where(size > 0, size, 1.0)
            self._inverse = checks.on_device(xp.linalg.pinv(self.M.entries / size[:, None]) / size)
        self._require_points()

    def __repr__(self) -> str:
        return super().__repr__().replace("(M=", "(C=", 1)

    def _require_points(self) -> None:
        if self.M.shape is None or is_traced((self.M, self.d)):
            return
        with jax.ensure_compile_time_eval():
            x = self._project(jnp.zeros(self.M.shape[1]))
            solved = norm(self._misfit(x)) <= 1e-9 * norm(self.d) + 1e-13 * self.M.norm * norm(x)
        if not solved:
            raise ValueError("The AffineSet is empty: no x was found with Cx = d. Make the equations agree.")

    def _bind(self, shape: Shape) -> Operator:
        M = self._bound(shape, self.d, ("C", "d"))
        if M is self.M:
            return self
        bound = changed(self, M=M)
        bound._require_points()
        return bound

    def _misfit(self, x: Array) -> Array:
        return self.M.apply(x).ravel() - self.d.ravel()

    def _project(self, v: Array) -> Array:
        misfit = self._misfit(v)
        if self._inverse is not None:
            return v - product(self._inverse, misfit).reshape(v.shape)
        # With repeated rows, a misfit of pure round-off lies outside the range of C.
        floor = 1e-13 * (norm(self.d) + (1.0 if self.M.norm is None else self.M.norm) * norm(v))
        weights = krylov(
            lambda w: self.M.apply(self.M.adjoint(w)).ravel(), misfit, symmetric=True, floor=floor
        )
        return v - self.M.adjoint(weights).reshape(v.shape)


class Simplex(ConvexSet):
    """{x : x ≥ 0, Σx = 1}, with the sum over all entries."""

    def _project(self, v: Array) -> Array:
        v = v - jnp.max(v)  # the projection ignores a shift, and huge entries would swamp the 1
        return jnp.maximum(v - water_level(v, 1.0), 0)


def water_level(v: Array, total: Any) -> Array:
    """The t with Σ max(v − t, 0) = total."""
    largest_first = -jnp.sort(-v.ravel())
    return jnp.max((jnp.cumsum(largest_first) - total) / jnp.arange(1, v.size + 1))
