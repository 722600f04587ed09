"""The inequalities of a proof, as exact quadratic forms on the Gram vectors of a few steps.

Every vector is measured from its value at a solution. That is sound only if the scheme stands still at
every solution, so that is checked first.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from discretizations.certificates import rational
from discretizations.certificates.classes import Region, Weights
from discretizations.certificates.records import Question, Record, step
from discretizations.certificates.transcripts import Pair, Transcript
from dynamics.formulas.scalars import Scalar, exact
from dynamics.formulas.symbols import Applied, Atom, Vector


class NotStationary(Exception):
    """The scheme does not rest at solutions, so no V can prove that it finds them."""


class Inequality(NamedTuple):
    """A quadratic form in the differences of two points and of their values, known to be at least 0."""

    label: str
    points: np.ndarray
    values: np.ndarray
    weights: Weights

    def form(self, dtype: DTypeLike = object) -> np.ndarray:
        p, v, (a, b, c) = (np.array(part, dtype) for part in (self.points, self.values, self.weights))
        half = np.outer(p, a / 2 * p + b / 2 * v) + (np.outer(v, c / 2 * v) if c else 0)
        return half + half.T


def power_of_ten(size: float | Fraction) -> Fraction:
    return Fraction(10) ** round(math.log10(size))


class Program:
    """What a V on the held points, and on the outputs of the next `window` steps, must satisfy.

    - `now`, `later`: V's arguments before and after a step, as rows.
    - `symbols`: the former as formulas, in the held points and the inner solves `roots`.
    - `facts`: inequalities among all Gram vectors. `bounds`: those among V's arguments alone.
    - `at_solution`: V's arguments at a solution, for x̄ = 1 and for B(x̄) = 1.
    - `resting`: as columns, the Gram vectors of a run that sits at some other solution.
    """

    def __init__(self, question: Question, window: int):
        self.question, self.window, regions = question, window, question.regions
        log = Transcript(question.held, _invariants(question))
        states, marks = [{name: Vector.of(name) for name in question.held}], [0]
        for _ in range(window + 1):
            self.roots = tuple(log.roots)  # V does not look into the last step
            states.append(step(question.exact, log.operators, states[-1]))
            marks.append(len(log.outputs))
        held, after = states[:2]
        now, later = [*held.values(), *log.outputs[: marks[-2]]], [*after.values(), *log.outputs[marks[1] :]]
        moves = [after[name] - held[name] for name in held]
        equations = [root.equation for root in log.roots]

        rest = _at_rest(question, log, equations + moves)
        constant = [pair.value for pair in log.pairs if regions[pair.operator].lipschitz == 0]
        basis, free = rational.null_space(log.rows(equations + constant))
        chosen = rational.echelon((log.rows(now) @ basis).T)[1]
        self.symbols = tuple(now[i] for i in chosen)
        self.now, self.later = (log.rows(points[i] for i in chosen) @ basis for points in (now, later))
        self.step = log.rows(moves) @ basis
        self.at_solution = log.rows(self.symbols) @ rest
        self.main = self.symbols.index(held[question.main])
        self.sizes = [power_of_ten(_size(question, log.atoms[i])) for i in free]

        # Two solutions differ in x only without strong monotonicity, and in B(x) only without cocoercivity.
        slide = not any(c.mu for c in regions.values())
        tilt = all(np.isinf(c.radius) or (slide and c.radius and not c.cocoercive) for c in regions.values())
        self.resting = rest[free][:, [slide, tilt]]

        self.facts = [fact for name, region in regions.items() for fact in _facts(name, region, log, basis)]
        self.bounds = []
        for fact in self.facts:
            point, value = (rational.solve(self.now.T, row) for row in (fact.points, fact.values))
            if point is not None and value is not None:
                self.bounds.append(Inequality(fact.label, point, value, fact.weights))


def _facts(name: str, region: Region, log: Transcript, basis: np.ndarray) -> Iterator[Inequality]:
    """A class's inequalities between each two known points of its operator's graph."""
    if region.lipschitz == 0:
        return
    pairs = [pair for pair in log.pairs if pair.operator == name]
    graph = {f"{name}{i + 1}": log.rows([pair.point, pair.value]) @ basis for i, pair in enumerate(pairs)}
    graph["solution"] = 0 * basis[[0, 0]]
    for one, other in itertools.combinations(graph, 2):
        points, values = graph[one] - graph[other]
        for kind, weights in region.inequalities.items():
            yield Inequality(f"{kind}({one}, {other})", points, values, weights)


def _at_rest(question: Question, log: Transcript, zeros: list[Vector]) -> np.ndarray:
    """Every Gram vector at a solution, where the `zeros` are 0, in two columns: for x̄ = 1 and B(x̄) = 1."""
    needed = {name for name in question.regions if not (name == "A" and question.without_a)}
    if missing := needed - {pair.operator for pair in log.pairs}:
        raise NotStationary(f"its step never uses {min(missing)}")
    vectors = [Vector.of(question.main), *zeros]
    targets = [(1, 0 if question.main == "x" else exact(question.spec.scale)), *((0, 0) for _ in zeros)]
    for pair in log.pairs:
        vectors += [pair.point, pair.value]
        targets += [(1, 0), (0, 1 if pair.operator == "B" else -1)]
    by_point, by_value = rational.array(np.array(targets, object)).T
    if question.without_a:
        by_value = 0 * by_value
    point, value = (rational.solve(log.rows(vectors), target) for target in (by_point, by_value))
    if point is None or value is None:
        raise NotStationary("a solution is not always a fixed point of its step")
    return np.column_stack([point, value])


def _size(question: Question, atom: Atom) -> Fraction:
    """How large a Gram vector is if x is of size 1. A held point is as large as the start makes it."""

    def natural(atom: Atom) -> Fraction:
        return question.unit if isinstance(atom, Applied) and atom.step is None else Fraction(1)

    if not isinstance(atom, str) or atom not in question.held:
        return natural(atom)
    log = question.start.log
    return max(abs(log.rows([question.start.held[atom]])[0] * [*map(natural, log.atoms)])) or Fraction(1)


def _invariants(question: Question) -> list[Pair]:
    """The pairs among the held points that are on a graph at every step.

    Candidates come from the start. One is kept only if a step carries it over.
    """
    log, candidates = question.start.log, []
    columns = log.rows(question.start.held.values()).T
    for pair in log.pairs:
        point, value = (rational.solve(columns, row) for row in log.rows([pair.point, pair.value]))
        if point is not None and value is not None:
            candidates.append((pair.operator, point, value))

    def combine(weights: np.ndarray, held: dict[str, Vector]) -> Vector:
        return sum((v * Scalar.of(w) for w, v in zip(weights, held.values(), strict=True)), Vector({}))

    def pairs_in(held: dict[str, Vector]) -> list[Pair]:
        return [Pair(name, combine(point, held), combine(value, held)) for name, point, value in candidates]

    while True:
        known = pairs_in({name: Vector.of(name) for name in question.held})
        after = Record("step", question.exact, question.held, known)
        carried = zip(candidates, pairs_in(after.held), strict=True)
        kept = [candidate for candidate, pair in carried if pair in after.log.pairs]
        if len(kept) == len(candidates):
            return known
        candidates = kept
