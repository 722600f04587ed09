"""Checking a recorded formula against the code that runs on arrays.

Code can tell symbols from arrays in ways that no symbol notices, such as `isinstance`. So it is traced as a
run traces it, and the trace is evaluated in NumPy beside the record. Nothing is compiled.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, is_traced, join, split
from dynamics.engine.walks import Operation, interpret, mark
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear, described
from dynamics.forms.reading import Inputs
from dynamics.forms.scalars import COUNT, TIME, Scalar, is_number
from dynamics.forms.symbols import Evaluation, Vector

Code = Callable[[Form, Inputs], Points]  # some of a method's code, which gives points by name

_DIMENSION = 5
_T = np.float64(1.7)  # the time and the index at which a step is tried
_K = np.int64(3)
_TOLERANCE = 1e-13  # relative to the terms of a sum, however they cancel
# One trial a row: each size of a point, with each steepness of the operators.
_SIZES, _GAINS = (v.reshape(-1, 1) for v in np.meshgrid([1e-9, 1, 1e9], [1e-8, 1e-3, 1, 1e3, 1e8]))


class _Marking:
    """An operator that leaves one mark in a trace for each use."""

    def __init__(self, name: str):
        self.name = name

    def _use(self, point: Array, *step: Number) -> Array:
        return mark(self.name, jnp.broadcast_to(point, (_DIMENSION,)), *step)

    def __call__(self, x: Array) -> Array:
        return self._use(x)

    def resolvent(self, v: Array, lam: Number = 1.0) -> Array:
        return self._use(v, lam)

    def adjoint(self, v: Array) -> Array:
        return -self._use(-v)  # as `_Kinked` has it


class _Kinked:
    """A monotone operator that is piecewise linear in a turned basis, so its resolvent is known."""

    def __init__(self, rng: np.random.Generator):
        normal = rng.standard_normal(_DIMENSION)
        self.turn = np.eye(_DIMENSION) - 2 * np.outer(normal, normal) / (normal @ normal)
        self.slopes = _GAINS * rng.uniform(0.2, 1, (2, 1, _DIMENSION))
        self.offset = _GAINS * _SIZES * rng.uniform(-1, 1, _DIMENSION)

    def adjoint(self, v: np.ndarray) -> np.ndarray:
        """Any other map will do, since no formula relies on what an adjoint is."""
        return -self(-v)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        u = x @ self.turn
        return (np.where(u > 0, *self.slopes) * u) @ self.turn + self.offset

    def resolvent(self, v: np.ndarray, lam: float | Data) -> np.ndarray:
        lam = np.asarray(lam)
        u = (v - lam * self.offset) @ self.turn
        return (u / (1 + abs(lam) * np.where(u > 0, *self.slopes))) @ self.turn


class _Trials(NamedTuple):
    """One value of the trace, with a row for each trial if it is a point."""

    value: np.ndarray
    size: np.ndarray  # its round-off is a small multiple of this
    is_point: bool


def _given(value: Data | float, is_point: bool = False) -> _Trials:
    value = np.asarray(value)
    if is_point:
        return _Trials(value, abs(value).max(-1, keepdims=True), True)
    return _Trials(value, abs(value), False)


_ARITHMETIC = dict(add=operator.add, sub=operator.sub, mul=operator.mul, div=operator.truediv)
_ON_ROWS = ("broadcast_in_dim", "concatenate", "slice", "squeeze", "stack", "unstack")


def _rearranged(operation: Operation, inputs: list[_Trials]) -> list[_Trials]:
    """Points put into a list or taken from one, for each trial. Each must stay whole."""
    each = jax.vmap(operation.as_traced)
    with jax.ensure_compile_time_eval():
        values = each([v.value for v in inputs])
        sizes = each([np.broadcast_to(v.size, v.value.shape) for v in inputs])
    if any(value.ndim < 2 or value.shape[-1] != _DIMENSION for value in values):
        raise NotLinear(f"on arrays it applies {operation.name} to a point")
    return [_Trials(np.array(v), np.array(size), True) for v, size in zip(values, sizes, strict=True)]


def _apply(operators: Mapping[str, _Kinked], operation: Operation, inputs: list[_Trials]) -> list[_Trials]:
    """One operation of the trace, in NumPy."""
    name = operation.name
    on_points = any(v.is_point for v in inputs)
    to_float = operation.dtypes == [np.float64]
    if operation.label is not None:
        T = operators[operation.label]
        point, *step = inputs
        if step:
            return [_Trials(T.resolvent(point.value, step[0].value), 2 * (point.size + _SIZES), True)]
        return [_Trials(T(point.value), _GAINS * (point.size + _SIZES), True)]
    if to_float and name in _ARITHMETIC:
        a, b = inputs
        if name == "mul":
            size = a.size * b.size
        elif name == "div":
            size = a.size * b.size / b.value**2
        else:
            size = a.size + b.size
        return [_Trials(_ARITHMETIC[name](a.value, b.value), size, on_points)]
    if to_float and name in ("neg", "convert_element_type", "copy"):
        value, size, _ = inputs[0]
        if name == "neg":
            value = -value
        return [_Trials(1.0 * value, 1.0 * size, on_points)]
    if name in _ON_ROWS and all(v.is_point for v in inputs):
        return _rearranged(operation, inputs)
    if on_points:
        raise NotLinear(f"on arrays it applies {name} to a point")
    with jax.ensure_compile_time_eval():  # anything may be done to parameters
        return [_given(v) for v in operation.as_traced([v.value for v in inputs])]


def confirm(form: Form, what: str, code: Code, recorded: Mapping[str, Vector]) -> None:
    """Raise `NotLinear` unless a user's `code` computes on arrays what was `recorded` of it on symbols."""
    if not form.is_users:
        return
    try:
        with np.errstate(all="ignore"):
            _compare(form, code, recorded)
    except Exception as error:
        cause = f"traced as in a run, it raises {described(error)}"
        if isinstance(error, NotLinear):
            cause = str(error)
        raise NotLinear(
            f"{what} is not the same on arrays as on symbols: {cause}. "
            "Let it do one thing whatever the types of its arguments, and branch only on a field that is "
            "equinox.field(static=True)."
        ) from error


