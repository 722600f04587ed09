"""A flow on a problem, checked and made ready for the ODE solver's loops."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from dynamics.engine import checks, compiled, foreign, hoist, is_eager, total_norm
from dynamics.engine.rows import row_size
from dynamics.engine.staging import freeze
from dynamics.engine.types import ArrayLike, Data, Number, Points
from dynamics.forms.form import Form
from dynamics.forms.parameters import Schedule, singular_start
from dynamics.problems.problem import Problem
from dynamics.runs import cautions, status, stopping
from dynamics.runs.binding import Binding, Costs, Evaluated
from dynamics.runs.ode import control, switching
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.states import RESUMED
from dynamics.velocities import ComputedFlow, field_of, first_state, velocity

_SAMPLED = 2000  # unknowns, up to which a field that may jump in time is itself searched for jumps


def bind(flow: Form, problem: Problem, start: Mapping[str, Data]) -> Binding:
    """The flow on the problem, with any code of a user's pinned as it is now."""
    binding = Binding(flow, problem, {})
    if not flow.is_users:
        return binding
    if RESUMED not in start:
        binding = binding.pinning(first_state, 0.0, jax.tree.map(jnp.asarray, start))
    held = jax.eval_shape(lambda: _first(binding, start, jnp.ones(())).points)
    return binding.pinning(velocity, 0.0, held).pinning_answer(held)


def _first(flow: Binding, start: Mapping[str, Data], t: Number) -> Evaluated:
    given = jax.tree.map(jnp.asarray, start)
    if RESUMED in given:  # the pin is for a fresh start, and no user's code runs here
        return first_state(flow.form, flow.problem, t, given)
    return flow.call(first_state, t, given)


@compiled
def _start(flow: Binding, start: Mapping[str, Data], t: Number) -> tuple[Points, Array]:
    """The first state, and whether the field is finite there."""
    held = _first(flow, start, t).points
    return held, jnp.isfinite(status.size(flow.call(velocity, t, held).points))


def screen(binding: Binding, start: Mapping[str, Data], ts: np.ndarray, swept: bool = False) -> None:
    """Look for the slips that a user's own equation can hold. Parameters that are `swept` are not judged."""
    flow = binding.form
    problem = binding.problem
    if isinstance(flow.method, ComputedFlow) and is_eager() and not swept and RESUMED not in start:
        flow.method.screen(binding, start, ts[0])
    if not flow.is_users:
        return
    field = field_of(flow, problem)
    held, _ = jax.eval_shape(lambda: _start(binding, start, 1.0))
    held = {name: jnp.zeros(point.shape) for name, point in held.items()}
    operators = problem.terms(flow.convention, jax.eval_shape(lambda: binding.state(held).x).shape)
    cautions.ignored_operators(flow.name, operators, field.used(jnp.ones(()), held))
    if not is_eager():
        return
    highest = " and ".join(field.highest)
    if flow.timed and not _start(binding, start, ts[0])[1] and _start(binding, start, ts[0] + 0.37)[1]:
        raise singular_start(f"The equation of {flow.name}, solved for {highest},", ts[0])
    if not swept:
        cautions.require_coefficient(flow, field.leading, highest, ts[0], ts[-1])


def stops(
    binding: Binding,
    start: Mapping[str, Data],
    ts: np.ndarray,
    jumps: ArrayLike | None,
    dt: Number | None,
) -> Data | None:
    """The times that no step may cross."""
    flow = binding.form
    problem = binding.problem
    signals = flow.varying | {
        name: _as_signal(f) for name, f in flow.functions.items() if name in flow.vectors
    }
    if "t" in flow.asked and flow.opaque:
        held = _start(binding, start, ts[0])[0]
        if row_size(held) <= _SAMPLED:  # a little off the start, where a coefficient may multiply 0
            held = {name: point + 0.01 * _weights(point) for name, point in held.items()}

            def field(t: Number) -> Array:
                return ravel_pytree(binding.call(velocity, t, held).points)[0]

            signals["its equation"] = _as_signal(field)

    def on_jump(name: str, t: float) -> None:
        field = field_of(flow, problem)
        if name == "lam" and field.needs_dy and field.variable == "x":
            checks.warn(
                f"lam jumps at t = {t:g}, so ẏ in {flow.name} holds an impulse there. It is left out, "
                "and x stays continuous. To have its effect, let lam change over a short time."
            )

    return switching.stops(signals, ts, jumps, dt, on_jump)


def _weights(like: Array) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1, like.shape)


def _as_signal(function: Callable[[Number], Array]) -> Schedule:
    """One number that jumps and turns where the vector does."""

    def signal(t: Array) -> Array:
        vector = jnp.asarray(function(t))
        return jnp.vdot(_weights(vector), vector)

    return Schedule(freeze(signal, foreign.SCALAR))


def system_of(
    flow: Binding, start: Mapping[str, Data], settings: Settings, t0: Number
) -> tuple[FlowSystem, FlowCarry]:
    """Compute all that is constant along a run, and take its start."""
    field = field_of(flow.form, flow.problem)
    uses: list[Evaluated] = []  # the field's evaluations, as they are traced
    at_start = _first(flow, start, t0)
    first = at_start.points

    def speed(t: Number, held: Points) -> Points:
        uses.append(flow.call(velocity, t, held))
        return uses[-1].points

    def reading(t: Number, held: Points) -> stopping.Reading:
        s = flow.state(held, t)
        change = speed(t, held)
        motion = total_norm(change[var.name] for var in field.highest)
        size = total_norm(held[var.name] for var in field.highest)
        whole = total_norm(change.values())
        return stopping.Reading(s.residual, stopping.resolution(s), motion, whole, s.lam, size)

    staged = hoist(speed, t0, first)
    each = uses[0]
    resolves = any(name.startswith(f"resolvent_{flow.form.operators[0]}") for name, _ in each.fixed)
    has_own_points = any(var.name not in flow.form.convention.points for var in field.highest)
    system = FlowSystem(
        field=staged,
        reading=None if settings.tol is None else hoist(reading, t0, first),
        t0=t0,
        first=first,
        # Steps longer than a resolvent's time scale ride the edge of stability, and the residual stalls.
        longest_step=field.time_scale if resolves or each.looped else None,
        sliding_time=field.sliding_time,
        singular=jnp.asarray(field.leading.evaluate(flow.form.values(t0)) == 0),
        momentum=field.second_order or has_own_points or flow.form.driven or "x0" in first,
        timed=flow.form.timed,
        costs=None if each.looped else Costs(at_start.fixed, each.fixed),
    )
    return system, control.begin(system, settings)


prepare = compiled(system_of)
