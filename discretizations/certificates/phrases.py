"""A program's vectors as a person would write them: short sums of the method's own points.

A phrase is a row of coefficients on the named points, each measured from its value at a solution.
"""

import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.inequalities import Inequality, Term
from discretizations.certificates.programs import Name, Program
from discretizations.certificates.transcripts import Pair
from discretizations.misnamed import graph_pair
from dynamics.forms.scalars import exact
from dynamics.forms.symbols import Applied, Vector

Speller = Callable[[np.ndarray], np.ndarray]  # from a row of the program to a phrase


def leading(row: np.ndarray) -> Fraction:
    return next(filter(None, row), Fraction(1))


class Phrasebook:
    """- `names`: the points, in the order in which a sum lists them. `shown`: each with its printed index.
    - `words`: the phrase for each point. An output that a scheme goes on to hold is called by that name.
    - `rows`, `at_rest`: the points as Gram vectors, and at a solution.
    """

    def __init__(self, program: Program):
        self.program, question = program, program.question
        self.record, self.outputs = question.step, question.step.names
        self.shown = {name: self._shown(*name) for name in program.named}
        order = list(dict.fromkeys(base for base, _ in self.shown.values()))
        self.names = sorted(program.named, key=lambda n: (order.index(self.shown[n][0]), -self.shown[n][1]))
        self.words = dict(zip(self.names, rational.identity(len(self.names)), strict=True))
        self.rows = np.array([program.named[name] for name in self.names])
        self.at_rest = np.array([program.at_rest[name] for name in self.names])
        if not question.is_flow:
            self._merge()
        self._known: dict[tuple[Fraction, ...], np.ndarray] = {}
        self._learn_the_graphs()

    def _shown(self, base: str, k: int) -> Name:
        while base.endswith("_prev") and self.record.results[base] == Vector.of(base[:-5]):
            base, k = base[:-5], k - 1
        return base, k

    def _merge(self) -> None:
        first: dict[Name, np.ndarray] = {}
        self.words = {name: first.setdefault(self.shown[name], word) for name, word in self.words.items()}
        for k, (held, result) in itertools.product(self.steps, reversed(self.record.results.items())):
            if len(result.terms) == 1 and (atom := next(iter(result.terms))) in self.outputs:
                self.words[self.outputs[atom], k] = self.words[held, k + 1] / exact(result[atom])

    @property
    def steps(self) -> range:
        return range(1 if self.program.question.is_flow else self.program.window + 1)

    def of(self, vector: Vector, k: int = 0) -> np.ndarray:
        """A vector of the method's record, k steps later."""
        total = rational.zeros(len(self.names))
        for atom, c in vector.terms.items():
            name = self.outputs.get(atom, str(atom))
            is_held = self.program.question.is_flow and atom not in self.outputs
            total += exact(c) * self.words[(name[-1], name.count("d")) if is_held else (name, k)]
        return total

    def _learn(self, phrase: np.ndarray) -> np.ndarray:
        """The shortest phrase so far for the same vector, which is remembered."""
        row = rational.product(phrase[None], self.rows)[0]
        key, lead = tuple(row / leading(row)), leading(row)
        self._known[key] = min(self._known.get(key, phrase / lead), phrase / lead, key=np.count_nonzero)
        return self._known[key] * lead

    def _learn_the_graphs(self) -> None:
        """The points, the operators' graphs, and the differences within each graph."""
        for word in self.words.values():
            self._learn(word)
        used = (Pair(atom.operator, *graph_pair(atom)) for atom in self.outputs if isinstance(atom, Applied))
        pairs = itertools.product(self.steps, [*self.program.question.known, *used])
        sites = [(T, [self._learn(self.of(vector, k)) for vector in site]) for k, (T, *site) in pairs]
        for (T, one), (U, other) in itertools.combinations(sites, 2):
            for u, v in zip(one, other, strict=True) if T == U else ():
                self._learn(u - v)

    def spelled(self, row: np.ndarray) -> np.ndarray:
        """A Gram vector as a phrase."""
        if (phrase := self._known.get(tuple(row / leading(row)))) is not None:
            return phrase * leading(row)
        weights = rational.solve(np.array([*self.program.named.values()]).T, row)
        assert weights is not None  # the named points span the Gram vectors
        return weights @ np.array([self.words[name] for name in self.program.named])

    def _in_arguments(self, row: np.ndarray) -> np.ndarray:
        arguments = self.program.arguments
        return row[: len(arguments)] @ np.array([self.words[name] for name in arguments])

    def natural(self) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        """V's vectors at one scale; their sums and differences that are 0 at rest; and the other ones."""
        program, question = self.program, self.program.question
        atoms = {name: atom for atom, name in self.outputs.items()}
        singles = []
        for (name, k), row in zip(program.arguments, rational.identity(len(program.now)), strict=False):
            held = "d" * k + name if question.is_flow else name
            singles.append(row / question.size(atoms.get(name, held)))
        pairs = [u + sign * v for u, v in itertools.combinations(singles, 2) for sign in (-1, 1)]
        rests = [rational.product(row[None, : len(singles)], program.at_solution).any() for row in pairs]
        moving = [row for row, rest in zip(pairs, rests, strict=True) if not rest]
        return singles, moving, [row for row, rest in zip(pairs, rests, strict=True) if rest]

    def speller(self, in_v: bool) -> Speller:
        """For rows on those of the program's `now`, or else on its Gram vectors."""
        return self._in_arguments if in_v else self.spelled

    def is_gap(self, term: Term, in_v: bool) -> bool:
        return bool(term.left[len(self.program.arguments) if in_v else self.program.count :].any())

    def normal(self, terms: Iterable[Term], in_v: bool) -> list[Term]:
        """The same on phrases that begin with 1, or with −1 to keep a weight's sign. Gaps are kept."""
        found = []
        for term in terms:
            if not self.is_gap(term, in_v):
                left, right = map(self.speller(in_v), (term.left, term.right))
                a, b = leading(left), leading(right)
                term = Term(term.weight * abs(a * b), left / a, right / abs(b) * (a / abs(a)))
            found.append(term)
        return found

    def size_of(self, inequality: Inequality, in_v: bool) -> Fraction:
        """The factor to take out of an inequality's normal terms, so that it reads as it does in a book."""
        if "convex" in inequality.kind:
            return Fraction(1)
        terms = inequality.terms
        chief = next((term for term in terms if term.left is not term.right), terms[-1])
        return abs(self.normal([chief], in_v)[0].weight)

    def reach(self, terms: Iterable[Term], in_v: bool) -> int:
        """How many steps lie between the first and the last point that the terms name."""
        plain = (term for term in terms if not self.is_gap(term, in_v))
        rows = [row for term in self.normal(plain, in_v) for row in (term.left, term.right)]
        steps = [self.shown[self.names[i]][1] for row in rows for i in np.flatnonzero(row)]
        return max(steps, default=0) - min(steps, default=0)
