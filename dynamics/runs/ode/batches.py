"""Many flows at once, each with its own step sizes."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Points, firmly_typed, select
from dynamics.runs import rates
from dynamics.runs.batches import Batch, Summary
from dynamics.runs.binding import Binding
from dynamics.runs.ode import control, stepping
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.rates import Glances, Watch
from dynamics.runs.status import RUNNING

_STRIDE = 20  # the most attempts at a step between two looks at the residual
_LOOKS = 4  # until then, looks are a quarter of the attempts so far apart


class Loop(NamedTuple):
    carry: FlowCarry
    glances: Glances
    brisk: Array  # whether the last step was far longer than its error, and so no noise


class Member(NamedTuple):
    flow: Binding
    system: FlowSystem
    start: FlowCarry


def run_flows(batch: Batch[Member], settings: Settings) -> Summary:
    solver = settings.solver
    explicit = isinstance(solver, diffrax.AbstractERK) and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    jointly = batch.tiny and explicit

    def allowed(point: Array) -> Array:
        return settings.atol + settings.rtol * jnp.abs(point)

    def begin(m: Member) -> tuple[Loop, Watch]:
        s, c = m.flow.state(m.start.held, m.system.t0), m.start._replace(solver=None) if jointly else m.start
        watch = firmly_typed(rates.watch(s, 0.0))
        return Loop(c, firmly_typed(rates.no_glances(watch, s)), jnp.asarray(False)), watch

    def advance(m: Member, loop: Loop, tried: tuple[Points, Points] | None) -> Loop:
        before = loop.carry
        if tried is None:
            after = stepping.attempt(m.system, settings, before)[0]
        else:
            after = control.decide(m.system, settings, before, *tried)[0]
        c = select(before.code == RUNNING, after, before)
        moved, brisk = c.elapsed > before.elapsed, jnp.asarray(False)
        for name, point in c.held.items():
            brisk |= jnp.max(jnp.abs(point - before.held[name]) - 100 * allowed(point)) > 0
        glances = rates.glance(loop.glances, c.elapsed, m.flow.state(c.held, m.system.t0 + c.elapsed), moved)
        return firmly_typed(Loop(c, glances, jnp.where(moved, brisk, loop.brisk)))

    def look(m: Member, loop: Loop, watch: Watch) -> tuple[Glances, Watch]:
        t, held = m.system.t0 + loop.carry.elapsed, loop.carry.held
        clear = rates.clear_of(jax.tree.map(allowed, held), held, lambda held: m.flow.state(held, t))
        s = m.flow.state(held, t)
        watch = rates.look(watch, loop.glances, loop.carry.elapsed, s, clear | loop.brisk)
        return firmly_typed((rates.no_glances(watch, s), watch))

    def stretched(m: Member, t: Array, dt: Array, held: Points) -> Points:
        return jax.tree.map(lambda v: dt * v, m.system.field(m.system.t0 + t, held))

    def summary(m: Member, c: FlowCarry, watch: Watch) -> Summary:
        return Summary.of(
            watch, m.flow.state(c.held, control.clock(m.system, settings, c.elapsed)), c.code, settings.tol
        )

    first, watch = batch(begin)
    t, held = first.carry.elapsed, first.carry.held
    looked = batch.for_loop(look, first, watch)
    advanced = batch.for_loop(advance, first, (held, held) if jointly else None)
    field = batch.for_loop(stretched, t, t, held) if jointly else None

    def step(loop: Loop) -> Loop:
        if field is None:
            return advanced(loop, None)
        # In units of each member's own step, one call of the solver from 0 to 1 serves them all.
        c, dt = loop.carry, loop.carry.step_end - loop.carry.elapsed
        term = diffrax.ODETerm(lambda s, held, _: field(c.elapsed + s * dt, dt, held))
        state = solver.init(term, 0.0, 1.0, c.held, None)
        new, error, *_ = solver.step(term, 0.0, 1.0, c.held, None, state, True)
        return advanced(loop, (new, error or {}))

    def running(loop: Loop) -> Array:
        return jnp.any(loop.carry.code == RUNNING)

    def stride(value: tuple[Array, Loop, Watch]) -> tuple[Array, Loop, Watch]:
        k, loop, watch = value
        end = k + jnp.clip(k // _LOOKS, 1, _STRIDE)
        k, loop = jax.lax.while_loop(
            lambda v: (v[0] < end) & running(v[1]), lambda v: (v[0] + 1, step(v[1])), (k, loop)
        )
        glances, watch = looked(loop, watch)
        return k, loop._replace(glances=glances), watch

    _, last, watch = jax.lax.while_loop(lambda v: running(v[1]), stride, (jnp.int64(0), first, watch))
    return batch.gathered(batch(summary, last.carry, watch))
