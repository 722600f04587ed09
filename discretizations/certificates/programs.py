"""What a proof must show, as exact quadratic forms on the Gram vectors of a few steps, or of one instant.

Every vector is measured from its value at a solution. That is sound only if the method stands still at
every solution, so that is checked first.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.fixed_points import POINT, NotStationary
from discretizations.certificates.inequalities import Inequality, Site, Term, between, value_at
from discretizations.certificates.records import Question, power_of_ten
from discretizations.certificates.transcripts import Root, Transcript
from dynamics.forms.symbols import Vector

WINDOWS: tuple[int, ...] = (0, 1, 2)
Name = tuple[str, int]  # a point of the method, so many steps later or so many times differentiated


class Gap(NamedTuple):
    """A function's value in V: that of `operator` at `site`, which is `point` in V's arguments."""

    operator: str
    site: str
    point: np.ndarray


class _Unrolled(NamedTuple):
    """The method on symbols. `arguments` may enter V; `named` has each a step later, or differentiated."""

    log: Transcript
    named: dict[Name, Vector]
    arguments: list[Name]
    equations: list[Vector]
    moves: list[Vector]  # the step, or the velocity
    still: list[Vector]  # all that is 0 at rest
    sizes: list[Fraction]
    roots: tuple[Root, ...]  # those that V's arguments need


def _steps(question: Question, window: int) -> _Unrolled:
    """V may use the held points, and the outputs of the next `window` steps."""
    record, log = question.step, Transcript(question.held, question.known)
    names, held = record.names, {name: Vector.of(name) for name in question.held}
    named = {(name, 0): point for name, point in held.items()}
    arguments, outputs = list(named), [names[atom] for atom in record.outputs]
    for k in range(window + 1):
        roots, evaluate = tuple(log.roots), record.run(log.operators, held)
        held = {name: evaluate(record.results[name]) for name in held}
        named |= {(name, k): evaluate(Vector.of(atom)) for atom, name in names.items()}
        named |= {(name, k + 1): point for name, point in held.items()}
        arguments += [(name, k) for name in outputs if k < window]
    moves, equations = [named[name, 1] - named[name, 0] for name in held], [r.equation for r in log.roots]
    return _Unrolled(log, named, arguments, equations, moves, moves, [*map(question.size, log.atoms)], roots)


def _instant(question: Question, window: int) -> _Unrolled:
    """V may use what the equation differentiates; from `window` 1 also y, and at 2 the operators' outputs."""
    record, held = question.step, question.held
    log = Transcript(held, question.known)
    evaluate = record.run(log.operators, {name: Vector.of(name) for name in held})
    named = {(name[-1], name.count("d")): Vector.of(name) for name in held}
    if "ddz" in held:
        named["z", 1] = named["x", 1] + named["y", 1]
    named |= {(name, 0): evaluate(Vector.of(atom)) for atom, name in record.names.items()}
    sizes, arguments = [*map(question.size, log.atoms)], [(n, k) for n, k in named if (n, k + 1) in named]
    more = [*(["y"] if window and "y" in held else []), *(record.names.values() if window > 1 else [])]
    for name in more:
        if (name, 0) not in arguments:
            sizes.append(question.speed * max(map(question.size, named[name, 0].terms), default=Fraction(1)))
            log.atoms.append(f"d{name}")
            named[name, 1] = Vector.of(f"d{name}")
            arguments.append((name, 0))
    still, equation = [point for (_, k), point in named.items() if k], evaluate(record.results["equation"])
    return _Unrolled(log, named, arguments, [equation], [named["x", 1]], still, sizes, ())


