"""The one rule by which `tol` ends a run, for flows and schemes, alone or in a sweep.

A run has converged when its residual is within `tol`, float64 can show a residual that small, and the whole
state is at rest. The residual alone is not enough: a method with momentum or forcing can pass through a
solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import EPS, Data, Number
from dynamics.runs.states import State
from dynamics.runs.status import CONVERGED, MAX_STEPS, ROUND_OFF, RUNNING

# Where time enters, rest is also tested this far ahead, as shares of the time so far plus 1. No period fits
# them both.
_AHEAD = (0.113, 0.291)
_DRAWS = 1000  # other keys, under each of which a random step must be at rest too


class Reading(NamedTuple):
    """What the rule needs to know of one moment. A scheme's `motion` and `speed` are of its next step."""

    residual: Array
    resolution: Array  # see `resolution`
    motion: Array  # of the point
    speed: Array  # of the whole state, with any velocity
    unit: Number  # the speed that a residual of 1 causes in a plain forward step
    size: Array  # of the state, whose round-off is no motion


class Peaks(NamedTuple):
    """The largest residual and motion so far. Their ratio turns a motion into the residual it can cause."""

    residual: Number = 0.0
    motion: Number = 0.0

    def after(self, now: Reading) -> "Peaks":
        peaks = Peaks(jnp.maximum(self.residual, now.residual), jnp.maximum(self.motion, now.motion))
        return jax.lax.stop_gradient(peaks)


def resolution(s: State) -> Array:
    """The largest residual that round-off can cancel to 0 in this state; or 0, if that is negligible."""
    size = jnp.abs(s.x).max()
    hidden = EPS * size / s.lam
    return jnp.where(hidden > 1e-9 * jnp.minimum(1, size), hidden, 0.0)


def is_lost(residual: Data, resolution: Data, first: Data, tol: Number | Data | None) -> Data:
    """Whether a residual may be mere round-off, at a size that matters beside `tol`, or else the `first`."""
    if tol is None:
        tol = 1e-6 * first
    return (residual <= resolution) & (resolution > tol)


def verdict(
    now: Reading,
    peaks: Peaks,
    tol: Number,
    at_end: Array,
    momentum: float | None,
    timed: bool,
    ahead: Callable[[Array], Reading],
    redrawn: Callable[[Array], Reading] | None = None,
) -> Array:
    """The code with which the run ends here, or `RUNNING`.

    With `momentum`, the motion left must not be able to raise the residual past so many times `tol`. For a
    method that is `timed`, `ahead(share)` reads the same points at a later time. For a random one,
    `redrawn(i)` reads them with another key, since one step may be short by chance.
    """
    met = (now.residual <= tol) & _is_at_rest(now, peaks, tol, momentum)
    if timed:
        met = jax.lax.cond(met, lambda: _stays_at_rest(now, tol, ahead), lambda: False)
    if redrawn is not None:
        _, met = jax.lax.while_loop(
            lambda loop: loop[1] & (loop[0] <= _DRAWS),
            lambda loop: (loop[0] + 1, _is_at_rest(redrawn(loop[0]), peaks, tol, momentum)),
            (jnp.int64(1), met),
        )
    code = jnp.where(met, CONVERGED, jnp.where(at_end, MAX_STEPS, RUNNING))
    lost = is_lost(now.residual, now.resolution, now.residual, tol)
    return jnp.where((code != RUNNING) & lost, ROUND_OFF, code)


def _is_at_rest(now: Reading, peaks: Peaks, tol: Number, momentum: float | None) -> Array:
    """Whether the state moves by round-off, slowly for `tol`, or too little to raise the residual again."""
    room = momentum or 10
    slow = now.speed <= 10 * tol * now.unit
    still = now.speed <= 16 * EPS * now.size
    calibrated = peaks.residual > 3 * room * tol  # or else the peaks tell nothing
    spent = now.motion * peaks.residual <= room * tol * peaks.motion
    if momentum is None:
        return still | slow | (calibrated & spent)
    return still | jnp.where(calibrated, spent, slow)


def _stays_at_rest(now: Reading, tol: Number, ahead: Callable[[Array], Reading]) -> Array:
    allowed = 2 * now.speed + 10 * tol * now.unit + 16 * EPS * now.size
    speeds = jax.lax.map(lambda share: ahead(share).speed, jnp.array(_AHEAD))
    return ~jnp.any(speeds > allowed)  # NaN, from a schedule past its end, is no push
