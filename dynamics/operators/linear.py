"""Affine operators. Their resolvents are one linear solve."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Number, Shape
from dynamics.matrices import Dense, Matrix, MatrixLike, Multiple, as_matrix
from dynamics.operators.base import Bending, Operator, Smooth
from dynamics.operators.row_data import bind_rows, read_rows


class Affine(Smooth):
    """An operator x ↦ Mx + c."""

    _bending = Bending.AFFINE


class Zero(Affine):
    """T(x) = 0."""

    lipschitz = 0.0
    _is_zero = _is_norm = True

    def _apply(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return v

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return v

    def _value(self, x: Array) -> Array:
        return jnp.zeros(())


class Linear(Affine):
    """T(x) = Mx + offset, with M acting on the flattened point.

    M must be monotone: ⟨Mx, x⟩ ≥ 0. Pass `check=False` to study one that is not. `.monotone` is then False,
    and no theorem is claimed, unless M is an array or a number that proves monotone after all. A number
    stands for that multiple of the identity.

    For a dense M that check is exact, and so is the norm up to 2,000 rows. Otherwise both come from 100
    Lanczos steps from a fixed random start. About 1% is added to the norm unless they have converged; a
    refusal is certain, but a tiny negative eigenvalue can be missed. An operator without `rmatvec` has no
    known norm, and is checked in 21 directions. An M that JAX traces is taken on trust.

    A dense M is factored once for each run or direct call of `resolvent`, and at each step if λ varies. A map
    of at most 200 × 200 entries is solved from its entries. For any other, the resolvent is Chebyshev's
    iteration: about 20 products for a skew M at λ‖M‖ = 0.3, and 110 at λ‖M‖ = 3. Where that would pass 200
    steps, and for SciPy and PyLops operators, it is CG or GMRES. Up to 16 diagonals multiply fastest.

    In the null space of a singular M, expect an error near 1e-16·λ‖M‖.
    """

    M: Matrix
    offset: Array | None
    _mu: Number
    _monotone: bool = eqx.field(static=True)

    def __init__(self, M: MatrixLike, offset: ArrayLike | None = None, *, check: bool = True):
        self.M = as_matrix(M, "M")
        self.offset = None
        if offset is not None:
            self.offset = checks.parameter(offset, "offset")
        self._monotone, self._mu = self._examine(self.M, bool(check))

    def _examine(self, M: Matrix, check: bool) -> tuple[bool, float]:
        """Refuse an M that does not fit. Say whether it counts as monotone, and with which μ."""
        if M.shape and M.shape[0] != M.shape[1]:
            raise ValueError(f"M must be square, but has shape {M.shape}; for ½‖Mx − b‖², use LeastSquares.")
        if M.shape and self.offset is not None and self.offset.size not in (1, M.shape[0]):
            raise ValueError(
                f"offset has shape {self.offset.shape}, but M has shape {M.shape}; "
                f"give offset {M.shape[0]} entries."
            )
        lowest = None if is_traced(M) else M.lowest()
        if lowest is None:
            return check, 0.0
        if lowest < 0 and check:
            raise ValueError(
                f"M is not monotone: ⟨Mx, x⟩ reaches {lowest:.3g}·‖x‖². "
                "Make (M + Mᵀ)/2 positive semidefinite, or pass check=False to run it anyway."
            )
        if lowest >= 0 and isinstance(M, Dense | Multiple):  # for other kinds, it is only an upper bound
            return True, lowest
        return check, 0.0

    @property
    def lipschitz(self) -> Number | None:
        return self.M.norm

    @property
    def mu(self) -> Number:
        return self._mu

    @property
    def monotone(self) -> bool:
        return self._monotone

    @property
    def _symmetric(self) -> int | Array:
        return self._is_gradient or (self.monotone and self.M.nearly_symmetric)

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
        if not isinstance(M, Multiple):  # a function can be examined only now
            self._examine(M, self.monotone)
        return changed(self, M=M)

    def _flat_offset(self, x: Array) -> Array | None:
        if self.offset is None:
            return None
        if self.offset.size == x.size:
            return self.offset.ravel()
        return jnp.broadcast_to(self.offset, x.shape).ravel()

    def _apply(self, x: Array) -> Array:
        offset = self._flat_offset(x)
        if offset is None:
            return self._tangent(x, x)
        return self._tangent(x, x) + offset.reshape(x.shape)

    def _tangent(self, x: Array, v: Array) -> Array:
        return self.M.apply(v).reshape(v.shape)

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self.M.solve_shifted(v.ravel(), lam, None, monotone=self.monotone).reshape(v.shape)

    def _resolve(self, v: Array, lam: Number) -> Array:
        x = self.M.solve_shifted(v.ravel(), lam, self._flat_offset(v), monotone=self.monotone)
        return x.reshape(v.shape)


class Quadratic(Linear):
    """f(x) = ½⟨Qx, x⟩ + ⟨c, x⟩ for a symmetric positive semidefinite Q, so that T(x) = Qx + c.

    Pass `check=False` to study a symmetric Q that is indefinite, as for `Linear`.
    """

    def __init__(self, Q: MatrixLike, c: ArrayLike | None = None, *, check: bool = True):
        try:
            super().__init__(Q, c, check=check)
        except (ValueError, TypeError) as error:
            error.args = (f"Quadratic(Q, c) is Linear(M=Q, offset=c), and there {error}",)
            raise

    def _examine(self, M: Matrix, check: bool) -> tuple[bool, float]:
        found = super()._examine(M, check)
        if M.defects and not is_traced(M) and not M.nearly_symmetric:
            raise ValueError("M is not symmetric, so Mx is no gradient. Pass (M + Mᵀ)/2, or use Linear.")
        return found

    def _value(self, x: Array) -> Array:
        return jnp.sum((self._apply(x) - self._tangent(x, x) / 2) * x)


class LeastSquares(Affine):
    """f(x) = ½‖Mx − b‖², so that T(x) = Mᵀ(Mx − b).

    The resolvent avoids MᵀM, except for a large dense M with λ‖M‖² ≤ 2e4. There the normal equations are
    several times cheaper, and cost at most five digits. It can fail, and says so, for a large sparse or
    matrix-free M whose rows spread over many orders of magnitude; pass that dense.

    An array or a sparse M has a flat image, so `b` is read row by row, whatever its shape.
    """

    M: Matrix
    b: Array

    def __init__(self, M: MatrixLike, b: ArrayLike):
        self.b = checks.parameter(b, "b")
        self.M = read_rows(M, self.b, "M", "b")

    @property
    def lipschitz(self) -> Number | None:
        if self.M.norm is None:
            return None
        return self.M.norm**2

    def _bind(self, shape: Shape) -> Operator:
        return changed(self, M=bind_rows(self.M, self.b, shape, "M", "b"))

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
