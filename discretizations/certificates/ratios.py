"""Ratios of polynomials in the time t, or in the index k, exactly. One that is constant is a `Fraction`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import overload

import numpy as np

Polynomial = tuple[Fraction, ...]  # its coefficients, lowest power first; the last is not 0
_UNIT: Polynomial = (Fraction(1),)


def _plus(p: Polynomial, q: Polynomial) -> Polynomial:
    total = [a + b for a, b in itertools.zip_longest(p, q, fillvalue=Fraction(0))]
    while total and not total[-1]:
        total.pop()
    return tuple(total)


def _times(p: Polynomial, q: Polynomial) -> Polynomial:
    product = [Fraction(0)] * (len(p) + len(q) - 1)
    for (i, a), (j, b) in itertools.product(enumerate(p), enumerate(q)):
        product[i + j] += a * b
    return _plus(tuple(product), ())


def _divided(p: Polynomial, q: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The quotient and the remainder."""
    quotient: Polynomial = ()
    while len(p) >= len(q):
        term = (Fraction(0),) * (len(p) - len(q)) + (p[-1] / q[-1],)
        quotient = _plus(quotient, term)
        p = _plus(p, _times(term, tuple(-c for c in q)))
    return quotient, p


def ratio(above: Polynomial, below: Polynomial = _UNIT) -> Exact:
    """above/below, in lowest terms."""
    if not below:
        raise ZeroDivisionError
    common = above
    rest = below
    while len(rest) > 1:
        common, rest = rest, _divided(common, rest)[1]
    if not rest:
        above = _divided(above, common)[0]
        below = _divided(below, common)[0]
    if len(above) <= 1 and len(below) == 1:
        return sum(above, Fraction(0)) / below[0]
    return Ratio(tuple(c / below[-1] for c in above), tuple(c / below[-1] for c in below))


def parts(value: Exact | int) -> tuple[Polynomial, Polynomial]:
    """The numerator and the denominator."""
    if isinstance(value, Ratio):
        return value.above, value.below
    return _plus((Fraction(value),), ()), _UNIT


@dataclass(frozen=True)
class Ratio:
    """A function of t or k, to call at a time. Each part lists its coefficients, lowest power first."""

    above: Polynomial
    below: Polynomial = _UNIT

    def __call__(self, time: Exact | int) -> Exact:
        above, below = (sum(c * time**n for n, c in enumerate(p)) for p in (self.above, self.below))
        return above / below  # type: ignore[return-value]

    def __add__(self, other: Exact | int) -> Exact:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not other:
            return self
        above, below = parts(other)
        if below == self.below:
            return ratio(_plus(self.above, above), below)
        return ratio(_plus(_times(self.above, below), _times(above, self.below)), _times(self.below, below))

    def __mul__(self, other: Exact | int) -> Exact:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if other and not isinstance(other, Ratio):
            return Ratio(tuple(other * c for c in self.above), self.below)
        above, below = parts(other)
        return ratio(_times(self.above, above), _times(self.below, below))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Exact:
        return self * -1

    def __sub__(self, other: Exact | int) -> Exact:
        return self + -other

    def __rsub__(self, other: Exact | int) -> Exact:
        return -self + other

    def __truediv__(self, other: Exact | int) -> Exact:
        return self * ratio(*parts(other)[::-1])

    def __rtruediv__(self, other: Exact | int) -> Exact:
        return ratio(self.below, self.above) * other

    def __pow__(self, power: int) -> Exact:
        if power < 0:
            return 1 / self**-power
        return self * self ** (power - 1) if power else Fraction(1)


Exact = Fraction | Ratio
TIME = Ratio((Fraction(0), Fraction(1)))


def varies(values: Iterable[Exact]) -> bool:
    return any(isinstance(value, Ratio) for value in values)


@overload
def at(value: Exact, time: Fraction | int) -> Fraction: ...
@overload
def at(value: Exact, time: Exact) -> Exact: ...
def at(value: Exact, time: Exact | int) -> Exact:
    return value(time) if isinstance(value, Ratio) else value


def row_at(row: np.ndarray, time: Exact | int) -> np.ndarray:
    """A row at some time. At `TIME + 1`, it is the row a step later."""
    return np.array([at(value, time) for value in row], object)


def derivative(value: Exact) -> Exact:
    if not isinstance(value, Ratio):
        return Fraction(0)
    above, below = (ratio(tuple(n * c for n, c in enumerate(p))[1:]) for p in parts(value))
    return (above - value * below) / ratio(value.below)


def _has_no_minus(p: Polynomial) -> bool:
    """Whether some power of 1 + t gives a product with no negative coefficient. That is Pólya's test."""
    for _ in range(64):
        if min(p, default=0) >= 0:
            return True
        p = _times(p, _UNIT + _UNIT)
    return False


def is_finite(value: Exact, at_zero: bool) -> bool:
    """Whether it is shown to have no pole at a positive time, nor, if asked, at 0."""
    below = parts(value)[1]
    return _has_no_minus(below) and (bool(below[0]) or not at_zero)


def is_weight(value: Exact, at_zero: bool) -> bool:
    """Whether it is shown to be finite and at least 0 at those times."""
    return is_finite(value, at_zero) and _has_no_minus(parts(value)[0])
