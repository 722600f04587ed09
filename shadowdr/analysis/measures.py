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
from dynamics.problems.inclusions import problem_of
from dynamics.problems.objectives import Value
from dynamics.runs.lyapunov_values import NoLyapunov
from dynamics.runs.recording import WAY_OUT
from dynamics.runs.run import COLUMNS, Run, Used, binding_of, by_part, ledger, saved_times
from dynamics.runs.states import State, named_state
from dynamics.runs.steppers import Recorder
from shadowdr.analysis import fallbacks
from shadowdr.analysis.fallbacks import column
from shadowdr.analysis.series import finite, lengths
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
    """A quantity at each saved row of a run, and what a reader must be told of it."""

    values: np.ndarray
    floor: float = 0.0  # below it, values mean nothing
    doubt: str | None = None  # what sets the floor, if round-off does not
    projected: bool = False  # whether points were moved into the constraint set


def measure(
    run: Run, quantity: Quantity, ergodic: bool, optimum: float | None, beside: Iterable[Run]
) -> Measured:
    """A quantity along a run, as `plots.curve` describes it.

    The runs `beside` it are on the same problem, and may know its solution.
    """
    fallbacks.require_one_run(run, "plot its arrays with matplotlib")
    records = fallbacks.records(run.recorded)
    if isinstance(quantity, str):
        if quantity in records and not (ergodic and quantity in LABELS):
            return _recorded(records[quantity], quantity, ergodic)
        if quantity not in LABELS:
            raise Unavailable(
                f"{run.method.name} has no record of {quantity!r}; run it with that in record=."
            )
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
        return _residual(run, ergodic)
    if ergodic:
        x = reruns.means(run)
    else:
        x = column(run, "x")
    if quantity == "distance":
        return _distance(run, x, beside)
    if isinstance(run.problem, SavedProblem):
        raise Unavailable(
            f"The {LABELS[quantity]} needs the problem's operators, which a file does not hold. {_BY_HAND}"
        )
    if quantity == "duality_gap":
        return _duality_gap(run, x)
    return _objective_gap(run, x, optimum)


def within_noise(run: Run) -> np.ndarray | bool:
    """Whether each row's residual is so small that round-off, or the ODE solver's error, could explain it."""
    if run.recorded is not None:
        return False
    x = column(run, "x")

    def noise(settings: Used) -> np.ndarray:
        error = 1e-14 * lengths(x)
        if "rtol" in settings and settings.get("dt") is None:
            error += settings["rtol"] * lengths(x) + settings["atol"] * x[0].size ** 0.5
        return error

    return column(run, "residual") * column(run, "lam") < by_part(run, noise)


def _signed(values: np.ndarray, floor: float = 0.0) -> Measured:
    """A quantity with its floor. One that dips a little below 0 is wrong by that much, which raises it."""
    dip = -finite(values).min(initial=0.0)
    top = finite(values).max(initial=0.0)
    if not floor < dip <= 1e-3 * top:
        return Measured(values, floor)
    if dip > 1e-12 * top:
        return Measured(values, dip, f"values go down to {-dip:.1e}")
    return Measured(values, dip)


def _residual(run: Run, ergodic: bool) -> Measured:
    if not ergodic:
        values = column(run, "residual")
    elif problem_of(run.problem).is_list:
        raise Unavailable("On a list of operators, a mean has no residual; drop ergodic.")
    elif run.problem.B.single_valued:
        values = _of_states(run, lambda s: s.residual, ergodic)
    else:
        raise Unavailable(
            "The residual of a mean needs B there, and B is set-valued or was not saved. Plot another "
            "quantity, or drop ergodic."
        )
    return Measured(values, 4e-16 * np.linalg.norm(column(run, "x")[0]) / column(run, "lam")[0])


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
    """A user's function of the state, at each row or at each running mean."""
    held = run.states
    way_out = WAY_OUT
    if ergodic:
        held = dict(x=reruns.means(run))
        if run.recorded is None:
            held["lam"] = column(run, "lam")
        if not run.problem.B.single_valued:
            way_out = "Without a B to evaluate, the state of a mean has only s.x, s.u, s.v and s.t"
    elif isinstance(run.problem, SavedProblem):
        held = held | {name: getattr(run, name) for name in COLUMNS}

    def read(t: Array, held: Points) -> ArrayLike:
        binding = binding_of(run)
        if ergodic:  # a mean is x itself, and has none of the points from which a method tells its answer
            return function(named_state(binding.form, binding.problem, held, t))
        return function(binding.state(held, t))

    first = jax.device_put(take(held, 0))
    staged = foreign.traced(read, "quantity", foreign.SCALAR, first, returns=(), way_out=way_out)
    with foreign.host_errors():
        return np.asarray(map_rows(_at_row, (staged,), (saved_times(run), held)), float)


