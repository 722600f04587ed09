"""Stepping a flow with one of diffrax's solvers.

`diffeqsolve` can neither pause nor be cached on disk, since it checks its input through host callbacks. So we
call the solver step by step, and leave the loop to `diffeqsolve` only where JAX transforms the run.
"""

from collections.abc import Callable
from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, compiled, firmly_typed, select
from dynamics.engine.rows import row_count, set_row, take
from dynamics.forms.conventions import SHADOW
from dynamics.runs import pacing, status, steppers
from dynamics.runs.batches import ForLoop, Runner
from dynamics.runs.binding import Count
from dynamics.runs.ode import control, solvers
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.status import DIVERGED, MAX_STEPS, RUNNING
from dynamics.runs.steppers import Piece, SavedRow, Stepper, Trajectory

_MOST_ROWS = 1024  # in one piece


class FlowStepper(Stepper[FlowSystem, FlowCarry]):
    """A flow on a problem, with its ODE solver."""

    settings: Settings

    def attempt(self, c: FlowCarry) -> tuple[FlowCarry, Array, diffrax.AbstractPath]:
        """Try one step: the carry after it, whether it was accepted, and the path along it."""
        term, solver = control.term_and_solver(self.system, self.settings)
        new, error, dense, state, _ = solver.step(
            term, c.elapsed, c.step_end, c.held, None, c.solver, c.jumped
        )
        after, keep = control.decide(self.system, self.settings, c, new, error)
        after = after._replace(solver=firmly_typed(select(keep, state, c.solver)))
        return after, keep, solver.interpolation_cls(t0=c.elapsed, t1=c.step_end, **dense)

    def step(self, c: FlowCarry) -> FlowCarry:
        return select(c.code == RUNNING, self.attempt(c)[0], c)

    def age(self, c: FlowCarry) -> Array:
        return c.elapsed

    def time(self, c: FlowCarry) -> Array:
        return control.clock(self.system, self.settings, c.elapsed)

    def row_at(self, c: FlowCarry) -> SavedRow:
        return self.row(self.time(c), c.held, effort(c))

    def block_size(self, row: SavedRow) -> int:
        return min(max(16, super().block_size(row)), _MOST_ROWS)

    def noise(self, c: FlowCarry) -> tuple[Points, Array]:
        allowed = jax.tree.map(lambda v: self.settings.atol + self.settings.rtol * jnp.abs(v), c.held)
        return allowed, c.speed * c.dt > 100 * status.size(allowed)

    def fill(self, c: FlowCarry, block: SavedRow, plan: Data, budget: Data) -> Piece[FlowCarry]:
        """`plan` has the elapsed times of the next rows, and of at least one more."""
        times = jnp.asarray(plan)
        room = row_count(block) - 1

        def step(loop: tuple[Piece[FlowCarry], Array]) -> tuple[Piece[FlowCarry], Array]:
            piece, _ = loop
            after, keep, between = self.attempt(piece.carry)
            at_end = self.time(after) >= self.settings.t_end

            def is_due(i: Array) -> Array:  # the last time may lie past the end by round-off
                return keep & ((times[i] <= after.elapsed) | (at_end & jnp.isfinite(times[i])))

            def save(at: tuple[Array, SavedRow]) -> tuple[Array, SavedRow]:
                i, block = at
                row = self.row(self.system.t0 + times[i], between.evaluate(times[i]), effort(after))
                return i + 1, set_row(block, i, row)

            first = piece.filled, piece.block
            filled, block = jax.lax.while_loop(lambda at: (at[0] < room) & is_due(at[0]), save, first)
            full = is_due(filled)  # then the next piece takes this step again, for the rest of its rows
            return Piece(select(full, piece.carry, after), block, filled, piece.taken + 1), full

        def goes_on(loop: tuple[Piece[FlowCarry], Array]) -> Array:
            piece, full = loop
            return (piece.carry.code == RUNNING) & (piece.taken < budget) & ~full

        first = Piece(c, block, jnp.int64(0), jnp.int64(0))
        return firmly_typed(jax.lax.while_loop(goes_on, step, (first, jnp.asarray(False)))[0])

    def in_pieces(
        self, start: FlowCarry, ts: np.ndarray, progress: bool | None, elapsed: np.ndarray | None = None
    ) -> Trajectory[FlowCarry]:
        """The whole run, saved at `ts`. `elapsed` may have the same times, counted exactly from the first."""
        if elapsed is None:
            elapsed = ts - ts[0]
        padded = np.concatenate([elapsed, np.full(_MOST_ROWS + 1, np.inf)])
        course = pacing.Course(elapsed[-1], "t", progress)
        history, path = steppers.in_pieces(
            self, start, lambda n: padded[n : n + _MOST_ROWS + 1], len(ts), course
        )
        t = ts[: history.count - 2]
        if not len(t) or path.marks[0] > t[-1]:  # it stopped between two of the times
            t = np.append(t, path.marks)
        return path._replace(marks=t, rows=take(history.rows(1), slice(len(t))))

    def at_once(self, ts: Data, adjoint: diffrax.AbstractAdjoint | None) -> Trajectory[FlowCarry]:
        """The whole run in one call that JAX can transform. One that stops early repeats its last row."""
        t0 = self.system.t0
        elapsed = jnp.where(ts < t0, 0.0, ts - t0)
        along = diffrax.SubSaveAt(ts=elapsed, fn=lambda t, held, _: self.row(t0 + t, held, {}))
        most_attempts = None
        if self.settings.max_steps < np.inf:
            # Ours counts accepted steps. One can double the step, and seven rejections at least halve it.
            most_attempts = 8 * int(self.settings.max_steps) + 1000
        solution = diffrax.diffeqsolve(
            *control.term_and_solver(self.system, self.settings),
            t0=0.0,
            t1=self.settings.t_end - t0,
            dt0=None,
            y0=self.system.first,
            saveat=diffrax.SaveAt(subs=[along, diffrax.SubSaveAt(t1=True)], controller_state=True),
            stepsize_controller=control.Controller(self.system, self.settings),
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
            max_steps=most_attempts,
            throw=False,
        )
        assert solution.ys is not None
        assert solution.controller_state is not None
        end = solution.controller_state._replace(held=take(solution.ys[1], 0))
        final = self.time(end), self.row_at(end)._replace(work={})
        t, rows = jax.vmap(lambda row: select(row[0] < final[0], row, final))((ts, solution.ys[0]))
        return Trajectory(cast(np.ndarray, t), rows, end, end.code)

    def evaluations(self, attempts: Array, restarts: Array) -> dict[str, Count]:
        """Those of each operator. None are given where an implicit solver or an inner loop hides them."""
        solver = self.settings.solver
        if not isinstance(solver, diffrax.AbstractERK) or self.system.costs is None:
            return {}
        tableau = cast(diffrax.ButcherTableau, solver.tableau)
        uses = (tableau.num_stages - tableau.fsal) * attempts
        uses += tableau.fsal * (1 + restarts)  # the last stage is reused, except after a stop
        return self.system.costs.total(uses, SHADOW.counts)


