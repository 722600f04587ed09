"""From a proof to a short one: few terms in V, few inequalities, and small denominators.

It is a heuristic, on a budget. What it finds must pass the exact check, or the first proof stands.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import Term, square
from discretizations.certificates.phrases import Phrasebook
from discretizations.certificates.programs import Program
from discretizations.certificates.prover import Prover
from discretizations.certificates.rational import ONE
from discretizations.certificates.semidefinite import Semidefinite

_SPARED = 0.02  # of the widest margin: the least that a shorter proof must keep
# The solver's work is counted, in entries of its matrices, so that a slower machine finds the same proof.
_BUDGET = 4e6  # about five seconds
_OVERHEAD = 3000  # of one call


class _Stuck(Exception):
    """The solver lost the margin, or the budget is spent."""


def simplified(proof: ExactProof) -> ExactProof:
    """A proof of the same growth that is easier to read."""
    with contextlib.suppress(_Stuck):
        shorter = _Simplifier(proof.program, proof.growth).proof()
        if shorter.holds():
            return shorter
    return proof


def _shapes(program: Program) -> Iterator[tuple[Term, float]]:
    """The terms that V may have, in the order in which it lists them, each with what it costs a reader."""
    question = program.question
    rows = [*rational.identity(len(program.now))]
    singles = [row / question.size(var) for row, var in zip(rows, program.arguments, strict=False)]
    gaps = rows[len(singles) :]
    at_rest = question.at_rest(program.arguments)
    resting = []  # sums and differences that are not 0 at a solution
    moving = []
    for (u, v), sign in itertools.product(itertools.combinations(singles, 2), (-1, 1)):
        pair = u + sign * v
        if rational.combined(pair, at_rest).any():
            resting.append(pair)
        else:
            moving.append(pair)
    for u in singles + resting + moving + gaps:
        yield square(u), 1 + 0.3 * np.count_nonzero(u)
    for (u, v), sign in itertools.product(itertools.combinations(singles + moving, 2), (1, -1)):
        yield Term(sign * ONE, u, v), 1.2 + 0.1 * np.count_nonzero([u, v])
    for u in singles + moving + gaps:
        yield square(u, -ONE), 3.0


class _Simplifier:
    """The unknowns are the weights of V's shapes and of the facts; none is below 0. Few are `kept`.

    Each is printed as a multiple of its entry in `units`.
    """

    def __init__(self, program: Program, growth: Fraction):
        book = Phrasebook(program)
        shapes, costs = zip(*(pair for pair in _shapes(program) if program.is_product(pair[0])), strict=True)
        self.prover = Prover(program, growth, shapes)
        self.work = 0
        self.margin = self.prover.system.widest()[1]
        facts = self.prover.facts
        printed = [abs(ratios.at(book.normal(term).weight, 0)) for term in program.value_of(shapes)]
        self.units = 1 / np.array([*printed, *map(book.size_of, facts)])
        self.costs = np.array(
            [*costs, *(1 + 0.2 * (len(fact.terms) + book.reach(fact) ** 3) for fact in facts)]
        )
        self.costs[: len(shapes)] /= self.prover.sizes[: len(shapes)].astype(float)  # as the solver sees them
        self.is_shape = np.arange(len(self.costs)) < len(shapes)

    def _charged(self, kept: np.ndarray) -> Semidefinite:
        """The program on these unknowns, to be solved once."""
        system = self.prover.system.on(kept)
        entries = sum(math.comb(block.shape[1] + 1, 2) for block in system.blocks)
        self.work += _OVERHEAD + entries * (entries + len(kept))
        if self.work > _BUDGET:
            raise _Stuck
        return system

    def _thinned(self, kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Fewer of the `wanted` unknowns: by reweighted ℓ1, and then by leaving out the smallest."""
        u = np.ones(len(kept))
        for _ in range(5):
            costs = np.where(wanted[kept], self.costs[kept] / (u / u.max() + 0.02), 1e-3)
            found = self._charged(kept).lowest(costs, self.margin, {})
            if found is None:
                break
            stays = ~wanted[kept] | (found > 1e-3 * self.margin)
            kept = kept[stays]
            u = found[stays].clip(0)
        order = kept[np.argsort(u)]
        return self._without(kept, order[wanted[order]])

    def _without(self, kept: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """The unknowns, less as many of the `spare` as leave a margin: all of them, or else by halves."""
        fewer = np.setdiff1d(kept, spare)
        if len(fewer) and self._charged(fewer).widest()[1] > _SPARED * self.margin:
            return fewer
        if len(spare) > 1:
            for half in np.array_split(spare, 2):
                kept = self._without(kept, half)
        return kept

    def _rounded(self, kept: np.ndarray) -> np.ndarray:
        """Give each printed weight in turn the plainest value that leaves room for the others."""
        sizes = (self.prover.sizes * self.units)[kept].astype(float)
        u, margin = self._charged(kept).widest()
        if not margin > 0:
            raise _Stuck
        # The chief square of V gets the weight 1. The equations then settle the last unknowns that they can.
        shapes = [self.prover.shapes[n] for n in kept[self.is_shape[kept]]]
        chief = np.argmax([u[n] * (term.left is term.right) / (1 + n) for n, term in enumerate(shapes)])
        order = sorted(range(len(kept)), key=lambda n: n != chief)
        rows, pivots = rational.echelon(self.prover.equations(kept) * self.units[kept], reversed(order))
        first, *free = (n for n in order if n not in pivots)
        margin *= sizes[first] / u[first]
        u *= sizes[first] / u[first]
        values = rational.identity(len(kept))[first]
        fixed = {first: sizes[first]}
        room = 1e-3 * margin  # which the margin can spare
        for count, n in enumerate(free):
            floor = margin * (0.6 - 0.55 * count / len(free))
            cost = np.eye(len(kept))[n]
            ends = (self._charged(kept).lowest(sign * cost + 1e-9, floor, fixed) for sign in (1, -1))
            low, high = (u if end is None else end for end in ends)  # u is known to be in the range
            top = min(high[n], max(4 * u.max(), 2 * low[n])) + room
            values[n] = _plainest(max(low[n] - room, 0) / sizes[n], top / sizes[n])
            fixed[n] = float(values[n]) * sizes[n]
            u = low + (high - low) * np.clip((fixed[n] - low[n]) / max(high[n] - low[n], room), 0, 1)
        values[pivots] = -rational.combined(values, rows.T)
        return values

    def proof(self) -> ExactProof:
        everything = np.arange(len(self.costs))
        kept = self._thinned(self._thinned(everything, self.is_shape), ~self.is_shape)
        values = rational.zeros(len(everything))
        values[kept] = self._rounded(kept) * self.units[kept]
        return self.prover.proof(values)


def _plainest(low: float, high: float) -> Fraction:
    """A positive number in a range: a whole one, a small fraction, or else a short decimal."""
    low, high = sorted((low, high))
    if not 0 < high < math.inf:
        raise _Stuck
    top = math.floor(math.log10(high))
    steps = [Fraction(10) ** power / part for power in range(top, top - 17, -1) for part in (1, 2, 5)]
    small = [Fraction(1, n) for n in range(1, 7)]
    for step in [*(step for step in steps if step > 1), *small, *steps]:
        value = max(1, round((low + high) / 2 / step)) * step
        if low <= value <= high:
            return value
    return Fraction(high)