def _at_row(function: Recorder, saved: tuple[Array, Points]) -> Array | Points:
    return function(*saved)


def _energy(run: Run, ergodic: bool) -> Measured:
    if ergodic:
        raise Unavailable("V belongs to a method's own states, and not to their mean; drop ergodic.")
    energy = fallbacks.lyapunov_or_reason(run)
    if isinstance(energy, str):
        raise Unavailable(energy)
    measured = _signed(energy.values, energy.floor)
    if energy.note:
        return measured._replace(doubt="error of the solution")
    return measured


def _distance(run: Run, x: np.ndarray, beside: Iterable[Run]) -> Measured:
    saved = filter(None, [ledger(other).energy for other in (run, *beside)])
    found = fallbacks.distance(run, x, saved, own=True)
    if found is None:
        raise Unavailable(
            f"No solution is known for {run.method.name} to measure from; give the problem its solution=, "
            'or plot the "residual".'
        )
    return Measured(found.values, found.floor, found.doubt)


def _evaluated(run: Run, function: Callable[..., Value], x: np.ndarray, what: str) -> Measured:
    """The objective or the duality gap at each row of x."""
    try:
        with foreign.host_errors():
            found = map_rows(function, (problem_of(run.problem),), x)
    except TypeError as error:
        reason = str(error).partition(", so")[0].rstrip(".")
        raise Unavailable(f"The problem has no {what}: {reason}. {_BY_HAND}") from error
    values = np.asarray(found.total)
    if not finite(values).size:
        raise Unavailable(
            f"The {what} is infinite all along {run.method.name}, as a constraint is never met. {_BY_HAND}"
        )
    round_off = 8 * EPS * float(found.size[np.isfinite(values)][finite(values).argmin()])
    moved = found.moved > 1e-9 * lengths(x)
    return Measured(values, round_off, projected=bool(moved[1:].any()))  # the start does not count


def _duality_gap(run: Run, x: np.ndarray) -> Measured:
    if not problem_of(run.problem).part_shapes:
        raise Unavailable('"duality_gap" is for a Saddle or a MatrixGame; here, plot the "objective_gap".')
    gap = _evaluated(run, objectives.duality_gap, x, "duality gap")
    return _signed(gap.values, gap.floor)._replace(projected=gap.projected)


def _objective_gap(run: Run, x: np.ndarray, optimum: float | None) -> Measured:
    objective = _evaluated(run, objectives.objective, x, "objective")
    error = 0.0
    if optimum is None:
        optimum, error = _optimum(run)
    values = objective.values - optimum
    # No value can be below the true optimum, so one that is shows how wrong this one is.
    error = max(error, -finite(values).min())
    doubt = None
    if error > 100 * objective.floor:
        doubt = f"optimal value uncertain by {error:.0e}"
    return Measured(values, max(objective.floor, error), doubt, objective.projected)


def _optimum(run: Run) -> tuple[float, float]:
    """The objective at a solution, and an estimate of how far that may be above the least value."""
    remedy = "Pass the optimal value as optimum=."
    if name := problem_of(run.problem).not_monotone:
        raise Unavailable(f"{name} is not monotone, so a solution need not be a minimum. {remedy}")
    try:
        bar = solutions.reference(run)
    except NoLyapunov as reason:
        cause = str(reason).partition(", and V")[0].rstrip(".")
        raise Unavailable(f"{cause}. {remedy}") from None
    x = np.asarray(bar.points["x"])
    optimum = _evaluated(run, objectives.objective, x[None], "objective").values[0]
    if bar.note is None:
        return optimum, 0.0
    # By convexity the excess is at most a subgradient's length times the distance to a solution. The way
    # from the start stands in for that distance.
    return optimum, bar.error / run.lam[-1] * np.linalg.norm(run.x[0] - x)
