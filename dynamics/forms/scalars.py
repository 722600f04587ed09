"""Exact scalars with named parameters: the coefficients in a formula."""

import decimal
import functools
import math
import numbers
import operator
from collections.abc import Callable, Mapping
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
    return simple if float(simple) == value else typed


def written(value: float | Fraction) -> str:
    """A number exactly: as a decimal if that ends soon, and otherwise as a fraction."""
    if not math.isfinite(value):
        return str(value)
    fraction = exact(value)
    decimals = (f"{float(fraction):g}", repr(float(fraction)).removesuffix(".0"))
    return next((text for text in decimals if Fraction(text) == fraction), str(fraction))


def rounded(value: float, up: bool = False) -> str:
    """A computed bound in six digits, rounded down or up so that what is said of it stays true."""
    context = decimal.Context(6, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(f'{float(value):.15g}')):g}"  # the 16th digit is round-off


def is_key(value: T) -> TypeGuard[jax.Array]:
    """Whether it is one of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_number(value: T) -> TypeGuard[Number]:
    if isinstance(value, Symbol):
        return False
    if is_key(value):
        return False
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _lifted(method: Callable[["Scalar", "Scalar"], T]) -> Callable[["Scalar", Coefficient], T]:
    def lifted(self: "Scalar", other: Coefficient) -> T:
        if isinstance(other, Scalar) or is_number(other):
            return method(self, Scalar.of(other))
        return NotImplemented

    return lifted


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

    def same(self, other: "Scalar") -> bool:
        return self.terms == other.terms

    @property
    def digest(self) -> int:
        return hash(frozenset(self.terms.items()))

    def _known(self) -> Fraction:
        if (constant := self.constant) is None:
            refuse("it compares a parameter, branches on one, or applies a function to one")
        return constant

    def __bool__(self) -> bool:
        return bool(self._known())

    def __float__(self) -> float:
        return float(self._known())

    def __neg__(self) -> "Scalar":
        return Scalar({monomial: -c for monomial, c in self.terms.items()})

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Scalar) or is_number(other)):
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
        if len(other.terms) > 1:
            for term in self.terms.items():
                ratio = Scalar(dict([term])) / Scalar(dict([next(iter(other.terms.items()))]))
                if self.same(ratio * other):
                    return ratio
        return self * other**-1

    def __pow__(self, exponent: Coefficient) -> "Scalar":
        power = exact(exponent)
        if power.denominator == 1 and power >= 0:
            return functools.reduce(operator.mul, [self] * int(power), Scalar.of(1))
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
    __lt__ = _lifted(lambda self, other: (self - other)._known() < 0)
    __le__ = _lifted(lambda self, other: (self - other)._known() <= 0)
    __gt__ = _lifted(lambda self, other: (self - other)._known() > 0)
    __ge__ = _lifted(lambda self, other: (self - other)._known() >= 0)

    def ordered(self) -> list[tuple[list[tuple[Factor, Fraction]], Fraction]]:
        """The terms and their factors in a fixed order, lowest degree first."""
        terms = [(sorted(m, key=lambda f: str(f[0])), c) for m, c in self.terms.items()]
        return sorted(terms, key=lambda term: (sum(abs(p) for _, p in term[0]), str(term[0])))

    def __repr__(self) -> str:
        return f"Scalar({self.ordered()})"

    def substituted(self, values: Mapping[str, "Scalar"]) -> "Scalar":
        """The same with other scalars for some of its parameters."""
        total = Scalar({})
        for monomial, c in self.terms.items():
            term = Scalar.of(c)
            for factor, power in monomial:
                if isinstance(factor, Scalar):
                    term *= factor.substituted(values) ** power
                else:
                    term *= values.get(factor, Scalar.named(factor)) ** power
            total += term
        return total

    @overload
    def evaluate(self, values: Mapping[str, Number]) -> Number: ...
    @overload
    def evaluate(self, values: Mapping[str, "Number | Scalar"]) -> "Number | Scalar": ...
    def evaluate(self, values: Mapping[str, "Number | Scalar"]) -> "Number | Scalar":
        """The value for the given parameters, which may be floats, tracers or scalars."""
        terms = []
        symbolic = any(isinstance(value, Scalar) for value in values.values())
        for factors, c in self.ordered():
            term: Number | Scalar = Scalar.of(c) if symbolic else float(c)
            for factor, power in factors:
                value = factor.evaluate(values) if isinstance(factor, Scalar) else values[factor]
                if power.denominator > 1:
                    value = value ** abs(float(power))
                elif abs(power) > 1:
                    value = value ** abs(int(power))
                term = term * value if power > 0 else term / value
            terms.append(term)
        if not terms:
            return 0.0
        return functools.reduce(operator.add, terms)


class _Bracket(Scalar):
    """A sum as a factor. It is a key, which no formula sees, so it always compares by structure."""

    def __hash__(self) -> int:
        return self.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scalar) and self.same(other)
