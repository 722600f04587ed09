"""Quantities that tell how near a run is to a solution, at each saved row or at the running mean."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from discretizations import reruns, solutions
from discretizations.reruns import Unavailable
from dynamics.engine import EPS, Points, foreign
from dynamics.engine.rows import map_rows, take
from dynamics.engine.types import ArrayLike
from dynamics.problems import objectives
from dynamics.problems.inclusions import splitting
from dynamics.problems.objectives import Value
from dynamics.runs.energies import NoLyapunov
from dynamics.runs.recording import WAY_OUT, Recorder
from dynamics.runs.run import COLUMNS, Run, binding_of, ledger, saved_times
from dynamics.runs.states import State
from shadowdr.analysis import fallbacks
from shadowdr.analysis.stand_ins import SavedProblem

Quantity = str | Callable[[State], ArrayLike]
LABELS = dict(
    objective_gap="objective gap",
    duality_gap="duality gap",
    distance="distance to a solution",
    residual="residual",
    V="Lyapunov quantity $V$",
)
_BY_HAND = "Pass a function of the state as quantity instead."


class Measured(NamedTuple):
    values: np.ndarray
    floor: float = 0.0  # below it, values mean nothing
    doubt: str | None = None  # what sets the floor, if round-off does not
    projected: bool = False  # whether points were moved into the constraint set


def measure(
    run: Run, quantity: Quantity, ergodic: bool, optimum: float | None, beside: Iterable[Run]
) -> Measured:
    """The runs `beside` it are on the same problem, and may know its solution."""
    if np.ndim(run.t) != 1:
        raise ValueError("This result holds a batch of runs from jax.vmap; plot its arrays with matplotlib.")
    records = fallbacks.records(run)
    if isinstance(quantity, str) and quantity in records and not (ergodic and quantity in LABELS):
        return _recorded(records[quantity], quantity, ergodic)
    if isinstance(quantity, str) and quantity not in LABELS:
        raise Unavailable(f"{run.method.name} has no record of {quantity!r}; run it with that in record=.")
    if run.recorded is not None and not ergodic:
        raise Unavailable(
            f"{run.method.name} ran with record=, so it has only its end states. Plot what it recorded "
            f"({', '.join(map(repr, records))}), or run it without record=."
        )
    if not isinstance(quantity, str):
        return _signed(_of_states(run, quantity, ergodic))
    if quantity == "V":
        return _energy(run, ergodic)
    if quantity == "residual":
        if ergodic and not run.problem.B.single_valued:
            raise Unavailable(
                "The residual of a mean needs B there, and B is set-valued or was not saved. Plot another "
                "quantity, or drop ergodic."
            )
        values = _of_states(run, lambda s: s.residual, True) if ergodic else fallbacks.column(run, "residual")
        return Measured(
            values, 4e-16 * _size(fallbacks.column(run, "x")[0]) / fallbacks.column(run, "lam")[0]
        )
    x = reruns.means(run) if ergodic else fallbacks.column(run, "x")
    if quantity == "distance":
        return _distance(run, x, beside)
    if isinstance(run.problem, SavedProblem):
        raise Unavailable(
            f"The {LABELS[quantity]} needs the problem's operators, which a file does not hold. {_BY_HAND}"
        )
    return _duality_gap(run, x) if quantity == "duality_gap" else _objective_gap(run, x, optimum)


def blurred(run: Run) -> np.ndarray:
    """The rows whose residual is so small that round-off, or the ODE solver's error, could account for it."""
    if run.recorded is not None:
        return np.zeros(len(saved_times(run)), bool)
    controlled = run.settings if run.settings.get("dt") is None else {}
    atol, rtol = controlled.get("atol", 0.0), max(controlled.get("rtol", 0.0), 1e-14)
    x = fallbacks.column(run, "x").reshape(len(run.t), -1)
    error = atol * x.shape[1] ** 0.5 + rtol * np.linalg.norm(x, axis=1)
    return fallbacks.column(run, "residual") * fallbacks.column(run, "lam") < error


def _size(x: np.ndarray) -> float:
    return float(np.linalg.norm(x))


def _signed(values: np.ndarray, floor: float = 0.0) -> Measured:
    """A quantity that dips a little below 0 is wrong by that much, which then is its floor."""
    finite = values[np.isfinite(values)]
    dip, top = -finite.min(initial=0.0), finite.max(initial=0.0)
    if dip <= floor or dip > 1e-3 * top:
        return Measured(values, floor)
    return Measured(values, dip, f"values go down to {-dip:.1e}" if dip > 1e-12 * top else None)


def _recorded(values: np.ndarray, name: str, ergodic: bool) -> Measured:
    if ergodic:
        raise Unavailable(
            f"The record {name!r} holds values at the iterates, which do not give its value at their mean. "
            "Pass the function itself as quantity."
        )
    if values[0].size != 1:
        raise Unavailable(f"The record {name!r} has shape {values[0].shape} at each time; record one number.")
    return _signed(np.asarray(values, float).ravel())


