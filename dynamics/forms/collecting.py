"""A coefficient as a person writes it: one fraction, with what its terms share in front."""

import math
from collections.abc import Callable
from fractions import Fraction

from dynamics.forms.scalars import COUNT, TIME, Factor, Scalar

Product = tuple[list[tuple[Factor, Fraction]], Fraction]  # factors with their powers, and a number
SHORT_DENOMINATOR = 12  # past this, a number is written as a decimal if it can be
_CLOCKS = (COUNT, TIME)
_MOST = 5  # terms above one bar, or brackets under it: no line can end in a fraction


def in_reading_order(value: Scalar) -> list[Product]:
    """Its terms, as in k² + k + 1 and in 1 + h + h²; and their factors, as in λk(k + 1)."""

    def place(factor: tuple[Factor, Fraction]) -> tuple[bool, bool]:
        return isinstance(factor[0], Scalar), factor[0] in _CLOCKS

    terms = [(sorted(factors, key=place), c) for factors, c in value.ordered()]
    return sorted(terms, key=lambda term: -sum(power for name, power in term[0] if name in _CLOCKS))


def collected(value: Scalar) -> Scalar:
    """The same value as one product of powers and brackets, or else as a sum: plain, or too long."""
    brackets = [factor for factor in _factors(value) if isinstance(factor, Scalar)]
    if value.constant is not None or len(brackets) > _MOST:
        return value
    value = _with_brackets(value, collected)
    if len(value.terms) <= 1:
        return value
    outside = _shared(value)
    inside = _with_brackets(value / outside, lambda bracket: bracket)
    for factor, power in in_reading_order(outside)[0][0]:
        while isinstance(factor, Scalar) and power <= -1:
            if (quotient := _quotient(inside, factor)) is None:
                break
            inside = quotient
            outside *= factor.as_factor()
            power += 1
    if len(inside.terms) <= 1:
        return outside * inside
    shared = _shared(inside)
    outside *= shared
    inside /= shared
    if outside.constant == 1:
        return inside
    if len(inside.terms) > _MOST:
        return value
    return outside * inside.as_factor()


def _with_brackets(value: Scalar, rewritten: Callable[[Scalar], Scalar]) -> Scalar:
    """The value with each whole power of a bracket rewritten. A sum to a positive power is multiplied out."""

    def rewrite(factor: Factor, power: Fraction) -> Scalar:
        if isinstance(factor, Scalar) and power.denominator == 1:
            return rewritten(factor) ** power
        return Scalar.named(factor, power)

    return value.rewritten(rewrite)


def _factors(value: Scalar) -> set[Factor]:
    return {factor for term in value.terms for factor, _ in term}


def _shared(value: Scalar) -> Scalar:
    """The product that leaves of a sum no denominator and no common factor, and its first term positive."""
    numbers = value.terms.values()
    number = Fraction(1)
    if all(c.denominator <= SHORT_DENOMINATOR for c in numbers):
        number *= math.gcd(*(c.numerator for c in numbers))
        number /= math.lcm(*(c.denominator for c in numbers))
    if in_reading_order(value)[0][1] < 0:
        number = -number
    shared = Scalar.of(number)
    for factor in _factors(value):
        shared *= Scalar.named(factor, min(dict(term).get(factor, Fraction(0)) for term in value.terms))
    return shared


def _quotient(dividend: Scalar, divisor: Scalar) -> Scalar | None:
    """The result of a long division of polynomials, if it leaves no remainder."""
    factors = sorted(_factors(dividend) | _factors(divisor), key=str)

    def leading(value: Scalar) -> Scalar:
        highest = max(value.terms, key=lambda term: [dict(term).get(factor, 0) for factor in factors])
        return Scalar({highest: value.terms[highest]})

    quotient = Scalar({})
    while dividend.terms:
        part = leading(dividend) / leading(divisor)
        if any(power < 0 for term in part.terms for _, power in term):
            return None
        quotient += part
        dividend -= part * divisor
    return quotient
