"""One step of a scheme on arrays, and when the run ends."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from discretizations.schemes import SchemeSpec, shifted
from dynamics.engine import Data, Number, Points, Record, Staged, compiled, hoist, norm, select, total_norm
from dynamics.operators.counted import Tally
from dynamics.problems.splittings import Splitting
from dynamics.runs import rest, status
from dynamics.runs.specs import Binding, Costs, Evaluated
from dynamics.runs.states import State
from dynamics.runs.status import CONVERGED, GROWTH, INNER_SOLVE_FAILED, MAX_STEPS, RUNNING


class Resumed(NamedTuple):
    k: float
    limit: float


class Carry(NamedTuple):
    k: Array
    held: Points
    work: Points  # evaluations inside inner loops
    limit: Array  # the size at which it has diverged; negative until the first step has set it
    code: Array
    peaks: rest.Peaks | None  # kept only for a stopping test


class Step(NamedTuple):
    new: Evaluated
    reading: rest.Reading | None  # for the stopping test, of the point that the step leaves


class System(Record):
    """A scheme on a problem, with all that is constant along the run already computed."""

    step: Staged[Step]  # of k and the held points
    h: Number
    costs: Costs = eqx.field(static=True)
    momentum: bool = eqx.field(static=True)
    bare: bool = eqx.field(static=True)  # whether it is harmless to step on past a failure
    # Without a Lipschitz constant, B may jump to inf and a projection hide that, so each step is looked at.
    wild: bool = eqx.field(static=True)


def first_points(scheme: SchemeSpec, problem: Splitting, given: Points) -> Evaluated:
    """What the scheme holds at k = 0."""
    now, tally = scheme.at(0.0), Tally(scheme.name)
    scheme.check_names()
    s = State(problem, tally, now.scale, given)
    if "velocity" in given:
        s = State(problem, tally, now.scale, given | _before(scheme, s, given["velocity"]))
    held = now.first(problem.operands(scheme.signature, tally), s)
    return Evaluated.of({name: jnp.asarray(v, float) for name, v in held.items()}, tally)


def _before(scheme: SchemeSpec, s: State, velocity: Array) -> Points:
    """The points one step before the start."""
    if scheme.moving is None:
        raise ValueError(f"velocity is for a second-order method, and {scheme.name} is not one; drop it.")
    if scheme.moving == "x":
        return dict(x_prev=s.x - scheme.h * velocity)
    x = s.B.resolvent(z := s.z - scheme.h * velocity, s.lam)
    return dict(x_prev=x, y_prev=z - x)


def one_step(scheme: SchemeSpec, problem: Splitting, k: Array, held: Points) -> Evaluated:
    """The points that step k computes."""
    t, tally = k * scheme.h, Tally(scheme.name)
    new = scheme.stepping_from(t).new(problem.operands(scheme.signature, tally), held)
    new = {name: jnp.asarray(v, float) for name, v in new.items()}
    for name, point in new.items():
        if point.shape != (shape := held[name].shape):
            raise ValueError(
                f"{scheme.name}.step turns {name} from shape {shape} to {point.shape}; keep its shape."
            )
    return Evaluated.of(scheme.rescaled(new, t), tally)


def bind(
    scheme: SchemeSpec, problem: Splitting, start: Mapping[str, Data], resumed: Resumed | None
) -> Binding[SchemeSpec]:
    binding = Binding(scheme, problem, {})
    if not scheme.is_users:
        return binding
    given = jax.tree.map(jnp.asarray, start)
    if resumed is None:
        binding = binding.pinning(first_points, given)
        given = jax.eval_shape(lambda: binding.call(first_points, given).points)
    return binding.pinning(one_step, jnp.int64(0), given)


def _reading(scheme: SchemeSpec, s: State, held: Points, new: Points) -> rest.Reading:
    """The residual, and how far the step moves the points. y follows x, and a lone number is no point."""
    moving = [n for n in new if n != "y" and (n in scheme.signature.plain or jnp.ndim(new[n]))]
    motion, size = total_norm(new[n] - held[n] for n in moving), total_norm(held[n] for n in moving)
    return rest.Reading(s.residual, motion, motion, s.lam * scheme.h, size + norm(s.y))


def system_of(
    binding: Binding[SchemeSpec], start: Mapping[str, Data], resumed: Resumed | None, stops: bool
) -> tuple[System, Carry]:
    """Compute all that is constant along a run, and take its start."""
    given = jax.tree.map(jnp.asarray, start)
    scheme, uses = binding.spec, list[Evaluated]()
    first = Evaluated(given, {}, ()) if resumed else binding.call(first_points, given)
    k, limit = jnp.int64(resumed.k if resumed else 0), jnp.float64(resumed.limit if resumed else -1)

    def step(k: Array, held: Points) -> Step:
        # Taken here, the residual shares its resolvent with the step.
        uses.append(new := binding.call(one_step, k, held))
        s = binding.state(held, k * scheme.h)
        return Step(new, _reading(scheme, s, held, new.points) if stops else None)

    staged, each = hoist(step, k, first.points), uses[0]
    system = System(
        step=staged,
        h=scheme.h,
        costs=Costs(first.fixed, each.fixed),
        momentum=not set(scheme.held) <= scheme.signature.plain,
        bare=not (stops or staged.iterative or staged.uses("pure_callback") or staged.effectful),
        wild=binding.problem.B.lipschitz is None,
    )
    if system.bare:
        limit = jnp.where(limit < 0, limit_after(first.points, staged(k, first.points).new.points), limit)
    singular = scheme.leading.evaluate(scheme.stepping_from(0.0).method.parameters) == 0
    code, zero = jnp.where(singular, INNER_SOLVE_FAILED, jnp.int64(RUNNING)), jnp.float64(0)
    peaks = rest.Peaks(zero, zero) if stops else None
    return system, Carry(k, first.points, dict.fromkeys(each.looped, zero), limit, code, peaks)


prepare = compiled(system_of)


def limit_after(held: Points, new: Points) -> Array:
    """The size at which a run has diverged, given its first step."""
    return jax.lax.stop_gradient(GROWTH * (1 + status.size(held, new)))


def move(system: System, c: Carry, last: int | Array, tol: Number | None) -> Carry:
    """Take a step, unless the run ends here."""
    (new, now), peaks = system.step(c.k, c.held), c.peaks
    size = status.size(new.points)
    limit = jnp.where(c.limit < 0, limit_after(c.held, new.points), c.limit)
    code = jnp.where(size < limit, RUNNING, status.failure(size, system.step.iterative))
    if peaks and now and tol is not None:
        peaks = peaks.after(now)
        # Shadow DR's step varies twofold with its direction, for one residual; 3 leaves room for that.
        done = rest.converged(now, peaks, tol, 3.0 if system.momentum else None)
        code = jnp.where(done, CONVERGED, jnp.where(c.k >= last, MAX_STEPS, code))
    go = code == RUNNING
    moved = shifted(new.points, c.held), {name: c.work[name] + new.looped[name] for name in c.work}
    held, work = select(go, moved, (c.held, c.work))
    return Carry(c.k + go, held, work, limit, code.astype(jnp.int64), peaks)
