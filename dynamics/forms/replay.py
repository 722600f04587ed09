"""Checking a recorded formula against the code that runs on arrays.

Code can tell symbols from arrays in ways that no symbol notices, such as `isinstance`. So it is traced as a
run traces it, and the trace is evaluated in NumPy beside the record. Nothing is compiled.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, S, join, split
from dynamics.engine.walks import Operation, interpret, mark
from dynamics.forms.opaque import NotLinear
from dynamics.forms.symbols import Evaluation

_DIMENSION = 5
_TOLERANCE = 1e-13  # relative to the terms of a sum, however they cancel
# One trial a row: each size of a point, with each steepness of the operators.
_SIZES, _GAINS = (v.reshape(-1, 1) for v in np.meshgrid([1e-9, 1, 1e9], [1e-8, 1e-3, 1, 1e3, 1e8]))


class Traced:
    """An operator that leaves one mark in a trace for each use."""

    def __init__(self, name: str, unknowns: Iterator[tuple[str, Array]], misfits: Points):
        self.name = name
        self.unknowns = unknowns
        self.misfits = misfits

    def _use(self, point: Array, *step: Number) -> Array:
        return mark(self.name, jnp.broadcast_to(point, (_DIMENSION,)), *step)

    def __call__(self, x: Array) -> Array:
        return self._use(x)

    def resolvent(self, v: Array, lam: Number = 1.0) -> Array:
        return self._use(v, lam)

    def adjoint(self, v: Array) -> Array:
        return -self._use(-v)  # as `Kinked` has it

    def root(self, F: Callable[[Array], Array], guess: Array, scale: list[Array], other: "Traced") -> Array:
        """Nothing is solved: the equation itself is compared, at an arbitrary point."""
        name, w = next(self.unknowns)
        self.misfits[name] = F(w)
        return w


class Kinked:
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


class _Value(NamedTuple):
    value: np.ndarray
    size: np.ndarray  # its round-off is a small multiple of this
    is_point: bool


def _given(value: Data | float, is_point: bool = False) -> _Value:
    value = np.asarray(value)
    if is_point:
        return _Value(value, abs(value).max(-1, keepdims=True), True)
    return _Value(value, abs(value), False)


_ARITHMETIC = dict(add=operator.add, sub=operator.sub, mul=operator.mul, div=operator.truediv)
_ON_ROWS = ("broadcast_in_dim", "concatenate", "slice", "squeeze", "stack", "unstack")


def _rearranged(operation: Operation, inputs: list[_Value]) -> list[_Value]:
    """Points put into a list or taken from one, for each trial. Each must stay whole."""
    each = jax.vmap(operation.as_traced)
    with jax.ensure_compile_time_eval():
        values = each([v.value for v in inputs])
        sizes = each([np.broadcast_to(v.size, v.value.shape) for v in inputs])
    if any(value.ndim < 2 or value.shape[-1] != _DIMENSION for value in values):
        raise NotLinear(f"on arrays it applies {operation.name} to a point")
    return [_Value(np.array(value), np.array(size), True) for value, size in zip(values, sizes, strict=True)]


def _apply(operators: Mapping[str, Kinked], operation: Operation, inputs: list[_Value]) -> list[_Value]:
    name = operation.name
    on_points = any(v.is_point for v in inputs)
    to_float = operation.dtypes == [np.float64]
    if operation.label is not None:
        T = operators[operation.label]
        point, *step = inputs
        if step:
            return [_Value(T.resolvent(point.value, step[0].value), 2 * (point.size + _SIZES), True)]
        return [_Value(T(point.value), _GAINS * (point.size + _SIZES), True)]
    if to_float and name in _ARITHMETIC:
        a, b = inputs
        if name == "mul":
            size = a.size * b.size
        elif name == "div":
            size = a.size * b.size / b.value**2
        else:
            size = a.size + b.size
        return [_Value(_ARITHMETIC[name](a.value, b.value), size, on_points)]
    if to_float and name in ("neg", "convert_element_type", "copy"):
        value, size, _ = inputs[0]
        sign = -1.0 if name == "neg" else 1.0
        return [_Value(sign * value, 1.0 * size, on_points)]
    if name in _ON_ROWS and all(v.is_point for v in inputs):
        return _rearranged(operation, inputs)
    if on_points:
        raise NotLinear(f"on arrays it applies {name} to a point")
    with jax.ensure_compile_time_eval():  # anything may be done to parameters
        return [_given(v) for v in operation.as_traced([v.value for v in inputs])]


def replay(
    what: str,
    method: S,
    code: Callable[[S, tuple[Traced, ...], Points], Points],
    record: Callable[[Evaluation[np.ndarray]], Mapping[str, np.ndarray]],
    *,
    operators: Sequence[str],
    points: Sequence[str],
    unknowns: Sequence[str] = (),
    values: Mapping[str, float] | None = None,
) -> None:
    """Raise `NotLinear` unless `code` computes on arrays what `record` evaluates to.

    `unknowns` names the results of inner solves; under those names the record gives their equations.
    `values` holds the numbers for the record's named parameters.
    """
    rng = np.random.default_rng(0)
    trials = {name: _SIZES * rng.standard_normal((len(_SIZES), _DIMENSION)) for name in (*points, *unknowns)}
    for i, trial in enumerate(trials.values()):
        trial[:, 0] = trial[::2, 1 + i % (_DIMENSION - 1)] = 0
    kinked = {name: Kinked(rng) for name in operators}
    numbers, rest = split(method)

    def on_arrays(numbers: list[Array], arrays: list[Array]) -> Points:
        given = dict(zip(trials, arrays, strict=True))
        spare = ((name, given[name]) for name in unknowns)
        misfits: Points = {}
        traced = tuple(Traced(name, spare, misfits) for name in operators)
        return code(join(numbers, rest), traced, {name: given[name] for name in points}) | misfits

    try:
        examples = [np.asarray(v) for v in numbers], [trial[0] for trial in trials.values()]
        inputs = [*map(_given, numbers), *(_given(trial, is_point=True) for trial in trials.values())]
        with np.errstate(all="ignore"):
            rule = functools.partial(_apply, kinked)
            outputs, structure = interpret(on_arrays, examples, inputs, rule, _given)
            found = structure.unflatten(outputs)
            expected = record(Evaluation(trials, kinked, values or {}))
            for name in sorted({*found, *expected}):
                if not (abs(found[name].value - expected[name]) <= _TOLERANCE * found[name].size).all():
                    raise NotLinear(f"on arrays it gives another {name}")
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        cause = f"traced as in a run, it raises {type(error).__name__} ({first_line})"
        if isinstance(error, NotLinear):
            cause = str(error)
        raise NotLinear(
            f"{what} is not the same on arrays as on symbols: {cause}. "
            "Let it do one thing whatever the types of its arguments, and branch only on a field that is "
            "equinox.field(static=True)."
        ) from error
