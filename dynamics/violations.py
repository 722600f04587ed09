"""Where a Lyapunov inequality fails along a run by more than numerical error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dynamics import fields
from dynamics.engine import Points, S, T, total_norm
from dynamics.engine.roundoff import displaced, shaken, shakes
from dynamics.engine.rows import RowMap, map_rows
from dynamics.forms.form import form_of
from dynamics.lyapunov import Claimed, Row
from dynamics.problems.inclusions import problem_of
from dynamics.runs.binding import Binding
from dynamics.runs.energies import LyapunovFunction
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.run import Run, binding_of

Reader = Callable[[Claimed, Array, T, Points], Row]  # of the claim, the time, the points and the solution
_SHAKES = 8
_MARGIN = 3  # a few shakes find the usual error, and not the worst
_SAMPLED_FLOATS = 2**15  # of a longer history, only some rows that pass are shaken


class Reference(NamedTuple):
    """x̄, ȳ ∈ λB(x̄) ∩ −λA(x̄) and z̄, and by how much they miss being a fixed point."""

    points: dict[str, np.ndarray]
    error: float
    note: str | None = None  # if that is more than round-off


def _shaken_row(
    read: Reader[T], claim: Claimed, solution: Points, table: Array, row: tuple[Array, T, Array, Array, Array]
) -> Row:
    t, points, reach, doubt, number = row
    shake = table[number]
    moved = (displaced(points, reach, shake, 100), displaced(solution, doubt, shake, 200))
    return shaken(lambda moved: read(claim, t, *moved), moved, shake)


def _bend(flow: Binding, dt: float, row: tuple[Array, Points]) -> Array:
    """How much the velocity changes in one of Euler's steps."""
    t, held = row
    now = flow.call(fields.velocity, t, held).points
    later = flow.call(fields.velocity, t + dt, {name: held[name] + dt * now[name] for name in held}).points
    return total_norm(later[name] - now[name] for name in held)


def _solver_error(result: Run) -> tuple[np.ndarray, np.ndarray]:
    """For a flow: the error of one step near each row, and that gathered on the way to a neighbour."""
    t = np.asarray(result.t)
    settings = result.settings
    gaps = np.maximum(np.diff(t, prepend=t[0]), np.diff(t, append=t[-1]))
    if dt := settings.get("dt"):  # no tolerance was kept, so allow what a solver of order one would lose
        fixed = (binding_of(result), float(dt))
        return 0 * t, np.maximum(gaps, dt) * np.nan_to_num(map_rows(_bend, fixed, (t, result.states)))
    size = sum(np.abs(rows).reshape(len(t), -1).max(1) for rows in result.states.values())
    local = settings.get("atol", 1e-11) + settings.get("rtol", 1e-11) * size
    if settings.get("norm") == "mean":  # the worst entry of a step is far above the mean
        local = 30 * local
    steps = result.stats["steps"] * gaps / (t[-1] - t[0] or 1.0)
    return local * (t > t[0]), (30 + 3 * steps) * local


