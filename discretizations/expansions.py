"""The field that a scheme follows, from Taylor's expansion of its stencils or of its step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from discretizations.differences import with_inertia
from discretizations.driver.stepping import first_points
from discretizations.schemes import advance, shifted
from discretizations.stencils import Stencils, weights
from dynamics.engine import Number, Points, T, roots, total_norm
from dynamics.engine.solves import MAX_STEPS, solve_linear
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.reading import Inputs
from dynamics.forms.scalars import TIME, Scalar
from dynamics.forms.symbols import Substitution, Vector, variables_in
from dynamics.forms.variables import ANCHOR, Var
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.problem import Problem
from dynamics.runs.states import RESUMED, named_state
from dynamics.velocities import Field

H = Scalar.named(Var("h"))


class NoFlow(ValueError):
    """A scheme follows no flow that `continuous` can find."""


class Expansion(NamedTuple):
    """A scheme, the parameter of it that is small, and the order to expand to."""

    scheme: Form
    step: str
    order: int

    @property
    def size(self) -> Number:
        return self.scheme.method.parameters[self.step]

    def at(self, size: Number) -> Form:
        """The scheme with a step of this size."""
        return self.scheme.with_values(**{self.step: jnp.asarray(size, float)})


class SchemeField(Field):
    """The field that a scheme follows. Where it follows none, the start is NaN."""

    expansion: Expansion

    @property
    def time_scale(self) -> Number:
        return jnp.maximum(1.0, self.expansion.scheme.h)

    @property
    def sliding_time(self) -> Number | None:
        if self.expansion.order == 1:
            return None
        return self.expansion.scheme.h  # the correction holds a derivative, which jumps at a kink

    def start(self, t: Number, given: Points, tally: Tally) -> Points:
        if RESUMED in given:
            return super().start(t, given, tally)
        held, faults = self.examined(t, given)
        failed = jnp.any(jnp.array([False, *faults.values()]))
        return {name: jnp.where(failed, jnp.nan, point) for name, point in held.items()}

    def examined(self, t: Number, given: Points) -> tuple[Points, Points]:
        """The state at the start, and whether each reason to have no flow applies there."""
        raise NotImplementedError

    def _memory_lasts(self, t: Number, given: Points, state: Points) -> Array:
        """Whether a disturbance keeps moving under very small steps, as it would with a root |μ| ≥ 1."""
        scheme = self.expansion.at(1e-12 * self.expansion.size)  # a step may divide by its size
        held = first_points(scheme, self.problem, t, given).points
        held = {name: state.get(name, point) for name, point in held.items()}
        flat, unflatten = ravel_pytree(held)

        def step(flat: Array) -> Array:
            return ravel_pytree(_stepped(scheme, self.problem, t, unflatten(flat), Tally(scheme.name)))[0]

        _, linear_step = jax.linearize(step, flat)
        first = jax.lax.stop_gradient(linear_step(_probe(flat))) - _probe(flat)
        negligible = 1e-6 * jnp.maximum(1, abs(first).max())

        def is_moving(search: tuple[Array, int]) -> Array:
            motion, count = search
            return (abs(motion).max() > negligible) & (count < MAX_STEPS)

        def later(search: tuple[Array, int]) -> tuple[Array, int]:
            motion, count = search
            return jax.lax.stop_gradient(linear_step(motion)), count + 1

        motion, _ = jax.lax.while_loop(is_moving, later, (first, 0))
        return ~(abs(motion).max() <= negligible)


def _stepped(scheme: Form, problem: Problem, t: Number, held: Points, tally: Tally) -> Points:
    """All that the scheme holds a step later."""
    return shifted(advance(scheme, Inputs(problem.operands(scheme.convention, tally), held, t)), held)


def _probe(like: T) -> T:
    """A direction of no special kind, and another for each point."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda point: jnp.asarray(random.uniform(0.5, 1.5, point.shape)), like)


