"""What an operator that is built from others inherits from them."""

import abc
import math

from jax import Array

from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.operators.base import Bending, Operator


class Compound(Operator):
    """An operator built from others. Unless it says otherwise, it has the properties that they all have."""

    @property
    @abc.abstractmethod
    def _parts(self) -> tuple[Operator, ...]: ...

    @property
    def monotone(self) -> bool:
        return all(T.monotone for T in self._parts)

    @property
    def single_valued(self) -> bool:
        return all(T.single_valued for T in self._parts)

    @property
    def _differentiable(self) -> bool:
        return all(T._differentiable for T in self._parts)

    @property
    def _is_gradient(self) -> bool:
        return all(T._is_gradient for T in self._parts)

    @property
    def _symmetric(self) -> int | Array:
        return math.prod(T._symmetric for T in self._parts)  # not `all`, since they may be traced

    @property
    def _constrained(self) -> bool:
        return any(T._constrained for T in self._parts)

    @property
    def _bending(self) -> Bending:
        return max(T._bending for T in self._parts)


class Terms(Compound):
    """A sum of operators that all act on the same point."""

    terms: tuple[Operator, ...]

    @property
    def _parts(self) -> tuple[Operator, ...]:
        return self.terms

    def _bind(self, shape: Shape) -> Operator:
        return changed(self, terms=tuple(term._bind(shape) for term in self.terms))
