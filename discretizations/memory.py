"""Starting a scheme's memory on a flow. From x_prev = x0 it gets a kick of size h, which hides its order."""

from collections.abc import Mapping

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from discretizations.continuous_flows import Continuous
from discretizations.derivation import Derived
from discretizations.driver.stepping import Memory
from discretizations.schemes import Scheme
from dynamics import ode_setup
from dynamics.engine import Data, Number, Points, checks, compiled
from dynamics.equations import Flow
from dynamics.forms.form import Form
from dynamics.forms.variables import KEY
from dynamics.operators.counted import Tally
from dynamics.problems.problem import Problem
from dynamics.runs.binding import Binding
from dynamics.runs.fitting import fitted
from dynamics.runs.states import State
from dynamics.velocities import first_state, velocity

ON_THE_FLOW = Memory({})  # as the `x_prev` of `compare`, it asks for this start on any flow


def memory_on(flow: Flow, scheme: Scheme, problem: Problem, start: Mapping[str, Data], t0: float) -> Memory:
    """The scheme's `_prev` points where the flow was before t0; and its momenta, if the flow has those."""
    form = fitted(scheme, problem)
    followed = fitted(flow, problem)
    given = _started(form, problem, start, t0)
    wanted = [point for point in form.points if point.shift and point not in given]
    if isinstance(flow, Continuous) and flow.scheme.name == scheme.name:
        wanted += [point for point in form.points if not point.shift and point not in form.convention.points]
    if not wanted or form.convention.has_answer != followed.convention.has_answer:
        return Memory({})

    binding = ode_setup.bind(followed, problem, start)
    ode_setup.screen(binding, start, np.array([t0]))
    points: Points = {}
    for shift in {point.shift for point in wanted}:
        t = t0 + shift * form.h
        then = _points_at(binding, start, t0, t, form.at(t).scale)
        points |= {str(p): then[p.name] for p in wanted if p.shift == shift and p.name in then}
    if not all(np.isfinite(point).all() for point in points.values()):
        checks.warn(
            f"{flow.name} is not finite before t = {t0:g}, so the memory of {scheme.name} starts at x0, "
            "which may hide an order above 1. Choose a later t0, or a smaller h."
        )
        return Memory({})
    return Memory(points)


def _started(scheme: Form, problem: Problem, start: Mapping[str, Data], t0: float) -> set[str]:
    """The points that a scheme's own `start` gives."""
    method = scheme.method
    if not isinstance(method, Scheme) or isinstance(method, Derived):
        return set()
    tally = Tally(scheme.name)
    now = scheme.at(t0)
    given = jax.tree.map(jnp.asarray, {**start, KEY: jax.random.key(0)})
    s = State(problem, tally, now.scale, given, t0)
    return set(now.method._start(now, problem.operands(scheme.convention, tally), s))  # type: ignore[attr-defined]


@compiled
def _points_at(flow: Binding, start: Mapping[str, Data], t0: Number, t: Number, lam: Number) -> Points:
    """The flow's points at a time just before its start, by name, with y and z as they are for this λ."""

    def backwards(share: float | Data, held: Points, _: None) -> Points:
        change = flow.call(velocity, jnp.asarray(t0 + share * (t - t0)), held).points
        return {name: (t - t0) * rate for name, rate in change.items()}

    held = flow.call(first_state, t0, jax.tree.map(jnp.asarray, start)).points
    # The solver runs from 0 to 1, since t may be t0 itself.
    term = diffrax.ODETerm(backwards)
    ends = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.25, held, max_steps=4, throw=False).ys
    held = {name: rows[0] for name, rows in ends.items()}
    if flow.form.convention.has_answer:
        return held
    s = flow.state(held, t)
    y = s.y * lam / s.lam
    return held | flow.problem.parts(s.x) | dict(x=s.x, y=y, z=s.x + y)
