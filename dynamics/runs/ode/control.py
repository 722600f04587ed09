"""Each decision of an integration: whether a step is kept, how long the next is, and when the run ends.

The loop that can pause and the one that can be differentiated both ask here, so they take the same steps.
The solver counts the time elapsed since t0, so that its steps do not depend on where the clock starts.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from dynamics.engine import EPS, Data, Number, Points, Record, Staged, firmly_typed, select
from dynamics.runs import status, stopping
from dynamics.runs.binding import Costs
from dynamics.runs.ode import solvers
from dynamics.runs.status import DIVERGED, FINISHED, GROWTH, INNER_SOLVE_FAILED, MAX_STEPS, RUNNING

_FIRST_STEP = 1e-3  # a guess is cheaper than an estimate
_LEAST_STEP = 4e-15  # of the time elapsed; a shorter step, once rejected, can round back to itself for ever
_WINDOW = 2048  # attempts at a step. Crossing a jump of the field takes about 100.
_ZIGZAG = 10  # the shortest step of a field that may slide, in units of its sliding time and √rtol
_MARGIN = 4 * EPS  # relative to t; a step ends this far before a stop, and the next begins this far after


class Settings(NamedTuple):
    """The ODE solver and all its options, checked."""

    solver: diffrax.AbstractSolver
    rtol: Number
    atol: Number
    dt: Number | None  # a fixed step
    tol: Number | None
    t_end: Number
    max_steps: float
    stops: Data | None = None  # sorted times that no step may cross, ending in inf
    averaged: bool = False  # whether the tolerances are for the entries' root mean square, or for each
    may_slide: bool = False  # whether to give up where steps stay tiny, as they do along a jump of the field


class FlowSystem(Record):
    """A flow on a problem, with all that is constant along it already computed."""

    field: Staged[Points]  # of t and the held points
    reading: Staged[stopping.Reading] | None  # likewise, if there is a `tol`
    t0: Number
    first: Points
    longest_step: Number | None
    sliding_time: Number | None  # as in `Field`
    singular: Array  # whether the coefficient of the highest derivative is 0
    momentum: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)  # whether the field depends on t
    costs: Costs | None = eqx.field(static=True)  # unless an inner loop makes them vary


class FlowCarry(NamedTuple):
    """All that changes from one attempt at a step to the next."""

    elapsed: Array
    step_end: Array  # the time elapsed at the end of the next attempt
    held: Points
    solver: object  # diffrax's own state
    dt: Array  # the step that the controller wants, before a stop or the end cuts it short
    jumped: Array  # whether a stop lies just behind
    restarts: Array
    steps: Array
    rejected: Array
    window_start: Array  # the time elapsed when this window of attempts began
    speed: Array
    limit: Array  # the size at which it has diverged
    peaks: stopping.Peaks
    code: Array


def clock(system: FlowSystem, settings: Settings, elapsed: Array) -> Array:
    """The time t. At the end it is exactly `t_end`, which the sum may miss by round-off."""
    return jnp.where(elapsed >= settings.t_end - system.t0, settings.t_end, system.t0 + elapsed)


def term_and_solver(system: FlowSystem, settings: Settings) -> tuple[diffrax.ODETerm, solvers.Guarded]:
    """The field in elapsed time, and the solver, as diffrax takes them."""
    field: Callable[[Array, Points], Points] = system.field
    if solvers.is_implicit(settings.solver) and system.field.uses("pure_callback"):
        field = solvers.with_differences(field)
    term = diffrax.ODETerm(lambda elapsed, held, _: field(jnp.asarray(system.t0 + elapsed, float), held))
    return term, solvers.ready(settings.solver, settings.rtol, settings.atol, settings.dt is not None)


def begin(system: FlowSystem, settings: Settings) -> FlowCarry:
    """The carry before the first step."""
    term, solver = term_and_solver(system, settings)
    zero = jnp.zeros(())
    dt = jnp.asarray(_FIRST_STEP if settings.dt is None else settings.dt)
    step_end = _step_end(system, settings, zero, dt)
    code, peaks = _verdict(system, settings, zero, system.first, stopping.Peaks())
    code = jnp.where(system.singular, INNER_SOLVE_FAILED, code)
    carry = FlowCarry(
        elapsed=zero,
        step_end=step_end,
        held=system.first,
        solver=solver.init(term, zero, step_end, system.first, None),
        dt=dt,
        jumped=jnp.asarray(False),
        restarts=jnp.int64(0),
        steps=jnp.int64(0),
        rejected=jnp.int64(0),
        window_start=zero,
        speed=zero,
        limit=zero,
        peaks=peaks,
        code=jnp.where(jnp.isnan(status.size(system.first)), DIVERGED, code),
    )
    return firmly_typed(carry)


def decide(
    system: FlowSystem, settings: Settings, c: FlowCarry, new: Points, error: Points
) -> tuple[FlowCarry, Array]:
    """Accept or reject the step to `new`: the carry after it, and whether it was accepted."""
    keep = jnp.isfinite(status.size(new, error))
    if settings.dt is None:
        keep, dt = _error_control(system, settings, c, new, error, keep)
        stuck = ~(dt > _LEAST_STEP * c.step_end + 1e-290)  # written so that NaN is stuck too
    else:
        dt = c.dt
        stuck = ~keep
    elapsed, held = select(keep, (c.step_end, new), (c.elapsed, c.held))
    jumped = c.jumped
    if settings.stops is not None:  # hop over a stop that the step has reached
        before, after = _next_stop(system, settings.stops, c.elapsed)
        arrived = keep & (elapsed >= before)
        elapsed = jnp.where(arrived, jnp.minimum(after, settings.t_end - system.t0), elapsed)
        jumped = jnp.where(keep, arrived, jumped)

    # The first step sets the size at which the run has diverged.
    distance = status.size(jax.tree.map(jnp.subtract, held, c.held))
    speed = jnp.where(keep, jax.lax.stop_gradient(distance / (c.step_end - c.elapsed)), c.speed)
    first_limit = GROWTH * (1 + jax.lax.stop_gradient(status.size(system.first)) + speed)
    limit = jnp.where(c.steps == 0, first_limit, c.limit)
    code, peaks = _verdict(system, settings, elapsed, held, c.peaks)
    code = jnp.where(status.size(held) <= limit, code, DIVERGED)

    window_start = c.window_start
    if settings.may_slide:  # give up if the mean step of a window is tiny
        due = (c.steps + c.rejected + 1) % _WINDOW == 0
        left = settings.t_end - system.t0 - elapsed
        stuck |= due & ((elapsed - window_start) / _WINDOW < jnp.minimum(1e-4, 1e-6 * left))
        window_start = jnp.where(due, elapsed, window_start)
    code = jnp.where((code == RUNNING) & stuck, _why_stuck(system, settings, c, new), code)
    code = jnp.where((code == RUNNING) & (c.steps + keep >= settings.max_steps), MAX_STEPS, code)
    carry = FlowCarry(
        elapsed=elapsed,
        step_end=_step_end(system, settings, elapsed, dt),
        held=held,
        solver=c.solver,
        dt=dt,
        jumped=jumped,
        restarts=c.restarts + c.jumped,
        steps=c.steps + keep,
        rejected=c.rejected + ~keep,
        window_start=window_start,
        speed=speed,
        limit=limit,
        peaks=peaks,
        code=code,
    )
    return firmly_typed(carry), keep


def _error_control(
    system: FlowSystem, settings: Settings, c: FlowCarry, new: Points, error: Points, finite: Array
) -> tuple[Array, Array]:
    """Whether the step was accurate enough, and the length of the next."""
    term, solver = term_and_solver(system, settings)
    controller = diffrax.PIDController(
        settings.rtol,
        settings.atol,
        norm=optimistix.rms_norm if settings.averaged else optimistix.max_norm,
        dtmax=None if solvers.is_implicit(settings.solver) else cast(float, system.longest_step),
        factormax=2.0,  # steps that regrow tenfold after one kink run headlong into the next
    )
    # With its default coefficients the controller remembers nothing, so its state need not be carried.
    _, state = controller.init(term, c.elapsed, c.step_end, c.held, c.dt, None, solver.solver.func, None)
    # A step that overflows counts as one in place with an infinite error, since inf/inf would be NaN.
    new = select(finite, new, c.held)
    error = jax.tree.map(lambda e: jnp.where(finite, e, jnp.inf), error)
    accurate, start, end, *_ = controller.adapt_step_size(
        c.elapsed, c.step_end, c.held, new, None, error, solver.error_order(term) or 1, state
    )
    keep = finite & accurate
    dt = end - start
    if system.sliding_time is not None:  # along a jump only tiny steps are accurate, so it zigzags instead
        shortest = jax.lax.stop_gradient(_ZIGZAG * system.sliding_time * jnp.sqrt(settings.rtol))
        forced = c.dt <= shortest
        keep |= finite & forced
        dt = jnp.where(forced & ~finite, 0.0, jnp.maximum(dt, shortest))  # 0 ends the run
    cut_short = keep & (c.step_end - c.elapsed < 0.5 * c.dt)
    return keep, jnp.where(cut_short, c.dt, dt)


def _next_stop(system: FlowSystem, stops: Data, elapsed: Array) -> tuple[Array, Array]:
    """The time elapsed just before the next stop, and just after it."""
    t = system.t0 + elapsed
    stop = jnp.asarray(stops)[jnp.searchsorted(stops, t * (1 + 2 * _MARGIN), "right", method="scan_unrolled")]
    return stop * (1 - _MARGIN) - system.t0, stop * (1 + _MARGIN) - system.t0


def _step_end(system: FlowSystem, settings: Settings, elapsed: Array, dt: Array) -> Array:
    end = elapsed + dt
    slack = 128 * EPS * elapsed
    if settings.dt is not None:  # counted from the start, so that round-off does not pile up
        slack += 1e-9 * dt + jnp.minimum(2 * _MARGIN * system.t0, 0.1 * dt)
        end = dt * (jnp.floor((elapsed + slack) / dt) + 1)
    latest = settings.t_end - system.t0
    if settings.stops is not None:
        latest = jnp.minimum(latest, _next_stop(system, settings.stops, elapsed)[0])
    return jnp.where(end + slack >= latest, latest, end)


def _verdict(
    system: FlowSystem, settings: Settings, elapsed: Array, held: Points, peaks: stopping.Peaks
) -> tuple[Array, stopping.Peaks]:
    """The code at an accepted point, and the peaks that include it."""
    at_end = elapsed >= settings.t_end - system.t0
    read = system.reading
    if read is None or settings.tol is None:
        return jnp.where(at_end, FINISHED, RUNNING), peaks

    def ahead(share: Number) -> stopping.Reading:
        return read(system.t0 + elapsed + share * (elapsed + 1), held)

    now = read(system.t0 + elapsed, held)
    peaks = peaks.after(now)
    momentum = 1.0 if system.momentum else None
    return stopping.verdict(now, peaks, settings.tol, at_end, momentum, system.timed, ahead), peaks


def _why_stuck(system: FlowSystem, settings: Settings, c: FlowCarry, new: Points) -> Array:
    """The code where no step can be taken. Only a blow-up is the flow's doing; else the solver gave up."""
    size = status.size(c.held)
    blown_up = (size > 1e3 * (1 + status.size(system.first))) & (size < 1e-6 * c.elapsed * c.speed)
    overflowed = ~jnp.isfinite(status.size(new)) & ((c.steps == 0) | (settings.dt is not None))
    code = jnp.where(blown_up | overflowed, DIVERGED, MAX_STEPS)
    return jnp.where(jnp.isnan(status.size(new)) & system.field.iterative, INNER_SOLVE_FAILED, code)


class Controller(diffrax.AbstractStepSizeController):
    """`begin` and `decide`, as `diffeqsolve` calls them. Its state is the carry without the points."""

    system: FlowSystem
    settings: Settings

    def wrap(self, direction: int | Data) -> "Controller":
        return self

    def init(self, *_: object) -> tuple[Array, FlowCarry]:
        carry = begin(self.system, self.settings)
        return carry.step_end, carry._replace(held={}, solver=None)

    def adapt_step_size(
        self,
        t0: Number | Data,
        t1: Number | Data,
        held: Points,
        new: Points,
        args: None,
        error: Points | None,
        order: Number | Data,
        before: FlowCarry,
    ) -> tuple[Array, Array, Array, Array, FlowCarry, diffrax.RESULTS]:
        after, keep = decide(self.system, self.settings, before._replace(held=held), new, error or {})
        running = before.code == RUNNING
        after = select(running, after._replace(held={}), before)
        results = diffrax.RESULTS
        outcome = results.where(after.code == RUNNING, results.successful, results.event_occurred)
        return keep & running, after.elapsed, after.step_end, after.jumped, after, outcome
