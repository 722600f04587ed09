"""Many runs in step with each other, keeping only how each one ends.

The loops stand outside `vmap`, with the batch as the last axis, so that XLA vectorizes across members.
"""

import functools
from collections.abc import Callable
from typing import Concatenate, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Arguments, Number, T, entries, hoist
from dynamics.runs import rates, status, stopping
from dynamics.runs.states import State

N = TypeVar("N")
M = TypeVar("M")
Each = Callable[Concatenate[M, Arguments], T]  # a function of one member


class Summary(NamedTuple):
    """How a member ended."""

    x: Array
    z: Array
    residual: Array
    t: Array
    rate: Array
    code: Array
    lost: Array  # whether the residual may be mere round-off
    history: Array | None = None

    @staticmethod
    def of(watch: rates.Watch, s: State, code: Array, tol: Number | None) -> "Summary":
        lost = stopping.is_lost(s.residual, stopping.resolution(s), watch.first, tol)
        return Summary(
            s.x, s.z, s.residual, jnp.asarray(s.t), rates.rate(watch, s), status.public(code), lost
        )


class Batch(Generic[M]):
    """Applies a function of one member to all members. Tiny points go entry by entry."""

    def __init__(self, member: Callable[[N], M], numbers: N, tiny: bool):
        """`numbers` has the members along the first axis, and `member` makes one from its own."""
        leaves, structure = jax.tree.flatten(numbers)
        self.member = lambda leaves: member(jax.tree.unflatten(structure, leaves))
        self.numbers, self.tiny = [jnp.moveaxis(v, 0, -1) for v in leaves], tiny

    def __call__(self, function: Each[M, Arguments, T], *args: Arguments.args, **_: Arguments.kwargs) -> T:
        def one(numbers: list[Array], *args: Arguments.args, **_: Arguments.kwargs) -> T:
            return function(self.member(numbers), *args, **_)

        return jax.vmap(entries.entrywise(one) if self.tiny else one, -1, -1)(self.numbers, *args, **_)

    def for_loop(
        self, function: Each[M, Arguments, T], *examples: Arguments.args, **_: Arguments.kwargs
    ) -> Callable[Arguments, T]:
        """The same as a function, with each member's constants computed now."""
        return functools.partial(hoist(lambda *args: self(function, *args, **_), *examples))

    def gathered(self, summary: Summary) -> Summary:
        """With whole points, and the members along the first axis again."""
        return jax.vmap(entries.together, in_axes=-1)(summary)
