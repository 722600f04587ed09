"""A flow and some schemes on one time axis."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, Literal, TypeAlias, TypedDict, TypeVar, Unpack

import diffrax
import numpy as np

from discretizations.iteration import iterate
from discretizations.methods import davis_yin, douglas_rachford, shadow_dr
from discretizations.schemes import Scheme
from dynamics.accuracy import ACCURACY
from dynamics.engine import EPS, checks
from dynamics.engine.types import ArrayLike, Number, ScalarLike
from dynamics.flows import DavisYinFlow, Flow, ShadowFlow
from dynamics.integration import integrate
from dynamics.method import Method
from dynamics.operators.counted import known_steepness
from dynamics.problems.inclusions import Inclusion, begin, require_problem, splitting
from dynamics.runs.energies import verdict
from dynamics.runs.recording import Record
from dynamics.runs.run import Run, saved_times
from dynamics.runs.specs import AnyMethod, spec
from shadowdr.analysis.fallbacks import column_and_note, lyapunov_or_reason, records, remark
from shadowdr.display.tables import Tabular

T = TypeVar("T")
R = TypeVar("R", bound=Run, covariant=True)
Several: TypeAlias = T | Iterable[T] | Mapping[str, T] | Mapping[int, T] | Mapping[float, T]

_LOOSE_SIZE = 300  # unknowns; below, the full accuracy takes no longer than compiling does
_ACCURACY_OPTIONS = {"accuracy", "rtol", "atol", "solver", "dt"}


class Options(TypedDict, total=False):
    """What `compare` passes on: the first three to every method, and the rest to flows."""

    tol: ScalarLike | None
    velocity: ArrayLike | None
    progress: bool | None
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
        self._flow, self._runs, self._gaps, self._notes = flow, runs, gaps, _notes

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
        runs, rows, notes = all_runs(self), [], list(self._notes)
        for name, result in runs.items():
            residual, failure = column_and_note(result, "residual")
            steps = f"{result.stats['steps']:,}" if spec(result.method).indexed else ""
            row = dict(method=name, status=str(result.status), steps=steps, residual=f"{residual[-1]:.3g}")
            if self.gaps:
                row["largest gap"] = f"{self.gaps[name].max():.3g}" if name in self.gaps else ""
            if result.recorded is None:
                energy = lyapunov_or_reason(result)
                row["Lyapunov"] = "none" if isinstance(energy, str) else verdict(energy)
                notes += filter(None, [failure, remark(energy)])
            else:  # two states say nothing of V in between
                ends = {key: values[-1] for key, values in records(result).items()}
                row |= {f"last {key}": f"{end.item():.3g}" for key, end in ends.items() if end.size == 1}
                notes += filter(None, [failure])
            rows.append(row)
        cells = [list(rows[0]), *([row.get(heading, "") for heading in rows[0]] for row in rows)]
        return self._title(), cells, list(dict.fromkeys(notes))

    def _title(self) -> str:
        if self._flow is None:
            subject, t = "runs", max((run.t for run in self.runs.values()), key=lambda t: t[-1])
        else:
            subject, t = spec(self._flow.method).title, self._flow.t
        since = f" from t = {t[0]:g}" if t[0] else ""
        return f"{self.problem.name or 'Comparison'}: {subject}{since} up to t = {t[-1]:g}"


def all_runs(overlay: Overlay[R]) -> dict[str, R]:
    """Any flow, under a name that no other run has, and then the others."""
    if (flow := flow_of(overlay)) is None:
        return dict(overlay.runs)
    name = flow.method.name
    if name in overlay.runs:
        name = spec(flow.method).title
    while name in overlay.runs:
        name += " (reference)"
    return {name: flow, **overlay.runs}


def flow_of(overlay: Overlay[R]) -> R | None:
    return overlay._flow


def notes_of(overlay: Overlay[Run]) -> tuple[str, ...]:
    return overlay._notes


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
    record: Record | None = None,
    **options: Unpack[Options],
) -> Overlay[Run]:
    """Run a flow and some schemes from one start at the time `t0`, up to `t_end`.

    By default these are the shadow flow, DR and shadow DR, with step `h` (1). `lam` defaults to that of the
    given methods, or to 90% of shadow DR's limit, 0.3/L at h = 1, or to 1 if B is set-valued. `schemes`
    lists other schemes or flows to run, or maps labels to them, and `flow` is what their gaps are measured
    from. `tol`, `velocity` and `progress` reach every method. The ODE solver's options, such as `rtol`,
    reach every flow. Without any of those, a flow with hundreds of unknowns is integrated only to the
    accuracy that keeps three digits of each largest gap, and the table says so.

    `flow=False` runs the schemes alone. `record` is a function of the state, as in `iterate`, which every run
    saves in place of its states. Either way there are no gaps.

    On a problem with a third operator the defaults are `DavisYinFlow` and `davis_yin`, and for a
    β-cocoercive C, λ = β: that is 1/L for a gradient.
    """
    problem = require_problem(problem)
    ready, start = begin(problem, x0, z0, x_prev=x_prev)
    t_end, notes = checks.number(t_end, "t_end", "positive"), []
    t0 = checks.number(t0, "t0", "non-negative")
    if t_end <= t0:
        raise ValueError(f"t_end is {t_end:g}, but the runs start at t0={t0:g}; choose a later end.")
    if schemes is not None and h is not None:
        raise ValueError("h is for the default schemes, and those in schemes= have their own; drop h.")
    if {"ts", "save_every", "steps"} & set(options):
        raise ValueError("compare chooses the times from t_end, so drop ts=, steps= and save_every=.")
    for name in options:
        checks.one_of(name, Options.__annotations__, "option")
    h = checks.number(1.0 if h is None else h, "h", "positive")
    methods = {} if schemes is None else read_schemes(schemes)
    if flow is False:
        _require_use(methods, schemes is None, options)
    elif flow is not None:
        checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3), or False for none")
    given = [method for method in (flow, *methods.values()) if isinstance(method, Method)]
    if lam is not None and flow is not None and schemes is not None:
        steps = [m.parameters.get("lam", lam) for m in given]
        if any(not isinstance(s, float) or s != lam for s in steps) or _given_step(given, ready) is None:
            raise ValueError(
                "lam is for the default methods, and flow= and schemes= have their own; drop lam."
            )
    if x_prev is not None and any(isinstance(m, Flow) and spec(m).second_order for m in given):
        raise ValueError(
            "x_prev cannot reach a second-order flow; pass velocity=, which reaches schemes too."
        )
    if flow is None or schemes is None:
        lam = (_given_step(given, ready) or safe_step(ready, h)) if lam is None else lam
        flow = default_flow(ready, lam) if flow is None else flow
        if schemes is None and ready.C is not None:
            methods = {"Davis–Yin": davis_yin(lam, h)}
        elif schemes is None and ready.B.single_valued:
            methods = {"DR": douglas_rachford(lam, h), "shadow DR": shadow_dr(lam, h)}
        elif schemes is None:
            methods = {"DR": douglas_rachford(lam, h)}
            notes.append("Shadow DR is left out: it evaluates B, which is set-valued here.")

    stepped = {name: m for name, m in methods.items() if isinstance(m, Scheme)}
    size = next(iter(start.values())).size
    kept = size if record is None else 1
    counts = {name: _steps(s, t0, t_end, kept, options.get("max_steps")) for name, s in stepped.items()}
    tol, velocity, progress = options.get("tol"), options.get("velocity"), options.get("progress")
    run = functools.partial(iterate, z0=z0, x_prev=x_prev, tol=tol, velocity=velocity, progress=progress)
    runs = {
        name: run(scheme, problem, x0, counts[name], t0=t0, record=record) for name, scheme in stepped.items()
    }
    # Every iterate's time is saved, so that gaps need no interpolation.
    times = np.sort(np.concatenate([np.linspace(t0, t_end, 501), *map(saved_times, runs.values())]))
    times = times[np.diff(times, prepend=-1.0) > 1e-13 * t_end]
    flowing = functools.partial(integrate, problem=problem, x0=x0, ts=times, z0=z0, t0=t0, record=record)
    left_open = not {name for name, value in options.items() if value is not None} & _ACCURACY_OPTIONS
    for_gaps = 0 < len(stepped) == len(methods) and tol is None and record is None
    if flow is False:
        path = None
    elif left_open and size >= _LOOSE_SIZE and for_gaps:
        path, accuracy = _just_enough(
            lambda accuracy: flowing(flow, **options | {"accuracy": accuracy}), runs
        )
        if accuracy > ACCURACY:
            notes.append(
                f"The flow was integrated to about {accuracy:.0e} in each entry, which keeps three digits of "
                "each largest gap; pass accuracy= for more."
            )
    else:
        path = flowing(flow, **options)
    for name, method in methods.items():
        if isinstance(method, Flow):
            runs[name] = flowing(method, **options)
    runs = {name: runs[name] for name in methods}
    gaps = (
        {}
        if path is None or record is not None
        else {name: gap_from(run, path) for name, run in runs.items()}
    )
    return Overlay(path, runs, gaps, tuple(notes))


def _require_use(methods: Mapping[str, Method], defaults: bool, options: Options) -> None:
    """Without a flow, there must be something else to run, and no option that nothing would read."""
    if not (methods or defaults):
        raise ValueError("schemes is empty and flow is False, so there is nothing to run; list a scheme.")
    given = {name for name, value in options.items() if value is not None} - {"tol", "velocity", "progress"}
    if given and not any(isinstance(method, Flow) for method in methods.values()):
        raise ValueError(f"{min(given)} is for the ODE solver, and with flow=False nothing uses it; drop it.")


def _just_enough(flow_at: Callable[[float], Run], runs: Mapping[str, Run]) -> tuple[Run, float]:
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
        path = flow_at(accuracy)
        wanted = needed(min(gap_from(run, path).max() for run in runs.values()))
        if wanted >= accuracy or path.status != "finished":
            return path, accuracy
        accuracy = max(wanted / 2, ACCURACY)


def _steps(scheme: Scheme, t0: Number, t_end: Number, size: int, most: int | None) -> int:
    """How many steps reach `t_end`, if they can be taken and kept."""
    h = spec(scheme).h
    steps = ((t_end - t0) * (1 + 1e-12) + 2 * EPS * t0) / h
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
    return int(steps)


def default_flow(problem: Inclusion, lam: ScalarLike) -> Flow:
    return ShadowFlow(lam) if problem.C is None else DavisYinFlow(lam)


def safe_step(problem: Inclusion, h: Number = 1.0) -> float:
    """90% of shadow DR's limit on λ, or with a C half of Davis–Yin's; 1 if there is no limit."""
    if problem.C is not None:
        if (steep := known_steepness(problem.C)) is None:
            raise ValueError(
                f"lam has no safe default, as C = {problem.C} is not known to be cocoercive. Pass lam; or "
                "give a Custom C its lipschitz=, with value= if it is a gradient, or else with mu=."
            )
        return float(f"{(2 - h if 1 < h < 2 else 1) / steep:.3g}") if steep else 1.0
    L = problem.B.lipschitz
    if not problem.B.single_valued or L == 0:
        return 1.0
    if L is None:
        raise ValueError(
            "lam has no safe default, as B has no known Lipschitz constant; pass lam, or lipschitz=."
        )
    return float(f"{0.9 * ((2 - h) / (2 + h) if 1 < h < 2 else 1 / 3) / L:.3g}")


def _given_step(methods: list[Method], problem: Inclusion) -> ScalarLike | None:
    for method in methods:
        fitted = spec(method).fitted(splitting(problem))
        if {"lam", "tau"} & set(fitted.method.parameters):
            return fitted.scale
    return None


def read_schemes(schemes: Several[Method]) -> dict[str, Method]:
    schemes = [schemes] if isinstance(schemes, Method) else schemes
    checks.instance(schemes, Iterable, "schemes", "a list of schemes")
    methods = list(schemes.values() if isinstance(schemes, Mapping) else schemes)
    for one in methods:
        checks.instance(one, Method, "Each of schemes", "a scheme or a flow, such as methods.shadow_dr(0.3)")
    return labelled(schemes, methods, methods)


def labelled(given: Several[T], items: list[T], methods: Sequence[AnyMethod]) -> dict[str, T]:
    """The items under the keys of `given`, or else under the shortest names that tell them apart."""
    if isinstance(given, Mapping):
        labels = [str(key) for key in given]
    else:
        names = [method.name for method in methods]
        labels = [m.name if names.count(m.name) == 1 else spec(m).title for m in methods]
    unique = [label if labels.count(label) == 1 else f"{label} #{i + 1}" for i, label in enumerate(labels)]
    return dict(zip(unique, items, strict=True))


def gap_from(run: Run, path: Run) -> np.ndarray:
    """The distance from the path at each row of the run, for as long as the path has those times."""
    slack = 2e-13 * max(path.t[-1], run.t[-1])
    rows = np.searchsorted(path.t, run.t - slack)
    rows = rows[rows < len(path.t)]
    rows = rows[np.abs(path.t[rows] - run.t[: len(rows)]) <= slack]
    return _distances(run.x[: len(rows)], path.x[rows])


def _distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(rows - others).sum(tuple(range(1, rows.ndim))))
