"""What a V that grows with time must satisfy, so that a quantity falls like a power of the time."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.inequalities import Inequality, Term, scaled, square
from discretizations.certificates.programs import Program
from discretizations.certificates.questions import Question
from discretizations.certificates.rational import ONE, combined
from discretizations.certificates.ratios import TIME


class GrowingProgram(Program):
    """A program with ratios of polynomials. Three sums must be at least 0, each by its `usable` facts:

        V[k] − V[k+1], or −V̇;    V − (k + lag)ᵖ·quantity, or V − tᵖ·quantity;    c·d² − V at the start.

    `quantity` is a sum on the Gram vectors, and `distance` the row whose length at the start is d.
    """

    def __init__(self, question: Question, window: int):
        super().__init__(question, window)
        self._columns = self.rows(question.step.columns)
        self.distance = self.watched("distance")
        self.quantity = self._quantity()
        ties = rational.product(question.start_equations, self._columns)
        if question.is_flow:
            # Only V's points and gaps are taken to be continuous, so only they can be followed to each time.
            needed = [self.distance, *ties, *(term.left for term in self.quantity)]
            weights = rational.weights_for(np.array(needed), self.now)
            if weights is None or ratios.varies([*weights.flat, *self.now.flat]):
                raise NotStationary("its quantity is not among the points that V may hold")
        basis, free = rational.null_space(
            rational.stacked((ratios.row_at(tie, 0) for tie in ties), self.size)
        )
        self._tied = rational.product(basis, rational.identity(self.size)[free])
        facts = [fact for fact in self.facts if not self._is_implied(fact)]
        first = [fact._replace(terms=self.at_start(fact.terms)) for fact in facts if not question.is_flow]
        self.usable = (facts, facts, first)

    def watched(self, name: str) -> np.ndarray:
        return combined(self.question.step.watched[name], self._columns)

    def _quantity(self) -> list[Term]:
        """The gaps' linear parts add up to 0, so the objective's gap is the sum of theirs."""
        question = self.question
        if question.quantity == "squared_residual":
            return [square(self.watched("residual"))]
        x = self.watched("x")
        terms = []
        for name in question.present:
            slope = question.regions[name].slope
            graph = {label: site for label, site in self.sites.items() if site.operator == name}
            label = next((label for label, site in graph.items() if (site.point == x).all()), None)
            if slope is not None:
                terms.append(square(x, slope / 2))
            elif label is None:
                raise NotStationary(f"it never uses {name} at x, where that function may be infinite")
            else:
                terms.append(square(self.gaps[label]))
        return terms

    def _is_implied(self, fact: Inequality) -> bool:
        """Whether it is the sum of two inequalities on gaps."""
        has_gaps = self.question.regions[fact.operator].has_gaps
        return has_gaps and len(fact.at) == 2 and "convex" not in fact.kind

    def at_start(self, terms: Iterable[Term]) -> list[Term]:
        """A sum at time 0, in the points that the start leaves free."""
        found = []
        for weight, *pair in terms:
            left, right = (combined(ratios.row_at(row, 0), self._tied) for row in pair)
            if (weight := ratios.at(weight, 0)) and left.any() and right.any():
                found.append(Term(weight, left, right))
        return found

    def totals(self, V: Sequence[Term], power: int, share: Fraction, constant: Fraction) -> list[list[Term]]:
        """The three sums, for a V that bounds this `share` of the quantity."""
        value = self.value_of(V)
        growth = share * (TIME + self.question.lag) ** power
        return [
            self.fall_of(V, self.question.neutral),
            value + scaled(-growth, self.quantity),
            self.at_start([square(self.distance, constant), *scaled(-ONE, value)]),
        ]
