"""A scheme on a problem, made ready to take steps on arrays, as `dynamics/ode_setup.py` makes a flow.

`bind` pairs the two, `prepare` computes the start and all that is constant, and `scheme_stepper.py` loops.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from discretizations import keys
from discretizations.derivation import Derived
from discretizations.driver.integers import typed_points, with_traced_integers
from discretizations.keys import SEED
from discretizations.misnamed import check_names, check_shapes
from discretizations.schemes import advance, returned
from dynamics.engine import Data, Number, Points, Record, Staged, compiled, hoist, norm, total_norm
from dynamics.forms.form import Form
from dynamics.forms.reading import Inputs, arguments
from dynamics.forms.variables import KEY, Var
from dynamics.operators.counted import Tally
from dynamics.problems.problem import Problem
from dynamics.runs import status, stopping
from dynamics.runs.binding import Binding, Costs, Evaluated
from dynamics.runs.states import State, first_values, real_point, state_of
from dynamics.runs.status import GROWTH, INNER_SOLVE_FAILED, RUNNING


class Origin(NamedTuple):
    """The time of step 0; and for a run that is continued, its step and its limit so far."""

    t0: Number = 0.0
    k: float | None = None  # a float, since an int would compile for each value
    limit: float = -1.0  # as in `SchemeCarry`


class Memory(NamedTuple):
    """First values for some held points. `iterate` takes it as `x_prev`."""

    points: Points

    def among(self, start: Mapping[str, Data]) -> dict[str, Data]:
        """The start with these points, under names that tell `first_points` to prefer them."""
        return {**start, **{f"first {name}": point for name, point in self.points.items()}}


class SchemeCarry(NamedTuple):
    """All that changes from one step to the next."""

    k: Array
    held: Points
    work: Points  # evaluations inside inner loops
    limit: Array  # the size at which it has diverged; negative until the first step has set it
    code: Array
    peaks: stopping.Peaks


class Step(NamedTuple):
    """What one step computes."""

    new: Evaluated
    reading: stopping.Reading | None  # for the stopping test, of the point that the step leaves


class SchemeSystem(Record):
    """A scheme on a problem, with all that is constant along the run already computed."""

    step: Staged[Step]  # of k and the held points
    t0: Number
    h: Number
    costs: Costs = eqx.field(static=True)
    momentum: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    may_go_unchecked: bool = eqx.field(static=True)  # whether it is harmless to step past a failure
    # Without a Lipschitz constant, B may jump to inf and a projection hide that, so each step is looked at.
    may_overflow: bool = eqx.field(static=True)

    def time(self, k: Array) -> Array:
        return self.t0 + k * self.h


def first_points(scheme: Form, problem: Problem, t0: Number, given: Points) -> Evaluated:
    """What the scheme holds at k = 0."""
    check_names(scheme)
    now = scheme.at(t0)
    tally = Tally(scheme.name)
    seed = given.get(SEED, jnp.int64(0))
    start_asks = scheme.own_start and KEY in arguments(type(scheme.method).start)  # type: ignore[attr-defined]
    if start_asks:
        given = given | {KEY: keys.key_at(seed, -1)}
    s = State(problem, tally, now.scale, given, t0)
    if "velocity" in given:
        s = State(problem, tally, now.scale, given | _before(scheme, s, given["velocity"]), t0)
    held = first_values(now, problem.operands(scheme.convention, tally), s, scheme.points, scheme.asked)
    held = {name: given.get(f"first {name}", point) for name, point in held.items()}
    if start_asks or (KEY in scheme.asked and KEY not in held):
        held[SEED] = seed
    _require_one_seed(scheme, given, held)

    def step(held: Points) -> Points:
        return one_step(scheme, problem, jnp.int64(0), t0, _with_returned(scheme, problem, t0, held)).points

    held = typed_points(scheme, held, step)
    check_shapes(scheme, held)
    return Evaluated.of(_with_returned(scheme, problem, t0, held), tally)


def _require_one_seed(scheme: Form, given: Points, held: Points) -> None:
    """Refuse a seed that would seem to choose the scheme's random numbers, and would not."""
    if "seed" in scheme.method.parameters and SEED in given | held:
        raise ValueError(
            f"{scheme.name} has a field seed, and key comes from the run's seed=. Rename the field; or make "
            "your keys from it, with no argument key and no seed=."
        )
    if SEED in given and SEED not in held and KEY in held:
        raise ValueError(
            f"{scheme.name}.start makes its own key, so a seed would change nothing; let start ask for key."
        )


def _with_returned(scheme: Form, problem: Problem, t0: Number, held: Points) -> Points:
    """The first points, with t or key if the step asks for one and also returns it: it then holds that."""
    asked = {"t", KEY} & set(scheme.asked) - set(held)
    if not asked or not scheme.opaque or isinstance(scheme.method, Derived):
        return held
    inputs = _inputs(scheme, problem, Tally(scheme.name), jnp.int64(0), t0, held)
    kept = asked & set(jax.eval_shape(lambda: returned(scheme, inputs)))
    held = dict(held)
    if "t" in kept:
        held["t"] = jnp.asarray(t0, float)
    if KEY in kept:
        held[KEY] = jax.random.PRNGKey(held[SEED])
    return held


def _inputs(scheme: Form, problem: Problem, tally: Tally, k: Array, t: Number, held: Points) -> Inputs[Array]:
    return Inputs(problem.operands(scheme.convention, tally), held, jnp.asarray(t, float), k)


