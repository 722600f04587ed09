"""A sum of operators that a method takes one at a time."""

from collections.abc import Sequence
from typing import NoReturn

from jax import Array

from dynamics.engine.types import Number
from dynamics.operators.base import Operator, require_operator
from dynamics.operators.calculus.compound import Terms

TAKES_A_LIST = "methods.malitsky_tam takes a list, and so does a method of your own that uses A[i]"


class OperatorList(Terms):
    """A₁ + … + Aₙ, kept apart. It has no resolvent of its own."""

    single_valued = False

    def __init__(self, terms: Sequence[Operator]):
        if not terms:
            raise ValueError("A is an empty list; give at least one operator.")
        for term in terms:
            require_operator(term, "Each operator in A")
        self.terms = tuple(terms)

    def __repr__(self) -> str:
        return repr(list(self.terms))

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, index: int) -> Operator:
        return self.terms[index]

    def _resolve(self, v: Array, lam: Number) -> NoReturn:
        raise ValueError(f"A is a list of {len(self)} operators, which has no one resolvent; {TAKES_A_LIST}.")
