"""Repeating a step: in pieces that can pause, or at once where JAX transforms the run."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver.stepping import Carry, System, move
from discretizations.schemes import shifted
from dynamics.engine import (
    EPS,
    Data,
    Number,
    Points,
    ScalarLike,
    T,
    checks,
    compiled,
    entries,
    hoist,
    paired_loop,
    select,
)
from dynamics.engine.rows import History, block_rows, set_row, spare_block
from dynamics.runs import pacing, status
from dynamics.runs.recording import Recorder, row
from dynamics.runs.run import Recorded
from dynamics.runs.status import DIVERGED, FINISHED, MAX_STEPS, RUNNING

Saved = tuple[Array | Points, Points]  # a row, and the work in inner loops up to it


class Plan(NamedTuple):
    first: int  # the index of the start
    steps: int
    every: int
    tol: Number | None


class Path(NamedTuple):
    ks: np.ndarray
    rows: Recorded
    end: Carry
    code: status.Code
    work: np.ndarray | None = None
    interrupted: bool = False


def step_count(value: ScalarLike, name: str, least: int = 0) -> int:
    """A user's number of steps, checked."""
    count = checks.count(value, name, least)
    if count > 10**18:
        raise ValueError(f"{name} is more than the 10**18 steps that a run can count; pass a smaller number.")
    return count


def steps_between(t0: Number, t_end: Number, h: Number) -> Number:
    """(t_end − t0)/h, raised by its round-off so that rounding it down loses no step."""
    return ((t_end - t0) * (1 + 1e-12) + 2 * EPS * t0) / h


def _is_copy(name: str) -> bool:
    return name.endswith("_prev") and not name.endswith("_prev_prev")


def _saved(system: System, record: Recorder | None, c: Carry, every_step: bool) -> Saved:
    """If every step is saved, a previous point is just the row above."""
    if record is not None:
        return record(system.time(c.k), c.held), c.work
    return {name: v for name, v in c.held.items() if not (every_step and _is_copy(name))}, c.work


_compiled_saved = compiled(_saved)


