"""The system  x + Mᵀy = v,  Mx − y/λ = b,  behind least squares, couplings and affine sets.

Its x minimises ‖x − v‖² + λ‖Mx − b‖². The normal equations would say the same, but lose v beside λMᵀb, and
I beside λMᵀM, once M is large. Derivatives are further solves of the system, never derivatives of a solver.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine.solves import EPS, MAX_STEPS, Map, norm
from dynamics.engine.types import Number
from dynamics.matrices.lengths import length, nonzero

Pair = tuple[Array, Array]


def _implicit(
    apply: Map, adjoint: Map, give: Number, solve: Callable[[Array, Array], Pair], v: Array, b: Array
) -> Pair:
    """`solve(v, b)`, with the derivatives of the system in which `give` is 1/λ."""
    n = len(v)

    def system(both: Array) -> Array:
        x = both[:n]
        y = both[n:]
        return jnp.concatenate([x + adjoint(y), apply(x) - give * y])

    def solve_both(_: Map, sides: Array) -> Array:
        return jnp.concatenate(solve(sides[:n], sides[n:]))

    # One array, since JAX cannot transpose a solve of a pair in which only one part varies.
    both = jax.lax.custom_linear_solve(system, jnp.concatenate([v, b]), solve_both, symmetric=True)
    return both[:n], both[n:]


def _graded(M: Array) -> Pair:
    """M = QR, where Q has orthonormal columns, and R's rows are far from dependent once scaled, or are 0.

    With sorted rows and pivoted columns, the error is small beside each row and each column (Cox and Higham,
    1998). So a row of R that is small beside both is round-off, and not a small equation.
    """
    rows = jax.vmap(length)(M)
    columns = jax.vmap(length)(M.T)
    order = jnp.argsort(-rows)
    Q, R, pivots = jax.scipy.linalg.qr(M[order], mode="economic", pivoting=True)
    Q = Q[jnp.argsort(order)]
    R = R[:, jnp.argsort(pivots)]
    remaining = jnp.sqrt(jax.lax.cumsum(rows[order] ** 2, reverse=True))
    noise = 16 * EPS * jnp.minimum(remaining[: len(R), None], columns)
    return Q, jnp.where(jnp.any(jnp.abs(R) > noise, axis=1, keepdims=True), R, 0.0)


class Factored(NamedTuple):
    """M = QR, and a direct solver whose v and b are vectors, or matrices with a column for each system."""

    Q: Array
    R: Array  # it carries M's derivative, all of it if Q is square
    solve: Callable[[Array, Array], Pair]


def factored(M: Array, lam: Number) -> Factored:
    """Factor the system once, for any number of right sides."""
    fixed = jax.lax.stop_gradient(M)
    Q, R = _graded(fixed)
    give = 1 / jax.lax.stop_gradient(lam)
    gram = R @ R.T + give * jnp.eye(len(R))
    scale = jnp.sqrt(jnp.diag(gram))
    Y = jnp.linalg.inv(gram / scale / scale[:, None]) / scale / scale[:, None]
    W = R.T @ Y

    def free(v: Array) -> Array:
        return v - W @ (R @ v)

    def outside(b: Array) -> Array:
        return b - Q @ (Q.T @ b)

    def solve(v: Array, b: Array) -> Pair:
        c = Q.T @ b
        pull = W.T @ v
        y = Q @ (pull - Y @ c)
        if len(Q) > len(R):
            y -= outside(outside(b)) / give  # the second pass removes the round-off of large entries
        if len(Q) < len(W):
            return v + W @ (c - R @ v), y
        # This equals free(v) + Wc, and keeps its digits where free(v) cancels to almost nothing.
        return free(free(v)) + W @ (give * pull + c), y

    implicit = functools.partial(_implicit, lambda x: M @ x, lambda y: M.T @ y, 1 / lam, solve)
    return Factored(Q, R + Q.T @ (M - fixed), implicit)


class _Descent(NamedTuple):
    """Where conjugate gradients stand."""

    move: Array  # x − v
    misfit: Array  # b − Mx
    direction: Array
    slope: Array  # the squared length of the gradient
    y: Array
    y_direction: Array
    done: Array
    steps: Array


def iterated(
    apply: Map, adjoint: Map, rows: Array, v: Array, b: Array, lam: Number | None, rounding: float
) -> Pair:
    """The solution by conjugate gradients for least squares, or NaN. Without `lam`, it has Mx = b.

    `rows` has the lengths of M's rows, roughly, and `rounding` is the relative error of a product. Lineax's
    solvers judge all rows by the largest, and so stop before the small ones are solved.
    """
    give = 0.0 if lam is None else 1 / lam
    tolerance = max(1e-14, rounding)

    def solve(v: Array, b: Array) -> Pair:
        misfit = b - apply(v)
        size = nonzero(jnp.max(jnp.abs(misfit)))
        start = misfit / size
        noise = rounding * (norm(b / size) + norm(rows) * norm(v / size) / v.size**0.5)  # of `start` itself

        def solved(move: Array, misfit: Array, slope: Array) -> Array:
            level = jnp.sqrt(slope) <= tolerance * give * norm(move) + 4 * rounding * norm(rows * misfit)
            if lam is None:
                level |= norm(misfit) <= noise
            return level & jnp.isfinite(slope)

        def step(s: _Descent) -> _Descent:
            reach = norm(s.direction)
            unit = s.direction / reach  # a float32 operator has little range
            image = apply(unit)
            t = (image @ s.misfit - give * (unit @ s.move)) / (image @ image + give)
            move = s.move + t * unit
            misfit = s.misfit - t * image
            gradient = adjoint(misfit) - give * move
            slope = gradient @ gradient
            kept = slope / s.slope
            if lam is None:  # otherwise y follows from the misfit
                s = s._replace(y=s.y - t / reach * s.y_direction, y_direction=misfit + kept * s.y_direction)
            direction = gradient + kept * s.direction
            done = solved(move, misfit, slope)
            return _Descent(move, misfit, direction, slope, s.y, s.y_direction, done, s.steps + 1)

        gradient = adjoint(start)
        still = jnp.zeros_like(v)
        slope = gradient @ gradient
        limit = min(MAX_STEPS, 200 + 40 * min(v.size, b.size))
        s = jax.lax.while_loop(
            lambda s: ~s.done & (s.steps < limit) & jnp.isfinite(s.slope),
            step,
            _Descent(still, start, gradient, slope, 0 * b, start, solved(still, start, slope), jnp.array(0)),
        )
        size = jnp.where(s.done, size, jnp.nan)
        if lam is not None:
            s = s._replace(y=-s.misfit / give)
        return v + size * s.move, size * s.y

    return _implicit(apply, adjoint, give, solve, v, b)
