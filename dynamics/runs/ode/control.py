"""Each decision of an integration: whether a step is kept, how long the next is, and when the run ends.

The loop that can pause and the one that can be differentiated both ask here, so they take the same steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from dynamics.engine.solves import EPS
from dynamics.engine.staging import Staged, firmly_typed, select
from dynamics.engine.trees import Record
from dynamics.engine.types import Data, Number, Points
from dynamics.runs import status, stopping
from dynamics.runs.ode import solvers
from dynamics.runs.specs import Costs
from dynamics.runs.status import CONVERGED, DIVERGED, FINISHED, GROWTH, INNER_SOLVE_FAILED, MAX_STEPS, RUNNING

_LEAST_STEP = 4e-15  # relative to t; a shorter step, once rejected, can round back to itself for ever
_WINDOW = 2048  # attempts at a step. Crossing a jump of the field takes about 100.
_MARGIN = 4 * EPS  # relative to t; a step ends this far before a stop, and the next begins this far after


class Settings(NamedTuple):
    solver: diffrax.AbstractSolver
    rtol: Number
    atol: Number
    dt: Number | None  # a fixed step
    tol: Number | None
    t_end: Number
    max_steps: float
    stops: Data | None = None  # sorted times that no step may cross, ending in inf
    averaged: bool = False  # whether the tolerances are for the entries' root mean square, or for each
    may_slide: bool = (
        False  # whether to give up where the steps stay tiny, as they do along a jump of the field
    )


class System(Record):
    """A flow on a problem, with all that is constant along it already computed."""

    field: Staged[Points]
    reading: Staged[stopping.Reading] | None
    t0: Number
    first: Points
    longest_step: float | None
    singular: Array  # whether the coefficient of the highest derivative is 0
    momentum: bool = eqx.field(static=True)
    costs: Costs | None = eqx.field(static=True)  # unless an inner loop makes them vary


class Carry(NamedTuple):
    t: Array
    t_next: Array
    held: Points
    solver: Any  # diffrax's own states
    controller: Any
    dt: Array  # the step that the controller wants, before a stop or the end cuts it short
    jumped: Array  # whether a stop lies just behind t
    restarts: Array
    steps: Array
    rejected: Array
    checked: Array  # the time at which this window of attempts began
    speed: Array
    limit: Array  # the size at which it has diverged
    peaks: stopping.Peaks
    code: Array


def parts(
    system: System, settings: Settings
) -> tuple[diffrax.ODETerm, solvers.Guarded, diffrax.PIDController]:
    """The term, the solver and the error controller."""
    implicit = isinstance(settings.solver, diffrax.AbstractImplicitSolver)
    field: Callable[[Array, Points], Points] = system.field
    if implicit and system.field.uses("pure_callback"):
        field = solvers.with_differences(field)
    # Steps that regrow tenfold after one kink run headlong into the next, and are mostly rejected.
    controller = diffrax.PIDController(
        settings.rtol,
        settings.atol,
        norm=optimistix.rms_norm if settings.averaged else optimistix.max_norm,
        dtmax=None if implicit else system.longest_step,
        factormax=2.0,
    )
    return (
        diffrax.ODETerm(lambda t, held, _: field(jnp.asarray(t, float), held)),
        solvers.ready(settings.solver, settings.rtol, settings.atol, settings.dt is not None),
        controller,
    )


def _next_stop(stops: Data, t: Array) -> Array:
    return jnp.asarray(stops)[jnp.searchsorted(stops, t * (1 + 2 * _MARGIN), "right", method="scan_unrolled")]


def _step_end(system: System, settings: Settings, t: Array, dt: Array) -> Array:
    end, slack = t + dt, 128 * EPS * t
    if settings.dt is not None:  # counted from the start, so that round-off does not pile up
        slack += 1e-9 * dt
        end = system.t0 + dt * (jnp.floor((t + slack - system.t0) / dt) + 1)
    latest = settings.t_end
    if settings.stops is not None:
        latest = jnp.minimum(latest, _next_stop(settings.stops, t) * (1 - _MARGIN))
    return jnp.where(end + slack >= latest, latest, end)


def _verdict(
    system: System, settings: Settings, t: Array, held: Points, peaks: stopping.Peaks
) -> tuple[Array, stopping.Peaks]:
    """Whether the run ends at an accepted point, and the peaks that include it."""
    if system.reading is None or settings.tol is None:
        return jnp.where(t >= settings.t_end, FINISHED, RUNNING), peaks
    now = system.reading(t, held)
    peaks = peaks.after(now)
    done = stopping.converged(now, peaks, settings.tol, 1.0 if system.momentum else None)
    return jnp.where(done, CONVERGED, jnp.where(t >= settings.t_end, MAX_STEPS, RUNNING)), peaks


def _stalled(system: System, settings: Settings, c: Carry, new: Points) -> Array:
    """Why no step can be taken. Only a blow-up is the flow's doing; else the solver has given up."""
    size, broken = status.size(c.held), ~jnp.isfinite(status.size(new))
    blown_up = (size > 1e3 * (1 + status.size(system.first))) & (size < 1e-6 * c.t * c.speed)
    overflowed = broken & ((c.steps == 0) | (settings.dt is not None))
    code = jnp.where(blown_up | overflowed, DIVERGED, MAX_STEPS)
    return jnp.where(jnp.isnan(status.size(new)) & system.field.iterative, INNER_SOLVE_FAILED, code)


