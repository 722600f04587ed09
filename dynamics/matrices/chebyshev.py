"""Chebyshev's iteration for (I + λM)x = b, where a rectangle is known to hold M's numerical range.

The number of products is known beforehand, and no step takes an inner product. Those cost XLA several times
as much as a sparse product does.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine.solves import EPS, Map, checked
from dynamics.engine.types import Number, T
from dynamics.matrices.direct import in_whole_batch
from dynamics.matrices.layouts import Diagonals

_DIGITS = math.log(2 / 1e-15)
_MOST_STEPS = 200  # beyond, a Krylov method is likely to win by adapting to the spectrum
_ANGLES = np.arctan(np.geomspace(1e-6, 1e6, 97))


class Rectangle(NamedTuple):
    """For complex unit x, ⟨Mx, x⟩ has a real part from `low` to `high`, and an imaginary one up to `skew`."""

    low: Number
    high: Number
    skew: Number


class _Ellipse(NamedTuple):
    """An ellipse around the numerical range of I + λM, and the steps that reach round-off on it."""

    centre: Array
    focus: Array  # the squared distance from the centre to a focus, over centre²; negative if it is upright
    steps: Array  # inf if the ellipse holds 0


def _best_ellipse(bounds: Rectangle, lam: Number) -> _Ellipse:
    """The best of many ellipses through the corners. Crouzeix's bound makes its rate hold for any M."""
    centre = jnp.asarray(1 + lam * (bounds.low + bounds.high) / 2)
    wide = jnp.abs(lam * (bounds.high - bounds.low) / 2 / centre) / np.cos(_ANGLES)
    tall = jnp.abs(lam * bounds.skew / centre) / np.sin(_ANGLES)
    focus = wide**2 - tall**2
    rates = jnp.where(wide < 1, (wide + tall) / (1 + jnp.sqrt(1 - focus)), 1.0)
    best = jnp.argmin(rates)
    steps = jnp.where(rates[best] < 1, -_DIGITS / jnp.log(rates[best]), jnp.inf)
    return _Ellipse(centre, focus[best], steps)


def _iterate(ellipse: _Ellipse, lam: Number, apply: Map, b: Array) -> Array:
    """The x with x + λ·apply(x) = b, unchecked."""
    # In pairs of steps, the two points trade places instead of being copied.
    pairs = jnp.ceil((jnp.minimum(ellipse.steps, _MOST_STEPS) - 1) / 2).astype(int)  # the start is one step
    reach = 1 / ellipse.centre

    def polynomial(apply: Map, b: Array) -> Array:
        def step(x: Array, before: Array, weight: Array) -> tuple[Array, Array, Array]:
            weight = 1 / (1 - ellipse.focus / 4 * weight)
            return before + weight * (x - before + reach * (b - x - lam * apply(x))), x, weight

        start = reach * b, jnp.zeros_like(b), jnp.array(2.0)
        return jax.lax.fori_loop(0, pairs, lambda _, now: step(*step(*now)), start)[0]

    if isinstance(apply, Diagonals):
        return apply.in_windows(polynomial, 2 * pairs, b)
    return polynomial(apply, b)


def if_quick(
    apply: Map,
    adjoint: Map,
    bounds: Rectangle,
    lam: Number,
    use: Callable[[Map], T],
    otherwise: Callable[[], T],
) -> T:
    """`use(solve)`, where `solve` inverts I + λ·apply, if that takes few steps; or else `otherwise()`."""
    ellipse = _best_ellipse(*jax.lax.stop_gradient((bounds, lam)))

    def solve_with(product: Map, system: Map, b: Array) -> Array:
        x = _iterate(ellipse, lam, product, b)
        return checked(x, system(x) - b, b, 1.0, EPS)

    def solve(b: Array) -> Array:
        # The adjoint has the same numerical range, so the same ellipse serves derivatives.
        solvers = (functools.partial(solve_with, product) for product in (apply, adjoint))
        return jax.lax.custom_linear_solve(lambda x: x + lam * apply(x), b, *solvers)

    return jax.lax.cond(in_whole_batch(ellipse.steps <= _MOST_STEPS), lambda: use(solve), otherwise)
