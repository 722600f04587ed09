"""Does it converge, up to which step, and how fast?"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from discretizations.certificates import prover
from discretizations.certificates.certificate import WINDOWS, Certificate, exact_title
from discretizations.certificates.classes import Monotone
from discretizations.certificates.counterexamples import Example, Search
from discretizations.certificates.programs import NotStationary
from discretizations.certificates.prover import Prover
from discretizations.certificates.records import FIXED_PARAMETERS, admit, assumptions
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
        return (
            f"worst-case factor per step: at least {lower} (attained), {upper}{_provided(self.certificate)}"
        )


def _provided(certificate: Certificate | None) -> str:
    assumed = assumptions(certificate.scheme, certificate.A, certificate.B) if certificate else []
    return f"; the proof assumes that {', and that '.join(assumed)}" if assumed else ""


def _admit(scheme: Scheme, A: Monotone, B: Monotone, replayed: bool = True) -> None:
    if not is_eager():
        raise ValueError(FIXED_PARAMETERS)
    admit(scheme, A, B, replayed)
    prover.solver()


def _proof(scheme: Scheme, A: Monotone, B: Monotone, windows: Any = WINDOWS) -> Certificate | None:
    return next(filter(None, (Prover(scheme, A, B, window).prove() for window in windows)), None)


def certify(scheme: Scheme, A: Monotone = _ANY, B: Monotone = _ANY) -> Verdict:
    """Prove or refute that a scheme converges on every solvable problem with A and B in these classes.

    "proved" comes with a quadratic Lyapunov function, verified in exact arithmetic. "refuted" comes with a
    linear problem in the plane, checked exactly and by running it. Neither search is complete, so the answer
    may be "undecided". A float stands for the short fraction that rounds to it, such as 1/3 or 3/10.
    """
    _admit(scheme, A, B)
    windows, certificate = WINDOWS[1:], None
    reason = "No quadratic Lyapunov function was found from inequalities between pairs of points"
    try:
        certificate = _proof(scheme, A, B, WINDOWS[:1])
    except NotStationary as cause:
        windows, reason = (), f"{scheme.name} cannot be proved, because {cause}"
    if not certificate and (example := Search(scheme, A, B).counterexample()):
        return Verdict(
            "refuted", f"{exact_title(scheme)} fails on a problem in these classes.\n{example}", None, example
        )
    if certificate := certificate or _proof(scheme, A, B, windows):
        return Verdict("proved", certificate.statement, certificate)
    return Verdict("undecided", f"{reason}; and no scaled rotation makes it cycle or diverge.")


def _boundary(passes: Callable[[float], Any], good: float, bad: float, width: float, digits: int) -> float:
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
    for name, members in dict(A=A, B=B).items():
        checks.instance(members, Monotone, name, "a class of operators, such as Monotone(lipschitz=1)")

    @functools.cache
    def member(lam: float) -> Scheme:
        _admit(scheme := family(lam), A, B, replayed=False)
        return scheme

    unit = 1 / next((v for v in (B._radius, A._radius, B.mu, A.mu) if 0 < v < np.inf), 1.0)
    _admit(member(unit), A, B)
    grid = [float(f"{unit * v:.6g}") for v in (5e-4, 0.01, 0.1, 0.3, 1, 3, 10, 100, 1000)]

    def diverges(lam: float) -> bool:
        return Search(member(lam), A, B).diverges()

    upper, example = next(filter(diverges, grid), np.inf), None
    if upper < np.inf:
        coarse = upper
        if below := [lam for lam in grid if lam < upper]:
            upper = _boundary(diverges, upper, below[-1], 5e-5 * min(upper, 3 * unit), 6)
        for lam in (upper, float(f"{1.0002 * upper:.6g}"), coarse):
            _admit(member(lam), A, B)
            if example := Search(member(lam), A, B).counterexample():
                upper = lam
                break
    upper = upper if example else np.inf
    proofs: dict[float, Certificate | None] = {}

    def proved(lam: float) -> bool:
        try:
            proofs[lam] = _proof(member(lam), A, B, WINDOWS[:2])
        except NotStationary:
            return False
        return proofs[lam] is not None

    nearest = [float(f"{upper - 2e-4 * min(upper, 3 * unit):.6g}")] if example else []
    trials = nearest + [lam for lam in reversed(grid) if lam < upper]
    lower = next(filter(proved, trials), 0.0)
    if lower and lower != trials[0]:
        lower = _boundary(proved, lower, trials[trials.index(lower) - 1], 3e-4 * max(lower, unit), 6)
    if lower:
        _admit(member(lower), A, B)
    return StepLimit(lower, upper, proofs.get(lower), example)


def rate(scheme: Scheme, A: Monotone = _ANY, B: Monotone = _ANY) -> Rate:
    """Bracket the worst factor ρ by which the distance to a solution shrinks per step, in the long run.

    `lower` is attained on a linear problem, and `upper` is proved in exact arithmetic: ‖x_k − x̄‖ ≤ Cρᵏ. The
    factor is on the distance, not its square. It is 1 or more unless some operator is strongly monotone.
    """
    _admit(scheme, A, B)
    example = Search(scheme, A, B).slowest()
    lower, best = example.growth, None
    for window in WINDOWS[:2]:
        try:
            found = _least_factor(Prover(scheme, A, B, window), lower, float(best.factor) if best else None)
        except NotStationary:
            break
        best = found or best
        if best and best.factor - lower < 5e-5:
            break
    return Rate(lower, float(best.factor) if best else np.inf, best, example)


def _least_factor(search: Prover, lower: float, known: float | None) -> Certificate | None:
    """A proof of a factor as near to `lower` as can be had, if it beats the one known."""

    def rounded_up(factor: float) -> Fraction:
        return Fraction(math.ceil(factor * 1e7), 10**7)

    def first_proof(factors: Any) -> Certificate | None:
        useful = (factor for factor in factors if known is None or factor < known)
        return next(filter(None, map(search.prove, useful)), None)

    def just_above(factor: float) -> list[Fraction]:
        near = [rounded_up(factor + room * max(1, factor)) for room in (2e-6, 3e-5)]
        return sorted(near + [Fraction(1)] * (lower - 1e-12 <= 1 <= near[-1]))

    def promising(factor: float) -> bool:
        return search.promising(rounded_up(factor))

    if found := first_proof(just_above(lower)):
        return found
    top = known or next(filter(promising, (lower + room for room in (0.01, 0.3, 10))), None)
    if top is None:
        return None
    edge = _boundary(promising, top, lower, 2e-6, 8)
    return first_proof(
        sorted(
            [
                *just_above(edge),
                rounded_up(edge + 1e-3),
                rounded_up(top),
                *[Fraction(1)] * (lower <= 1 < edge),
            ]
        )
    )
