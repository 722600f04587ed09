"""A solution to measure from: the problem's own, or one that is searched for once and then remembered."""

import functools
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from discretizations.search import Candidate, SearchResult, least_steps, miss, on_copies, search
from dynamics.engine import EPS, Data, Number, compiled, foreign, hoist, norm
from dynamics.engine.trace_checks import fingerprint
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import problem_of
from dynamics.problems.problem import Problem
from dynamics.runs.lyapunov_values import NoLyapunov
from dynamics.runs.run import Run, cause
from dynamics.runs.states import State
from dynamics.violations import Reference

_REMEDY = "and V measures the distance to one. If you know one, pass it as solution=."


class _Searched(NamedTuple):
    """A search that was made. It holds a few points, and nothing of the problem."""

    outcome: SearchResult | str  # or how it failed
    lam: float
    start: Candidate
    scale: float
    budget: int
    misses: tuple[str, ...] = ()

    def measured(self, problem: Problem) -> tuple[str, ...]:
        """The residuals at its two ends, to the last bit. A NumPy function may have changed since."""
        ends = [(self.lam, self.start)]
        if isinstance(self.outcome, SearchResult):
            ends += [(self.lam, self.outcome.point), (self.outcome.step, self.outcome.point)]
        return tuple(miss(problem, lam, point)[1].hex() for lam, point in ends)


