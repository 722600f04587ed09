"""A method with a class for each of its operators: all that a proof or a counterexample begins from."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cached_property

import numpy as np

from discretizations.certificates import rational, tabulation
from discretizations.certificates.classes import Class, Monotone, Region
from discretizations.certificates.fixed_points import NotStationary, Solution
from discretizations.certificates.rational import ONE, ZERO
from discretizations.certificates.tables import Site, Table
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.equations import Flow
from dynamics.forms.form import afresh, form_of
from dynamics.forms.scalars import exact, is_number
from dynamics.forms.variables import Var

Classes = Mapping[str, Class | None]
DEFAULTS: Classes = dict(A=Monotone(), B=Monotone(), C=None)
OUT_OF_RANGE = (
    "The search works in floating point; change the units, so that the steps and the classes' constants, "
    "and their products, are nearer to 1."
)
_ZERO_OPERATOR = Region(Monotone(lipschitz=0))


def regions_of(classes: Classes) -> dict[str, Region]:
    """The classes that a user gave, checked."""
    regions = {}
    for name, members in classes.items():
        if members is not None or DEFAULTS[name]:
            example = "a class of operators, such as Monotone(lipschitz=1) or Convex()"
            checks.instance(members, Class, name, example)
            assert members
            _require_moderate(vars(members))
            regions[name] = Region(members)
    return regions


def _require_moderate(numbers: Mapping[str, float]) -> None:
    for name, value in numbers.items():
        if is_number(value) and value and not 1e-60 <= abs(value) <= 1e60:
            raise ValueError(f"{name} = {float(value):g} is too extreme for a proof. {OUT_OF_RANGE}")


def typical_size(regions: Iterable[Region]) -> float:
    """The size of a value of these operators, at a point of size 1, as far as their constants tell."""
    sizes = [size for region in reversed([*regions]) for size in (region.radius, region.mu)]
    return next((size for size in sizes if 0 < size < math.inf), 1.0)


class Question:
    """A scheme or a flow, and a class for each operator by name. One that can have no verdict is refused.

    - `start`, `step`: the tables of its start, and of its step or its equation.
    - `main`: the point whose distance from the solution is bounded.
    - `regions`: the classes, with 0 for an operator that is `absent`. The others are `present`.
    - `known`: the sites among its points that are on a graph at all times.
    - `moved`: the most that a coefficient of `step` was changed, to undo round-off in the method's constants.
    - `assumptions`: what a proof takes for granted beyond the classes, so that the method is defined.
    - `neutral`: the growth at which V only must not rise. A scheme's is a factor; a flow's, an exponent.
    - `unit`: the size of an operator's value that counts as much as a point of size 1.
    - `speed`: for a flow, about how fast a point of size 1 moves; and 1 for a scheme.
    """

    def __init__(self, method: Scheme | Flow, classes: Classes):
        example = "a scheme or a flow, such as methods.shadow_dr(0.3) or ShadowFlow(0.3)"
        checks.instance(method, Scheme | Flow, "scheme", example)
        self.method = afresh(method)
        self.is_flow = isinstance(method, Flow)
        self.neutral = ZERO if self.is_flow else ONE
        self.classes = {**DEFAULTS, **classes}
        self.regions = regions_of(self.classes)
        _require_moderate(method.parameters)
        self.form = form_of(self.method)
        self.start, step = tabulation.tables(self.form)
        self.main = next(var for var in map(Var, "xz") if var in step.points)
        self.scale = exact(self.form.scale)
        self.known = self._tied(step)
        self.absent = self._absent({site.operator for site in self.known + step.sites})
        self.regions |= dict.fromkeys(self.absent, _ZERO_OPERATOR)
        self.present = [name for name in self.regions if name not in self.absent]
        self.solution = Solution(self.regions, self.present)
        self.step, self.moved = self.solution.mended(self.start, step)
        if not self.is_flow:
            self.known = self._carried()
        self.unit = exact(typical_size(self.regions.values()))
        if {"lam", "h"} & set(method.parameters):
            self.unit = 1 / exact(method.parameters.get("lam", self.form.h))
        self._sizes = self._plain_sizes()
        self.speed = self._speed()
        self.assumptions = self._assumptions()

    def _tied(self, step: Table) -> list[Site]:
        """In a flow, y ∈ λB(x) by definition."""
        columns = step.columns
        if self.is_flow and Var("y") in columns:
            return [Site("B", columns[Var("x")], columns[Var("y")] / self.scale)]
        return []

    def _absent(self, used: set[str]) -> list[str]:
        """The operators that are taken to be 0."""
        form = self.form
        taken = [name for name in form.operators if name in (*form.convention.operators, *form.asked)]
        if self.regions.keys() - taken:
            raise ValueError(f"{form.name} does not take a third operator; leave C out.")
        absent = []
        for name in taken:
            members = self.classes[name]
            if name in form.zero and self.regions[name].mu:
                raise ValueError(
                    f"{form.name} runs only where {name} = 0, which is not strongly monotone; put mu on B."
                )
            # A class that says anything shows that the method was meant to use its operator.
            says_nothing = members == DEFAULTS[name] or not self.regions[name].radius
            if members is None or name in form.zero or (says_nothing and name not in used):
                absent.append(name)
        if absent == taken:
            absent.pop()
        return absent

    def _carried(self) -> list[Site]:
        """The sites that a scheme's start puts among its points, and that each step carries over."""
        step = self.step
        first = np.array([self.start.results[var] for var in step.points])
        known = []
        for operator, *vectors in self.start.sites:
            weights = rational.weights_for(np.array(vectors), first)
            if weights is not None:
                known.append(Site(operator, *weights).on(np.array([*step.columns.values()])))
        while True:
            run = step.unrolled(1, known)
            after = np.array([run.named[var.later()] for var in step.points])
            kept = [site for site in known if any(map(site.on(after).same, run.sites))]
            if len(kept) == len(known):
                return known
            known = kept

    def _plain_sizes(self) -> dict[str, Fraction]:
        """Those that are not 1: a value has the size `unit`, and a point that which the start gives it."""
        sizes = {var.name: self.unit for var, use in self.step.uses.items() if not use.step}
        values = [var for var, use in self.start.uses.items() if not use.step]
        at_start = np.array([self.unit if var in values else ONE for var in self.start.columns])
        for var, row in self.start.results.items():
            if row.any():
                sizes[var.name] = max(abs(row) * at_start)
        return sizes

    def _speed(self) -> Fraction:
        largest: dict[int, Fraction] = {}  # of the equations' terms, by their order
        for equation in self.step.equations:
            for var, weight in zip(self.step.columns, equation, strict=True):
                if weight:
                    term = abs(weight) * self._sizes.get(var.name, ONE)
                    largest[var.order] = max(largest.get(var.order, ZERO), term)
        top = max(largest, default=0)
        if not top or 0 not in largest:
            return ONE
        return rational.power_of_ten((largest[0] / largest[top]) ** (1 / top))

    def size(self, var: Var) -> Fraction:
        """How large a point is if x is of size 1."""
        return self._sizes.get(var.name, ONE) * self.speed**var.order

    def at_rest(self, variables: Iterable[Var]) -> np.ndarray:
        """These points at a solution, as rows on its coordinates. It may raise `NotStationary`."""
        rows = []
        for var in variables:
            rows.append(self.solution.zero if var.order else self._rest[var.name])
        return np.array(rows)

    @cached_property
    def _rest(self) -> dict[str, np.ndarray]:
        used = {site.operator for site in [*self.known, *self.step.sites]}
        for name in self.present:
            if name not in used:
                raise NotStationary(f"it never uses {name}, so a proof is only for {name} = 0")
        main = self.solution.point + self.offset * self.solution.sites["B"].value
        rows = self.solution.resting(self.step, self.known, {self.main: main})
        return {var.name: row for var, row in zip(self.step.columns, rows, strict=True) if not var.order}

    @property
    def offset(self) -> Fraction:
        """The c for which the main point rests at x̄ + c·B(x̄)."""
        return self.scale if self.main == Var("z") else ZERO

    def _assumptions(self) -> list[str]:
        tables = [self.step]
        if not self.is_flow:  # a start from z needs the least
            tables.append(tabulation.start_from(self.form, (Var("z"),)))
        evaluated = {use.operator for table in tables for use in table.uses.values() if not use.step}
        found = [
            f"{name} is single-valued and defined everywhere"
            for name, region in self.regions.items()
            if name in evaluated and not region.is_bounded
        ]
        if self.step.uses.keys() != self.step.outputs.keys():
            found.append("the equation of each implicit step has a solution and is solved exactly")
        if self.moved:
            found.append(
                "the method's constants are those meant, for which it rests at a solution "
                f"(that undoes round-off of about {float(self.moved):.0e})"
            )
        return found
