"""Looking for a solution, in rounds of steps at one λ.

Over-relaxed DR goes first, as the quickest where the problem is strongly monotone. From the first slow round
on, the steps are Peaceman–Rachford's with Halpern's anchor and restarts. After each slow round, λ moves
towards the ratio of how far x and B(x) went.

With a third operator the same steps run on two copies of x, and use C's resolvent. Forward steps on C would
need it to be cocoercive, with a known constant, and would crawl where it is badly scaled.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dynamics.engine import EPS, Data, Number, Staged, compiled, foreign, hoist, norm, select
from dynamics.engine.staging import hoist_compiled
from dynamics.forms.conventions import SHADOW
from dynamics.operators.calculus.copies import Apart, Tied
from dynamics.operators.counted import Tally
from dynamics.operators.linear import Zero
from dynamics.problems.problem import Problem
from dynamics.runs import pacing
from dynamics.runs.states import State

_ROUND = 60  # steps in the first round
_RELAXATION = 1.6
_SMALL = 16  # unknowns
_WORK = 4e9  # floats that any search may read, however short the run

Split = Callable[[Data], tuple[Array, Array]]  # `_split`, on one problem and at one λ


class Candidate(NamedTuple):
    """x, and g ∈ B(x). Neither depends on λ."""

    x: np.ndarray
    g: np.ndarray

    def size(self, lam: float) -> float:
        return float(np.linalg.norm(self.x) + lam * np.linalg.norm(self.g))

    def minus(self, other: "Candidate") -> "Candidate":
        return Candidate(self.x - other.x, self.g - other.g)

    def last_copy(self) -> "Candidate":
        """Of a point from `on_copies`, the copy that is B's."""
        return Candidate(np.asarray(self.x[-1]), np.asarray(self.g[-1]))


class SearchResult(NamedTuple):
    """Where a search ended."""

    point: Candidate
    move: Candidate  # in the round that led there
    step: float
    error: float  # relative to the point's size
    drifts: float = 0.0  # the share of the work, at its end, that went on at one speed
    obstacle: str | None = None  # why some λ could not be used

    @property
    def solved(self) -> bool:
        return self.error <= 1e-11 and not self.drifts

    @property
    def hopeless(self) -> bool:
        """A heuristic: a problem with a solution may have a long plateau too."""
        return self.drifts >= 0.9 and self.obstacle is None


def miss(problem: Problem, lam: float, point: Candidate) -> tuple[Candidate, float]:
    """The point, with g = B(x) if that is one value, and how far it is from being fixed at this λ."""
    with foreign.host_errors():
        y, error = map(np.asarray, _miss(problem, lam, point.x, lam * point.g))
    return Candidate(point.x, y / lam), float(error)


@compiled
def _miss(problem: Problem, lam: Number, x: Data, y: Data) -> tuple[Array, Array]:
    if problem.B.single_valued:
        s = State(problem, Tally("DR"), lam, jax.device_put(dict(x=x)))
        return s.y, norm(x - s.feasible)
    s = State(problem, Tally("DR"), lam, jax.device_put(dict(x=x, y=y)))
    return s.y, norm(x - s.feasible) + norm(x - s.B.resolvent(s.z, lam))


def on_copies(problem: Problem, point: Candidate) -> tuple[Problem, Candidate]:
    """The problem as a sum of two operators, with a copy of x for each but C; and the point in its terms."""
    x, g = point
    C = problem.C or Zero()
    terms = tuple(T for name, (T, _) in problem.terms(SHADOW, x.shape).items() if name != "C")
    others = len(terms) - 1
    share = (-g - np.asarray(C(x))) / others
    copies = Candidate(np.stack([x] * len(terms)), np.stack([share] * others + [g]))
    return Problem(Tied(C), Apart(terms)), copies


def least_steps(problem: Problem, size: int) -> int:
    """The steps that a search may take after the shortest of runs."""
    floats = sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) + 30 * size
    return int(np.clip(_WORK / floats, 5 * _ROUND, 5000 if foreign.is_hosted(problem) else 200_000))