@dataclass
class _Slot:
    """Where one problem's search is remembered. Other threads wait for it, and do not repeat it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    searched: _Searched | None = None


_slots_lock = threading.Lock()


@functools.lru_cache(maxsize=16)
def _slot(key: bytes) -> _Slot:
    return _Slot()


class _Request(NamedTuple):
    """What one run asks for: a solution of its problem, as exact as its own λ and size allow."""

    problem: Problem
    lam: float
    scale: float  # the size of the run's start
    budget: int  # the steps that a search may take
    key: bytes  # under which a search is remembered
    own: bool  # whether a search serves only runs that end at the same point

    def size(self, point: Candidate) -> float:
        return self.scale + point.size(self.lam)

    def miss(self, point: Candidate) -> tuple[Candidate, float]:
        return miss(self.problem, self.lam, point)

    def at_round_off(self, point: Candidate, error: float) -> bool:
        return error <= (1e-11 + 100 * EPS * self.lam * self.problem.stiffness) * self.size(point)


def reference(result: Run, own: bool = False) -> Reference:
    """x̄, ȳ ∈ λB(x̄) ∩ −λ(A + C)(x̄) and z̄ for this run, and by how much they miss being a fixed point.

    Runs on one problem share an x̄. With `own`, the search goes on from this run's end, whatever others found.
    """
    problem = problem_of(result.problem)
    given = result.problem.solution
    lam = float(result.lam[-1])
    first = _row(result, 0)
    last = _row(result, -1)
    if result.status == "diverged":
        last = first
    is_list = problem.is_list
    if is_list:  # only with a copy of x for each operator can a point be checked
        _, first = on_copies(problem, first)
        problem, last = on_copies(problem, last)
    budget = max(least_steps(problem, last.x.size), *map(int, result.stats.values()))
    key = fingerprint((problem, given, last.x.shape))
    request = _Request(problem, lam, first.size(lam), budget, key, own)
    outcome: SearchResult | None
    if given is None:
        outcome = _usable(request, _remembered(request, last), first)
        point, error = request.miss(outcome.point)
    else:
        point, error, outcome = _refined(request, *_checked(request, given, last))
    solved = outcome is None or outcome.solved
    note = None
    if not (solved and request.at_round_off(point, error)):
        moving = f", which last moved by {outcome.move.size(lam):.2g}" if outcome else ""
        note = (
            f"V measures from an x̄ with residual {error / lam:.2g}{moving}. That sets V's floor and "
            "allowance, so a smaller violation would not show. A solution may be farther off, or not exist; "
            "if you know one to more digits, pass it as solution=."
        )
    if is_list:
        point = point.last_copy()
    return Reference.at(point.x, lam * point.g, error, note)


def _row(result: Run, row: int) -> Candidate:
    return Candidate(np.array(result.x[row]), np.asarray(result.y[row] / result.lam[row]))


def _checked(request: _Request, given: Data, near: Candidate) -> tuple[Candidate, float]:
    """The problem's `solution` and its error, unless it is no solution. `near` has a guess at B's value."""
    lam = request.lam
    x = np.full(near.x.shape, given)
    g = near.g
    if not request.problem.B.single_valued:
        with foreign.host_errors():
            g = np.asarray(_partner(request.problem, lam, x, lam * g)) / lam
    point, error = request.miss(Candidate(x, g))
    if not error <= 1e-6 * request.size(point):
        raise NoLyapunov(
            f"The problem's solution= is not one: its residual is {error / lam:.3g}. "
            "Correct it, or leave it out to have one computed."
        )
    return point, error


def _refined(
    request: _Request, point: Candidate, error: float
) -> tuple[Candidate, float, SearchResult | None]:
    """A given solution to more digits, with the search that found those; or else as it stands.

    Allowing for its error instead would hide violations.
    """
    if error > 100 * EPS * request.size(point):
        outcome = _remembered(request, point)
        if isinstance(outcome, SearchResult) and not outcome.drifts:
            nearer, smaller = request.miss(outcome.point)
            if smaller < error:
                return nearer, smaller, outcome
    return point, error, None


def _usable(request: _Request, outcome: SearchResult | str, first: Candidate) -> SearchResult:
    """The outcome, if V can be measured from it along a run that starts at `first`."""
    if isinstance(outcome, str):
        raise NoLyapunov(f"No solution was found, as the search for one failed ({outcome}), {_REMEDY}")
    if outcome.hopeless:
        raise NoLyapunov(
            f"The problem seems to have no solution: DR's step length settles above 0, {_REMEDY}"
        )
    far = first.minus(outcome.point).size(request.lam)
    _, error = request.miss(outcome.point)
    # Where the point moves far more than its residual suggests, that says nothing of a solution.
    if outcome.solved or outcome.move.size(request.lam) <= min(1e-2 * far, 1e8 * error + 1e-9 * far):
        return outcome
    why = outcome.obstacle or "the search was still on its way"
    raise NoLyapunov(f"No solution was found ({why}), {_REMEDY}")


def _remembered(request: _Request, start: Candidate) -> SearchResult | str:
    """The search for this problem, or how it failed. It is made now if none so far serves the request."""
    problem, lam, scale, budget, key, own = request
    if own:
        key += fingerprint(start.x)
    with _slots_lock:
        slot = _slot(key)
    with slot.lock:
        old = slot.searched
        if old and old.misses == old.measured(problem):
            if isinstance(old.outcome, str):
                return old.outcome
            if old.outcome.solved:
                # Its round-off is that of the run that asked, which may have been far larger.
                fine = old.scale <= 1e3 * scale and request.at_round_off(*request.miss(old.outcome.point))
                if fine or (old.lam, old.scale) == (lam, scale):
                    return old.outcome
            elif old.outcome.hopeless or budget <= 10 * old.budget:
                return old.outcome
            else:  # a far longer run pays for going on
                start = old.outcome.point
        outcome: SearchResult | str
        try:
            outcome = search(problem, lam, start, scale, budget, request.key)
        except Exception as failure:
            outcome = cause(failure)
        new = _Searched(outcome, lam, start, scale, budget)
        try:
            slot.searched = new._replace(misses=new.measured(problem))
        except Exception as failure:
            return cause(failure)
        return outcome


@compiled
def _partner(problem: Problem, lam: Number, x: Data, y: Data) -> Array:
    """ȳ for a given x̄. Each of the two maps below fixes just the y that suit one operator."""
    s = State(problem, Tally("DR"), lam, jax.device_put(dict(x=x)))
    pushed = s.x - lam * s.C(s.x)

    def both(y: Array) -> Array:
        y = s.x + y - s.B.resolvent(s.x + y, lam)
        return s.A.resolvent(pushed - y, lam) - (s.x - y)

    improve = hoist(both, y)

    def still_moves(loop: tuple[Array, Data, int]) -> Array:
        y, before, count = loop
        return (count < 100_000) & (norm(y - before) > EPS * (norm(x) + norm(pushed - x) + norm(y)))

    def again(loop: tuple[Array, Data, int]) -> tuple[Array, Data, int]:
        y, _, count = loop
        return improve(y), y, count + 1

    return jax.lax.while_loop(still_moves, again, (improve(y), y, 0))[0]
