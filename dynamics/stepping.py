"""Diffrax's solvers and step-size controllers, stepped in a loop that can pause.

`diffeqsolve` can neither pause nor be cached on disk, since it checks its input through host callbacks.
It takes over where a reverse-mode derivative may be needed.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix

from dynamics import status
from dynamics.fields import Field
from dynamics.rows import blank_rows, set_row
from dynamics.staging import Staged, compiled, firmly_typed, hoist, select
from dynamics.states import Tally, state_of
from dynamics.status import CONVERGED, DIVERGED, FINISHED, GROWTH, MAX_STEPS, RUNNING
from dynamics.trees import Module

_LEAST_STEP = 4e-15  # relative to t; a shorter step, once rejected, can round back to itself for ever


class Settings(NamedTuple):
    solver: Any
    rtol: Any
    atol: Any
    dt: Any  # a fixed step, or None
    tol: Any
    t_end: Any
    max_steps: Any


class System(Module):
    """A flow on a problem, with all that is constant along it already computed."""

    field: Staged
    residual: Staged | None
    first: dict[str, Any]
    longest_step: Any
    costs: Any = eqx.field(static=True)  # evaluations at the start and in each use of the field, if fixed


@compiled
def prepare(
    flow: Any, A: Any, B: Any, given: Any, settings: Settings, t0: Any, resumed: bool
) -> tuple[System, "Carry"]:
    stops = settings.tol is not None
    field, at_start, each = Field(flow, A, B), Tally(flow.name), Tally(flow.name)
    first = given if resumed else field.start(given, at_start)
    staged = hoist(lambda t, held: field(t, held, each), t0, first)
    residual = hoist(lambda t, held: state_of(A, B, flow, held, t).residual, t0, first) if stops else None
    # A resolvent sets the time scale 1. Longer steps ride the edge of stability, where the residual stalls.
    longest = 1.0 if each.fixed["resolvent_A"] or each.looped else None
    costs = None if each.looped else (tuple(at_start.fixed.items()), tuple(each.fixed.items()))
    system = System(staged, residual, first, longest, costs)
    return system, _begin(system, settings, t0)


def _parts(system: System, settings: Settings, **options: Any) -> tuple[Any, Any, Any]:
    term = diffrax.ODETerm(lambda t, held, _: system.field(jnp.asarray(t, float), held))
    solver, tolerances = (
        settings.solver,
        dict(rtol=settings.rtol, atol=settings.atol, norm=optimistix.max_norm),
    )
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    if implicit and not eqx.is_array_like(solver.root_finder.rtol):  # it awaits the controller's tolerances
        solver = eqx.tree_at(
            lambda s: [getattr(s.root_finder, n) for n in tolerances], solver, [*tolerances.values()]
        )
    if settings.dt is not None:
        return term, solver, diffrax.ConstantStepSize()
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    longest = None if implicit else system.longest_step
    # Steps that regrow tenfold after one kink run headlong into the next, and are mostly rejected.
    return term, solver, diffrax.PIDController(**tolerances, dtmax=longest, factormax=2.0, **options)


def _verdict(system: System, settings: Settings, t: Any, held: Any, limit: Any) -> Any:
    """Whether the run ends at an accepted point."""
    code = jnp.where(t >= settings.t_end, FINISHED if system.residual is None else MAX_STEPS, RUNNING)
    if system.residual is not None:
        code = jnp.where(system.residual(t, held) <= settings.tol, CONVERGED, code)
    return jnp.where(status.size(held) <= limit, code, DIVERGED)


def _limit(system: System, speed: Any) -> Any:
    """The size at which the run has diverged, given its speed at the start."""
    return GROWTH * (1 + status.size(system.first) + jnp.nan_to_num(speed))


def _stalled(system: System, held: Any, error: Any) -> Any:
    """Why the step size fell to nothing: NaN from the field, a blow-up in finite time, or stiffness."""
    blown_up = status.size(held) > 1e3 * (1 + status.size(system.first))
    code = jnp.where(jnp.isfinite(error), MAX_STEPS, status.failure(error, system.field.iterative))
    return jnp.where(blown_up & (code == MAX_STEPS), DIVERGED, code)


class Carry(NamedTuple):
    t: Any
    t_next: Any
    held: Any
    solver: Any
    controller: Any
    steps: Any
    rejected: Any
    limit: Any
    code: Any


def _begin(system: System, settings: Settings, t0: Any) -> Carry:
    term, solver, controller = _parts(system, settings)
    held, t_end = system.first, settings.t_end
    dt = 1e-3 if settings.dt is None else settings.dt  # a guess costs less than compiling an estimate
    t1, control = controller.init(term, t0, t_end, held, dt, None, solver.func, solver.error_order(term))
    t1, code = jnp.minimum(t1, t_end), _verdict(system, settings, t0, held, jnp.inf)
    return firmly_typed(Carry(t0, t1, held, solver.init(term, t0, t1, held, None), control, 0, 0, 0.0, code))


def attempt(system: System, settings: Settings, c: Carry) -> tuple[Carry, Any, Any]:
    """Try one step: the carry after it, whether it was accepted, and the path along it."""
    term, solver, _ = _parts(system, settings)
    new, error, dense, solver_state, outcome = solver.step(term, c.t, c.t_next, c.held, None, c.solver, False)
    after, keep = decide(
        system, settings, c, (new, error, solver_state), outcome == diffrax.RESULTS.successful
    )
    return after, keep, solver.interpolation_cls(t0=c.t, t1=c.t_next, **dense)


def decide(system: System, settings: Settings, c: Carry, step: Any, solved: Any) -> tuple[Carry, Any]:
    """Accept or reject a step: the carry after it, and which it was."""
    (term, solver, controller), (new, error, solver_state) = _parts(system, settings), step
    size = status.size((new, error))
    error = jax.tree.map(lambda e: jnp.where(jnp.isfinite(size), e, jnp.inf), error)
    keep, _, t_next, _, control, _ = controller.adapt_step_size(
        c.t, c.t_next, c.held, new, None, error, solver.error_order(term), c.controller
    )
    keep &= jnp.isfinite(size) & solved
    t, held, solver_state = select(keep, (c.t_next, new, solver_state), (c.t, c.held, c.solver))
    speed = status.size(jax.tree.map(jnp.subtract, held, c.held)) / (c.t_next - c.t)
    limit = jnp.where(c.steps == 0, _limit(system, speed), c.limit)
    code = _verdict(system, settings, t, held, limit)
    stuck = ~keep if settings.dt is not None else t_next - t <= _LEAST_STEP * t + 1e-100
    code = jnp.where((code == RUNNING) & stuck, _stalled(system, held, size), code)
    code = jnp.where((code == RUNNING) & (c.steps + keep >= settings.max_steps), MAX_STEPS, code)
    t_next = jnp.minimum(t_next, settings.t_end)
    after = Carry(t, t_next, held, solver_state, control, c.steps + keep, c.rejected + ~keep, limit, code)
    return firmly_typed(after), keep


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
            lambda b: keep & (b[0] < rows) & (ts[b[0]] <= c.t_next),
            lambda b: (b[0] + 1, set_row(b[1], b[0], row(ts[b[0]], between.evaluate(ts[b[0]])))),
            (filled, buffer),
        )
        # A step that covers more rows than the buffer holds is taken again by the next call.
        overflow = keep & (ts[filled] <= c.t_next)
        return select(overflow, c, after), buffer, filled, taken + 1, overflow

    buffer = blank_rows(jax.eval_shape(row, carry.t, carry.held), rows)
    carry, buffer, filled, taken, _ = jax.lax.while_loop(
        lambda loop: (loop[0].code == RUNNING) & (loop[3] < budget) & ~loop[4],
        step,
        (carry, buffer, jnp.int64(0), jnp.int64(0), False),
    )
    report = jnp.array([filled, taken, carry.t, carry.code, carry.steps, carry.rejected], float)
    return firmly_typed(carry), buffer, report


def solve(system: System, settings: Settings, record: Any, ts: Any, adjoint: Any) -> Any:
    """The whole run in one differentiable call: times, rows, the last state, the code and the steps."""
    term, solver, controller = _parts(system, settings, dtmin=_LEAST_STEP * settings.t_end, force_dtmin=False)
    limit = _limit(system, status.size(system.field(jnp.zeros(()), system.first)))

    def ends(t: Any, y: Any, args: Any, **_: Any) -> Any:
        code = _verdict(system, settings._replace(t_end=jnp.inf), *jax.lax.stop_gradient((t, y, limit)))
        return code != RUNNING

    def row(t: Any, held: Any, args: Any = None) -> Any:
        return held if record is None else record(t, held)

    solution = diffrax.diffeqsolve(
        term,
        solver,
        0.0,
        settings.t_end,
        settings.dt,
        system.first,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ts, fn=row), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
        event=diffrax.Event(ends),
        max_steps=None if settings.max_steps == jnp.inf else int(settings.max_steps),
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    t, last = solution.ts[1][0], jax.tree.map(lambda v: v[0], solution.ys[1])
    finite = jnp.isfinite(status.size(last))
    code = _verdict(system, settings, t, last, limit)
    probe = jax.lax.stop_gradient(jax.tree.map(lambda v, d: v + 1e-9 * d, last, system.field(t, last)))
    stalled = _stalled(system, last, status.size(system.field(t, probe)))
    code = jnp.where(code == RUNNING, stalled, code)

    reached = (ts <= t) & jax.vmap(lambda r: jnp.isfinite(status.size(r)))(solution.ys[0])
    newest = jnp.maximum(jnp.sum(reached) - 1, 0)
    t, end = select(
        finite, (t, row(t, last)), (ts[newest], jax.tree.map(lambda v: v[newest], solution.ys[0]))
    )
    rows = jax.vmap(lambda ok, r: select(ok, r, end))(reached, solution.ys[0])
    counts = solution.stats["num_accepted_steps"], solution.stats["num_rejected_steps"]
    return jnp.where(reached, ts, t), rows, last, code, *counts
