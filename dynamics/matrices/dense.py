"""Matrices held as arrays or as one number. Their resolvents are direct solves."""

import math
from typing import cast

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
from dynamics.matrices.lengths import length
from dynamics.matrices.linear_maps import Matrix

_SMALL_SIZE = 200  # up to here, an SVD takes no time worth saving
_EXACT_SIZE = 2000  # up to here, the eigenvalues of a dense matrix take about a second


def in_numpy(array: Array) -> Data:
    """The array in NumPy unless it is traced, so that arithmetic on it compiles nothing."""
    if is_traced(array):
        return array
    return np.asarray(array)


def _spectral_norm(M: np.ndarray) -> float:
    if len(M) > M.shape[1]:
        M = M.T
    if len(M) <= _SMALL_SIZE:
        return float(np.linalg.norm(M, 2))
    if len(M) > _EXACT_SIZE:
        return spectra.norm_bound(M.dot, M.T.dot, M.shape[1])
    size = np.abs(M).max() or 1.0
    M = M / size
    return float(size * np.sqrt(np.linalg.eigvalsh(M @ M.T)[-1]))  # it loses only the small values


class Dense(Matrix):
    """A matrix held as an array of its entries."""

    entries: Array

    def __init__(self, entries: Data, precision: float = checks.DOUBLE):
        self.entries = checks.on_device(entries)
        self.precision = precision
        m, n = entries.shape
        self.shape = m, n
        if is_traced(entries):
            return
        M = np.asarray(entries)
        self.norm = _spectral_norm(M)
        if m == n:
            self.defects = spectra.defects(M.dot, M.T.dot, n)

    def __repr__(self) -> str:
        return short(self.entries)

    def apply(self, x: Array) -> Array:
        return direct.product(self.entries, x.ravel())

    def adjoint(self, y: Array) -> Array:
        return direct.adjoint_product(self.entries, y.ravel())

    def transposed(self) -> Matrix:
        return changed(self, entries=checks.on_device(in_numpy(self.entries).T), shape=self.sizes[::-1])

    def lowest(self) -> float:
        M = np.asarray(self.entries)
        return spectra.beyond_round_off(spectra.lowest_of(M), float(self.norm or 0), self.precision, M)

    def row_lengths(self) -> Array:
        return jax.vmap(length)(jax.lax.stop_gradient(self.entries))

    def array(self) -> Array:
        return self.entries

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        return direct.solve_shifted(self.entries, v, lam, offset)


class Multiple(Matrix):
    """A number, read as that multiple of the identity."""

    factor: Number

    def __init__(self, factor: Number):
        self.factor = factor
        self.symmetric = True
        self.norm = cast(Number, abs(factor))
        self.defects = spectra.Defects(0.0, cast(float, abs(factor * factor - 1)))

    def __repr__(self) -> str:
        return short(self.factor)

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.factor * y

    def bind(self, shape: Shape, name: str) -> Matrix:
        return changed(self, shape=(math.prod(shape),) * 2, target=shape)

    def lowest(self) -> float:
        return float(self.factor)

    def row_lengths(self) -> Array:
        return jnp.full(self.sizes[0], jnp.abs(self.factor))

    def array(self) -> None:
        return None

    def solve_shifted(self, v: Array, lam: Number, offset: Array | None, *, monotone: bool) -> Array:
        if offset is not None:
            v = v - lam * offset
        return v / (1 + lam * self.factor)

    def fit(self, v: Array, b: Array, lam: Number) -> Array:
        return (v + lam * self.factor * b) / (1 + lam * self.factor**2)

    def solve_coupled(self, a: Array, b: Array, lam: Number) -> ridge.Pair:
        c = lam * self.factor
        return (a - c * b) / (1 + c**2), (b + c * a) / (1 + c**2)
