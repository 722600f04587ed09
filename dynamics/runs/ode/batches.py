"""Many flows at once, each with its own step sizes."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Points, firmly_typed, select
from dynamics.runs import rates
from dynamics.runs.batches import Batch, Summary
from dynamics.runs.ode import control, stepping
from dynamics.runs.ode.control import Carry, Settings, System
from dynamics.runs.rates import Watch
from dynamics.runs.specs import Binding, Spec
from dynamics.runs.status import RUNNING

Loop = tuple[Carry, Watch]


class Member(NamedTuple):
    flow: Binding[Spec]
    system: System
    start: Carry


def run_flows(batch: Batch[Member], settings: Settings) -> Summary:
    solver = settings.solver
    explicit = isinstance(solver, diffrax.AbstractERK) and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    jointly = batch.tiny and explicit

    def begin(m: Member) -> Loop:
        watch = firmly_typed(rates.watch(m.flow.state(m.start.held, m.start.t), 0.0))
        return m.start._replace(solver=None) if jointly else m.start, watch

    def advance(m: Member, loop: Loop, tried: tuple[Points, Points] | None) -> Loop:
        before, watch = loop
        if tried is None:
            after = stepping.attempt(m.system, settings, before)[0]
        else:
            after = control.decide(m.system, settings, before, *tried)[0]
        c = select(before.code == RUNNING, after, before)
        error = {name: settings.atol + settings.rtol * jnp.abs(point) for name, point in c.held.items()}
        trusted = rates.clear_of(error, c.held, lambda held: m.flow.state(held, c.t))
        for name, point in c.held.items():  # a step far longer than the error is no noise either
            trusted |= jnp.max(jnp.abs(point - before.held[name]) / error[name]) > 100
        return firmly_typed((c, rates.look(watch, c.t, m.flow.state(c.held, c.t), trusted)))

    def stretched(m: Member, t: Array, dt: Array, held: Points) -> Points:
        return jax.tree.map(lambda v: dt * v, m.system.field(t, held))

    def summary(m: Member, c: Carry, watch: Watch) -> Summary:
        return Summary.of(watch, m.flow.state(c.held, c.t), c.code)

    first = batch(begin)
    t, held = first[0].t, first[0].held
    advanced = batch.for_loop(advance, first, (held, held) if jointly else None)
    field = batch.for_loop(stretched, t, t, held) if jointly else None

    def step(loop: Loop) -> Loop:
        if field is None:
            return advanced(loop, None)
        # In units of each member's own step, one call of the solver from 0 to 1 serves them all.
        c, dt = loop[0], loop[0].t_next - loop[0].t
        term = diffrax.ODETerm(lambda s, held, _: field(c.t + s * dt, dt, held))
        state = solver.init(term, 0.0, 1.0, c.held, None)
        new, error, *_ = solver.step(term, 0.0, 1.0, c.held, None, state, True)
        return advanced(loop, (new, error or {}))

    end = jax.lax.while_loop(lambda loop: jnp.any(loop[0].code == RUNNING), step, first)
    return batch.gathered(batch(summary, *end))
