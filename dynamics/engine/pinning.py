"""The one guard against stale compiled code: a user's Python reaches compiled code only as its trace."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np

from dynamics.engine import trace_checks
from dynamics.engine.records import Record
from dynamics.engine.staging import Staged, freeze, join, split
from dynamics.engine.types import T


class Pinned(Record):
    """A function as it was when traced. The floats and arrays in its arguments may be others."""

    staged: Staged

    def __call__(self, *args: Any) -> Any:
        return self.staged(split(args)[0])


class Failed(Record):
    """A function that could not be traced, and says why if it is ever called."""

    kind: type[Exception] = eqx.field(static=True)
    message: str = eqx.field(static=True)

    @staticmethod
    def of(error: Exception) -> "Failed":
        # Other libraries' exceptions may hold tracers, which must not be kept.
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        return Failed(kind, str(error.args[0] if len(error.args) == 1 else error))

    def __call__(self, *args: Any) -> NoReturn:
        raise self.kind(self.message)


def pin(function: Callable[..., Any], name: str, *examples: Any) -> Pinned:
    """Trace a module's function now, with whatever users' code it calls. `name` is for warnings."""
    numbers, rest = split(examples)
    shapes = [jax.ShapeDtypeStruct(np.shape(v), getattr(v, "dtype", float)) for v in numbers]
    like = join(shapes, rest)  # a tree of modules survives pickling, and its bare structure does not
    trace = functools.partial(freeze, functools.partial(_rejoined, function, like), shapes)
    trace_checks.examine_trace(staged := trace(), name, trace)
    return Pinned(staged)


def _rejoined(function: Callable[..., Any], like: tuple[T, ...], numbers: list[jax.Array]) -> Any:
    return function(*join(numbers, split(like)[1]))
