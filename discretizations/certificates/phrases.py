"""A program's vectors as a person would write them: short sums of the method's own points.

A phrase is a row of weights on the named points, each measured from its value at a solution.
"""

import itertools
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.inequalities import Inequality, Term
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ONE, combined


def leading(row: np.ndarray) -> Fraction:
    """The first number that is not 0. Of a ratio of polynomials, which may vanish, the top coefficient."""
    return ratios.parts(next(filter(None, row), ONE))[0][-1]


class Phrasebook:
    """The phrases for one program.

    - `names`: the points, in the order in which a sum lists them. `at_rest`: their rows at a solution.
    - `words`: the phrase for each point. An output that a scheme goes on to hold is called by that name.
    """

    def __init__(self, program: Program):
        self.program = program
        question = program.question
        step = question.step
        order = [var.name for var in program.named]
        self.names = sorted(program.named, key=lambda var: (order.index(var.name), -var.shift, -var.order))
        self.words = dict(zip(self.names, rational.identity(len(self.names)), strict=True))
        self.at_rest = question.at_rest(self.names)
        self._rows = program.rows(self.names)
        columns = [*step.columns]
        steps = range(1 if question.is_flow else program.window + 1)
        for k, (held, result) in itertools.product(steps, reversed(step.results.items())):
            is_multiple = np.count_nonzero(result) == 1 and not ratios.varies(result)
            if is_multiple and (output := columns[result.nonzero()[0][0]]) in step.outputs:
                self.words[output.later(k)] = self.words[held.later(k + 1)] / leading(result)

        # Any vector can be spelled in the earliest points that span them all, and V's come first.
        preferred = [*program.arguments, *program.named]
        weights = rational.weights_for(
            rational.identity(program.size)[: program.count], program.rows(preferred)
        )
        assert weights is not None
        self._plainly = rational.product(weights, np.array([self.words[var] for var in preferred]))
        self._shortest: dict[tuple[Fraction, ...], np.ndarray] = {}
        for word in self.words.values():
            self._learn(word)
        sites = []
        for k, site in itertools.product(steps, question.known + step.sites):
            operator, point, value = site.on(self.columns(k))
            sites.append((operator, self._learn(point), self._learn(value)))
        for (operator, *one), (other_operator, *other) in itertools.combinations(sites, 2):
            if operator == other_operator:
                for difference in np.subtract(one, other):
                    self._learn(difference)

    def columns(self, k: int = 0) -> np.ndarray:
        """The phrase for each column of the method's table, k steps later."""
        return np.array([self.words[var.later(k)] for var in self.program.question.step.columns])

    def _learn(self, phrase: np.ndarray) -> np.ndarray:
        """The shortest phrase so far for the same vector, which is remembered."""
        row = combined(phrase, self._rows)
        lead = leading(row)
        key = tuple(row / lead)
        self._shortest[key] = min(self._shortest.get(key, phrase / lead), phrase / lead, key=np.count_nonzero)
        return self._shortest[key] * lead

    def spelled(self, row: np.ndarray) -> np.ndarray:
        """A Gram vector as a phrase."""
        program = self.program
        phrase = combined(row[: program.count], self._plainly)
        # In a flow only V's points have derivatives, so a vector of theirs keeps their names.
        if program.question.is_flow and all(self.names[i] in program.arguments for i in phrase.nonzero()[0]):
            return phrase
        lead = leading(row)
        return self._shortest.get(tuple(row / lead), phrase / lead) * lead

    def is_gap(self, term: Term) -> bool:
        return bool(term.left[self.program.count :].any())

    def normal(self, term: Term) -> Term:
        """The same on phrases that begin with 1, or with −1 to keep the weight's sign. A gap is kept."""
        if self.is_gap(term):
            return term
        left = self.spelled(term.left)
        right = self.spelled(term.right)
        size = abs(leading(left) * leading(right))
        return Term(term.weight * size, left / leading(left), right * leading(left) / size)

    def size_of(self, inequality: Inequality) -> Fraction:
        """The factor to take out of an inequality's normal terms, so that it reads as it does in a book."""
        terms = inequality.terms
        if any(map(self.is_gap, terms)):
            return ONE
        chief = next((term for term in terms if term.left is not term.right), terms[-1])
        return abs(ratios.at(self.normal(chief).weight, 0))

    def reach(self, inequality: Inequality) -> int:
        """How many steps lie between the first and the last point that it names."""
        phrases = [self.spelled(row) for term in inequality.terms for row in (term.left, term.right)]
        shifts = [self.names[i].shift for phrase in phrases for i in phrase.nonzero()[0]]
        return max(shifts, default=0) - min(shifts, default=0)
