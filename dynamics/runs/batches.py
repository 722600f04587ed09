"""Many runs in step with each other, keeping only how each one ends.

The loops stand outside `vmap`, with the batch as the last axis, so that XLA vectorizes across members.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, T, firmly_typed, hoist
from dynamics.runs import rates, status, stopping
from dynamics.runs.binding import Binding
from dynamics.runs.rates import Glances, Watch
from dynamics.runs.states import State
from dynamics.runs.status import RUNNING
from dynamics.runs.steppers import C, S, Stepper

N = TypeVar("N")
ForLoop = Callable[..., Callable[..., T]]  # from a function of a member, and example arguments, to one of all


class Summary(NamedTuple):
    """How a member ended."""

    x: Array
    z: Array
    residual: Array
    t: Array
    rate: Array
    code: status.Code
    lost: Data  # whether the residual may be mere round-off
    history: Array | None = None
    recorded: Array | Points | None = None
    recorded_t: Array | None = None


class Pace(NamedTuple):
    """How often a batch glances at the residual and looks at it, for the fit in `rates.py`."""

    to_look: Callable[[Array], Array]  # after k steps, how many more until the next look
    to_glance: Callable[[Array], Array] | None  # likewise; without it, there is a glance after each step
    start_weight: float  # of the start in the fit
    joint_step: Callable[..., Callable] | None = None  # in place of each member's `step`


class Runner(NamedTuple, Generic[S, C]):
    """One member of a batch."""

    binding: Binding
    stepper: Stepper[S, C]
    start: C

    def state(self, c: C) -> State:
        return self.binding.state(c.held, self.stepper.time(c))

    def begin(self, weight: float) -> tuple[C, Watch, Glances]:
        s = self.state(self.start)
        watch = rates.watch(s, weight)
        return self.start, watch, rates.no_glances(watch, s, self.stepper.step_length)

    def step(self, c: C) -> C:
        return self.stepper.step(c)

    def glance(self, before: C, c: C, glances: Glances) -> Glances:
        age = self.stepper.age(c)
        return rates.glance(glances, age, self.state(c), age > self.stepper.age(before))

    def look(self, before: C, c: C, watch: Watch, glances: Glances) -> tuple[C, Watch, Glances]:
        c = self.stepper.checked(before, c)
        s = self.state(c)
        h = self.stepper.step_length
        error, brisk = self.stepper.noise(c)
        clear = rates.clear_of(error, c.held, lambda held: self.binding.state(held, s.t))
        watch = rates.look(watch, glances, 1.0 * self.stepper.age(c), s, clear | brisk, h)
        return c, watch, rates.no_glances(watch, s, h)

    def summary(self, c: C, watch: Watch, tol: Number | None) -> Summary:
        s = self.state(c)
        lost = stopping.is_lost(s.residual, stopping.resolution(s), watch.first, tol)
        t = self.stepper.time(c)
        return Summary(s.x, s.z, s.residual, t, rates.rate(watch, s), status.public(c.code), lost)


def run_batch(
    runner: Callable[[N], Runner[S, C]],
    numbers: N,
    pace: Pace,
    most_steps: np.int64 | None,
    tol: Number | None,
) -> Summary:
    """Run the members that `numbers` lists along its first axis. `runner` makes one from its own."""
    numbers = jax.tree.map(lambda v: jnp.moveaxis(v, 0, -1), numbers)

    def each(method: Callable[..., T], *args: object, axis: int = -1) -> T:
        return jax.vmap(lambda own, *args: firmly_typed(method(runner(own), *args)), -1, axis)(numbers, *args)

    def for_loop(method: Callable[..., T], *examples: object) -> Callable[..., T]:
        """`each`, with every member's constants computed now."""
        return hoist(functools.partial(each, method), *examples).__call__

    start, watch, glances = each(lambda member: member.begin(pace.start_weight))
    if pace.joint_step:
        step = pace.joint_step(for_loop, start)
    else:
        step = for_loop(Runner.step, start)
    glance = for_loop(Runner.glance, start, start, glances)
    look = for_loop(Runner.look, start, start, watch, glances)

    def to_next_look(loop: tuple[Array, C, Watch, Glances]) -> tuple[Array, C, Watch, Glances]:
        k, before, watch, glances = loop
        end = jnp.clip(k + pace.to_look(k), max=most_steps).astype(int)

        def to_next_glance(loop: tuple[Array, C, Glances]) -> tuple[Array, C, Glances]:
            k, c, glances = loop
            if pace.to_glance is None:
                after = step(c)
                return k + 1, after, glance(c, after, glances)
            count = jnp.minimum(pace.to_glance(k), end - k)
            # Two steps at a time, points trade places instead of being copied. That nearly halves the time.
            after = jax.lax.fori_loop(0, count // 2, lambda _, c: step(step(c)), c)
            after = jax.lax.fori_loop(0, count % 2, lambda _, c: step(c), after)
            return k + count, after, glance(c, after, glances)

        k, c, glances = jax.lax.while_loop(
            lambda loop: (loop[0] < end) & _any_running(loop[1]), to_next_glance, (k, before, glances)
        )
        return k, *look(before, c, watch, glances)

    first = jnp.int64(0), start, watch, glances
    _, end, watch, _ = jax.lax.while_loop(lambda loop: _any_running(loop[1]), to_next_look, first)
    return each(functools.partial(Runner.summary, tol=tol), end, watch, axis=0)


def _any_running(c: C) -> Array:
    return jnp.any(c.code == RUNNING)