def _derivatives(path: Callable[[Array], Points]) -> tuple[Points, Points]:
    """The first and the second derivative at 0."""
    one = jnp.ones(())
    return jax.jvp(lambda tau: jax.jvp(path, (tau,), (one,))[1], (jnp.zeros(()),), (one,))


def expanded_residuals(
    flow: Form, stencils: Stencils, inertial: bool, named: Callable[[Var], Var]
) -> list[Vector]:
    """A flow's residuals, with each stencil expanded up to h. A derivative in the h term is `named`."""
    residuals = flow.residuals()
    if inertial:
        residuals = with_inertia(flow, residuals)
    series = {Var("x", shift=-1): Vector.of(Var("x")) - Vector.of(named(Var("x", 1))) * H}
    for var in variables_in(residuals):
        if var.order:
            moment = sum(weight * shift**2 for shift, weight in weights(var, stencils).items())
            series[var] = Vector.of(var) + Vector.of(named(var.derivative())) * (H * moment / 2)
    return list(map(Substitution(series), residuals))


class StencilField(SchemeField):
    """For a scheme that was derived from a linear `flow`: that flow's equations, with the stencils expanded.

    The derivatives in the h term are taken along the flow itself, so they enter as known points.
    """

    def __init__(
        self, flow: Form, problem: Problem, expansion: Expansion, stencils: Stencils, inertial: bool
    ):
        super().__init__(flow, problem)
        self.expansion = expansion
        self.known: dict[Var, Var] = {}  # by the name that each has as a point

        def named(var: Var) -> Var:
            name = Var(var.name + "′" * var.order)
            self.known[name] = var
            return name

        residuals = expanded_residuals(flow, stencils, inertial, named)
        self.known = {name: self.known[name] for name in sorted(variables_in(residuals) & set(self.known))}
        equations = tuple((residual, Vector({})) for residual in residuals)
        self.corrected = Field(dataclasses.replace(flow, equations=equations), problem)

    def examined(self, t: Number, given: Points) -> tuple[Points, Points]:
        held = Field.start(self, t, given, Tally(self.flow.name))
        if not any(point.shift for point in self.expansion.scheme.points):
            return held, {}
        return held, dict(memory=self._memory_lasts(t, given, held))

    def used(self, t: Number, held: Points) -> set[str]:
        return Field(self.flow, self.problem).used(t, held)

    def __call__(self, t: Number, held: Points, tally: Tally) -> Points:
        if self.expansion.order == 1:
            return super().__call__(t, held, tally)

        def plain(t: Number, held: Points) -> Points:
            return Field.__call__(self, t, held, Tally(self.flow.name))

        velocity, change = jax.linearize(plain, jnp.asarray(t, float), held)
        acceleration = change(jnp.ones(()), velocity)

        def path(tau: Array) -> Points:
            moved = {n: held[n] + tau * velocity[n] + tau**2 / 2 * acceleration[n] for n in held}
            s = named_state(self.flow, self.problem, moved, t + tau)
            return {var.name: getattr(s, var.name) for var in self.known.values()}

        derivatives = _derivatives(path)
        known = {name: derivatives[var.order - 1][var.name] for name, var in self.known.items()}
        found = self.corrected(t, held | dict(known.items()), Tally(self.flow.name))
        tally.looped |= dict.fromkeys(self.used(t, held), jnp.zeros(()))  # derivatives cannot be counted
        return {name: found[name] for name in held}