def _trial_parameters(form: Form) -> dict[str, float]:
    """A number for each parameter that was read as a symbol: its own, if that is the only one it can have."""
    values = {}
    for i, (name, symbol) in enumerate(form.on_symbols().method.parameters.items()):
        if isinstance(symbol, Scalar):
            value = form.method.parameters[name]
            # It may vary, or not be chosen yet; and a flow's equations serve for all values.
            if not is_number(value) or is_traced(value) or not form.indexed:
                value = 0.37 + i / 7
            values[name] = float(value)
    return values


def _compare(form: Form, code: Code, recorded: Mapping[str, Vector]) -> None:
    rng = np.random.default_rng(0)
    trials: dict[str, np.ndarray] = {}
    for i, name in enumerate((*form.points, *form.vectors)):
        trials[name] = _SIZES * rng.standard_normal((len(_SIZES), _DIMENSION))
        trials[name][:, 0] = trials[name][::2, 1 + i % (_DIMENSION - 1)] = 0
    operators = {name: _Kinked(rng) for name in form.operators}
    parameters = _trial_parameters(form)
    numbers, structure = split(form.with_values(**dict.fromkeys(form.vectors), **parameters))

    def on_arrays(numbers: list[Array], arrays: list[Array]) -> Points:
        named = dict(zip(trials, arrays, strict=True))
        points: Points = {name: named[name] for name in form.points}
        vectors = {name: named[name] for name in form.vectors}
        marking = {name: _Marking(name) for name in operators}
        given = Inputs(marking, points, _T, cast(Number, _K))
        return code(join(numbers, structure).with_values(**vectors), given)

    examples = [np.asarray(v) for v in numbers], [trial[0] for trial in trials.values()]
    inputs = [*map(_given, numbers), *(_given(trial, is_point=True) for trial in trials.values())]
    outputs, tree = interpret(on_arrays, examples, inputs, functools.partial(_apply, operators), _given)
    found = tree.unflatten(outputs)
    evaluate = Evaluation(trials, operators, parameters | {TIME: _T, COUNT: float(_K)})
    for name in sorted({*found, *recorded}):
        if not (abs(found[name].value - evaluate(recorded[name])) <= _TOLERANCE * found[name].size).all():
            raise NotLinear(f"on arrays it gives another {name}")
