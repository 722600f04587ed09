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
from dynamics.runs.specs import SIGNS, spec

LONGEST = 5  # times the opening span of time, which is as far as the horizon's slider goes


class Knob(NamedTuple):
    """One slider: the parameter `name` of the methods in `labels`, which opens at `value`."""

    name: str
    value: float
    labels: list[str]
    low: float
    high: float
    step: float
    bound: float = 0.0  # a theorem's, to mark on the track
    about: str = ""  # what that is, or why there is none

    def tidy(self, value: float) -> float:
        """A browser's position without its round-off: 0 and 1 must be exact, and 0.3 should read so."""
        rounded = 0.0 if abs(value) < 1e-9 * self.step else float(f"{value:.10g}")
        return rounded if value != self.value and abs(rounded - value) < 1e-9 * self.step else value


def movable(method: Method) -> dict[str, float]:
    """The parameters that compiled code takes as data. Any other would compile anew if it changed."""
    owner = method.flow if isinstance(method, Derived) else method
    held = {field.name for field in dataclasses.fields(owner) if field.metadata.get("static")}
    if isinstance(method, Derived) and not method.inertia:
        held.add("inertia")  # it is no part of this method, and with it the method would be another
    return {k: float(v) for k, v in method.parameters.items() if isinstance(v, float) and k not in held}


def fixed(methods: Mapping[str, Method]) -> list[str]:
    """The parameters that have no slider, in words."""
    texts = [
        f"{name} = {short(value)}"
        for method in methods.values()
        for name, value in method.parameters.items()
        if name not in movable(method) and value is not None and (name, type(method)) != ("inertia", Derived)
    ]
    return list(dict.fromkeys(texts))


def knobs(methods: Mapping[str, Method], problem: Inclusion) -> dict[str, Knob]:
    """One for each name and value. The first of a name goes by it, and a later one by "lam of DR"."""
    sharing: dict[str, dict[float, list[str]]] = {"lam": {}}
    for label, method in methods.items():
        for name, value in movable(method).items():
            sharing.setdefault(name, {}).setdefault(value, []).append(label)
    found: dict[str, Knob] = {}
    for name in sorted(sharing, key=lambda name: name == "h"):
        for value, labels in sharing[name].items():
            bound, about = _bound(problem, {methods[k].name for k in labels}) if name == "lam" else (0.0, "")
            key = f"{name} of {labels[0]}" if name in found else name
            knob = Knob(name, value, labels, *_reach(name, value, bound), bound, about)
            found[key] = _trimmed(knob, [methods[label] for label in labels])
    return found


def _trimmed(knob: Knob, methods: list[Method]) -> Knob:
    """Without the stretch at either end that all its methods refuse."""

    def accepted(value: float) -> bool:
        for method in methods:
            with contextlib.suppress(Exception):
                method.replace(**{knob.name: value})
                return True
        return False

    def last(end: float, inward: float) -> float:
        stops = (knob.tidy(end + i * inward) for i in range(round((knob.value - end) / inward)))
        return next(filter(accepted, stops), knob.value)

    return knob._replace(low=last(knob.low, knob.step), high=last(knob.high, -knob.step))


def _bound(problem: Inclusion, names: set[str]) -> tuple[float, str]:
    if problem.C is not None and "Davis–Yin" in names:
        if steep := known_steepness(problem.C):
            return 2 / steep, "Davis–Yin's bound at h = 1: 2β"
        return 0.0, "C has no known, finite constant of cocoercivity β"
    if "shadow DR" not in names:
        return 0.0, ""
    if L := problem.B.lipschitz:
        return 1 / (3 * float(L)), "shadow DR's bound at h = 1: 1/(3L)"
    return 0.0, "B has no known Lipschitz constant L > 0"


def _reach(name: str, value: float, bound: float) -> tuple[float, float, float]:
    """The ends of a slider and its step. The opening value is a stop, so that one can go back to it."""
    if name == "h" and 0.25 <= value <= 2 and math.isclose(20 * value, round(20 * value)):
        return 0.05, 2.0, 0.05
    if value == 0:
        return 0.0 if name in SIGNS else -1.0, 1.0, 0.02
    if bound:
        top = max(3.6 * bound, 1.2 * value)
        step = value / max(1, round(120 * value / top))
        return step, step * round(top / step), step
    step = abs(value) / 20
    if name == "h":  # the time that a run takes grows as 1/h
        return 4 * step, 4 * value, step
    if value < 0:
        return 4 * value, 0.0, step
    return step if SIGNS.get(name) == "positive" else 0.0, 4 * value, step


def variants(method: Method, reaching_zero: list[str]) -> Iterator[Method]:
    """One of each form that the sliders can give a method, since each form has its own compiled code.

    A derivation drops the terms that a 0 switches off, and some theorems are only for h = 1, or below.
    """
    stops: dict[str, tuple[float, ...]] = {}
    if isinstance(method, Derived):
        stops = {name: (method.parameters[name] or 0.37, 0.0) for name in reaching_zero} | {"h": (1.0,)}
    forms = {(split(method)[1], bool(spec(method).inequality))}
    for values in itertools.islice(itertools.product(*stops.values()), 64):
        with contextlib.suppress(ValueError, ArithmeticError):  # the slider will be refused there
            variant = method.replace(**dict(zip(stops, values, strict=True)))
            if (form := (split(variant)[1], bool(spec(variant).inequality))) not in forms:
                forms.add(form)
                yield variant
