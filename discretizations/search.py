"""Looking for a solution, in rounds of steps at one λ.

Over-relaxed DR goes first, as the quickest where the problem is strongly monotone. From the first slow round
on, the steps are Peaceman–Rachford's with Halpern's anchor and restarts. After each slow round, λ moves
towards the ratio of how far x and B(x) went.

With a third operator the same steps run on two copies of x, and use C's resolvent. Forward steps on C would
need it to be cocoercive, with a known constant, and would crawl where it is badly scaled.
"""

import contextlib
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import EPS, Data, Number, Staged, compiled, foreign, hoist, norm, select
from dynamics.operators.calculus.copies import Apart, Tied
from dynamics.operators.counted import Tally
from dynamics.problems.problem import Problem
from dynamics.runs import pacing
from dynamics.runs.states import State

_ROUND = 60  # steps in the first round
_RELAXATION = 1.6
_WORK = 4e9  # floats that any search may read, however short the run


class Point(NamedTuple):
    """x, and g ∈ B(x). Neither depends on λ."""

    x: np.ndarray
    g: np.ndarray

    def size(self, lam: float) -> float:
        return float(np.linalg.norm(self.x) + lam * np.linalg.norm(self.g))

    def minus(self, other: "Point") -> "Point":
        return Point(self.x - other.x, self.g - other.g)

    def copy(self, index: int) -> "Point":
        return Point(np.asarray(self.x[index]), np.asarray(self.g[index]))


class Outcome(NamedTuple):
    """Where a search ended."""

    point: Point
    move: Point  # in the round that led there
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


def miss(problem: Problem, lam: float, point: Point) -> tuple[Point, float]:
    """The point, with g = B(x) if that is one value, and how far it is from being fixed at this λ."""
    with foreign.host_errors():
        y, error = map(np.asarray, _miss(problem, lam, point.x, lam * point.g))
    return Point(point.x, y / lam), float(error)


@compiled
def _miss(problem: Problem, lam: Number, x: Data, y: Data) -> tuple[Array, Array]:
    held = dict(x=x) if problem.B.single_valued else dict(x=x, y=y)
    s = State(problem, Tally("DR"), lam, jax.device_put(held))
    off_graph = 0.0 if problem.B.single_valued else norm(x - s.B.resolvent(s.z, lam))
    return s.y, norm(x - s.feasible) + off_graph


def least_steps(problem: Problem, size: int) -> int:
    """The steps that a search may take after the shortest of runs."""
    floats = sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) + 30 * size
    return int(np.clip(_WORK / floats, 5 * _ROUND, 5000 if foreign.is_hosted(problem) else 200_000))


@compiled
def _stage(problem: Problem, lam: Number, z: Data) -> Staged[tuple[Array, Array]]:
    """z ↦ x and DR's step, with any factorization made."""

    def split(z: Array) -> tuple[Array, Array]:
        s = State(problem, Tally("DR"), lam, dict(z=z))
        return s.x, s.feasible - s.x

    return hoist(split, z)


class _Walk(NamedTuple):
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
        far, none = np.array(np.inf), np.array(0.0)
        return _Walk(z, z, z, z, far, far, far, none, none)


@compiled
def _advance(
    split: Staged[tuple[Array, Array]], walk: _Walk, halpern: Data, until: float, enough: float
) -> _Walk:
    def step(w: _Walk) -> _Walk:
        x, change = split(w.z)
        length = norm(change)
        first, anchored = jnp.where(w.taken, w.first, length), jnp.where(w.since, w.anchored, length)
        restart = (length <= 0.2 * anchored) | ((length <= 0.8 * anchored) & (length > w.length))
        pulled = w.anchor + (w.since + 1) / (w.since + 2) * (w.z + 2 * change - w.anchor)
        z, anchor, since = select(restart, (w.z + change, w.z + change, 0.0), (pulled, w.anchor, w.since + 1))
        z = jnp.where(halpern, z, w.z + _RELAXATION * change)
        return _Walk(z, anchor, x, w.z - x, length, first, anchored, since, w.taken + 1)

    return jax.lax.while_loop(lambda w: (w.taken < until) & (w.length > enough), step, walk)


def _natural_step(problem: Problem, L: float, lam: float, start: Point, scale: float) -> float:
    """3/L; or without an L, a λ long enough that the operators show above round-off."""
    if L:
        return 3 / L
    way = np.random.default_rng(0).standard_normal(start.x.shape)
    reach = 1e-3 * (scale + start.size(lam) or 1.0)
    nudged = Point(np.asarray(start.x + reach * way / np.linalg.norm(way)), start.g)
    with contextlib.suppress(ValueError, ArithmeticError):  # there may be no resolvent at other steps
        # A set shows at any λ, and would hide a tiny operator beside it, so look for a change.
        usual = miss(problem, lam, nudged)[1]
        for power in range(1, 14):
            if not abs(miss(problem, lam * 1e3**power, nudged)[1] - usual) <= 1e-2 * reach:
                return lam * 1e3 ** (power - 1)
    return lam


