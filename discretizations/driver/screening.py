"""Checks that a scheme means by A, B, y and z what results take them to mean, whatever its step does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.derivation import Derived
from discretizations.driver.stepping import SchemeCarry, SchemeSystem
from discretizations.misnamed import misnamed, unresolved
from discretizations.schemes import advance, shifted
from dynamics.engine import Number, Points, compiled, is_eager, is_traced
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.parameters import singular_start
from dynamics.forms.reading import Inputs
from dynamics.forms.variables import Var
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally, is_zero, resolved
from dynamics.runs import cautions, status
from dynamics.runs.binding import Binding


def require_solvable(scheme: Form, t0: Number, t_end: Number) -> None:
    """Refuse a derived scheme whose newest point loses its coefficient between these times."""
    if scheme.is_users and scheme.rule and is_eager():
        cautions.require_coefficient(scheme, scheme.rule.leading, "its newest point", float(t0), float(t_end))


def screen(binding: Binding, system: SchemeSystem, start: SchemeCarry) -> None:
    """Warn of an operator that a user's scheme ignores, and refuse a y or z that means something else."""
    scheme = binding.form
    held = set(start.held)
    if not scheme.is_users:
        return
    used = [*dict(system.costs.each), *start.work]
    shape = jax.eval_shape(lambda: binding.state(start.held).x).shape
    cautions.ignored_operators(scheme.name, binding.problem.terms(scheme.convention, shape), used)
    fresh = scheme.timed and is_eager() and start.k == 0
    if fresh and not _finite(system, start.k, start.held) and _finite(system, start.k + 1, start.held):
        raise singular_start(f"The first step of {scheme.name}", float(system.t0), "k" in scheme.asked)
    has_named_points = scheme.convention is SHADOW and held & {"y", "z"}
    if not has_named_points or isinstance(scheme.method, Derived) or not is_eager():
        return
    if held & {"x", "y"}:
        _require_graph(binding, system, start)
    elif not is_zero(binding.problem.B):
        _require_resolvent(binding, system.time(start.k), start)


@compiled
def _finite(system: SchemeSystem, k: Array, held: Points) -> Array:
    return jnp.isfinite(status.size(system.step(k, held).new.points))


def _require_graph(binding: Binding, system: SchemeSystem, start: SchemeCarry) -> None:
    """Results take y = λB(x) and z = x + y, so the first steps must keep to that."""
    for _ in range(3):
        start, misses = _step_and_misses(binding, system, start)
        for name, miss in misses.items():
            if miss > 1e-6:
                raise misnamed(binding.form.name, name)


@compiled
def _step_and_misses(binding: Binding, system: SchemeSystem, c: SchemeCarry) -> tuple[SchemeCarry, Points]:
    """The next points, and by how much y and z miss their meanings there, relative to their size."""
    c = c._replace(k=c.k + 1, held=shifted(system.step(c.k, c.held).new.points, c.held))
    s = binding.state(c.held, system.time(c.k))
    if binding.problem.B.single_valued:
        off_graph = s.y - s.lam * s.B(s.x)
    else:
        off_graph = s.x - s.B.resolvent(s.x + s.y, s.lam)
    misses = dict(z=off_graph)
    if "y" in c.held:
        misses = dict(y=off_graph)
        if "z" in c.held and not binding.form.lagged:
            misses["z"] = s.z - s.x - s.y
    return c, {name: abs(miss).max() / (abs(s.x).max() + abs(s.y).max()) for name, miss in misses.items()}


class _Watched(Counted):
    """An operator that lists the arguments of its resolvent."""

    def __init__(self, operator: Operator, name: str, tally: Tally):
        super().__init__(operator, name, tally)
        self.calls: list[tuple[Array, Number]] = []

    def resolvent(self, v: Array, lam: Number = 1.0) -> Array:
        self.calls.append((v, lam))
        if is_eager():
            return jnp.asarray(resolved(self.operator, v, lam))
        return super().resolvent(v, lam)


def _require_resolvent(binding: Binding, t: Array, start: SchemeCarry) -> None:
    """Results take x = J_λB(z), so a step from rest must compute that."""
    scheme = binding.form.at(t)
    tally = Tally(scheme.name)
    held = {name: start.held[Var.read(name).name] for name in start.held}
    watched = {name: _Watched(T, name, tally) for name, T in binding.problem.operators.items()}
    advance(scheme, Inputs(binding.problem.operands(SHADOW, tally) | watched, held, t, start.k))
    calls = watched["B"].calls
    z = held["z"]
    lam = held.get("lam", scheme.scale)
    if is_traced(calls):  # inside the step's own loop or branch, where the values cannot be seen
        return
    points = [v for v, step in calls if np.allclose(step, lam, 1e-9, 0)]
    if set(held) <= {"z", "z_prev"} and not scheme.timed or int(start.k) == 0:
        points = [v for v in points if np.allclose(v, z, 1e-9, 1e-12 * np.abs(z).max())]
    if not points:
        raise unresolved(scheme.name)
