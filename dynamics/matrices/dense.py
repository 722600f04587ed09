"""Matrices held as arrays or as one number. Their resolvents are direct solves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Data, Number, Shape
from dynamics.forms.descriptions import short
from dynamics.matrices import direct, ridge, spectra
from dynamics.matrices.linear_maps import Matrix

_SMALL_SIZE = 200  # up to here, an SVD takes no time worth saving
_EXACT_SIZE = 2000  # up to here, the eigenvalues of a dense matrix take about a second


def _norm(entries: np.ndarray) -> float:
    if min(entries.shape) <= _SMALL_SIZE:
        return float(np.linalg.norm(entries, 2))
    if min(entries.shape) > _EXACT_SIZE:
        return spectra.norm_bound(entries.dot, entries.T.dot, entries.shape[1])
    size = np.abs(entries).max() or 1.0
    wide = (entries if len(entries) < entries.shape[1] else entries.T) / size
    return float(size * np.sqrt(np.linalg.eigvalsh(wide @ wide.T)[-1]))  # it loses only the small values


class Dense(Matrix):
    entries: Array

    def __init__(self, entries: Data, precision: float = checks.DOUBLE):
        self.entries, self.precision = checks.on_device(entries), precision
        self.shape = entries.shape[0], entries.shape[1]
        self.norm = None if is_traced(entries) else _norm(np.asarray(entries))

    def __repr__(self) -> str:
        return short(self.entries)

    def apply(self, x: Array) -> Array:
        return direct.product(self.entries, x.ravel())

    def adjoint(self, y: Array) -> Array:
        return direct.adjoint_product(self.entries, y.ravel())

    def transposed(self) -> Matrix:
        return changed(self, entries=self.entries.T, shape=self.sizes[::-1])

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

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        return direct.solve_shifted(self.entries, v, lam, offset)


class Multiple(Matrix):
    """A number, read as that multiple of the identity."""

    factor: Number

    def __init__(self, factor: Number):
        self.factor, self.symmetric = factor, True
        self.norm = jnp.abs(factor) if isinstance(factor, Array) else abs(factor)

    def __repr__(self) -> str:
        return short(self.factor)

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.factor * y

    def bind(self, shape: Shape, name: str) -> Matrix:
        return changed(self, shape=(math.prod(shape),) * 2, target=shape)

    def lowest(self) -> float | None:
        return None if is_traced(self) else float(self.factor)

    def row_lengths(self) -> Array:
        return jnp.full(self.sizes[0], jnp.abs(self.factor))

    def array(self) -> None:
        return None

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        return (v if offset is None else v - lam * offset) / (1 + lam * self.factor)

    def fit(self, v: Array, b: Array, lam: Number) -> Array:
        return (v + lam * self.factor * b) / (1 + lam * self.factor**2)

    def solve_coupled(self, a: Array, b: Array, lam: Number) -> ridge.Pair:
        c = lam * self.factor
        return (a - c * b) / (1 + c**2), (b + c * a) / (1 + c**2)