def judge(
    result: Run, V: LyapunovFunction, claim: Claimed, read: Reader[S], points: T, reference: Reference | None
) -> Lyapunov:
    """V along the run. `read` gives it at one row of the `points`. It may need no `reference`.

    The errors of V and of its slack are estimated by reading again, with the points moved as far as they are
    in doubt, and with other round-off inside V.
    """
    t = np.asarray(result.t)
    form = form_of(result.method)
    may_rise = (V.contraction or 0) < 0
    solution, error, note = reference or Reference(dict.fromkeys("xyz", np.zeros_like(result.x[0])), 0.0)
    unshaken = (t, points, 0.0 * t, 0.0 * t, np.zeros(len(t), np.uint32))
    reader: RowMap[tuple[np.ndarray, T, np.ndarray, np.ndarray, np.ndarray], Row]
    reader = RowMap(_shaken_row, (read, claim, solution, shakes(_SHAKES, solution["x"].size)), unshaken)
    rows = reader(unshaken)
    values = np.asarray(rows.value)
    slack = np.asarray(rows.slack)
    size = np.asarray(rows.size) + sum(np.linalg.norm(solution[name]) for name in "xy")
    stiffness = 1 + float(np.max(result.lam)) * problem_of(result.problem).stiffness
    drift = 2e-14 * stiffness * size + 1e-15 * size[0]  # a point's own round-off, and that of the data
    gaps = np.diff(t, append=t[-1])
    if form.indexed:
        gaps = gaps / form.h
        local = 0 * t
        gathered = drift * gaps / 100
    else:
        local, gathered = _solver_error(result)

    everywhere = np.arange(len(t))
    count = min(len(t), max(12, _SAMPLED_FLOATS // solution["x"].size))
    sampled = np.isin(everywhere, np.linspace(0, len(t) - 1, count).round())

    def noise(
        name: str, reach: np.ndarray, doubt: np.ndarray, wanted: Callable[[np.ndarray, int], np.ndarray]
    ) -> np.ndarray:
        """The error of a quantity, from more and more shakes at the rows that still need them."""
        found = np.full(len(t), 1e-300)
        for shake in range(1, _SHAKES + 1):
            if len(at := everywhere[wanted(found, shake)]):
                # V may be infinite next to the run, as an indicator is. Then only its round-off can be had.
                for scale in (1, 0):
                    again = reader((t, points, scale * reach, scale * doubt, unshaken[-1] + shake), at)
                    change = _MARGIN * np.abs(getattr(again, name) - getattr(rows, name)[at])
                    found[at] = np.maximum(found[at], np.nan_to_num(change, posinf=0))
                    if not len(at := at[~np.isfinite(change)]):
                        break
        return found

    def rises(noise: np.ndarray) -> np.ndarray:
        return np.append(~(np.diff(values) <= noise[:-1] + noise[1:]), False)

    def beside_rises(noise: np.ndarray) -> np.ndarray:
        return rises(noise) | np.roll(rises(noise), 1)

    def short(allowed: np.ndarray, shake: int) -> np.ndarray:
        return (slack < -allowed) | (sampled & (shake <= 2))

    with np.errstate(invalid="ignore", over="ignore"):
        doubt = drift + 2 * error
        creep = 0.0 * t
        allowance = noise("slack", drift + local, doubt, short)
        ends = 0.0 * t
        if not may_rise:
            ends = noise("value", drift + gathered, doubt, lambda found, _: beside_rises(found))
        # The method does not rest at x̄, but leaves it by `error` in each step or unit of time. V may gain
        # as much as it would by such a move of x̄, though the slack itself hardly feels that move.
        if note or (error > drift).any():

            def unexplained(found: np.ndarray, shake: int) -> np.ndarray:
                return short(allowance + found, shake) | (beside_rises(ends + gaps * found) & (not may_rise))

            creep = noise("value", 0.0 * t, 0.0 * t + 2 * error, unexplained)
        allowance += creep
        failed = ~(slack >= -allowance)
        if not may_rise:
            failed |= rises(ends + gaps * creep)
        # A row that passes with no allowance gets that of its neighbours, which decides nothing.
        between = np.exp(np.interp(t, t[sampled], np.log(allowance[sampled])))
        allowance = np.where(sampled | ~(slack >= 0), allowance, between)
    end = -1 if form.indexed else None  # a scheme's last row has no step from it
    has_lemma = rows.lemma is not None and np.isfinite(rows.lemma).any()
    return Lyapunov(
        result.method.name,
        V.inequality,
        t,
        values,
        V.labelled(rows.terms),
        slack[:end],
        {label: fall[:end] for label, fall in V.labelled(rows.dissipation).items()},
        allowance[:end],
        np.flatnonzero(failed[:end]),
        np.asarray(solution["x"]) if reference else None,
        float((4e-16 * max(size[0], np.nanmin(size)) + error) ** 2),
        np.asarray(rows.lemma)[:end] if has_lemma else None,
        note,
        V.source,
    )
