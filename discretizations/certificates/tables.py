"""A method as a table of exact numbers. Each vector is a row of weights on the method's named points.

A weight that depends on t or k is a `Ratio`.
"""

import itertools
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.ratios import TIME, Exact
from dynamics.forms.variables import Var


class Site(NamedTuple):
    """A point of an operator's graph: `value` ∈ operator(`point`)."""

    operator: str
    point: np.ndarray
    value: np.ndarray

    def on(self, rows: np.ndarray) -> "Site":
        """The same, if the named points are these rows."""
        return Site(self.operator, rational.combined(self.point, rows), rational.combined(self.value, rows))

    def same(self, other: "Site") -> bool:
        return self.operator == other.operator and np.array_equal(self[1:], other[1:])


class Use(NamedTuple):
    """An operator's resolvent with this `step`; or, if that is 0, the operator's value, or its `adjoint`'s.

    A linear map and its adjoint act on different spaces, so their sites can share one graph.
    """

    operator: str
    argument: np.ndarray
    step: Exact
    adjoint: bool = False

    def site(self, output: np.ndarray) -> Site:
        """What the use reveals of the graph."""
        if self.step:
            return Site(self.operator, output, (self.argument - output) / self.step)
        return Site(self.operator, self.argument, output)

    def output(self, site: Site) -> np.ndarray:
        """What it returns, if it lands on this site."""
        return site.point if self.step else site.value


class Root(NamedTuple):
    """An inner solve for the point that makes `equation` 0, from `guess`."""

    equation: np.ndarray
    guess: np.ndarray


class Unrolled(NamedTuple):
    """Several steps, in rows on the `basis`: the `named` points, the `sites`, and `equations` that are 0."""

    basis: list[Var]
    named: dict[Var, np.ndarray]
    sites: list[Site]
    equations: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Table:
    """A scheme's start or step, or a flow's equation. Its rows are on the `points` and then the `outputs`.

    - `results`: what each point of a start is, or each point of a step becomes. For a flow, the derivatives
      of its first points, which determine the others.
    - `equations`: a flow's, each as its left side minus its right.
    - `watched`: other vectors that a question is about, by name, such as the method's own "answer".
    """

    points: tuple[Var, ...]
    outputs: dict[Var, Use | Root]
    results: dict[Var, np.ndarray]
    equations: list[np.ndarray]
    watched: dict[str, np.ndarray]

    @property
    def is_flow(self) -> bool:
        return bool(self.equations)

    @property
    def columns(self) -> dict[Var, np.ndarray]:
        """The row of each point and output."""
        names = [*self.points, *self.outputs]
        return dict(zip(names, rational.identity(len(names)), strict=True))

    @property
    def uses(self) -> dict[Var, Use]:
        return {var: use for var, use in self.outputs.items() if isinstance(use, Use)}

    @property
    def zeros(self) -> list[np.ndarray]:
        """The rows that are 0 at all times."""
        return self.equations + [root.equation for root in self.outputs.values() if isinstance(root, Root)]

    @property
    def sites(self) -> list[Site]:
        columns = self.columns
        return [use.site(columns[var]) for var, use in self.uses.items()]

    def duals(self) -> set[str]:
        """The names of the points that lie in the space of v. `ValueError` if one lies in that of u too."""
        columns = self.columns
        spaces = {"u": {"u"}, "v": {"v"}}

        def names(row: np.ndarray) -> set[str]:
            return {var.name for var, weight in zip(columns, row, strict=True) if weight}

        for var, use in self.uses.items():
            takes = "v" if use.adjoint or use.operator == "f_star" else "u"
            gives = "uv".replace(takes, "") if use.operator == "K" else takes
            spaces[takes] |= names(use.argument)
            spaces[gives].add(var.name)
        sums = [*map(names, self.zeros), *(names(row) | {var.name} for var, row in self.results.items())]
        for _, space, together in itertools.product(columns, spaces.values(), sums):
            if space & together:
                space |= together
        if both := spaces["u"] & spaces["v"]:
            raise ValueError(f"It takes {min(both)} to lie in the space of u, and also in that of v.")
        return spaces["v"]

    def same(self, other: "Table") -> bool:
        with np.printoptions(threshold=sys.maxsize):  # fractions print in full
            return repr(self) == repr(other)

    def later(self, var: Var, by: int = 1) -> Var:
        """A point so many steps later; or in a flow, so many times differentiated."""
        return var.derivative(by) if self.is_flow else var.later(by)

    def _after(self, steps: int) -> "Table":
        """The step with its coefficients as they are so many steps later."""
        if not steps:
            return self

        def moved(row: np.ndarray) -> np.ndarray:
            return ratios.row_at(row, TIME + steps)

        outputs: dict[Var, Use | Root] = {}
        for var, output in self.outputs.items():
            if isinstance(output, Root):
                outputs[var] = Root(*map(moved, output))
            else:
                step = ratios.at(output.step, TIME + steps)
                outputs[var] = output._replace(argument=moved(output.argument), step=step)
        return replace(self, outputs=outputs, results={var: moved(row) for var, row in self.results.items()})

    def unrolled(self, steps: int, known: Sequence[Site]) -> Unrolled:
        """Steps in a row, from points among which these sites are known."""
        basis = [*self.points, *(self.later(var, k) for k in range(steps) for var in self.outputs)]
        named = dict(zip(basis, rational.identity(len(basis)), strict=True))
        columns = self.columns
        sites = [site.on(np.array([named[var] for var in columns])) for site in known]
        equations = []
        for k in range(steps):
            rows = np.array([named[self.later(var, k)] for var in columns])
            table = self._after(k)
            for var, use in table.uses.items():
                new = use.site(columns[var]).on(rows)
                argument = rational.combined(use.argument, rows)
                for old in sites:
                    if old.operator == use.operator and (old.point + use.step * old.value == argument).all():
                        # The same argument gives the same output.
                        equations.append(use.output(new) - use.output(old))
                        rows[[*columns].index(var)] = named[self.later(var, k)] = use.output(old)
                        break
                else:
                    sites.append(new)
            equations += [rational.combined(zero, rows) for zero in table.zeros]
            for var, result in table.results.items():
                named[self.later(var, k + 1)] = rational.combined(result, rows)
        return Unrolled(basis, named, sites, equations)
