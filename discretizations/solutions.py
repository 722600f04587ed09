"""A solution to measure from: the problem's own, or one that is searched for once and then remembered."""

import functools
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from discretizations.search import Candidate, SearchResult, least_steps, miss, search
from dynamics.engine import EPS, Data, Number, compiled, foreign, hoist, norm
from dynamics.engine.trace_checks import fingerprint
from dynamics.forms.conventions import SHADOW
from dynamics.operators.calculus.copies import Apart, Tied
from dynamics.operators.counted import Tally
from dynamics.operators.linear import Zero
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


def reference(result: Run, own: bool = False) -> Reference:
    """x̄, ȳ ∈ λB(x̄) ∩ −λ(A + C)(x̄) and z̄ for this run, and by how much they miss being a fixed point.

    Runs on one problem share an x̄. With `own`, the search goes on from this run's end, whatever others found.
    """
    problem = problem_of(result.problem)
    if problem.is_list:
        return _on_copies(result, problem)
    lam = float(result.lam[-1])
    first = _row(result, 0)
    scale = first.size(lam)
    point = first if result.status == "diverged" else _row(result, -1)
    outcome = None
    if result.problem.solution is None:
        outcome = _usable(_remembered(result, point, scale, own), problem, lam, first)
        point, error = miss(problem, lam, outcome.point)
    else:
        point, error = _given(result, point, scale)
        # Allowing for its error would hide violations, so it is refined. If that fails, it stands as given.
        if error > 100 * EPS * (scale + point.size(lam)):
            refined = _remembered(result, point, scale, own)
            if isinstance(refined, SearchResult) and not refined.drifts:
                nearer, smaller = miss(problem, lam, refined.point)
                if smaller < error:
                    outcome = refined
                    point = nearer
                    error = smaller
    solved = outcome is None or outcome.solved
    note = None
    if not (solved and _at_round_off(problem, lam, point, error, scale)):
        moving = f", which last moved by {outcome.move.size(lam):.2g}" if outcome else ""
        note = (
            f"V measures from an x̄ with residual {error / lam:.2g}{moving}. That sets V's floor and "
            "allowance, so a smaller violation would not show. A solution may be farther off, or not exist; "
            "if you know one to more digits, pass it as solution=."
        )
    return Reference(dict(x=point.x, y=lam * point.g, z=point.x + lam * point.g), error, note)


def _on_copies(result: Run, problem: Problem) -> Reference:
    """The same for a list of operators, from a search in which each has a copy of the point."""
    lam = float(result.lam[-1])
    x = result.x[0 if result.status == "diverged" else -1]
    terms = [T for name, (T, _) in problem.terms(SHADOW, x.shape).items() if name not in problem.optional]
    copied = Problem(Tied(problem.C or Zero()), Apart(tuple(terms)))
    start = Candidate(np.stack([x] * len(terms)), np.zeros((len(terms), *x.shape)))
    scale = _row(result, 0).size(lam)
    outcome = search(copied, lam, start, scale, least_steps(copied, start.x.size), fingerprint(copied))
    point, error = miss(copied, lam, outcome.point)
    if not outcome.solved:
        raise NoLyapunov("No solution was found for this list of operators, and V measures from one.")
    bar = point.copy(-1)
    if result.problem.solution is not None:  # there may be many, and the user has chosen
        bar = bar._replace(x=np.asarray(result.problem.solution))
    return Reference(dict(x=bar.x, y=lam * bar.g, z=bar.x + lam * bar.g), error)


def _row(result: Run, row: int) -> Candidate:
    return Candidate(np.array(result.x[row]), np.asarray(result.y[row] / result.lam[row]))


def _at_round_off(problem: Problem, lam: float, point: Candidate, error: float, scale: float) -> bool:
    return error <= (1e-11 + 100 * EPS * lam * problem.stiffness) * (scale + point.size(lam))


def _given(result: Run, near: Candidate, scale: float) -> tuple[Candidate, float]:
    """The problem's `solution`, checked."""
    problem = problem_of(result.problem)
    lam = float(result.lam[-1])
    x = np.asarray(result.problem.solution)
    g = near.g
    if not problem.B.single_valued:
        with foreign.host_errors():
            g = np.asarray(_partner(problem, lam, x, lam * g)) / lam
    point, error = miss(problem, lam, Candidate(x, g))
    if not error <= 1e-6 * (scale + point.size(lam)):
        raise NoLyapunov(
            f"The problem's solution= is not one: its residual is {error / lam:.3g}. "
            "Correct it, or leave it out to have one computed."
        )
    return point, error


def _usable(outcome: SearchResult | str, problem: Problem, lam: float, first: Candidate) -> SearchResult:
    """The outcome, if V can be measured from it along a run that starts at `first`."""
    if isinstance(outcome, str):
        raise NoLyapunov(f"No solution was found, as the search for one failed ({outcome}), {_REMEDY}")
    if outcome.hopeless:
        raise NoLyapunov(
            f"The problem seems to have no solution: DR's step length settles above 0, {_REMEDY}"
        )
    far = first.minus(outcome.point).size(lam)
    _, error = miss(problem, lam, outcome.point)
    # Where the point moves far more than its residual suggests, that says nothing of a solution.
    if outcome.solved or outcome.move.size(lam) <= min(1e-2 * far, 1e8 * error + 1e-9 * far):
        return outcome
    why = outcome.obstacle or "the search was still on its way"
    raise NoLyapunov(f"No solution was found ({why}), {_REMEDY}")


def _remembered(result: Run, start: Candidate, scale: float, own: bool) -> SearchResult | str:
    """The search for this problem, made now if none so far serves this run."""
    problem = problem_of(result.problem)
    lam = float(result.lam[-1])
    budget = max(least_steps(problem, start.x.size), *map(int, result.stats.values()))
    key = fingerprint((problem, result.problem.solution, start.x.shape))
    with _slots_lock:
        slot = _slot(key + fingerprint(start.x) if own else key)
    with slot.lock:
        old = slot.searched
        if old and old.misses == old.measured(problem):
            if isinstance(old.outcome, SearchResult) and old.outcome.solved:
                # Its round-off is that of the run that asked, which may have been far larger.
                point, error = miss(problem, lam, old.outcome.point)
                fine = old.scale <= 1e3 * scale and _at_round_off(problem, lam, point, error, scale)
                if fine or (old.lam, old.scale) == (lam, scale):
                    return old.outcome
            elif isinstance(old.outcome, str) or old.outcome.hopeless or budget <= 10 * old.budget:
                return old.outcome
            else:  # a far longer run pays for going on
                start = old.outcome.point
        outcome: SearchResult | str
        try:
            outcome = search(problem, lam, start, scale, budget, key)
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
