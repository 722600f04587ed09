"""A Lyapunov function with its multipliers, and the exact check that makes it a proof."""

import decimal
import itertools
import numbers
import textwrap
from dataclasses import InitVar, dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.linalg

from discretizations.certificates import rational, statements
from discretizations.certificates.classes import Class
from discretizations.certificates.inequalities import Inequality, Term, form, scaled
from discretizations.certificates.programs import WINDOWS, Program
from discretizations.certificates.records import Question
from discretizations.certificates.writing import Numbers, written_proof
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.equations import Flow
from dynamics.forms.printing import tex_text
from dynamics.forms.scalars import exact

_NO_PROOF = "This is no proof: its numbers do not pass the exact check."


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """A proof in exact arithmetic. Print it to read it, and `save` it for others to check.

    `statement` says what it proves, and `recheck()` verifies it anew.

    V = Σ P[i][j]·⟨wᵢ, wⱼ⟩, where w lists the held points and the operators' outputs over the next `window`
    steps, each minus its value at a solution; plus the functions' values there, weighted by `gaps`. Then
    V[k+1] + decrease·‖step‖² ≤ factor²·V[k], by `multipliers`; and V ≥ bound·‖x − x̄‖², by
    `bound_multipliers`. For a flow, V̇ + decrease·‖ẋ‖² ≤ 2·exponent·V, and `factor` is exp(exponent), rounded
    up. All numbers are fractions.
    """

    scheme: Scheme | Flow
    A: Class
    B: Class
    window: int
    P: tuple[tuple[Fraction, ...], ...]
    multipliers: dict[str, Fraction]
    bound_multipliers: dict[str, Fraction]
    factor: Fraction
    decrease: Fraction
    bound: Fraction
    C: Class | None = None
    gaps: tuple[Fraction, ...] = ()
    exponent: Fraction | None = None
    _found_for: InitVar[Program | None] = None  # `dataclasses.replace` drops it, as it must
    _shapes: InitVar[tuple[Term, ...]] = ()  # terms in which V is short

    def __post_init__(self, _found_for: Program | None, _shapes: tuple[Term, ...]) -> None:
        object.__setattr__(self, "_hints", _shapes)
        if _found_for is not None:
            object.__setattr__(self, "_program", _found_for)

    def recheck(self) -> bool:
        """Whether the proof is valid. It runs and replays the method's code again, and needs no solver."""
        try:
            return proves(self, self._read())
        except Exception:  # whatever cannot be checked is no proof
            return False

    def _read(self) -> Program:
        if self.window not in WINDOWS:
            raise ValueError(f"window must be one of {WINDOWS}.")
        return Program(Question(self.scheme, (self.A, self.B, self.C)), self.window)

    @cached_property
    def _program(self) -> Program:
        return self._read()

    @property
    def statement(self) -> str:
        """Exactly what is proved."""
        if not is_valid(self):
            return _NO_PROOF
        return statements.statement(self._program, growth_of(self), self.decrease, self.bound, self.gaps)

    def _written(self, latex: bool) -> str:
        weights = self.multipliers, self.bound_multipliers
        constants = map(exact, (growth_of(self), self.decrease, self.bound))
        return written_proof(self._program, Numbers(terms_of(self), *weights, *constants), latex)

    def __repr__(self) -> str:
        if not is_valid(self):
            return _NO_PROOF
        return f"{textwrap.fill(self.statement, 110)}\n\n{self._written(latex=False)}"

    def latex(self) -> str:
        """The proof as LaTeX for a display: the method, V, and the identities that bound it and its fall."""
        return self._written(latex=True) if is_valid(self) else rf"\text{{{_NO_PROOF}}}"

    def _repr_latex_(self) -> str | None:
        if not is_valid(self):
            return None
        lines = statements.heading(self._program.question)
        title = r" \\ ".join(rf"\mathrm{{{tex_text(line)}}}" for line in lines)
        return rf"$\begin{{array}}{{l}} {title} \\[1ex] {self.latex()} \end{{array}}$"


def program_of(certificate: Certificate) -> Program:
    """The scheme's steps as they were recorded for the proof."""
    return certificate._program


