"""The inner solve of an implicit equation: by contraction, and by Newton's method where that fails."""

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import solves
from dynamics.engine.solves import EPS, Iterate, Map, Solved, norm
from dynamics.engine.staging import hoist, select


def root(F: Map, guess: Array, scale: Array, *, differentiable: bool) -> Solved:
    """The root of F, or NaN, and the number of evaluations that it took. A linearization counts as one."""
    if not differentiable:
        return solves.contract(F, guess, scale, differentiable=False)
    size = jax.lax.stop_gradient(scale)

    def solve(F: Map, guess: Array) -> Solved:
        F = hoist(F, guess)
        w, calls = solves.contract(F, guess, size, differentiable=False)
        return _newton(F, Iterate(select(jnp.isnan(w).any(), guess, w), w, calls, ~jnp.isnan(w).any()), size)

    return solves.implicitly(F, guess, solve)


def _newton(F: Map, start: Iterate, size: Array) -> Solved:
    """Damped steps, of which there are none if the start is done. It accepts what `contract` would."""

    def step(now: Iterate) -> Iterate:
        f, tangent = jax.linearize(F, now.x)
        direction = solves.solve_linear(tangent, f)

        def halved(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length = trial[0] / 2
            return length, F(now.x - length * direction), trial[2] + 1

        length, new, calls = jax.lax.while_loop(
            lambda trial: ~(norm(trial[1]) < (1 - 1e-4 * trial[0]) * norm(f)) & (trial[0] > 1e-9),
            halved,
            (jnp.float64(2), f, now.work + 1),
        )
        better = norm(new) < norm(f)
        w, f = select(better, (now.x - length * direction, new), (now.x, f))
        done = ~better | (norm(f) <= 2 * EPS * (norm(w) + size)) | (calls > start.work + 2000)
        return Iterate(w, f, calls, done)

    end = jax.lax.while_loop(lambda now: ~now.done, step, start)
    solved = start.done | (norm(end.f) <= 1e-12 * (norm(end.x) + size) + 1e-14)
    return jnp.where(solved, end.x, jnp.nan), end.work
