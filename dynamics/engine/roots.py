"""Nonlinear inner solves. Each gives the root of a function F, or NaN, and never a rough answer.

Both iterations are written here because they must stay safe far from the root, and run without derivatives
for NumPy code. Undamped steps, as in `optimistix.Newton`, cycle for a B as mild as 10·arctan.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from dynamics.engine.solves import ACCEPTED, DENSE_SIZE, EPS, MAX_STEPS, Map, norm, solve_linear
from dynamics.engine.staging import hoist, select
from dynamics.engine.types import Number

Solved = tuple[Array, Array]  # a root or NaN, and the evaluations of F that it took

_NEWTON_CALLS = 4000  # evaluations of F, after which Newton's method gives up
_MEMORY = 5  # steps that Anderson's extrapolation looks back on


class _RootSearch(NamedTuple):
    """Where a search for a root stands."""

    x: Array
    f: Array  # F(x)
    calls: Number = 0.0
    done: Array | bool = False
    solved: Array | bool = False


def newton(F: Map, v: Array, *, differentiable: bool, rounding: float = EPS) -> Array:
    """The root of `F(x) = x + λB(x) − v`. `rounding` is the relative error of B's values."""

    def search(F: Map, guess: Array) -> _RootSearch:
        # Far from the origin B may overflow, and at the origin it may be undefined.
        here = _RootSearch(guess, F(guess))
        origin = _RootSearch(0 * guess, F(0 * guess))
        start = select((norm(origin.f) < norm(here.f)) | ~jnp.isfinite(norm(here.f)), origin, here)
        return _damped_newton(F, start, norm(guess), differentiable, rounding)

    return _solved(search, F, v, differentiable)[0]


def root(F: Map, guess: Array, scale: Array, *, differentiable: bool) -> Solved:
    """The root of an implicit equation whose points have about the size `scale`.

    It is found by contraction, and where that fails and F has a derivative, by Newton's method.
    """
    scale = jax.lax.stop_gradient(scale)

    def search(F: Map, guess: Array) -> _RootSearch:
        F = hoist(F, guess)
        end = _contract(F, guess, scale)
        if differentiable:
            end = _damped_newton(F, end, scale, differentiable, EPS)
        return end

    return _solved(search, F, guess, differentiable)


def _solved(
    search: Callable[[Map, Array], _RootSearch], F: Map, guess: Array, differentiable: bool
) -> Solved:
    """What the search finds, with the derivative from the implicit function theorem if F has one."""

    def solve(F: Map, guess: Array) -> Solved:
        end = search(F, guess)
        return jnp.where(end.solved, end.x, jnp.nan), jnp.float64(end.calls)

    if differentiable:
        return jax.lax.custom_root(F, guess, solve, solve_linear, has_aux=True)
    return solve(F, guess)


class _TrialStep(NamedTuple):
    """A fraction of a Newton step, F at its end, and the evaluations so far."""

    length: Number
    f: Array
    calls: Number


def _damped_newton(
    F: Map, start: _RootSearch, scale: Array, differentiable: bool, rounding: float
) -> _RootSearch:
    """Newton's method, with each step halved until it lowers ‖F‖. A linearization counts as one call."""

    def accepted(x: Array, f: Array) -> Array:
        return norm(f) <= max(ACCEPTED, 100 * rounding) * (norm(x) + scale)

    def step(now: _RootSearch) -> _RootSearch:
        error = norm(now.f)
        if differentiable:
            d = solve_linear(jax.linearize(F, now.x)[1], now.f)
        else:
            d = _secant_direction(F, now.x, now.f, norm(now.x) + scale, rounding)
        # A stiff F cannot get small in floating point, but then its Newton step does.
        close = accepted(now.x, now.f) | (norm(d) <= max(1e-13, 10 * rounding) * norm(now.x))
        # Near 0, a B such as exp(x) − 1 keeps the round-off of its terms of size 1.
        close |= (error <= 1e-12) & (norm(d) <= 10 * EPS)

        def too_long(trial: _TrialStep) -> Array:
            lowers = norm(trial.f) <= (1 - 1e-4 * trial.length) * error
            return ~lowers & ~close & (trial.length > 1e-12)

        def halved(trial: _TrialStep) -> _TrialStep:
            length = trial.length / 2
            return _TrialStep(length, F(now.x - length * d), trial.calls + 1)

        trial = jax.lax.while_loop(too_long, halved, _TrialStep(1.0, F(now.x - d), now.calls + 2))
        better = norm(trial.f) < error
        x = jnp.where(better, now.x - trial.length * d, now.x)
        f = jnp.where(better, trial.f, now.f)
        done = ~better | (close & (norm(f) > error / 2)) | (norm(f) <= EPS * norm(x))
        return _RootSearch(x, f, trial.calls, done, close | accepted(x, f))

    limit = start.calls + _NEWTON_CALLS
    return jax.lax.while_loop(lambda now: ~now.done & (now.calls < limit), step, start)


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


class _AndersonState(NamedTuple):
    w: Array
    f: Array  # F(w)
    dw: Array  # the latest changes, one a row
    df: Array
    plain: Array | bool = True  # whether the next step goes without extrapolation
    done: Array | bool = False
    calls: Number = 1.0


def _contract(F: Map, guess: Array, scale: Array) -> _RootSearch:
    """Repeat `w ↦ w − F(w)`, which finds the root if that map contracts.

    That can be slow, so Anderson's extrapolation is tried, and kept where it lowers ‖F‖.
    """

    def remembered(changes: Array, newest: Array) -> Array:
        return jnp.roll(changes, 1, 0).at[0].set(newest.ravel())

    def step(now: _AndersonState) -> _AndersonState:
        gram = now.df @ now.df.T
        ridge = 1e-14 * jnp.diag(gram) + (jnp.diag(gram) == 0)
        weights = jnp.linalg.solve(gram + jnp.diag(ridge), now.df @ now.f.ravel())
        extrapolation = jnp.where(now.plain, 0.0, weights) @ (now.dw - now.df)
        trial = now.w - now.f - extrapolation.reshape(guess.shape)
        new = F(trial)
        better = norm(new) < norm(now.f)
        dw = remembered(now.dw, trial - now.w) * better  # a failed step wipes the memory
        df = remembered(now.df, new - now.f) * better
        w = jnp.where(better, trial, now.w)
        f = jnp.where(better, new, now.f)
        done = (now.plain & ~better) | (norm(f) <= 2 * EPS * (norm(w) + scale))
        return _AndersonState(w, f, dw, df, ~better, done, now.calls + 1)

    blank = jnp.zeros((min(_MEMORY, guess.size), guess.size))
    start = _AndersonState(guess, F(guess), blank, blank)
    end = jax.lax.while_loop(lambda now: ~now.done & (now.calls < MAX_STEPS), step, start)
    solved = norm(end.f) <= 1e-12 * (norm(end.w) + scale) + 10 * EPS
    return _RootSearch(end.w, end.f, end.calls, done=solved, solved=solved)