class Program:
    """What a V must satisfy. Rows are over the Gram vectors, of which the first `count` are true vectors
    and the others stand for functions' gaps.

    - `named`: each point of the method. `sites`: the known points of each operator's graph, by label.
    - `arguments`: the names of V's vectors. `symbols`: the same as formulas in the held points and `roots`.
    - `gaps`: the function values that V may hold. `now`: V's vectors and then those gaps, as rows.
    - `left`, `right`: for V = nowᵀ·P·now, the next V, or V̇, is leftᵀ·P·right.
    - `facts`: inequalities among all Gram vectors. `bounds`: those among the rows of `now`, in their terms.
    - `step`: the change of the held points, or ẋ. `at_rest`: the named points there. `at_solution`: V's.
    - `resting`: as columns, the Gram vectors of a run that sits at some other solution.
    - `settles`: whether a run that tends to rest, with V bounded, has a solution as a cluster point.
    """

    def __init__(self, question: Question, window: int):
        self.question, self.window, regions = question, window, question.regions
        run = (_instant if question.is_flow else _steps)(question, window)
        log, self.roots = run.log, run.roots
        rest = _at_rest(question, log, run.equations + run.still)
        slopes = [(pair, regions[pair.operator].slope) for pair in log.pairs]
        forced = [pair.value - pair.point * slope for pair, slope in slopes if slope is not None]
        basis, free = rational.null_space(log.rows(run.equations + forced))
        valued = [p for p, slope in slopes if slope is None and regions[p.operator].curvature is not None]
        self.count, self.size = len(free), len(free) + len(valued)
        basis = np.hstack([basis, rational.zeros(len(basis), len(valued))])
        self.sizes = [power_of_ten(run.sizes[i]) for i in free]
        self.sizes += [power_of_ten(question.unit**0.5)] * len(valued)

        def rows(vectors: Iterable[Vector]) -> np.ndarray:
            return rational.product(log.rows(vectors), basis)

        self.named, self.step = dict(zip(run.named, rows(run.named.values()), strict=True)), rows(run.moves)
        chosen = rational.independent(np.array([self.named[name] for name in run.arguments]))
        self.arguments = tuple(run.arguments[i] for i in chosen)
        self.symbols = tuple(run.named[name] for name in self.arguments)
        self.at_rest = dict(zip(run.named, rational.product(log.rows(run.named.values()), rest), strict=True))
        self.at_solution = np.array([self.at_rest[name] for name in self.arguments])
        if (question.main, 0) not in self.arguments:
            raise NotStationary(f"in these classes its {question.main} follows from its other points")
        self.main = self.arguments.index((question.main, 0))

        self.sites: dict[str, dict[str, Site]] = {name: {} for name in regions}
        spare = iter(rational.identity(self.size)[self.count :])
        for pair in log.pairs:
            graph, (point, value) = self.sites[pair.operator], rows([pair.point, pair.value])
            graph[f"{pair.operator}{len(graph) + 1}"] = Site(
                point, value, next(spare) if pair in valued else None
            )
        self._relate()
        resting = rational.product(rest[free], _between_solutions(question))
        resting = resting[:, rational.independent(resting.T)]
        self.resting = np.vstack([resting, rational.zeros(len(valued), resting.shape[1])])
        # V bounds its vectors, x, and the values of Lipschitz operators. Those must fix all values.
        first = {name: next(iter(self.sites[name].values())) for name in "BAC" if self.sites.get(name)}
        tame = [site.value for name, site in first.items() if np.isfinite(regions[name].radius)]
        point = next(iter(first.values())).point
        seen = rational.product(np.vstack([self.now, point, *tame]), self.resting)
        self.settles = len(rational.independent(seen.T)) == resting.shape[1]

    def _relate(self) -> None:
        """Find the gaps that V may hold, and all inequalities."""
        regions, is_flow = self.question.regions, self.question.is_flow
        now, later = (np.array([self.named[n, k + by] for n, k in self.arguments]) for by in (0, 1))
        left, right, gaps = [*(2 * now if is_flow else later)], [*later], []
        self.gaps: list[Gap] = []
        self.facts: list[Inequality] = []
        inside: dict[str, dict[str, Site]] = {name: {} for name in regions}
        for name, graph in self.sites.items():
            velocities = {}
            for label, site in graph.items():
                if (point := rational.solve(now.T, site.point)) is None:
                    continue
                value, after = rational.solve(now.T, site.value), point @ later
                inside[name][label] = Site(
                    point, 0 * point if value is None else value, valued=value is not None
                )
                if is_flow and value is not None:
                    velocities[f"d{label}"] = Site(after, value @ later)
                following = next((s.gap for s in graph.values() if (s.point == after).all()), None)
                if site.gap is not None and (is_flow or following is not None):
                    self.gaps.append(Gap(name, label, point))
                    gaps.append(site.gap)
                    left.append(site.value if is_flow else following)
                    right.append(after if is_flow else following)
            self.facts += between(name, regions[name], graph, velocities)
        self.now, self.left, self.right = np.array([*now, *gaps]), np.array(left), np.array(right)

        def padded(row: np.ndarray) -> np.ndarray:
            return np.append(row, rational.zeros(len(gaps)))

        own = dict(
            zip((gap.site for gap in self.gaps), rational.identity(len(self.now))[len(now) :], strict=True)
        )
        self.bounds: list[Inequality] = []
        for name, graph in inside.items():
            sites = {
                label: Site(padded(site.point), padded(site.value), own.get(label), site.valued)
                for label, site in graph.items()
            }
            self.bounds += between(name, regions[name], sites)

    def pace(self, growth: Fraction) -> Fraction:
        """The c in V[k+1] ≤ c·V[k] or in V̇ ≤ c·V, if the distance has this factor or exponent."""
        return 2 * growth if self.question.is_flow else growth**2

    def fall_of(self, growth: Fraction, V: np.ndarray) -> list[Term]:
        """c·V[k] − V[k+1], or c·V − V̇, where V is a symmetric matrix on the rows of `now`."""
        entries, pace = np.argwhere(V), self.pace(growth)
        before = [Term(pace * V[i, j], self.now[i], self.now[j]) for i, j in entries]
        return before + [Term(-V[i, j], self.left[i], self.right[j]) for i, j in entries]

    def vanishing(self, growth: Fraction) -> np.ndarray:
        """As columns, directions in which no proof can leave slack. They deny the program an interior."""
        columns = [*rational.identity(self.size)[self.count :]]
        for v in rational.null_space(self.now)[0].T if self.question.is_flow else ():
            unseen = not ((self.left @ v) * (self.right @ v)).any()
            if unseen and all(value_at(fact.terms, v) >= 0 for fact in self.facts):
                columns.append(v)
        if growth == self.question.neutral:
            columns += [*self.resting.T]
        return np.array(columns, object).reshape(-1, self.size).T


