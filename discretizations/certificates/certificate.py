"""A proof as a user holds it: plain numbers that can be printed, saved and checked again."""

import decimal
import numbers
from dataclasses import InitVar, dataclass, field, replace
from fractions import Fraction
from typing import cast

import numpy as np

from discretizations.certificates import layout, statements, writing
from discretizations.certificates.classes import Bounded, Class
from discretizations.certificates.exact_check import DecayClaim, ExactProof, Multipliers
from discretizations.certificates.growing import GrowingProgram
from discretizations.certificates.inequalities import matrix_of, square
from discretizations.certificates.programs import WINDOWS, Program
from discretizations.certificates.questions import ARGUMENTS, Question
from discretizations.certificates.ratios import Exact, Ratio, ratio
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.equations import Flow
from dynamics.forms.scalars import exact

Squares = tuple[tuple[Exact, tuple[Exact, ...]], ...]
_NO_PROOF = "This is no proof: its numbers do not pass the exact check."


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """A proof in exact arithmetic. Print it to read it, and `save` it for others to check.

    `statement` says what it proves, and `recheck()` verifies it anew.

    V = Σ P[i][j]·⟨wᵢ, wⱼ⟩, where w lists the held points and the operators' outputs over the next `window`
    steps, each minus its value at a solution; plus the functions' values there, weighted by `gaps`. Then
    V[k+1] + decrease·‖step‖² ≤ factor²·V[k], by `multipliers`; and V ≥ bound·‖x − x̄‖², by
    `bound_multipliers`. For a flow, V̇ + decrease·‖ẋ‖² ≤ 2·exponent·V, and `factor` is exp(exponent), rounded
    up. All numbers are fractions. On a saddle, x is (u, v), and P is 0 between points of different spaces.

    That of `decay` has a `quantity`. V then never rises, is at least the quantity times the time to the
    `power`, and starts at no more than `constant`·d², by `start_multipliers`. `squares` has the weight and
    the vector of each square that these three leave. A number may then be a ratio of polynomials; call it
    at a time.
    """

    scheme: Scheme | Flow
    A: Class | tuple[Class, ...]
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
    g: Class | None = None
    f_star: Class | None = None
    K: Bounded | None = None
    quantity: str | None = None
    power: int | None = None
    constant: Fraction | None = None
    start_multipliers: Multipliers = field(default_factory=dict)
    squares: tuple[Squares, ...] = ()
    _source: InitVar[ExactProof | None] = None  # `dataclasses.replace` drops it, as it must

    def __post_init__(self, _source: ExactProof | None) -> None:
        object.__setattr__(self, "_found", _source)

    def recheck(self) -> bool:
        """Whether the proof is valid. It runs and replays the method's code again, and needs no solver."""
        return _checked(self, None) is not None

    @property
    def statement(self) -> str:
        """Exactly what is proved."""
        proof = valid_proof(self)
        return statements.statement(proof) if proof else _NO_PROOF

    def __repr__(self) -> str:
        proof = valid_proof(self)
        return layout.as_text(writing.lines(proof, latex=False)) if proof else _NO_PROOF

    def latex(self, width: float = 345) -> str:
        """The theorem and its proof as LaTeX, for the body of a document that loads amsmath.

        Formulas are broken to fit a text of this `width`, in points, in type of 10 points. The default is
        that of the class `article`; one of its two columns has 229.
        """
        width = checks.number(width, "width", "positive")
        proof = valid_proof(self)
        if not proof:
            return rf"\text{{{_NO_PROOF}}}"
        return layout.as_latex(writing.lines(proof, latex=True), width)

    def _repr_latex_(self) -> str | None:
        proof = valid_proof(self)
        return proof and layout.for_jupyter(writing.lines(proof, latex=True))


