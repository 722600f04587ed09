"""A method as a verdict sees it, and the check that this is what `iterate` or `integrate` runs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from discretizations.certificates import fixed_points, rational
from discretizations.certificates.classes import Class, Monotone, Region
from discretizations.certificates.transcripts import EXACTLY, OPERATORS, Pair, Record, Transcript
from discretizations.misnamed import check_names
from discretizations.schemes import Scheme, advance, shifted
from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.equations import Flow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form, afresh, form_of
from dynamics.forms.opaque import NotLinear, linearly
from dynamics.forms.protocols import Acts, P
from dynamics.forms.reading import Inputs
from dynamics.forms.replay import replay
from dynamics.forms.scalars import Scalar, exact, is_number
from dynamics.forms.symbols import Applied, Atom, Evaluation, Vector
from dynamics.runs.states import Known, first_values

FIXED_PARAMETERS = (
    "Proofs need fixed parameters: no function of t, no t or k, no vector, and no JAX transformation."
)
OUT_OF_RANGE = (
    "The search works in floating point; change the units, so that the steps and the classes' constants, "
    "and their products, are nearer to 1."
)
_ZERO = Monotone(lipschitz=0)


def power_of_ten(size: float | Fraction) -> Fraction:
    return Fraction(10) ** round(math.log10(size))


class Question:
    """A scheme or a flow, and a class for each operator. One that can have no verdict is refused.

    - `step`: the record of a scheme's step, or of a flow's equation. `start`: that of a scheme's start.
    - `held`: the points of `step`. `known`: the pairs among them that are on a graph at all times.
    - `classes`: as given. `regions`: those of the operators that it takes, with 0 for any that is `absent`.
    - `values`: each operator's value at rest.
    - `unit`: the size of an operator's value that counts as much as a point of size 1.
    - `assumptions`: what a proof takes for granted beyond the classes, so that the method is defined.
    - `moved`: the most that a coefficient of `step` was changed, to undo round-off in the method's constants.

    Only a search, which claims nothing, may do without being `replayed`.
    """

    def __init__(self, method: Scheme | Flow, classes: Sequence[Class | None], replayed: bool = True):
        example = "a scheme or a flow, such as methods.shadow_dr(0.3) or ShadowFlow(0.3)"
        checks.instance(method, Scheme | Flow, "scheme", example)
        method = afresh(method)
        self.method, self.is_flow, name = method, isinstance(method, Flow), method.name
        self.form = form_of(method)
        self.classes, self.regions = dict(zip(OPERATORS, [*classes, None], strict=False)), regions(classes)
        _require_provable(self.form, "C" in self.regions)
        for given in (method.parameters, *(vars(members) for members in classes if members)):
            for key, value in given.items():
                if is_number(value) and value and not 1e-60 <= abs(value) <= 1e60:
                    raise ValueError(f"{key} = {float(value):g} is too extreme for a proof. {OUT_OF_RANGE}")
        self.scale = exact(self.form.scale)
        try:
            if not self.form.indexed:
                self.main, self.step, starts = "x", _equation(self.form), []
            else:
                check_names(self.form)
                self.main, self.step = (
                    "x" if "x" in self.form.points else "z",
                    _part("step", self.form, self.form.points, replayed),
                )
                self.start = _part("start", self.form, ("x", "x_prev"), replayed and self.form.own_start)
                starts = [_part("start", self.form, ("z",), replayed=False)]
        except NotLinear as error:
            raise ValueError(f"{name} cannot be certified. {error}") from None
        self.held = self.step.points
        self.absent = self._absent()
        self.regions |= {name: Region(_ZERO) for name in self.absent}
        self.values = fixed_points.values(set(self.regions) - set(self.absent))
        self.step, self.moved = self._mended()
        self.assumptions = self._assumed([self.step, *starts])

    def _absent(self) -> list[str]:
        refused, strong = "A" in self.form.zero, self.regions["A"].mu
        if refused and strong:
            name = self.method.name
            raise ValueError(f"{name} runs only where A = 0, which is not strongly monotone; put mu on B.")
        used = {atom.operator for atom in self.step.names if isinstance(atom, Applied)}
        # A class that says anything shows that the method was meant to use its operator.
        silent = {name for name, c in self.classes.items() if c and (c == Monotone() or c.lipschitz == 0)}
        absent = ["A"] if refused or "A" in silent - used else []
        if used and not {"B", "y", "z"} & {*used, *self.held} and "B" in silent:
            absent.append("B")
        return [*absent, "C"] if "C" in self.form.asked and "C" not in self.regions else absent

    def _mended(self) -> tuple[Record, Fraction]:
        if self.is_flow:
            points = dict.fromkeys(self.held, 0 * fixed_points.POINT)
            points |= dict(x=fixed_points.POINT, y=self.scale * self.values["B"])
            return fixed_points.mended(
                self.step, fixed_points.Rest(points, self.values), dict(equation=0 * fixed_points.POINT)
            )
        at_start = fixed_points.Rest(dict(x=fixed_points.POINT, x_prev=fixed_points.POINT), self.values)
        points = {name: at_start(point) for name, point in self.start.results.items()}
        return fixed_points.mended(self.step, fixed_points.Rest(points, self.values), points)

    def _assumed(self, records: list[Record]) -> list[str]:
        found = [
            f"{name} is single-valued and defined everywhere"
            for name, region in self.regions.items()
            if np.isinf(region.radius) and any(name in record.evaluated for record in records)
        ]
        if self.step.roots:
            found.append("the equation of each implicit step has a solution and is solved exactly")
        if self.moved:
            found.append(
                "the method's constants are those meant, for which it rests at a solution "
                f"(that undoes round-off of about {float(self.moved):.0e})"
            )
        return found

    @property
    def neutral(self) -> Fraction:
        """The growth at which V only must not rise. A scheme's growth is a factor; a flow's, an exponent."""
        return Fraction(0 if self.is_flow else 1)

    @cached_property
    def unit(self) -> Fraction:
        parameters = self.method.parameters
        if {"lam", "h"} & set(parameters):
            return 1 / exact(parameters.get("lam", self.form.h))
        sizes = [size for region in reversed(self.regions.values()) for size in (region.radius, region.mu)]
        return exact(next((size for size in sizes if 0 < size < np.inf), 1))

    @cached_property
    def speed(self) -> Fraction:
        """For a flow, about how fast a point of size 1 moves; and 1 for a scheme."""
        if not self.is_flow:
            return Fraction(1)
        by_order = [Fraction(0)] * 3
        equation = self.step.results["equation"]
        for atom in equation.atoms():
            order = atom.count("d") if isinstance(atom, str) else 0
            by_order[order] = max(by_order[order], abs(exact(equation[atom])) * self._plain_size(atom))
        top = max((order for order in (1, 2) if by_order[order]), default=0)
        return (
            power_of_ten((by_order[0] / by_order[top]) ** (1 / top)) if top and by_order[0] else Fraction(1)
        )

    def _plain_size(self, atom: Atom) -> Fraction:
        if isinstance(atom, Applied):
            return self.unit if atom.step is None else Fraction(1)
        return self.scale * self.unit if self.is_flow and atom.endswith("y") else Fraction(1)

    def size(self, atom: Atom) -> Fraction:
        """How large a Gram vector is if x is of size 1. A held point is as large as the start makes it."""
        if isinstance(atom, Applied) or atom not in self.held:
            return self._plain_size(atom)
        if self.is_flow:
            return self._plain_size(atom) * self.speed ** atom.count("d")
        terms = self.start.results[atom].terms.items()
        return max((abs(exact(c)) * self._plain_size(a) for a, c in terms), default=Fraction(1))

    @cached_property
    def known(self) -> list[Pair]:
        """A scheme's candidates come from its start. One is kept only if a step carries it over."""
        points = {name: Vector.of(name) for name in self.held}
        if self.is_flow:
            return [Pair("B", points["x"], points["y"] / self.scale)] if "y" in points else []
        log, first = self.start.transcribed()
        columns, known = log.rows(first[name] for name in self.held).T, []
        for pair in log.pairs:
            point, value = (rational.solve(columns, row) for row in log.rows([pair.point, pair.value]))
            if point is not None and value is not None:
                known.append(Pair(pair.operator, *(_combined(self.held, row) for row in (point, value))))
        while True:
            log, after = self.step.transcribed(known)
            later = Evaluation(after, {}, EXACTLY)
            kept = [pair for pair in known if Pair(pair.operator, *map(later, pair[1:])) in log.pairs]
            if len(kept) == len(known):
                return known
            known = kept