def _before(scheme: Form, s: State, velocity: Array) -> Points:
    """The points one step before the start."""
    if scheme.moving is None:
        raise ValueError(f"velocity is for a second-order method, and {scheme.name} is not one; drop it.")
    if scheme.moving == "x":
        return dict(x_prev=s.x - scheme.h * velocity)
    z = s.z - scheme.h * velocity
    x = s.B.resolvent(z, s.lam)
    return dict(x_prev=x, y_prev=z - x, z_prev=z)


def one_step(scheme: Form, problem: Problem, k: Array, t: Number, held: Points) -> Evaluated:
    """The points that step k computes, from time t."""
    tally = Tally(scheme.name)
    new = advance(scheme, _inputs(scheme, problem, tally, k, t, held))
    new = {name: real_point(scheme, name, point) for name, point in new.items()}
    new = {name: point.astype(jnp.result_type(point, held[name])) for name, point in new.items()}
    for name, point in new.items():
        shape = held[name].shape
        if point.shape != shape:
            raise ValueError(
                f"{scheme.name}.step turns {name} from shape {shape} to {point.shape}; keep its shape."
            )
    return Evaluated.of(new, tally)


def trial_step(scheme: Form, problem: Problem, start: Mapping[str, Data], fresh: bool) -> Points:
    """All of a scheme's code, once: its start if the run is `fresh`, a step, and its answer."""
    held = jax.tree.map(jnp.asarray, start)
    if fresh:
        held = first_points(scheme, problem, 0.0, held).points
    new = one_step(scheme, problem, jnp.int64(0), 0.0, held).points
    return new | dict(x=state_of(scheme, problem, held).x)


def bind(scheme: Form, problem: Problem, start: Mapping[str, Data], origin: Origin) -> Binding:
    """The scheme on the problem, for a single run. Another value of an integer field compiles nothing."""
    if scheme.is_users:
        scheme = with_traced_integers(scheme, lambda form: trial_step(form, problem, start, origin.k is None))
    return pinned(scheme, problem, start, origin)


def pinned(scheme: Form, problem: Problem, start: Mapping[str, Data], origin: Origin) -> Binding:
    """The scheme on the problem, with any code of a user's pinned as it is now."""
    binding = Binding(scheme, problem, {})
    if not scheme.is_users:
        return binding
    given = jax.tree.map(jnp.asarray, start)
    if origin.k is None:
        binding = binding.pinning(first_points, 0.0, given)
        given = jax.eval_shape(lambda: binding.call(first_points, 0.0, given).points)
    return binding.pinning(one_step, jnp.int64(0), 0.0, given).pinning_answer(given)


def _reading(scheme: Form, s: State, held: Points, new: Points) -> stopping.Reading:
    """The residual, and how far the step moves the points. y follows x, and a lone number is no point."""
    floats = [
        name for name in new if new[name].dtype == float and name != scheme.convention.partner(Var("x"))
    ]
    moving = [name for name in floats if name in scheme.convention.points or jnp.ndim(new[name])]
    moving = moving or floats
    motion = total_norm(new[name] - held[name] for name in moving)
    size = total_norm(held[name] for name in moving) + norm(s.y)
    return stopping.Reading(s.residual, stopping.resolution(s), motion, motion, s.lam * scheme.h, size)


def system_of(
    binding: Binding, start: Mapping[str, Data], origin: Origin, has_tol: bool
) -> tuple[SchemeSystem, SchemeCarry]:
    """Compute all that is constant along a run, and take its start."""
    scheme = binding.form
    t0 = jnp.asarray(origin.t0, float)
    first = Evaluated(jax.tree.map(jnp.asarray, start), {}, ())
    if origin.k is None:
        first = binding.call(first_points, t0, first.points)
        k = jnp.int64(0)
    else:
        k = jnp.int64(origin.k)

    def step(k: Array, held: Points) -> Step:
        t = t0 + k * scheme.h
        new = binding.call(one_step, k, t, held)
        if not has_tol:
            return Step(new, None)
        # Taken here, the residual shares its resolvent with the step.
        return Step(new, _reading(scheme, binding.state(held, t), held, new.points))

    staged = hoist(step, k, first.points)
    each = jax.eval_shape(staged.__call__, k, first.points).new
    system = SchemeSystem(
        step=staged,
        t0=t0,
        h=scheme.h,
        costs=Costs(first.fixed, each.fixed),
        momentum=scheme.driven or not set(first.points) <= set(scheme.convention.points),
        timed=scheme.timed,
        may_go_unchecked=not (
            has_tol or staged.iterative or staged.uses("pure_callback") or staged.effectful
        ),
        may_overflow=any(T and T.lipschitz is None for T in (binding.problem.B, binding.problem.C)),
    )
    limit = jnp.float64(origin.limit)
    if system.may_go_unchecked:
        limit = growth_limit(limit, first.points, staged(k, first.points).new.points)
    singular = scheme.rule is not None and scheme.rule.leading.evaluate(scheme.values(t0)) == 0
    code = jnp.where(singular, INNER_SOLVE_FAILED, jnp.int64(RUNNING))
    zero = jnp.float64(0)
    peaks = stopping.Peaks(zero, zero)
    return system, SchemeCarry(k, first.points, dict.fromkeys(each.looped, zero), limit, code, peaks)


prepare = compiled(system_of)


def growth_limit(limit: Array, held: Points, new: Points) -> Array:
    """The size at which a run has diverged. While that is negative, the step to `new` sets it."""
    return jnp.where(limit < 0, jax.lax.stop_gradient(GROWTH * (1 + status.size(held, new))), limit)
