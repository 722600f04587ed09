"""Many runs of a scheme in step with each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver.stepping import Carry, System, limit_after, move
from discretizations.schemes import SchemeSpec, shifted
from dynamics.engine import Number, Points, firmly_typed, paired_loop, select
from dynamics.runs import rates, status
from dynamics.runs.batches import Batch, Summary
from dynamics.runs.rates import Watch
from dynamics.runs.specs import Binding
from dynamics.runs.states import State
from dynamics.runs.status import DIVERGED, FINISHED, RUNNING

_STRIDE = 128  # the most steps between two looks at the residual
_LOOKS = 32  # looks are 1/32 of the run so far apart, so that they average an oscillation out


class Member(NamedTuple):
    scheme: Binding[SchemeSpec]
    system: System
    start: Carry

    def state(self, c: Carry) -> State:
        return self.scheme.state(c.held, c.k * self.system.h)


def _begin(m: Member) -> tuple[Carry, Watch]:
    c = m.start
    limit = limit_after(c.held, m.system.step(c.k, c.held).new.points)
    c = c._replace(work={}, limit=limit, code=jnp.where(jnp.isfinite(status.size(c.held)), c.code, DIVERGED))
    return firmly_typed((c, rates.watch(m.state(c), 1.0)))


def _bare_step(m: Member, k: Array, held: Points, peak: Array) -> tuple[Points, Array]:
    new = m.system.step(k, held).new.points
    return shifted(new, held), jnp.maximum(peak, status.size(new)) if m.system.wild else peak


def _look(m: Member, before: Carry, c: Carry, peak: Array | None, w: Watch) -> tuple[Carry, Watch]:
    iterative = m.system.step.iterative
    if peak is not None:  # a member that has failed since the last look goes back to where it was then
        size = peak + status.size(c.held)
        code = jnp.where(size < c.limit, RUNNING, status.failure(size, iterative))
        code = jnp.where(before.code == RUNNING, code, before.code)
        c = select(code == RUNNING, c, before)._replace(code=code)
    precision = 1e-12 if iterative else 1e-14  # an inner solve stops short of round-off
    error = {name: precision * jnp.abs(point) for name, point in c.held.items()}
    trusted = rates.clear_of(error, c.held, lambda held: m.state(c._replace(held=held)))
    return firmly_typed((c, rates.look(w, 1.0 * c.k, m.state(c), trusted, m.system.h)))


def run_schemes(batch: Batch[Member], steps: np.int64 | None, t_end: Number, tol: Number | None) -> Summary:
    """Iterate for `steps`, or else until `t_end`."""
    common = steps if tol is None else None  # the number of steps, if no member can stop before the others

    def careful_step(m: Member, c: Carry) -> Carry:
        last = jnp.floor(t_end / m.system.h * (1 + 1e-12)) if steps is None else jnp.asarray(steps)
        c = c._replace(code=jnp.where((c.code == RUNNING) & (c.k >= last) & (tol is None), FINISHED, c.code))
        return select(c.code == RUNNING, move(m.system, c, last, tol), c)

    carry, watch = batch(_begin)
    look = batch.for_loop(_look, carry, carry, None if common is None else carry.limit, watch)
    if common is None:
        careful = batch.for_loop(careful_step, carry)
    else:
        bare = batch.for_loop(_bare_step, carry.k, carry.held, carry.limit)

    def stride(loop: tuple[Array, Carry, Watch]) -> tuple[Array, Carry, Watch]:
        k, before, w = loop
        length, peak = jnp.clip(k // _LOOKS, 1, _STRIDE), None
        if common is None:
            c = jax.lax.fori_loop(0, length, lambda _, c: careful(c), before)
        else:
            length = jnp.minimum(length, common - k)
            start = jnp.int64(0), (before.held, jnp.zeros_like(before.limit))
            _, (held, peak) = paired_loop(
                lambda v: length - v[0], lambda v: (v[0] + 1, bare(before.k + v[0], *v[1])), start
            )
            c = before._replace(k=before.k + length, held=held)
        return k + length, *look(before, c, peak, w)

    def running(loop: tuple[Array, Carry, Watch]) -> Array:
        return jnp.any(loop[1].code == RUNNING) & (common is None or loop[0] < common)

    _, carry, watch = jax.lax.while_loop(running, stride, (jnp.int64(0), carry, watch))
    return batch.gathered(batch(lambda m, c, w: Summary.of(w, m.state(c), c.code), carry, watch))
