"""Which parameters get a slider, which share one, and how far each reaches."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from discretizations.derivation import Derived
from dynamics.engine import split
from dynamics.forms.descriptions import short
from dynamics.method import Method
from dynamics.operators.counted import known_steepness
from dynamics.problems.inclusions import Inclusion
from dynamics.runs.energies import lyapunov_function


class SliderPlan(NamedTuple):
    """A slider for the parameter `name` of the methods in `labels`, which opens at `value`."""

    name: str
    value: float
    labels: list[str]
    low: float
    high: float
    step: float
    bound: float = 0.0  # a theorem's, to mark on the track
    about_bound: str = ""  # what that is, or why there is none


def stop(first: float, step: float, index: int) -> float:
    """`first + index * step` without its round-off: 0 and 1 must be exact, and 0.3 should read so."""
    digits = 9 - math.floor(math.log10(abs(step)))
    return round(first + index * step, digits) + 0.0  # never −0.0


def movable(method: Method) -> dict[str, float]:
    """The parameters that compiled code takes as data. Any other would compile anew if it changed."""
    owner = method.flow if isinstance(method, Derived) else method
    static = {field.name for field in dataclasses.fields(owner) if field.metadata.get("static")}
    return {
        name: float(v) for name, v in _in_use(method).items() if isinstance(v, float) and name not in static
    }


def _in_use(method: Method) -> dict[str, object]:
    """The parameters, less those that are switched off. With an inertia, a method would be another."""
    parameters = {name: value for name, value in method.parameters.items() if value is not None}
    if isinstance(method, Derived) and not method.inertia:
        parameters.pop("inertia", None)
    return parameters


def held_fixed(methods: Mapping[str, Method]) -> list[str]:
    """The parameters that have no slider, in words."""
    texts = [
        f"{name} = {short(value)}"
        for method in methods.values()
        for name, value in _in_use(method).items()
        if name not in movable(method)
    ]
    return list(dict.fromkeys(texts))


def plan_sliders(methods: Mapping[str, Method], problem: Inclusion) -> dict[str, SliderPlan]:
    """A slider for each name and value. The first of a name goes by it, and a later one by "lam of DR"."""
    sharing: dict[str, dict[float, list[str]]] = {"lam": {}}  # λ comes first, and h last
    for label, method in methods.items():
        for name, value in movable(method).items():
            sharing.setdefault(name, {}).setdefault(value, []).append(label)
    plans: dict[str, SliderPlan] = {}
    for name in sorted(sharing, key=lambda name: name == "h"):
        for value, labels in sharing[name].items():
            owners = [methods[label] for label in labels]
            bound, about = _bound(name, owners, problem)
            low, high, step = _reach(name, value, bound)
            low = _first_accepted(name, owners, low, value, step)
            high = _first_accepted(name, owners, high, value, -step)
            key = f"{name} of {labels[0]}" if name in plans else name
            plans[key] = SliderPlan(name, value, labels, low, high, step, bound, about)
    return plans


def _first_accepted(name: str, methods: list[Method], end: float, opening: float, step: float) -> float:
    """The first stop, from an end of the slider towards its opening value, that some method accepts."""
    for index in range(round((opening - end) / step)):
        value = stop(end, step, index)
        for method in methods:
            with contextlib.suppress(Exception):
                method.replace(**{name: value})
                return value
    return opening


def _bound(name: str, methods: list[Method], problem: Inclusion) -> tuple[float, str]:
    """A theorem's bound on a parameter, or 0 if there is none; and words for it."""
    names = {method.name for method in methods}
    if name == "lam" and "Davis–Yin" in names and problem.C is not None:
        if steepness := known_steepness(problem.C):
            return 2 / steepness, f"Davis–Yin's bound at h = 1: 2β = {2 / steepness:.4g}"
        return 0.0, "C has no known, finite constant of cocoercivity β, so no bound is marked."
    if name == "lam" and "shadow DR" in names:
        if problem.B.lipschitz:
            bound = 1 / (3 * float(problem.B.lipschitz))
            return bound, f"shadow DR's bound at h = 1: 1/(3L) = {bound:.4g}"
        return 0.0, "B has no known Lipschitz constant L > 0, so no bound is marked."
    return 0.0, ""


def _reach(name: str, value: float, bound: float) -> tuple[float, float, float]:
    """The ends of a slider and its step. The opening value is a stop, so that one can go back to it."""
    if name == "h" and 0.25 <= value <= 2 and math.isclose(20 * value, round(20 * value)):
        return 0.05, 2.0, 0.05
    if value == 0:
        return -1.0, 1.0, 0.02
    if bound:
        top = max(3.6 * bound, 1.2 * value)
        step = value / max(1, round(120 * value / top))
        return step, step * round(top / step), step
    step = abs(value) / 20
    if name == "h":  # the time that a run takes grows as 1/h
        return 4 * step, 4 * value, step
    return min(0.0, 4 * value), max(0.0, 4 * value), step


def variants(method: Method, reaching_zero: list[str]) -> Iterator[Method]:
    """A copy of the method for each other program that its sliders can make it compile.

    A derivation drops the terms that a 0 switches off, and some theorems are only for h = 1, or below.
    """
    if not isinstance(method, Derived):
        return
    stops = {name: [method.parameters[name] or 0.37, 0.0] for name in reaching_zero}
    stops["h"] = [1.0]
    seen = {_program(method)}
    for values in itertools.islice(itertools.product(*stops.values()), 64):
        with contextlib.suppress(ValueError, ArithmeticError):  # the slider will be refused there
            variant = method.replace(**dict(zip(stops, values, strict=True)))
            if _program(variant) not in seen:
                seen.add(_program(variant))
                yield variant


def _program(method: Method) -> object:
    """A value that is equal for methods which share their compiled code."""
    return split(method)[1], lyapunov_function(method) is not None
