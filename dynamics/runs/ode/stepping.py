"""Diffrax's solvers, stepped in a loop that can pause.

`diffeqsolve` can neither pause nor be cached on disk, since it checks its input through host callbacks.
It takes over where a reverse-mode derivative may be needed.
"""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from dynamics.engine.rows import blank_rows, set_row
from dynamics.engine.solves import norm, total_norm
from dynamics.engine.staging import compiled, firmly_typed, hoist, select
from dynamics.fields import Field
from dynamics.runs import rest, status
from dynamics.runs.ode import control
from dynamics.runs.ode.control import Carry, Settings, System
from dynamics.runs.states import Tally, state_of
from dynamics.runs.status import DIVERGED, MAX_STEPS, RUNNING


@compiled
def prepare(
    flow: Any, A: Any, B: Any, given: Any, settings: Settings, t0: Any, resumed: bool
) -> tuple[System, Carry]:
    field, at_start, each = Field(flow, A, B), Tally(flow.name), Tally(flow.name)
    first = given if resumed and field.variable in given else field.start(given, at_start, t0)

    def reading(t: Any, held: Any) -> rest.Reading:
        s, velocity = state_of(A, B, flow, held, t), field(t, held)
        motion, speed = norm(velocity[field.variable]), total_norm(velocity.values())
        return rest.Reading(s.residual, motion, speed, s.lam, norm(held[field.variable]))

    staged = hoist(lambda t, held: field(t, held, each), t0, first)
    system = System(
        field=staged,
        reading=None if settings.tol is None else hoist(reading, t0, first),
        t0=t0,
        first=first,
        # A resolvent sets the time scale 1. Longer steps ride the edge of stability, and the residual stalls.
        longest_step=1.0 if each.fixed["resolvent_A"] or each.looped else None,
        singular=jnp.asarray(field.equation.a.evaluate(flow._at(t0).parameters) == 0),
        second_order=field.second_order,
        costs=None if each.looped else (tuple(at_start.fixed.items()), tuple(each.fixed.items())),
    )
    return system, control.begin(system, settings)


def attempt(system: System, settings: Settings, c: Carry) -> tuple[Carry, Any, Any]:
    """Try one step: the carry after it, whether it was accepted, and the path along it."""
    term, solver, _ = control.parts(system, settings)
    jumped = False if settings.stops is None else c.jumped
    new, error, dense, solver_state, _ = solver.step(term, c.t, c.t_next, c.held, None, c.solver, jumped)
    after, keep = control.decide(system, settings, c, new, error)
    after = after._replace(solver=firmly_typed(select(keep, solver_state, c.solver)))
    return after, keep, solver.interpolation_cls(t0=c.t, t1=c.t_next, **dense)


@compiled
def advance(system: System, settings: Settings, record: Any, carry: Carry, ts: Any, budget: Any) -> Any:
    """Take up to `budget` steps, or until the rows at `ts` are filled. `ts[-1]` only looks ahead."""
    rows = len(ts) - 1

    def row(t: Any, held: Any) -> Any:
        return held if record is None else record(t, held)

    def step(loop: Any) -> Any:
        c, buffer, filled, taken, _ = loop
        after, keep, between = attempt(system, settings, c)
        filled, buffer = jax.lax.while_loop(
            lambda b: keep & (b[0] < rows) & (ts[b[0]] <= after.t),
            lambda b: (b[0] + 1, set_row(b[1], b[0], row(ts[b[0]], between.evaluate(ts[b[0]])))),
            (filled, buffer),
        )
        # A step that covers more rows than the buffer holds is taken again by the next call.
        overflow = keep & (ts[filled] <= after.t)
        return select(overflow, c, after), buffer, filled, taken + 1, overflow

    buffer = blank_rows(jax.eval_shape(row, carry.t, carry.held), rows)
    carry, buffer, filled, taken, _ = jax.lax.while_loop(
        lambda loop: (loop[0].code == RUNNING) & (loop[3] < budget) & ~loop[4],
        step,
        (carry, buffer, jnp.int64(0), jnp.int64(0), False),
    )
    counts = carry.steps, carry.rejected, carry.restarts
    return firmly_typed(carry), buffer, jnp.array([filled, taken, carry.t, carry.code, *counts], float)


@compiled
def confirmed(system: System, settings: Settings, t: Any, code: Any) -> Any:
    """The code of a run with a fixed step, which may diverge where the flow does not. Error control tells."""
    system, t = jax.lax.stop_gradient((system, t + settings.dt))
    until = jnp.where(code == DIVERGED, t, system.t0)
    careful = Settings(diffrax.Tsit5(scan_kind="lax"), 1e-6, 1e-9, None, None, until, 1e6, settings.stops)
    system = dataclasses.replace(system, reading=None)
    end = jax.lax.while_loop(
        lambda c: c.code == RUNNING, lambda c: attempt(system, careful, c)[0], control.begin(system, careful)
    )
    grew = (end.code == DIVERGED) | (status.size(end.held) > 1e-6 * end.limit)
    return jnp.where((code == DIVERGED) & ~grew, MAX_STEPS, code)


def solve(system: System, settings: Settings, record: Any, ts: Any, adjoint: Any) -> Any:
    """The whole run in one differentiable call: the times, the rows, and the carry at the end."""
    term, solver, _ = control.parts(system, settings)

    def row(t: Any, held: Any, args: Any = None) -> Any:
        return held if record is None else record(t, held)

    saved = [diffrax.SubSaveAt(ts=ts, fn=row), diffrax.SubSaveAt(t1=True)]
    solution = diffrax.diffeqsolve(
        term,
        solver,
        system.t0,
        settings.t_end,
        None,
        system.first,
        saveat=diffrax.SaveAt(subs=saved, controller_state=True),
        stepsize_controller=control.Controller(system, settings),
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
        # Ours counts accepted steps. One can double the step, and seven rejections at least halve it.
        max_steps=None if settings.max_steps == jnp.inf else 8 * int(settings.max_steps) + 1000,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None and solution.controller_state is not None
    t, last = solution.ts[1][0], jax.tree.map(lambda v: v[0], solution.ys[1])
    reached = ts < t
    final = row(t, last)
    rows = jax.vmap(lambda ok, r: select(ok, r, final))(reached, solution.ys[0])
    return jnp.where(reached, ts, t), rows, solution.controller_state._replace(held=last)
