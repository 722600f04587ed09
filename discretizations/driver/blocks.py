"""All of a sweep that is compiled: one *block*, which is some of its runs that take their steps together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypedDict, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver import screening, stepping
from discretizations.driver.scheme_stepper import SchemeStepper, Span, step_count, steps_between
from discretizations.driver.stepping import Origin
from dynamics import ode_setup
from dynamics.engine import ArrayLike, Number, Points, hoist
from dynamics.engine.pinning import pin
from dynamics.forms.form import Form
from dynamics.integration import save_times
from dynamics.problems.problem import Problem
from dynamics.runs import status
from dynamics.runs.batches import Pace, Runner, Summary, run_batch
from dynamics.runs.binding import Binding, Pins
from dynamics.runs.ode import solvers
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.flow_stepper import FlowStepper, joint_step
from dynamics.runs.recording import RecordFunction, recorder
from dynamics.runs.status import CONVERGED, DIVERGED, FINISHED, ROUND_OFF
from dynamics.runs.steppers import Recorder, Trajectory

N = TypeVar("N")
_RECORD = "record"  # its name among the pins
_SCHEMES = Pace(
    to_look=lambda k: jnp.clip(jnp.ceil(0.42 * k), 1, 128),  # two looks whenever k doubles
    to_glance=lambda k: 2 * (k // 64 + 1),
    start_weight=1.0,
)
_FLOWS = Pace(to_look=lambda k: jnp.clip(k // 4, 1, 20), to_glance=None, start_weight=0.0)


class Member(NamedTuple):
    """One run of a sweep."""

    method: Form  # fitted to the problem
    problem: Problem
    start: Points

    def bind(self) -> Binding:
        if self.method.indexed:
            return stepping.pinned(*self, Origin())
        return ode_setup.bind(*self)


class Plan(NamedTuple):
    """What all members do. A scheme that goes by `steps` ignores `settings.t_end`."""

    stepped: bool  # whether the method is a scheme
    tiny: bool  # whether a point has at most four entries
    steps: np.int64 | None
    settings: Settings
    saved: Span | None  # the rows to keep; for a flow, any span asks for its usual times
    pins: Pins
    t0: Number
    history: bool = False  # whether x is kept at those rows

    @property
    def in_step(self) -> bool:
        """Whether no member can stop before the others."""
        return self.steps is not None and self.settings.tol is None


class SavedRows(TypedDict, total=False):
    """What is kept of one member along its way, under the names that `Summary` has for it."""

    history: Array
    recorded: Array | Points
    recorded_t: Array


def planned(
    member: Callable[[N], Member],
    numbers: N,
    typical: Member,
    steps: int | None,
    settings: Settings,
    save_every: int | None,
    jumps: ArrayLike | None,
    t0: Number,
) -> Plan:
    """Check what a single run would, on the `typical` member, and pin users' code as `member` gives it."""
    form = typical.method
    span = Span(0, step_count(steps or 0, "steps"), step_count(save_every or 1, "save_every"))
    t_end = settings.t_end
    count = None
    if steps is not None:
        t_end = t0 + steps * form.h
        count = np.int64(steps)
    form.check_schedules(t0, t_end)
    binding = typical.bind()
    if not form.indexed:
        times = save_times(t_end, None, t0)
        ode_setup.screen(binding, typical.start, times, swept=True)
        settings = settings._replace(stops=ode_setup.stops(binding, typical.start, times, jumps, None))
    elif jumps is not None:
        raise ValueError("jumps is for the ODE solver of a flow; leave it out for a scheme.")
    elif form.is_users:
        screening.screen(binding, *stepping.prepare(binding, typical.start, Origin(t0), False))
    pins: Pins = {}
    if form.is_users:  # traced as the members will be, since a swept parameter is a float whatever it was
        jax.eval_shape(lambda numbers: pins.update(member(numbers).bind().pins), numbers)
    tiny = next(iter(typical.start.values())).size <= 4
    return Plan(form.indexed, tiny, count, settings, span if save_every else None, pins, t0)


