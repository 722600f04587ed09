"""The interface of a matrix. It acts on the flattened point; callers reshape what comes back."""

import abc
import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE, EPS, Map, checked, krylov
from dynamics.engine.trees import Module
from dynamics.engine.types import Number, Shape
from dynamics.matrices import chebyshev, direct, ridge
from dynamics.matrices.lengths import length
from dynamics.matrices.spectra import Defects


class Matrix(Module):
    """A linear map. A kind of matrix writes `apply` and `adjoint`, and inherits the solves or betters them.

    A function or a number has no `shape` until `bind` gives it the point's. What is not known is None.
    """

    _: dataclasses.KW_ONLY
    shape: tuple[int, int] | None = eqx.field(static=True, default=None)
    source: Shape | None = eqx.field(static=True, default=None)  # the shape of x, where the map states it
    target: Shape | None = eqx.field(static=True, default=None)  # and that of Mx
    norm: Number | None = None  # at least the true one
    defects: Defects | None = None
    numerical_range: chebyshev.Rectangle | None = None  # only if products are compiled code, in float64
    precision: float = eqx.field(static=True, default=EPS)  # the relative round-off that entries came with
    rounding: float = eqx.field(static=True, default=EPS)  # that of a product
    symmetric: bool = eqx.field(static=True, default=False)  # exactly so
    has_adjoint: bool = eqx.field(static=True, default=True)
    _lowest: float | None = None  # `lowest`, where it was found along with the numerical range

    def __check_init__(self) -> None:
        # Equinox flattens a module with an unset field differently from its copy.
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, getattr(self, field.name))

    def __repr__(self) -> str:
        kind = type(self).__name__.lower()
        if self.shape is None:
            return f"<{kind}>"
        return f"<{kind} {self.shape[0]}×{self.shape[1]}>"

    @abc.abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @property
    def sizes(self) -> tuple[int, int]:
        """The `shape` of a matrix that is bound."""
        assert self.shape is not None
        return self.shape

    @property
    def image_shape(self) -> Shape:
        """The shape of Mx, once bound. It is flat unless the map says otherwise."""
        if self.target is None:
            return self.sizes[:1]
        return self.target

    @property
    def nearly_symmetric(self) -> bool | Array:
        """Whether M is known to equal its transpose, up to round-off."""
        if self.symmetric or self.defects is None or self.norm is None:
            return self.symmetric
        return self.defects.symmetry <= max(1e-10, 16 * self.precision) * self.norm

    def products(self) -> tuple[Map, Map]:
        """The map and its adjoint on flat vectors."""
        return (lambda x: self.apply(x).ravel()), (lambda y: self.adjoint(y).ravel())

    def lowest(self) -> float | None:
        """The least eigenvalue of (M + Mᵀ)/2, or an upper bound on it, with round-off read as 0.

        M must be square, bound and not traced.
        """
        return self._lowest

    def array(self) -> Array | None:
        """The entries, if solves should use them: a small map is solved directly, at any conditioning."""
        m, n = self.sizes
        if m * n > DENSE_SIZE**2:
            return None
        apply, adjoint = self.products()
        if m < n:
            return jax.vmap(adjoint)(jnp.eye(m))
        return jax.vmap(apply, out_axes=1)(jnp.eye(n))

    def row_lengths(self) -> Array:
        """The length of each row, estimated from a few products."""
        places = jnp.arange(1.0, 1 + self.sizes[1]) ** 2
        probes = jnp.sin(jnp.sqrt(jnp.array([2.0, 3, 5, 7, 11, 13, 17, 19]))[:, None] * places)
        images = jax.vmap(self.products()[0])(probes)
        return jax.lax.stop_gradient(jax.vmap(length, in_axes=1)(images) / 2)

    def transposed(self) -> "Matrix":
        shape = self.sizes[::-1]
        return Transposed(self, shape=shape, norm=self.norm, precision=self.precision, rounding=self.rounding)

    def weighted(self, weights: Array) -> "Matrix":
        """This map with each row multiplied by its weight."""
        return RowWeighted(self, weights, shape=self.shape, precision=self.precision, rounding=self.rounding)

    def bind(self, shape: Shape, name: str) -> "Matrix":
        """This map, checked and made ready for points of the given shape."""
        if self.sizes[1] != math.prod(shape):
            raise ValueError(
                f"{name} has shape {self.shape}, so it takes {self.sizes[1]} entries, but the point has "
                f"shape {shape}; make the sizes agree."
            )
        checks.same_layout(shape, self.source or (), "The point", f"the input of {name}")
        return self

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        """(I + λM)⁻¹(v − λ·offset), for flat vectors. Unless M is monotone, the system may be singular."""
        if monotone and (entries := self.array()) is not None:
            return direct.solve_shifted(entries, v, lam, offset)
        if offset is not None:
            v = v - lam * offset
        by_krylov = functools.partial(self._by_krylov, v, lam)
        if self.numerical_range is None or v.size <= DENSE_SIZE:
            return by_krylov()
        return chebyshev.if_quick(
            *self.products(), self.numerical_range, lam, lambda solve: solve(v), by_krylov
        )

    def _by_krylov(self, b: Array, lam: Number) -> Array:
        stretch = 1.0 if self.norm is None else 1 + lam * self.norm

        def apply(w: Array) -> Array:
            return w + lam * self.apply(w).ravel()

        def adjoint(w: Array) -> Array:
            return w + lam * self.adjoint(w).ravel()

        if self.symmetric or not self.has_adjoint:
            return krylov(apply, b, symmetric=self.symmetric, stretch=stretch, rounding=self.rounding)
        x, _ = ridge.iterated(apply, adjoint, jnp.ones_like(b), jnp.zeros_like(b), b, None, self.rounding)
        return checked(x, apply(x) - b, b, stretch, self.rounding)

    def fit(self, v: Array, b: Array, lam: Number) -> Array:
        """The x that minimises ‖x − v‖² + λ‖Mx − b‖², for flat vectors."""
        if (entries := self.array()) is not None:
            return direct.fit(entries, v, b, lam, self.norm)
        return self.iterated(v, b, lam)[0]

    def solve_coupled(self, a: Array, b: Array, lam: Number) -> ridge.Pair:
        """The u and v with u + λMᵀv = a and v − λMu = b, for flat vectors."""
        if (entries := self.array()) is not None:
            return direct.solve_coupled(entries, a, b, lam)
        u, y = self.iterated(a, -b / lam, lam**2)
        return u, y / lam

    def iterated(self, v: Array, b: Array, lam: Number | None) -> ridge.Pair:
        """`fit` and its multiplier by products alone, or NaN. Without `lam`, the nearest x with Mx = b."""
        return ridge.iterated(*self.products(), self.row_lengths(), v, b, lam, self.rounding)


def rounding_in(tree: Module) -> float:
    """The coarsest rounding of any matrix that an operator holds."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Matrix))
    return max((node.rounding for node in nodes if isinstance(node, Matrix)), default=EPS)


class Transposed(Matrix):
    """Mᵀ."""

    M: Matrix

    def apply(self, x: Array) -> Array:
        return self.M.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.M.apply(y)

    def bind(self, shape: Shape, name: str) -> Matrix:
        self.M.bind(self.sizes[:1], name)  # for its checks
        return super().bind(shape, name)


class RowWeighted(Matrix):
    """M with each row multiplied by its weight."""

    M: Matrix
    weights: Array

    def apply(self, x: Array) -> Array:
        return self.weights * self.M.apply(x).ravel()

    def adjoint(self, y: Array) -> Array:
        return self.M.adjoint(self.weights * y)

    def row_lengths(self) -> Array:
        return jax.lax.stop_gradient(self.weights) * self.M.row_lengths()

    def array(self) -> Array | None:
        if min(self.sizes) <= DENSE_SIZE and (entries := self.M.array()) is not None:
            return self.weights[:, None] * entries
        return super().array()