class StepField(SchemeField):
    """For any scheme: the expansion of its step S(s, ε) in the size ε, where s is all that it holds.

    Some of s is memory: the `_prev` points, and each momentum. It dies out, and leaves s = L(u) + εM(u),
    where u is the rest. A step must then do what the flow does in the time ε. With P = ∂S/∂s at ε = 0, and
    the velocity V + εW, the powers of ε give two linear systems with one matrix:

        V − (P − I)M = ∂S/∂ε,      W − (P − I)N = ½·d²/dε² S(L + εM, ε) − Ṁ − ½V̇.

    V and W are tangent to L, and M and N are 0 but in the memory. The time is one more part of u.
    """

    def __init__(self, flow: Form, problem: Problem, expansion: Expansion):
        self.flow = flow
        self.problem = problem
        self.expansion = expansion
        self.rule = None
        self.variables = set()
        convention = flow.convention
        names = [point.name for point in expansion.scheme.points if not point.shift]
        if convention is SHADOW:  # of x, y and z, one tells the others
            is_z = "x" not in names or (not problem.B.single_valued and {"y", "z"} & set(names))
            names = ["z" if is_z else "x", *(name for name in names if name not in SHADOW.points)]
        self.highest = [Var(name, 1) for name in names]
        never_memory = {ANCHOR, *(name for answer in convention.answers for name in answer)}
        self.own = [name for name in names if name not in never_memory]
        self.previous = [point for point in expansion.scheme.points if point.shift]

    def _step(self, s: Points, size: Number, tally: Tally | None = None) -> Points:
        """S(s, ε)."""
        scheme = self.expansion.at(size)
        t = s[TIME]
        before = named_state(scheme, self.problem, s, t)
        held = {str(name): getattr(before, name) for name in scheme.points}
        new = _stepped(scheme, self.problem, t, held, tally or Tally(scheme.name))
        after = named_state(scheme, self.problem, new, t)
        return {name: getattr(after, name) for name in s if name != TIME} | {TIME: t + size}

    def _standing(self, current: Points) -> Points:
        """The current points, and previous ones that equal them."""
        s = named_state(self.expansion.at(0.0), self.problem, current, current[TIME])
        return current | {str(point): getattr(s, point.name) for point in self.previous}

    def _drift(self, s: Points) -> Points:
        """How far a step of size 0 moves each point."""
        new = self._step(s, jnp.zeros(()))
        return {name: new[name] - point for name, point in s.items()}

    def _is_memory(self, current: Points) -> Points:
        """For each own point, whether a step of size 0 changes it. If it does not, it is an unknown."""
        flags = dict.fromkeys(self.own, jnp.array(True))
        if not self.own:
            return flags
        for side in (-1e-3, 1e-3):  # on both sides, so that a clipped unknown is not taken for memory
            near = current | {name: current[name] + side * (1 + abs(current[name])) for name in self.own}
            near = self._standing(near)
            _, slopes = jax.jvp(self._drift, (near,), (_probe(near),))
            flags = {name: flags[name] & ~jnp.any(abs(slopes[name]) < 1e-12) for name in self.own}
        return flags

    def _settled(self, current: Points, is_memory: Points) -> Points:
        """L: the current points, with the memory where steps of size 0 leave it."""
        if not self.own:
            return self._standing(current)
        guess, unflatten = ravel_pytree({name: current[name] for name in self.own})

        def misfit(flat: Array) -> Array:
            trial = unflatten(flat)
            drift = self._drift(self._standing(current | trial))
            misses = {n: jnp.where(is_memory[n], -drift[n], trial[n] - current[n]) for n in self.own}
            return ravel_pytree(misses)[0]

        scale = total_norm(current[var.name] for var in self.highest)
        root, _ = roots.root(misfit, guess, scale, differentiable=True)
        return self._standing(current | unflatten(root))

    def _moves(self, L: Points, is_memory: Points) -> Array:
        """Whether a step of size 0 is other than the identity, at L or beside it."""
        tangent, _ = self._solve(L, is_memory, _probe(L))
        drift, slope = jax.jvp(self._drift, (L,), (tangent,))
        moves_here = total_norm(drift.values()) > 1e-9 * (1 + total_norm(L.values()))
        return moves_here | (total_norm(slope.values()) > 1e-8 * total_norm(tangent.values()))

    def _solve(self, L: Points, is_memory: Points, right: Points) -> tuple[Points, Points]:
        """The V and M of  V − (P − I)M = right."""
        if not self.own and not self.previous:
            return right, jax.tree.map(jnp.zeros_like, right)
        flags = is_memory | dict.fromkeys(self.previous, jnp.array(True))
        memory, _ = ravel_pytree({n: jnp.full(point.shape, flags.get(n, False)) for n, point in L.items()})
        flat, unflatten = ravel_pytree(L)
        _, change = jax.linearize(lambda s: ravel_pytree(self._drift(unflatten(s)))[0], flat)

        def left(pair: Array) -> Array:
            V, M = pair
            return jnp.stack([V - change(memory * M), jnp.where(memory, change(V), M)])

        V, M = solve_linear(left, jnp.stack([ravel_pytree(right)[0], jnp.zeros_like(flat)]))
        return unflatten(V), unflatten(memory * M)

    def _first_order(self, L: Points, is_memory: Points) -> tuple[Points, Points]:
        """V and M."""
        _, slope = jax.jvp(functools.partial(self._step, L), (jnp.zeros(()),), (jnp.ones(()),))
        return self._solve(L, is_memory, slope)

    def examined(self, t: Number, given: Points) -> tuple[Points, Points]:
        scheme = self.expansion.scheme
        if "velocity" in given:
            raise NoFlow(f"velocity is for a second-order flow, and {self.flow.name} is not one; drop it.")
        first = first_points(scheme, self.problem, t, given).points
        if any(point.dtype != float for point in first.values()):
            raise NoFlow(f"{scheme.name} holds integers or a key, which no flow follows; hold only floats.")
        s = named_state(scheme, self.problem, first, t)
        current = {var.name: getattr(s, var.name) for var in self.highest} | {TIME: jnp.asarray(t, float)}
        is_memory = self._is_memory(current)
        L = self._settled(current, is_memory)
        _, M = self._first_order(L, is_memory)
        held = {var.name: L[var.name] + self.expansion.size * M[var.name] for var in self.highest}

        tally = Tally(scheme.name)
        stood = self._step(self._standing(current), 0.0, tally)
        vanishing = [jnp.array(False)]
        for name, (operator, _) in self.problem.terms(scheme.convention, ()).items():
            if not operator.single_valued:
                vanishing += [jnp.equal(use.step, 0) for use in Counted(operator, name, tally).uses()]
        all_memory = jnp.array([is_memory.get(var.name, False) for var in self.highest]).all()
        faults = dict(
            set_valued=jnp.array(vanishing).any(),
            undefined=~jnp.isfinite(total_norm(stood.values())),
            moves=self._moves(L, is_memory) | all_memory,
        )
        if self.own or self.previous:
            faults["memory"] = self._memory_lasts(t, given, {name: L[name] for name in held})
        return held, faults

    def used(self, t: Number, held: Points) -> set[str]:
        tally = Tally(self.flow.name)
        current = held | {TIME: jnp.asarray(t, float)}
        jax.eval_shape(lambda: self._step(self._standing(current), 1.0, tally))
        return {*tally.fixed, *tally.looped}

    def __call__(self, t: Number, held: Points, tally: Tally) -> Points:
        size = self.expansion.size
        current = held | {TIME: jnp.asarray(t, float)}
        is_memory = self._is_memory(current)
        L = self._settled(current, is_memory)
        (V, M), change = jax.linearize(functools.partial(self._first_order, is_memory=is_memory), L)
        velocity = V
        if self.expansion.order == 2:
            dV, dM = change(V)
            _, bend = _derivatives(lambda eps: self._step({n: L[n] + eps * M[n] for n in L}, eps))
            W, _ = self._solve(L, is_memory, {n: (bend[n] - dV[n]) / 2 - dM[n] for n in L})
            velocity = {n: V[n] + size * (W[n] + dM[n]) for n in L}
        # Past the edge of a clipped region the expansion would stick there, so the solver must stop.
        speed = jnp.where(self._moves(L, is_memory), jnp.nan, size / self.expansion.scheme.h)
        tally.looped |= dict.fromkeys(self.used(t, held), jnp.zeros(()))  # derivatives cannot be counted
        return {name: speed * velocity[name] for name in held}