def with_record(plan: Plan, member: Callable[[N], Member], numbers: N, record: RecordFunction) -> Plan:
    """The plan with a user's `record` pinned, as a function of a member and its state."""
    pins = dict(plan.pins)

    def read(form: Form, problem: Problem, t: Array, held: Points) -> Array | Points:
        return cast(Recorder, recorder(record, Binding(form, problem, {}), held))(t, held)

    def pin_it(numbers: N) -> None:
        binding, _, start = _runner(member(numbers), plan)
        pins[_RECORD] = pin(read, "record", binding.form, binding.problem, 0.0, start.held)

    jax.eval_shape(pin_it, numbers)
    return plan._replace(pins=pins)


def _runner(member: Member, plan: Plan) -> Runner:
    method, problem, start = member
    settings = plan.settings
    binding = Binding(method, problem, plan.pins)
    if not plan.stepped:
        field, first = ode_setup.system_of(binding, start, settings, jnp.asarray(plan.t0))
        return Runner(binding, FlowStepper(field, settings), first)
    system, carry = stepping.system_of(binding, start, Origin(plan.t0), settings.tol is not None)
    last: np.int64 | Array | None = plan.steps
    if last is None:
        last = jnp.floor(steps_between(plan.t0, settings.t_end, system.h))
    stepper = SchemeStepper(system, last, settings.tol, unchecked=plan.in_step and system.may_go_unchecked)
    code = jnp.where(jnp.isfinite(status.size(carry.held)), carry.code, DIVERGED)
    return Runner(binding, stepper, stepper.ended(carry._replace(code=code)))


def saved_rows(member: Member, plan: Plan) -> SavedRows:
    """Run one member, and keep the rows that the plan asks for."""
    span = cast(Span, plan.saved)
    binding, stepper, start = _runner(member, plan)

    def row(t: Array, held: Points) -> Points:
        kept = {}
        if plan.history:
            kept["history"] = binding.state(held, t).x
        if _RECORD in plan.pins:
            kept["recorded"] = plan.pins[_RECORD](binding.form, binding.problem, t, held)
        return kept

    path: Trajectory
    stepper = dataclasses.replace(stepper, record=hoist(row, 0.0, start.held))
    if isinstance(stepper, SchemeStepper):
        path = dataclasses.replace(stepper, unchecked=False).at_once(start, span)
        due = jnp.minimum(span.every * jnp.arange(len(path.marks)), span.steps)
        times = stepper.system.time(due)
    else:
        due = times = jnp.asarray(save_times(plan.settings.t_end, None, plan.t0))
        unlimited = plan.settings._replace(max_steps=np.inf)  # as it is already, but not traced
        path = FlowStepper(stepper.system, unlimited, record=stepper.record).at_once(times, None)
    rows = cast(SavedRows, path.rows.recorded)
    if "recorded" not in rows:
        return rows
    # To repeat the last value of a member that failed would hide it in a median.
    failed = (path.code != FINISHED) & (path.code != CONVERGED) & (path.code != ROUND_OFF)
    missed = failed & (path.marks < due)
    rows["recorded"] = jax.tree.map(lambda v: jnp.where(missed, jnp.nan, v.T).T, rows["recorded"])
    rows["recorded_t"] = times
    return rows


def run_block(member: Callable[[N], Member], numbers: N, plan: Plan) -> Summary:
    """Run the members that `numbers` lists along its first axis."""
    settings = plan.settings
    pace = _SCHEMES
    if not plan.stepped:
        pace = _FLOWS
        if plan.tiny and solvers.is_explicit_and_adaptive(settings.solver):
            pace = pace._replace(joint_step=functools.partial(joint_step, settings.solver))
    most_steps = plan.steps if plan.in_step else None
    summary = run_batch(lambda own: _runner(member(own), plan), numbers, pace, most_steps, settings.tol)
    if plan.saved is None:
        return summary
    return summary._replace(**jax.vmap(lambda own: saved_rows(member(own), plan))(numbers))