def _combined(names: Sequence[str], weights: np.ndarray) -> Vector:
    return Vector(dict(zip(names, map(Scalar.of, weights), strict=True)))


def regions(classes: Sequence[Class | None]) -> dict[str, Region]:
    """The classes that a user gave, checked, by the name of their operator. C may have none."""
    found = {}
    for name, members in zip(OPERATORS, classes, strict=False):
        if name != "C" or members is not None:
            example = "a class of operators, such as Monotone(lipschitz=1) or Convex()"
            checks.instance(members, Class, name, example)
            found[name] = Region(members or _ZERO)
    return found


def _require_provable(method: Form, with_c: bool) -> None:
    name = method.name
    if method.convention is not SHADOW:
        raise ValueError(f"{name} is a primal-dual method, and proofs cover only methods on an Inclusion.")
    if method.timed or method.vectors or is_traced(method.method):
        raise ValueError(FIXED_PARAMETERS)
    if not method.indexed and "x0" in method.points:
        raise ValueError(f"{name} is anchored at x0, and proofs cover only flows that forget their start.")
    if with_c and "C" not in method.asked:
        raise ValueError(f"{name} does not take a third operator; leave C out.")


def _start(scheme: Form, operators: Sequence[Acts[P]], given: dict[str, P]) -> dict[str, P]:
    named = dict(zip(OPERATORS, operators, strict=True))
    return first_values(scheme, named, Known(named, scheme.scale, given), scheme.points, ())


