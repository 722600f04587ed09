"""A flow and some schemes on one time axis."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations.iteration import iterate
from discretizations.methods import douglas_rachford, shadow_dr
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.flows import Flow, ShadowFlow
from dynamics.integration import integrate
from dynamics.methods import Method
from dynamics.problems.inclusions import require_problem
from dynamics.runs.results import Run
from shadowdr import tables
from shadowdr.salvage import column_and_note, lyapunov_or_reason

_FOR_ALL = ["tol", "velocity", "progress"]
_FOR_FLOWS = ["rtol", "atol", "solver", "dt", "max_steps", "jumps", "adjoint"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Index it by name for a result, as in `comparison["shadow DR"]`.

    - `flow`: the flow's result. `runs`: the others, by name.
    - `gaps`: for each of `runs`, ‖x_k − x(kh)‖ at its rows, for as long as the flow ran.
    """

    flow: Run
    runs: dict[str, Run]
    gaps: dict[str, np.ndarray]
    _notes: tuple[str, ...] = ()

    @property
    def problem(self) -> Any:
        """The problem that all of them ran on."""
        return self.flow.problem

    @property
    def _results(self) -> dict[str, Run]:
        name = self.flow.method.name
        if name in self.runs:
            name = self.flow.method._title
        while name in self.runs:
            name += " (reference)"
        return {name: self.flow, **self.runs}

    def __getitem__(self, name: str) -> Run:
        return self._results[checks.one_of(name, self._results, "name")]

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        rows, notes = (
            [["method", "status", "steps", "residual", "largest gap", "Lyapunov"]],
            list(self._notes),
        )
        for name, result in self._results.items():
            energy, gap = lyapunov_or_reason(result), self.gaps.get(name)
            residual, failure = column_and_note(result, "residual")
            notes += [note for note in (failure, energy) if isinstance(note, str)]
            steps = f"{result.stats['steps']:,}" if result.method._indexed else ""
            verdict = "none" if isinstance(energy, str) else energy._verdict
            gap_text = "" if gap is None else f"{gap.max():.3g}"
            rows.append([name, str(result.status), steps, f"{residual[-1]:.3g}", gap_text, verdict])
        title = (
            f"{self.problem.name or 'Comparison'}: {self.flow.method._title} up to t = {self.flow.t[-1]:g}"
        )
        return title, rows, list(dict.fromkeys(notes))

    def __repr__(self) -> str:
        return tables.as_text(*self._table())

    def _repr_html_(self) -> str:
        return tables.as_html(*self._table())

    def to_csv(self, path: Any) -> None:
        """Write one row for each time, at full precision, with nan where a scheme has no iterate."""
        from shadowdr import export

        export.comparison_to_csv(self, path)

    def plot(self: Any, panel: str | None = None, ax: Any = None, **options: Any) -> Any:
        """The figure of four panels; or one, named as in `shadowdr.plots`, and then its axes."""
        from shadowdr import plots  # only now, so that importing shadowdr does not load matplotlib

        return plots._draw(self, panel, ax, options)


