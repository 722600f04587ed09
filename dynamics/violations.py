"""Where a Lyapunov inequality fails along a run by more than numerical error.

That error is measured by *shaking*: a row is read again with its points, the solution and the last bits of
each sum disturbed (`engine/roundoff.py`). A row fails only if no shake explains it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dynamics import velocities
from dynamics.engine import Points, S, T, total_norm
from dynamics.engine.roundoff import displaced, shaken, shakes
from dynamics.engine.rows import RowMap, map_rows, take
from dynamics.forms.form import form_of
from dynamics.lyapunov import Claimed, Row
from dynamics.problems.inclusions import problem_of
from dynamics.runs.binding import Binding
from dynamics.runs.energies import LyapunovFunction
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.run import Rows, Run, Used, binding_of, by_part

Reader = Callable[[Claimed, Array, T, Points], Row]  # of the claim, the time, the points and the solution
Reach = float | np.ndarray  # how far points may be off: one number, or one for each row
_SHAKES = 8
_MARGIN = 3  # a few shakes find the usual error, and not the worst
_SAMPLED_FLOATS = 2**15  # of a longer history, only some rows that pass are shaken


class Reference(NamedTuple):
    """x̄, ȳ ∈ λB(x̄) ∩ −λA(x̄) and z̄, and by how much they miss being a fixed point."""

    points: dict[str, np.ndarray]
    error: float
    note: str | None  # if that is more than round-off

    @staticmethod
    def at(x: np.ndarray, y: np.ndarray, error: float = 0.0, note: str | None = None) -> "Reference":
        return Reference(dict(x=x, y=y, z=x + y), error, note)


def _shaken_row(
    read: Reader[T], claim: Claimed, solution: Points, table: Array, row: tuple[Array, T, Array, Array, Array]
) -> Row:
    """One row under the shake of that number, which moves its points by `reach` and x̄ by `doubt`."""
    t, points, reach, doubt, number = row
    shake = table[number]
    moved = (displaced(points, reach, shake, 100), displaced(solution, doubt, shake, 200))
    return shaken(lambda moved: read(claim, t, *moved), moved, shake)


def _bend(flow: Binding, dt: float, row: tuple[Array, Points]) -> Array:
    """How much the velocity changes in one of Euler's steps."""
    t, held = row
    now = flow.call(velocities.velocity, t, held).points
    later = flow.call(
        velocities.velocity, t + dt, {name: held[name] + dt * now[name] for name in held}
    ).points
    return total_norm(later[name] - now[name] for name in held)


def _solver_error(result: Run, settings: Used) -> np.ndarray:
    """For a flow: the error of one step near each row, and that gathered on the way to a neighbour."""
    t = np.asarray(result.t)
    gaps = np.maximum(np.diff(t, prepend=t[0]), np.diff(t, append=t[-1]))
    dt = settings.get("dt")
    if dt:  # no tolerance was kept, so allow what a solver of order one would lose
        fixed = (binding_of(result), float(dt))
        bend = np.nan_to_num(map_rows(_bend, fixed, (t, result.states)))
        return np.stack([0 * t, np.maximum(gaps, dt) * bend])
    size = sum(np.abs(rows).reshape(len(t), -1).max(1) for rows in result.states.values())
    local = settings.get("atol", 1e-11) + settings.get("rtol", 1e-11) * size
    if settings.get("norm") == "mean":  # the worst entry of a step is far above the mean
        local = 30 * local
    steps = result.stats["steps"] * gaps / (t[-1] - t[0] or 1.0)
    return np.stack([local * (t > t[0]), (30 + 3 * steps) * local])


class _Readings:
    """V at each row of a run, and its error: how far it moves when it is read again with other round-off."""

    def __init__(self, read: Reader[S], claim: Claimed, solution: Rows, t: np.ndarray, points: T):
        self.t = t
        self.points = points
        unshaken = self._inputs(0.0, 0.0, 0)
        fixed = (read, claim, solution, shakes(_SHAKES, solution["x"].size))
        self.reader: RowMap[tuple[object, ...], Row] = RowMap(_shaken_row, fixed, unshaken)
        self.rows = self.reader(unshaken)

    def _inputs(self, reach: Reach, doubt: Reach, shake: int) -> tuple[object, ...]:
        zeros = np.zeros(len(self.t))
        return self.t, self.points, zeros + reach, zeros + doubt, np.full(len(zeros), shake, np.uint32)

    def error(
        self, name: str, reach: Reach, doubt: Reach, wanted: Callable[[np.ndarray, int], np.ndarray]
    ) -> np.ndarray:
        """The error of a field of `Row`, if the points are off by `reach` and the solution by `doubt`.

        It grows with more and more shakes, at the rows that `wanted(error so far, shake)` still asks for.
        """
        found = np.full(len(self.t), 1e-300)
        for shake in range(1, _SHAKES + 1):
            at = np.flatnonzero(wanted(found, shake))
            # V may be infinite next to the run, as an indicator is. Then only its round-off can be had.
            for scale in (1, 0):
                if not len(at):
                    break
                again = self.reader(self._inputs(scale * reach, scale * doubt, shake), at)
                change = _MARGIN * np.abs(getattr(again, name) - getattr(self.rows, name)[at])
                found[at] = np.maximum(found[at], np.nan_to_num(change, posinf=0))
                at = at[~np.isfinite(change)]
        return found


