"""Affine operators. Their resolvents are one linear solve."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Number, Shape
from dynamics.matrices import Dense, Matrix, MatrixLike, Multiple, as_matrix
from dynamics.operators.base import Bending, Operator, Smooth


class Zero(Smooth):
    """T(x) = 0."""

    lipschitz = 0.0
    _is_zero = _is_norm = True
    _bending = Bending.AFFINE

    def _apply(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return v

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return v

    def _value(self, x: Array) -> Array:
        return jnp.zeros(())


class Linear(Smooth):
    """T(x) = Mx + offset, with M acting on the flattened point.

    M must be monotone: ⟨Mx, x⟩ ≥ 0. Pass `check=False` to study one that is not. A number stands for
    that multiple of the identity.

    For a dense M that check is exact, and so is the norm up to 2,000 rows. Otherwise both come from 100
    Lanczos steps from a fixed random start. About 1% is added to the norm unless they have converged; a
    refusal is certain, but a tiny negative eigenvalue can be missed.

    A dense M is factored once for each run or direct call of `resolvent`, and at each step if λ varies. A map
    of at most 200 × 200 entries is solved from its entries. For any other, the resolvent is Chebyshev's
    iteration: about 20 products for a skew M at λ‖M‖ = 0.3, and 110 at λ‖M‖ = 3. Where that would pass 200
    steps, and for SciPy and PyLops operators, it is CG or GMRES. Up to 16 diagonals multiply fastest.

    In the null space of a singular M, expect an error near 1e-16·λ‖M‖.
    """

    M: Matrix
    offset: Array | None
    _mu: Number
    _check: bool = eqx.field(static=True)
    _mirrored: Number  # 1 if M is known to equal its transpose, and else 0; a flag would compile anew
    _bending = Bending.AFFINE

    def __init__(self, M: MatrixLike, offset: ArrayLike | None = None, *, check: bool = True):
        self.M, self._check = as_matrix(M, "M"), check
        self.offset = None if offset is None else checks.parameter(offset, "offset")
        self._mu = self._examine(self.M)
        known = isinstance(self.M, Dense) and not is_traced(self.M)
        self._mirrored = float(self.M.symmetric or (known and _nearly_symmetric(self.M)))

    @property
    def _symmetric(self) -> Number:
        return 1.0 if self._is_gradient else self._check * self._mirrored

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
    def lipschitz(self) -> Number | None:
        return self.M.norm

    @property
    def mu(self) -> Number:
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

    def _offset(self, x: Array) -> Array | None:
        if self.offset is None:
            return None
        return self.offset.reshape(x.shape) if self.offset.size == x.size else self.offset

    def _apply(self, x: Array) -> Array:
        image, offset = self._tangent(x, x), self._offset(x)
        return image if offset is None else image + offset

    def _tangent(self, x: Array, v: Array) -> Array:
        return self.M.apply(v).reshape(v.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self.M.solve_shifted(v.ravel(), lam, None, monotone=self._check).reshape(v.shape)

    def _resolve(self, v: Array, lam: Number) -> Array:
        offset = None if (own := self._offset(v)) is None else jnp.broadcast_to(own, v.shape).ravel()
        return self.M.solve_shifted(v.ravel(), lam, offset, monotone=self._check).reshape(v.shape)


def _nearly_symmetric(M: Matrix) -> bool:
    x = np.random.default_rng(0).standard_normal(M.sizes[0])
    if isinstance(M, Dense):
        skew = np.asarray(M.entries) @ x - x @ np.asarray(M.entries)
    else:
        skew = M.on_host()[0](x) - M.on_host()[1](x)
    return bool(np.linalg.norm(skew) <= max(1e-10, 16 * M.precision) * (M.norm or 0.0) * np.linalg.norm(x))


class Quadratic(Linear):
    """f(x) = ½⟨Qx, x⟩ + ⟨c, x⟩ for a symmetric positive semidefinite Q, so that T(x) = Qx + c.

    Pass `check=False` to study a symmetric Q that is indefinite.
    """

    _is_gradient = property(lambda self: self._check)

    def __init__(self, Q: MatrixLike, c: ArrayLike | None = None, *, check: bool = True):
        try:
            super().__init__(as_matrix(Q, "Q"), None if c is None else checks.real_array(c, "c"), check=check)
        except ValueError as error:
            raise ValueError(f"Quadratic(Q, c) is Linear(M=Q, offset=c), and there {error}") from None

    def _examine(self, M: Matrix) -> float:
        mu = super()._examine(M)
        if M.shape and M.norm is not None and not is_traced(M) and not _nearly_symmetric(M):
            raise ValueError("M is not symmetric, so Mx is no gradient. Pass (M + Mᵀ)/2, or use Linear.")
        return mu

    def _value(self, x: Array) -> Array:
        return jnp.sum((self._apply(x) - self._tangent(x, x) / 2) * x)


class Rows(NamedTuple):
    """The names of a matrix and of its data, one datum for each row, and the checks that they pass."""

    matrix: str
    data: str

    def read(self, M: MatrixLike, data: ArrayLike) -> tuple[Matrix, Array]:
        matrix, entries = as_matrix(M, self.matrix), checks.parameter(data, self.data)
        if not matrix.has_adjoint:
            raise ValueError(f"{self.matrix} has no adjoint, which is needed here; define its rmatvec.")
        return self._matched(matrix, entries), entries

    def bind(self, M: Matrix, data: Array, shape: Shape) -> Matrix:
        matrix = self._matched(M.bind(shape, self.matrix), data)
        checks.same_layout(data.shape, matrix.image_shape, self.data, f"the value of {self.matrix}")
        return matrix

    def _matched(self, M: Matrix, data: Array) -> Matrix:
        if M.shape and data.ndim and data.size != M.shape[0]:
            raise ValueError(
                f"{self.data} has shape {data.shape}, but {self.matrix} has {M.shape[0]} rows; "
                f"give {self.data} one entry for each row."
            )
        return M


class LeastSquares(Smooth):
    """f(x) = ½‖Mx − b‖², so that T(x) = Mᵀ(Mx − b).

    The resolvent avoids MᵀM, except for a large dense M with λ‖M‖² ≤ 2e4. There the normal equations are
    several times cheaper, and cost at most five digits. It can fail, and says so, for a large sparse or
    matrix-free M whose rows spread over many orders of magnitude; pass that dense.

    An array or a sparse M has a flat image, so `b` is read row by row, whatever its shape.
    """

    M: Matrix
    b: Array
    _bending = Bending.AFFINE

    def __init__(self, M: MatrixLike, b: ArrayLike):
        self.M, self.b = Rows("M", "b").read(M, b)

    @property
    def lipschitz(self) -> Number | None:
        return None if self.M.norm is None else self.M.norm**2

    def _bind(self, shape: Shape) -> Operator:
        M = Rows("M", "b").bind(self.M, self.b, shape)
        return self if M is self.M else changed(self, M=M)

    def _misfit(self, x: Array) -> Array:
        return self.M.apply(x).ravel() - self.b.ravel()

    def _apply(self, x: Array) -> Array:
        return self.M.adjoint(self._misfit(x)).reshape(x.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self.M.fit(v.ravel(), jnp.zeros(self.M.sizes[0]), lam).reshape(v.shape)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self.M.fit(v.ravel(), jnp.broadcast_to(self.b.ravel(), self.M.sizes[:1]), lam).reshape(v.shape)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._misfit(x) ** 2) / 2