@compiled
def _advance(
    system: System,
    record: Recorder | None,
    carry: Carry,
    tol: Number | None,
    plan: Data,
    every_step: bool,
    *,
    block: Saved,
) -> tuple[Carry, Saved, Array]:
    """Go on until k = stop, with a row of `block` at each multiple of `every`.

    A `bare` system steps on past a failure, which is several times faster than being ready to stop. The
    caller then goes back and takes fewer steps.
    """
    stop, last, every = plan
    # With a tolerance, the last point is tested by one more pass that takes no step.
    stop = stop + ((stop == last) & (tol is not None))

    def once(c: Carry) -> Carry:
        if not system.bare:
            return move(system, c, last, tol)
        new = system.step(c.k, c.held).new.points
        limit = jnp.where(status.size(new) < c.limit, c.limit, 0.0) if system.wild else c.limit
        return c._replace(k=c.k + 1, held=shifted(new, c.held), limit=limit)

    step: Callable[[Carry], Carry] = once
    if system.bare and all(v.size <= entries.TINY for v in carry.held.values()):
        carry = entries.apart(carry)
        step = functools.partial(hoist(entries.entrywise(once), carry))  # a loop hashes its body

    def repeat(step: Callable[[T], T], loop: T, at: Callable[[T], Carry], until: Array, paired: bool) -> T:
        if paired and system.bare:
            return paired_loop(lambda loop: until - at(loop).k, step, loop)
        return jax.lax.while_loop(lambda loop: (at(loop).code == RUNNING) & (at(loop).k < until), step, loop)

    def stride(loop: tuple[Carry, Saved, Array]) -> tuple[Carry, Saved, Array]:
        c, block, i = loop
        until = jnp.minimum(stop, (c.k // every + 1) * every)
        c = step(c) if every_step else repeat(step, c, lambda c: c, until, paired=True)
        return c, set_row(block, i, _saved(system, record, entries.together(c), every_step)), i + 1

    long = any(len(rows) > 500 for rows in jax.tree.leaves(block))
    end = repeat(stride, (carry, block, jnp.int64(0)), lambda loop: loop[0], stop, every_step and long)
    carry, block, _ = entries.together(end)
    code = jnp.where(status.size(carry.held) < carry.limit, RUNNING, DIVERGED) if system.bare else carry.code
    return carry, block, jnp.array([carry.k, code])


def in_pieces(
    system: System, record: Recorder | None, start: Carry, plan: Plan, progress: bool | None
) -> Path:
    """The whole run, with a bar and an ear for Ctrl-C."""
    first, steps, every, tol = plan
    every_step, last, save = every == 1, first + steps, _saved if record is None else _compiled_saved
    carry, k, code, most = start, first, RUNNING, steps

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, k, code, most
        stop = min(last, k + min(budget, most), (k // every + size) * every)
        bounds = np.array([stop, last, every])
        after, slot[0], report = _advance(system, record, carry, tol, bounds, every_step, block=slot[0])
        before, (reached, outcome) = k, np.asarray(report).tolist()
        if system.bare and outcome != RUNNING:  # close in on the step that failed
            most = (stop - k) // 2
            code = RUNNING if most else outcome
        else:
            carry, k, code = after, reached, outcome
            history.extend(slot[0], k // every - before // every)
        return reached - before, k - first, code != RUNNING or k == last

    top = save(system, record, start, every_step)
    history, size = History(top, steps // every + 4), block_rows(top)
    history.count = 1  # a spare row on top lets a previous point be a view of the same memory
    history.append(top)
    with spare_block(top, size + 1) as slot:
        completed = pacing.run_in_pieces(advance, system.step.program, steps, "step", progress)
    ks = np.arange(first // every * every, k + 1, every, dtype=float)
    ks[0] = first
    if ks[-1] != k:
        ks = np.append(ks, k)
        history.append(save(system, record, carry, every_step))
    (rows, work), (spare, _) = jax.device_get((history.rows(1), history.rows()))
    for name in filter(_is_copy, start.held) if every_step and record is None else ():
        source = spare[name.removesuffix("_prev")]
        source[0] = np.asarray(start.held[name])
        rows[name] = source[:-1]
    code = MAX_STEPS if not completed else FINISHED if code == RUNNING else code
    return Path(ks, rows, carry, code, np.sum([*work.values()], axis=0) if work else None, not completed)


def at_once(system: System, record: Recorder | None, carry: Carry, plan: Plan) -> Path:
    """The whole run with static shapes, as `jax.grad` needs."""

    def once(c: Carry, _: None = None) -> tuple[Carry, None]:
        return select(c.code == RUNNING, move(system, c, plan.steps, plan.tol), c), None

    def saved(c: Carry) -> tuple[Array, Array | Points]:
        return c.k, row(record, system.time(c.k), c.held)

    def strides(c: Carry, length: int, repeats: int) -> tuple[Carry, tuple[Array, Array | Points]]:
        def go(c: Carry) -> Carry:
            return jax.lax.scan(once, c, length=length)[0]

        def stride(c: Carry, _: None) -> tuple[Carry, tuple[Array, Array | Points]]:
            c = once(c)[0] if length == 1 else jax.lax.cond(c.code == RUNNING, go, lambda c: c, c)
            return c, saved(c)

        return jax.lax.scan(stride, c, length=repeats)

    parts = [jax.tree.map(lambda v: v[None], saved(carry))]
    for length, repeats in ((plan.every, plan.steps // plan.every), (plan.steps % plan.every, 1)):
        if length and repeats:
            carry, part = strides(carry, length, repeats)
            parts.append(part)
    end = carry if plan.tol is None else once(carry)[0]
    ks, rows = jax.tree.map(lambda *v: jnp.concatenate(v), *parts)
    return Path(ks, rows, end, jnp.where(end.code == RUNNING, FINISHED, end.code))
