"""Symbolic operators, and all that their use reveals."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational
from discretizations.schemes import graph_pair
from dynamics.formulas.opaque import refuse
from dynamics.formulas.symbols import Applied, Atom, Symbolic, Vector
from dynamics.problems.splittings import INCLUSION

OPERATORS = INCLUSION.symbols  # in the order in which a step takes them


class Pair(NamedTuple):
    """`value` ∈ operator(`point`)."""

    operator: str
    point: Vector
    value: Vector


class Root(NamedTuple):
    """An inner solve: the point called `name` makes `equation` 0, and is sought from `guess`."""

    name: str
    equation: Vector
    guess: Vector


class Transcript:
    """What its `operators` were asked, beginning from named points and the pairs known among them."""

    def __init__(self, points: Iterable[str], known: Iterable[Pair] = ()):
        self.atoms: list[Atom] = list(points)
        self.pairs = list(known)
        self.roots: list[Root] = []
        self.outputs: list[Vector] = []  # all that was returned, in order
        self.evaluated: set[str] = set()  # the operators that were called, not resolved
        self.operators = tuple(_Transcribed(name, self) for name in OPERATORS)

    def note(self, atom: Applied) -> Vector:
        """The output of one use of an operator."""
        self.outputs.append(self._output(atom))
        return self.outputs[-1]

    def _output(self, atom: Applied) -> Vector:
        if atom.step is None:
            self.evaluated.add(atom.operator)
            for pair in self.pairs:
                if (pair.operator, pair.point) == (atom.operator, atom.argument):
                    return pair.value
        elif not atom.step > 0:
            refuse("a resolvent's step is not positive")
        if atom not in self.atoms:
            self.atoms.append(atom)
            self.pairs.append(Pair(atom.operator, *graph_pair(atom)))
        return Vector.of(atom)

    def solve(self, F: Callable[[Vector], Vector], guess: Vector) -> Vector:
        """A new point w, with the equation F(w) = 0."""
        name, before = f"root{len(self.roots) + 1}", len(self.outputs)
        self.atoms.append(name)
        self.roots.append(Root(name, F(Vector.of(name)), guess))
        self.outputs[before:] = [Vector.of(name)]  # what a solver looks at is no part of the scheme
        return self.outputs[-1]

    def rows(self, vectors: Iterable[Vector]) -> np.ndarray:
        """Vectors as rows of coefficients."""
        rows = [[v[atom].constant for atom in self.atoms] for v in vectors]
        return rational.array(np.array(rows, object)).reshape(len(rows), len(self.atoms))


class _Transcribed(Symbolic):
    def __init__(self, name: str, log: Transcript):
        super().__init__(name, log.note)
        self._log = log

    def root(self, F: Callable[[Vector], Vector], guess: Vector, *_: list[Vector] | Symbolic) -> Vector:
        return self._log.solve(F, guess)