def terms_of(certificate: Certificate) -> list[Term]:
    """V as a short sum, on the rows of its program's `now`."""
    V = _matrix(certificate)
    plain = itertools.combinations_with_replacement(rational.identity(len(V)), 2)
    shapes = [*vars(certificate)["_hints"], *(Term(Fraction(1), u, v) for u, v in plain)]
    weights = rational.solve(np.array([form([term], len(V)).ravel() for term in shapes]).T, V.ravel())
    assert weights is not None  # the plain products span the symmetric matrices
    return [t._replace(weight=w * t.weight) for w, t in zip(weights, shapes, strict=True) if w]


def is_valid(certificate: Certificate) -> bool:
    try:
        return proves(certificate, certificate._program)
    except Exception:  # whatever cannot be checked is no proof
        return False


def growth_of(certificate: Certificate) -> Fraction:
    """A scheme's factor, or a flow's exponent."""
    return certificate.factor if certificate.exponent is None else certificate.exponent


def factor_of(exponent: Fraction) -> Fraction:
    """exp(exponent), rounded up to seven digits, and to no less than 1e-300."""
    if not exponent:
        return Fraction(1)
    fine, coarse = (decimal.Context(digits, decimal.ROUND_CEILING) for digits in (30, 7))
    value = fine.exp(max(fine.divide(exponent.numerator, exponent.denominator), decimal.Decimal(-690)))
    return Fraction(coarse.plus(fine.next_plus(value)))  # exp itself rounds to nearest


def proves(certificate: Certificate, program: Program) -> bool:
    """The exact check. No other code is trusted with a proof's numbers."""
    question, vectors, d = program.question, len(program.arguments), len(program.now)
    V, growth = _matrix(certificate), _fraction(growth_of(certificate))
    factor, decrease, bound = map(_fraction, (certificate.factor, certificate.decrease, certificate.bound))
    if (
        V.shape != (d, d)
        or len(certificate.gaps) != d - vectors
        or len(certificate.P) != vectors
        or (V != V.T).any()
    ):
        return False
    if question.is_flow == (certificate.exponent is None) or (
        question.is_flow and factor != factor_of(growth)
    ):
        return False
    assumed = _combined(program.facts, certificate.multipliers)
    bounding = _combined(program.bounds, certificate.bound_multipliers)
    if assumed is None or bounding is None or min(factor, bound) <= 0 or decrease < 0:
        return False
    excess = V - form(bounding, d)
    excess[program.main, program.main] -= bound
    if _rank(excess, vectors) != vectors:
        return False
    step = [Term(decrease, row, row) for row in program.step]
    slack = form(program.fall_of(growth, V) + scaled(Fraction(-1), assumed + step), program.size)
    if (rank := _rank(slack, program.count)) is None:
        return False
    if growth != question.neutral:
        return True
    # Without a rate, convergence follows only if nothing but a run at rest leaves no slack.
    at_rest = not rational.product(slack, program.resting).any()
    return program.settles and decrease > 0 and at_rest and rank + program.resting.shape[1] == program.count


def _matrix(certificate: Certificate) -> np.ndarray:
    """V, on its vectors and then on the gaps."""
    P = rational.array([[_fraction(entry) for entry in row] for row in certificate.P])
    gaps = np.diag(rational.array([*map(_fraction, certificate.gaps)]))
    return rational.array(scipy.linalg.block_diag(P, gaps))


def _rank(matrix: np.ndarray, count: int) -> int | None:
    """The rank on the first Gram vectors, if the whole is positive semidefinite. Gaps are on its diagonal."""
    return (
        None if (matrix.diagonal()[count:] < 0).any() else rational.semidefinite_rank(matrix[:count, :count])
    )


def _combined(inequalities: list[Inequality], multipliers: dict[str, Fraction]) -> list[Term] | None:
    """The weighted sum of known inequalities, or None if a weight is negative or has no inequality."""
    known = {inequality.label: inequality for inequality in inequalities}
    if not set(multipliers) <= set(known) or any(weight < 0 for weight in multipliers.values()):
        return None
    return [term for label, w in multipliers.items() for term in scaled(_fraction(w), known[label].terms)]


def _fraction(value: Fraction) -> Fraction:
    """The number as the statement prints it. Text that spells a number is not one."""
    checks.instance(value, numbers.Real, "Each number of a certificate", "a fraction")
    return exact(value)
