"""A few steps of a scheme, run on coefficient vectors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from discretizations.certificates import rational
from discretizations.schemes import Held, Scheme, graph_pair, shifted
from dynamics.formulas.opaque import Opaque, refuse
from dynamics.formulas.scalars import NotLinear, Scalar
from dynamics.formulas.symbols import Applied, Atom, Symbolic, Vector, linearly
from dynamics.runs.states import State


class Noting(Opaque):
    """An operator that lists what it returns, on any kind of point."""

    _kind = "an operator"

    def __init__(self, operator: Any, outputs: list[Any]):
        self._operator, self._outputs = operator, outputs

    def _noted(self, point: Any) -> Any:
        self._outputs.append(point)
        return point

    def __call__(self, x: Any) -> Any:
        return self._noted(self._operator(x))

    def resolvent(self, v: Any, lam: Any = 1.0) -> Any:
        return self._noted(self._operator.resolvent(v, lam))

    def root(self, F: Any, guess: Any, scale: Any, other: "Noting") -> Any:
        before = len(self._outputs)
        w = self._operator.root(F, guess, scale, other._operator)
        del self._outputs[before:]  # how often a solver looks is no part of the scheme
        return self._noted(w)


def look_ahead(scheme: Scheme, A: Any, B: Any, held: Held, steps: int) -> tuple[list[Any], Held]:
    """The held points and the operators' outputs over the next steps; and what is held after them."""
    points = [held[name] for name in scheme._held]
    for _ in range(steps):
        held = shifted(scheme._new((Noting(A, points), Noting(B, points)), held), held)
    return points, held


@dataclass(frozen=True)
class Pair:
    """`value` ∈ operator(`point`)."""

    operator: str
    point: Vector
    value: Vector


@dataclass
class Transcript:
    """Symbolic operators, and all that their use has revealed."""

    atoms: list[Atom]
    pairs: list[Pair] = field(default_factory=list)
    equations: list[Vector] = field(default_factory=list)  # each is 0
    evaluated: set[str] = field(default_factory=set)  # the operators that were called, not resolved

    def _note(self, atom: Applied) -> Vector:
        if atom.step is None:
            self.evaluated.add(atom.operator)
        for pair in self.pairs if atom.step is None else ():
            if (pair.operator, pair.point) == (atom.operator, atom.argument):
                return pair.value
        if atom.step is not None and not atom.step > 0:
            refuse("a resolvent's step is not positive")
        if atom not in self.atoms:
            self.atoms.append(atom)
            self.pairs.append(Pair(atom.operator, *graph_pair(atom)))
        return Vector.of(atom)

    def _root(self, F: Callable[[Vector], Vector], *_: Any) -> Vector:
        self.atoms.append(f"root{len(self.equations) + 1}")
        self.equations.append(F(w := Vector.of(self.atoms[-1])))
        return w

    @property
    def roots(self) -> dict[str, Vector]:
        """The equation of each inner solve, by the name of its unknown."""
        return {f"root{i + 1}": equation for i, equation in enumerate(self.equations)}

    def operators(self) -> tuple[Any, Any]:
        A, B = Symbolic("A", self._note), Symbolic("B", self._note)
        vars(B)["root"] = self._root
        return A, B

    def rows(self, vectors: Any) -> np.ndarray:
        """Vectors as rows of coefficients."""
        rows = [[v.terms[atom].constant if atom in v.terms else 0 for atom in self.atoms] for v in vectors]
        return rational.array(rows).reshape(len(rows), len(self.atoms))


def exactly(scheme: Scheme) -> Scheme:
    """The scheme with each parameter as a fraction."""
    return scheme._named(lambda name, value: True)


def first_state(scheme: Scheme, A: Any, B: Any, x: Any, x_prev: Any) -> Held:
    """What a scheme holds at the start, for any kind of point."""
    return scheme._first((A, B), State(A, B, scheme._scale, dict(x=x, x_prev=x_prev)))


def invariants(scheme: Scheme, unit: Fraction) -> tuple[list[Pair], dict[str, Fraction]]:
    """The pairs among the held points that are on a graph at every step, and the size of each point.

    Candidates come from the start. One is kept only if a step carries it over.
    """
    start = Transcript(["x", "x_prev"])
    first = linearly(
        f"The start of {scheme.name}",
        lambda: first_state(scheme, *start.operators(), Vector.of("x"), Vector.of("x_prev")),
    )
    if not all(isinstance(point, Vector) for point in first.values()):
        raise NotLinear("It is not linear in its points: it holds a number, such as a counter or a step.")
    columns = start.rows(first.values()).T
    sizes = np.array([unit if isinstance(atom, Applied) and atom.step is None else 1 for atom in start.atoms])

    def combine(weights: np.ndarray, held: Held) -> Vector:
        return sum(
            (point * Scalar.of(w) for w, point in zip(weights, held.values(), strict=True)), Vector({})
        )

    candidates = []
    for pair in start.pairs:
        point, value = (rational.solve(columns, row) for row in start.rows([pair.point, pair.value]))
        if point is not None and value is not None:
            candidates.append((pair.operator, point, value))

    def pairs_in(held: Held) -> list[Pair]:
        return [Pair(name, combine(point, held), combine(value, held)) for name, point, value in candidates]

    held = {name: Vector.of(name) for name in first}
    while True:
        step = Transcript(list(held), pairs_in(held))
        ahead = functools.partial(look_ahead, scheme, *step.operators(), held, 1)
        after = linearly(f"The step of {scheme.name}", ahead)[1]
        kept = [c for c, pair in zip(candidates, pairs_in(after), strict=True) if pair in step.pairs]
        if len(kept) == len(candidates):
            return pairs_in(held), {
                n: max(abs(c * sizes)) or Fraction(1) for n, c in zip(held, columns.T, strict=True)
            }
        candidates = kept
