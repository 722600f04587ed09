"""Stepping a scheme, and saving every so many of its iterates."""

import dataclasses
import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations import keys
from discretizations.driver.stepping import SchemeCarry, SchemeSystem, growth_limit
from discretizations.schemes import shifted
from dynamics.engine import EPS, Data, Number, Points, ScalarLike, checks, firmly_typed, select
from dynamics.engine.rows import row_count, set_row, take
from dynamics.forms.variables import Var
from dynamics.runs import pacing, status, steppers, stopping
from dynamics.runs.status import DIVERGED, FINISHED, RUNNING
from dynamics.runs.steppers import Piece, SavedRow, Stepper, Trajectory

_LARGE = 100_000  # held numbers; from here on, copying them costs more than compiling a second step


class Span(NamedTuple):
    """Which steps a run takes, and which of them it saves."""

    first: int  # the index of the start
    steps: int
    every: int

    @property
    def last(self) -> int:
        return self.first + self.steps


def step_count(value: ScalarLike, name: str, least: int = 0) -> int:
    """A user's number of steps, checked."""
    count = checks.count(value, name, least)
    if count > 10**18:
        raise ValueError(f"{name} is more than the 10**18 steps that a run can count; pass a smaller number.")
    return count


def steps_between(t0: Number, t_end: Number, h: Number) -> Number:
    """(t_end − t0)/h, raised by its round-off so that rounding it down loses no step."""
    return ((t_end - t0) * (1 + 1e-12) + 2 * EPS * t0) / h


