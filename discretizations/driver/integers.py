"""Integers in a user's scheme: the points that it holds, and its fields."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from discretizations.schemes import Scheme
from dynamics.engine import ArrayLike, Number, Points
from dynamics.engine.jaxprs import has_float_seed, has_integer_power, trace
from dynamics.forms.form import Form
from dynamics.forms.overrides import defines
from dynamics.forms.variables import Var
from dynamics.runs.states import real_point


def typed_points(scheme: Form, first: Mapping[str, ArrayLike], step: Callable[[Points], Points]) -> Points:
    """The first points as arrays, each of the type that the step keeps it in.

    A plain Python integer is a number like any other, unless the step needs an integer there.
    """
    held = {name: real_point(scheme, name, value) for name, value in first.items()}
    if all(point.dtype == float for point in held.values()):
        return held
    floats = held | {name: held[name].astype(float) for name in held if isinstance(first[name], int)}
    if _runs(lambda: step(floats)):
        held = floats
    while True:
        new = jax.eval_shape(step, held)
        types = {name: jnp.result_type(held[name], new.get(Var.read(name).name, held[name])) for name in held}
        if all(types[name] == held[name].dtype for name in held):
            return held
        held = {name: held[name].astype(types[name]) for name in held}


def _runs(code: Callable[[], Points]) -> bool:
    """Whether the code has no float where it needs an integer. JAX would notice a float seed only later."""
    try:
        traced, _ = trace(code, [])
    except (TypeError, IndexError, ValueError):
        return False
    return not has_float_seed(traced)


def needs_integer(scheme: Form, name: str, run: Callable[[Form], Points]) -> bool:
    """Whether an integer field must be swept as one, as a seed must. One that steers Python is refused."""
    if _runs(lambda: run(scheme.with_values(**{name: jnp.ones(())}))):
        return False
    if not _only_computes(scheme, name, run):
        trace(lambda: run(scheme), [])  # if it fails as it stands, that is the error to show
        raise ValueError(f"{name} steers the code of {scheme.name}, so it cannot be swept; use a loop.")
    return True


def with_traced_integers(scheme: Form, run: Callable[[Form], Points]) -> Form:
    """The scheme with an array, which compiles once, for each integer that `run` only computes with."""
    method = cast(Scheme, scheme.method)
    if defines(type(method), "lyapunov"):  # that is not run here, and might be steered by one
        return scheme
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        is_candidate = type(value) is int and abs(value) < 2**63 and not field.metadata.get("static")
        if is_candidate and _only_computes(scheme, field.name, run):
            scheme = scheme.with_values(**{field.name: cast(Number, np.int64(value))})
    return scheme


def _only_computes(scheme: Form, name: str, run: Callable[[Form], Points]) -> bool:
    try:
        traced, _ = trace(lambda value: run(scheme.with_values(**{name: value})), [np.int64(1)])
    except Exception:  # it steers Python
        return False
    return not has_integer_power(traced)  # Python's are exact; JAX's overflow, and give 0 for 2**-1
