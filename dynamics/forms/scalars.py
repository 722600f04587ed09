"""Exact scalars with named parameters: the coefficients in a formula."""

import decimal
import functools
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Hashable, Mapping
from fractions import Fraction
from typing import SupportsFloat, TypeAlias, TypeGuard, overload

import jax

from dynamics.engine import Number, T
from dynamics.forms.opaque import Symbol, in_formula, refuse

Factor: TypeAlias = "str | Scalar"  # a name, or a sum that cannot be expanded
Monomial = frozenset[tuple[Factor, Fraction]]  # each factor with its power
Coefficient: TypeAlias = "Scalar | Fraction | Number"
_ONE: Monomial = frozenset()
# t and k in a formula, under names that no parameter can have
TIME = "_t"
COUNT = "_k"


def exact(value: SupportsFloat) -> Fraction:
    """The short fraction that a float stands for: 0.1 is 1/10, and 1/3 is one third."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, Scalar) and value.constant is not None:
        return value.constant
    value = float(value)
    if not math.isfinite(value):
        refuse(f"a coefficient is {value}")
    typed = Fraction(repr(value))
    simple = typed.limit_denominator(10**6)
    if float(simple) == value:
        return simple
    return typed


def written(value: float | Fraction) -> str:
    """A number exactly: as a decimal if that ends soon, and otherwise as a fraction."""
    if not -1e308 < value < 1e308:  # a fraction may be too large for a float
        return str(value)
    fraction = exact(value)
    decimals = (f"{float(fraction):g}", repr(float(fraction)).removesuffix(".0"))
    return next((text for text in decimals if Fraction(text) == fraction), str(fraction))


def rounded(value: SupportsFloat, up: bool = False) -> str:
    """A computed bound in six digits, rounded down or up so that what is said of it stays true."""
    context = decimal.Context(6, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(f'{float(value):.15g}')):g}"  # the 16th digit is round-off


def is_key(value: T) -> TypeGuard[jax.Array]:
    """Whether it is one of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_number(value: T) -> TypeGuard[Number]:
    """Whether it is one real number, perhaps a traced one."""
    if isinstance(value, Symbol) or is_key(value):
        return False
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def is_coefficient(value: T) -> TypeGuard[Coefficient]:
    """Whether it may multiply a symbol."""
    return isinstance(value, Scalar) or is_number(value)


def _lifted(method: Callable[["Scalar", "Scalar"], T]) -> Callable[["Scalar", Coefficient], T]:
    """An operation on two scalars, as one that also takes a number for the second."""

    def lifted(self: "Scalar", other: Coefficient) -> T:
        if is_coefficient(other):
            return method(self, Scalar.of(other))
        return NotImplemented

    return lifted


