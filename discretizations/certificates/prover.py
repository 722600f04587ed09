"""Looking for a certificate: a semidefinite program in floating point, rounded to an exact proof."""

import math
from fractions import Fraction
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from discretizations.certificates import rational
from discretizations.certificates.certificate import Certificate, proves
from discretizations.certificates.programs import Inequality, Program, power_of_ten


def solver() -> ModuleType:
    try:
        import clarabel
    except ImportError:
        raise ImportError(
            'Proofs need the certify extra; in the source folder, run: pip install ".[certify]"'
        ) from None
    return clarabel


class _Solution(NamedTuple):
    """The unknowns are P's upper triangle, then the multipliers, then those of the bound."""

    unknowns: np.ndarray
    margin: float
    facts: list[int]


class Prover:
    """One program, scaled so that the solver sees numbers near 1."""

    def __init__(self, program: Program):
        self.program = program
        self.sizes = sizes = np.array(program.sizes, float)
        self.spans = np.array([power_of_ten(max(abs(row * program.sizes))) for row in program.now])
        spans = self.spans.astype(float)
        self.triangle = i, j = np.triu_indices(len(spans))
        self.units = np.zeros((len(i), len(spans), len(spans)))  # a basis of the symmetric matrices
        self.units[range(len(i)), i, j] = self.units[range(len(i)), j, i] = 1
        now, later = (rows.astype(float) * sizes / spans[:, None] for rows in (program.now, program.later))
        self.before, self.after = now.T @ self.units @ now, later.T @ self.units @ later
        self.facts, self.fact_sizes = _scaled(program.facts, sizes)
        self.bounds, self.bound_sizes = _scaled(program.bounds, spans)

    def _search(self, factor: Fraction) -> _Solution:
        """Maximise the margin by which both matrices are positive definite."""
        n, d = len(self.sizes), len(self.spans)
        resting = self.program.resting if factor == 1 else self.program.resting[:, :0]
        # At factor 1 the slack must vanish at rest, so an inequality that is slack there gets no weight.
        kept = [i for i, fact in enumerate(self.program.facts) if not _slack_at_rest(fact, resting)]
        rest = resting.astype(float) / self.sizes[:, None]
        rest /= np.abs(rest).max(0, initial=0)
        fall = float(factor) ** 2 * self.before - self.after
        falls = np.concatenate([fall, -self.facts[kept], np.zeros((len(self.bounds), n, n))])
        lows = np.concatenate([self.units, np.zeros((len(kept), d, d)), -self.bounds])
        count, weights = len(falls), np.arange(len(falls)) >= len(self.units)
        allowed, moving = np.eye(count), np.eye(n)
        if rest.size:
            allowed = scipy.linalg.null_space((falls @ rest).reshape(count, -1).T, 1e-11)
            moving = scipy.linalg.null_space(rest.T)
        blocks = [moving.T @ falls @ moving, lows]
        total = np.trace(lows, axis1=1, axis2=2) + 0.01 * weights
        rows = [np.append(total @ allowed, 0), np.c_[-allowed[weights], np.zeros(weights.sum())]]
        rows += [np.c_[-_packed(block).T @ allowed, _packed(np.eye(block.shape[1]))] for block in blocks]
        matrix, clarabel = np.vstack(rows), solver()
        cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(int(weights.sum()))]
        cones += [clarabel.PSDTriangleConeT(block.shape[1]) for block in blocks]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.chordal_decomposition_enable = False, False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        height, width = matrix.shape
        goal = scipy.sparse.csc_matrix((width, width)), -np.eye(width)[-1]  # its quadratic and linear part
        constraints = scipy.sparse.csc_matrix(matrix), np.eye(height)[0]
        answer = clarabel.DefaultSolver(*goal, *constraints, cones, settings).solve()
        unknowns = allowed @ np.nan_to_num(answer.x[:-1])
        margins = [np.linalg.eigvalsh(np.tensordot(unknowns, block, 1)).min(initial=1.0) for block in blocks]
        return _Solution(unknowns, min(margins), kept)

    def promising(self, factor: Fraction) -> bool:
        """Whether the solver thinks that a proof exists. That is no proof."""
        return self._search(factor).margin > 1e-10

    def prove(self, factor: Fraction = Fraction(1)) -> Certificate | None:
        """A certificate that has passed the exact check, or None."""
        found = self._search(factor)
        top = np.abs(found.unknowns[: len(self.units)]).max()
        if not (found.margin > 1e-13 and top > 0):
            return None
        found = _Solution(found.unknowns / top, found.margin / top, found.facts)
        digits = math.ceil(-math.log10(found.margin))
        for places in (digits + 1, digits + 2, digits + 5):
            certificate = self._rounded(found, factor, places)
            if proves(certificate, self.program):
                return certificate
        return None

    def _rounded(self, found: _Solution, factor: Fraction, places: int) -> Certificate:
        program, entries = self.program, len(self.units)
        facts = [program.facts[i] for i in found.facts]
        i, j = self.triangle
        sizes = np.hstack([self.spans[i] * self.spans[j], self.fact_sizes[found.facts], self.bound_sizes])
        values = np.array([Fraction(round(v * 10**places), 10**places) for v in found.unknowns]) / sizes
        values[entries:] = np.maximum(values[entries:], 0)
        if factor == 1 and program.resting.size:  # back onto the equations "no slack at rest"
            units, change = rational.array(self.units.astype(int)), (program.now - program.later).T
            columns = [change @ unit @ (program.now @ program.resting) for unit in units]
            columns += [-fact.form() @ program.resting for fact in facts]
            heaviest = entries + np.argsort(-found.unknowns[entries : len(columns)])
            equations = np.array([column.ravel() for column in columns]).T
            rows, pivots = rational.echelon(equations, [*range(entries), *heaviest])
            values[pivots] -= rows @ values[: len(columns)]
        P = np.empty((len(self.spans),) * 2, object)
        P[i, j] = P[j, i] = values[:entries]
        step = np.linalg.norm(program.step.astype(float) * self.sizes, 2)
        return Certificate(
            program.question.scheme,
            **program.question.classes,
            window=program.window,
            P=tuple(map(tuple, P)),
            multipliers=_labelled(facts, values[entries : entries + len(facts)]),
            bound_multipliers=_labelled(program.bounds, values[entries + len(facts) :]),
            factor=factor,
            decrease=_below(found.margin / 2 / step**2) if factor == 1 and step else Fraction(0),
            bound=_below(found.margin / 2 / self.spans[program.main] ** 2),
            _found_for=program,
        )


def _labelled(facts: list[Inequality], weights: np.ndarray) -> dict[str, Fraction]:
    return {fact.label: weight for fact, weight in zip(facts, weights, strict=True) if weight}


def _slack_at_rest(fact: Inequality, resting: np.ndarray) -> bool:
    return bool(fact.weights[0] > 0 and (fact.points @ resting).any())


def _below(value: float) -> Fraction:
    """`value`, rounded down to one digit."""
    power = Fraction(10) ** math.floor(math.log10(value))
    return max(1, math.floor(value / power)) * power


def _scaled(inequalities: list[Inequality], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.outer(sizes, sizes)
    forms = np.array([q.form(float) for q in inequalities]).reshape(-1, *scales.shape) * scales
    factors = np.array([power_of_ten(np.abs(form).max() or 1) for form in forms], object)
    return forms / factors.astype(float)[:, None, None], factors


def _packed(matrices: np.ndarray) -> np.ndarray:
    """Clarabel's order for a symmetric matrix."""
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, 2**0.5)
