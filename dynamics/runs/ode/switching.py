"""The times at which an ODE solver must pause, so that it steps over nothing that a parameter does."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Data, Number, checks, compiled, is_eager, select
from dynamics.forms.parameters import Schedule

Listener = Callable[[str, float], None]  # of a parameter's name and a time
_EVEN = np.linspace(0, 1, 8193)
_EARLY = np.geomspace(1e-12, 1, 2049)  # a far horizon must not hide what happens at the start


class Features(NamedTuple):
    """Times, padded with inf: where a parameter `jumps`, and where it `turns`, as at the peak of a pulse."""

    jumps: Data
    turns: Data


def stops(
    signals: Mapping[str, Schedule],
    ts: np.ndarray,
    jumps: ArrayLike | None,
    dt: Number | None,
    on_jump: Listener,
) -> Data | None:
    """The sorted times that no step may cross: `jumps`, and what shows on `ts` or on a fine sample.

    `on_jump` hears of the first jump of each parameter.
    """
    given: Data = np.empty(0)
    if jumps is not None and not _is_empty(jumps):
        given = checks.real_array(jumps, "jumps").ravel()
    if not signals and not len(given):
        return None
    xp = np if is_eager() else jnp
    # Both are padded, so that another number of times seldom compiles anew.
    times = [given, np.full(16 - len(given) % 16, np.inf)]
    sample = ts[np.minimum(np.arange(2 ** max(10, (len(ts) - 1).bit_length())), len(ts) - 1)]
    for name, schedule in signals.items():
        found = Features(*map(xp.asarray, _features(schedule, sample)))
        if is_eager():
            first = found.jumps[found.jumps > ts[0] + 1e-12].min(initial=np.inf)
            if first < ts[-1]:
                on_jump(name, float(first))
        if dt is None:
            times += found
            continue
        # A fixed step is cut only where the user says so.
        steps = (xp.minimum(found.jumps, ts[-1]) - ts[0]) / dt
        between = (xp.abs(steps - xp.round(steps)) > 1e-9 + 1e-14 * steps) & (found.jumps < ts[-1])
        times.append(xp.where(between, np.inf, found.jumps))
        if is_eager():
            _caution_skipped(name, schedule, Features(found.jumps[between], found.turns), given, ts[0], dt)
    return checks.on_device(jax.lax.stop_gradient(xp.sort(xp.concatenate(times))))


def _is_empty(times: ArrayLike) -> bool:
    if isinstance(times, Sequence):
        return not times
    return getattr(times, "size", 1) == 0


def _caution_skipped(
    name: str, schedule: Schedule, found: Features, given: Data, t0: float, dt: Number
) -> None:
    """Warn of a jump or a pulse inside a fixed step."""
    missed = [t for t in np.unique(found.jumps) if not np.isclose(given, t, rtol=1e-12, atol=0).any()]
    turns = found.turns[np.isfinite(found.turns)]
    if len(turns) and not len(given):
        left = t0 + dt * np.floor((turns - t0) / dt)
        values = np.asarray(jax.vmap(jax.vmap(schedule.__call__))(np.stack([turns, left, left + dt])))
        unseen = np.abs(values[0] - np.clip(values[0], values[1:].min(0), values[1:].max(0)))
        # A pulse that fills the step is seen, since its jumps are on the grid.
        filled = np.asarray(jax.vmap(schedule.__call__)(left + dt / 1e6)) == values[0]
        missed += list(turns[(unseen > 0.1 * np.ptp(values)) & ~filled])
    if missed:
        checks.warn(
            f"{name} jumps or pulses at t = {missed[0]:.15g}, inside a step of dt={dt:g}, which costs "
            "accuracy. List its jumps in jumps=, or leave dt out."
        )


@compiled
def _features(schedule: Schedule, ts: Data) -> Features:
    schedule, ts = jax.lax.stop_gradient((schedule, ts))
    samples = [ts, ts[0] + (ts[-1] - ts[0]) * _EVEN, ts[0] + (ts[-1] - ts[0]) * _EARLY]
    left = jnp.concatenate([t[:-1] for t in samples])
    right = jnp.concatenate([t[1:] for t in samples])
    return Features(_jumps(schedule, left, right), jnp.concatenate([_turns(schedule, t) for t in samples]))


def _jumps(schedule: Schedule, left: Array, right: Data) -> Array:
    """Halve each interval towards its larger change. What is left at the end is a jump."""
    value = jax.vmap(schedule.__call__)

    def halve(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, before, after = ends
        middle = (left + right) / 2
        between = value(middle)
        early = jnp.abs(between - before) >= jnp.abs(after - between)
        return select(early, (left, middle, before, between), (middle, right, between, after))

    first = value(left), value(right)
    _, right, before, after = jax.lax.fori_loop(0, 56, halve, (left, right, *first))
    change = jnp.abs(after - before)
    sudden = change > 1e-3 * jnp.abs(first[1] - first[0]) + 1e-9 * (jnp.abs(before) + jnp.abs(after))
    return jnp.where(sudden, right, jnp.inf)


def _turns(schedule: Schedule, t: Data) -> Array:
    """The times at which the sampled slope, or curvature, changes sign."""
    values = jax.vmap(schedule.__call__)(t)
    rises = jnp.diff(values)
    spans = jnp.diff(t)
    bends = (rises[1:] * spans[:-1] - rises[:-1] * spans[1:]) / (spans[1:] + spans[:-1])

    def sign(v: Array) -> Array:
        return jnp.where(jnp.abs(v) > 1e-12 * jnp.abs(values[1 : len(v) + 1]), jnp.sign(v), 0)

    turning = (jnp.diff(sign(rises)) != 0) | jnp.append(jnp.diff(sign(bends)) != 0, False)
    return jnp.where(turning, t[1:-1], jnp.inf)