def compare(
    problem: Any,
    x0: Any = None,
    lam: Any = None,
    t_end: float = 40.0,
    *,
    h: float | None = None,
    schemes: Iterable[Any] | Mapping[str, Any] | None = None,
    flow: Flow | None = None,
    z0: Any = None,
    x_prev: Any = None,
    **options: Any,
) -> Comparison:
    """Run a flow and some schemes from one start, up to `t_end`.

    By default these are the shadow flow, DR and shadow DR, with step `h` (1). `lam` defaults to that of the
    given methods, or to 90% of shadow DR's limit, 0.3/L at h = 1, or to 1 if B is set-valued. `schemes`
    lists other schemes or flows to run, or maps labels to them, and `flow` is what their gaps are measured
    from. `tol`, `velocity` and `progress` reach every method. The ODE solver's options, such as `rtol`,
    reach every flow.
    """
    problem = require_problem(problem)
    ready, start = problem._begin(x0, z0, x_prev=x_prev)
    t_end, notes = checks.number(t_end, "t_end", "positive"), []
    if schemes is not None and h is not None:
        raise ValueError("h is for the default schemes, and those in schemes= have their own; drop h.")
    if {"ts", "record", "save_every", "steps"} & set(options):
        raise ValueError(
            "compare chooses the times and keeps the states, so drop ts=, steps=, save_every= and record=."
        )
    for name in options:
        checks.one_of(name, _FOR_ALL + _FOR_FLOWS, "option")
    h = checks.number(1.0 if h is None else h, "h", "positive")
    methods = {} if schemes is None else read_schemes(schemes)
    if flow is not None:
        checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3)")
    if lam is not None and flow is not None and schemes is not None:
        steps = [m.parameters.get("lam", lam) for m in (flow, *methods.values())]
        if (
            any(not isinstance(step, float) or step != lam for step in steps)
            or _given_step([flow, *methods.values()], ready) is None
        ):
            raise ValueError(
                "lam is for the default methods, and flow= and schemes= have their own; drop lam."
            )
    if x_prev is not None and any(isinstance(m, Flow) and m._second_order for m in (flow, *methods.values())):
        raise ValueError(
            "x_prev cannot reach a second-order flow; pass velocity=, which reaches schemes too."
        )
    if lam is None and (flow is None or schemes is None):
        lam = _given_step([flow, *methods.values()], ready) or safe_step(ready, h)
    if schemes is None:
        methods = {"DR": douglas_rachford(lam, h), "shadow DR": shadow_dr(lam, h)}
        if not ready.B.single_valued:
            del methods["shadow DR"]
            notes.append("Shadow DR is left out: it evaluates B, which is set-valued here.")

    stepped = {name: m for name, m in methods.items() if isinstance(m, Scheme)}
    for scheme in stepped.values():
        if scheme._h > t_end * (1 + 1e-12):
            raise ValueError(
                f"h={scheme._h:g} is more than t_end={t_end:g}, so no step would be taken; raise t_end."
            )
        if t_end / scheme._h > (options.get("max_steps") or np.inf) + 1:
            raise ValueError(
                f"max_steps limits only the ODE solver, and {scheme.name} would take more steps than that; "
                "lower t_end, or raise max_steps."
            )
        floats = 6 * t_end / scheme._h * next(iter(start.values())).size
        checks.room_for(floats, f"A comparison up to t_end={t_end:g}", "choose a smaller t_end or a larger h")
    runs = {
        name: iterate(
            s,
            problem,
            x0,
            int(t_end / s._h * (1 + 1e-12)),
            z0=z0,
            x_prev=x_prev,
            **{name: options[name] for name in _FOR_ALL if name in options},
        )
        for name, s in stepped.items()
    }
    # Every iterate's time is saved, so that gaps need no interpolation.
    times = np.sort(np.concatenate([np.linspace(0, t_end, 501), *(run.t for run in runs.values())]))
    times = times[np.diff(times, prepend=-1.0) > 1e-13 * t_end]
    path = integrate(flow or ShadowFlow(lam), problem, x0, ts=times, z0=z0, **options)
    runs = {
        name: runs.get(name) or integrate(m, problem, x0, ts=times, z0=z0, **options)
        for name, m in methods.items()
    }
    return Comparison(path, runs, {name: _gap(run, path) for name, run in runs.items()}, tuple(notes))


def safe_step(problem: Any, h: float = 1.0) -> float:
    """90% of the largest λ at which shadow DR converges; 1 where only DR can run, or B is constant."""
    L = problem.B.lipschitz
    if not problem.B.single_valued or L == 0:
        return 1.0
    if L is None:
        raise ValueError(
            "lam has no safe default, as B has no known Lipschitz constant; pass lam, or lipschitz=."
        )
    return float(f"{0.9 * ((2 - h) / (2 + h) if 1 < h < 2 else 1 / 3) / L:.3g}")


def _given_step(methods: list[Any], problem: Any) -> Any:
    for method in filter(None, methods):
        method = method._fitted(problem) if isinstance(method, Scheme) else method
        if {"lam", "tau"} & set(method.parameters):
            return method._scale
    return None


def read_schemes(schemes: Any) -> dict[str, Any]:
    schemes = [schemes] if isinstance(schemes, Method) else schemes
    checks.instance(schemes, Iterable, "schemes", "a list of schemes")
    methods = list(schemes.values() if isinstance(schemes, Mapping) else schemes)
    for method in methods:
        checks.instance(
            method, Method, "Each of schemes", "a scheme or a flow, such as methods.shadow_dr(0.3)"
        )
    return labelled(schemes, methods, methods)


def labelled(given: Any, items: list[Any], methods: list[Any]) -> dict[str, Any]:
    """The items under the keys of `given`, or else under the shortest names that tell them apart."""
    if isinstance(given, Mapping):
        labels = [str(key) for key in given]
    else:
        names = [method.name for method in methods]
        labels = [m.name if names.count(m.name) == 1 else m._title for m in methods]
    unique = [label if labels.count(label) == 1 else f"{label} #{i + 1}" for i, label in enumerate(labels)]
    return dict(zip(unique, items, strict=True))


def _gap(run: Run, path: Run) -> np.ndarray:
    slack = 2e-13 * max(path.t[-1], run.t[-1])
    rows = np.searchsorted(path.t, run.t - slack)
    rows = rows[rows < len(path.t)]
    rows = rows[np.abs(path.t[rows] - run.t[: len(rows)]) <= slack]
    return np.linalg.norm((run.x[: len(rows)] - path.x[rows]).reshape(len(rows), -1), axis=1)
