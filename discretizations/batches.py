"""Many runs in step with each other, keeping only how each one ends.

The loops stand outside `vmap`, with the batch as the last axis, so that XLA vectorizes across members.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from discretizations import stepping
from discretizations.schemes import shifted
from dynamics import status
from dynamics import stepping as flowing
from dynamics.solves import norm
from dynamics.staging import firmly_typed, hoist, select
from dynamics.states import state_of
from dynamics.status import DIVERGED, FINISHED, GROWTH, RUNNING

Member = Callable[[Any], tuple[Any, Any, Any, Any]]  # its numbers ↦ (method, A, B, start)
_STRIDE = 64  # the most steps between two looks at the residual


class Watch(NamedTuple):
    """Three looks at the residual, each a (time, value): two whose times double, and the latest."""

    older: Any
    newer: Any
    latest: Any
    floor: Any  # inf once the residual has sunk into round-off


def _watch(s: Any) -> Watch:
    look = jnp.zeros(()), s.residual
    return Watch(look, look, look, 1e-12 * norm(s.x) / s.lam + 1e-140)


def _look(w: Watch, t: Any, s: Any) -> Watch:
    look, real = (t, s.residual), s.residual > jnp.maximum(w.floor, 1e-12 * norm(s.x) / s.lam)
    older, newer = select(real & (t > w.newer[0]) & (t >= 2 * w.newer[0]), (w.newer, look), (w.older, w.newer))
    return Watch(older, newer, select(real, look, w.latest), jnp.where(real, w.floor, jnp.inf))


def _summary(w: Watch, s: Any, code: Any) -> dict[str, Any]:
    span = w.latest[0] - w.older[0]
    at_once = jnp.where((s.t > 0) & (s.residual < 1e-9 * w.older[1]), 0.0, jnp.nan)
    rate = jnp.where(span > 0, (w.latest[1] / w.older[1]) ** (1 / span), at_once)
    return dict(x=s.x, residual=s.residual, t=s.t, rate=rate, code=jnp.where(code == RUNNING, FINISHED, code))


def _across(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _looped(function: Callable[..., Any], numbers: Any, *examples: Any) -> Any:
    """`function` across the batch, with each member's constants computed before the loop."""
    return hoist(lambda *args: _across(function)(numbers, *args), *examples)


def run_schemes(member: Member, numbers: Any, steps: Any, t_end: Any, tol: Any) -> dict[str, Any]:
    """Iterate for `steps`, or until `t_end`."""
    careful = tol is not None or t_end is not None  # whether members may stop at different steps

    def prepared(numbers: Any) -> tuple[Any, Any, Any]:
        scheme, A, B, start = member(numbers)
        system, carry = stepping.prepare.__wrapped__(scheme, A, B, start, None, tol is not None)  # type: ignore[attr-defined]
        last = steps if t_end is None else jnp.floor(t_end / scheme._h * (1 + 1e-12))
        return system, carry._replace(work={}), last

    def state(numbers: Any, c: Any) -> Any:
        scheme, A, B, _ = member(numbers)
        return state_of(A, B, scheme, c.held, c.k * scheme._h)

    def begin(numbers: Any) -> Any:
        system, c, _ = prepared(numbers)
        size = status.size(c.held)
        limit = GROWTH * (1 + size + status.size(system.step(c.k, c.held)[0]))
        return firmly_typed((c._replace(limit=limit, code=jnp.where(jnp.isfinite(size), RUNNING, DIVERGED)), _watch(state(numbers, c))))

    def careful_step(numbers: Any, c: Any) -> Any:
        system, _, last = prepared(numbers)
        c = c._replace(code=jnp.where((c.code == RUNNING) & (c.k >= last) & (tol is None), FINISHED, c.code))
        return select(c.code == RUNNING, stepping.move(system, c, last, tol), c)

    def bare_step(numbers: Any, k: Any, held: Any) -> Any:
        return shifted(prepared(numbers)[0].step(k, held)[0], held)

    def check(numbers: Any, before: Any, c: Any, w: Watch) -> Any:
        if not careful:  # a member that has failed since the last look goes back to where it was then
            size = status.size(c.held)
            code = jnp.where(size < c.limit, RUNNING, status.failure(size, prepared(numbers)[0].step.iterative))
            code = jnp.where(before.code == RUNNING, code, before.code)
            c = select(code == RUNNING, c, before)._replace(code=code)
        return firmly_typed((c, _look(w, 1.0 * c.k, state(numbers, c))))

    carry, watch = _across(begin)(numbers)
    step = _looped(careful_step, numbers, carry) if careful else _looped(bare_step, numbers, carry.k, carry.held)
    checked = _looped(check, numbers, carry, carry, watch)

    def stride(loop: Any) -> Any:
        k, before, w = loop
        length = jnp.clip(k // 4, 1, _STRIDE)
        if careful:
            c = jax.lax.fori_loop(0, length, lambda _, c: step(c), before)
        else:
            length = jnp.minimum(length, steps - k)
            held = jax.lax.fori_loop(0, length, lambda i, held: step(before.k + i, held), before.held)
            c = before._replace(k=before.k + length, held=held)
        return k + length, *checked(before, c, w)

    _, carry, watch = jax.lax.while_loop(
        lambda loop: jnp.any(loop[1].code == RUNNING) & (careful or loop[0] < steps), stride, (jnp.int64(0), carry, watch)
    )
    return _across(lambda numbers, c, w: _summary(w, state(numbers, c), c.code))(numbers, carry, watch)


def run_flows(member: Member, numbers: Any, settings: Any) -> dict[str, Any]:
    """Integrate, each member with its own step sizes."""

    def prepared(numbers: Any) -> Any:
        return flowing.prepare.__wrapped__(*member(numbers), jnp.zeros(()), False, settings.tol is not None)  # type: ignore[attr-defined]

    def state(numbers: Any, c: Any) -> Any:
        flow, A, B, _ = member(numbers)
        return state_of(A, B, flow, c.held, c.t)

    def begin(numbers: Any) -> Any:
        c = flowing.begin.__wrapped__(prepared(numbers), settings, jnp.zeros(()))  # type: ignore[attr-defined]
        return c, firmly_typed(_watch(state(numbers, c)))

    def advance(numbers: Any, c: Any, w: Watch) -> Any:
        c = select(c.code == RUNNING, flowing.attempt(prepared(numbers), settings, c)[0], c)
        return firmly_typed((c, _look(w, c.t, state(numbers, c))))

    first = _across(begin)(numbers)
    step = _looped(advance, numbers, *first)
    carry, watch = jax.lax.while_loop(lambda loop: jnp.any(loop[0].code == RUNNING), lambda loop: step(*loop), first)
    return _across(lambda numbers, c, w: _summary(w, state(numbers, c), c.code))(numbers, carry, watch)
