"""Norms and linear solves. A solve checks its residual, and gives NaN if it fails, never a rough answer."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from dynamics.engine.types import Data, Number

Map = Callable[[Array], Array]

EPS = 2.0**-52
DENSE_SIZE = 200  # up to here, forming a Jacobian beats iterating with it
ACCEPTED = 1e-10  # relative residual above which a solve has failed
MAX_STEPS = 20_000


def norm(x: Data) -> Array:
    """The Euclidean norm of an array of any shape, with derivative 0, not NaN, at 0."""
    return safe_sqrt(jnp.sum(x * x))


def total_norm(points: Iterable[Data]) -> Array:
    """The sum of some points' norms."""
    return functools.reduce(jnp.add, map(norm, points))


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def checked(x: Array, residual: Array, b: Array, stretch: Number, rounding: float) -> Array:
    """x if it solves a linear system with right side b, and NaN if not. The rest is as in `krylov`."""
    # No residual falls below the round-off of a product; but where that swamps x, the solve has failed.
    swamped = 1e-5 if rounding == EPS else 1e-3
    floor = jnp.minimum(32 * rounding * stretch, swamped) * norm(x)
    allowed = max(ACCEPTED, 32 * rounding) * norm(b) + floor
    return x * jnp.where(norm(residual) <= allowed, 1.0, jnp.nan)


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
    definite = symmetric or adjoint is not None
    tolerance = max(1e-14, rounding)
    loose = 10 * tolerance

    def lifted(w: Array) -> Array:
        if symmetric or adjoint is None:
            return w
        return adjoint(w)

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
