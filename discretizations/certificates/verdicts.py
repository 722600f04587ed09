"""Does it converge, up to which step, and how fast?"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates.answers import Rate, StepLimit, Verdict
from discretizations.certificates.certificate import factor_of
from discretizations.certificates.classes import Bounded, Class, Monotone
from discretizations.certificates.counterexamples import WorstCase
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.examples import Example
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.programs import WINDOWS, Program
from discretizations.certificates.prover import Prover
from discretizations.certificates.questions import OUT_OF_RANGE, Classes, Question, regions_of, typical_size
from discretizations.certificates.rational import power_of_ten
from discretizations.certificates.statements import exact_title
from discretizations.certificates.tabulation import FIXED_PARAMETERS
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.staging import is_eager
from dynamics.equations import Flow

_ANY = Monotone()


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Refuse a search under a JAX transformation, or one that overflows."""
    if not is_eager():
        raise ValueError(FIXED_PARAMETERS)
    try:
        with np.errstate(over="raise"):
            yield
    except (OverflowError, FloatingPointError):
        raise ValueError(f"The numbers of this question overflow. {OUT_OF_RANGE}") from None


@searching()
def convergence(question: Question, windows: Iterable[int] = WINDOWS) -> ExactProof | None:
    """A proof of convergence, if one is found. It may raise `NotStationary`."""
    for window in windows:
        if proof := Prover(Program(question, window)).prove():
            return proof
    return None


def _cheap_windows(question: Question) -> tuple[int, ...]:
    """The windows for a search of many programs. The last is dear, and adds little for monotone schemes."""
    if question.is_flow or any(region.has_gaps for region in question.regions.values()):
        return WINDOWS
    return WINDOWS[:2]


@searching()
def certify(
    scheme: Scheme | Flow,
    A: Class | Sequence[Class] = _ANY,
    B: Class = _ANY,
    C: Class | None = None,
    *,
    g: Class | None = None,
    f_star: Class | None = None,
    K: Bounded | None = None,
) -> Verdict:
    """Prove or refute that a scheme, or a flow, converges on every solvable problem in these classes.

    "proved" comes with a Lyapunov function, verified in exact arithmetic. "refuted" comes with a linear
    problem in the plane, checked exactly and by running it. Neither search is complete, so the answer may
    be "undecided". A float stands for the short fraction that rounds to it, such as 1/3 or 3/10.

    A method that never uses A is judged for A = 0, one that never uses B for B = 0, and one that takes C for
    C = 0, unless you give that operator a class. A proof for a flow is about the trajectories that exist, and
    does not show that any does.

    A primal-dual method takes `K=Bounded(norm)`, and `g` and `f_star`, which default to `Convex()`, in place
    of A and B. A method on a list of operators takes a list of classes as A, and is judged for that length.
    """
    question = Question(scheme, dict(A=A, B=B, C=C, g=g, f_star=f_star, K=K))
    windows = WINDOWS[1:]
    unproved = "No quadratic Lyapunov function was found from inequalities between pairs of points"
    try:
        if proof := convergence(question, WINDOWS[:1]):
            return Verdict("proved", _proof=proof)
    except NotStationary as cause:
        windows = ()
        unproved = f"{scheme.name} cannot be proved, because {cause}"
    search = WorstCase(question)
    if example := search.counterexample():
        title = exact_title(question)
        if question.moved:
            title += ", with the round-off in its constants undone,"
        return Verdict("refuted", f"{title} fails on a problem in these classes.\n{example}", None, example)
    if proof := convergence(question, windows) or _contraction(question, search):
        return Verdict("proved", _proof=proof)
    return Verdict("undecided", f"{unproved}; and {search.outcome}")


def _contraction(question: Question, search: WorstCase) -> ExactProof | None:
    """Convergence by a rate, for a method whose speed no V bounds. The rate is round, if it can be."""
    best = None
    if any(region.mu for region in question.regions.values()):
        with contextlib.suppress(ValueError):  # no problem in the classes has a run
            best = _fastest(question, search.slowest())
    if best is None or best.growth >= question.neutral:
        return None
    modest = question.neutral - power_of_ten((question.neutral - best.growth) / 4)
    return Prover(best.program, modest).prove() or best


