"""One block of a sweep, for a flow or a scheme: all of a sweep that is compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver import screening, stepping
from discretizations.driver.scheme_stepper import SchemeStepper, Span, step_count, steps_between
from discretizations.driver.stepping import Origin
from dynamics import systems
from dynamics.engine import ArrayLike, Number, Points, hoist
from dynamics.forms.form import Form
from dynamics.integration import save_times
from dynamics.problems.problem import Problem
from dynamics.runs import status
from dynamics.runs.batches import Pace, Runner, Summary, run_batch
from dynamics.runs.binding import Binding, Pins
from dynamics.runs.ode import solvers
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.flow_stepper import FlowStepper, joint_step
from dynamics.runs.status import DIVERGED

N = TypeVar("N")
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
            return stepping.bind(*self, Origin())
        return systems.bind(*self)


class Plan(NamedTuple):
    """What all members do. A scheme that goes by `steps` ignores `settings.t_end`."""

    stepped: bool  # whether the method is a scheme
    tiny: bool  # whether a point has at most four entries
    steps: np.int64 | None
    settings: Settings
    history: Span | None  # for a flow, any span asks for one
    pins: Pins
    t0: Number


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
    form.check_schedules(t0, settings.t_end if steps is None else t0 + steps * form.h)
    binding = typical.bind()
    if not form.indexed:
        times = save_times(settings.t_end, None, t0)
        systems.screen(binding, typical.start, times, swept=True)
        settings = settings._replace(stops=systems.stops(binding, typical.start, times, jumps, None))
    elif jumps is not None:
        raise ValueError("jumps is for the ODE solver of a flow; leave it out for a scheme.")
    elif form.is_users:
        screening.screen(binding, *stepping.prepare(binding, typical.start, Origin(t0), False))
    pins: Pins = {}
    if form.is_users:  # traced as the members will be, since a swept parameter is a float whatever it was
        jax.eval_shape(lambda numbers: pins.update(member(numbers).bind().pins), numbers)
    count = None if steps is None else np.int64(steps)
    tiny = next(iter(typical.start.values())).size <= 4
    return Plan(form.indexed, tiny, count, settings, span if save_every else None, pins, t0)


def run_block(member: Callable[[N], Member], numbers: N, plan: Plan) -> Summary:
    """Run the members that `numbers` lists along its first axis."""
    settings = plan.settings
    in_step = plan.steps is not None and settings.tol is None  # no member can stop before the others

    def flow(numbers: N) -> Runner:
        method, problem, start = member(numbers)
        binding = Binding(method, problem, plan.pins)
        system, carry = systems.system_of(binding, start, settings, jnp.asarray(plan.t0))
        return Runner(binding, FlowStepper(system, settings), carry)

    def scheme(numbers: N) -> Runner:
        method, problem, start = member(numbers)
        binding = Binding(method, problem, plan.pins)
        system, carry = stepping.system_of(binding, start, Origin(plan.t0), settings.tol is not None)
        last = (
            jnp.floor(steps_between(plan.t0, settings.t_end, system.h)) if plan.steps is None else plan.steps
        )
        stepper = SchemeStepper(system, last, settings.tol, unchecked=in_step and system.may_go_unchecked)
        code = jnp.where(jnp.isfinite(status.size(carry.held)), carry.code, DIVERGED)
        return Runner(binding, stepper, stepper.ended(carry._replace(code=code)))

    def history(numbers: N, span: Span) -> Array:
        binding, stepper, start = runner(numbers)
        x = hoist(lambda t, held: binding.state(held, t).x, 0.0, start.held)
        if isinstance(stepper, SchemeStepper):
            path = dataclasses.replace(stepper, record=x, unchecked=False).at_once(start, span)
            return jnp.asarray(path.rows.values)
        times = save_times(settings.t_end, None, plan.t0)
        return jnp.asarray(FlowStepper(stepper.system, settings, record=x).at_once(times, None).rows.values)

    if plan.stepped:
        runner = scheme
        pace = _SCHEMES
    else:
        runner = flow
        pace = _FLOWS
        if plan.tiny and solvers.is_explicit_and_adaptive(settings.solver):
            pace = pace._replace(joint_step=functools.partial(joint_step, settings.solver))
    summary = run_batch(runner, numbers, pace, plan.steps if in_step else None, settings.tol)
    if plan.history is None:
        return summary
    return summary._replace(history=jax.vmap(functools.partial(history, span=plan.history))(numbers))