def _split(problem: Problem, lam: Number, z: Array) -> tuple[Array, Array]:
    """x = J_λB(z), and DR's step from z."""
    s = State(problem, Tally("DR"), lam, dict(z=z))
    return s.x, s.feasible - s.x


class _Walk(NamedTuple):
    """One round in progress."""

    z: Data  # where the next step starts
    anchor: Data
    x: Data  # x and y where the last one started
    y: Data
    length: Data  # of DR's step there
    first: Data  # the same at the start of the round
    anchored: Data  # and at the anchor
    since: Data | float  # steps from the anchor
    taken: Data

    @staticmethod
    def at(z: np.ndarray) -> "_Walk":
        far = np.array(np.inf)
        return _Walk(z, z, z, z, far, far, far, np.array(0.0), np.array(0.0))


@compiled
def _advance(split: Split, walk: _Walk, halpern: Data, until: float, enough: float) -> _Walk:
    """Take steps until `until` are taken in this round, or their length is small `enough`."""
    staged = hoist(split, walk.z)

    def step(w: _Walk) -> _Walk:
        x, change = staged(w.z)
        length = norm(change)
        first = jnp.where(w.taken, w.first, length)
        anchored = jnp.where(w.since, w.anchored, length)
        restart = (length <= 0.2 * anchored) | ((length <= 0.8 * anchored) & (length > w.length))
        pulled = w.anchor + (w.since + 1) / (w.since + 2) * (w.z + 2 * change - w.anchor)
        z, anchor, since = select(restart, (w.z + change, w.z + change, 0.0), (pulled, w.anchor, w.since + 1))
        z = jnp.where(halpern, z, w.z + _RELAXATION * change)
        return _Walk(z, anchor, x, w.z - x, length, first, anchored, since, w.taken + 1)

    return jax.lax.while_loop(lambda w: (w.taken < until) & (w.length > enough), step, walk)


def _natural_step(problem: Problem, L: float, lam: float, start: Candidate, scale: float) -> float:
    """3/L; or without an L, a λ long enough that the operators show above round-off."""
    if L:
        return 3 / L
    way = np.random.default_rng(0).standard_normal(start.x.shape)
    reach = 1e-3 * (scale + start.size(lam) or 1.0)
    nudged = Candidate(np.asarray(start.x + reach * way / np.linalg.norm(way)), start.g)
    with contextlib.suppress(ValueError, ArithmeticError):  # there may be no resolvent at other steps
        # A set shows at any λ, and would hide a tiny operator beside it, so look for a change.
        usual = miss(problem, lam, nudged)[1]
        for power in range(1, 14):
            if not abs(miss(problem, lam * 1e3**power, nudged)[1] - usual) <= 1e-2 * reach:
                return lam * 1e3 ** (power - 1)
    return lam


