"""Operators as formulas and drivers use them on arrays: unchecked, and with their evaluations counted."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import foreign, roots
from dynamics.engine.single_calls import evaluate
from dynamics.engine.solves import total_norm
from dynamics.engine.staging import current_trace
from dynamics.engine.types import Arguments, Data, Number, Points, Shape, T
from dynamics.operators.base import Bending, Operator
from dynamics.operators.operator_lists import TAKES_A_LIST


class ResolventUse(NamedTuple):
    """One use of a resolvent."""

    argument: Array
    step: Number
    point: Array


class Tally:
    """Operator evaluations, counted while a formula is traced."""

    def __init__(self, user: str):
        self.user = user
        self.fixed: Counter[str] = Counter()
        self.looped: Points = {}  # counts that only the run can tell
        self.operators: list[Operator] = []
        self.uses: list[tuple[str, object, ResolventUse]] = []  # each after its operator's name and trace

    def metered(
        self, function: Callable[Arguments, T]
    ) -> tuple[Callable[Arguments, T], Callable[[Array], None]]:
        """For use in a loop: `function` uncounted, and a way to charge for so many calls of it."""
        each: Counter[str] = Counter()

        def uncounted(*args: Arguments.args, **options: Arguments.kwargs) -> T:
            outer = self.fixed
            self.fixed = Counter()
            try:
                return function(*args, **options)
            finally:
                each.clear()
                each.update(self.fixed)
                self.fixed = outer

        def charge(calls: Array) -> None:
            for name, count in each.items():
                self.looped[name] = self.looped.get(name, 0.0) + count * calls

        return uncounted, charge


class Counted:
    """An operator as `equation` and `step` receive it on arrays."""

    def __init__(self, operator: Operator, name: str, tally: Tally):
        self.operator = operator
        self.name = name
        self.tally = tally
        tally.operators.append(operator)

    @property
    def lipschitz(self) -> Number | None:
        return self.operator.lipschitz

    def __call__(self, x: Array) -> Array:
        if not self.operator.single_valued:
            raise ValueError(
                f"{self.tally.user} evaluates {self.name}(x), but {self.name} = {self.operator} is "
                "set-valued. Swap A and B, or use a method that needs only resolvents, such as DR."
            )
        self.tally.fixed[self.name] += 1
        return self.operator._apply(jnp.asarray(x))

    def resolvent(self, v: Array, lam: Number = 1.0) -> Array:
        self.tally.fixed[f"resolvent_{self.name}"] += 1
        point = self.operator._resolve(jnp.asarray(v), lam)
        self.tally.uses.append((self.name, current_trace(), ResolventUse(v, lam, point)))
        return point

    def uses(self) -> list[ResolventUse]:
        """Those of its resolvent so far, but for any inside a loop or a branch, which cannot be seen."""
        return [use for name, trace, use in self.tally.uses if name == self.name and trace == current_trace()]

    def __len__(self) -> int:
        """To a method that takes a list of operators, one operator is a list of one."""
        return 1

    def __getitem__(self, index: int) -> "Counted":
        return [self][index]

    def value(self, x: Array) -> Array:
        return self.operator._value(x)

    def tangent(self, x: Array, v: Array) -> Array:
        """DT(x)v."""
        return self.operator._tangent(x, v)

    def solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        """(I + λDT(x))⁻¹v."""
        return self.operator._solve_tangent(x, v, lam)

    def root(self, F: Callable[[Array], Array], guess: Array, scale: list[Array]) -> Array:
        """The w with F(w) = 0, where F uses the operators of this tally."""
        F, charge = self.tally.metered(F)
        smooth = not foreign.is_hosted(self.tally.operators)
        w, calls = roots.root(F, guess, total_norm(scale), differentiable=smooth)
        charge(calls)
        return w


class CountedList(list[Counted]):
    """A list of operators as `equation` and `step` receive it."""

    def resolvent(self, *args: Array | Number) -> NoReturn:
        raise ValueError(
            f"{self[0].tally.user} is for one A, but the problem has a list of {len(self)}; {TAKES_A_LIST}."
        )

    __call__ = resolvent


def bound(operator: Operator, shape: Shape) -> Operator:
    """The operator, checked and made ready for points of this shape."""
    return operator._bind(shape)


def resolved(operator: Operator, v: Data, lam: Number) -> np.ndarray:
    """A bound operator's resolvent, at once. It is NaN if an inner solve fails."""
    return np.asarray(evaluate(type(operator)._resolve, operator, v, lam))


def is_zero(operator: Operator) -> bool:
    return operator._is_zero


def is_gradient(operator: Operator) -> bool:
    """Whether it is known to be the subdifferential of a convex function."""
    return operator._is_gradient


def is_differentiable(operator: Operator) -> bool:
    return operator._differentiable


def is_affine(operator: Operator) -> bool:
    return operator._bending is Bending.AFFINE


def is_kinked(operator: Operator) -> bool:
    return operator._bending is Bending.KINKED


def steepness(operator: Operator) -> Number | None:
    """1/β for a known β with ⟨Ta − Tb, a − b⟩ ≥ β‖Ta − Tb‖². It is inf, or None, if no β > 0 is known."""
    L = operator.lipschitz
    if L is None:
        return None
    return jnp.where((operator._symmetric > 0) | (L == 0), L, L**2 / jnp.asarray(operator.mu))


def known_steepness(operator: Operator) -> float | None:
    """`steepness` outside compiled code, and None wherever the operator is not known to be cocoercive."""
    L = operator.lipschitz
    if L is None:
        return None
    if operator._symmetric or L == 0:
        return float(L)
    if operator.mu == 0:
        return None
    return float(L * L / operator.mu)


def is_symmetric(operator: Operator) -> bool:
    """Whether it is known to be a gradient, so that its `steepness` is the least one."""
    return bool(operator._symmetric)
