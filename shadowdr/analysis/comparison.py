"""A flow and some schemes on one time axis."""

import functools
from collections.abc import Callable, Mapping
from typing import Generic, Literal, TypedDict, TypeVar, Unpack

import diffrax
import numpy as np

from discretizations.continuous_flows import Continuous
from discretizations.driver.scheme_stepper import steps_between
from discretizations.iteration import iterate
from discretizations.memory import ON_THE_FLOW, memory_on
from discretizations.schemes import Scheme
from dynamics.accuracy import ACCURACY
from dynamics.engine import EPS, checks
from dynamics.engine.types import ArrayLike, Number, ScalarLike
from dynamics.flows import Flow
from dynamics.forms.form import form_of
from dynamics.integration import Elapsed, integrate
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, begin, problem_of, require_problem
from dynamics.runs.lyapunov_values import verdict
from dynamics.runs.merging import merging_setups
from dynamics.runs.pacing import Interrupted
from dynamics.runs.recording import RecordFunction
from dynamics.runs.run import Run, step_numbers
from shadowdr.analysis.fallbacks import column_and_note, lyapunov_or_reason, records, remark
from shadowdr.analysis.lineups import Several, chosen_methods
from shadowdr.display.text_tables import Tabular

R = TypeVar("R", bound=Run, covariant=True)

_LOOSE_SIZE = 300  # unknowns; below, the full accuracy takes no longer than compiling does
_LEAST_RTOL = 1e-15
_ACCURACY_OPTIONS = {"accuracy", "rtol", "atol", "solver", "dt"}


class _Common(TypedDict, total=False):
    """What `compare` passes on to every method."""

    tol: ScalarLike | None
    velocity: ArrayLike | None
    progress: bool | None


class Options(_Common, total=False):
    """All that `compare` passes on. The others reach only flows."""

    accuracy: ScalarLike
    rtol: ScalarLike | None
    atol: ScalarLike | None
    solver: diffrax.AbstractSolver | None
    dt: ScalarLike | None
    max_steps: int | None
    jumps: ArrayLike | None
    adjoint: diffrax.AbstractAdjoint | None


class Overlay(Tabular, Generic[R]):
    """The data of a `Comparison`, which is all that figures and files need of it."""

    def __init__(
        self, flow: R | None, runs: dict[str, R], gaps: dict[str, np.ndarray], _notes: tuple[str, ...] = ()
    ):
        self._flow = flow
        self._runs = runs
        self._gaps = gaps
        self._notes = _notes

    @property
    def flow(self) -> R:
        """The flow's result."""
        if self._flow is None:
            raise AttributeError("This comparison was made with flow=False, so it has only its .runs.")
        return self._flow

    @property
    def runs(self) -> dict[str, R]:
        """The other results, by name."""
        return self._runs

    @property
    def gaps(self) -> dict[str, np.ndarray]:
        """For each of `runs`, ‖x_k − x(kh)‖ for as long as the flow ran. Empty with `record=` or no flow."""
        return self._gaps

    @property
    def problem(self) -> Inclusion:
        """The problem that all of them ran on."""
        return next(iter(all_runs(self).values())).problem

    def __getitem__(self, name: str) -> R:
        runs = all_runs(self)
        return runs[checks.one_of(name, runs, "name")]

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        rows = []
        notes = list(self._notes)
        for name, result in all_runs(self).items():
            residual, failure = column_and_note(result, "residual")
            row = dict(method=name, status=str(result.status), steps="", residual=f"{residual[-1]:.3g}")
            if form_of(result.method).indexed:
                row["steps"] = f"{result.stats['steps']:,}"
            if self.gaps:
                row["largest gap"] = f"{self.gaps[name].max():.3g}" if name in self.gaps else ""
            if result.recorded is None:
                energy = lyapunov_or_reason(result)
                row["Lyapunov"] = "none" if isinstance(energy, str) else verdict(energy)
                notes += filter(None, [failure, remark(energy)])
            else:  # two states say nothing of V in between
                ends = {key: values[-1] for key, values in records(result.recorded).items()}
                row |= {f"last {key}": f"{end.item():.3g}" for key, end in ends.items() if end.size == 1}
                notes += filter(None, [failure])
            if "seed" in result.settings:
                notes.append(f"Each random method was run once, with seed={result.settings['seed']}.")
            rows.append(row)
        cells = [list(rows[0]), *([row.get(heading, "") for heading in rows[0]] for row in rows)]
        return self._title(), cells, list(dict.fromkeys(notes))

    def _title(self) -> str:
        if self._flow is None:
            subject = "runs"
            t = max((run.t for run in self.runs.values()), key=lambda t: t[-1])
        else:
            subject = form_of(self._flow.method).title
            t = self._flow.t
        since = f" from t = {t[0]:g}" if t[0] else ""
        return f"{self.problem.name or 'Comparison'}: {subject}{since} up to t = {t[-1]:g}"


