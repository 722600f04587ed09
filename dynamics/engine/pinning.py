"""Freezing a function of a method and a problem, so that the user's code in it cannot go stale.

Compiled code is handed the trace in place of the function. If a variable that the user's code reads has
changed, so has the trace, and JAX compiles again.
"""

import functools
from collections.abc import Callable
from typing import Generic, NoReturn

import equinox as eqx
import jax
import numpy as np

from dynamics.engine.staging import Staged, join, split
from dynamics.engine.trace_checks import freeze_and_examine
from dynamics.engine.trees import Record
from dynamics.engine.types import T


class Pinned(Record, Generic[T]):
    """A function as it was when traced. The floats and arrays in its arguments may be others."""

    staged: Staged[T]

    def __call__(self, *args: object) -> T:
        numbers, _ = split(args)
        return self.staged(numbers)


class Failed(Record):
    """A function that could not be traced, and says why if it is ever called."""

    kind: type[Exception] = eqx.field(static=True)
    message: str = eqx.field(static=True)

    @staticmethod
    def of(error: Exception) -> "Failed":
        # Other libraries' exceptions may hold tracers, which must not be kept.
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        if len(error.args) == 1:  # a KeyError would add quotes to it
            return Failed(kind, str(error.args[0]))
        return Failed(kind, str(error))

    def __call__(self, *args: object) -> NoReturn:
        raise self.kind(self.message)


def pin(function: Callable[..., T], name: str, *examples: object) -> Pinned[T]:
    """Trace a module's function now, with whatever users' code it calls. `name` is for warnings."""
    numbers, rest = split(examples)
    shapes = [jax.ShapeDtypeStruct(np.shape(v), getattr(v, "dtype", float)) for v in numbers]
    like = join(shapes, rest)  # a tree of modules survives pickling, and its bare structure does not
    return Pinned(freeze_and_examine(functools.partial(_rejoined, function, like), name, shapes))


def _rejoined(function: Callable[..., T], like: tuple[object, ...], numbers: list[jax.Array]) -> T:
    _, rest = split(like)
    return function(*join(numbers, rest))
