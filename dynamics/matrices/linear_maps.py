"""The interface of a matrix. It acts on the flattened point; callers reshape what comes back."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import DENSE_SIZE, EPS, Map, checked, krylov
from dynamics.engine.staging import compiled, is_traced
from dynamics.engine.trees import Module
from dynamics.engine.types import Number, Shape
from dynamics.matrices import chebyshev, direct, ridge, spectra


class Matrix(Module):
    """A linear map. A kind of matrix writes `apply` and `adjoint`, and inherits the solves or betters them.

    A function or a number has no `shape` until `bind` gives it the point's. The `norm`, where known, is at
    least the true one. `source` and `target` are the shapes of x and Mx, where the map states them.
    `precision` is the relative round-off that the entries came with, and `rounding` that of a product.
    `numerical_range` is known only where products are compiled code, in double precision.
    """

    shape: tuple[int, int] | None = eqx.field(static=True, kw_only=True, default=None)
    norm: Number | None = eqx.field(kw_only=True, default=None)
    numerical_range: chebyshev.Rectangle | None = eqx.field(kw_only=True, default=None)
    source: Shape | None = eqx.field(static=True, kw_only=True, default=None)
    target: Shape | None = eqx.field(static=True, kw_only=True, default=None)
    precision: float = eqx.field(static=True, kw_only=True, default=EPS)
    rounding: float = eqx.field(static=True, kw_only=True, default=EPS)
    symmetric: bool = eqx.field(static=True, kw_only=True, default=False)
    has_adjoint: bool = eqx.field(static=True, kw_only=True, default=True)

    def __check_init__(self) -> None:
        # Equinox flattens a module with an unset field differently from its copy.
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, getattr(self, field.name))

    def __repr__(self) -> str:
        size = f" {self.shape[0]}×{self.shape[1]}" if self.shape else ""
        return f"<{type(self).__name__.lower()}{size}>"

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
        return self.sizes[:1] if self.target is None else self.target

    def products(self) -> tuple[Map, Map]:
        """The map and its adjoint on flat vectors."""
        return (lambda x: self.apply(x).ravel()), (lambda y: self.adjoint(y).ravel())

    def lowest(self) -> float | None:
        """The least eigenvalue of the symmetric part, or an upper bound on it."""
        if is_traced(self) or self.shape is None or not self.has_adjoint:
            return None
        return spectra.lowest_bound(*self.on_host(), self.shape[1])

    def nearly_monotone(self, lowest: float) -> bool:
        """Whether the round-off of float32 entries explains `lowest`, a negative value of `lowest()`."""
        return self.norm is not None and bool(lowest >= -16 * self.precision * self.norm)

    def on_host(self) -> tuple[spectra.Map, spectra.Map]:
        """The map and its adjoint on flat NumPy vectors. They answer at once, even during a trace."""

        def call(method: Callable[..., Array], v: np.ndarray) -> np.ndarray:
            with jax.ensure_compile_time_eval():
                return np.array(_evaluate(method, self, v)).ravel()

        return functools.partial(call, type(self).apply), functools.partial(call, type(self).adjoint)

    def array(self) -> Array | None:
        """The entries, if solves should use them: a small map is solved directly, at any conditioning."""
        m, n = self.sizes
        if m * n > DENSE_SIZE**2:
            return None
        if m < n:
            return jax.vmap(lambda e: self.adjoint(e).ravel())(jnp.eye(m))
        return jax.vmap(lambda e: self.apply(e).ravel(), out_axes=1)(jnp.eye(n))

    def row_lengths(self) -> Array:
        """The length of each row, estimated from a few products."""
        places = jnp.arange(1.0, 1 + self.sizes[1]) ** 2
        probes = jnp.sin(jnp.sqrt(jnp.array([2.0, 3, 5, 7, 11, 13, 17, 19]))[:, None] * places)
        images = jax.vmap(lambda probe: self.apply(probe).ravel())(probes)
        return jax.lax.stop_gradient(jnp.sqrt(2 * jnp.mean(images**2, axis=0)))

    def transposed(self) -> "Matrix":
        shape = self.sizes[::-1]
        return Transposed(self, shape=shape, norm=self.norm, precision=self.precision, rounding=self.rounding)

    def weighted(self, weights: Array) -> "Matrix":
        """This map with each row multiplied by its weight."""
        return Weighted(self, weights, shape=self.shape, precision=self.precision, rounding=self.rounding)

    def bind(self, shape: Shape, name: str) -> "Matrix":
        """This map, ready for points of the given shape."""
        if self.shape and self.shape[1] != math.prod(shape):
            raise ValueError(
                f"{name} has shape {self.shape}, so it takes {self.shape[1]} entries, but the point has "
                f"shape {shape}; make the sizes agree."
            )
        if self.source is not None:
            checks.same_layout(shape, self.source, "The point", f"the input of {name}")
        return self

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        """(I + λM)⁻¹(v − λ·offset), for flat vectors. Unless M is monotone, the system may be singular."""
        if monotone and (entries := self.array()) is not None:
            return direct.solve_shifted(entries, v, lam, offset)
        b = v if offset is None else v - lam * offset
        by_krylov = functools.partial(self._by_krylov, b, lam)
        if self.numerical_range is None or v.size <= DENSE_SIZE:
            return by_krylov()
        return chebyshev.if_quick(
            *self.products(), self.numerical_range, lam, lambda solve: solve(b), by_krylov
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


def rounding_of(apply: spectra.Map, n: int) -> float | None:
    """The precision at which a map computes, or None if it is not linear even at float32's."""
    x, y = np.random.default_rng(0).standard_normal((2, n))
    first, second = apply(x), apply(y)
    defect = np.linalg.norm(apply(x - 3 * y) - first + 3 * second)
    size = np.linalg.norm(first) + np.linalg.norm(second)
    if defect <= 1e-10 * size:
        return checks.DOUBLE
    return checks.SINGLE if defect <= 1e-4 * size else None


class Transposed(Matrix):
    M: Matrix

    def apply(self, x: Array) -> Array:
        return self.M.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.M.apply(y)


class Weighted(Matrix):
    M: Matrix
    weights: Array

    def apply(self, x: Array) -> Array:
        return self.weights * self.M.apply(x).ravel()

    def adjoint(self, y: Array) -> Array:
        return self.M.adjoint(self.weights * y)

    def row_lengths(self) -> Array:
        return jax.lax.stop_gradient(self.weights) * self.M.row_lengths()

    def array(self) -> Array | None:
        entries = self.M.array() if min(self.sizes) <= DENSE_SIZE else None
        return super().array() if entries is None else self.weights[:, None] * entries


@compiled
def _evaluate(method: Callable[..., Array], matrix: Matrix, v: np.ndarray) -> Array:
    return method(matrix, v)
