"""Compiling a small run as one program, where it would take six.

A run's setup computes its system and its first carry, and is as a rule compiled apart. So are the columns of
its result. If the setup is *merged*, each piece of the run repeats it, and computes the columns as it goes.
That costs a small run nothing, and saves most of the time of a first `compare`.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Generic, TypeVar

import equinox as eqx
import jax

from dynamics.engine import Data, Record, foreign, is_eager, trace_checks
from dynamics.engine.rows import row_size
from dynamics.runs.binding import Binding

System = TypeVar("System")
Carry = TypeVar("Carry")
_SMALL = 16  # entries in a start
_merging: ContextVar[bool | None] = ContextVar("merging", default=None)


class Setup(Record, Generic[System, Carry]):
    """The call `prepare(binding, *arguments)`, not yet made."""

    prepare: Callable[..., tuple[System, Carry]] = eqx.field(static=True)
    binding: Binding
    arguments: tuple[object, ...]

    def __call__(self) -> tuple[System, Carry]:
        return self.prepare(self.binding, *self.arguments)


@contextlib.contextmanager
def merging_setups() -> Iterator[None]:
    """A block or a function whose runs will be printed or drawn, so that merging pays."""
    with trace_checks.setting(_merging, True):
        yield


def prepared(
    prepare: Callable[..., tuple[System, Carry]],
    binding: Binding,
    start: Mapping[str, Data],
    *options: object,
    may_merge: bool,
) -> tuple[System, Carry, Setup[System, Carry] | None]:
    """A run's system and first carry; or only their shapes, with the setup that is to be merged."""
    setup = Setup(prepare, binding, (start, *options))
    # A user's method needs checks between the setup and the loop.
    wanted = may_merge and _merging.get() and is_eager() and not binding.form.is_users
    if wanted and row_size(start) <= _SMALL and not foreign.is_hosted(binding.problem):
        system, carry = jax.eval_shape(setup.__call__)
        return system, carry, setup
    return *setup(), None
