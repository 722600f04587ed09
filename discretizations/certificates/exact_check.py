"""A proof's numbers on its program, and the check in fractions. No other code is trusted with them."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.growing import GrowingProgram
from discretizations.certificates.inequalities import Inequality, Term, matrix_of, scaled, square
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ONE
from discretizations.certificates.ratios import Exact

Multipliers = dict[str, Exact]  # by the label of their inequality


class DecayClaim(NamedTuple):
    """What a proof about a `GrowingProgram` adds: its claim, and the `squares` left in each sum."""

    power: int
    constant: Fraction
    start_multipliers: Multipliers
    squares: list[list[Term]]


class ExactProof(NamedTuple):
    """V, as terms on the rows of `program.now`, with the weights and constants that a `Certificate` shows."""

    program: Program
    V: list[Term]
    multipliers: Multipliers
    bound_multipliers: Multipliers
    growth: Fraction
    decrease: Fraction
    bound: Fraction
    decay: DecayClaim | None = None

    def holds(self) -> bool:
        """Whether V bounds its points, and falls as it claims."""
        program = self.program
        question = program.question
        if self.decay or question.quantity:
            return self._decays()
        weights = [self.decrease, *self.multipliers.values(), *self.bound_multipliers.values()]
        if not all(isinstance(weight, Fraction | int) and weight >= 0 for weight in weights):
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

    def identities(self) -> list[tuple[list[Term], list[Inequality], Multipliers, list[Term]]]:
        """For a V that grows: each of the three sums, its facts, their weights, and its squares."""
        assert self.decay and isinstance(self.program, GrowingProgram)
        power, constant, at_start, squares = self.decay
        totals = self.program.totals(self.V, power, ONE, constant)
        multipliers = (self.multipliers, self.bound_multipliers, at_start)
        return [*zip(totals, self.program.usable, multipliers, squares, strict=True)]

    def _decays(self) -> bool:
        """Whether each sum is its inequalities and squares, with weights that are at least 0 at all times."""
        question = self.program.question
        if not self.decay or (self.growth, self.decrease, self.bound) != (question.neutral, 0, 1):
            return False
        if self.decay.power not in (1, 2) or not all(ratios.is_finite(term.weight, True) for term in self.V):
            return False
        for n, (total, facts, multipliers, squares) in enumerate(self.identities()):
            at_zero = n == 2 or not question.is_flow
            weights = [*multipliers.values(), *(term.weight for term in squares)]
            spent = weighted(facts, multipliers) + [square(term.left, term.weight) for term in squares]
            numbers = {entry for term in total + spent for entry in (*term.left, *term.right)}
            if not all(ratios.is_weight(weight, at_zero) for weight in weights):
                return False
            if not all(ratios.is_finite(entry, at_zero) for entry in numbers):
                return False
            if self._remainder(total, spent).any():
                return False
        return True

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