class _Rounds:
    """A search in progress. Where it ends does not depend on how it is cut into pieces."""

    walk: _Walk

    def __init__(self, problem: Problem, L: float, lam: float, start: Candidate, scale: float, budget: int):
        self.problem = problem
        self.L = L
        self.scale = scale
        self.budget = budget
        self.natural = _natural_step(problem, L, lam, start, scale)
        self.shortest = 1e-12 * self.natural
        self.longest = 1e12 * self.natural
        self.probe = max(lam, self.natural)  # the λ at which every round's end is measured
        self.steps = _ROUND
        self.halpern = False
        self.spent = 0.0  # the work so far
        self.gained = 0.0  # and up to the last round that got nearer
        self.best = self.last = SearchResult(start, start, lam, math.inf)
        self.obstacle: str | None = None
        self.split: Split | None = None
        self.step = self.natural
        self._begin(self.natural)

    def advance(self, most: int) -> tuple[int, float, bool]:
        """Take at most so many steps: how many it took, the work so far, and whether it has ended."""
        before = float(self.walk.taken)
        enough = EPS * (min(1.0, self.step / self.probe) * self.scale + self.last.point.size(self.step)) / 2
        try:
            with foreign.host_errors():
                if self.split is None:
                    self.split = Partial(_split, self.problem, self.step)
                    if self.walk.z.size > _SMALL:  # or else each piece does that, which saves a program
                        self.split = hoist_compiled(self.split, self.walk.z)
                until = float(min(self.steps, before + most))
                self.walk = jax.device_get(
                    _advance(self.split, self.walk, np.array(self.halpern), until, enough)
                )
            if not np.isfinite(self.walk.length):
                raise ArithmeticError(f"a resolvent is not finite at lam={self.step:.3g}")
        except (ValueError, ArithmeticError) as refusal:  # there may be a resolvent only at other steps
            if self.step == self.last.step:
                raise
            self.obstacle = str(refusal)
            self.shortest = self.longest = self.last.step
            self._begin(self.last.step)
            return 0, self.spent, False
        taken = int(self.walk.taken - before)
        self.spent += taken * self._price()
        done = (self.walk.taken >= self.steps or self.walk.length <= enough) and self._end_round()
        return taken, min(self.spent, self.budget), bool(done)

    def _price(self) -> float:
        """What a step counts for. A long λ makes the inner solves of a large problem slow."""
        if self.walk.z.size > 200 and isinstance(self.split, Staged) and self.split.iterative:
            return math.sqrt(max(1.0, self.step / self.natural))
        return 1.0

    def _begin(self, step: float) -> None:
        if step != self.step:
            self.split = None
        self.step = step
        self.walk = _Walk.at(np.asarray(self.last.point.x + step * self.last.point.g))

    def _end_round(self) -> bool:
        """Take stock, and begin the next round. True if there is none."""
        walk = self.walk
        step = self.step
        before = self.last
        point = Candidate(np.asarray(walk.x), np.asarray(walk.y / step))
        move = point.minus(before.point)
        length = float(walk.length)
        # A short λ hides an error in x, and a long one an error in g, so both are asked.
        own = length / (self.scale + point.size(step) + 1e-300)
        probed = miss(self.problem, self.probe, point)[1] / (self.scale + point.size(self.probe) + 1e-300)
        probed /= max(1.0, 1e-3 * self.probe * self.L)  # λB(x) has λL times the round-off of x
        noise = min(1e-9, 30 * EPS * (1 + step * self.L))
        steady = length > 0.9 * walk.first and move.size(step) > 0.3 * walk.taken * length
        if not (steady and own > noise):
            self.gained = self.spent
        drifts = (self.spent - self.gained) / (self.spent + _ROUND)
        now = self.last = SearchResult(point, move, step, float(np.maximum(own, probed)), drifts)
        if drifts or before.drifts or not self.best.error < now.error:
            self.best = now
        stalled = now.error < 1e-13 and now.error > before.error / 2
        if not drifts and (now.error <= 4 * EPS or stalled):
            return True
        if walk.taken < self.steps and probed > 1e-13:  # at rest for this λ, so only the probe's can help
            step = self.probe
        elif length > 0.1 * walk.first and own > noise:
            self.halpern = True
            ratio = (np.linalg.norm(move.x) + 1e-150) / (step * np.linalg.norm(move.g) + 1e-150)
            if not 0.2 < ratio < 5:
                step *= float(np.clip(np.sqrt(ratio), 1e-2, 1e2))
        step = min(max(step, self.shortest), self.longest)
        if now.hopeless and self.step in (self.shortest, self.longest):
            return True
        self.spent += self.steps - float(walk.taken)
        self._begin(step)
        left = (self.budget - self.spent) / self._price()
        self.steps = int(min(self.steps * (1.2 if drifts else 1.6), left))
        return self.steps < _ROUND


def search(
    problem: Problem, lam: float, start: Candidate, scale: float, budget: int, key: Hashable
) -> SearchResult:
    """Take up to `budget` steps. `lam` and `scale` are a run's λ and size, and `key` names the problem."""
    L = problem.stiffness
    has_third = problem.C is not None
    if has_third:
        problem, start = on_copies(problem, start)
    under_way = _Rounds(problem, L, lam, start, scale, budget)
    if not pacing.run_in_pieces(under_way.advance, key, pacing.Course(budget, " steps to a solution", None)):
        raise KeyboardInterrupt
    best = under_way.best._replace(obstacle=under_way.obstacle)
    if has_third:
        return best._replace(point=best.point.last_copy(), move=best.move.last_copy())
    return best
