"""Warnings about users' functions: those that a trace alone shows, and when any of them is given."""

import contextlib
import hashlib
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.engine import checks
from dynamics.engine.jaxprs import JaxprDescription, array_type, contents, nested, variables
from dynamics.engine.staging import Staged, freeze
from dynamics.engine.types import S, T

_RETRACES = 3  # more than one, since a random index may come up twice

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)
_postponed: ContextVar[list[Callable[[], None]] | None] = ContextVar("postponed", default=None)
_steady: deque[bytes] = deque(maxlen=256)  # fingerprints of the traces that came out the same again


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
    found = _withheld.get()
    if found is None:
        checks.warn(doubt)
    else:
        found.append(doubt)


def withheld() -> contextlib.AbstractContextManager[list[str]]:
    """Collect this thread's doubts in a list, in place of warning."""
    return setting(_withheld, [])


def postpone(probe: Callable[[], None]) -> None:
    """Probe once the run at hand is over; or now, if there is none."""
    waiting = _postponed.get()
    if waiting is None:
        probe()
    else:
        waiting.append(probe)


@contextlib.contextmanager
def postponing() -> Iterator[None]:
    """Mark a block as a run, at whose end the postponed probes are made."""
    waiting: list[Callable[[], None]] = []
    with setting(_postponed, waiting):
        yield
    for probe in waiting:
        probe()


def low_precision(name: str, dtype: np.dtype) -> str:
    """The warning for a function that computes in a short float type."""
    digits = jnp.finfo(dtype).precision + 1
    return (
        f"{name} computes in {dtype}, so the results are good to about {digits} digits "
        "at best, and a tight tol or an inner solve may fail. Keep it in float64."
    )


def fingerprint(tree: T) -> bytes:
    """A hash of a tree of operators or frozen functions, which keeps none of it alive.

    It leaves out traced values, and cannot see into NumPy functions. So check what it finds.
    """
    leaves, structure = jax.tree.flatten(tree)
    marks: list[object] = [structure]
    for leaf in leaves:
        if isinstance(leaf, np.ndarray | jax.Array):
            marks.append((leaf.shape, zlib.crc32(contents(leaf).view(np.uint8).data)))
        else:
            marks.append(leaf)
    return hashlib.sha256(repr(marks).encode()).digest()


def freeze_and_examine(function: Callable[..., T], name: str, *examples: S) -> Staged[T]:
    """`freeze`, with a warning if the function rounds its argument, or differs from one call to the next."""
    staged = freeze(function, *examples)
    dtype = rounds_to(staged)
    if dtype is not None:
        voice(low_precision(name, dtype))
    mark = fingerprint(staged)
    if mark in _steady.copy():  # another thread may be adding to it
        return staged
    if all(_alike(staged, freeze(function, *examples)) for _ in range(_RETRACES)):
        _steady.append(mark)
    else:
        voice(
            f"{name} differs from one call to the next, as when it draws NumPy random numbers or keeps a "
            "count. JAX reads it once, so one draw is frozen for the whole run. Draw outside the function; "
            "or, for an operator with fresh noise at each call, use Custom.from_numpy."
        )
    return staged


def _alike(one: Staged, other: Staged) -> bool:
    """Whether two traces compute the same. Noise times 0 is no noise, though its zeros differ in sign."""
    first = JaxprDescription(one.program.jaxpr)
    second = JaxprDescription(other.program.jaxpr)
    pairs = zip(first.numbers + one.constants, second.numbers + other.constants, strict=False)
    return first.form == second.form and all(
        np.array_equal(contents(a), contents(b), equal_nan=True) for a, b in pairs
    )


def rounds_to(staged: Staged) -> np.dtype | None:
    """The short float type, if any, to which a function rounds something that depends on its arguments."""
    jaxpr = staged.program.jaxpr
    moving = set(jaxpr.invars[len(staged.constants) :])
    for equation in jaxpr.eqns:
        if moving.isdisjoint(variables(equation.invars)):
            continue
        moving.update(equation.outvars)
        for inner in nested([equation]):
            if inner.primitive.name == "convert_element_type":
                before = array_type(inner.invars[0])
                after = inner.params["new_dtype"]
                if before.dtype == np.float64 and not before.weak_type and _is_short(after):
                    return after
    return None


def holds_short_floats(staged: Staged) -> bool:
    """Whether any value in a function, such as its data, is a float narrower than float64."""
    atoms = [v for equation in nested(staged.program.jaxpr.eqns) for v in equation.invars]
    return any(_is_short(getattr(v.aval, "dtype", np.dtype(float))) for v in atoms)


def _is_short(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8
