"""The observed rate of a run: a line fitted to the logarithm of its residual, while that is above noise.

Telling it from noise is dear, and so is a logarithm. So frequent glances only multiply residuals together,
which averages an oscillation out, and a rare look adds their geometric mean to the fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Number, Points, norm, select
from dynamics.runs.states import State

_CLEAR = 30  # how many times its own error a residual must be, to count


class Sums(NamedTuple):
    """Weighted sums over some looks, of 1, t, t², r and t·r, where r is the logarithm of the residual."""

    weight: Array
    t: Array
    tt: Array
    r: Array
    tr: Array


class Glances(NamedTuple):
    """The residuals since the last look. More than about 20 could overflow."""

    number: Array
    times: Array  # their sum
    product: Array  # of the residuals, each multiplied by `scale`
    scale: Array
    floor: Array  # an oscillation may pass through round-off, which must not count


class Watch(NamedTuple):
    """The looks in two stretches of time. A new stretch begins whenever the time has doubled."""

    older: Sums
    newer: Sums
    since: Array  # when the newer stretch began
    seen: Array  # the time of the latest look
    first: Array  # the residual at the start
    size: Array  # and the size of x there
    places: tuple[Array, Array, Array]  # x where each stretch began, and at the last look that counted


def watch(s: State, weight: float) -> Watch:
    """A watch that has seen the start, and counts it with this weight."""
    zero = jnp.zeros(())
    real = s.residual > _round_off(s, zero, 1.0)
    r = jnp.log(jnp.where(real, s.residual, 1.0))
    start = Sums(jnp.where(real, weight, 0.0), zero, zero, weight * r, zero)
    empty = Sums(zero, zero, zero, zero, zero)
    return Watch(empty, start, zero, zero, s.residual, norm(s.x), (s.x, s.x, s.x))


def no_glances(w: Watch, s: State, h: Number) -> Glances:
    """Ready for states near this one."""
    zero = jnp.zeros(())
    return Glances(zero, zero, zero + 1, 1 / (s.residual + 1e-140), _round_off(s, w.size, h))


def glance(g: Glances, t: Array, s: State, moved: Array | bool) -> Glances:
    """Note the residual at time t, if the run has `moved` since the last glance."""
    more = g._replace(number=g.number + 1, times=g.times + t, product=g.product * (s.residual * g.scale))
    return select(moved & (s.residual > g.floor), more, g)


def _round_off(s: State, size: Array, h: Number) -> Array:
    """The residual that round-off leaves. Under a very short step h, the state stops moving sooner."""
    size = jnp.maximum(size, norm(s.x) + norm(s.y))
    return jnp.maximum(1e-12, 1e-15 / h) * size / s.lam + 1e-140


def clear_of(error: Points, held: Points, state: Callable[[Points], State]) -> Array:
    """Whether the residual is well above what an `error` in each entry of the state could make of it."""

    def moved(point: Array, error: Array) -> Array:
        uneven = np.random.default_rng(0).uniform(0.5, 1.5, point.shape)
        return point + error * (uneven * np.random.default_rng(1).choice([-1, 1], point.shape))

    s = state(held)
    other = state(jax.tree.map(moved, held, error))
    gap = s.x - s.feasible
    return norm(gap) > _CLEAR * norm(other.x - other.feasible - gap)


def look(w: Watch, g: Glances, t: Array, s: State, trusted: Array, h: Number) -> Watch:
    """Add the glances since the last look, if the latest of them, at time t, is clear of noise."""
    clear = trusted & (s.residual > _round_off(s, w.size, h)) & (t > w.seen)
    # XLA would repeat that test for each sum below, but it never repeats a logarithm.
    mean = jnp.log(jnp.where(clear, g.product, jnp.inf)) / g.number - jnp.log(g.scale)
    real = jnp.isfinite(mean)
    weight, middle, r = select(real, (t - w.seen, g.times / g.number, mean), (jnp.zeros(()),) * 3)
    new = Sums(weight, weight * middle, weight * middle * middle, weight * r, weight * middle * r)
    w = w._replace(seen=t, places=(*w.places[:2], select(real, s.x, w.places[2])))
    begun = w._replace(older=w.newer, newer=new, since=t, places=(w.places[1], s.x, s.x))
    return select(real & (t >= 2 * w.since), begun, w._replace(newer=jax.tree.map(jnp.add, w.newer, new)))


def rate(w: Watch, s: State) -> Array:
    """The factor per unit of time. Without two looks it is 0 if the residual vanished at once, else NaN."""
    total = jax.tree.map(jnp.add, w.older, w.newer)
    t = total.t / total.weight
    r = total.r / total.weight
    slope = (total.tr - total.t * r) / (total.tt - total.t * t)
    at_once = jnp.where((s.t > 0) & (s.residual < 1e-9 * w.first) & (total.weight > 0), 0.0, jnp.nan)
    # If x went further under cover of noise than during the fit, a slower motion was missed.
    missed = norm(s.x - w.places[2]) > norm(w.places[2] - w.places[0])
    return jnp.where(w.older.weight > 0, jnp.where(missed, jnp.nan, jnp.exp(slope)), at_once)
