"""What is computed about a run after it has ended may fail. That must not cost the table, figure or file."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from discretizations import solutions
from discretizations.lyapunov import lyapunov
from dynamics.engine import checks
from dynamics.problems.inclusions import splitting
from dynamics.runs.energies import Lyapunov, NoLyapunov
from dynamics.runs.run import Run, cause, ledger
from shadowdr.display import progress


class Failure(str):
    """A reason that tells of a fault, and not just that there is nothing to compute."""


def _failed(result: Run, what: str, error: Exception) -> str:
    return f"{result.method.name} has no {what}: computing it failed ({cause(error)})."


def lyapunov_or_reason(result: Run) -> Lyapunov | str:
    """A run's Lyapunov quantity, or a note that says why it has none."""
    try:
        with progress.shown():
            return lyapunov(result)
    except NoLyapunov as reason:
        return str(reason)
    except Exception as error:
        return Failure(_failed(result, "Lyapunov quantity", error))


class Distance(NamedTuple):
    """‖x − x̄‖² along a run, which figures show where there is no V. Nothing is claimed of it."""

    t: np.ndarray
    values: np.ndarray
    floor: float
    note: str | None


def distance(result: Run, beside: Iterable[Lyapunov | str] = ()) -> Distance | None:
    """From the x̄ of a V on the same problem, if one is `beside` it, or from its own; None without any."""
    bar, error, note = solution(result, beside)
    if bar is None:
        return None
    x = column_and_note(result, "x")[0]
    with np.errstate(over="ignore"):
        values = np.square(x - bar).reshape(len(x), -1).sum(1)
    floor = (4e-16 * (np.linalg.norm(x[0]) + np.linalg.norm(bar)) + error) ** 2
    return Distance(result.t, values, float(floor), note)


def solution(
    result: Run, beside: Iterable[Lyapunov | str], own: bool = False
) -> tuple[np.ndarray | None, float, str | None]:
    """An x̄, its error and a note on that. It is checked or searched for where it can be, or else as given."""
    if known := next((e for e in beside if not isinstance(e, str) and e.solution is not None), None):
        return known.solution, known.floor**0.5, known.note
    saved, given = ledger(result).energy, result.problem.solution
    if saved is None and not splitting(result.problem).not_monotone:
        with contextlib.suppress(Exception), progress.shown():
            found = solutions.reference(result, own)
            return found.points["x"], found.error, found.note
        return None, 0.0, None
    doubted = isinstance(saved, str) and "solution= is not one" in saved
    return None if given is None or doubted else np.asarray(given), 0.0, None


def is_negative(energy: Lyapunov) -> bool:
    """Whether V goes below 0 by more than round-off. The floor of a log axis would hide that."""
    return bool((energy.values < -energy.floor - 1e-12 * np.abs(energy.values).max()).any())


def remark(energy: Lyapunov | str) -> str | None:
    """What a table says under a V, or in place of one."""
    return energy if isinstance(energy, str) else energy.note


def column_and_note(result: Run, name: str) -> tuple[np.ndarray, str | None]:
    """A column of a result; or, if it cannot be computed, NaN in its shape and a note."""
    try:
        return getattr(result, name), None
    except Exception as error:
        note = _failed(result, name, error)
    states, parts = result.states, splitting(result.problem).part_shapes
    if name in ("residual", "lam"):
        shape = np.shape(result.t)
    elif name in parts:
        shape = (len(result.t), *parts[name])
    elif parts:
        shape = (len(result.t), sum(map(math.prod, parts.values())))
    else:
        shape = states["z" if "z" in states else "x"].shape
    return np.full(shape, np.nan), note


def column(result: Run, name: str) -> np.ndarray:
    """The same, with the note as a warning."""
    values, note = column_and_note(result, name)
    if note:
        checks.warn(note)
    return values


def records(result: Run) -> Mapping[str, np.ndarray]:
    """What `record=` saved, by name."""
    recorded = {} if result.recorded is None else result.recorded
    return recorded if isinstance(recorded, Mapping) else dict(recorded=recorded)