def begin(system: System, settings: Settings) -> Carry:
    term, solver, controller = parts(system, settings)
    t0, held, none = jnp.asarray(system.t0), system.first, jnp.int64(0)
    dt = jnp.asarray(1e-3 if settings.dt is None else settings.dt)  # a guess is cheaper than an estimate
    t1 = _step_end(system, settings, t0, dt)
    code, peaks = _verdict(system, settings, t0, held, stopping.Peaks())
    code = jnp.where(system.singular, INNER_SOLVE_FAILED, code)
    carry = Carry(
        t=t0,
        t_next=t1,
        held=held,
        solver=solver.init(term, t0, t1, held, None),
        controller=controller.init(term, t0, settings.t_end, held, dt, None, solver.solver.func, None)[1],
        dt=dt,
        jumped=jnp.asarray(False),
        restarts=none,
        steps=none,
        rejected=none,
        checked=t0,
        speed=0 * dt,
        limit=0 * dt,
        peaks=peaks,
        code=jnp.where(jnp.isnan(status.size(held)), DIVERGED, code),
    )
    return firmly_typed(carry)


def decide(system: System, settings: Settings, c: Carry, new: Points, error: Points) -> tuple[Carry, Array]:
    """Accept or reject the step to `new`: the carry after it, and which it was."""
    term, solver, controller = parts(system, settings)
    keep = jnp.isfinite(status.size(new, error))
    dt, control = c.dt, c.controller
    if settings.dt is None:
        error = jax.tree.map(lambda e: jnp.where(keep, e, jnp.inf), error)
        accurate, start, end, _, control, _ = controller.adapt_step_size(
            c.t, c.t_next, c.held, new, None, error, solver.error_order(term) or 1, control
        )
        keep &= accurate
        cut_short = keep & (c.t_next - c.t < 0.5 * c.dt)
        dt = jnp.where(cut_short, c.dt, end - start)
    t, held = select(keep, (c.t_next, new), (c.t, c.held))
    jumped = c.jumped
    if settings.stops is not None:
        stop = _next_stop(settings.stops, c.t)
        arrived = keep & (t >= stop * (1 - _MARGIN))
        t = jnp.where(arrived, jnp.minimum(stop * (1 + _MARGIN), settings.t_end), t)
        jumped = jnp.where(keep, arrived, jumped)

    moved = jax.lax.stop_gradient(status.size(jax.tree.map(jnp.subtract, held, c.held)) / (c.t_next - c.t))
    speed = jnp.where(keep, moved, c.speed)
    first_limit = GROWTH * (1 + jax.lax.stop_gradient(status.size(system.first)) + speed)
    limit = jnp.where(c.steps == 0, first_limit, c.limit)
    code, peaks = _verdict(system, settings, t, held, c.peaks)
    code = jnp.where(status.size(held) <= limit, code, DIVERGED)
    stuck = ~keep if settings.dt is not None else dt <= _LEAST_STEP * t + 1e-100
    checked = c.checked
    if settings.may_slide:
        due = (c.steps + c.rejected + 1) % _WINDOW == 0
        stuck |= due & ((t - checked) / _WINDOW < jnp.minimum(1e-4, 1e-6 * (settings.t_end - t)))
        checked = jnp.where(due, t, checked)
    code = jnp.where((code == RUNNING) & stuck, _stalled(system, settings, c, new), code)
    code = jnp.where((code == RUNNING) & (c.steps + keep >= settings.max_steps), MAX_STEPS, code)
    after = Carry(
        t=t,
        t_next=_step_end(system, settings, t, dt),
        held=held,
        solver=c.solver,
        controller=control,
        dt=dt,
        jumped=jumped,
        restarts=c.restarts + c.jumped,
        steps=c.steps + keep,
        rejected=c.rejected + ~keep,
        checked=checked,
        speed=speed,
        limit=limit,
        peaks=peaks,
        code=code,
    )
    return firmly_typed(after), keep


class Controller(diffrax.AbstractStepSizeController):
    """`begin` and `decide`, as `diffeqsolve` calls them. Its state is the carry without the points."""

    system: System
    settings: Settings

    def wrap(self, direction: int | Data) -> "Controller":
        return self

    def init(self, *_: Any) -> tuple[Array, Carry]:
        carry = begin(self.system, self.settings)
        return carry.t_next, carry._replace(held={}, solver=None)

    def adapt_step_size(
        self,
        t0: Number | Data,
        t1: Number | Data,
        held: Points,
        new: Points,
        args: None,
        error: Points | None,
        order: Number | Data,
        before: Carry,
    ) -> tuple[Array, Array, Array, Array | bool, Carry, diffrax.RESULTS]:
        after, keep = decide(self.system, self.settings, before._replace(held=held), new, error or {})
        running = before.code == RUNNING
        after = select(running, after._replace(held={}), before)
        results = diffrax.RESULTS
        outcome = results.where(after.code == RUNNING, results.successful, results.event_occurred)
        jumped = False if self.settings.stops is None else after.jumped
        return keep & running, after.t, after.t_next, jumped, after, outcome
