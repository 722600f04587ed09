"""Does it converge, up to which step, and how fast?"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from discretizations.certificates import prover
from discretizations.certificates.certificate import WINDOWS, Certificate, exact_title, program_of
from discretizations.certificates.classes import Monotone
from discretizations.certificates.counterexamples import Example, Search
from discretizations.certificates.programs import NotStationary, Program
from discretizations.certificates.prover import Prover
from discretizations.certificates.records import FIXED_PARAMETERS, Question, regions
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.staging import is_eager
from dynamics.formulas.scalars import written

_ANY = Monotone()


@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """`status` is "proved" with a `certificate`, "refuted" with a `counterexample`, or "undecided"."""

    status: str
    reason: str
    certificate: Certificate | None = None
    counterexample: Example | None = None

    def __repr__(self) -> str:
        return f"{self.status}: {self.reason}"

    def __bool__(self) -> bool:
        raise TypeError('A verdict has three outcomes; test verdict.status == "proved".')


@dataclass(frozen=True, repr=False, eq=False)
class StepLimit:
    """Convergence is proved at λ = `lower` (0 if nowhere), and refuted at `upper` (inf if nowhere)."""

    lower: float
    upper: float
    certificate: Certificate | None
    counterexample: Example | None

    def __repr__(self) -> str:
        proved = f"proved at λ = {written(self.lower)}" if self.certificate else "proved at no λ tried"
        refuted = f"λ = {written(self.upper)}" if self.counterexample else "no λ tried"
        return f"{proved}; refuted at {refuted}{_provided(self.certificate)}"


@dataclass(frozen=True, repr=False, eq=False)
class Rate:
    """The worst factor per step is at least `lower`, by `example`, and at most `upper`, by `certificate`."""

    lower: float
    upper: float
    certificate: Certificate | None
    example: Example

    def __repr__(self) -> str:
        upper = f"at most {written(self.upper)} (proved)" if self.certificate else "no upper bound was proved"
        lower = math.floor(self.lower * 1e7 + 1e-6) / 1e7
        bracket = f"at least {lower} (attained), {upper}"
        return f"worst-case factor per step: {bracket}{_provided(self.certificate)}"


def _provided(certificate: Certificate | None) -> str:
    assumed = program_of(certificate).question.assumptions if certificate else []
    return f"; the proof assumes that {', and that '.join(assumed)}" if assumed else ""


def _asked(scheme: Scheme, *classes: Monotone, replayed: bool = True) -> Question:
    if not is_eager():
        raise ValueError(FIXED_PARAMETERS)
    question = Question(scheme, classes, replayed)
    prover.solver()
    return question


def _proof(question: Question, windows: Iterable[int]) -> Certificate | None:
    return next(filter(None, (Prover(Program(question, window)).prove() for window in windows)), None)


def certify(scheme: Scheme, A: Monotone = _ANY, B: Monotone = _ANY) -> Verdict:
    """Prove or refute that a scheme converges on every solvable problem with A and B in these classes.

    "proved" comes with a quadratic Lyapunov function, verified in exact arithmetic. "refuted" comes with a
    linear problem in the plane, checked exactly and by running it. Neither search is complete, so the answer
    may be "undecided". A float stands for the short fraction that rounds to it, such as 1/3 or 3/10.
    """
    question, windows, certificate = _asked(scheme, A, B), WINDOWS[1:], None
    reason = "No quadratic Lyapunov function was found from inequalities between pairs of points"
    try:
        certificate = _proof(question, WINDOWS[:1])
    except NotStationary as cause:
        windows, reason = (), f"{scheme.name} cannot be proved, because {cause}"
    if not certificate and (example := Search(question).counterexample()):
        reason = f"{exact_title(question)} fails on a problem in these classes.\n{example}"
        return Verdict("refuted", reason, counterexample=example)
    if certificate := certificate or _proof(question, windows):
        return Verdict("proved", certificate.statement, certificate)
    return Verdict("undecided", f"{reason}; and no scaled rotation makes it cycle or diverge.")


def _boundary(
    passes: Callable[[float], bool | Certificate | None], good: float, bad: float, width: float, digits: int
) -> float:
    """Bisect, on short decimals, for the last value that passes."""
    while abs(good - bad) > width and (middle := float(f"{(good + bad) / 2:.{digits}g}")) not in (good, bad):
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good


def step_limit(family: Callable[[float], Scheme], A: Monotone = _ANY, B: Monotone = _ANY) -> StepLimit:
    """Bracket the step at which `family(lam)`, such as `methods.shadow_dr`, stops converging.

    λL is searched from 0.0005 to 1000. Each end is a verdict at that one λ; that the steps below `lower`
    converge too is usual, and is not proved.
    """
    checks.instance(family, Callable, "family", "a function from λ to a scheme, such as methods.shadow_dr")
    known, member = list(regions((A, B)).values()), functools.cache(family)

    @functools.cache
    def asked(lam: float, replayed: bool = False) -> Question:
        return _asked(member(lam), A, B, replayed=replayed)

    scales = [c.radius for c in reversed(known)] + [c.mu for c in reversed(known)]
    unit = 1 / next((v for v in scales if 0 < v < np.inf), 1.0)
    asked(unit, replayed=True)
    grid = [float(f"{unit * v:.6g}") for v in (5e-4, 0.01, 0.1, 0.3, 1, 3, 10, 100, 1000)]

    def diverges(lam: float) -> bool:
        return Search(asked(lam)).diverges()

    upper, example = np.inf, None
    if coarse := next(filter(diverges, grid), None):
        below = max((lam for lam in grid if lam < coarse), default=coarse)
        edge = _boundary(diverges, coarse, below, 5e-5 * min(coarse, 3 * unit), 6)
        for lam in (edge, float(f"{1.0002 * edge:.6g}"), coarse):
            if example := Search(asked(lam, replayed=True)).counterexample():
                upper = lam
                break

    @functools.cache
    def proved(lam: float) -> Certificate | None:
        try:
            return _proof(asked(lam), WINDOWS[:2])
        except NotStationary:
            return None

    nearest = [float(f"{upper - 2e-4 * min(upper, 3 * unit):.6g}")] if example else []
    trials = nearest + [lam for lam in reversed(grid) if lam < upper]
    lower = next(filter(proved, trials), 0.0)
    if lower and lower != trials[0]:
        lower = _boundary(proved, lower, trials[trials.index(lower) - 1], 3e-4 * max(lower, unit), 6)
    if lower:
        asked(lower, replayed=True)
    return StepLimit(lower, upper, proved(lower) if lower else None, example)


def rate(scheme: Scheme, A: Monotone = _ANY, B: Monotone = _ANY) -> Rate:
    """Bracket the worst factor ρ by which the distance to a solution shrinks per step, in the long run.

    `lower` is attained on a linear problem, and `upper` is proved in exact arithmetic: ‖x_k − x̄‖ ≤ Cρᵏ. The
    factor is on the distance, not its square. It is 1 or more unless some operator is strongly monotone.
    """
    question = _asked(scheme, A, B)
    example = Search(question).slowest()
    lower, best = example.growth, None
    for window in WINDOWS[:2]:
        try:
            found = _least_factor(Prover(Program(question, window)), lower, best)
        except NotStationary:
            break
        best = found or best
        if best and best.factor - lower < 5e-5:
            break
    return Rate(lower, float(best.factor) if best else np.inf, best, example)


def _least_factor(search: Prover, lower: float, best: Certificate | None) -> Certificate | None:
    """A proof of a factor as near to `lower` as can be had, if it beats the `best` so far."""
    known = float(best.factor) if best else None

    def rounded_up(factor: float) -> Fraction:
        return Fraction(math.ceil(factor * 1e7), 10**7)

    def first_proof(factors: list[Fraction]) -> Certificate | None:
        useful = (factor for factor in sorted(factors) if known is None or factor < known)
        return next(filter(None, map(search.prove, useful)), None)

    def just_above(factor: float) -> list[Fraction]:
        near = [rounded_up(factor + room * max(1, factor)) for room in (2e-6, 3e-5)]
        return [*near, Fraction(1)] if lower - 1e-12 <= 1 <= near[-1] else near

    def promising(factor: float) -> bool:
        return search.promising(rounded_up(factor))

    if found := first_proof(just_above(lower)):
        return found
    if not (top := known or next(filter(promising, (lower + room for room in (0.01, 0.3, 10))), None)):
        return None
    edge = _boundary(promising, top, lower, 2e-6, 8)
    factors = [*just_above(edge), rounded_up(edge + 1e-3), rounded_up(top)]
    return first_proof([*factors, Fraction(1)] if lower <= 1 < edge else factors)
