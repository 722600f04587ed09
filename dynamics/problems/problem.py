"""A problem, as drivers and formulas see it."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Data, Points, Record, Shape, checks
from dynamics.forms.conventions import SHADOW, Convention
from dynamics.forms.protocols import Acts
from dynamics.operators import counted
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, CountedList, Tally
from dynamics.operators.linear import Zero
from dynamics.operators.operator_lists import OperatorList

D = TypeVar("D", np.ndarray, Array)


class Problem(Record):
    """A problem's operators by name, without its title, start or solution, which would cause recompiling."""

    A: Operator
    B: Operator
    C: Operator | None = eqx.field(default=None, kw_only=True)

    # A method gets these only by asking, and 0 if they are absent.
    optional: ClassVar[tuple[str, ...]] = ("C",)

    @property
    def operators(self) -> dict[str, Operator]:
        """The terms of the sum that must hold 0."""
        terms = dict(A=self.A, B=self.B, C=self.C)
        return {name: operator for name, operator in terms.items() if operator is not None}

    @property
    def stiffness(self) -> float:
        """The sum of the known Lipschitz constants of B and C, by which they magnify round-off."""
        return sum(float(T.lipschitz or 0) for T in (self.B, self.C) if T is not None)

    @property
    def not_monotone(self) -> str | None:
        """The name of an operator that is marked as not monotone, if there is one."""
        return next((name for name, operator in self.operators.items() if not operator.monotone), None)

    def offers(self, convention: Convention) -> bool:
        """Whether a method that is written in this convention can run on the problem."""
        return convention.operators == SHADOW.operators

    @property
    def is_list(self) -> bool:
        """Whether A is several operators."""
        return isinstance(self.A, OperatorList)

    def _listed(self) -> dict[str, Operator]:
        """A by its name; or, if it is several operators, those as A1, A2, …"""
        if isinstance(self.A, OperatorList):
            return {f"A{i}": term for i, term in enumerate(self.A.terms, 1)}
        return dict(A=self.A)

    @property
    def last_of_a(self) -> str:
        """The name of the operator whose resolvent gives the feasible point."""
        return list(self._listed())[-1]

    def terms(self, convention: Convention, shape: Shape) -> dict[str, tuple[Operator, Shape]]:
        """The operators that such a method must use, each with the shape of its points if x has this one."""
        others = {name: operator for name, operator in self.operators.items() if name != "A"}
        return {name: (operator, shape) for name, operator in (self._listed() | others).items()}

    def operands(self, convention: Convention, tally: Tally) -> dict[str, Acts[Array]]:
        """All that such a method may be given, by name."""
        operators = self.operators | dict(C=self.C or Zero())
        found: dict[str, Acts[Array]] = {name: Counted(T, name, tally) for name, T in operators.items()}
        if self.is_list:
            found["A"] = CountedList(Counted(term, name, tally) for name, term in self._listed().items())
        return found

    def point(self, answer: Array | Sequence[Array]) -> Array:
        """What a method's `answer` returns, as x holds it."""
        return jnp.asarray(answer, float)

    @property
    def part_shapes(self) -> dict[str, Shape]:
        """The named parts of x, if it has any. A method may hold them in place of x."""
        return {}

    def parts(self, x: D) -> dict[str, D]:
        """Those parts of x, or of each of its rows."""
        return {}

    def joined(self, parts: Points) -> Array:
        """Undo `parts` for one point."""
        raise AttributeError("The state holds neither x nor z")

    def read(self, value: ArrayLike, name: str) -> Data:
        """A user's point, as x holds it."""
        return checks.real_array(value, name)

    def for_start(self, start: ArrayLike | None, committed: bool) -> Self:
        """The problem with the layout of this start. If `committed`, it already keeps points in its own."""
        return self

    def bound(self, shape: Shape, start: str) -> Self:
        """The operators, checked and made ready for points of this shape."""
        ready = {}
        for name, operator in self.operators.items():
            try:
                ready[name] = counted.bound(operator, shape)
            except ValueError as error:
                raise ValueError(f"{name} cannot act on {start}: {error}") from None
        return dataclasses.replace(self, **ready)
