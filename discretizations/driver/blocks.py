"""One block of a sweep, for a flow or a scheme: all of a sweep that is compiled."""

import dataclasses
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
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.flow_stepper import FlowStepper
from dynamics.runs.status import DIVERGED

N = TypeVar("N")
_SCHEMES = Pace(
    to_look=lambda k: jnp.clip(jnp.ceil(0.42 * k), 1, 128),  # two looks whenever k doubles
    to_glance=lambda k: 2 * (k // 64 + 1),
    start_weight=1.0,
)
_FLOWS = Pace(to_look=lambda k: jnp.clip(k // 4, 1, 20), to_glance=None, start_weight=0.0)


class Member(NamedTuple):
    method: Form  # fitted to the problem
    problem: Problem
    start: Points


class Plan(NamedTuple):
    """What all members do. A scheme that goes by `steps` ignores `settings.t_end`."""

    steps: np.int64 | None
    settings: Settings
    history: Span | None  # for a flow, any plan asks for one
    pins: Pins
    t0: Number
    stepped: bool  # whether the method is a scheme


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
    method, problem, start = typical
    step_count(steps or 0, "steps")
    step_count(save_every or 0, "save_every")
    method.check_schedules(t0, settings.t_end if steps is None else t0 + steps * method.h)
    if not method.indexed:
        flow, times = systems.bind(method, problem, start), save_times(settings.t_end, None, t0)
        systems.screen(flow, start, times, swept=True)
        settings = settings._replace(stops=systems.stops(flow, start, times, jumps, None))
    elif jumps is not None:
        raise ValueError("jumps is for the ODE solver of a flow; leave it out for a scheme.")
    elif method.is_users:
        binding = stepping.bind(method, problem, start, Origin(t0))
        screening.screen(binding, *stepping.prepare(binding, start, Origin(t0), False))
    history = None if save_every is None else Span(0, steps or 0, save_every)
    pins = _pins(member, numbers) if method.is_users else {}
    return Plan(None if steps is None else np.int64(steps), settings, history, pins, t0, method.indexed)


def _pins(member: Callable[[N], Member], numbers: N) -> Pins:
    """Traced as the members will be, since a swept parameter is a float there whatever it was."""
    found: list[Pins] = []

    def bind(numbers: N) -> None:
        method, problem, start = member(numbers)
        if not method.indexed:
            found.append(systems.bind(method, problem, start).pins)
        else:
            found.append(stepping.bind(method, problem, start, Origin()).pins)

    jax.eval_shape(bind, numbers)
    return found[0]


def run_block(member: Callable[[N], Member], numbers: N, plan: Plan) -> Summary:
    """Run the members that `numbers` lists along its first axis."""
    settings = plan.settings
    stepped = plan.stepped
    in_step = plan.steps is not None and settings.tol is None  # no member can stop before the others

    def runner(numbers: N) -> Runner:
        method, problem, start = member(numbers)
        binding = Binding(method, problem, plan.pins)
        if not stepped:
            system, carry = systems.system_of(binding, start, settings, jnp.asarray(plan.t0))
            return Runner(binding, FlowStepper(system, settings), carry)
        system, carry = stepping.system_of(binding, start, Origin(plan.t0), settings.tol is not None)
        last = plan.steps
        if last is None:
            last = jnp.floor(steps_between(plan.t0, settings.t_end, system.h))
        stepper = SchemeStepper(system, last, settings.tol, unchecked=in_step and system.bare)
        code = jnp.where(jnp.isfinite(status.size(carry.held)), carry.code, DIVERGED)
        return Runner(binding, stepper, stepper.ended(carry._replace(code=code)))

    def history(numbers: N) -> Array:
        binding, stepper, start = runner(numbers)
        x = hoist(lambda t, held: binding.state(held, t).x, 0.0, start.held)
        if stepped:
            path = dataclasses.replace(stepper, record=x, unchecked=False).at_once(start, plan.history)
        else:
            path = dataclasses.replace(stepper, record=x).at_once(
                save_times(settings.t_end, None, plan.t0), None
            )
        return path.rows.values

    pace = _SCHEMES if stepped else _FLOWS
    summary = run_batch(runner, numbers, pace, plan.steps if in_step else np.inf, settings.tol)
    if plan.history is None:
        return summary
    return summary._replace(history=jax.vmap(history)(numbers))
