"""Calling a method's code with the arguments that it names, and running it on symbols."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, cast

from dynamics.engine import Number, T, checks
from dynamics.forms.conventions import Convention, convention_of
from dynamics.forms.form import AnyMethod, Form
from dynamics.forms.opaque import linearly
from dynamics.forms.overrides import defines
from dynamics.forms.protocols import Acts, P
from dynamics.forms.scalars import COUNT, TIME, Scalar
from dynamics.forms.symbols import Symbolic, Vector


class Inputs(NamedTuple, Generic[P]):
    """All that a formula may be given: operators and points by name, the time and the step's index."""

    operators: Mapping[str, Acts[P]]
    points: Mapping[str, P]
    t: Number = 0.0
    k: Number = 0


@functools.lru_cache(maxsize=1024)
def arguments(function: Callable[..., T]) -> tuple[str, ...]:
    """The names that a method's function takes, after `self`."""
    return tuple(inspect.signature(function).parameters)[1:]


def signature(method: AnyMethod, formula: str) -> tuple[Convention, tuple[str, ...]]:
    """The convention of a method's `equation` or `step`, and the names that it takes after the operators."""
    cls = type(method)
    function = getattr(cls, formula)
    if not defines(cls, formula):
        function(method)  # the placeholder says what is missing
    convention = convention_of(arguments(function), defines(cls, "answer"))
    return convention, arguments(function)[len(convention.operators) :]


def call(form: Form, function: Callable[..., T], given: Inputs[P]) -> T:
    """Call a formula: with the operators in their order, and then what it names. A held point comes first."""
    operators = [given.operators[name] for name in form.convention.operators]
    offered = dict(k=given.k, t=given.t, C=given.operators.get("C")) | dict(given.points)
    label = f"argument of {form.name}.{function.__name__}:"
    named = {
        name: offered[checks.one_of(name, offered, label)] for name in arguments(function)[len(operators) :]
    }
    return function(form.method, *operators, **named)


def on_symbols(form: Form, what: str, code: Callable[[Form, Inputs[Vector]], T]) -> T:
    """What `code` gives where the points, operators and parameters are all symbols; or `NotLinear`."""
    operators = {name: Symbolic(name) for name in form.operators}
    points: dict[str, Vector] = {point: Vector.of(point) for point in form.points}
    given = Inputs(operators, points, cast(Number, Scalar.named(TIME)), cast(Number, Scalar.named(COUNT)))
    symbols = form.on_symbols()
    return linearly(what, lambda: code(symbols, given))