def all_runs(overlay: Overlay[R]) -> dict[str, R]:
    """Any flow, under a name that no other run has, and then the others."""
    flow = flow_of(overlay)
    if flow is None:
        return dict(overlay.runs)
    name = flow.method.name
    if name in overlay.runs:
        name = form_of(flow.method).title
    while name in overlay.runs:
        name += " (reference)"
    return {name: flow, **overlay.runs}


def flow_of(overlay: Overlay[R]) -> R | None:
    """Its flow, or None if it was made with flow=False."""
    return overlay._flow


def notes_of(overlay: Overlay[Run]) -> tuple[str, ...]:
    return overlay._notes


@merging_setups()
def compare(
    problem: Inclusion,
    x0: ArrayLike | None = None,
    lam: ScalarLike | None = None,
    t_end: ScalarLike = 40.0,
    *,
    h: ScalarLike | None = None,
    schemes: Several[Method] | None = None,
    flow: Flow | Literal[False] | None = None,
    z0: ArrayLike | None = None,
    x_prev: ArrayLike | None = None,
    t0: ScalarLike = 0.0,
    record: RecordFunction | None = None,
    seed: ScalarLike | None = None,
    **options: Unpack[Options],
) -> Overlay[Run]:
    """Run a flow and some schemes from one start at the time `t0`, up to `t_end`.

    By default these are the shadow flow, DR and shadow DR, with step `h` (1). `lam` defaults to that of the
    given methods, or to 90% of shadow DR's limit, 0.3/L at h = 1, or to 1 if B is set-valued. `schemes`
    lists other schemes or flows to run, or maps labels to them, and `flow` is what their gaps are measured
    from. `tol`, `velocity` and `progress` reach every method. The ODE solver's options, such as `rtol`,
    reach every flow. Without any of those, a flow with hundreds of unknowns is integrated only to the
    accuracy that keeps three digits of each largest gap, and the table says so; and one that is small or far
    from the origin, as accurately as it would be at size 1. The table also tells of a largest gap that
    round-off or the solver's error leaves unsure to two digits.

    A `flow` from `continuous` brings its scheme as the default. Each scheme's memory then starts on that
    flow, unless `x_prev` is given.

    Ctrl-C raises a `KeyboardInterrupt` whose `.result` is the comparison so far.

    `flow=False` runs the schemes alone. `record` is a function of the state, as in `iterate`, which every run
    saves in place of its states. Either way there are no gaps. `seed` reaches every scheme, as in `iterate`.

    On a problem with a third operator the defaults are `DavisYinFlow` and `davis_yin`, and for a
    β-cocoercive C, λ = β: that is 1/L for a gradient. On a list of operators they are `malitsky_tam` and its
    flow, with h = 1/2. Beside a primal-dual flow, or one with an `answer`, the default is its forward step.
    """
    problem = require_problem(problem)
    on_flow = x_prev is ON_THE_FLOW or (x_prev is None and isinstance(flow, Continuous))
    if on_flow:
        x_prev = None
    ready, start = begin(problem, x0, z0, x_prev=x_prev, velocity=options.get("velocity"))
    t0 = float(checks.number(t0, "t0", "non-negative"))
    t_end = float(checks.number(t_end, "t_end", "positive"))
    if t_end <= t0:
        raise ValueError(f"t_end is {t_end:g}, but the runs start at t0={t0:g}; choose a later end.")
    if {"ts", "save_every", "steps"} & set(options):
        raise ValueError("compare chooses the times from t_end, so drop ts=, steps= and save_every=.")
    for name in options:
        checks.one_of(name, Options.__annotations__, "option")
    reference, methods, notes = chosen_methods(ready, lam, h, schemes, flow)
    flows = {name: method for name, method in methods.items() if isinstance(method, Flow)}
    stepped = {name: method for name, method in methods.items() if isinstance(method, Scheme)}
    passed = {name for name, value in options.items() if value is not None}
    for_solver = passed - set(_Common.__annotations__)
    if reference is None and not flows and for_solver:
        raise ValueError(
            f"{min(for_solver)} is for the ODE solver, and with flow=False nothing uses it; drop it."
        )
    if x_prev is not None and any(m and form_of(m).second_order for m in (reference, *flows.values())):
        raise ValueError(
            "x_prev cannot reach a second-order flow; pass velocity=, which reaches schemes too."
        )
    size = next(iter(start.values())).size
    kept = size if record is None else 1
    counts = {name: _steps(s, t0, t_end, kept, options.get("max_steps")) for name, s in stepped.items()}
    common = _Common(
        tol=options.get("tol"), velocity=options.get("velocity"), progress=options.get("progress")
    )
    left_open = record is None and not passed & _ACCURACY_OPTIONS
    runs: dict[str, Run] = {}
    path = None

    def overlay() -> Overlay[Run]:
        ordered = {name: runs[name] for name in methods if name in runs}
        if path is None or record is not None:
            return Overlay(path, ordered, {}, tuple(notes))
        return Overlay(
            path, ordered, {name: gap_from(run, path) for name, run in ordered.items()}, tuple(notes)
        )

    def run_flow(flow: Flow, **chosen: Unpack[Options]) -> Run:
        times = _shared_times(t0, t_end, [runs[name] for name in stepped])
        return integrate(flow, problem, x0, ts=times, z0=z0, t0=t0, record=record, **options | chosen)

    label = None  # of the run that is under way, unless that is the reference
    accuracy = ACCURACY
    try:
        for label, scheme in stepped.items():
            steps = counts[label]
            if on_flow and reference is not None:
                x_prev = memory_on(reference, scheme, problem_of(ready), start, t0)  # type: ignore[assignment]
            runs[label] = iterate(
                scheme, problem, x0, steps, z0=z0, x_prev=x_prev, t0=t0, record=record, seed=seed, **common
            )
        label = None
        if reference is not None:
            if left_open and size >= _LOOSE_SIZE and stepped and not flows and "tol" not in passed:
                path, accuracy = _just_enough(functools.partial(run_flow, reference), runs)
            else:
                path = run_flow(reference)
            if left_open and accuracy == ACCURACY:
                path = _to_scale(path, functools.partial(run_flow, reference))
        for label, other in flows.items():
            runs[label] = run_flow(other)
            if left_open:
                runs[label] = _to_scale(runs[label], functools.partial(run_flow, other))
        if accuracy > ACCURACY:
            notes.append(
                f"The flow was integrated to about {accuracy:.0e} in each entry, which keeps three digits of "
                "each largest gap; pass accuracy= for more."
            )
        elif path is not None and record is None:
            notes += _doubts(runs, path)
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted) and label is None:
            path = stop.result
        elif isinstance(stop, Interrupted) and label is not None:
            runs[label] = stop.result
        elif not runs:
            raise
        raise Interrupted(overlay()) from None
    return overlay()


