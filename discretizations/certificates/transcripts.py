"""Symbolic operators, all that their use reveals, and a formula as they record it."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational
from discretizations.misnamed import graph_pair
from dynamics.forms.opaque import refuse
from dynamics.forms.protocols import P, Solves
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Atom, Evaluation, Symbolic, Vector

OPERATORS = ("A", "B", "C")
EXACTLY = {"": Scalar.of(1)}  # with a symbol among its values, an `Evaluation` keeps its numbers exact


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
        self.operators = {name: _Transcribed(name, self) for name in OPERATORS}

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
        names = (f"root{i}" for i in itertools.count(1))
        name, before = next(name for name in names if name not in self.atoms), len(self.outputs)
        self.atoms.append(name)
        self.roots.append(Root(name, F(Vector.of(name)), guess))
        self.outputs[before:] = [Vector.of(name)]  # what a solver looks at is no part of the scheme
        return self.outputs[-1]

    def rows(self, vectors: Iterable[Vector]) -> np.ndarray:
        """Vectors as rows of coefficients."""
        vectors, place = list(vectors), {atom: i for i, atom in enumerate(self.atoms)}
        rows = rational.zeros(len(vectors), len(place))
        for row, vector in zip(rows, vectors, strict=True):
            for atom, c in vector.terms.items():
                row[place[atom]] = c.constant
        return rows


class _Transcribed(Symbolic):
    def __init__(self, name: str, log: Transcript):
        super().__init__(name, log.note)
        self._log = log

    def root(self, F: Callable[[Vector], Vector], guess: Vector, *_: list[Vector] | Symbolic) -> Vector:
        return self._log.solve(F, guess)


@dataclass(frozen=True)
class Record:
    """A formula with exact numbers, in terms of the `points` that it was given.

    `results` are what a scheme then holds, or a flow's left side minus its right, called "equation".
    `outputs` are what the operators and the inner solves `roots` returned on the way.
    """

    points: tuple[str, ...]
    results: dict[str, Vector]
    outputs: tuple[Atom, ...]
    roots: tuple[Root, ...]
    evaluated: frozenset[str]  # the operators that were called, not resolved

    @staticmethod
    def of(points: Iterable[str], code: Callable[[Transcript], dict[str, Vector]]) -> "Record":
        log = Transcript(points := tuple(points))
        results = code(log)
        outputs = tuple(dict.fromkeys(atom for v in log.outputs for atom in v.terms if atom not in points))
        return Record(points, results, outputs, tuple(log.roots), frozenset(log.evaluated))

    def run(
        self,
        operators: Mapping[str, Solves[P]],
        given: Mapping[str, P],
        values: Mapping[str, Scalar] = EXACTLY,
    ) -> Evaluation[P]:
        """Use the operators as the formula did. The answer evaluates any vector of this record.

        For points that are arrays, pass `values={}`.
        """
        evaluate, roots = Evaluation(given, operators, values), {root.name: root for root in self.roots}

        def solved(root: Root) -> P:
            def misfit(w: P) -> P:
                inner = Evaluation({root.name: w}, operators, values)
                inner.known |= evaluate.known
                return inner(root.equation)

            return operators["B"].root(misfit, evaluate(root.guess), list(given.values()), operators["A"])

        for output in self.outputs:
            if isinstance(output, str):
                evaluate.known[output] = solved(roots[output])
            evaluate(Vector.of(output))
        return evaluate

    def transcribed(self, known: Iterable[Pair] = ()) -> tuple[Transcript, dict[str, Vector]]:
        """What the formula reveals of the operators, and its results, given some pairs among its points."""
        log = Transcript(self.points, known)
        evaluate = self.run(log.operators, {name: Vector.of(name) for name in self.points})
        return log, {name: evaluate(result) for name, result in self.results.items()}

    @property
    def names(self) -> dict[Atom, str]:
        """A name for each use of an operator, inner ones first: p, q, … for resolvents; b, b2, … for B."""
        vectors = [*(root.equation for root in self.roots), *map(Vector.of, self.outputs)]
        names: dict[Atom, str] = {root.name: root.name for root in self.roots}
        for atom in (atom for vector in vectors for atom in vector.atoms()):
            if isinstance(atom, Applied) and atom not in names:
                letters = "pqrs" if atom.step is not None else atom.operator.lower()
                spare = itertools.chain(letters, (f"{letters[0]}{i}" for i in itertools.count(2)))
                names[atom] = next(name for name in spare if name not in (*self.points, *names.values()))
        return names
