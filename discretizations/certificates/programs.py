"""What a proof must show, as exact quadratic forms on the Gram vectors of a few steps, or of one instant.

Every vector is measured from its value at a solution. That is sound only if the method stands still at
every solution, which `Question.at_rest` checks.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.inequalities import (
    Inequality,
    Sample,
    Term,
    between,
    of_a_map,
    on_differences,
    scaled,
    square,
)
from discretizations.certificates.questions import Question
from discretizations.certificates.rational import ONE, combined, power_of_ten
from discretizations.certificates.ratios import TIME
from discretizations.certificates.tables import Site, Unrolled
from dynamics.forms.scalars import exact
from dynamics.forms.variables import Var

WINDOWS: tuple[int, ...] = (0, 1, 2)


class Condition(NamedTuple):
    """A weighted total of `sums`, less one of `facts`, must be at least 0. Its usual size is `unit`.

    No proof can leave slack on the columns of `still`, so there it must be 0, and elsewhere positive.
    """

    sums: list[list[Term]]
    facts: list[Inequality]
    still: np.ndarray
    unit: Fraction = ONE


def _candidates(question: Question, window: int) -> list[Var]:
    """The points that V may use.

    For a scheme, those held and the outputs of `window` steps. For a flow, what its equation differentiates;
    from `window` 1 also y, and at 2 the outputs.
    """
    step = question.step
    if not question.is_flow:
        return [*step.points, *(step.later(var, k) for k in range(window) for var in step.outputs)]
    found = [var for var in step.points if step.later(var) in step.points or (window and not var.order)]
    return found + [
        var for var in step.outputs if step.later(var) in step.outputs or (window > 1 and not var.order)
    ]


def _solved(run: Unrolled, question: Question, kept: Sequence[Var]) -> tuple[np.ndarray, list[int]]:
    """The null space of a run's equations, and of those that an affine class or a linear map adds.

    The `kept` points stay free if they can.
    """
    regions = question.regions
    order = sorted(range(len(run.basis)), key=lambda i: (run.basis[i] in kept, -i))
    equations = [*run.equations]
    for operator, point, value in run.sites:
        if regions[operator].slope is not None:
            equations.append(value - regions[operator].slope * point)
    width = len(run.basis)
    images = [site for site in run.sites if site.operator == "K"]
    points = rational.stacked((site.point for site in images), width)
    values = rational.stacked((site.value for site in images), width)
    while True:
        basis, free = rational.null_space(rational.stacked(equations, width), order)
        vanishing = rational.null_space(rational.product(points, basis).T)[0].T
        zeros = rational.product(vanishing, values)
        if not rational.product(zeros, basis).any():
            break
        equations += [*zeros]
    if not question.is_flow and ratios.varies(entry for row in equations for entry in row):
        # A flow may miss some instants, but a scheme's equations must be solved at each step.
        every = rational.identity(width)
        weights = rational.weights_for(every - rational.product(basis, every[free]), np.array(equations))
        if weights is None or not all(
            ratios.is_finite(w, at_zero=True) for w in [*weights.flat, *basis.flat]
        ):
            raise NotStationary("its equations may not fix its points at every step")
    return basis, free


def _independent(sites: list[Site]) -> list[Site]:
    """The earliest sites whose points span them all."""
    if not sites:
        return []
    return [sites[i] for i in rational.independent(np.array([site.point for site in sites]))]


class Program:
    """What a V must satisfy. Rows are on `size` Gram vectors, of which the first `count` are true vectors
    and the others stand for functions' gaps, or for a linear map's slack. `sizes` has their rough sizes.

    - `named`: each point of the method. `sites`: the known points of the graphs, and `gaps` there, by label.
    - `arguments`: the points that V may use. `held_gaps`: the labels of the gaps that it may hold.
    - `now`: the rows of both. V is a sum of terms on these.
    - `facts`: the inequalities among all Gram vectors. `bounds`: those among the rows of `now`.
    - `moves`: the change of the held points, or ẋ.
    - `resting`: as columns, the Gram vectors of a run that sits at some other solution.
    """

    def __init__(self, question: Question, window: int):
        self.question = question
        self.window = window
        step = question.step
        regions = question.regions
        run = step.unrolled(1 if question.is_flow else window + 1, question.known)
        candidates = _candidates(question, window)
        unknown = [step.later(var) for var in candidates if step.later(var) not in run.named]
        # At t = 0 a flow's equation may be singular, so a V that is read there must not depend on it.
        basis, free = _solved(run, question, candidates if question.quantity and question.is_flow else ())
        self.gram = gram = [run.basis[i] for i in free] + unknown
        gap_count = sum(regions[site.operator].has_gaps for site in run.sites)
        images = [site.on(basis) for site in run.sites if site.operator == "K"]
        images = _independent(images)
        self.count = len(gram)
        self.size = self.count + gap_count + len(images)
        self.sizes = [power_of_ten(question.size(var)) for var in gram]
        self.sizes += [power_of_ten(question.unit**0.5)] * gap_count
        for image in images:
            self.sizes.append(max(self.sizes[i] for i in image.point.nonzero()[0]) * self._norm)
        self._is_dual = np.array([var.name in question.duals for var in gram])
        identity = rational.identity(self.size)
        basis = rational.product(basis, identity)
        spare = iter(identity[len(free) :])

        self.named = {var: combined(row, basis) for var, row in run.named.items()}
        self.named |= {var: next(spare) for var in unknown}
        self.sites: dict[str, Site] = {}
        self.gaps: dict[str, np.ndarray] = {}
        for name, region in regions.items():
            for n, site in enumerate([site for site in run.sites if site.operator == name], 1):
                self.sites[f"{name}{n}"] = site.on(basis)
                if region.has_gaps:
                    self.gaps[f"{name}{n}"] = next(spare)
        self._slacks = [*spare]

        resting = rational.product(question.at_rest(gram), question.solution.differences())
        self.resting = rational.product(resting.T[rational.independent(resting.T)], identity).T
        self.arguments = [candidates[i] for i in rational.independent(self.rows(candidates))]
        for main in question.mains:
            if main not in self.arguments:
                raise NotStationary(f"in these classes its {main.name} follows from its other points")
        self.moves = self.rows(question.mains, later=1)
        if not question.is_flow:
            self.moves = self.rows(step.points, later=1) - self.rows(step.points)
        self._relate()

    @property
    def _norm(self) -> Fraction:
        return exact(self.question.regions["K"].radius)

    def is_dual(self, row: np.ndarray) -> bool:
        """Whether a vector lies in the space of v."""
        return bool(row[: self.count][self._is_dual].any())

    def rows(self, variables: Iterable[Var], later: int = 0) -> np.ndarray:
        return np.array([self.named[self.question.step.later(var, later)] for var in variables])

    def in_arguments(self, row: np.ndarray) -> np.ndarray | None:
        """A Gram vector as weights on V's arguments, if they determine it."""
        weights = rational.weights_for(row[None], self.rows(self.arguments))
        return weights if weights is None else weights[0]

    def _relate(self) -> None:
        """Find the gaps that V may hold, how V changes, and all inequalities."""
        is_flow = self.question.is_flow
        now = self.rows(self.arguments)
        later = self.rows(self.arguments, later=1)
        # For V = nowᵀ·P·now, the next V, or V̇, is leftᵀ·P·right.
        left = [*(2 * now if is_flow else later)]
        right = [*later]
        self.held_gaps: list[str] = []
        self.facts: list[Inequality] = []
        self.bounds: list[Inequality] = []
        zero = rational.zeros(self.size)
        for name, region in self.question.regions.items():
            if region.slope is not None:
                continue
            graph = {label: site for label, site in self.sites.items() if site.operator == name}
            if region.is_map:
                held = [site for site in graph.values() if self._holds(site)]
                self.facts += self._of_the_map([*graph.values()])
                self.bounds += self._of_the_map(held)
                continue
            every = {}
            in_v = {}
            for label, (_, point, value) in graph.items():
                every[label] = Sample(point, value, self.gaps.get(label))
                point_weights = self.in_arguments(point)
                value_weights = self.in_arguments(value)
                if point_weights is None:
                    continue
                after = self._moved(point_weights)
                in_v[label] = Sample(point, None if value_weights is None else value, None)
                if is_flow and value_weights is not None:
                    self.facts += on_differences(name, region, (label,), after, self._moved(value_weights))
                following = [other for other in graph if (graph[other].point == after).all()]
                if region.has_gaps and (not ratios.varies(point_weights) if is_flow else following):
                    in_v[label] = in_v[label]._replace(gap=self.gaps[label])
                    self.held_gaps.append(label)
                    if is_flow:  # the chain rule, which holds for a subgradient too
                        left.append(value)
                        right.append(after)
                    else:
                        left.append(self.gaps[following[0]])
                        right.append(self.gaps[following[0]])
            solution = dict(solution=Sample(zero, zero, zero))
            self.facts += between(name, region, every | solution)
            self.bounds += between(name, region, in_v | solution)
        self.now = np.array([*now, *(self.gaps[label] for label in self.held_gaps)])
        self._left = np.array(left)
        self._right = np.array(right)

    def _moved(self, weights: np.ndarray) -> np.ndarray:
        """A sum of V's arguments a step later, or its derivative."""
        later = self.rows(self.arguments, later=1)
        if not self.question.is_flow:
            return combined(ratios.row_at(weights, TIME + 1), later)
        slopes = np.array([*map(ratios.derivative, weights)])
        return combined(weights, later) + combined(slopes, self.rows(self.arguments))

    def _holds(self, site: Site) -> bool:
        return self.in_arguments(site.point) is not None and self.in_arguments(site.value) is not None

    def _of_the_map(self, sites: list[Site]) -> Iterator[Inequality]:
        """What is known of the span of these sites. As many of its basis as can be are 0 at each solution."""
        points = rational.stacked((site.point for site in sites), self.size)
        values = rational.stacked((site.value for site in sites), self.size)
        still = rational.null_space(rational.product(points, self.resting).T)[0].T
        sums = [Site("K", combined(weights, points), combined(weights, values)) for weights in still]
        samples = {
            str(n): Sample(site.point, site.value, self._slacks[n])
            for n, site in enumerate(_independent(sums + sites))
        }
        return of_a_map(self._norm, samples, [n for n in samples if self.is_dual(samples[n].point)])

    def entries(self) -> list[Term]:
        """A basis for V: each product of two of its points, and each gap."""
        rows = rational.identity(len(self.now))
        count = len(self.arguments)
        products = [Term(ONE, *pair) for pair in itertools.combinations_with_replacement(rows[:count], 2)]
        return [*filter(self.is_product, products), *map(square, rows[count:])]

    def is_product(self, term: Term) -> bool:
        """Whether a term of V has all its points in one space."""
        used = np.flatnonzero(abs(term.left) + abs(term.right))
        return len({self.is_dual(row) for row in self.now[used]}) == 1

    def pace(self, growth: Fraction) -> Fraction:
        """The c in V[k+1] ≤ c·V[k] or in V̇ ≤ c·V, if the distance has this factor or exponent."""
        return 2 * growth if self.question.is_flow else growth**2

    def value_of(self, V: Iterable[Term]) -> list[Term]:
        """V on the Gram vectors."""
        return [Term(weight, combined(u, self.now), combined(v, self.now)) for weight, u, v in V]

    def fall_of(self, V: Sequence[Term], growth: Fraction) -> list[Term]:
        """c·V[k] − V[k+1], or c·V − V̇."""
        terms = scaled(self.pace(growth), self.value_of(V))
        for weight, *pair in V:
            if not self.question.is_flow:
                weight = ratios.at(weight, TIME + 1)
            elif slope := ratios.derivative(weight):
                terms += self.value_of([Term(-slope, *pair)])
            for u, v in (pair, pair[::-1]):
                terms.append(Term(-weight / 2, combined(u, self._left), combined(v, self._right)))
        return terms

    def conditions(self, shapes: Sequence[Term], growth: Fraction) -> list[Condition]:
        """That a sum of these shapes falls, and that it bounds its points."""
        facts = self.facts
        still: list[np.ndarray] = []
        if self.question.is_flow:
            unseen = rational.null_space(np.array([*self.now, *self._slacks]))[0].T
            still += filter(self._is_unseen, unseen)
        if growth == self.question.neutral:
            still += [*self.resting.T]
            facts = [fact for fact in facts if not self._is_slack_at_rest(fact)]
        still = [*self.gaps.values(), *self._unused(facts), *still]
        falls = [self.fall_of([shape], growth) for shape in shapes]
        values = [self.value_of([shape]) for shape in shapes]
        outside = rational.null_space(np.array([*self.rows(self.arguments), *self._slacks]))[0].T
        return [
            Condition(falls, facts, rational.stacked(still, self.size).T, self.question.speed),
            Condition(
                values, self.bounds, rational.stacked([*outside, *self._unused(self.bounds)], self.size).T
            ),
        ]

    def _unused(self, facts: Sequence[Inequality]) -> list[np.ndarray]:
        used = {int(n) for fact in facts if fact.kind == "norm" for n in fact.at}
        return [row for n, row in enumerate(self._slacks) if n not in used]

    def _is_unseen(self, direction: np.ndarray) -> bool:
        """Whether V̇ is 0 if the Gram vectors are these numbers, and all facts hold there."""

        def product(left: np.ndarray, right: np.ndarray) -> Fraction:
            return (combined(direction, np.column_stack([left, right]))).prod()

        if any(map(product, self._left, self._right)):
            return False
        return all(sum(ratios.at(w, 0) * product(u, v) for w, u, v in fact.terms) >= 0 for fact in self.facts)

    def _is_slack_at_rest(self, fact: Inequality) -> bool:
        """Only a bound on a length can be, where two solutions differ. It then gets no weight."""
        _, *vectors = fact.terms[0]
        return fact.kind in ("Lipschitz", "norm") and bool(rational.product(vectors, self.resting).any())

    def settles(self) -> bool:
        """Whether a run that tends to rest, with V bounded, has a solution as a cluster point.

        V bounds its points, x, and the values of Lipschitz operators. Those must fix all values.
        """
        bounded = [*self.now]
        for operator, point, value in self.sites.values():
            bounded.append(point)
            if self.question.regions[operator].is_bounded:
                bounded.append(value)
        return len(rational.independent(rational.product(bounded, self.resting).T)) == self.resting.shape[1]
