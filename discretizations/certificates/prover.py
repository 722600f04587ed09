"""Looking for a proof: a semidefinite program in floating point, rounded to exact numbers."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg

from discretizations.certificates import rational, ratios
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import Term, matrix_of, scaled
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ONE, ZERO
from discretizations.certificates.semidefinite import Semidefinite


class Prover:
    """The search for a V with one growth; by default that which proves convergence.

    The unknowns are the weights of V's `shapes`, and then those of the `facts` of each condition. Shapes that
    are given get no negative weight. The `system` has each unknown times its entry in `sizes`, so that the
    solver sees numbers near 1.
    """

    def __init__(self, program: Program, growth: Fraction | None = None, shapes: Sequence[Term] = ()):
        self.program = program
        self.growth = program.question.neutral if growth is None else growth
        self.shapes = shapes or program.entries()
        self.conditions = program.conditions(self.shapes, self.growth)
        self.facts = [fact for condition in self.conditions for fact in condition.facts]
        self._scales = np.array(program.sizes, float)
        self._sums = []  # for each condition, what each unknown adds to it
        self._bases = []  # and where it must be positive
        forms = []
        equations = []
        for condition in self.conditions:
            sums = [*condition.sums]
            for owner in self.conditions:
                sums += [scaled(-ONE, fact.terms) if owner is condition else [] for fact in owner.facts]
            form = np.array([self._in_floats(terms) for terms in sums]) / float(condition.unit)
            still = condition.still.astype(float) / self._scales[:, None]
            still /= abs(still).max(0, initial=0)
            self._sums.append(sums)
            self._bases.append(scipy.linalg.null_space(np.vstack([still.T, 0 * self._scales])))
            forms.append(form)
            equations.append((form @ still).reshape(len(sums), -1))
        self.sizes = np.array(
            [rational.power_of_ten(size or 1) for size in abs(np.array(forms)).max((0, 2, 3))]
        )
        sizes = self.sizes.astype(float)
        blocks = [
            basis.T @ form @ basis / sizes[:, None, None]
            for basis, form in zip(self._bases, forms, strict=True)
        ]
        signed = len(self.shapes) - len(shapes)
        self.system = Semidefinite(blocks, np.hstack(equations).T / sizes, np.arange(len(sizes)) >= signed)

    def _in_floats(self, terms: Sequence[Term]) -> np.ndarray:
        matrix = np.zeros((self.program.size, self.program.size))
        for weight, left, right in terms:
            matrix += np.outer(
                float(ratios.at(weight, 0)) * self._scales * left.astype(float),
                self._scales * right.astype(float),
            )
        return (matrix + matrix.T) / 2

    def is_promising(self) -> bool:
        """Whether the solver thinks that a proof exists. That is no proof."""
        return self.system.widest()[1] > 1e-10

    def prove(self) -> ExactProof | None:
        """A proof that has passed the exact check, or None."""
        unknowns, margin = self.system.widest()
        top = abs(unknowns[: len(self.shapes)]).max()
        if not (margin > 1e-13 and top > 0):
            return None
        # Rounding leaves the equations. The way back moves V, and then the heaviest weights.
        order = np.argsort(np.where(self.system.is_weight, -unknowns, -np.inf), stable=True)
        rows, pivots = rational.echelon(self.equations(range(len(unknowns))), order)
        digits = math.ceil(-math.log10(margin / top))
        unknowns = np.where(self.system.is_weight, unknowns.clip(0), unknowns) / top
        for places in (digits + 1, digits + 2, digits + 5):
            values = np.array([Fraction(round(u * 10**places), 10**places) for u in unknowns]) / self.sizes
            values[pivots] -= rational.combined(values, rows.T)
            proof = self.proof(values)
            if proof.holds():
                return proof
        return None

    def equations(self, unknowns: Iterable[int]) -> np.ndarray:
        """What must be exactly 0, as rows on these unknowns."""
        columns = []
        for n in unknowns:
            parts = [
                rational.product(condition.still.T, matrix_of(sums[n], self.program.size)).ravel()
                for condition, sums in zip(self.conditions, self._sums, strict=True)
            ]
            columns.append(np.hstack(parts))
        matrix = np.array(columns).T
        return matrix[matrix.astype(bool).any(1)]

    def proof(self, values: np.ndarray) -> ExactProof:
        """With these exact unknowns, and the constants that their margin allows. It is not yet checked."""
        program = self.program
        weights = iter(values)
        V = [
            shape._replace(weight=weight * shape.weight) for shape in self.shapes if (weight := next(weights))
        ]
        fall, bound = (
            {fact.label: weight for fact in condition.facts if (weight := next(weights))}
            for condition in self.conditions
        )
        decrease = ZERO
        if self.growth == program.question.neutral:
            decrease = self._room(0, values, program.moves)
        least = self._room(1, values, program.rows(program.question.mains))
        return ExactProof(program, V, fall, bound, self.growth, decrease, least)

    def _room(self, condition: int, values: np.ndarray, rows: np.ndarray) -> Fraction:
        """A c of one digit for which a condition still holds less c times the squares of these rows; or 0."""
        matrix = np.tensordot((values * self.sizes).astype(float), self.system.blocks[condition], 1)
        eigenvalues, vectors = np.linalg.eigh(matrix * float(self.conditions[condition].unit))
        seen = rows.astype(float) * self._scales @ self._bases[condition] @ vectors
        if not (seen.any() and eigenvalues.min() > 0):
            return ZERO
        most = 0.9 / np.linalg.norm(seen / np.sqrt(eigenvalues), 2) ** 2
        power = Fraction(10) ** math.floor(math.log10(most))
        return max(1, math.floor(most / power)) * power
