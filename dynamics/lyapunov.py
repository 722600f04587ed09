"""Lyapunov quantities along a run, and their values along a flow."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from dynamics import fields
from dynamics.engine import Number, Points, T, norm, total_norm
from dynamics.engine.rows import map_rows, take
from dynamics.engine.shaking import displaced, shaken
from dynamics.equations import FlowSpec
from dynamics.runs.energies import Lyapunov, terms_of_fall, terms_of_v
from dynamics.runs.results import Run, binding_of
from dynamics.runs.specs import Binding, spec

F = TypeVar("F")
H = TypeVar("H")
Reader = Callable[[F, Array, H, Points], "Row"]  # of what is fixed, the time, the points and the solution
_SHAKES = 8
_MARGIN = 3  # a few shakes find the usual error, and not the worst


class Row(NamedTuple):
    """V and its inequality at one row of a run."""

    terms: Points
    value: Number
    dissipation: Points
    slack: Number
    size: Array  # of the state
    lemma: Array | None = None


class Reference(NamedTuple):
    """x̄, ȳ ∈ λB(x̄) ∩ −λA(x̄) and z̄, and by how much they miss being a fixed point."""

    points: dict[str, np.ndarray]
    error: float


def flow_row(flow: Binding[FlowSpec], t: Array, held: Points, solution: Points) -> Row:
    """The velocity is taken from the field, so the slack does not depend on the saved times."""

    def V(t: Array, held: Points) -> tuple[Number, Points]:
        terms = flow.call(terms_of_v, t, held, solution)
        return sum(terms.values()), terms

    s, velocity = flow.state(held, t), flow.call(fields.velocity, t, held).points
    value, rise, terms = jax.jvp(V, (t, held), (1.0, velocity), has_aux=True)
    dissipation = flow.call(terms_of_fall, t, held, velocity, solution)
    return Row(terms, value, dissipation, -rise / 2 - sum(dissipation.values()), norm(s.x) + norm(s.y))


def _shaken_row(
    read: Reader[F, H], fixed: F, solution: Points, row: tuple[Array, H, Array, Array, Array]
) -> Row:
    t, points, reach, doubt, shake = row
    moved = displaced(points, reach, shake), displaced(solution, doubt, -shake)
    return shaken(lambda moved: read(fixed, t, *moved), moved, shake)


def _bend(flow: Binding[FlowSpec], dt: float, row: tuple[Array, Points]) -> Array:
    """How much the velocity changes in one of Euler's steps."""
    t, held = row
    now = flow.call(fields.velocity, t, held).points
    later = flow.call(fields.velocity, t + dt, {name: held[name] + dt * now[name] for name in held}).points
    return total_norm(later[name] - now[name] for name in held)


def _solver_error(result: Run) -> tuple[np.ndarray, np.ndarray]:
    """For a flow: the error of one step near each row, and that gathered on the way to a neighbour."""
    t, settings = np.asarray(result.t), result.settings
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
    result: Run,
    inequality: str,
    read: Reader[F, H],
    fixed: F,
    points: T,  # the rows of those that `read` takes
    reference: Reference,
    may_rise: bool = False,
) -> Lyapunov:
    """Decide where the inequality fails by more than numerical error.

    `read(fixed, t, points, solution)` gives V and the slack at one row. Their errors are estimated by
    reading again, with the points moved as far as they are in doubt, and with other round-off inside V.
    """
    t, (solution, error), steps = np.asarray(result.t), reference, spec(result.method).indexed
    everywhere = np.arange(len(t))

    def read_at(at: np.ndarray | slice, reach: np.ndarray, doubt: np.ndarray, shake: int) -> Row:
        rows = take((t, points, reach, doubt, np.full(len(t), float(shake))), at)
        return map_rows(_shaken_row, (read, fixed, solution), rows)

    rows = read_at(slice(None), 0 * t, 0 * t, 0)
    values, slack = np.asarray(rows.value), np.asarray(rows.slack)
    size = np.asarray(rows.size) + sum(np.linalg.norm(solution[name]) for name in "xy")
    stiffness = 1 + float(np.max(result.lam)) * (result.problem.B.lipschitz or 0.0)
    drift = 2e-14 * stiffness * size + 1e-15 * size[0]  # a point's own round-off, and that of the data
    if steps:
        gaps = np.diff(t, append=t[-1]) / spec(result.method).h
        local, gathered = 0 * t, drift * gaps / 100
    else:
        local, gathered = _solver_error(result)

    def noise(name: str, reach: np.ndarray, wanted: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
        """The error of a quantity, from more and more shakes at the rows that still need them."""
        found = np.full(len(t), 1e-300)
        for shake in range(1, _SHAKES + 1):
            if len(at := everywhere[wanted(found, shake)]):
                # V may be infinite next to the run, as an indicator is. Then only its round-off can be had.
                for scale in (1, 0):
                    again = read_at(at, scale * reach, scale * (drift + 2 * error), shake)
                    change = _MARGIN * np.abs(getattr(again, name) - getattr(rows, name)[at])
                    found[at] = np.maximum(found[at], np.nan_to_num(change, posinf=0))
                    if not len(at := at[~np.isfinite(change)]):
                        break
        return found

    def rises(noise: np.ndarray) -> np.ndarray:
        return np.append(~(np.diff(values) <= noise[:-1] + noise[1:]), False)

    with np.errstate(invalid="ignore", over="ignore"):
        allowance = noise("slack", drift + local, lambda found, shake: (slack < -found) | (shake <= 2))
        failed = ~(slack >= -allowance)
        if not may_rise:
            ends = noise("value", drift + gathered, lambda found, _: rises(found) | np.roll(rises(found), 1))
            failed |= rises(ends)
    end = -1 if steps else None

    def plain(terms: Points, end: int | None = None) -> dict[str, np.ndarray]:
        return {label[3:]: np.asarray(values)[:end] for label, values in terms.items()}

    return Lyapunov(
        result.method.name,
        inequality,
        t,
        values,
        plain(rows.terms),
        slack[:end],
        plain(rows.dissipation, end),
        allowance[:end],
        np.flatnonzero(failed[:end]),
        np.asarray(solution["x"]),
        float((4e-16 * max(size[0], np.nanmin(size)) + error) ** 2),
        None if rows.lemma is None else np.asarray(rows.lemma)[:end],
    )