def _shared_times(t0: float, t_end: float, runs: list[Run]) -> Elapsed:
    """501 even times, and that of each iterate, so that gaps need no interpolation."""
    of_iterates = [step_numbers(run) * form_of(run.method).h for run in runs]
    elapsed = np.concatenate([*of_iterates, np.linspace(0, t_end - t0, 501)])
    order = np.argsort(elapsed)
    apart = np.diff(elapsed[order], prepend=-np.inf) > time_slack(t0, t_end)
    # Of times that differ only by round-off, an iterate's is kept.
    return Elapsed(t0, elapsed[np.minimum.reduceat(order, np.flatnonzero(apart))])


def time_slack(t0: float, t_end: float) -> float:
    """Times that are nearer than this count as one."""
    return 1e-13 * (t_end - t0) + 2 * EPS * t_end


def _to_scale(path: Run, run_flow: Callable[..., Run]) -> Run:
    """The path; or, if it is small or far from the origin, one that is as accurate for its own extent."""
    while path.status in ("finished", "converged") and extent(path) > 0:
        wanted = 1e-4 * ACCURACY * extent(path) + _LEAST_RTOL * np.abs(path.x).max()
        if _step_error(path) <= 100 * wanted:
            break
        path = run_flow(rtol=_LEAST_RTOL, atol=wanted)
    return path


