"""A method with a class for each of its operators: all that a proof or a counterexample begins from."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from discretizations.certificates import rational, ratios, tabulation
from discretizations.certificates.classes import Bounded, Class, Convex, Monotone, Region
from discretizations.certificates.fixed_points import NotStationary, Solution
from discretizations.certificates.quantities import QUANTITIES, Probe
from discretizations.certificates.rational import ONE, ZERO
from discretizations.certificates.tables import Site, Table, Use
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.equations import Flow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form, afresh, form_of
from dynamics.forms.scalars import exact, is_number, written
from dynamics.forms.variables import Var
from dynamics.operators.linear import Zero
from dynamics.problems.inclusions import problem_of
from dynamics.problems.saddles import Saddle

Classes = Mapping[str, Class | Sequence[Class] | Bounded | None]
DEFAULTS: Classes = dict(A=Monotone(), B=Monotone(), C=None)
_OF_A_SADDLE: Classes = dict(g=Convex(), f_star=Convex(), K=None)
ARGUMENTS = (*DEFAULTS, *_OF_A_SADDLE)
OUT_OF_RANGE = (
    "The search works in floating point; change the units, so that the steps and the classes' constants, "
    "and their products, are nearer to 1."
)
_ZERO_OPERATOR = Region(Monotone(lipschitz=0))


def regions_of(classes: Classes) -> dict[str, Region]:
    """The classes that a user gave, checked. Those of a list are called A1, A2, …"""
    named = dict(classes)
    if isinstance(listed := named.get("A"), list | tuple):
        if not listed:
            raise ValueError("A is an empty list; give at least one class.")
        del named["A"]
        named = {f"A{i}": members for i, members in enumerate(listed, 1)} | named
    regions = {}
    for name, members in named.items():
        if members is None and name in ("C", *_OF_A_SADDLE):
            continue
        if name == "K":
            checks.instance(members, Bounded, name, "a class of linear maps, such as Bounded(1)")
        else:
            example = "a class of operators, such as Monotone(lipschitz=1) or Convex()"
            checks.instance(members, Class, name, example)
        assert isinstance(members, Class | Bounded)
        _require_moderate(vars(members))
        regions[name] = Region(members)
    return regions


def _completed(form: Form, given: Classes) -> Classes:
    """The classes that this kind of method takes, with the defaults."""
    classes = {**DEFAULTS, **given}
    if isinstance(listed := classes["A"], list):
        classes["A"] = tuple(listed)
    of_saddle = {name: members for name in _OF_A_SADDLE if (members := classes.pop(name, None)) is not None}
    if not form.convention.maps:
        if of_saddle:
            raise ValueError(f"{form.name} runs on an Inclusion; give A and B, not {', '.join(of_saddle)}.")
        return classes
    if "K" not in of_saddle or any(classes[name] != DEFAULTS[name] for name in SHADOW.operators):
        raise ValueError(
            f"{form.name} is a primal-dual method; give K=Bounded(norm), and classes for g and f_star in "
            "place of A and B."
        )
    if any(form.method.parameters.get(name, 1) is None for name in form.convention.steps):
        raise ValueError(
            f"{form.name} chooses a step from K, which a proof does not know; give tau and sigma."
        )
    return {**classes, **_OF_A_SADDLE, **of_saddle}


def _require_moderate(numbers: Mapping[str, float]) -> None:
    for name, value in numbers.items():
        if is_number(value) and value and not 1e-60 <= abs(value) <= 1e60:
            raise ValueError(f"{name} = {float(value):g} is too extreme for a proof. {OUT_OF_RANGE}")


def typical_size(regions: Iterable[Region]) -> float:
    """The size of a value of these operators, at a point of size 1, as far as their constants tell."""
    sizes = [size for region in reversed([*regions]) for size in (region.radius, region.mu)]
    return next((size for size in sizes if 0 < size < math.inf), 1.0)


def _steps_meant(form: Form, regions: Iterable[Region]) -> dict[str, Fraction]:
    """Steps such as 1/L, exactly. Floats miss that by round-off, for which a sharp bound has no room."""
    meant = {}
    for name, region in itertools.product(("lam", "h"), regions):
        step = form.method.parameters.get(name)
        if isinstance(step, float) and 0 < region.radius < math.inf:
            L = 1 / exact(region.cocoercive) if region.cocoercive else exact(region.radius)
            plain = (exact(step) * L).limit_denominator(100) / L
            if 0 < abs(plain / exact(step) - 1) < 2.0**-50:
                meant[name] = plain
    return meant


class Question:
    """A scheme or a flow, and a class for each operator by name. One that can have no verdict is refused.

    - `start`, `step`: the tables of its start, and of its step or its equation.
    - `mains`: the points whose distance from rest is bounded: x or z; u and v; or all, beside an `answer`.
    - `observed`: the rows of `step` that must tend to the solution: those points, or the answer.
    - `classes`: by argument. `regions`: by operator, with 0 for one that is `absent`.
    - `present`: the other operators, but for a linear map. `duals`: the names of the points in v's space.
    - `known`: the sites among its points that are on a graph at all times.
    - `moved`: the most that a coefficient of `step` was changed, to undo round-off in the method's constants.
    - `assumptions`: what a proof takes for granted beyond the classes, so that the method is defined.
    - `neutral`: the growth at which V only must not rise. A scheme's is a factor; a flow's, an exponent.
    - `unit`: the size of an operator's value that counts as much as a point of size 1.
    - `speed`: for a flow, about how fast a point of size 1 moves; and 1 for a scheme.

    With a `quantity`, it asks how that falls with time. `step` then watches it, `lag` steps ahead, and
    `in_z` says whether the start's distance is that of z.
    """

    def __init__(self, method: Scheme | Flow, classes: Classes, quantity: str | None = None):
        example = "a scheme or a flow, such as methods.shadow_dr(0.3) or ShadowFlow(0.3)"
        checks.instance(method, Scheme | Flow, "scheme", example)
        self.method = afresh(method)
        self.is_flow = isinstance(method, Flow)
        self.neutral = ZERO if self.is_flow else ONE
        self.form = form_of(self.method)
        if quantity and (self.form.convention is not SHADOW or isinstance(classes.get("A"), list | tuple)):
            raise ValueError(
                f"decay covers methods on an Inclusion of one A and B, that define no answer; "
                f"{method.name} is none."
            )
        self.classes = _completed(self.form, classes)
        regions = regions_of(self.classes)
        if "K" in regions and "C" in regions:  # with a smooth term, PDHG runs as Condat–Vũ
            self.method = self.method._completed(problem_of(Saddle(K=np.eye(1), C=Zero())))
            self.form = form_of(self.method)
        _require_moderate(method.parameters)
        listed = self.classes["A"]
        self.quantity = quantity
        self._meant = _steps_meant(self.form, regions.values()) if quantity else {}
        self.form = self.form.with_values(**self._meant)  # type: ignore[arg-type]
        self.form = tabulation.read(
            self.form, len(listed) if isinstance(listed, tuple) else None, bool(quantity)
        )
        self.is_shadow = self.form.convention is SHADOW
        self.regions = {name: regions[name] for name in self.form.operators if name in regions}
        self.start, step = tabulation.tables(self.form)
        self.mains = self._mains(step)
        self.duals = self._duals(step)
        self.scale = exact(self.form.scale)
        self.known = self._tied(step)
        self.absent = self._absent({site.operator for site in self.known + step.sites})
        self.regions |= dict.fromkeys(self.absent, _ZERO_OPERATOR)
        self.present = [name for name in self.regions if name not in (*self.absent, "K")]
        self.solution = Solution(self.regions, self.present)
        self._take(step)
        if quantity:
            self._watch(quantity)
        self.observed = [self.step.watched["answer"]] if "answer" in step.watched else self._rows(self.mains)
        self.unit, self._dual_size = self._units()
        self._sizes = self._plain_sizes()
        self.speed = self._speed()
        self.assumptions = self._assumptions()

    def _take(self, step: Table) -> None:
        self.step, self.moved = self.solution.mended(self.start, step)
        self.known = self._tied(step)
        if not self.is_flow:
            self.known = self._carried()

    def _rows(self, variables: Iterable[Var]) -> list[np.ndarray]:
        return [*map(self.step.columns.__getitem__, variables)]

    def _watch(self, quantity: str) -> None:
        """Take the step anew, with the uses of operators that the quantity needs."""
        checks.one_of(quantity, QUANTITIES, "quantity")
        smooth = [name for name in self.present if self.regions[name].is_bounded]
        self.lag = 0
        if quantity == "objective_gap":
            for name in self.present:
                if not self.regions[name].symmetric:
                    raise ValueError(f"An objective needs functions; give {name}=Convex(...).")
            # A proximal step shows its function only at the point that it returns.
            shown = {*smooth, *(site.operator for site in self.known)}
            self.lag = int(not self.is_flow and not shown >= {*self.present} and Var("x") in self.mains)
        self.in_z = self._holds_z()
        probe = Probe(quantity, self.lag, self.in_z, self.present, smooth)
        self.start, step = tabulation.tables(self.form, probe)
        self._take(step)

    @cached_property
    def start_equations(self) -> np.ndarray:
        """The rows of `step` that are 0 at the start, and also at rest. It may raise `NotStationary`.

        A proof measures each point from where it rests. So it would read w = 0 as w = x̄, if w rests there.
        """
        step = self.step
        start = tabulation.start_from(replace(self.form, points=step.points), (Var("x"),))
        held = [var for var in step.points if var in step.results or not var.order]
        values = np.hstack([np.array([start.results[var] for var in held]), self.at_rest(held)])
        ties = rational.null_space(values.T)[0].T
        return rational.product(ties, np.array(self._rows(held)))

    def _holds_z(self) -> bool:
        """Whether it takes z; or else moves it, by ẋ + ẏ or by B's resolvent at a point that holds y."""
        names = {var.name for var in self.form.points}
        if "z" in names:
            return True
        columns = [*self.step.columns]
        if Var("y", 1) in columns:
            dx, dy = (columns.index(Var(name, 1)) for name in "xy")
            rows = [*self.step.equations, *(use.argument for use in self.step.uses.values())]
            return all(row[dx] == row[dy] for row in rows)
        if self.is_flow or "y" not in names:
            return False
        y = columns.index(Var("y"))
        return any(use.operator == "B" and use.step and use.argument[y] for use in self.step.uses.values())

    def _mains(self, step: Table) -> list[Var]:
        convention = self.form.convention
        if convention.has_answer:
            return [var for var in step.results if not (var.order or var.shift)]
        return next([*map(Var, names)] for names in convention.answers if {*names} <= {*step.points})

    def _duals(self, step: Table) -> set[str]:
        if not self.form.convention.maps:
            return set()
        try:
            return step.duals()
        except ValueError as why:
            raise ValueError(f"{self.form.name} cannot be certified. {why}") from None

    def _tied(self, step: Table) -> list[Site]:
        """In a flow, y ∈ λB(x) by definition."""
        columns = step.columns
        if self.is_flow and self.is_shadow and Var("y") in columns:
            return [Site("B", columns[Var("x")], columns[Var("y")] / self.scale)]
        return []

    def _absent(self, used: set[str]) -> list[str]:
        """The operators that are taken to be 0."""
        form = self.form
        taken = [name for name in form.operators if name in (*form.convention.operators, *form.asked)]
        if self.regions.keys() - taken:
            raise ValueError(f"{form.name} does not take a third operator; leave C out.")
        if "A1" in taken and "B" not in used and self.classes["B"] != DEFAULTS["B"]:
            raise ValueError(
                f"{form.name} does not use B apart from A; put B's class at the end of the list."
            )
        absent = []
        for name in filter(DEFAULTS.__contains__, taken):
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
            kept = [site for site in known if self._follows(site.on(after), run.sites)]
            if len(kept) == len(known):
                return known
            known = kept

    def _follows(self, site: Site, sites: Sequence[Site]) -> bool:
        """Whether these sites show that another is on its graph. That of a linear map holds their sums."""
        if site.operator != "K":
            return any(map(site.same, sites))
        graph = np.array([np.hstack(other[1:]) for other in sites if other.operator == "K"])
        return rational.weights_for(np.hstack(site[1:])[None], graph) is not None

    def _units(self) -> tuple[Fraction, Fraction]:
        """`unit`, and the size of v that counts as much as a u of size 1."""
        parameters = self.form.method.parameters
        if self.duals and {"tau", "sigma"} <= set(parameters):
            tau = exact(parameters["tau"])
            return 1 / tau, rational.power_of_ten((parameters["sigma"] / tau) ** 0.5)
        if not self.duals and {"lam", "h"} & set(parameters):
            return 1 / exact(parameters.get("lam", self.form.h)), ONE
        return exact(typical_size(self.regions.values())), ONE

    def slope_of(self, operator: str) -> Fraction:
        """What an operator multiplies by, if it counts as much as the method's steps do, in `unit`s."""
        return self._dual_size ** -dict(f_star=2, K=1).get(operator, 0)

    def _output_size(self, use: Use) -> Fraction:
        size = self._dual_size if use.adjoint or use.operator == "f_star" else ONE
        if use.step:
            return size
        if use.operator == "K":
            return size * exact(self.regions["K"].radius)
        return self.unit / size

    def _plain_sizes(self) -> dict[str, Fraction]:
        """Those of the outputs, and for a point that which the start gives it."""
        sizes = {var.name: self._output_size(use) for var, use in self.step.uses.items()}
        outputs = [self._output_size(use) for use in self.start.uses.values()]
        at_start = np.array([ONE, self._dual_size, *outputs])
        for var, row in self.start.results.items():
            if row.any():
                sizes[var.name] = max(abs(row) * at_start)
        return sizes

    def _speed(self) -> Fraction:
        largest: dict[int, Fraction] = {}  # of the equations' terms, by their order
        for equation in self.step.equations:
            for var, weight in zip(self.step.columns, equation, strict=True):
                if weight:
                    term = abs(ratios.at(weight, 1)) * self._sizes.get(var.name, ONE)
                    largest[var.order] = max(largest.get(var.order, ZERO), term)
        top = max(largest, default=0)
        if not top or not largest.get(0) or not largest[top]:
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
        solution = self.solution
        targets = solution.points
        if self.offset:
            targets = [solution.point + self.offset * solution.sites["B"].value]
        rows = solution.resting(self.step, self.known, [*zip(self.observed, targets, strict=False)])
        if self.duals:
            mapped = [site.point @ rows for site in self.step.sites if site.operator == "K"]
            if len(rational.independent(rational.stacked(mapped, len(solution.zero)))) < 2:
                raise NotStationary("it does not apply both K and its adjoint at a solution")
        return {var.name: row for var, row in zip(self.step.columns, rows, strict=True) if not var.order}

    @property
    def offset(self) -> Fraction:
        """The c for which the main point rests at x̄ + c·B(x̄)."""
        return self.scale if self.is_shadow and self.mains == [Var("z")] else ZERO

    def _assumptions(self) -> list[str]:
        tables = [self.step]
        if self.is_shadow and not self.is_flow:  # a start from z needs the least
            tables.append(tabulation.start_from(self.form, (Var("z"),)))
        elif not self.is_flow:
            tables.append(self.start)
        evaluated = {use.operator for table in tables for use in table.uses.values() if not use.step}
        found = [
            f"{name} is single-valued and defined everywhere"
            for name, region in self.regions.items()
            if name in evaluated and not region.is_bounded
        ]
        if self.step.uses.keys() != self.step.outputs.keys():
            found.append("the equation of each implicit step has a solution and is solved exactly")
        for name, step in self._meant.items():
            found.append(f"{name} is {written(step)} exactly, which it misses by round-off")
        if self.moved:
            found.append(
                "the method's constants are those meant, for which it rests at a solution "
                f"(that undoes round-off of about {float(self.moved):.0e})"
            )
        return found
