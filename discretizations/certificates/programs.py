"""The inequalities of a proof, as exact quadratic forms on the Gram vectors of a few steps.

Every vector is measured from its value at a solution. That is sound only if the scheme stands still at
every solution, so that is checked first.
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Monotone, Weights
from discretizations.certificates.transcripts import Transcript, exactly, invariants, look_ahead
from discretizations.schemes import Scheme
from dynamics.formulas.scalars import Scalar, exact
from dynamics.formulas.symbols import Applied, Vector
from dynamics.operators.linear import Linear
from dynamics.problems.inclusions import Inclusion


class NotStationary(Exception):
    """The scheme does not rest at solutions, so no V can prove that it finds them."""


@dataclass(frozen=True)
class Inequality:
    """A quadratic form in the differences of two points and of their values, known to be at least 0."""

    label: str
    points: np.ndarray
    values: np.ndarray
    weights: Weights

    def form(self, dtype: Any = object) -> np.ndarray:
        p, v = self.points.astype(dtype), self.values.astype(dtype)
        a, b, c = (w if dtype is object else float(w) for w in self.weights)
        half = np.outer(p, a / 2 * p + b / 2 * v) + (np.outer(v, c / 2 * v) if c else 0)
        return half + half.T


def needs_zero_a(scheme: Scheme) -> bool:
    """Whether the scheme refuses every problem with an A."""
    try:
        scheme._fitted(Inclusion(Linear(1.0), Linear(1.0)))
    except ValueError:
        return True
    return False


def value_unit(scheme: Scheme) -> Fraction:
    """The size of an operator's value that counts as much as a point of size 1."""
    return 1 / exact(scheme.parameters.get("lam", scheme._h))


def power_of_ten(size: Any) -> Fraction:
    return Fraction(10) ** round(math.log10(size))


class Program:
    """What a V on the held points, and on the outputs of the next `window` steps, must satisfy.

    - `now`, `later`: V's arguments before and after a step, as rows. `symbols`: the former, to print.
    - `facts`: inequalities among all Gram vectors. `bounds`: those among V's arguments alone.
    - `at_solution`: V's arguments at a solution, for x̄ = 1 and for B(x̄) = 1.
    - `resting`: as columns, the Gram vectors of a run that sits at some other solution.
    """

    def __init__(self, scheme: Scheme, A: Monotone, B: Monotone, window: int):
        unit, self.without_a = value_unit(scheme), needs_zero_a(scheme)
        classes = dict(A=Monotone(lipschitz=0) if self.without_a else A, B=B)
        scheme = exactly(scheme)
        known, sizes = invariants(scheme, unit)
        held = {name: Vector.of(name) for name in scheme._held}
        log = Transcript(list(held), known)
        first, after = look_ahead(scheme, *log.operators(), held, 1)
        later = look_ahead(scheme, *log.operators(), after, window)[0]
        now = (first + later[len(held) :])[: len(later)]

        rest = self._at_rest(scheme, log, held, after)
        constant = [pair.value for pair in log.pairs if classes[pair.operator].lipschitz == 0]
        basis, free = _solutions_of(log.rows(log.equations + constant))
        self.chosen = rational.echelon((log.rows(now) @ basis).T)[1]
        self.symbols = [now[i] for i in self.chosen]
        self.now, self.later = (log.rows([points[i] for i in self.chosen]) @ basis for points in (now, later))
        self.step = log.rows(after[name] - held[name] for name in held) @ basis
        self.at_solution = log.rows(self.symbols) @ rest
        self.main = self.symbols.index(held[scheme._main])
        self.sizes = [
            power_of_ten(unit if isinstance(atom, Applied) and atom.step is None else sizes.get(atom, 1))  # type: ignore[arg-type]
            for atom in (log.atoms[i] for i in free)
        ]

        # Two solutions differ in x only without strong monotonicity, and in B(x) only without cocoercivity.
        moves = not any(c.mu for c in classes.values())
        tilts = all(
            not c.cocoercive and c.lipschitz != 0 and (moves or c.lipschitz is None) for c in classes.values()
        )
        self.resting = rest[free][:, [moves, tilts]]

        self.facts = []
        for name, members in classes.items():
            pairs = [pair for pair in log.pairs if pair.operator == name]
            points = [*(log.rows([pair.point, pair.value]) @ basis for pair in pairs), 0 * self.now[[0, 0]]]
            labels = [f"{name}{i + 1}" for i in range(len(pairs))] + ["solution"]
            for i, j in itertools.combinations(range(len(points)), 2) if members.lipschitz != 0 else ():
                for kind, weights in members._inequalities.items():
                    gap = points[i] - points[j]
                    self.facts.append(
                        Inequality(f"{kind}({labels[i]}, {labels[j]})", gap[0], gap[1], weights)
                    )
        self.pairs = log.pairs
        self.bounds = []
        for fact in self.facts:
            point, value = (rational.solve(self.now.T, row) for row in (fact.points, fact.values))
            if point is not None and value is not None:
                self.bounds.append(Inequality(fact.label, point, value, fact.weights))

    def _at_rest(self, scheme: Scheme, log: Transcript, held: Any, after: Any) -> np.ndarray:
        """Every Gram vector at a solution, in two columns: for x̄ = 1, and for B(x̄) = 1."""
        used = {pair.operator for pair in log.pairs}
        if missing := set("B" if self.without_a else "AB") - used:
            raise NotStationary(f"its step never uses {min(missing)}")
        lam = Scalar.of(scheme._scale).constant
        targets: list[Any] = [
            (vector, 0, 0) for vector in (*log.equations, *(after[name] - held[name] for name in held))
        ]
        targets.append((held["x"], 1, 0) if "x" in held else (held["z"], 1, lam))
        for pair in log.pairs:
            targets += [(pair.point, 1, 0), (pair.value, 0, 1 if pair.operator == "B" else -1)]
        vectors, by_point, by_value = zip(*targets, strict=True)
        columns = [rational.solve(log.rows(vectors), rational.array(by_point))]
        columns.append(rational.solve(log.rows(vectors), rational.array(by_value) * (not self.without_a)))
        if any(column is None for column in columns):
            raise NotStationary("a solution is not always a fixed point of its step")
        return np.column_stack(columns)  # type: ignore[arg-type]


def _solutions_of(equations: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A basis for the vectors that satisfy the equations, and which of the old ones it keeps."""
    n = equations.shape[1]
    rows, pivots = rational.echelon(equations, reversed(range(n)))
    free = [i for i in range(n) if i not in pivots]
    basis = rational.array(np.eye(n, dtype=int))[:, free]
    basis[pivots] = -rows[:, free]
    return basis, free