class _Search:
    """A search in progress. Where it ends does not depend on how it is cut into pieces."""

    def __init__(self, problem: Problem, L: float, lam: float, start: Point, scale: float, budget: int):
        self.problem, self.L, self.scale, self.budget = problem, L, scale, budget
        natural = _natural_step(problem, L, lam, start, scale)
        self.probe, self.steps, self.halpern = max(lam, natural), _ROUND, False
        self.spent = self.gained = 0.0  # the work so far, and up to the last round that got nearer
        self.best = self.last = Outcome(start, start, lam, math.inf)
        self.obstacle: str | None = None
        self.split: Staged[tuple[Array, Array]] | None = None
        self.step, self.walk = natural, _Walk.at(np.asarray(start.x + natural * start.g))
        self.natural, self.shortest, self.longest = natural, 1e-12 * natural, 1e12 * natural

    def advance(self, most: int) -> tuple[int, float, bool]:
        before = float(self.walk.taken)
        enough = EPS * (min(1.0, self.step / self.probe) * self.scale + self.last.point.size(self.step)) / 2
        try:
            with foreign.host_errors():
                self.split = self.split or _stage(self.problem, self.step, self.walk.z)
                until = float(min(self.steps, before + most))
                self.walk = jax.device_get(
                    _advance(self.split, self.walk, np.array(self.halpern), until, enough)
                )
            if not np.isfinite(self.walk.length):
                raise ArithmeticError(f"a resolvent is not finite at lam={self.step:.3g}")
        except (ValueError, ArithmeticError) as refusal:  # there may be a resolvent only at other steps
            if self.step == self.last.step:
                raise
            self.obstacle, self.shortest, self.longest = str(refusal), self.last.step, self.last.step
            self._begin(self.last.step)
            return 0, self.spent, False
        taken = int(self.walk.taken - before)
        self.spent += taken * self._price()
        done = (self.walk.taken >= self.steps or self.walk.length <= enough) and self._end_round()
        return taken, min(self.spent, self.budget), bool(done)

    def _price(self) -> float:
        """What a step counts for. A long λ makes the inner solves of a large problem slow."""
        iterative = self.walk.z.size > 200 and self.split is not None and self.split.iterative
        return math.sqrt(max(1.0, self.step / self.natural)) if iterative else 1.0

    def _begin(self, step: float) -> None:
        self.split, self.step = self.split if step == self.step else None, step
        self.walk = _Walk.at(np.asarray(self.last.point.x + step * self.last.point.g))

    def _end_round(self) -> bool:
        """Take stock, and begin the next round. True if there is none."""
        walk, step, before = self.walk, self.step, self.last
        point = Point(np.asarray(walk.x), np.asarray(walk.y / step))
        move, length = point.minus(before.point), float(walk.length)
        # A short λ hides an error in x, and a long one an error in g, so both are asked.
        own = length / (self.scale + point.size(step) + 1e-300)
        probed = miss(self.problem, self.probe, point)[1] / (self.scale + point.size(self.probe) + 1e-300)
        probed /= max(1.0, 1e-3 * self.probe * self.L)  # λB(x) has λL times the round-off of x
        noise = min(1e-9, 30 * EPS * (1 + step * self.L))
        steady = length > 0.9 * walk.first and move.size(step) > 0.3 * walk.taken * length
        if not (steady and own > noise):
            self.gained = self.spent
        drifts = (self.spent - self.gained) / (self.spent + _ROUND)
        now = self.last = Outcome(point, move, step, float(np.maximum(own, probed)), drifts)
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
            step *= 1.0 if 0.2 < ratio < 5 else float(np.clip(np.sqrt(ratio), 1e-2, 1e2))
        step = min(max(step, self.shortest), self.longest)
        if now.hopeless and self.step in (self.shortest, self.longest):
            return True
        self.spent += self.steps - float(walk.taken)
        self._begin(step)
        left = (self.budget - self.spent) / self._price()
        self.steps = int(min(self.steps * (1.2 if drifts else 1.6), left))
        return self.steps < _ROUND


def search(problem: Problem, lam: float, start: Point, scale: float, budget: int, key: Hashable) -> Outcome:
    """Take up to `budget` steps. `lam` and `scale` are a run's λ and size, and `key` names the problem."""
    L, C = problem.stiffness, problem.C
    if C is not None:
        x, g = start
        start = Point(np.stack([x, x]), np.stack([-g - np.asarray(C(x)), g]))
        problem = Problem(Tied(C), Apart(problem.A, problem.B))
    under_way = _Search(problem, L, lam, start, scale, budget)
    if not pacing.run_in_pieces(under_way.advance, key, pacing.Course(budget, " steps to a solution", None)):
        raise KeyboardInterrupt
    best = under_way.best._replace(obstacle=under_way.obstacle)
    return best if C is None else best._replace(point=best.point.copy(1), move=best.move.copy(1))