def joint_step(
    solver: solvers.Solver, for_loop: ForLoop, start: FlowCarry
) -> Callable[[FlowCarry], FlowCarry]:
    """`FlowStepper.step` for a batch of tiny flows, with one call of an explicit solver for them all.

    In units of each member's own step, that goes from 0 to 1. A call for each takes 1.4 times as long.
    """

    def stretched(member: Runner, c: FlowCarry, share: Array, held: Points) -> Points:
        system = member.stepper.system
        dt = c.step_end - c.elapsed
        return jax.tree.map(lambda v: dt * v, system.field(system.t0 + (c.elapsed + share * dt), held))

    def decided(member: Runner, c: FlowCarry, new: Points, error: Points) -> FlowCarry:
        stepper = cast(FlowStepper, member.stepper)
        return select(
            c.code == RUNNING, control.decide(stepper.system, stepper.settings, c, new, error)[0], c
        )

    field = for_loop(stretched, start, start.dt, start.held)
    decide = for_loop(decided, start, start.held, start.held)

    def step(c: FlowCarry) -> FlowCarry:
        term = diffrax.ODETerm(lambda share, held, _: field(c, jnp.full_like(c.dt, share), held))
        new, error, *_ = solver.step(
            term, 0.0, 1.0, c.held, None, solver.init(term, 0.0, 1.0, c.held, None), True
        )
        return decide(c, new, error)

    return step


def effort(c: FlowCarry) -> Points:
    """The counts from which `FlowStepper.evaluations` follow."""
    return dict(attempts=c.steps + c.rejected, restarts=c.restarts)


@compiled
def confirmed(system: FlowSystem, settings: Settings, t: Number, code: status.Code) -> Array:
    """The code of a run with a fixed step, which may diverge where the flow does not. Error control tells."""
    system, t = jax.lax.stop_gradient((system, t))
    careful = Settings(
        diffrax.Tsit5(scan_kind="lax"),
        rtol=1e-6,
        atol=1e-9,
        dt=None,
        tol=None,
        t_end=jnp.where(code == DIVERGED, t, system.t0),
        max_steps=1e6,
        stops=settings.stops,
    )
    start = control.begin(system, careful)
    end = jax.lax.while_loop(
        lambda c: c.code == RUNNING, lambda c: FlowStepper(system, careful).step(c), start
    )
    grew = (end.code == DIVERGED) | (status.size(end.held) > 1e-6 * end.limit)
    return jnp.where((code == DIVERGED) & ~grew, MAX_STEPS, code)
