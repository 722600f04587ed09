"""Many runs in step with each other, keeping only how each one ends.

The loops stand outside `vmap`, with the batch as the last axis, so that XLA vectorizes across members.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from discretizations.driver import stepping
from discretizations.schemes import shifted
from dynamics.engine import entries
from dynamics.engine.staging import firmly_typed, hoist, paired_loop, select
from dynamics.runs import rates, status
from dynamics.runs.ode import control
from dynamics.runs.ode import stepping as flowing
from dynamics.runs.rates import Watch
from dynamics.runs.states import state_of
from dynamics.runs.status import DIVERGED, FINISHED, RUNNING

Member = Callable[[Any], tuple[Any, Any, Any, Any]]  # its numbers ↦ (method, A, B, start)
_STRIDE = 128  # the most steps between two looks at the residual
_LOOKS = 32  # looks are 1/32 of the run so far apart, so that they average an oscillation out


def _summary(w: Watch, s: Any, code: Any) -> dict[str, Any]:
    code = jnp.where(code == RUNNING, FINISHED, code)
    return dict(x=s.x, residual=s.residual, t=s.t, rate=rates.rate(w, s), code=code)


class Batch:
    """Applies a function of one member's numbers to all members. Tiny points go entry by entry."""

    def __init__(self, numbers: Any, tiny: bool):
        self.numbers, self.tiny = numbers, tiny

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        return _across(entries.entrywise(function) if self.tiny else function)(self.numbers, *args)

    def for_loop(self, function: Callable[..., Any], *examples: Any) -> Any:
        """The same as a function, with each member's constants computed now."""
        return hoist(lambda *args: self(function, *args), *examples)


