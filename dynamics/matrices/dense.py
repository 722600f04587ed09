"""Matrices held as arrays or as one number. Their resolvents are direct solves."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.formulas.descriptions import short
from dynamics.matrices import direct, ridge, spectra
from dynamics.matrices.base import Matrix
from dynamics.matrices.direct import product

_SMALL_SIZE = 200  # up to here, an SVD takes no time worth saving
_EXACT_SIZE = 2000  # up to here, the eigenvalues of a dense matrix take about a second


class Dense(Matrix):
    entries: Array
    norm: Any
    precision: float = eqx.field(static=True)

    def __init__(self, entries: Any, precision: float = checks.DOUBLE):
        self.entries, self.precision = checks.on_device(entries), precision
        if is_traced(entries):
            self.norm = None
        elif min(entries.shape) <= _SMALL_SIZE:
            self.norm = float(np.linalg.norm(entries, 2))
        elif min(entries.shape) <= _EXACT_SIZE:  # the Gram matrix loses only the small singular values
            size = np.abs(entries).max() or 1.0
            wide = (entries if len(entries) < entries.shape[1] else entries.T) / size
            self.norm = float(size * np.sqrt(np.linalg.eigvalsh(wide @ wide.T)[-1]))
        else:
            self.norm = spectra.norm_bound(entries.dot, entries.T.dot, entries.shape[1])

    def __repr__(self) -> str:
        return short(self.entries)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def apply(self, x: Array) -> Array:
        return product(self.entries, x.ravel())

    def adjoint(self, y: Array) -> Array:
        return product(self.entries.T, y.ravel())

    def transposed(self) -> Matrix:
        return changed(self, entries=self.entries.T)

    def lowest(self) -> float | None:
        if is_traced(self):
            return None
        M = np.asarray(self.entries)
        return float(np.linalg.eigvalsh((M + M.T) / 2)[0])

    def nearly_monotone(self, lowest: float) -> bool:
        if not super().nearly_monotone(lowest):
            return False
        return spectra.balanced_lowest(np.asarray(self.entries)) >= -16 * self.precision

    def row_lengths(self) -> Array:
        return jnp.linalg.norm(jax.lax.stop_gradient(self.entries), axis=1)

    def array(self) -> Array:
        return self.entries

    def solve_shifted(self, v: Array, lam: ArrayLike, offset: Array | None, *, monotone: bool) -> Array:
        return direct.solve_shifted(self.entries, v, lam, offset)


class Multiple(Matrix):
    """A number, read as that multiple of the identity."""

    factor: Any
    shape: tuple[int, int] | None = eqx.field(static=True, default=None)
    source: Shape = eqx.field(static=True, default=())

    precision = property(lambda self: checks.DOUBLE)
    image_shape = property(lambda self: self.source)

    def __repr__(self) -> str:
        return short(self.factor)

    @property
    def norm(self) -> Any:
        return abs(self.factor)

    @property
    def symmetric(self) -> bool:
        return True

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.factor * y

    def bind(self, shape: Shape, name: str) -> Matrix:
        return Multiple(self.factor, (math.prod(shape),) * 2, shape)

    def lowest(self) -> float | None:
        return None if is_traced(self) else self.factor

    def row_lengths(self) -> Array:
        return jnp.full(self.source, jnp.abs(self.factor)).ravel()

    def array(self) -> None:
        return None

    def solve_shifted(self, v: Array, lam: ArrayLike, offset: Array | None, *, monotone: bool) -> Array:
        return (v if offset is None else v - lam * offset) / (1 + lam * self.factor)

    def fit(self, v: Array, b: Array, lam: ArrayLike) -> Array:
        return (v + lam * self.factor * b) / (1 + lam * self.factor**2)

    def solve_coupled(self, a: Array, b: Array, lam: ArrayLike) -> ridge.Pair:
        c = lam * self.factor
        return (a - c * b) / (1 + c**2), (b + c * a) / (1 + c**2)
