"""The skew operator of a bilinear saddle-point problem."""

import equinox as eqx
from jax import Array

from dynamics.engine.types import Number, Shape
from dynamics.matrices import Matrix
from dynamics.operators.base import Operator
from dynamics.operators.calculus import blocks_of, flatten
from dynamics.operators.counted import Tally
from dynamics.operators.linear import Affine


class Coupling(Affine):
    """(u, v) ↦ (Kᵀv, −Ku)."""

    K: Matrix
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    @property
    def lipschitz(self) -> Number | None:
        return self.K.norm

    def _bind(self, shape: Shape) -> Operator:
        if self.shapes:
            self.K.bind(self.shapes[0], "K")  # for its checks
        return self

    def _apply(self, x: Array) -> Array:
        u, v = blocks_of(x, self.shapes)
        return flatten([self.K.adjoint(v), -self.K.apply(u)])

    def _resolve(self, v: Array, lam: Number) -> Array:
        a, b = blocks_of(v, self.shapes)
        return flatten(self.K.solve_coupled(a.ravel(), b.ravel(), lam))

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        return self._resolve(v, lam)


class CountedMap:
    """K as a primal-dual step receives it: `K(u)` and `K.adjoint(v)`."""

    def __init__(self, coupling: Coupling, tally: Tally):
        self.coupling = coupling
        self.tally = tally
        tally.operators.append(coupling)

    def __call__(self, u: Array) -> Array:
        self.tally.fixed["K"] += 1
        return self.coupling.K.apply(u).reshape(self.coupling.shapes[1])

    def adjoint(self, v: Array) -> Array:
        self.tally.fixed["K_adjoint"] += 1
        return self.coupling.K.adjoint(v).reshape(self.coupling.shapes[0])