def _across(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def run_schemes(member: Member, batch: Batch, steps: Any, t_end: Any, tol: Any) -> dict[str, Any]:
    """Iterate for `steps`, or until `t_end`."""
    careful = tol is not None or t_end is not None  # whether members may stop at different steps

    def prepared(numbers: Any) -> tuple[Any, Any]:
        return stepping.prepare.__wrapped__(*member(numbers), None, tol is not None)  # type: ignore[attr-defined]

    def state(numbers: Any, c: Any) -> Any:
        scheme, A, B, _ = member(numbers)
        return state_of(A, B, scheme, c.held, c.k * scheme._h)

    def begin(numbers: Any) -> Any:
        system, c = prepared(numbers)
        limit = stepping.limit_after(c.held, system.step(c.k, c.held)[0])
        code = jnp.where(jnp.isfinite(status.size(c.held)), c.code, DIVERGED)
        c = c._replace(work={}, limit=limit, code=code)
        return firmly_typed((c, rates.watch(state(numbers, c), 1.0)))

    def careful_step(numbers: Any, c: Any) -> Any:
        system = prepared(numbers)[0]
        last = steps if t_end is None else jnp.floor(t_end / system.h * (1 + 1e-12))
        c = c._replace(code=jnp.where((c.code == RUNNING) & (c.k >= last) & (tol is None), FINISHED, c.code))
        return select(c.code == RUNNING, stepping.move(system, c, last, tol), c)

    def bare_step(numbers: Any, k: Any, held: Any, peak: Any) -> Any:
        system = prepared(numbers)[0]
        new = system.step(k, held)[0]
        return shifted(new, held), jnp.maximum(peak, status.size(new)) if system.wild else peak

    def check(numbers: Any, before: Any, c: Any, peak: Any, w: Watch) -> Any:
        if not careful:  # a member that has failed since the last look goes back to where it was then
            size = peak + status.size(c.held)
            code = jnp.where(
                size < c.limit, RUNNING, status.failure(size, prepared(numbers)[0].step.iterative)
            )
            code = jnp.where(before.code == RUNNING, code, before.code)
            c = select(code == RUNNING, c, before)._replace(code=code)
        system = prepared(numbers)[0]
        precision = 1e-12 if system.step.iterative else 1e-14  # an inner solve stops short of round-off
        error = {name: precision * jnp.abs(point) for name, point in c.held.items()}
        trusted = rates.clear_of(error, c.held, lambda held: state(numbers, c._replace(held=held)))
        return firmly_typed((c, rates.look(w, 1.0 * c.k, state(numbers, c), trusted, system.h)))

    carry, watch = batch(begin)
    step = (
        batch.for_loop(careful_step, carry)
        if careful
        else batch.for_loop(bare_step, carry.k, carry.held, carry.limit)
    )
    checked = batch.for_loop(check, carry, carry, carry.limit, watch)

    def stride(loop: Any) -> Any:
        k, before, w = loop
        length, peak = jnp.clip(k // _LOOKS, 1, _STRIDE), jnp.zeros_like(before.limit)
        if careful:
            c = jax.lax.fori_loop(0, length, lambda _, c: step(c), before)
        else:
            length = jnp.minimum(length, steps - k)
            _, held, peak = paired_loop(
                lambda v: length - v[0],
                lambda v: (v[0] + 1, *step(before.k + v[0], *v[1:])),
                (0, before.held, peak),
            )
            c = before._replace(k=before.k + length, held=held)
        return k + length, *checked(before, c, peak, w)

    def running(loop: Any) -> Any:
        return jnp.any(loop[1].code == RUNNING) & (careful or loop[0] < steps)

    _, carry, watch = jax.lax.while_loop(running, stride, (jnp.int64(0), carry, watch))
    return _across(entries.together)(batch(lambda n, c, w: _summary(w, state(n, c), c.code), carry, watch))


def run_flows(member: Member, batch: Batch, settings: Any) -> dict[str, Any]:
    """Integrate, each member with its own step sizes."""
    solver = settings.solver
    jointly = (
        batch.tiny
        and isinstance(solver, diffrax.AbstractERK)
        and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    )

    def prepared(numbers: Any) -> Any:
        return flowing.prepare.__wrapped__(*member(numbers), settings, jnp.zeros(()), False)  # type: ignore[attr-defined]

    def state(numbers: Any, c: Any) -> Any:
        flow, A, B, _ = member(numbers)
        return state_of(A, B, flow, c.held, c.t)

    def begin(numbers: Any) -> Any:
        c = prepared(numbers)[1]
        return c._replace(solver=None) if jointly else c, firmly_typed(rates.watch(state(numbers, c), 0.0))

    def advance(numbers: Any, c: Any, w: Watch, *tried: Any) -> Any:
        system = prepared(numbers)[0]
        after = (
            control.decide(system, settings, c, *tried) if jointly else flowing.attempt(system, settings, c)
        )
        before, c = c.held, select(c.code == RUNNING, after[0], c)
        error = {name: settings.atol + settings.rtol * jnp.abs(point) for name, point in c.held.items()}
        trusted = rates.clear_of(error, c.held, lambda held: state(numbers, c._replace(held=held)))
        for name, point in c.held.items():  # a step far longer than the error is no noise either
            trusted |= jnp.max(jnp.abs(point - before[name]) / error[name]) > 100
        return firmly_typed((c, rates.look(w, c.t, state(numbers, c), trusted)))

    def stretched(numbers: Any, t: Any, dt: Any, held: Any) -> Any:
        return jax.tree.map(lambda v: dt * v, prepared(numbers)[0].field(t, held))

    first = batch(begin)
    if jointly:
        # In units of each member's own step, one call of the solver from 0 to 1 serves them all.
        field = batch.for_loop(stretched, first[0].t, first[0].t, first[0].held)
        term = diffrax.ODETerm(lambda s, held, c: field(c.t + s * (c.t_next - c.t), c.t_next - c.t, held))
        decided = batch.for_loop(advance, *first, first[0].held, first[0].held)

        def step(c: Any, w: Watch) -> Any:
            return decided(
                c,
                w,
                *solver.step(term, 0.0, 1.0, c.held, c, solver.init(term, 0.0, 1.0, c.held, c), True)[:2],
            )
    else:
        step = batch.for_loop(advance, *first)
    carry, watch = jax.lax.while_loop(
        lambda loop: jnp.any(loop[0].code == RUNNING), lambda loop: step(*loop), first
    )
    return _across(entries.together)(batch(lambda n, c, w: _summary(w, state(n, c), c.code), carry, watch))
