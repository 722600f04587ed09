"""Sums of operators."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from dynamics.engine import checks
from dynamics.engine.types import Number, Shape
from dynamics.matrices import Dense, Multiple
from dynamics.operators.base import Bending, Operator, Smooth
from dynamics.operators.linear import Linear, Quadratic


class Sum(Smooth):
    terms: tuple[Operator, ...]

    @property
    def lipschitz(self) -> Number | None:
        known = [L for term in self.terms if (L := term.lipschitz) is not None]
        return sum(known) if len(known) == len(self.terms) else None

    @property
    def mu(self) -> Number:
        return sum(term.mu for term in self.terms) if self.monotone else 0.0

    @property
    def monotone(self) -> bool:
        return all(term.monotone for term in self.terms)

    @property
    def _symmetric(self) -> bool | Array:
        return math.prod(term._symmetric for term in self.terms)

    @property
    def _bending(self) -> Bending:
        return max(term._bending for term in self.terms)

    @property
    def _differentiable(self) -> bool:
        return all(term._differentiable for term in self.terms)

    @property
    def _is_gradient(self) -> bool:
        return all(term._is_gradient for term in self.terms)

    def _bind(self, shape: Shape) -> Operator:
        return Sum(tuple(term._bind(shape) for term in self.terms))

    def _apply(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (term._apply(x) for term in self.terms))

    def _value(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (term._value(x) for term in self.terms))


def add(S: Operator, T: Operator) -> Operator:
    """S + T, with an exact resolvent wherever there is one."""
    for one, other in ((S, T), (T, S)):
        if other._is_zero:
            return one
        if isinstance(other, Linear) and isinstance(other.M, Multiple) and other.monotone:
            return one.plus(other.M.factor, 0.0 if other.offset is None else other.offset)
    if not (S.single_valued and T.single_valued):
        raise ValueError(
            f"The sum of {S} and {T} has no known resolvent. Make them the A and B of an Inclusion; "
            "or for two sets use Intersection, and to add μI or a constant use .plus(...)."
        )
    if isinstance(S, Linear) and isinstance(T, Linear) and isinstance(S.M, Dense) and isinstance(T.M, Dense):
        S.M.bind(T.M.sizes[1:], "The first matrix")
        M = Dense(checks.real_array(S.M.entries + T.M.entries, "The sum"), max(S.M.precision, T.M.precision))
        offset = _sum_of_offsets([term.offset for term in (S, T) if term.offset is not None])
        if S._is_gradient and T._is_gradient:
            return Quadratic(M, offset)
        return Linear(M, offset, check=S.monotone and T.monotone)
    return Sum((S, T))


def _sum_of_offsets(offsets: list[Array]) -> Number:
    """Their sum, in the shape of one that has a shape, so that it is still checked against the point."""
    total = sum(jnp.ravel(offset) for offset in offsets)
    shapes = [offset.shape for offset in offsets if not checks.is_flat(offset.shape)]
    if not shapes:
        return total
    checks.same_layout(shapes[0], shapes[-1], "The first offset", "the second")
    return jnp.reshape(total, shapes[0])