class SchemeStepper(Stepper[SchemeSystem, SchemeCarry]):
    """A scheme on a problem, to be run until k = `last`, or until it meets `tol`.

    If it is `unchecked`, it steps on past a failure, which is several times faster than being ready to stop.
    The loop then asks `checked`, which goes back.
    """

    last: np.int64 | Array
    tol: Number | None
    unchecked: bool = eqx.field(static=True, default=False)
    saves_each: bool = eqx.field(static=True, default=False)  # whether `in_pieces` saves every step

    def step(self, c: SchemeCarry) -> SchemeCarry:
        new, reading = self.system.step(c.k, c.held)
        size = status.size(new.points)
        work = {name: c.work[name] + new.looped[name] for name in c.work}
        moved = c._replace(k=c.k + 1, held=shifted(new.points, c.held), work=work)
        if self.unchecked and self.system.may_overflow:  # a limit of 0 makes the next check fail
            return moved._replace(limit=jnp.where(size < c.limit, c.limit, 0.0))
        if self.unchecked:
            return moved
        limit = growth_limit(c.limit, c.held, new.points)
        code = jnp.where(size < limit, RUNNING, status.failure(size, self.system.step.iterative))
        peaks = c.peaks
        if reading is not None:
            peaks = peaks.after(reading)
            ending = self._verdict(c, reading, peaks)
            code = jnp.where(ending == RUNNING, code, ending)
        code = jnp.where(c.code == RUNNING, code, c.code)
        return self.ended(select(code == RUNNING, moved, c)._replace(limit=limit, code=code, peaks=peaks))

    def _verdict(self, c: SchemeCarry, now: stopping.Reading, peaks: stopping.Peaks) -> Array:
        def ahead(share: Array) -> stopping.Reading:
            later = c.k + jnp.ceil(share * (c.k + 1 / self.system.h)).astype(int)
            return cast(stopping.Reading, self.system.step(later, c.held).reading)

        def redrawn(draw: Array) -> stopping.Reading:
            others = {name: v + draw.astype(v.dtype) for name, v in keys.sources(c.held).items()}
            return cast(stopping.Reading, self.system.step(c.k, c.held | others).reading)

        assert self.tol is not None
        # Shadow DR's step varies twofold with its direction, for one residual; 3 leaves room for that.
        momentum = 3.0 if self.system.momentum else None
        at_end = c.k >= self.last
        draws = None
        if keys.sources(c.held):
            draws = redrawn
            # In a batch, a member that has ended must not draw again at every step of the others.
            now = now._replace(residual=jnp.where(c.code == RUNNING, now.residual, jnp.inf))
        return stopping.verdict(now, peaks, self.tol, at_end, momentum, self.system.timed, ahead, draws)

    def ended(self, c: SchemeCarry) -> SchemeCarry:
        """The carry, marked if it has reached the end. With `tol`, the next `step` does that."""
        if self.tol is not None:
            return c
        return c._replace(code=jnp.where((c.code == RUNNING) & (c.k >= self.last), FINISHED, c.code))

    def checked(self, before: SchemeCarry, after: SchemeCarry) -> SchemeCarry:
        if not self.unchecked:
            return after
        running = before.code == RUNNING
        sound = (status.size(after.held) < after.limit) | (after.k == before.k)
        stopped = before._replace(code=jnp.where(running, DIVERGED, before.code))
        return select(running & sound, self.ended(after), stopped)

    def age(self, c: SchemeCarry) -> Array:
        return c.k

    def time(self, c: SchemeCarry) -> Array:
        return self.system.time(c.k)

    @property
    def step_length(self) -> Number:
        return self.system.h

    def row_at(self, c: SchemeCarry) -> SavedRow:
        row = self.row(self.time(c), c.held, c.work)
        copies = self.copies(c.held)
        return row._replace(held={name: v for name, v in row.held.items() if name not in copies})

    def copies(self, held: Points) -> dict[str, str]:
        """The points that need not be saved, each with its source: x_prev repeats x from the row above."""
        if not self.saves_each or self.record is not None or self.setup is not None:
            return {}
        return {name: str(Var.read(name).later()) for name in held if Var.read(name).shift == -1}

    def noise(self, c: SchemeCarry) -> tuple[Points, bool]:
        precision = 1e-14
        if self.system.step.iterative:  # an inner solve stops short of round-off
            precision = 1e-12
        return jax.tree.map(lambda v: precision * jnp.abs(v), c.held), False

    def fill(self, c: SchemeCarry, block: SavedRow, plan: Data, budget: Data) -> Piece[SchemeCarry]:
        """`plan` has the first k, and `save_every`. A row counts once the run has left it."""
        first, every = plan
        start = self.ended(c)
        stop = jnp.minimum(c.k + budget, self.last + (self.tol is not None))

        def is_before(c: SchemeCarry, k: Array) -> Array:
            return (c.code == RUNNING) & (c.k < k)

        def stride(loop: tuple[SchemeCarry, SavedRow, Array]) -> tuple[SchemeCarry, SavedRow, Array]:
            c, block, filled = loop
            block = set_row(block, filled, self.row_at(c))
            if self.saves_each:
                after = self.step(c)
                return after, block, filled + (after.k - c.k)
            until = jnp.minimum(stop, (c.k // every + 1) * every)
            after = c
            if self.unchecked and sum(point.size for point in c.held.values()) >= _LARGE:
                # XLA copies a point whose old and new values are both in use, but not within a pair of steps.
                after = jax.lax.while_loop(
                    lambda c: is_before(c, until - 1), lambda c: self.step(self.step(c)), after
                )
            after = jax.lax.while_loop(lambda c: is_before(c, until), lambda c: self.step(c), after)
            due = (c.k % every == 0) | (c.k == first)
            return after, block, filled + (due & (after.k > c.k))

        room = row_count(block) - 1
        after, block, filled = jax.lax.while_loop(
            lambda loop: is_before(loop[0], stop) & (loop[2] < room), stride, (start, block, jnp.int64(0))
        )
        taken = after.k - c.k
        end = self.checked(start, after)
        undone = end.k < after.k
        # Only a single step that is undone tells where the run fails.
        end = end._replace(code=jnp.where(undone & (taken > 1), RUNNING, end.code))
        return firmly_typed(Piece(end, block, jnp.where(undone, 0, filled), taken, undone))

    def in_pieces(self, start: SchemeCarry, span: Span, progress: bool | None) -> Trajectory[SchemeCarry]:
        """The whole run."""
        plan = np.array([span.first, span.every])
        course = pacing.Course(span.steps, "step", progress, span.first)
        stepper = dataclasses.replace(
            self, unchecked=self.system.may_go_unchecked, saves_each=span.every == 1
        )
        history, path = steppers.in_pieces(
            stepper, start, lambda _: plan, span.steps // span.every + 2, course
        )
        k = int(path.end.k)
        ks = np.arange(span.first // span.every * span.every, k, span.every, dtype=float)[: history.count - 2]
        ks = np.append(np.maximum(ks, span.first), k)
        rows = history.rows(1)
        for name, source in stepper.copies(start.held).items():
            above = history.rows().held[source]  # a view of the same memory, one row up
            above[0] = start.held[name]
            rows.held[name] = above[:-1]
        return path._replace(marks=ks, rows=rows)

    def at_once(self, c: SchemeCarry, span: Span) -> Trajectory[SchemeCarry]:
        """The whole run with static shapes, as `jax.grad` needs. If it stops early, rows repeat."""

        def saved(c: SchemeCarry) -> tuple[Array, SavedRow]:
            return c.k, self.row_at(c)

        def stride(length: int, c: SchemeCarry, _: None) -> tuple[SchemeCarry, tuple[Array, SavedRow]]:
            def steps(c: SchemeCarry) -> SchemeCarry:
                return jax.lax.scan(lambda c, _: (self.step(c), None), c, length=length)[0]

            if length == 1:
                c = self.step(c)
            else:
                c = jax.lax.cond(c.code == RUNNING, steps, lambda c: c, c)
            return c, saved(c)

        c = self.ended(c)
        parts = [take(saved(c), None)]
        for length, repeats in ((span.every, span.steps // span.every), (span.steps % span.every, 1)):
            if length and repeats:
                c, part = jax.lax.scan(functools.partial(stride, length), c, length=repeats)
                parts.append(part)
        if self.tol is not None:  # the last point is tested by one more pass, which takes no step
            c = self.step(c)
        ks, rows = jax.tree.map(lambda *v: jnp.concatenate(v), *parts)
        return Trajectory(ks, rows, c, c.code)
