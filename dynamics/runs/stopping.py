"""When a run has converged: its residual is within `tol`, and its whole state is at rest.

A small residual alone is not enough, since a method with momentum, or with an operator of its own, can pass
through a solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import EPS, Number


class Reading(NamedTuple):
    """One look at a run. For a scheme, `motion` and `speed` are the size of its next step."""

    residual: Array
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


def converged(now: Reading, peaks: Peaks, tol: Number, momentum: float | None) -> Array:
    """With momentum, the motion left must not be able to raise the residual past `momentum` times `tol`."""
    room = 10 if momentum is None else momentum
    slow = now.speed <= 10 * tol * now.unit
    calibrated = peaks.residual > 3 * room * tol
    spent = now.motion * peaks.residual <= room * tol * peaks.motion
    resting = slow | (calibrated & spent) if momentum is None else jnp.where(calibrated, spent, slow)
    return (now.residual <= tol) & (resting | (now.speed <= 16 * EPS * now.size))
