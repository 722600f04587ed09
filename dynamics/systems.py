"""A flow on a problem, checked and made ready for the ODE solver's loops."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.engine import checks, compiled, hoist, is_eager, norm, total_norm
from dynamics.engine.types import ArrayLike, Data, Number, Points, Shape
from dynamics.equations import FlowSpec
from dynamics.fields import Field, velocity
from dynamics.operators.counted import Tally
from dynamics.problems.splittings import INCLUSION, Splitting
from dynamics.runs import cautions, rest
from dynamics.runs.ode import control, switching
from dynamics.runs.ode.control import Carry, Settings, System
from dynamics.runs.specs import Binding, Costs, Evaluated


def screen(flow: FlowSpec, problem: Splitting, shape: Shape, ts: np.ndarray | None = None) -> None:
    """Look for the slips that a user's own equation can hold; given `ts`, in its parameters too."""
    if not flow.is_users:
        return
    cautions.ignored_operators(flow.name, problem.resolvents(INCLUSION, shape), flow.used())
    if ts is not None and is_eager():
        field = Field(flow, problem)
        cautions.require_coefficient(flow, field.equation.a, field.unknowns[0], ts[0], ts[-1])


def stops(
    flow: FlowSpec, problem: Splitting, ts: np.ndarray, jumps: ArrayLike | None, dt: Number | None
) -> Data | None:
    """The times that no step may cross."""

    def on_jump(name: str, t: float) -> None:
        if name == "lam" and (field := Field(flow, problem)).needs_dy and field.variable == "x":
            checks.warn(
                f"lam jumps at t = {t:g}, so ẏ in {flow.name} holds an impulse there. It is left out, "
                "and x stays continuous. To have its effect, let lam change over a short time."
            )

    return switching.stops(flow, ts, jumps, dt, on_jump)


def bind(flow: FlowSpec, problem: Splitting, start: Mapping[str, Data]) -> Binding[FlowSpec]:
    binding = Binding(flow, problem, {})
    if not flow.is_users:
        return binding
    given = jax.tree.map(jnp.asarray, start)
    held = jax.eval_shape(lambda: Field(flow, problem).start(0.0, given, Tally(flow.name)))
    return binding.pinning(velocity, 0.0, held)


def system_of(
    flow: Binding[FlowSpec], start: Mapping[str, Data], settings: Settings, t0: Number
) -> tuple[System, Carry]:
    """Compute all that is constant along a run, and take its start."""
    given = jax.tree.map(jnp.asarray, start)
    field, at_start, uses = Field(flow.spec, flow.problem), Tally(flow.spec.name), list[Evaluated]()
    first = field.start(t0, given, at_start)

    def speed(t: Number, held: Points) -> Points:
        uses.append(flow.call(velocity, t, held))
        return uses[-1].points

    def reading(t: Number, held: Points) -> rest.Reading:
        s, change, point = flow.state(held, t), speed(t, held), field.variable
        motion, whole = norm(change[point]), total_norm(change.values())
        return rest.Reading(s.residual, motion, whole, s.lam, norm(held[point]))

    staged, each = hoist(speed, t0, first), uses[0]
    system = System(
        field=staged,
        reading=None if settings.tol is None else hoist(reading, t0, first),
        t0=t0,
        first=first,
        # A resolvent sets the time scale 1. Longer steps ride the edge of stability, and the residual stalls.
        longest_step=1.0 if "resolvent_A" in dict(each.fixed) or each.looped else None,
        singular=jnp.asarray(field.equation.a.evaluate(flow.spec.at(t0).method.parameters) == 0),
        second_order=field.second_order,
        costs=None if each.looped else Costs(tuple(at_start.fixed.items()), each.fixed),
    )
    return system, control.begin(system, settings)


prepare = compiled(system_of)
