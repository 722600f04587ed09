"""What a driver may ask of a problem."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Data, Points, Record, Shape, checks
from dynamics.operators import counted
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally
from dynamics.operators.linear import Zero

D = TypeVar("D", np.ndarray, Array)


@dataclass(frozen=True)
class Signature:
    """How a step is written for one kind of problem."""

    operators: tuple[str, ...]  # the names of its first arguments
    symbols: tuple[str, ...]  # the same, in print
    steps: tuple[str, ...]  # the parameters whose geometric mean is λ
    needed: tuple[tuple[str, ...], ...]  # it must hold all the points of one of these
    plain: frozenset[str]  # the points that carry no momentum
    counts: tuple[str, ...]  # the evaluations that `stats` lists even where there are none
    needs: str  # what kind of method it is, and so of problem


INCLUSION = Signature(
    operators=("A", "B"),
    symbols=("A", "B"),
    steps=("lam",),
    needed=(("x",), ("z",)),
    plain=frozenset("xyz"),
    counts=("B", "resolvent_A", "resolvent_B"),
    needs="is for an inclusion, so problem must be an Inclusion(A, B)",
)


class Splitting(Record):
    """A problem's operators, without its name, start or solution, which would only cause recompiling."""

    A: Operator
    B: Operator
    C: Operator | None = eqx.field(default=None, kw_only=True)

    @property
    def operators(self) -> dict[str, Operator]:
        return dict(A=self.A, B=self.B) if self.C is None else dict(A=self.A, B=self.B, C=self.C)

    @property
    def stiffness(self) -> float:
        """The sum of the known Lipschitz constants of B and C, by which they magnify round-off."""
        return sum(float(T.lipschitz or 0) for T in (self.B, self.C) if T is not None)

    @property
    def not_monotone(self) -> str | None:
        """The name of an operator that is marked as not monotone, if there is one."""
        return next((name for name, operator in self.operators.items() if not operator.monotone), None)

    def third(self, tally: Tally) -> Counted:
        """C, for a method that asks for it. Where there is none, it is 0."""
        return Counted(self.C or Zero(), "C", tally)

    def counted(self, tally: Tally) -> dict[str, Counted]:
        return {name: Counted(operator, name, tally) for name, operator in self.operators.items()}

    def offers(self, signature: Signature) -> bool:
        """Whether a step with this signature can run on the problem."""
        return signature is INCLUSION

    def operands(self, signature: Signature, tally: Tally) -> tuple[Callable[[Array], Array], ...]:
        """The first arguments of such a step."""
        return Counted(self.A, "A", tally), Counted(self.B, "B", tally)

    def resolvents(self, signature: Signature, shape: Shape) -> dict[str, tuple[Operator, Shape]]:
        """The operators among those, each with the shape of its points, if x has this one."""
        return {name: (operator, shape) for name, operator in self.operators.items()}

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