def _at_rest(question: Question, log: Transcript, zeros: list[Vector]) -> np.ndarray:
    """Every Gram vector at a solution, where the `zeros` are 0."""
    part = "equation" if question.is_flow else "step"
    if missing := set(question.regions) - set(question.absent) - {pair.operator for pair in log.pairs}:
        raise NotStationary(
            f"its {part} never uses {min(missing)}, so a proof is only for {min(missing)} = 0"
        )
    vectors = [Vector.of(question.main), *zeros]
    targets = [POINT + (question.scale * question.values["B"] if question.main == "z" else 0)]
    targets += [0 * POINT] * len(zeros)
    for pair in log.pairs:
        vectors += [pair.point, pair.value]
        targets += [POINT, question.values[pair.operator]]
    rows = log.rows(vectors)
    columns = [
        column for target in np.array(targets).T if (column := rational.solve(rows, target)) is not None
    ]
    if len(columns) < len(POINT):
        raise NotStationary(f"a solution is not always a point of rest of its {part}")
    return np.column_stack(columns)


def _between_solutions(question: Question) -> np.ndarray:
    """As columns, the ways in which x̄, B(x̄) and C(x̄) can differ between two solutions."""
    regions = question.regions
    slide = not any(region.mu for region in regions.values())
    fixed = [] if slide else [POINT]
    for name, region in regions.items():
        turns = slide and region.radius and not (region.cocoercive or region.symmetric)
        if np.isfinite(region.radius) and not turns:
            fixed.append(question.values[name])
    return rational.null_space(np.array(fixed, object).reshape(-1, 3))[0]
