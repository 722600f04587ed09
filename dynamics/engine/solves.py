"""Inner solves. Each checks its own residual and returns NaN, never a rough answer, when it fails."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from dynamics.engine.staging import hoist, select
from dynamics.engine.types import Data, Number

Map = Callable[[Array], Array]
Solved = tuple[Array, Array]  # a root or NaN, and the work that it took

EPS = 2.0**-52
DENSE_SIZE = 200  # up to here, forming a Jacobian beats iterating with it
_ACCEPTED = 1e-10  # relative residual above which a solve has failed
MAX_STEPS = 20_000


def norm(x: Data) -> Array:
    """The Euclidean norm of an array of any shape, with derivative 0, not NaN, at 0."""
    return safe_sqrt(jnp.sum(x * x))


def total_norm(points: Iterable[Data]) -> Array:
    return functools.reduce(jnp.add, map(norm, points))


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def checked(x: Array, residual: Array, b: Array, stretch: Number, rounding: float) -> Array:
    """x if it solves a linear system with right side b, and NaN if not. The rest is as in `krylov`."""
    # No residual falls below the round-off of a product; but where that swamps x, the solve has failed.
    floor = jnp.minimum(32 * rounding * stretch, 1e-5 if rounding == EPS else 1e-3) * norm(x)
    return x * jnp.where(norm(residual) <= max(_ACCEPTED, 32 * rounding) * norm(b) + floor, 1.0, jnp.nan)


def krylov(
    apply: Map,
    b: Array,
    *,
    adjoint: Map | None = None,
    symmetric: bool = False,
    stretch: Number = 1.0,
    rounding: float = EPS,
) -> Array:
    """Solve `apply(x) = b` without a matrix: by CG if possible, on the normal equations if need be.

    `stretch` is the map's norm, and `rounding` the relative error of a product with it.
    """
    like = jax.ShapeDtypeStruct(b.shape, b.dtype)
    normal = None if symmetric else adjoint
    definite = symmetric or adjoint is not None
    tolerance = max(1e-14, rounding)
    loose = 10 * tolerance

    def lifted(w: Array) -> Array:
        return w if normal is None else normal(w)

    def solve(system: Map, b: Array) -> Array:
        size = jnp.max(jnp.abs(b))
        size = jnp.where(size > 0, size, 1.0)
        b = b / size
        solver: lx.AbstractLinearSolver
        if definite:
            operator = lx.FunctionLinearOperator(system, like, lx.positive_semidefinite_tag)
            steps = min(MAX_STEPS, 100 + 20 * b.size)
            solver = lx.CG(tolerance, tolerance, max_steps=steps, stabilise_every=None)
        else:
            operator = lx.FunctionLinearOperator(system, like)
            solver = lx.GMRES(loose, loose, restart=min(30, b.size), max_steps=MAX_STEPS // 30)
        w = lx.linear_solve(operator, b, solver, throw=False).value
        return size * checked(w, system(w) - b, b, stretch, rounding)

    # Each derivative is then a solve of its own, scaled and checked like this one.
    return lifted(jax.lax.custom_linear_solve(lambda w: apply(lifted(w)), b, solve, symmetric=definite))


def solve_linear(apply: Map, b: Array, *, transposable: bool = True) -> Array:
    """Solve `apply(x) = b` for a linear map that JAX can trace."""
    if b.size <= DENSE_SIZE:
        columns = jax.vmap(lambda e: apply(e.reshape(b.shape)).ravel(), out_axes=1)(jnp.eye(b.size))
        return (jnp.linalg.inv(columns) @ b.ravel()).reshape(b.shape)  # an inverse can be hoisted
    if not transposable:
        return krylov(apply, b)
    transpose = jax.linear_transpose(apply, b)
    return krylov(apply, b, adjoint=lambda v: transpose(v)[0])


class Iterate(NamedTuple):
    """Where a search for a root stands: at x, where F is f, after so much work."""

    x: Array
    f: Array
    work: Array
    done: Array | bool = False
    solved: Array | bool = False


def newton(F: Map, v: Array, *, differentiable: bool, rounding: float = EPS) -> Array:
    """The root of `F(x) = x + λB(x) − v`, by Newton's method with backtracking on ‖F‖.

    Undamped steps, as in `optimistix.Newton`, cycle for a B as mild as 10·arctan. `rounding` is the
    relative error of B's values.
    """

    def solve(F: Map, guess: Array) -> Solved:
        def direction(x: Array, f: Array) -> Array:
            if differentiable:
                return solve_linear(jax.linearize(F, x)[1], f)
            return _secant_direction(F, x, f, norm(x) + norm(guess), rounding)

        def accepted(x: Array, error: Array) -> Array:
            return error <= max(_ACCEPTED, 100 * rounding) * (norm(x) + norm(guess))

        def step(now: Iterate) -> Iterate:
            x, f = now.x, now.f
            d, error = direction(x, f), norm(f)
            # A stiff F cannot get small in floating point, but then its Newton step does.
            close = accepted(x, error) | (norm(d) <= max(1e-13, 10 * rounding) * norm(x))
            # Near 0, a B such as exp(x) − 1 keeps the round-off of its terms of size 1.
            close |= (error <= 1e-12) & (norm(d) <= 10 * EPS)

            def too_long(trial: tuple[Number, Array]) -> Array:
                return ~(norm(trial[1]) <= (1 - 1e-4 * trial[0]) * error) & ~close & (trial[0] > 1e-12)

            t, new = jax.lax.while_loop(
                too_long, lambda trial: (trial[0] / 2, F(x - trial[0] / 2 * d)), (1.0, F(x - d))
            )
            better = norm(new) < error
            x, f = select(better, (x - t * d, new), (x, f))
            done = ~better | (close & (norm(f) > error / 2)) | (norm(f) <= EPS * norm(x))
            return Iterate(x, f, now.work + 1, done, close | accepted(x, norm(f)))

        # Far from the origin B may overflow, and at the origin it may be undefined.
        here, origin = (guess, F(guess)), (0 * guess, F(0 * guess))
        x, f = select((norm(origin[1]) < norm(here[1])) | ~jnp.isfinite(norm(here[1])), origin, here)
        end = jax.lax.while_loop(lambda now: ~now.done & (now.work < 500), step, Iterate(x, f, jnp.zeros(())))
        return jnp.where(end.solved, end.x, jnp.nan), end.work

    return (implicitly(F, v, solve) if differentiable else solve(F, v))[0]


def _secant_direction(F: Map, x: Array, f: Array, scale: Array, rounding: float) -> Array:
    """A Newton direction from finite differences. Its error costs steps, not accuracy."""
    reach = max(1e-7, rounding**0.5) * (1 + norm(x))
    reach = jnp.where(scale > 0, jnp.minimum(reach, 1e-3 * scale), reach)

    def slope(d: Array) -> Array:
        t = reach / jnp.where(norm(d) > 0, norm(d), 1.0)
        return (F(x + t * d) - f) / t

    if x.size <= DENSE_SIZE:
        return solve_linear(slope, f)
    size = jnp.where(norm(f) > 0, norm(f), 1.0)
    operator = lx.FunctionLinearOperator(slope, jax.ShapeDtypeStruct(x.shape, x.dtype))
    return size * lx.linear_solve(operator, f / size, lx.GMRES(1e-5, 1e-5, max_steps=20), throw=False).value


class _Anderson(NamedTuple):
    w: Array
    f: Array
    dw: Array  # the latest changes, one a row
    df: Array
    plain: Array | bool = True  # whether the next step goes without extrapolation
    done: Array | bool = False
    calls: Number = 1.0


def contract(F: Map, guess: Array, scale: Array, *, differentiable: bool) -> Solved:
    """The root of F, where `w ↦ w − F(w)` contracts, and the number of evaluations that it took.

    Anderson's extrapolation is kept only where it lowers ‖F‖, since the contraction can be slow.
    """
    memory = min(5, guess.size)

    def solve(F: Map, w: Array) -> Solved:
        F = hoist(F, w)

        def step(now: _Anderson) -> _Anderson:
            w, f, dw, df = now.w, now.f, now.dw, now.df
            gram = df @ df.T
            ridge = 1e-14 * jnp.diag(gram) + (jnp.diag(gram) == 0)
            weights = jnp.where(now.plain, 0.0, jnp.linalg.solve(gram + jnp.diag(ridge), df @ f.ravel()))
            trial = w - f - (weights @ (dw - df)).reshape(w.shape)
            new = F(trial)
            better = norm(new) < norm(f)
            dw, df = (
                jnp.roll(old, 1, 0).at[0].set(change.ravel()) * better
                for old, change in ((dw, trial - w), (df, new - f))
            )
            w, f = select(better, (trial, new), (w, f))
            done = (now.plain & ~better) | (norm(f) <= 2 * EPS * (norm(w) + size))
            return _Anderson(w, f, dw, df, ~better, done, now.calls + 1)

        blank = jnp.zeros((memory, w.size))
        start = _Anderson(w, F(w), blank, blank)
        end = jax.lax.while_loop(lambda now: ~now.done & (now.calls < MAX_STEPS), step, start)
        solved = norm(end.f) <= 1e-12 * (norm(end.w) + size) + 10 * EPS
        return jnp.where(solved, end.w, jnp.nan), jnp.asarray(end.calls)

    size = jax.lax.stop_gradient(scale)
    return implicitly(F, guess, solve) if differentiable else solve(F, guess)


def implicitly(F: Map, guess: Array, solve: Callable[[Map, Array], Solved]) -> Solved:
    """`solve(F, guess)`, with the derivative that the implicit function theorem gives it."""
    return jax.lax.custom_root(F, guess, solve, solve_linear, has_aux=True)
