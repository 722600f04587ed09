"""Doubts about users' functions: when they are raised, and those that a trace alone shows."""

import contextlib
import zlib
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from dynamics.engine import checks
from dynamics.engine.jaxprs import Frozen, contents, nested, variables
from dynamics.engine.staging import Staged, is_tracer
from dynamics.engine.types import T

_RETRACES = 3  # more than one, since a random index may come up twice

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)
_postponed: ContextVar[list[Callable[[], None]] | None] = ContextVar("postponed", default=None)
_steady: deque[tuple[Hashable, ...]] = deque(maxlen=256)  # traces that came out the same again


@contextlib.contextmanager
def setting(variable: ContextVar[T | None], value: T) -> Iterator[T]:
    """Give a variable a value for the length of a block, in this thread alone."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def voice(doubt: str) -> None:
    """Warn, unless the caller collects the doubts."""
    if (found := _withheld.get()) is None:
        checks.warn(doubt)
    else:
        found.append(doubt)


def withheld() -> contextlib.AbstractContextManager[list[str]]:
    """Collect this thread's doubts in a list, in place of warning."""
    return setting(_withheld, [])


def postpone(probe: Callable[[], None]) -> None:
    """Probe once the run at hand is over; or now, if there is none."""
    if (waiting := _postponed.get()) is None:
        probe()
    else:
        waiting.append(probe)


@contextlib.contextmanager
def postponing() -> Iterator[None]:
    """A run, for `postpone`."""
    waiting: list[Callable[[], None]] = []
    with setting(_postponed, waiting):
        yield
    for probe in waiting:
        probe()


def low_precision(name: str, dtype: np.dtype) -> str:
    digits = jnp.finfo(dtype).precision + 1
    return (
        f"{name} computes in {dtype}, so the results are good to about {digits} digits "
        "at best, and a tight tol or an inner solve may fail. Keep it in float64."
    )


def fingerprint(staged: Staged) -> tuple[Hashable, ...]:
    """A small summary of what a frozen function computes. It leaves out constants that are traced."""
    program = staged.program
    sums = [zlib.crc32(contents(constant) or b"") for constant in staged.constants]
    return program.digest if isinstance(program, Frozen) else program, *sums


def examine_trace(staged: Staged, name: str, again: Callable[[], Staged]) -> None:
    """Warn if a function rounds its argument, or if tracing it `again` gives another function."""
    if (dtype := rounds_to(staged)) is not None:
        voice(low_precision(name, dtype))
    mark, steady = fingerprint(staged), _steady.copy()
    if mark in steady:
        return
    retraces = 1 if any(mark[0] == other[0] for other in steady) else _RETRACES  # only its arrays are new
    if all(_alike(staged, again()) for _ in range(retraces)):
        _steady.append(mark)
    else:
        voice(
            f"{name} differs from one call to the next, as when it draws NumPy random numbers or keeps a "
            "count. JAX reads it once, so one draw is frozen for the whole run. Draw outside the function; "
            "or, for an operator with fresh noise at each call, use Custom.from_numpy."
        )


def _alike(one: Staged, other: Staged) -> bool:
    if fingerprint(one) == fingerprint(other):
        return True
    # Noise times 0 is no noise, but it leaves zeros of either sign.
    texts = {staged.program.text.replace("-0.0:", "0.0:") for staged in (one, other)}
    return len(texts) == 1 and all(
        contents(a) == contents(b) or (not is_tracer(a) and np.array_equal(a, b))
        for a, b in zip(one.constants, other.constants, strict=True)
    )


def rounds_to(staged: Staged) -> np.dtype | None:
    """The short float type, if any, to which a function rounds something that depends on its arguments."""
    if not any(short in staged.program.text for short in ("f32[", "f16[")):
        return None
    jaxpr = staged.program.jaxpr
    moving = set(jaxpr.invars[len(staged.constants) :])
    for equation in jaxpr.eqns:
        if moving.intersection(variables(equation.invars)):
            moving.update(equation.outvars)
            for inner in filter(_rounds, nested([equation])):
                return inner.params["new_dtype"]
    return None


def _rounds(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = equation.invars[0].aval, equation.params["new_dtype"]
    exact = isinstance(before, jax.core.ShapedArray) and before.dtype == np.float64 and not before.weak_type
    return exact and jnp.issubdtype(after, jnp.floating) and after.itemsize < 8
