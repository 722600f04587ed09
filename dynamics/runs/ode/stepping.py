"""Diffrax's solvers, stepped in a loop that can pause.

`diffeqsolve` can neither pause nor be cached on disk, since it checks its input through host callbacks.
It takes over where a reverse-mode derivative may be needed.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, compiled, firmly_typed, select
from dynamics.engine.rows import History, blank_rows, block_rows, set_row
from dynamics.runs import pacing, status
from dynamics.runs.ode import control
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.recording import Recorder, row, saved_row
from dynamics.runs.run import Recorded
from dynamics.runs.status import DIVERGED, MAX_STEPS, RUNNING

Saved = tuple[Array | Points, Data]  # a row, and the solver's effort up to it


class Ending(NamedTuple):
    t: Number
    code: int
    steps: int
    rejected: int
    restarts: int


class Path(NamedTuple):
    t: np.ndarray
    rows: Recorded
    last: Points
    ending: Ending
    interrupted: bool = False
    effort: np.ndarray | None = (
        None  # the solver's attempts and restarts, up to the step that covers each row
    )


def attempt(
    system: FlowSystem, settings: Settings, c: FlowCarry
) -> tuple[FlowCarry, Array, diffrax.AbstractPath]:
    """Try one step: the carry after it, whether it was accepted, and the path along it."""
    term, solver = control.term_and_solver(system, settings)
    jumped = False if settings.stops is None else c.jumped
    new, error, dense, solver_state, _ = solver.step(
        term, c.elapsed, c.step_end, c.held, None, c.solver, jumped
    )
    after, keep = control.decide(system, settings, c, new, error)
    after = after._replace(solver=firmly_typed(select(keep, solver_state, c.solver)))
    return after, keep, solver.interpolation_cls(t0=c.elapsed, t1=c.step_end, **dense)


class _Piece(NamedTuple):
    carry: FlowCarry
    block: Saved
    filled: Array
    taken: Array
    full: Array


@compiled
def _advance(
    system: FlowSystem, settings: Settings, record: Recorder | None, carry: FlowCarry, ts: Data, budget: float
) -> tuple[FlowCarry, Saved, Array]:
    """Take up to `budget` steps, or until the rows at `ts` are filled. `ts[-1]` only looks ahead."""
    times, rows = jnp.asarray(ts), len(ts) - 1

    def step(piece: _Piece) -> _Piece:
        after, keep, between = attempt(system, settings, piece.carry)

        def due(i: Array) -> Array:
            # The last time may lie past the end by round-off.
            at_end = (after.elapsed >= settings.t_end - system.t0) & jnp.isfinite(times[i])
            return keep & ((times[i] <= after.elapsed) | at_end)

        def save(i: Array, block: Saved) -> tuple[Array, Saved]:
            effort = jnp.stack([after.steps + after.rejected, after.restarts])
            return i + 1, set_row(
                block, i, (row(record, system.t0 + times[i], between.evaluate(times[i])), effort)
            )

        filled, block = jax.lax.while_loop(
            lambda at: (at[0] < rows) & due(at[0]), lambda at: save(*at), (piece.filled, piece.block)
        )
        # A step that covers more rows than the block holds is taken again by the next call.
        return _Piece(select(due(filled), piece.carry, after), block, filled, piece.taken + 1, due(filled))

    block = blank_rows(
        jax.eval_shape(lambda: (row(record, carry.elapsed, carry.held), jnp.zeros(2, int))), rows
    )
    first = _Piece(carry, block, jnp.int64(0), jnp.int64(0), jnp.asarray(False))
    end = jax.lax.while_loop(lambda p: (p.carry.code == RUNNING) & (p.taken < budget) & ~p.full, step, first)
    c = firmly_typed(end.carry)
    # The numbers travel as one array, since each costs a transfer.
    report = [
        control.clock(system, settings, c.elapsed),
        end.filled,
        end.taken,
        c.code,
        c.steps,
        c.rejected,
        c.restarts,
    ]
    return c, end.block, jnp.array(report, float)


def in_pieces(
    system: FlowSystem,
    carry: FlowCarry,
    settings: Settings,
    record: Recorder | None,
    ts: np.ndarray,
    progress: bool | None,
    elapsed: np.ndarray | None = None,
) -> Path:
    """The whole run, with a bar and an ear for Ctrl-C."""
    first, ending = saved_row(record, ts[0], system.first), Ending(ts[0], RUNNING, 0, 0, 0)
    top: Saved = first, np.zeros(2, int)
    history, size = History(top, len(ts)), max(16, min(block_rows(first), 1024))
    ahead = np.concatenate([ts - ts[0] if elapsed is None else elapsed, np.full(size + 1, np.inf)])
    history.append(top)

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, ending
        times = ahead[history.count : history.count + size + 1]
        carry, block, report = _advance(system, settings, record, carry, times, float(budget))
        t, *counts = np.asarray(report).tolist()
        filled, taken, *rest = map(int, counts)
        ending = Ending(t, *rest)
        history.extend(block, filled)
        return taken, t, ending.code != RUNNING

    completed = pacing.run_in_pieces(advance, system.field.program, ts[-1], "t", progress)
    history.count = min(history.count, max(1, int(ts.searchsorted(ending.t, "right"))))
    times = ts[: history.count]
    if ending.t > times[-1]:  # it stopped between two of the times
        times = np.append(times, ending.t)
        spent = np.array([ending.steps + ending.rejected, ending.restarts])
        history.append((saved_row(record, ending.t, carry.held), spent))
    ending = ending if completed else ending._replace(code=MAX_STEPS)
    rows, effort = jax.device_get(history.rows())
    return Path(times, rows, carry.held, ending, not completed, np.asarray(effort))


def at_once(
    system: FlowSystem,
    settings: Settings,
    record: Recorder | None,
    ts: Data,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Path:
    """The whole run in one call that JAX can transform."""
    term, solver = control.term_and_solver(system, settings)
    span = settings.t_end - system.t0
    elapsed = jnp.where(ts < system.t0, 0.0, ts - system.t0)
    along = diffrax.SubSaveAt(ts=elapsed, fn=lambda t, held, _: row(record, system.t0 + t, held))
    solution = diffrax.diffeqsolve(
        term,
        solver,
        0.0,
        span,
        None,
        system.first,
        saveat=diffrax.SaveAt(subs=[along, diffrax.SubSaveAt(t1=True)], controller_state=True),
        stepsize_controller=control.Controller(system, settings),
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
        # Ours counts accepted steps. One can double the step, and seven rejections at least halve it.
        max_steps=None if settings.max_steps == jnp.inf else 8 * int(settings.max_steps) + 1000,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None and solution.controller_state is not None
    last, c = jax.tree.map(lambda v: v[0], solution.ys[1]), solution.controller_state
    t = control.clock(system, settings, solution.ts[1][0])
    final = t, row(record, t, last)
    times, rows = jax.vmap(lambda saved: select(saved[0] < t, saved, final))((ts, solution.ys[0]))
    ending = Ending(t, c.code, c.steps, c.rejected, c.restarts)
    return Path(times, jax.tree.map(jnp.asarray, rows), last, ending)


@compiled
def confirmed(system: FlowSystem, settings: Settings, t: Number, code: status.Code) -> Array:
    """The code of a run with a fixed step, which may diverge where the flow does not. Error control tells."""
    system, t = jax.lax.stop_gradient((system, t))
    until = jnp.where(code == DIVERGED, t, system.t0)
    careful = Settings(diffrax.Tsit5(scan_kind="lax"), 1e-6, 1e-9, None, None, until, 1e6, settings.stops)
    end = jax.lax.while_loop(
        lambda c: c.code == RUNNING, lambda c: attempt(system, careful, c)[0], control.begin(system, careful)
    )
    grew = (end.code == DIVERGED) | (status.size(end.held) > 1e-6 * end.limit)
    return jnp.where((code == DIVERGED) & ~grew, MAX_STEPS, code)