@np.errstate(invalid="ignore", over="ignore")
def _violations(
    result: Run, readings: _Readings, size: np.ndarray, reference: Reference, may_rise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row fails, and how negative its slack may be. `size` is that of its points and of x̄."""
    t = readings.t
    slack = np.asarray(readings.rows.slack)
    form = form_of(result.method)
    stiffness = 1 + float(np.max(result.lam)) * problem_of(result.problem).stiffness
    drift = 2e-14 * stiffness * size + 1e-15 * size[0]  # a point's own round-off, and that of the data
    doubt = drift + 2 * reference.error
    gaps = np.diff(t, append=t[-1])
    if form.indexed:
        gaps = gaps / form.h
        local = 0 * t
        gathered = drift * gaps / 100
    else:
        local, gathered = by_part(result, lambda settings: _solver_error(result, settings))
    count = min(len(t), max(12, _SAMPLED_FLOATS // reference.points["x"].size))
    sampled = np.isin(np.arange(len(t)), np.linspace(0, len(t) - 1, count).round())

    def rises(error: np.ndarray) -> np.ndarray:
        falls = np.diff(readings.rows.value) <= error[:-1] + error[1:]
        return np.append(~falls, False) & (not may_rise)

    def beside_rises(error: np.ndarray) -> np.ndarray:
        return rises(error) | np.roll(rises(error), 1)

    def falls_short(allowed: np.ndarray, shake: int) -> np.ndarray:
        return (slack < -allowed) | (sampled & (shake <= 2))

    allowance = readings.error("slack", drift + local, doubt, falls_short)
    of_values = readings.error("value", drift + gathered, doubt, lambda found, _: beside_rises(found))
    # The method does not rest at x̄, but leaves it by its error in each step or unit of time. V may gain as
    # much as it would by such a move of x̄, though the slack itself hardly feels that move.
    if reference.note or (reference.error > drift).any():

        def unexplained(found: np.ndarray, shake: int) -> np.ndarray:
            return falls_short(allowance + found, shake) | beside_rises(of_values + gaps * found)

        creep = readings.error("value", 0.0, 2 * reference.error, unexplained)
        allowance += creep
        of_values += gaps * creep
    failed = ~(slack >= -allowance) | rises(of_values)
    # A row that passes with no allowance gets that of its neighbours, which decides nothing.
    between = np.exp(np.interp(t, t[sampled], np.log(allowance[sampled])))
    return failed, np.where(sampled | ~(slack >= 0), allowance, between)


def judge(
    result: Run, V: LyapunovFunction, claim: Claimed, read: Reader[S], points: T, reference: Reference | None
) -> Lyapunov:
    """V along the run. `read` gives it at one row of the `points`. It may need no `reference`."""
    t = np.asarray(result.t)
    origin = np.zeros_like(result.x[0])
    measured_from = reference or Reference.at(origin, origin)
    solution, error, note = measured_from
    readings = _Readings(read, claim, solution, t, points)
    rows = readings.rows
    size = np.asarray(rows.size) + np.linalg.norm(solution["x"]) + np.linalg.norm(solution["y"])
    failed, allowance = _violations(result, readings, size, measured_from, may_rise=(V.contraction or 0) < 0)
    judged = slice(None)
    if form_of(result.method).indexed:  # a scheme's last row has no step from it
        judged = slice(-1)
    lemma_slack = None
    if rows.lemma is not None and np.isfinite(rows.lemma).any():
        lemma_slack = np.asarray(rows.lemma[judged])
    return Lyapunov(
        name=result.method.name,
        inequality=V.inequality,
        t=t,
        values=np.asarray(rows.value),
        terms=V.labelled(rows.terms),
        slack=np.asarray(rows.slack)[judged],
        dissipation=V.labelled(take(rows.dissipation, judged)),
        allowance=allowance[judged],
        violations=np.flatnonzero(failed[judged]),
        solution=solution["x"] if reference else None,
        floor=float((4e-16 * max(size[0], np.nanmin(size)) + error) ** 2),
        lemma_slack=lemma_slack,
        note=note,
        source=V.source,
    )