def _of_states(run: Run, function: Callable[[State], ArrayLike], ergodic: bool) -> np.ndarray:
    t, held, binding = saved_times(run), run.states, binding_of(run)
    if ergodic:
        held = dict(x=reruns.means(run))
        if run.recorded is None:
            held["lam"] = fallbacks.column(run, "lam")
    elif isinstance(run.problem, SavedProblem):
        held = held | {name: getattr(run, name) for name in COLUMNS}

    def read(t: Array, held: Points) -> ArrayLike:
        return function(binding.state(held, t))

    way_out = WAY_OUT
    if ergodic and not run.problem.B.single_valued:
        way_out = "Without a B to evaluate, the state of a mean has only s.x, s.u, s.v and s.t"
    first = jax.device_put(take(held, 0))
    staged = foreign.traced(read, "quantity", foreign.SCALAR, first, returns=(), way_out=way_out)
    with foreign.host_errors():
        return np.asarray(map_rows(_at_row, (staged,), (t, held)), float)


def _at_row(function: Recorder, saved: tuple[Array, Points]) -> Array | Points:
    return function(*saved)


def _energy(run: Run, ergodic: bool) -> Measured:
    if ergodic:
        raise Unavailable("V belongs to a method's own states, and not to their mean; drop ergodic.")
    energy = fallbacks.lyapunov_or_reason(run)
    if isinstance(energy, str):
        raise Unavailable(energy)
    measured = _signed(energy.values, energy.floor)
    return measured._replace(doubt="error of the solution") if energy.note else measured


def _distance(run: Run, x: np.ndarray, beside: Iterable[Run]) -> Measured:
    saved = [energy for other in (run, *beside) if (energy := ledger(other).energy) is not None]
    bar, error, note = fallbacks.solution(run, saved, own=True)
    if bar is None:
        raise Unavailable(
            f"No solution is known for {run.method.name} to measure from; give the problem its solution=, "
            'or plot the "residual".'
        )
    values = np.linalg.norm((x - bar).reshape(len(x), -1), axis=1)
    return Measured(values, 4e-16 * (_size(x[0]) + _size(bar)) + error, note and "residual of the solution")


def _values(run: Run, function: Callable[..., Value], x: np.ndarray, what: str) -> Value:
    try:
        with foreign.host_errors():
            found = map_rows(function, (splitting(run.problem),), x)
    except TypeError as error:
        reason = str(error).partition(", so")[0].rstrip(".")
        raise Unavailable(f"The problem has no {what}: {reason}. {_BY_HAND}") from error
    if not np.isfinite(found.total).any():
        raise Unavailable(
            f"The {what} is infinite all along {run.method.name}, as a constraint is never met. {_BY_HAND}"
        )
    return found


def _projected(found: Value, x: np.ndarray) -> bool:
    """The start does not count, and nor does round-off."""
    return bool(np.any(found.moved[1:] > 1e-9 * np.linalg.norm(x.reshape(len(x), -1), axis=1)[1:]))


def _round_off(found: Value) -> float:
    best = np.where(np.isfinite(found.total), found.total, np.inf).argmin()
    return 8 * EPS * float(found.size[best])


def _duality_gap(run: Run, x: np.ndarray) -> Measured:
    if not splitting(run.problem).part_shapes:
        raise Unavailable('"duality_gap" is for a Saddle or a MatrixGame; here, plot the "objective_gap".')
    found = _values(run, objectives.duality_gap, x, "duality gap")
    return _signed(np.asarray(found.total), _round_off(found))._replace(projected=_projected(found, x))


def _objective_gap(run: Run, x: np.ndarray, optimum: float | None) -> Measured:
    found = _values(run, objectives.objective, x, "objective")
    optimum, error = _optimum(run) if optimum is None else (optimum, 0.0)
    values, floor = np.asarray(found.total) - optimum, _round_off(found)
    # No value can be below the true optimum, so one that is shows how wrong this one is.
    error = max(error, -values[np.isfinite(values)].min())
    doubt = f"optimal value uncertain by {error:.0e}" if error > 100 * floor else None
    return Measured(values, max(floor, error), doubt, _projected(found, x))


def _optimum(run: Run) -> tuple[float, float]:
    """The objective at a solution, and an estimate of how far that may be above the least value."""
    remedy = "Pass the optimal value as optimum=."
    if name := splitting(run.problem).not_monotone:
        raise Unavailable(f"{name} is not monotone, so a solution need not be a minimum. {remedy}")
    try:
        bar = solutions.reference(run)
    except NoLyapunov as reason:
        cause = str(reason).partition(", and V")[0].rstrip(".")
        raise Unavailable(f"{cause}. {remedy}") from None
    x = np.asarray(bar.points["x"])
    optimum = float(_values(run, objectives.objective, x[None], "objective").total[0])
    # By convexity the excess is at most a subgradient's length times the distance to a solution. The way
    # from the start stands in for that distance.
    return optimum, 0.0 if bar.note is None else bar.error / float(run.lam[-1]) * _size(run.x[0] - x)