def extent(run: Run) -> float:
    """The most that an entry of x varies along the run."""
    return float(np.ptp(run.x, axis=0).max())


def _step_error(run: Run) -> float:
    """The error that the ODE solver was allowed in one step: 0 for a scheme, and inf for a fixed step."""
    if form_of(run.method).indexed:
        return 0.0
    if run.settings["dt"] is not None:
        return np.inf
    return float(run.settings["atol"] + run.settings["rtol"] * np.abs(run.x).max())


def gap_error(run: Run, path: Run, gap: float) -> float:
    """About how much of the largest `gap` between two runs may be round-off, or the ODE solver's error."""
    error = EPS * np.abs(path.x).max() * np.sqrt(1 + run.stats["steps"])
    for one in (run, path):
        if 1e6 * _step_error(one) > gap:  # or else it is not worth the finer run that finds the error
            error += one.error or 0.0
    return float(error)


def _doubts(runs: Mapping[str, Run], path: Run) -> list[str]:
    """A note on each largest gap that is not sure to two digits."""
    notes = []
    for name, run in runs.items():
        gap = gap_from(run, path).max()
        error = gap_error(run, path, gap)
        if error > 0.01 * gap > 0:
            notes.append(
                f"The gap of {name} is uncertain by about {error:.0e}, through round-off and the ODE "
                "solver's error."
            )
    return notes


def _just_enough(run_flow: Callable[..., Run], runs: Mapping[str, Run]) -> tuple[Run, float]:
    """The flow at an accuracy that keeps three digits of each run's largest gap, and that accuracy."""
    start = next(iter(runs.values())).x[0]

    def needed(gap: float) -> float:
        # The accuracy is for the worst entry, and relative above 1. A typical entry is five times better.
        accuracy = 1e-3 * gap / np.linalg.norm(1 + np.abs(start))
        return float(f"{np.clip(accuracy, ACCURACY, 1e-4):.0e}")

    # A scheme strays from its flow by a part of its longest step. That guess is then checked.
    strides = [_distances(run.x[1:], run.x[:-1]).max(initial=0.0) for run in runs.values()]
    accuracy = needed(min(strides) / 5)
    while True:
        path = run_flow(accuracy=accuracy)
        wanted = needed(min(gap_from(run, path).max() for run in runs.values()))
        if wanted >= accuracy or path.status != "finished":
            return path, accuracy
        accuracy = max(wanted / 2, ACCURACY)


def _steps(scheme: Scheme, t0: Number, t_end: Number, size: int, most: int | None) -> int:
    """How many steps reach `t_end`, if they can be taken and kept."""
    h = form_of(scheme).h
    steps = steps_between(t0, t_end, h)
    if steps < 1:
        span = f"t_end − t0 = {t_end - t0:g}" if t0 else f"t_end={t_end:g}"
        raise ValueError(f"h={h:g} is more than {span}, so no step would be taken; raise t_end.")
    if (t_end - t0) / h > (most or np.inf) + 1:
        raise ValueError(
            f"max_steps limits only the ODE solver, and {scheme.name} would take more steps than that; "
            "lower t_end, or raise max_steps."
        )
    remedy = "choose a smaller t_end or a larger h"
    checks.room_for(float(6 * steps * size), f"A comparison up to t_end={t_end:g}", remedy)
    if h < 16 * EPS * t_end:
        raise ValueError(
            f"h={h:g} is too short for float64 to tell times apart near {t_end:g}; choose a smaller t0."
        )
    return int(steps)


def gap_from(run: Run, path: Run) -> np.ndarray:
    """The distance from the path at each row of the run, for as long as the path has those times."""
    slack = 2 * time_slack(run.t[0], max(path.t[-1], run.t[-1]))
    rows = np.searchsorted((path.t[1:] + path.t[:-1]) / 2, run.t)  # the nearest
    rows = rows[np.abs(path.t[rows] - run.t[: len(rows)]) <= slack]
    return _distances(run.x[: len(rows)], path.x[rows])


def _distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(rows - others).sum(tuple(range(1, rows.ndim))))
