"""Solving equations for their unknowns: a flow's highest derivatives, or a scheme's newest points."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

from jax import Array
from jax.flatten_util import ravel_pytree

from dynamics.engine import Number
from dynamics.forms.protocols import Acts, P, Solves
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Evaluation, Vector
from dynamics.forms.variables import Var

Unknowns = Mapping[Var, Var | None]  # each with its partner on the graph of an operator, if it has one


@dataclass(frozen=True)
class Equation:
    """`residual` = 0, collected as  unknown + c·partner = known.

    `scaled` is the residual over its `leading` coefficient. Where that is 0, the unknown stands only under a
    linear map, and nothing is divided.
    """

    residual: Vector
    scaled: Vector
    unknown: Var
    partner: Var | None
    leading: Scalar
    c: Scalar
    known: Vector

    @staticmethod
    def of(residual: Vector, unknown: Var, partner: Var | None) -> "Equation":
        leading = residual[unknown]
        scaled = residual
        if leading.terms:
            scaled = residual / leading
        c = Scalar({})
        if partner:
            c = scaled[partner]
        return Equation(residual, scaled, unknown, partner, leading, c, -scaled.without(unknown, partner))


@dataclass(frozen=True)
class Rule:
    """Equations in the order of solving: the `explicit` ones in turn, then the `implicit` ones together."""

    explicit: tuple[Equation, ...]
    implicit: tuple[Equation, ...]

    @property
    def equations(self) -> tuple[Equation, ...]:
        return self.explicit + self.implicit

    @property
    def leading(self) -> Scalar:
        """The product of the coefficients that it divides by."""
        return math.prod((e.leading for e in self.equations if e.leading.terms), start=Scalar.of(1))

    @property
    def resolves(self) -> bool:
        """Whether an unknown and its partner must be told apart, which takes a resolvent."""
        return any(equation.c.terms for equation in self.equations)

    def unsolvable(self, maps: Collection[str]) -> Var | None:
        """An unknown that occurs only inside operators that cannot be inverted, if there is one."""
        exposed = {var for equation in self.implicit for var in _exposed(equation.residual, maps)}
        return next((e.unknown for e in self.implicit if e.unknown not in exposed), None)


def _exposed(vector: Vector, maps: Collection[str]) -> Iterable[str]:
    """The variables that stand outside every operator but the linear maps."""
    for atom in vector.terms:
        if not isinstance(atom, Applied):
            yield atom
        elif atom.operator in maps:
            yield from _exposed(atom.argument, maps)


def collect(residuals: Sequence[Vector], unknowns: Unknowns) -> Rule:
    """Pair each equation with an unknown, and order them so that each needs only those before it."""
    left = list(residuals)
    waiting = dict(unknowns)

    def take(residual: Vector, unknown: Var) -> Equation:
        left.remove(residual)
        return Equation.of(residual, unknown, waiting.pop(unknown))

    def gives(residual: Vector, unknown: Var) -> bool:
        known = Equation.of(residual, unknown, waiting[unknown]).known
        needed = set(known.atoms()) & {*waiting, *waiting.values()}
        return bool(residual[unknown].terms) and not needed

    explicit = []
    while pair := next(((r, u) for r in left for u in waiting if gives(r, u)), None):
        explicit.append(take(*pair))
    implicit = []
    for residual in list(left):
        atoms = set(residual.atoms())
        likeliest = max(waiting, key=lambda unknown: (unknown in residual.terms, unknown in atoms))
        implicit.append(take(residual, likeliest))
    return Rule(tuple(explicit), tuple(implicit))


class Graph(Protocol[P]):
    """The tie between an unknown and its partner."""

    def partner(self, point: P) -> P: ...

    def split(self, total: P, c: Number) -> tuple[P, P]:
        """The point and the partner for which  point + c·partner = total."""


def solve(
    rule: Rule, evaluate: Evaluation[P], graph: Graph[P], guesses: Mapping[Var, P], scale: list[P]
) -> dict[Var, P]:
    """The unknowns and their partners. An inner solve begins at the `guesses`, and is of this `scale`."""
    found: dict[Var, P] = {}
    for equation in rule.explicit:
        total = 0 * guesses[equation.unknown]
        if equation.known.terms:
            total = evaluate(equation.known)
        if equation.partner is None:
            found[equation.unknown] = total
        elif equation.c.terms:
            found[equation.unknown], found[equation.partner] = graph.split(total, evaluate.number(equation.c))
        else:
            found[equation.unknown] = total
            found[equation.partner] = graph.partner(total)
        evaluate = evaluate.given(found)
    if rule.implicit:
        found |= _solve_together(rule.implicit, evaluate, graph, guesses, scale)
    return found


def _solve_together(
    equations: Sequence[Equation],
    evaluate: Evaluation[P],
    graph: Graph[P],
    guesses: Mapping[Var, P],
    scale: list[P],
) -> dict[Var, P]:
    """An inner solve. It seeks the sum of an unknown and its partner, which ranges over the whole space."""

    def points(totals: list[P]) -> dict[Var, P]:
        new = {}
        for equation, total in zip(equations, totals, strict=True):
            if equation.partner is None:
                new[equation.unknown] = total
            else:
                new[equation.unknown], new[equation.partner] = graph.split(total, 1)
        return new

    def misfits(totals: list[P]) -> list[P]:
        inner = evaluate.given(points(totals))
        return [inner(equation.scaled) for equation in equations]

    first = [guesses[equation.unknown] for equation in equations]
    return points(root(evaluate.operators.values(), misfits, first, scale))


def root(
    operators: Iterable[Acts[P]], F: Callable[[list[P]], list[P]], guesses: list[P], scale: list[P]
) -> list[P]:
    """The points at which F is 0. The operators that F uses know how to solve for their kind of point."""
    _, solver, *_ = cast(Iterable[Solves], operators)  # A may be a list, so the second one solves
    if len(guesses) == 1:
        return [solver.root(lambda w: F([w])[0], guesses[0], scale)]
    flat, unflatten = ravel_pytree(guesses)

    def flat_misfit(w: Array) -> Array:
        return ravel_pytree(F(unflatten(w)))[0]

    return unflatten(solver.root(flat_misfit, flat, scale))
