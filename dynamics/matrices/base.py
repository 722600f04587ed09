"""The interface of a matrix. It acts on the flattened point; callers reshape what comes back."""

import abc
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from dynamics import spectra
from dynamics.checks import Shape
from dynamics.solves import krylov
from dynamics.staging import compiled, is_traced
from dynamics.trees import Module


class Matrix(Module):
    """A linear map with a `shape`, and a `norm` that is at least the true one. Each is None if unknown."""

    if TYPE_CHECKING:  # each subclass has the two as fields or properties

        def __getattr__(self, name: str) -> Any: ...

    def __repr__(self) -> str:
        size = f" {self.shape[0]}×{self.shape[1]}" if self.shape else ""
        return f"<{type(self).__name__.lower()}{size}>"

    @abc.abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    def lowest(self) -> float | None:
        """The least eigenvalue of the symmetric part, or an upper bound on it."""
        if is_traced(self) or self.shape is None or not self.has_adjoint:
            return None
        return spectra.lowest_bound(*self._on_host(), self.shape[1])

    def _on_host(self) -> tuple[spectra.Map, spectra.Map]:
        def call(method: Callable[..., Array], v: np.ndarray) -> np.ndarray:
            with jax.ensure_compile_time_eval():
                return np.array(_evaluate(method, self, v))

        return functools.partial(call, type(self).apply), functools.partial(call, type(self).adjoint)

    @property
    def symmetric(self) -> bool:
        return False

    @property
    def has_adjoint(self) -> bool:
        return True

    def transposed(self) -> "Matrix":
        return Transposed(self)

    def bind(self, shape: Shape, name: str) -> "Matrix":
        """This map, ready for points of the given shape."""
        if self.shape and self.shape[1] != math.prod(shape):
            raise ValueError(
                f"{name} has shape {self.shape}, so it takes {self.shape[1]} entries, but the point has "
                f"shape {shape}; make the sizes agree."
            )
        return self

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        """(I + λM)⁻¹v, for a flat v."""
        adjoint = (lambda w: w + lam * self.adjoint(w).ravel()) if self.has_adjoint else None
        return krylov(lambda w: w + lam * self.apply(w).ravel(), v, adjoint=adjoint, symmetric=self.symmetric)

    def solve_gram(self, v: Array, lam: Any) -> Array:
        """(I + λMᵀM)⁻¹v, for a flat v."""
        return krylov(lambda w: w + lam * self.adjoint(self.apply(w)).ravel(), v, symmetric=True)


class Transposed(Matrix):
    M: Matrix

    shape = property(lambda self: self.M.shape[::-1])
    norm = property(lambda self: self.M.norm)

    def apply(self, x: Array) -> Array:
        return self.M.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.M.apply(y)


@compiled
def _evaluate(method: Callable[..., Array], matrix: Matrix, v: Array) -> Array:
    return method(matrix, v)