@functools.total_ordering
class Scalar(Symbol):
    """A sum of products of parameters, with rational coefficients."""

    _kind = "a parameter"

    def __init__(self, terms: Mapping[Monomial, Fraction]):
        self.terms = {monomial: c for monomial, c in terms.items() if c}

    @staticmethod
    def of(value: Coefficient) -> "Scalar":
        if isinstance(value, Scalar):
            return value
        return Scalar({_ONE: exact(value)})

    @staticmethod
    def named(name: Factor, power: Fraction = Fraction(1)) -> "Scalar":
        return Scalar({frozenset({(name, power)}): Fraction(1)})

    @property
    def constant(self) -> Fraction | None:
        """The value, if no parameter is in it."""
        if set(self.terms) <= {_ONE}:
            return self.terms.get(_ONE, Fraction(0))
        return None

    def as_factor(self, power: Fraction = Fraction(1)) -> "Scalar":
        """A power of it in brackets, which products do not multiply out."""
        return Scalar.named(_Bracket(self.terms), power)

    @property
    def structure(self) -> Hashable:
        return frozenset(self.terms.items())

    def _value(self) -> Fraction:
        """The `constant`, for a formula that cannot do without it."""
        if (constant := self.constant) is None:
            refuse("it compares a parameter, branches on one, or applies a function to one")
        return constant

    def __bool__(self) -> bool:
        return bool(self._value())

    def __float__(self) -> float:
        return float(self._value())

    def __neg__(self) -> "Scalar":
        return Scalar({monomial: -c for monomial, c in self.terms.items()})

    def __eq__(self, other: object) -> bool:
        if not is_coefficient(other):
            return NotImplemented
        if in_formula():
            return not self - other
        return self.same(Scalar.of(other))

    def _plus(self, other: "Scalar") -> "Scalar":
        return Scalar(self.terms | {m: self.terms.get(m, 0) + c for m, c in other.terms.items()})

    def _times(self, other: "Scalar") -> "Scalar":
        terms: dict[Monomial, Fraction] = {}
        for left, a in self.terms.items():
            for right, b in other.terms.items():
                powers = dict(left)
                for factor, power in right:
                    powers[factor] = powers.get(factor, 0) + power
                monomial = frozenset((factor, power) for factor, power in powers.items() if power)
                terms[monomial] = terms.get(monomial, 0) + a * b
        return Scalar(terms)

    def _over(self, other: "Scalar") -> "Scalar":
        if len(other.terms) > 1:  # the sum cancels if one product is all that the two differ by
            first, *_ = other.terms.items()
            for term in self.terms.items():
                ratio = Scalar(dict([term])) / Scalar(dict([first]))
                if self.same(ratio * other):
                    return ratio
        return self * other**-1

    def __pow__(self, exponent: Coefficient) -> "Scalar":
        power = exact(exponent)
        if power.denominator == 1 and power >= 0:
            return math.prod([self] * int(power), start=Scalar.of(1))
        if self.constant is not None:
            return Scalar.of(self.constant**power)
        (monomial, c), *others = self.terms.items()
        if others or (power.denominator > 1 and c != 1):
            return self.as_factor(power)
        return Scalar({frozenset((factor, own * power) for factor, own in monomial): exact(c**power)})

    __hash__ = Symbol.__hash__
    __add__ = __radd__ = _lifted(_plus)
    __mul__ = __rmul__ = _lifted(_times)
    __truediv__ = _lifted(_over)
    __rtruediv__ = _lifted(lambda self, other: other / self)
    __sub__ = _lifted(lambda self, other: self + -other)
    __rsub__ = _lifted(lambda self, other: other + -self)
    __lt__ = _lifted(lambda self, other: (self - other)._value() < 0)
    __gt__ = _lifted(lambda self, other: other < self)

    def ordered(self) -> list[tuple[list[tuple[Factor, Fraction]], Fraction]]:
        """The terms and their factors in a fixed order, lowest degree first."""
        terms = [(sorted(m, key=lambda f: str(f[0])), c) for m, c in self.terms.items()]
        return sorted(terms, key=lambda term: (sum(abs(p) for _, p in term[0]), str(term[0])))

    def __repr__(self) -> str:
        return f"Scalar({self.ordered()})"

    def rewritten(self, rewrite: Callable[[Factor, Fraction], "Scalar"]) -> "Scalar":
        """The same with `rewrite(factor, power)` for each power of a factor."""
        total = Scalar({})
        for monomial, c in self.terms.items():
            total += math.prod(itertools.starmap(rewrite, monomial), start=Scalar.of(c))
        return total

    def substituted(self, values: Mapping[str, "Scalar"]) -> "Scalar":
        """The same with other scalars for some of its parameters."""

        def replaced(factor: Factor, power: Fraction) -> Scalar:
            if isinstance(factor, Scalar):
                return factor.substituted(values) ** power
            return values.get(factor, Scalar.named(factor)) ** power

        return self.rewritten(replaced)

    @overload
    def evaluate(self, values: Mapping[str, Number]) -> Number: ...
    @overload
    def evaluate(self, values: Mapping[str, "Number | Scalar"]) -> "Number | Scalar": ...
    def evaluate(self, values: Mapping[str, "Number | Scalar"]) -> "Number | Scalar":
        """The value for the given parameters, which may be floats, tracers or scalars."""
        terms = []
        symbolic = any(isinstance(value, Scalar) for value in values.values())
        for factors, c in self.ordered():
            term: Number | Scalar = float(c)
            if symbolic:
                term = Scalar.of(c)
            for factor, power in factors:
                if isinstance(factor, Scalar):
                    value = factor.evaluate(values)
                else:
                    value = values[factor]
                if power.denominator > 1:
                    value = value ** abs(float(power))
                elif abs(power) > 1:
                    value = value ** abs(int(power))
                if power > 0:
                    term = term * value
                else:
                    term = term / value
            terms.append(term)
        if not terms:
            return 0.0
        return functools.reduce(operator.add, terms)


class _Bracket(Scalar):
    """A sum as a factor. It is a key, which no formula sees, so it always compares by structure."""

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scalar) and self.same(other)
