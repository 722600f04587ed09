"""Operators built on one other: scaled, moved, tilted, turned or inverted."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks, foreign, solves
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Number, Shape
from dynamics.matrices import Matrix, MatrixLike, as_matrix
from dynamics.matrices.lengths import length
from dynamics.operators.base import Bending, Operator, by_distance, root_for, value_near
from dynamics.operators.calculus.compound import Compound


class Wrapped(Compound):
    """An operator built on one other, whose properties it has unless it says otherwise."""

    T: Operator

    @property
    def _parts(self) -> tuple[Operator, ...]:
        return (self.T,)

    @property
    def lipschitz(self) -> Number | None:
        return self.T.lipschitz

    @property
    def mu(self) -> Number:
        return self.T.mu

    @property
    def is_set(self) -> bool:
        return self.T.is_set

    def _bind(self, shape: Shape) -> Operator:
        super()._bind(shape)
        return changed(self, T=self.T._bind(shape))


class Scaled(Wrapped):
    """factor·T(x)."""

    factor: Number

    @property
    def lipschitz(self) -> Number | None:
        if self.T.lipschitz is None:
            return None
        return self.factor * self.T.lipschitz

    @property
    def mu(self) -> Number:
        return self.factor * self.T.mu

    @property
    def _is_norm(self) -> bool:
        return self.T._is_norm

    def _apply(self, x: Array) -> Array:
        return self.factor * self.T._apply(x)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self.T._resolve(v, lam * self.factor)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self.T._solve_tangent(x, v, lam * self.factor)

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        return self.factor * self.T._resolve_inverse(v / self.factor, lam / self.factor)

    def _value(self, x: Array) -> Array:
        return self.factor * self.T._value(x)

    def _conjugate(self, y: Array) -> Array:
        return self.factor * Inverse(self.T)._value(y / self.factor)


class Translated(Wrapped):
    """T(x − shift)."""

    shift: Array
    _pointwise = ("shift",)

    def _apply(self, x: Array) -> Array:
        return self.T._apply(x - self.shift)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self.shift + self.T._resolve(v - self.shift, lam)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self.T._solve_tangent(x - self.shift, v, lam)

    def _value(self, x: Array) -> Array:
        return value_near(self.T, x - self.shift, 4 * solves.EPS * length(x))

    def _conjugate(self, y: Array) -> Array:
        return Inverse(self.T)._value(y) + jnp.sum(self.shift * y)


class Plus(Wrapped):
    """T(x) + slope·x + constant."""

    slope: Number
    constant: Array
    _pointwise = ("constant",)
    is_set = False

    @property
    def lipschitz(self) -> Number | None:
        if self.T.lipschitz is None:
            return None
        return self.T.lipschitz + self.slope

    @property
    def mu(self) -> Number:
        if not self.monotone:
            return 0.0
        return self.T.mu + self.slope

    def _bind(self, shape: Shape) -> Operator:
        if self.constant.shape == (math.prod(shape),) != shape:  # flat, as the offset of a Linear may be
            return changed(self, constant=self.constant.reshape(shape))._bind(shape)
        return super()._bind(shape)

    def _apply(self, x: Array) -> Array:
        return self.T._apply(x) + self.slope * x + self.constant

    def _resolve(self, v: Array, lam: Number) -> Array:
        shrink = 1 / (1 + lam * self.slope)
        return self.T._resolve(shrink * (v - lam * self.constant), shrink * lam)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        shrink = 1 / (1 + lam * self.slope)
        return self.T._solve_tangent(x, shrink * v, shrink * lam)

    def _value(self, x: Array) -> Array:
        return self.T._value(x) + jnp.sum((self.slope / 2 * x + self.constant) * x)


def _orthogonal(Q: Matrix) -> Matrix:
    """Q, unless it is known not to be orthogonal."""
    if Q.shape is None or is_traced(Q):
        return Q
    if Q.defects and Q.defects.orthogonality <= max(1e-10, 64 * Q.precision):
        return Q
    raise ValueError(
        "Q is not orthogonal, so the resolvent has no formula. Give a square Q with QᵀQ = I; "
        "for any other map K, state the problem as a Saddle."
    )


def _inner_shape(Q: Matrix, shape: Shape) -> Shape:
    """The shape in which T sees Qx: the point's, unless Q lays out a shaped point in another way."""
    own = Q.image_shape
    if checks.is_flat(own) or checks.is_flat(shape) or checks.axes(own) == checks.axes(shape):
        return shape
    return own


class Composed(Wrapped):
    """QᵀT(Qx), for an orthogonal Q."""

    Q: Matrix

    def __init__(self, T: Operator, Q: MatrixLike):
        self.T = T
        self.Q = _orthogonal(as_matrix(Q, "Q"))

    def _bind(self, shape: Shape) -> Operator:
        Q = _orthogonal(self.Q.bind(shape, "Q"))
        return changed(self, Q=Q, T=self.T._bind(_inner_shape(Q, shape)))

    def _image(self, x: Array) -> Array:
        return self.Q.apply(x).reshape(_inner_shape(self.Q, x.shape))

    def _apply(self, x: Array) -> Array:
        return self.Q.adjoint(self.T._apply(self._image(x))).reshape(x.shape)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self.Q.adjoint(self.T._resolve(self._image(v), lam)).reshape(v.shape)

    def _value(self, x: Array) -> Array:
        return value_near(self.T, self._image(x), 128 * self.Q.precision * length(x))


class Inverse(Wrapped):
    """T⁻¹."""

    _strong: bool = eqx.field(static=True)  # whether T is strongly monotone

    def __init__(self, T: Operator):
        if not T.monotone and T._bending is not Bending.AFFINE:
            raise ValueError(
                f"{T} is not monotone, so Moreau's identity does not give its conjugate. Give the resolvent "
                "that you mean to Custom; in a Saddle, pass that as f_star."
            )
        self.T = T
        self._strong = is_traced(T.mu) or bool(T.mu > 0)

    def inverse(self) -> Operator:
        return self.T

    @property
    def lipschitz(self) -> Number | None:
        if not self._strong:
            return None
        return 1 / self.T.mu

    @property
    def mu(self) -> Number:
        L = self.T.lipschitz
        if L is None or is_traced(L) or L == 0:
            return 0.0
        if self.T._is_gradient:
            return 1 / L  # by the theorem of Baillon and Haddad
        return self.T.mu / L**2

    @property
    def single_valued(self) -> bool:
        return self._strong and self.T.single_valued

    @property
    def is_set(self) -> bool:
        return self.T._is_norm

    @property
    def _constrained(self) -> bool:
        return self.is_set

    @property
    def _differentiable(self) -> bool:
        return self.single_valued and not foreign.is_hosted(self.T)

    def _apply(self, x: Array) -> Array:
        return root_for(self.T, lambda w: (self.T._apply(w) - x) / self.T.mu, x / self.T.mu)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self.T._resolve_inverse(v, lam)

    def _value(self, x: Array) -> Array:
        if self.is_set:
            return by_distance(self, x)
        if self.single_valued:
            w = self._apply(x)
            return jnp.sum(w * x) - self.T._value(w)
        return self.T._conjugate(x)
