"""A run's V, solution and columns, or a note where they cannot be had.

They are computed after the run has ended, and a failure then must not cost the table, figure or file.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from discretizations import solutions
from discretizations.lyapunov_on_runs import lyapunov
from dynamics.engine import checks
from dynamics.problems.inclusions import problem_of
from dynamics.runs.lyapunov_values import Lyapunov, NoLyapunov
from dynamics.runs.run import Recorded, Run, cause, ledger, saved_times
from shadowdr.analysis.series import Curve, lengths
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


def lyapunov_or_warning(result: Run) -> Lyapunov | str:
    """As `lyapunov_or_reason`, for a file, which has no place to tell of a failure."""
    energy = lyapunov_or_reason(result)
    if isinstance(energy, Failure):
        checks.warn(energy)
    return energy


def energy_curves(
    runs: Mapping[str, Run], energies: Mapping[str, Lyapunov | str], one_problem: bool
) -> dict[str, Curve]:
    """Each run's V; or else ‖x − x̄‖², of which nothing is claimed. A run with no x̄ either is left out.

    Runs that are all on `one_problem` share their x̄.
    """
    beside = energies.values() if one_problem else []
    curves = {}
    for label, run in runs.items():
        energy = energies[label]
        if isinstance(energy, Lyapunov):
            curve = Curve(energy.t, energy.values, energy.floor, energy.note)
        elif found := distance(run, column_and_note(run, "x")[0], beside):
            with np.errstate(over="ignore"):
                curve = found._replace(values=found.values**2, floor=found.floor**2)
        else:
            continue
        curves[label] = curve._replace(doubt="x̄'s error" if curve.doubt else None)
    return curves


def distance(result: Run, x: np.ndarray, beside: Iterable[Lyapunov | str], own: bool = False) -> Curve | None:
    """The distance of each row of x from the x̄ that `solution` finds; None if it finds none."""
    bar, error, note = solution(result, beside, own)
    if bar is None:
        return None
    round_off = 4e-16 * float(np.linalg.norm(x[0]) + np.linalg.norm(bar))
    doubt = "residual of the solution" if note else None
    return Curve(saved_times(result), lengths(x - bar), round_off + error, doubt)


def solution(
    result: Run, beside: Iterable[Lyapunov | str], own: bool = False
) -> tuple[np.ndarray | None, float, str | None]:
    """A solution x̄ of the run's problem or None, its error, and a note on that error.

    It is that of a V `beside` the run, which must be on the same problem. Or else it is checked or searched
    for, with `own` from this run's end. Where that cannot be done, it is as the user gave it.
    """
    for energy in beside:
        if isinstance(energy, Lyapunov) and energy.solution is not None:
            return energy.solution, energy.floor**0.5, energy.note
    saved = ledger(result).energy
    if saved is None and not problem_of(result.problem).not_monotone:
        try:
            with progress.shown():
                found = solutions.reference(result, own)
        except Exception:
            return None, 0.0, None
        return found.points["x"], found.error, found.note
    if result.problem.solution is None or "solution= is not one" in str(saved):
        return None, 0.0, None
    return np.asarray(result.problem.solution), 0.0, None


def remark(energy: Lyapunov | str) -> str | None:
    """What a table says under a V, or in place of one."""
    return energy if isinstance(energy, str) else energy.note


def column_and_note(result: Run, name: str) -> tuple[np.ndarray, str | None]:
    """A column of a result; or, if it cannot be computed, NaN in its shape and a note."""
    try:
        return getattr(result, name), None
    except Exception as error:
        note = _failed(result, name, error)
    parts = problem_of(result.problem).part_shapes
    shape: tuple[int, ...]
    if name in ("residual", "lam"):
        shape = ()
    elif name in parts:
        shape = parts[name]
    elif parts:
        shape = (sum(map(math.prod, parts.values())),)
    else:
        shape = result.states.get("z", result.states.get("x", result.t)).shape[1:]
    return np.full((len(result.t), *shape), np.nan), note


def column(result: Run, name: str) -> np.ndarray:
    """A column of a result; or, if it cannot be computed, NaN in its shape, with a warning."""
    values, note = column_and_note(result, name)
    if note:
        checks.warn(note)
    return values


def records(recorded: Recorded | None) -> Mapping[str, np.ndarray]:
    """What `record=` saved, by name."""
    if recorded is None:
        return {}
    if isinstance(recorded, Mapping):
        return recorded
    return dict(recorded=recorded)


def require_one_run(result: Run, remedy: str) -> None:
    """Refuse a batch of runs, which no file or figure can hold."""
    if np.ndim(result.t) != 1:
        raise ValueError(f"This result holds a batch of runs from jax.vmap; {remedy}.")
