"""A proof's numbers on its program, and the check in fractions. No other code is trusted with them."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.inequalities import Inequality, Term, matrix_of, scaled, square
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ONE

Multipliers = dict[str, Fraction]  # by the label of their inequality


class ExactProof(NamedTuple):
    """V, as terms on the rows of `program.now`, with the weights and constants that a `Certificate` shows."""

    program: Program
    V: list[Term]
    multipliers: Multipliers
    bound_multipliers: Multipliers
    growth: Fraction
    decrease: Fraction
    bound: Fraction

    def holds(self) -> bool:
        """Whether V bounds its points, and falls as it claims."""
        program = self.program
        question = program.question
        if min(self.decrease, *self.multipliers.values(), *self.bound_multipliers.values(), ONE) < 0:
            return False
        if self.bound <= 0 or (self.growth <= 0 and not question.is_flow):
            return False
        least = [square(row, self.bound) for row in program.rows(question.mains)]
        least += weighted(program.bounds, self.bound_multipliers)
        if self._rank(self._remainder(program.value_of(self.V), least)) != len(program.arguments):
            return False
        spent = [square(row, self.decrease) for row in program.moves]
        spent += weighted(program.facts, self.multipliers)
        slack = self._remainder(program.fall_of(self.V, self.growth), spent)
        rank = self._rank(slack)
        if rank is None:
            return False
        if self.growth != question.neutral:
            return True
        # Without a rate, convergence follows only if a run at rest leaves no slack, and every other does.
        if rational.product(slack, program.resting).any() or rank + program.resting.shape[1] != program.count:
            return False
        return self.decrease > 0 and program.settles()

    def _remainder(self, total: list[Term], spent: list[Term]) -> np.ndarray:
        return matrix_of(total + scaled(-ONE, spent), self.program.size)

    def _rank(self, matrix: np.ndarray) -> int | None:
        """The rank on the true vectors, if the whole is positive semidefinite. No term mixes the two."""
        count = self.program.count
        if rational.semidefinite_rank(matrix[count:, count:]) is None:
            return None
        return rational.semidefinite_rank(matrix[:count, :count])

    @property
    def gaps(self) -> dict[str, Fraction]:
        """V's weight on each gap that it may hold, by the label of its site."""
        weights = matrix_of(self.V, len(self.program.now)).diagonal()[len(self.program.arguments) :]
        return dict(zip(self.program.held_gaps, weights, strict=True))


def weighted(inequalities: Sequence[Inequality], multipliers: Multipliers) -> list[Term]:
    """A sum of inequalities. A label that none of them has raises `KeyError`."""
    terms = {inequality.label: inequality.terms for inequality in inequalities}
    return [term for label, weight in multipliers.items() for term in scaled(weight, terms[label])]
