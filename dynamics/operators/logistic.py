"""The logistic loss, whose resolvent takes Newton's method."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE, norm
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Number, Shape
from dynamics.matrices import Dense, Matrix, MatrixLike
from dynamics.operators.base import Operator, Smooth
from dynamics.operators.functions import read_labels
from dynamics.operators.row_data import bind_rows, read_rows


class Logistic(Smooth):
    """f(x) = Σ log(1 + exp(−labels·Mx)), with labels −1 or 1. Without M, it acts on x itself.

    The resolvent has no closed form; Newton's method finds it to round-off.

    It can fail, and says so, for an M of size 1e6 or more that is singular, has columns of very different
    sizes, or has over 200 rows and more columns still. Rescale the features then.
    """

    labels: Array
    M: Matrix | None
    _stiff: bool = eqx.field(static=True)

    def __init__(self, labels: ArrayLike = 1.0, M: MatrixLike | None = None):
        self.labels = read_labels(labels)
        self.M = None
        if M is not None:
            self.M = read_rows(M, self.labels, "M", "labels")
        self._stiff = _is_stiff(self.M)

    @property
    def lipschitz(self) -> Number | None:
        if self.M is None:
            return 1 / 4
        if self.M.norm is None:
            return None
        return self.M.norm**2 / 4

    def _bind(self, shape: Shape) -> Operator:
        if self.M is None:
            checks.fits(self.labels, shape, "Logistic's labels")
            return self
        M = bind_rows(self.M, self.labels, shape, "M", "labels")
        if M is self.M:  # its norm may be traced by now
            return self
        return changed(self, M=M, _stiff=_is_stiff(M))

    def _margins(self, x: Array) -> Array:
        if self.M is None:
            return self.labels * x
        return self.labels.ravel() * self.M.apply(x).ravel()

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

    def _resolve(self, v: Array, lam: Number) -> Array:
        if self.M is None:
            return self.labels * _resolve_each(self.labels * v, lam)
        if not self._stiff:
            return super()._resolve(v, lam)
        x = Logistic._minimise(*jax.lax.stop_gradient((self, v, lam)))
        step = self._newton_step(x, v, lam)  # at the root it is round-off, with the root's derivative
        return x + (step - jax.lax.stop_gradient(step))

    def _newton_step(self, x: Array, v: Array, lam: Number) -> Array:
        """Newton's step from x towards the resolvent at v, found as least squares."""
        assert self.M is not None
        margins = jnp.maximum(self._margins(x), -600)  # so that nothing overflows
        pull = self.labels.ravel() * jnp.exp(-margins / 2)
        return self.M.weighted(_root_of_curvature(margins)).fit((v - x).ravel(), pull, lam).reshape(x.shape)

    def _minimise(self, v: Array, lam: Number) -> Array:
        """The resolvent, or NaN. Where the usual steps fail, it takes `_newton_step`, damped on the cost."""

        def cost(x: Array) -> Array:
            return jnp.sum((x - v) ** 2) / 2 + lam * self._value(x)

        def unfinished(carry: tuple[Array, Array, int]) -> Array:
            _, done, count = carry
            return ~done & (count < 500)

        def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            x, _, count = carry
            step = self._newton_step(x, v, lam)
            most = cost(x) * (1 + 1e-14)
            t = jax.lax.while_loop(lambda t: (cost(x + t * step) > most) & (t > 1e-12), lambda t: t / 2, 1.0)
            # A step that is tiny beside x can still move the margins far.
            done = (norm(self._margins(step)) <= 1e-3) & (norm(step) <= 1e-11 * (norm(x) + norm(v)))
            return x + t * step, done, count + 1

        x = super()._resolve(v, lam)
        x, done, _ = jax.lax.while_loop(unfinished, advance, (jnp.nan_to_num(x), ~jnp.isnan(x).any(), 0))
        return jnp.where(done, x, jnp.nan)


def _is_stiff(M: Matrix | None) -> bool:
    """Whether M is so large that I + λMᵀDM may lose its I, and small enough to factor at every step."""
    if M is None or M.shape is None or not isinstance(M.norm, float):
        return False
    m, n = M.shape
    return M.norm > 1e5 and min(m, n) <= DENSE_SIZE and (isinstance(M, Dense) or m * n <= DENSE_SIZE**2)


def _root_of_curvature(margins: Array) -> Array:
    return jnp.exp(-(jax.nn.softplus(margins) + jax.nn.softplus(-margins)) / 2)


def _resolve_each(u: Array, lam: Number) -> Array:
    """The m with m − λ·sigmoid(−m) = u, entry by entry."""

    def improve(m: Array, u: Array, lam: Number) -> Array:
        pull = jax.nn.sigmoid(-m)
        return m - (m - u - lam * pull) / (1 + lam * pull * jax.nn.sigmoid(m))

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        m, _ = carry
        new = improve(m, *jax.lax.stop_gradient((u, lam)))
        gain = jnp.abs(new) - jnp.abs(m)
        return jnp.where(gain > 0, new, m), jnp.any(gain > 1e-9 * jnp.abs(new))

    # From the inflection point 0, Newton's steps move one way only, so they cannot fail.
    m, _ = jax.lax.while_loop(lambda carry: carry[1], advance, (jnp.zeros_like(u), jnp.array(True)))
    return improve(m, u, lam)  # a last step at the root has the root's derivative
