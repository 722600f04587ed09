"""Differentiable convex functions, each standing for its gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE, norm
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Number, Shape
from dynamics.matrices import Matrix, MatrixLike
from dynamics.operators.base import Bending, Operator, Smooth
from dynamics.operators.functions import read_labels
from dynamics.operators.row_data import bind_rows, read_rows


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
        return jnp.sum(jnp.where(jnp.abs(y) <= self.delta * (1 + 1e-9), y**2 / 2, jnp.inf))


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
        larger = (jnp.where(v >= 0, v, -v) + jnp.hypot(v, 2 * jnp.sqrt(lam * self.weight))) / 2
        return jnp.where(v >= 0, larger, lam * self.weight / larger)

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.where(x > 0, -self.weight * jnp.log(x), jnp.inf))


def _is_stiff(M: Matrix) -> bool:
    """Whether M is so large that I + λMᵀDM may lose its I, and small enough to factor at every step."""
    large = isinstance(M.norm, float) and M.norm > 1e5
    return large and M.shape is not None and min(M.shape) <= DENSE_SIZE and M.array() is not None


def _root_of_curvature(margins: Array) -> Array:
    return jnp.exp(-(jax.nn.softplus(margins) + jax.nn.softplus(-margins)) / 2)


class Logistic(Smooth):
    """f(x) = Σ log(1 + exp(−labels·Mx)), with labels −1 or 1. Without M, it acts on x itself.

    The resolvent has no closed form; Newton's method finds it to round-off.

    It can fail, and says so, for an M of size 1e6 or more that is singular, has columns of very different
    sizes, or has over 200 rows and more columns still. Rescale the features then.
    """

    labels: Array
    M: Matrix | None
    _stiff: bool = eqx.field(static=True, default=False)

    def __init__(self, labels: ArrayLike = 1.0, M: MatrixLike | None = None):
        self.M, self.labels = None, read_labels(labels)
        if M is not None:
            self.M = read_rows(M, self.labels, "M", "labels")
            self._stiff = _is_stiff(self.M)

    @property
    def lipschitz(self) -> Number | None:
        size = 1.0 if self.M is None else self.M.norm
        return None if size is None else size**2 / 4

    def _bind(self, shape: Shape) -> Operator:
        if self.M is None:
            checks.fits(self.labels, shape, "Logistic's labels")
            return self
        M = bind_rows(self.M, self.labels, shape, "M", "labels")
        return self if M is self.M else changed(self, M=M, _stiff=_is_stiff(M))

    def _margins(self, x: Array) -> Array:
        return self.labels * x if self.M is None else self.labels.ravel() * self.M.apply(x).ravel()

    def _apply(self, x: Array) -> Array:
        pull = -jax.nn.sigmoid(-self._margins(x))
        if self.M is None:
            return self.labels * pull
        return self.M.adjoint(self.labels.ravel() * pull).reshape(x.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        root = _root_of_curvature(self._margins(x))
        if self.M is None:
            return v / (1 + lam * root**2)
        # As least squares, since I + λMᵀDM loses its I once M is large.
        return self.M.weighted(root).fit(v.ravel(), jnp.zeros_like(root), lam).reshape(v.shape)

    def _value(self, x: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-self._margins(x)))

    def _newton_step(self, x: Array, v: Array, lam: Number) -> Array:
        assert self.M is not None
        margins = jnp.maximum(self._margins(x), -600)  # so that nothing overflows
        pull = self.labels.ravel() * jnp.exp(-margins / 2)
        return self.M.weighted(_root_of_curvature(margins)).fit((v - x).ravel(), pull, lam).reshape(x.shape)

    def _minimise(self, v: Array, lam: Number) -> Array:
        """The resolvent, or NaN. Where the usual steps fail, these are least squares, damped on the cost."""

        def cost(x: Array) -> Array:
            return jnp.sum((x - v) ** 2) / 2 + lam * self._value(x)

        def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            x, _, count = carry
            step, most = self._newton_step(x, v, lam), cost(x) * (1 + 1e-14)
            t = jax.lax.while_loop(lambda t: (cost(x + t * step) > most) & (t > 1e-12), lambda t: t / 2, 1.0)
            # A step that is tiny beside x can still move the margins far.
            done = (norm(self._margins(step)) <= 1e-3) & (norm(step) <= 1e-11 * (norm(x) + norm(v)))
            return x + t * step, done, count + 1

        x = super()._resolve(v, lam)
        start = jnp.nan_to_num(x), ~jnp.isnan(x).any(), 0
        x, done, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < 500), advance, start)
        return jnp.where(done, x, jnp.nan)

    def _resolve(self, v: Array, lam: Number) -> Array:
        if self._stiff:
            x = Logistic._minimise(*jax.lax.stop_gradient((self, v, lam)))
            step = self._newton_step(x, v, lam)  # at the root it is round-off, with the root's derivative
            return x + (step - jax.lax.stop_gradient(step))
        if self.M is not None:
            return super()._resolve(v, lam)

        def improve(m: Array, u: Array, lam: Number) -> Array:
            pull = jax.nn.sigmoid(-m)
            return m - (m - u - lam * pull) / (1 + lam * pull * jax.nn.sigmoid(m))

        # From the inflection point 0, Newton's steps move one way only, so they cannot fail.
        u, fixed = self.labels * v, jax.lax.stop_gradient((self.labels * v, lam))
        m, _ = jax.lax.while_loop(
            lambda c: jnp.any(jnp.abs(c[0]) - jnp.abs(c[1]) > 1e-9 * jnp.abs(c[0])),
            lambda c: (jnp.where(jnp.abs(new := improve(c[0], *fixed)) > jnp.abs(c[0]), new, c[0]), c[0]),
            (improve(jnp.zeros_like(u), *fixed), jnp.zeros_like(u)),
        )
        return self.labels * improve(m, u, lam)  # a last step at the root has the root's derivative
