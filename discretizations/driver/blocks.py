"""One block of a sweep, for a flow or a scheme: all of a sweep that is compiled."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from discretizations.driver import batches, loops, screening, stepping
from discretizations.driver.stepping import Origin
from dynamics import systems
from dynamics.engine import ArrayLike, Number, Points, entries, hoist
from dynamics.forms.form import Form
from dynamics.integration import save_times
from dynamics.problems.problem import Problem
from dynamics.runs.batches import Batch, Summary
from dynamics.runs.binding import Binding, Pins
from dynamics.runs.ode import batches as flow_batches
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.stepping import at_once
from dynamics.runs.recording import Recorder
from dynamics.runs.run import Recorded

N = TypeVar("N")


class Member(NamedTuple):
    method: Form  # fitted to the problem
    problem: Problem
    start: Points


class Plan(NamedTuple):
    """What all members do. A scheme that goes by `steps` ignores `settings.t_end`."""

    steps: np.int64 | None
    settings: Settings
    history: loops.Plan | None  # for a flow, any plan asks for one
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
    method, problem, start = typical
    loops.step_count(steps or 0, "steps")
    loops.step_count(save_every or 0, "save_every")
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
    history = None if save_every is None else loops.Plan(0, steps or 0, save_every, None)
    pins = _pins(member, numbers) if method.is_users else {}
    return Plan(None if steps is None else np.int64(steps), settings, history, pins, t0)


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


def run_block(
    member: Callable[[N], Member], numbers: N, plan: Plan, point_size: int, stepped: bool
) -> Summary:
    """Run the members that `numbers` lists along its first axis."""
    steps, settings, history, pins, t0 = plan

    def scheme(numbers: N) -> batches.Member:
        method, problem, start = member(numbers)
        assert method.indexed
        binding = Binding(method, problem, pins)
        stops = settings.tol is not None
        return batches.Member(binding, *stepping.system_of(binding, start, Origin(t0), stops))

    def flow(numbers: N) -> flow_batches.Member:
        method, problem, start = member(numbers)
        assert not method.indexed
        binding = Binding(method, problem, pins)
        return flow_batches.Member(
            binding, *systems.system_of(binding, start, settings, jax.numpy.asarray(t0))
        )

    def path(numbers: N, saving: loops.Plan) -> Recorded:
        def x(binding: Binding, held: Points) -> Recorder:
            return hoist(lambda t, held: binding.state(held, t).x, 0.0, held)

        if stepped:
            binding, system, start = scheme(numbers)
            saving = saving._replace(tol=settings.tol)
            return loops.at_once(system, x(binding, start.held), start, saving).rows
        m, ts = flow(numbers), save_times(settings.t_end, None, t0)
        return at_once(m.system, settings._replace(max_steps=np.inf), x(m.flow, m.start.held), ts, None).rows

    tiny = point_size <= entries.TINY
    if stepped:
        summary = batches.run_schemes(Batch(scheme, numbers, tiny), steps, settings.t_end, settings.tol)
    else:
        summary = flow_batches.run_flows(Batch(flow, numbers, tiny), settings)
    if history is None:
        return summary
    return summary._replace(history=jax.numpy.asarray(jax.vmap(lambda n: path(n, history))(numbers)))
