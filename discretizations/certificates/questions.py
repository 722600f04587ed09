"""Does it converge, up to which step, and how fast?"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np

from discretizations.certificates.answers import Rate, StepLimit, Verdict
from discretizations.certificates.certificate import Certificate, growth_of
from discretizations.certificates.classes import Class, Monotone
from discretizations.certificates.counterexamples import Search
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.programs import WINDOWS, Program
from discretizations.certificates.prover import Prover
from discretizations.certificates.records import FIXED_PARAMETERS, OUT_OF_RANGE, Question, regions
from discretizations.certificates.statements import exact_title
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.staging import is_eager
from dynamics.equations import Flow

_ANY = Monotone()


@contextlib.contextmanager
def _refusing_overflow() -> Iterator[None]:
    try:
        with np.errstate(over="raise"):
            yield
    except (OverflowError, FloatingPointError):
        raise ValueError(f"The numbers of this question overflow. {OUT_OF_RANGE}") from None


def _asked(method: Scheme | Flow, *classes: Class | None, replayed: bool = True) -> Question:
    if not is_eager():
        raise ValueError(FIXED_PARAMETERS)
    return Question(method, classes, replayed)


def _proof(question: Question, windows: Iterable[int]) -> Certificate | None:
    return next(filter(None, (Prover(Program(question, window)).prove() for window in windows)), None)


def _searched(question: Question) -> tuple[int, ...]:
    """The windows for a search of many programs. The last is dear, and adds little for monotone schemes."""
    functions = any(region.symmetric and region.slope is None for region in question.regions.values())
    return WINDOWS if functions or question.is_flow else WINDOWS[:2]


@_refusing_overflow()
def proof(method: Scheme | Flow, A: Class, B: Class, C: Class | None = None) -> Certificate | None:
    """A certificate of convergence, if one is found. No counterexample is sought."""
    try:
        return _proof(_asked(method, A, B, C), WINDOWS)
    except NotStationary as cause:
        raise ValueError(f"It cannot be proved, because {cause}.") from None


@_refusing_overflow()
def certify(scheme: Scheme | Flow, A: Class = _ANY, B: Class = _ANY, C: Class | None = None) -> Verdict:
    """Prove or refute that a scheme, or a flow, converges on every solvable problem in these classes.

    "proved" comes with a Lyapunov function, verified in exact arithmetic. "refuted" comes with a linear
    problem in the plane, checked exactly and by running it. Neither search is complete, so the answer may
    be "undecided". A float stands for the short fraction that rounds to it, such as 1/3 or 3/10.

    A method that never uses A is judged for A = 0, one that never uses B for B = 0, and one that takes C for
    C = 0, unless you give that operator a class. A proof for a flow is about the trajectories that exist, and
    does not show that any does.
    """
    question, windows, certificate = _asked(scheme, A, B, C), WINDOWS[1:], None
    reason = "No quadratic Lyapunov function was found from inequalities between pairs of points"
    try:
        certificate = _proof(question, WINDOWS[:1])
    except NotStationary as cause:
        windows, reason = (), f"{scheme.name} cannot be proved, because {cause}"
    search = Search(question)
    if not certificate and (example := search.counterexample()):
        meant = ", with the round-off in its constants undone," if question.moved else ""
        reason = f"{exact_title(question)}{meant} fails on a problem in these classes.\n{example}"
        return Verdict("refuted", reason, counterexample=example)
    if certificate := certificate or _proof(question, windows):
        return Verdict("proved", _found=certificate)
    seen = "no linear problem in the classes was seen to make it fail."
    if search.refusal:
        seen = f"a linear problem fails in exact arithmetic, but no run confirms it. {search.refusal}"
    return Verdict("undecided", f"{reason}; and {seen}")


def _boundary(
    passes: Callable[[float], bool | Certificate | None], good: float, bad: float, width: float, digits: int
) -> float:
    """Bisect, on short decimals, for the last value that passes."""
    while abs(good - bad) > width and (middle := float(f"{(good + bad) / 2:.{digits}g}")) not in (good, bad):
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good


@_refusing_overflow()
def step_limit(
    family: Callable[[float], Scheme | Flow], A: Class = _ANY, B: Class = _ANY, C: Class | None = None
) -> StepLimit:
    """Bracket the step at which `family(lam)`, such as `methods.shadow_dr` or `TsengFlow`, stops converging.

    λL is searched from 0.0005 to 1000. Each end is a verdict at that one λ; that the steps below `lower`
    converge too is usual, and is not proved.
    """
    checks.instance(
        family, Callable, "family", "a function from λ to a scheme or a flow, such as methods.shadow_dr"
    )
    known, member = list(regions((A, B, C)).values()), functools.cache(family)

    @functools.cache
    def asked(lam: float, replayed: bool = False) -> Question:
        return _asked(member(lam), A, B, C, replayed=replayed)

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
            return _proof(asked(lam), _searched(asked(lam)))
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


@_refusing_overflow()
def rate(scheme: Scheme | Flow, A: Class = _ANY, B: Class = _ANY, C: Class | None = None) -> Rate:
    """Bracket the worst factor ρ by which the distance to a solution shrinks, in the long run.

    It is per step for a scheme, and per unit of time for a flow. `lower` is attained on a linear problem, and
    `upper` is proved in exact arithmetic: ‖x_k − x̄‖ ≤ Cρᵏ, or ‖x(t) − x̄‖ ≤ Cρᵗ. The factor is on the
    distance, not its square. It is 1 or more unless some operator is strongly monotone.
    """
    question = _asked(scheme, A, B, C)
    example, best = Search(question).slowest(), None
    lower = example.growth if example.exponent is None else example.exponent
    for window in _searched(question):
        try:
            found = _least_growth(Prover(Program(question, window)), lower, best)
        except NotStationary:
            break
        best = found or best
        if best and growth_of(best) - lower < 5e-5 * question.speed:
            break
    upper = float(best.factor) if best else np.inf
    return Rate(example.growth, upper, best, example)


def _least_growth(search: Prover, lower: float, best: Certificate | None) -> Certificate | None:
    """A proof of a factor or an exponent as near to `lower` as can be had, if it beats the `best` so far."""
    known, question = float(growth_of(best)) if best else None, search.program.question
    neutral, unit = question.neutral, float(question.speed)

    def rounded_up(growth: float) -> Fraction:
        return Fraction(math.ceil(growth / unit * 1e7), 10**7) * question.speed

    def first_proof(growths: list[Fraction]) -> Certificate | None:
        useful = (growth for growth in sorted(growths) if known is None or growth < known - 1e-5 * unit)
        return next(filter(None, map(search.prove, useful)), None)

    def just_above(growth: float) -> list[Fraction]:
        near = [rounded_up(growth + room * max(unit, abs(growth))) for room in (2e-6, 3e-5)]
        return [*near, neutral] if lower - 1e-12 * unit <= neutral <= near[-1] else near

    def promising(growth: float) -> bool:
        return search.promising(rounded_up(growth))

    if found := first_proof(just_above(lower)):
        return found
    tops = [lower + room * unit for room in (0.01, 0.3, 10)] if known is None else [known - 1e-5 * unit]
    if (top := next(filter(promising, tops), None)) is None:
        return None
    edge = _boundary(promising, top, lower, 2e-6 * unit, 8)
    growths = [*just_above(edge), rounded_up(edge + 1e-3 * unit), rounded_up(top)]
    return first_proof([*growths, neutral] if lower <= neutral < edge else growths)
