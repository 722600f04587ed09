"""Matrices held as arrays or as one number. Their resolvents are direct solves."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynamics import checks, spectra
from dynamics.checks import Shape
from dynamics.matrices.base import Matrix
from dynamics.staging import is_traced
from dynamics.trees import changed, short

_EXACT_SIZE = 2000  # up to here, the eigenvalues of a dense matrix take about a second


def product(M: Array, x: Array) -> Array:
    """`M @ x`. A small one is written out by columns, which XLA fuses with its neighbours."""
    if M.size > 2**17:  # rounding changes nothing, but keeps XLA from a fusion that runs on one core
        return jax.lax.reduce_precision(M @ x, exponent_bits=11, mantissa_bits=52)
    if max(M.shape) > 16:
        return M @ x
    if max(M.shape) > 4:
        return jnp.sum(M.T * x[:, None], axis=0)
    return functools.reduce(jnp.add, (M[:, j] * x[j] for j in range(M.shape[1])))


class Dense(Matrix):
    entries: Array
    norm: Any

    def __init__(self, entries: Any):
        self.entries = checks.on_device(entries)
        if is_traced(entries):
            self.norm = None
        elif min(entries.shape) <= _EXACT_SIZE:
            self.norm = float(np.linalg.norm(entries, 2))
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

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        return product(jnp.linalg.inv(jnp.eye(v.size) + lam * self.entries), v)

    def solve_gram(self, v: Array, lam: Any) -> Array:
        # By Woodbury's identity, a wide matrix never needs its n × n Gram matrix.
        M, (m, n) = self.entries, self.shape
        if m >= n:
            return product(jnp.linalg.inv(jnp.eye(n) + lam * (M.T @ M)), v)
        return v - lam * self.adjoint(product(jnp.linalg.inv(jnp.eye(m) + lam * (M @ M.T)), self.apply(v)))


class Multiple(Matrix):
    """A number, read as that multiple of the identity."""

    factor: Any
    shape: tuple[int, int] | None = eqx.field(static=True, default=None)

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
        return Multiple(self.factor, (math.prod(shape),) * 2)

    def lowest(self) -> float | None:
        return None if is_traced(self) else self.factor

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        return v / (1 + lam * self.factor)