def certificate_of(proof: ExactProof) -> Certificate:
    program = proof.program
    question = program.question
    count = len(program.arguments)
    P = matrix_of(proof.V, len(program.now))[:count, :count]
    certificate = Certificate(
        question.method,
        **question.classes,  # type: ignore[arg-type]
        window=program.window,
        P=tuple(map(tuple, P)),
        gaps=tuple(proof.gaps.values()),
        multipliers=cast(dict[str, Fraction], proof.multipliers),
        bound_multipliers=cast(dict[str, Fraction], proof.bound_multipliers),
        factor=factor_of(proof),
        exponent=proof.growth if question.is_flow else None,
        decrease=proof.decrease,
        bound=proof.bound,
        _source=proof,
    )
    if proof.decay is None:
        return certificate
    return replace(
        certificate,
        quantity=question.quantity,
        power=proof.decay.power,
        constant=proof.decay.constant,
        start_multipliers=proof.decay.start_multipliers,
        squares=tuple(tuple((s.weight, tuple(s.left)) for s in part) for part in proof.decay.squares),
        _source=proof,
    )


def factor_of(proof: ExactProof) -> Fraction:
    """A scheme's growth; or exp of a flow's, rounded up to seven digits, and to no less than 1e-300."""
    if not proof.program.question.is_flow:
        return proof.growth
    if not proof.growth:
        return Fraction(1)
    fine = decimal.Context(30, decimal.ROUND_CEILING)
    value = fine.exp(max(fine.divide(*proof.growth.as_integer_ratio()), decimal.Decimal(-690)))
    above = fine.next_plus(value)  # exp itself rounds to nearest
    return Fraction(decimal.Context(7, decimal.ROUND_CEILING).plus(above))


def valid_proof(certificate: Certificate) -> ExactProof | None:
    """A certificate's numbers on the method as it was read for the proof, if they pass the exact check."""
    return _checked(certificate, vars(certificate)["_found"])


def _checked(certificate: Certificate, found: ExactProof | None) -> ExactProof | None:
    try:
        proof = found or _parsed(certificate)
        if proof and proof.holds():
            return proof
    except Exception:  # whatever cannot be checked is no proof
        pass
    return None


def _parsed(certificate: Certificate) -> ExactProof | None:
    """Its fields, on the method as it reads now."""
    if certificate.window not in WINDOWS or not isinstance(certificate.window, numbers.Integral):
        return None
    classes = {name: getattr(certificate, name) for name in ARGUMENTS}
    question = Question(certificate.scheme, classes, certificate.quantity)
    program = (GrowingProgram if question.quantity else Program)(question, certificate.window)
    number = _in_time if question.quantity else _fraction
    P = certificate.P
    pairs = ((term.left.argmax(), term.right.argmax()) for term in program.entries())
    weights = [number(P[i][j]) * (1 + int(i != j)) for i, j in pairs if i < len(program.arguments)]
    weights += map(number, certificate.gaps)
    proof = ExactProof(
        program,
        [entry._replace(weight=w) for entry, w in zip(program.entries(), weights, strict=True) if w],
        {label: number(weight) for label, weight in certificate.multipliers.items()},
        {label: number(weight) for label, weight in certificate.bound_multipliers.items()},
        _fraction(certificate.exponent if question.is_flow else certificate.factor),
        _fraction(certificate.decrease),
        _fraction(certificate.bound),
        _decay_claim(certificate) if question.quantity else None,
    )
    # No field may say more than those that were read.
    meant = certificate_of(proof)
    given = tuple(tuple(map(number, row)) for row in P), _fraction(certificate.factor)
    if given != (meant.P, meant.factor) or (certificate.exponent is not None and not question.is_flow):
        return None
    of_decay = ("quantity", "power", "constant", "start_multipliers", "squares")
    if any(getattr(certificate, name) != getattr(meant, name) for name in of_decay):
        return None
    return proof


def _decay_claim(certificate: Certificate) -> DecayClaim:
    return DecayClaim(
        checks.count(certificate.power or 0, "power"),
        _fraction(certificate.constant),
        {label: _in_time(weight) for label, weight in certificate.start_multipliers.items()},
        [
            [square(np.array([*map(_in_time, row)]), _in_time(weight)) for weight, row in part]
            for part in certificate.squares
        ],
    )


def _in_time(value: Exact) -> Exact:
    if isinstance(value, Ratio):
        return ratio(tuple(map(_fraction, value.above)), tuple(map(_fraction, value.below)))
    return _fraction(value)


def _fraction(value: Fraction | None) -> Fraction:
    """The number as the statement prints it. Text that spells a number is not one."""
    checks.instance(value, numbers.Real, "Each number of a certificate", "a fraction")
    assert value is not None
    return exact(value)
