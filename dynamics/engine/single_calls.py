"""Calling a function once, compiled, from outside any run."""

from collections.abc import Callable

import jax

from dynamics.engine import foreign
from dynamics.engine.staging import compiled, is_eager
from dynamics.engine.types import T


@compiled
def _call(function: Callable[..., T], *args: object) -> T:
    return function(*args)


def evaluate(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`. An exception in a user's NumPy code comes out as itself."""
    with foreign.host_errors():
        return jax.block_until_ready(_call(function, *args))


def at_once(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, computed now even while JAX traces the caller. No argument may be traced."""
    if is_eager():  # the block below would compile a program of its own
        return _call(function, *args)
    with jax.ensure_compile_time_eval():
        return _call(function, *args)
