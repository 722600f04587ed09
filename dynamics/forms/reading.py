"""Running a method's code on symbols, and confirming that it does the same on arrays."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, cast

import numpy as np

from dynamics.engine import Number, Points, T, checks, is_traced
from dynamics.forms.form import Form
from dynamics.forms.opaque import linearly
from dynamics.forms.protocols import Acts, P
from dynamics.forms.replay import Traced, replay
from dynamics.forms.scalars import COUNT, TIME, Scalar, is_number
from dynamics.forms.symbols import Evaluation, Symbolic, Vector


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


def confirm(
    form: Form, what: str, code: Callable[[Form, Inputs], Points], recorded: Mapping[str, Vector]
) -> None:
    """Raise `NotLinear` unless a user's `code` computes on arrays what was `recorded` of it on symbols."""
    if not form.is_users:
        return
    values = {TIME: 1.7, COUNT: 3.0}
    numbers: dict[str, float | None] = dict.fromkeys(form.vectors)
    for i, (name, symbol) in enumerate(form.on_symbols().method.parameters.items()):
        if isinstance(symbol, Scalar):
            value = form.method.parameters[name]
            # It may vary, or not be chosen yet; and a flow's equations serve for all values.
            if not is_number(value) or is_traced(value) or not form.indexed:
                value = 0.37 + i / 7
            values[name] = numbers[name] = float(value)

    def on_arrays(form: Form, traced: tuple[Traced, ...], arrays: Points) -> Points:
        form = form.with_values(**{name: arrays[name] for name in form.vectors})
        operators = dict(zip(form.operators, traced, strict=True))
        points: Points = {point: arrays[point] for point in form.points}
        return code(
            form, Inputs(operators, points, np.float64(values[TIME]), cast(Number, np.int64(values[COUNT])))
        )

    def evaluated(evaluate: Evaluation[np.ndarray]) -> dict[str, np.ndarray]:
        return {name: evaluate(vector) for name, vector in recorded.items()}

    names = [*form.points, *form.vectors]
    replay(
        what,
        form.with_values(**numbers),
        on_arrays,
        evaluated,
        operators=form.operators,
        points=names,
        values=values,
    )
