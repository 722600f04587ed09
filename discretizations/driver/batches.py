"""Many runs of a scheme in step with each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver.loops import steps_between
from discretizations.driver.stepping import Carry, System, limit_after, move
from discretizations.schemes import shifted
from dynamics.engine import Number, Points, firmly_typed, paired_loop, select
from dynamics.runs import rates, status
from dynamics.runs.batches import Batch, Summary
from dynamics.runs.binding import Binding
from dynamics.runs.rates import Glances, Watch
from dynamics.runs.states import State
from dynamics.runs.status import DIVERGED, FINISHED, RUNNING

_STRIDE = 128  # the most steps between two looks at the residual
_GROWTH = 0.42  # until then, two looks are taken whenever the time doubles
_GLANCES = 32  # glances are about 1/32 of the run so far apart

Bare = tuple[Points, Array]  # what is held, and its largest size since the last look


class Member(NamedTuple):
    scheme: Binding
    system: System
    start: Carry

    def state(self, c: Carry) -> State:
        return self.scheme.state(c.held, self.system.time(c.k))


class Loop(NamedTuple):
    """What a look leaves."""

    carry: Carry
    watch: Watch
    glances: Glances


def _begin(m: Member) -> Loop:
    c = m.start
    limit = limit_after(c.held, m.system.step(c.k, c.held).new.points)
    c = c._replace(work={}, limit=limit, code=jnp.where(jnp.isfinite(status.size(c.held)), c.code, DIVERGED))
    s = m.state(c)
    watch = rates.watch(s, 1.0)
    return firmly_typed(Loop(c, watch, rates.no_glances(watch, s, m.system.h)))


def _bare_step(m: Member, k: Array, held: Points, peak: Array) -> Bare:
    new = m.system.step(k, held).new.points
    return shifted(new, held), jnp.maximum(peak, status.size(new)) if m.system.wild else peak


def _glance(m: Member, g: Glances, k: Array, held: Points, moved: Array | None) -> Glances:
    s = m.scheme.state(held, m.system.time(k))
    return rates.glance(g, k, s, True if moved is None else moved)


def _look(m: Member, before: Carry, now: Loop, peak: Array | None) -> Loop:
    c, iterative = now.carry, m.system.step.iterative
    if peak is not None:  # a member that has failed since the last look goes back to where it was then
        size = peak + status.size(c.held)
        code = jnp.where(size < c.limit, RUNNING, status.failure(size, iterative))
        code = jnp.where(before.code == RUNNING, code, before.code)
        c = select(code == RUNNING, c, before)._replace(code=code)
    precision = 1e-12 if iterative else 1e-14  # an inner solve stops short of round-off
    error = {name: precision * jnp.abs(point) for name, point in c.held.items()}
    trusted = rates.clear_of(error, c.held, lambda held: m.state(c._replace(held=held)))
    s = m.state(c)
    watch = rates.look(now.watch, now.glances, 1.0 * c.k, s, trusted, m.system.h)
    return firmly_typed(Loop(c, watch, rates.no_glances(watch, s, m.system.h)))


def run_schemes(batch: Batch[Member], steps: np.int64 | None, t_end: Number, tol: Number | None) -> Summary:
    """Iterate for `steps`, or else until `t_end`."""
    common = steps if tol is None else None  # the number of steps, if no member can stop before the others

    def careful_step(m: Member, c: Carry) -> Carry:
        last = jnp.floor(steps_between(m.system.t0, t_end, m.system.h)) if steps is None else steps
        c = c._replace(code=jnp.where((c.code == RUNNING) & (c.k >= last) & (tol is None), FINISHED, c.code))
        return select(c.code == RUNNING, move(m.system, c, jnp.asarray(last), tol), c)

    first = batch(_begin)
    start, bare = first.carry, common is not None
    look = batch.for_loop(_look, start, first, start.limit if bare else None)
    glance = batch.for_loop(_glance, first.glances, start.k, start.held, None if bare else start.k > 0)
    if bare:
        bare_step = batch.for_loop(_bare_step, start.k, start.held, start.limit)
    else:
        careful = batch.for_loop(careful_step, start)

    def stride(value: tuple[Array, Loop]) -> tuple[Array, Loop]:
        begun, (before, watch, glances) = value
        end = begun + jnp.clip(jnp.ceil(_GROWTH * begun).astype(int), 1, _STRIDE)
        end = end if common is None else jnp.minimum(end, common)

        def next_glance(k: Array) -> Array:
            pairs = k // (2 * _GLANCES) + 1  # a step on its own costs a copy of the points
            return jnp.minimum(k + 2 * pairs, end)

        def carefully(value: tuple[Array, Carry, Glances]) -> tuple[Array, Carry, Glances]:
            k, c, g = value
            after = jax.lax.fori_loop(k, next_glance(k), lambda _, c: careful(c), c)
            return next_glance(k), after, glance(g, after.k, after.held, after.k > c.k)

        def barely(value: tuple[Array, Bare, Glances]) -> tuple[Array, Bare, Glances]:
            k, points, g = value
            stop, at = next_glance(k), before.k - begun
            k, points = paired_loop(
                lambda v: stop - v[0], lambda v: (v[0] + 1, bare_step(at + v[0], *v[1])), (k, points)
            )
            return k, points, glance(g, at + k, points[0], None)

        if bare:
            points = before.held, jnp.zeros_like(before.limit)
            _, (held, peak), g = jax.lax.while_loop(lambda v: v[0] < end, barely, (begun, points, glances))
            c = before._replace(k=before.k + end - begun, held=held)
            return end, look(before, Loop(c, watch, g), peak)
        _, c, g = jax.lax.while_loop(lambda v: v[0] < end, carefully, (begun, before, glances))
        return end, look(before, Loop(c, watch, g), None)

    def running(value: tuple[Array, Loop]) -> Array:
        return jnp.any(value[1].carry.code == RUNNING) & (common is None or value[0] < common)

    _, (carry, watch, _) = jax.lax.while_loop(running, stride, (jnp.int64(0), first))
    return batch.gathered(batch(lambda m, c, w: Summary.of(w, m.state(c), c.code, tol), carry, watch))