def _short(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _last_to_pass(
    passes: Callable[[float], bool | ExactProof | None],
    good: float,
    bad: float,
    width: float,
    digits: int = 6,
) -> float:
    """A bisection on short decimals."""
    while abs(good - bad) > width:
        middle = _short((good + bad) / 2, digits)
        if middle in (good, bad):
            break
        if passes(middle):
            good = middle
        else:
            bad = middle
    return good


@searching()
def step_limit(
    family: Callable[[float], Scheme | Flow],
    A: Class | Sequence[Class] = _ANY,
    B: Class = _ANY,
    C: Class | None = None,
    *,
    g: Class | None = None,
    f_star: Class | None = None,
    K: Bounded | None = None,
) -> StepLimit:
    """Bracket the step at which `family(lam)`, such as `methods.shadow_dr` or `TsengFlow`, stops converging.

    λL is searched from 0.0005 to 1000. Each end is a verdict at that one λ; that the steps below `lower`
    converge too is usual, and is not proved. For a primal-dual method, let the family set both steps, as
    `lambda lam: methods.pdhg(lam, 1)` does.
    """
    checks.instance(
        family, Callable, "family", "a function from λ to a scheme or a flow, such as methods.shadow_dr"
    )
    classes: Classes = dict(A=A, B=B, C=C, g=g, f_star=f_star, K=K)

    @functools.cache
    def asked(lam: float) -> Question:
        return Question(family(lam), classes)

    def diverges(lam: float) -> bool:
        return WorstCase(asked(lam)).seems_to_diverge()

    @functools.cache
    def proved(lam: float) -> ExactProof | None:
        try:
            return convergence(asked(lam), _cheap_windows(asked(lam)))
        except NotStationary:
            return None

    unit = 1 / typical_size(regions_of(classes).values())
    trials = [_short(unit * size) for size in (5e-4, 0.01, 0.1, 0.3, 1, 3, 10, 100, 1000)]
    upper = math.inf
    example = None
    if coarse := next(filter(diverges, trials), None):
        below = max((lam for lam in trials if lam < coarse), default=coarse)
        edge = _last_to_pass(diverges, coarse, below, 5e-5 * min(coarse, 3 * unit))
        for lam in (edge, _short(1.0002 * edge), coarse):
            if example := WorstCase(asked(lam)).counterexample():
                upper = lam
                trials = [trial for trial in trials if trial < upper]
                trials.append(_short(upper - 2e-4 * min(upper, 3 * unit)))
                break
    lower = next(filter(proved, reversed(trials)), None)
    if lower is None:
        return StepLimit(0.0, upper, None, example)
    if lower != trials[-1]:
        lower = _last_to_pass(proved, lower, trials[trials.index(lower) + 1], 3e-4 * max(lower, unit))
    return StepLimit(lower, upper, proved(lower), example)


@searching()
def rate(
    scheme: Scheme | Flow,
    A: Class | Sequence[Class] = _ANY,
    B: Class = _ANY,
    C: Class | None = None,
    *,
    g: Class | None = None,
    f_star: Class | None = None,
    K: Bounded | None = None,
) -> Rate:
    """Bracket the worst factor ρ by which the distance to a solution shrinks, in the long run.

    It is per step for a scheme, and per unit of time for a flow. `lower` is attained on a linear problem, and
    `upper` is proved in exact arithmetic: ‖x_k − x̄‖ ≤ Cρᵏ, or ‖x(t) − x̄‖ ≤ Cρᵗ. The factor is on the
    distance, not its square. It is 1 or more unless some operator is strongly monotone.
    """
    question = Question(scheme, dict(A=A, B=B, C=C, g=g, f_star=f_star, K=K))
    example = WorstCase(question).slowest()
    best = _fastest(question, example)
    if best is None:
        return Rate(example.growth, math.inf, None, example)
    return Rate(example.growth, float(factor_of(best)), best, example)


def _fastest(question: Question, example: Example) -> ExactProof | None:
    """The proof of least growth that is found. None can have less than the example."""
    lower = example.growth if example.exponent is None else example.exponent
    best = None
    ceiling = math.inf
    with contextlib.suppress(NotStationary):
        for window in _cheap_windows(question):
            if proof := _least_growth(Program(question, window), lower, ceiling):
                best = proof
                ceiling = float(best.growth - question.speed / 10**5)
                if best.growth - lower < 5e-5 * question.speed:
                    break
    return best


def _least_growth(program: Program, lower: float, ceiling: float) -> ExactProof | None:
    """A proof of a factor or an exponent as near to `lower` as can be had, if one is under the `ceiling`."""
    speed = program.question.speed
    neutral = program.question.neutral
    unit = float(speed)

    def rounded_up(growth: float) -> Fraction:
        return Fraction(math.ceil(growth / unit * 1e7), 10**7) * speed

    def first_proof(edge: float, *others: Fraction) -> ExactProof | None:
        growths = [rounded_up(edge + room * max(unit, abs(edge))) for room in (2e-6, 3e-5)]
        if lower - 1e-12 * unit <= neutral <= growths[-1]:
            growths.append(neutral)
        for growth in sorted([*growths, *others]):
            if growth < ceiling and (proof := Prover(program, growth).prove()):
                return proof
        return None

    def is_promising(growth: float) -> bool:
        return Prover(program, rounded_up(growth)).is_promising()

    if proof := first_proof(lower):
        return proof
    tops = [ceiling]
    if ceiling == math.inf:
        tops = [lower + room * unit for room in (0.01, 0.3, 10)]
    top = next(filter(is_promising, tops), None)
    if top is None:
        return None
    edge = _last_to_pass(is_promising, top, lower, 2e-6 * unit, digits=8)
    return first_proof(edge, rounded_up(edge + 1e-3 * unit), rounded_up(top))
