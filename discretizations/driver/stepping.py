"""The compiled loops of the iteration driver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from discretizations.schemes import Held, Scheme, shifted
from dynamics.engine import entries
from dynamics.engine.rows import set_row
from dynamics.engine.solves import norm, total_norm
from dynamics.engine.staging import Staged, compiled, hoist, paired_loop, select
from dynamics.engine.trees import Module
from dynamics.runs import rest, status
from dynamics.runs.states import Counted, State, Tally, state_of
from dynamics.runs.status import CONVERGED, DIVERGED, GROWTH, INNER_SOLVE_FAILED, MAX_STEPS, RUNNING


class Carry(NamedTuple):
    k: Any
    held: Held
    work: dict[str, Any]  # evaluations inside inner loops
    limit: Any  # the size at which it has diverged; negative until the first step has set it
    code: Any
    peaks: rest.Peaks | None  # kept only for a stopping test


class System(Module):
    """A scheme on a problem, with all that is constant along the run already computed."""

    step: Staged  # (k, held) ↦ (new points, work, a reading for the stopping test or None)
    h: Any
    costs: Any = eqx.field(static=True)  # evaluations at the start, and in each step
    bare: bool = eqx.field(static=True)  # whether it is harmless to step on past a failure
    # Without a Lipschitz constant, B may jump to inf and a projection hide that, so each step is looked at.
    wild: bool = eqx.field(static=True)


def first_points(scheme: Scheme, A: Any, B: Any, given: Any, tally: Tally) -> Held:
    """What the scheme holds at k = 0."""
    now = scheme._at(0.0)
    s = State(Counted(A, "A", tally), Counted(B, "B", tally), now._scale, given)
    if "velocity" in given:
        s = State(s.A, s.B, s.lam, given | _before(s, scheme._moving(), scheme._h * given["velocity"]))
    scheme._check_names()
    return {name: jnp.asarray(v, float) for name, v in now._first(now._operators(A, B, tally), s).items()}


def _before(s: State, moving: str, change: Any) -> Held:
    """The points one step before the start, if that step changed x, or z, by so much."""
    if moving == "x":
        return dict(x_prev=s.x - change)
    x = s.B.resolvent(s.z - change, s.lam)
    return dict(x_prev=x, y_prev=s.z - change - x)


def _reading(scheme: Scheme, s: State, held: Held, new: Held) -> rest.Reading:
    """The residual, and how far the step moves the points. y follows x, and a lone number is no point."""
    moving = [n for n in new if n in ("x", "z", "u", "v") or (n != "y" and jnp.ndim(new[n]))]
    motion = total_norm(new[n] - held[n] for n in moving)
    size = total_norm(held[n] for n in moving)
    return rest.Reading(s.residual, motion, motion, s.lam * scheme._h, size + norm(s.y))


def one_step(scheme: Scheme, A: Any, B: Any, k: Any, held: Held, tally: Tally) -> Held:
    """The points that step k computes."""
    now = scheme._stepping_from(k * scheme._h)
    new = {name: jnp.asarray(v, float) for name, v in now._new(now._operators(A, B, tally), held).items()}
    for name, point in new.items():
        if point.shape != held[name].shape:
            raise ValueError(
                f"{scheme.name}.step turns {name} from shape {held[name].shape} to {point.shape}; "
                "keep its shape."
            )
    return scheme._rescaled(new, k * scheme._h)


@compiled
def prepare(scheme: Scheme, A: Any, B: Any, given: Any, resumed: Any, stops: bool) -> tuple[System, Carry]:
    at_start, each = Tally(scheme.name), Tally(scheme.name)
    k, limit = resumed or (jnp.int64(0), jnp.float64(-1))
    held = given if resumed else first_points(scheme, A, B, given, at_start)

    def step(k: Any, held: Held) -> Any:
        # Taken here, the residual shares its resolvent with the step.
        new, s = one_step(scheme, A, B, k, held, each), state_of(A, B, scheme, held, k * scheme._h)
        return new, each.looped, _reading(scheme, s, held, new) if stops else None

    staged = hoist(step, k, held)
    bare = not (stops or staged.iterative or staged.uses("pure_callback") or staged.program.jaxpr.effects)
    if bare:
        limit = jnp.where(limit < 0, limit_after(held, staged(k, held)[0]), limit)
    system = System(
        staged,
        scheme._h,
        (tuple(at_start.fixed.items()), tuple(each.fixed.items())),
        bare,
        B.lipschitz is None,
    )
    code = jnp.where(scheme._singular, INNER_SOLVE_FAILED, jnp.int64(RUNNING))
    peaks = rest.Peaks(jnp.float64(0), jnp.float64(0)) if stops else None
    return system, Carry(k, held, {name: jnp.float64(0) for name in each.looped}, limit, code, peaks)


def limit_after(held: Held, new: Held) -> Any:
    """The size at which a run has diverged, given its first step."""
    return jax.lax.stop_gradient(GROWTH * (1 + status.size(held) + status.size(new)))


def move(system: System, c: Carry, last: Any, tol: Any) -> Carry:
    """Take a step, unless the run ends here."""
    new, work, now = system.step(c.k, c.held)
    size = status.size(new)
    limit = jnp.where(c.limit < 0, limit_after(c.held, new), c.limit)
    code = jnp.where(size < limit, RUNNING, status.failure(size, system.step.iterative))
    peaks = c.peaks and c.peaks.after(now)
    if peaks:
        # Shadow DR's step varies twofold with its direction, for one residual; 3 leaves room for that.
        momentum = None if set(c.held) <= {"x", "y", "z", "u", "v", "Ku"} else 3.0
        done = rest.converged(now, peaks, tol, momentum)
        code = jnp.where(done, CONVERGED, jnp.where(c.k >= last, MAX_STEPS, code))
    go = code == RUNNING
    moved = shifted(new, c.held), {name: c.work[name] + work[name] for name in c.work}
    held, work = select(go, moved, (c.held, c.work))
    return Carry(c.k + go, held, work, limit, code.astype(jnp.int64), peaks)


def row(system: System, record: Any, c: Carry, every_step: bool) -> Any:
    """What is saved. If every step is, a previous point is just the row above."""
    if record is not None:
        return record(c.k * system.h, c.held), {}
    return {n: v for n, v in c.held.items() if not (every_step and is_copy(n))}, c.work


def is_copy(name: str) -> bool:
    return name.endswith("_prev") and not name.endswith("_prev_prev")


@compiled
def advance(
    system: System, record: Any, carry: Carry, tol: Any, plan: Any, every_step: bool, *, block: Any
) -> Any:
    """Go on until k = stop, with a row of `block` at each multiple of `every`.

    A `bare` system steps on past a failure, which is several times faster than being ready to stop. The
    caller then goes back and takes fewer steps.
    """
    stop, last, every = plan
    # With a tolerance, the last point is tested by one more pass that takes no step.
    stop = stop + ((stop == last) & (tol is not None))

    tiny = system.bare and all(v.size <= entries.TINY for v in carry.held.values())
    apart, together = (entries.apart, entries.together) if tiny else (lambda tree: tree,) * 2

    def bare_step(c: Carry) -> Carry:
        new = system.step(c.k, c.held)[0]
        limit = jnp.where(status.size(new) < c.limit, c.limit, 0.0) if system.wild else c.limit
        return c._replace(k=c.k + 1, held=shifted(new, c.held), limit=limit)

    once: Any = bare_step if system.bare else lambda c: move(system, c, last, tol)
    once = hoist(entries.entrywise(once), apart(carry)) if tiny else once

    def repeat(step: Any, loop: Any, until: Any, paired: bool) -> Any:
        if paired and system.bare:
            return paired_loop(lambda loop: until - loop[0].k, step, loop)
        return jax.lax.while_loop(lambda loop: (loop[0].code == RUNNING) & (loop[0].k < until), step, loop)

    def stride(loop: Any) -> Any:
        c, buffer, i = loop
        until = jnp.minimum(stop, (c.k // every + 1) * every)
        c = once(c) if every_step else repeat(lambda loop: (once(loop[0]),), (c,), until, True)[0]
        return c, set_row(buffer, i, row(system, record, together(c), every_step)), i + 1

    long = any(len(rows) > 500 for rows in jax.tree.leaves(block))
    carry, buffer, _ = together(
        repeat(stride, (apart(carry), block, jnp.int64(0)), stop, every_step and long)
    )
    code = jnp.where(status.size(carry.held) < carry.limit, RUNNING, DIVERGED) if system.bare else carry.code
    return carry, buffer, jnp.array([carry.k, code])


def scan(system: System, record: Any, carry: Carry, tol: Any, steps: int, every: int) -> Any:
    """The whole run with static shapes, as `jax.grad` needs: the end, and each row's step and values."""

    def once(c: Carry, _: Any = None) -> tuple[Carry, None]:
        return select(c.code == RUNNING, move(system, c, steps, tol), c), None

    def stride(c: Carry, length: int) -> tuple[Carry, Any]:
        if length == 1:
            c = once(c)[0]
        else:
            c = jax.lax.cond(
                c.code == RUNNING, lambda c: jax.lax.scan(once, c, length=length)[0], lambda c: c, c
            )
        return c, saved(c)

    def saved(c: Carry) -> Any:
        return c.k, row(system, record, c, every_step=False)[0]

    parts = [jax.tree.map(lambda v: v[None], saved(carry))]
    for length, repeats in ((every, steps // every), (steps % every, 1)):
        if length and repeats:
            carry, part = jax.lax.scan(lambda c, _, n=length: stride(c, n), carry, length=repeats)  # type: ignore[misc]
            parts.append(part)
    return carry if tol is None else once(carry)[0], *jax.tree.map(lambda *v: jnp.concatenate(v), *parts)
