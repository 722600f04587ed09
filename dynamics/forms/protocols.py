"""All that a formula may do. It then runs alike on arrays, on symbols and on complex numbers."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

from dynamics.engine import Number


class Point(Protocol):
    """What can be added and scaled. Where points are symbols, a `Scalar` stands in for the number."""

    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def __mul__(self, factor: Number, /) -> Self: ...
    def __rmul__(self, factor: Number, /) -> Self: ...
    def __truediv__(self, divisor: Number, /) -> Self: ...


P = TypeVar("P", bound=Point)


class Acts(Protocol[P]):
    """An operator on one kind of point."""

    def __call__(self, x: P, /) -> P: ...
    def resolvent(self, v: P, lam: Number, /) -> P: ...


class LinearMap(Protocol[P]):
    """A linear map from one kind of point to the same kind."""

    def __call__(self, u: P, /) -> P: ...
    def adjoint(self, v: P, /) -> P: ...


class Solves(Acts[P], Protocol[P]):
    """An operator that can also find the w with F(w) = 0, for an implicit step."""

    def root(self, F: Callable[[P], P], guess: P, scale: list[P], /) -> P: ...
