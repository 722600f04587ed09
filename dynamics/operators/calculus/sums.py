"""Sums of operators."""

import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.types import Data, Number
from dynamics.matrices import Dense, Multiple
from dynamics.matrices.dense import in_numpy
from dynamics.operators.base import Operator
from dynamics.operators.calculus.compound import Terms
from dynamics.operators.linear import Linear, Quadratic


class Sum(Terms):
    """The sum of two single-valued operators. Newton's method finds its resolvent."""

    @property
    def lipschitz(self) -> Number | None:
        S, T = self.terms
        if S.lipschitz is None or T.lipschitz is None:
            return None
        return S.lipschitz + T.lipschitz

    @property
    def mu(self) -> Number:
        if not self.monotone:
            return 0.0
        return sum(term.mu for term in self.terms)

    def _apply(self, x: Array) -> Array:
        S, T = self.terms
        return S._apply(x) + T._apply(x)

    def _value(self, x: Array) -> Array:
        S, T = self.terms
        return S._value(x) + T._value(x)


def add(S: Operator, T: Operator) -> Operator:
    """S + T, with an exact resolvent wherever there is one."""
    for one, other in ((S, T), (T, S)):
        if other._is_zero:
            return one
        if isinstance(other, Linear) and isinstance(other.M, Multiple) and other.monotone:
            return one.plus(other.M.factor, _offset(other))
    if not (S.single_valued and T.single_valued):
        raise ValueError(
            f"The sum of {S} and {T} has no known resolvent. Make them the A and B of an Inclusion; "
            "or for two sets use Intersection, and to add μI or a constant use .plus(...)."
        )
    if isinstance(S, Linear) and isinstance(T, Linear) and isinstance(S.M, Dense) and isinstance(T.M, Dense):
        S.M.bind(T.M.sizes[1:], "The first matrix")
        entries = checks.real_array(in_numpy(S.M.entries) + in_numpy(T.M.entries), "The sum")
        M = Dense(entries, max(S.M.precision, T.M.precision))
        if S._is_gradient and T._is_gradient:
            return Quadratic(M, _sum_of_offsets(S, T))
        return Linear(M, _sum_of_offsets(S, T), check=S.monotone and T.monotone)
    return Sum((S, T))


def _offset(T: Linear) -> Data:
    if T.offset is None:
        return np.zeros(())
    return in_numpy(T.offset)


def _sum_of_offsets(S: Linear, T: Linear) -> Data:
    """Their sum, in the shape of one that is not flat, so that it is still checked against the point."""
    first = _offset(S)
    second = _offset(T)
    checks.same_layout(first.shape, second.shape, "The first offset", "the second")
    total = first.ravel() + second.ravel()
    for offset in (first, second):
        if not checks.is_flat(offset.shape):
            return total.reshape(offset.shape)
    return total