def _step(scheme: Form, operators: Sequence[Acts[P]], held: dict[str, P]) -> dict[str, P]:
    return shifted(advance(scheme, Inputs(dict(zip(OPERATORS, operators, strict=True)), held)), held)


def _part(part: str, scheme: Form, points: Sequence[str], replayed: bool) -> Record:
    """What is held after a scheme's "start" or "step". If `replayed`, it must be the same on arrays."""
    what, code = f"The {part} of {scheme.name}", _start if part == "start" else _step
    symbols, given = scheme.on_symbols(exact=True), {name: Vector.of(name) for name in points}
    record = Record.of(
        points, lambda log: linearly(what, lambda: code(symbols, [*log.operators.values()], given))
    )
    if not all(isinstance(point, Vector) for point in record.results.values()):
        raise NotLinear("It is not linear in its points: it holds a number, such as a counter or a step.")
    roots = {root.name: root.equation for root in record.roots}

    def read(evaluate: Evaluation[np.ndarray]) -> Mapping[str, np.ndarray]:
        return {name: evaluate(vector) for name, vector in (record.results | roots).items()}

    if replayed:
        replay(what, scheme, code, read, operators=OPERATORS, points=points, unknowns=[*roots])
    return record


def _equation(flow: Form) -> Record:
    """A flow's equation, in x, y and their derivatives. z̈ stays whole: ẋ and ẏ may jump where ż does not."""
    points = {d + name: Vector.of(d + name) for d in ("", "d", "dd") for name in "xy"}
    if not {"ddx", "ddy"} & set(flow.points):
        points |= dict(ddx=Vector.of("ddz"), ddy=Vector({}))
    values = EXACTLY | {name: Scalar.of(v) for name, v in flow.method.parameters.items() if is_number(v)}
    if flow.opaque:
        raise NotLinear(flow.opaque)
    residual, *others = flow.residuals()
    if others:
        raise NotLinear("It is a system, and proofs cover only one equation.")

    def code(log: Transcript) -> dict[str, Vector]:
        return dict(equation=Evaluation(points, log.operators, values)(residual))

    try:
        record = Record.of([*points, "ddz"], code)
    except ZeroDivisionError:
        raise NotLinear("Its equation divides by a parameter that is 0.") from None
    used = set(record.results["equation"].atoms())
    if not used & {"dx", "ddx", "ddz"}:
        raise NotLinear("Its equation has no derivative of x or z in it.")
    used |= {"x", "dx"} | ({"dy"} if used & {"ddy", "ddz"} else set())
    used |= {"y"} if "dy" in used else set()
    kept = tuple(atom for atom in record.outputs if atom in used)
    return dataclasses.replace(
        record, points=tuple(name for name in record.points if name in used), outputs=kept
    )
