"""Affine operators. Their resolvents are one linear solve."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.matrices import Dense, Matrix, Multiple, as_matrix
from dynamics.operators.base import Operator, Smooth


class Zero(Smooth):
    """T(x) = 0."""

    _is_zero = _is_norm = property(lambda self: True)

    @property
    def lipschitz(self) -> float:
        return 0.0

    def _apply(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _resolve(self, v: Array, lam: Any) -> Array:
        return v

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return v

    def _value(self, x: Array) -> Array:
        return jnp.zeros(())


class Linear(Smooth):
    """T(x) = Mx + offset, with M acting on the flattened point.

    M must be monotone: ⟨Mx, x⟩ ≥ 0. Pass `check=False` to study one that is not. A number stands for
    that multiple of the identity.
    """

    M: Matrix
    offset: Any
    _mu: Any
    _check: bool = eqx.field(static=True)

    def __init__(self, M: Any, offset: Any = None, *, check: bool = True):
        self.M, self._check = as_matrix(M, "M"), check
        self.offset = None if offset is None else checks.parameter(offset, "offset")
        self._mu = self._examine(self.M)

    def _examine(self, M: Matrix) -> float:
        if M.shape and M.shape[0] != M.shape[1]:
            raise ValueError(f"M must be square, but has shape {M.shape}; for ½‖Mx − b‖², use LeastSquares.")
        if M.shape and self.offset is not None and self.offset.size not in (1, M.shape[0]):
            raise ValueError(
                f"offset has shape {self.offset.shape}, but M has shape {M.shape}; "
                f"give offset {M.shape[0]} entries."
            )
        lowest = M.lowest() if self._check else None
        if lowest is None or M.norm is None:
            return 0.0
        if lowest < -1e-12 * M.norm and not M.nearly_monotone(lowest):
            raise ValueError(
                f"M is not monotone: ⟨Mx, x⟩ reaches {lowest:.3g}·‖x‖². "
                "Make (M + Mᵀ)/2 positive semidefinite, or pass check=False to run it anyway."
            )
        exact = isinstance(M, Dense | Multiple)
        return lowest if exact and lowest > 1e-12 * M.norm else 0.0

    @property
    def lipschitz(self) -> Any:
        return self.M.norm

    @property
    def mu(self) -> Any:
        return self._mu

    def _bind(self, shape: Shape) -> Operator:
        M = self.M.bind(shape, "M")
        if self.offset is not None and self.offset.size != math.prod(shape):
            checks.fits(self.offset, shape, "offset")
        elif self.offset is not None:
            checks.same_layout(self.offset.shape, shape, "offset", "the point")
        if M.sizes[0] == M.sizes[1]:
            checks.same_layout(M.image_shape, shape, "The value of M", "the point")
        if M is self.M:
            return self
        return changed(self, M=M, _mu=self._mu if isinstance(M, Multiple) else self._examine(M))

    def _offset(self, x: Array) -> Any:
        return self.offset.reshape(x.shape) if self.offset.size == x.size else self.offset

    def _apply(self, x: Array) -> Array:
        image = self._tangent(x, x)
        return image if self.offset is None else image + self._offset(x)

    def _tangent(self, x: Array, v: Array) -> Array:
        return self.M.apply(v).reshape(v.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return self.M.solve_shifted(v.ravel(), lam, None, monotone=self._check).reshape(v.shape)

    def _resolve(self, v: Array, lam: Any) -> Array:
        offset = None if self.offset is None else jnp.broadcast_to(self._offset(v), v.shape).ravel()
        return self.M.solve_shifted(v.ravel(), lam, offset, monotone=self._check).reshape(v.shape)


class Quadratic(Linear):
    """f(x) = ½⟨Qx, x⟩ + ⟨c, x⟩ for a symmetric positive semidefinite Q, so that T(x) = Qx + c.

    Pass `check=False` to study a symmetric Q that is indefinite.
    """

    _is_gradient = property(lambda self: self._check)

    def __init__(self, Q: Any, c: Any = None, *, check: bool = True):
        try:
            super().__init__(as_matrix(Q, "Q"), None if c is None else checks.real_array(c, "c"), check=check)
        except ValueError as error:
            raise ValueError(f"Quadratic(Q, c) is Linear(M=Q, offset=c), and there {error}") from None

    def _examine(self, M: Matrix) -> float:
        mu = super()._examine(M)
        if M.shape and M.norm is not None and not is_traced(M):
            x, (apply, adjoint) = np.random.default_rng(0).standard_normal(M.shape[0]), M.on_host()
            skew = np.linalg.norm(np.ravel(apply(x)) - np.ravel(adjoint(x)))
            if skew > max(1e-10, 16 * M.precision) * M.norm * np.linalg.norm(x):
                raise ValueError("M is not symmetric, so Mx is no gradient. Pass (M + Mᵀ)/2, or use Linear.")
        return mu

    def _value(self, x: Array) -> Array:
        return jnp.sum((self._apply(x) - self._tangent(x, x) / 2) * x)


class OfImage(Operator):
    """An operator built on the image Mx of the point, with one datum for each row of M."""

    M: eqx.AbstractVar[Matrix]

    def _read(self, M: Any, data: Any, names: tuple[str, str]) -> tuple[Matrix, Any]:
        matrix, data = as_matrix(M, names[0]), checks.parameter(data, names[1])
        if not matrix.has_adjoint:
            raise ValueError(f"{names[0]} has no adjoint, which is needed here; define its rmatvec.")
        _rows_match(matrix, data, names)
        return matrix, data

    def _bound(self, shape: Shape, data: Any, names: tuple[str, str]) -> Matrix:
        matrix = self.M.bind(shape, names[0])
        _rows_match(matrix, data, names)
        checks.same_layout(data.shape, matrix.image_shape, names[1], f"the value of {names[0]}")
        return matrix


def _rows_match(M: Matrix, data: Any, names: tuple[str, str]) -> None:
    if M.shape and data.ndim and data.size != M.shape[0]:
        raise ValueError(
            f"{names[1]} has shape {data.shape}, but {names[0]} has {M.shape[0]} rows; "
            f"give {names[1]} one entry for each row."
        )


class LeastSquares(OfImage, Smooth):
    """f(x) = ½‖Mx − b‖², so that T(x) = Mᵀ(Mx − b)."""

    M: Matrix
    b: Array

    def __init__(self, M: Any, b: Any):
        self.M, self.b = self._read(M, b, ("M", "b"))

    @property
    def lipschitz(self) -> Any:
        return None if self.M.norm is None else self.M.norm**2

    def _bind(self, shape: Shape) -> Operator:
        M = self._bound(shape, self.b, ("M", "b"))
        return self if M is self.M else changed(self, M=M)

    def _misfit(self, x: Array) -> Array:
        return self.M.apply(x).ravel() - self.b.ravel()

    def _apply(self, x: Array) -> Array:
        return self.M.adjoint(self._misfit(x)).reshape(x.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return self.M.fit(v.ravel(), jnp.zeros(self.M.sizes[0]), lam).reshape(v.shape)

    def _resolve(self, v: Array, lam: Any) -> Array:
        return self.M.fit(v.ravel(), jnp.broadcast_to(self.b.ravel(), self.M.sizes[:1]), lam).reshape(v.shape)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._misfit(x) ** 2) / 2
