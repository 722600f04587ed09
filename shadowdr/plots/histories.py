"""Quantities against time."""

import itertools
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from discretizations.certificates.certificate import Certificate
from discretizations.lyapunov import lyapunov as energy_of
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.runs.energies import Lyapunov
from dynamics.runs.run import Run
from dynamics.runs.specs import spec
from shadowdr.analysis.comparison import Overlay, all_runs, flow_of
from shadowdr.analysis.fallbacks import Distance, Failure, column, distance, is_negative, lyapunov_or_reason
from shadowdr.analysis.measures import Measured
from shadowdr.plots import canvas, convergence, curves, planes, styles, thinning
from shadowdr.plots.canvas import Handles
from shadowdr.plots.curves import Runs
from shadowdr.plots.planes import flat
from shadowdr.plots.styles import VIOLATION, Fill, Look
from shadowdr.plots.typesetting import typeset

_MOST_COORDINATES = 4
_DISTANCE = r"$\Vert x - \bar x\Vert^2$"
# Neighbours differ in lightness too, for grey print.
_COLOURS = styles.SKY, styles.WINE, styles.ORANGE, styles.INDIGO, styles.PINK
_TERMS = [Fill(facecolor=colour, hatch=hatch) for hatch in ("", "xxx") for colour in _COLOURS]
_FALLS = [
    Fill(facecolor=colour, hatch=hatch)
    for colour, hatch in (("#F7F3B5", "////"), ("#BFE6DA", "...."), ("#F3D5E5", "||||"))
]


def coordinates(
    data: Runs, ax: Axes | None = None, *, which: ArrayLike | None = None, legend: bool = True
) -> Axes:
    """Coordinates of x against time: those in `which`, or the four that move most. Returns the axes.

    Each method keeps its hue and marker, and each coordinate has its own shade and width of line.
    """
    results, ax = curves.results_of(data), canvas.axes(ax)
    looks, points = curves.looks_of(results), {label: flat(column(r, "x")) for label, r in results.items()}
    first = next(iter(points.values()))
    n = first.shape[1]
    chosen = planes.liveliest(first, _MOST_COORDINATES) if which is None else np.asarray(which).ravel()
    if chosen.dtype.kind not in "iu" or not ((chosen >= 0) & (chosen < n)).all():
        raise ValueError(f"which must list indices of the flattened point, from 0 to {n - 1}.")
    low, high = curves.view([rows[:, chosen].reshape(-1, 1) for rows in points.values()], [])
    handles: Handles = {}
    for label, rows in points.items():
        end = curves.escape(rows[:, chosen], low, high)
        handles[label] = curves.entries(ax, results[label].t[:end], rows[:end, chosen], looks[label], 60)
    names = planes.coordinate_names(next(iter(results.values())), chosen) if n > 1 else ["$x$"]
    label = f"{len(chosen)} of {n:,} coordinates" if len(chosen) < n else "coordinates of $x$"
    ax.set(xlabel="$t$", ylabel=names[0] if len(chosen) == 1 else label, ylim=(low[0], high[0]))
    if len(chosen) > 1:
        _name_ends(ax, first[-1, chosen], names)
        handles |= curves.key(ax, names, looks.values())
    return canvas.finish(ax, handles, legend)


def _name_ends(ax: Axes, heights: np.ndarray, names: list[str]) -> None:
    """Label curves in the right margin, moved apart where they end together."""
    low, high = ax.get_ylim()
    last = -np.inf
    for rank, i in enumerate(np.argsort(heights)):
        last = min(max((heights[i] - low) / (high - low), last + 0.07), 1 - 0.07 * (len(heights) - rank))
        ax.annotate(names[i], (1.01, last), xycoords="axes fraction", va="center", size="small")


def failing_rows(energy: Lyapunov) -> np.ndarray:
    return energy.violations[thinning.spread(energy.t[energy.violations], 40)]


def mark_violations(ax: Axes, energy: Lyapunov) -> Handles:
    rows = failing_rows(energy)
    return (
        {"inequality fails": ax.plot(energy.t[rows], energy.values[rows], **VIOLATION)[0]}
        if len(rows)
        else {}
    )


def _energy(result: Run, certificate: Certificate | None) -> Lyapunov | str:
    return lyapunov_or_reason(result) if certificate is None else energy_of(result, certificate)


def lyapunov(
    data: Runs, ax: Axes | None = None, *, certificate: Certificate | None = None, legend: bool = True
) -> Axes:
    """Lyapunov quantities on a log axis, with crosses where an inequality fails. Returns the axes.

    A run that has none shows ‖x − x̄‖², under that name. With a `certificate`, V is the one that it proves
    to fall.
    """
    results, ax = curves.results_of(data), canvas.axes(ax)
    found = {label: _energy(result, certificate) for label, result in results.items()}
    energies = {label: e for label, e in found.items() if not isinstance(e, str)}
    beside = list(energies.values()) if isinstance(data, Overlay) else []  # others may differ in problem
    missing = {label: distance(run, beside) for label, run in results.items() if label not in energies}
    distances = {label: d for label, d in missing.items() if d is not None}
    shown: dict[str, Lyapunov | Distance] = {**energies, **distances}
    shown = {label: shown[label] for label in results if label in shown}
    ylabel = "Lyapunov quantity $V$"
    if distances:
        ylabel = f"$V$, or {_DISTANCE}" if energies else _DISTANCE
    ax.set(xlabel="$t$", ylabel=ylabel)
    if not shown:
        canvas.note(ax, str(next(iter(found.values()))))
        return canvas.finish(ax, {}, legend)
    lines, looks = {label: (e.t, e.values) for label, e in shown.items()}, curves.looks_of(results)
    if any(map(is_negative, energies.values())):
        handles: Handles = {label: curves.series(ax, *line, looks[label]) for label, line in lines.items()}
    else:
        handles = curves.logarithmic(ax, lines, looks, curves.round_off(e.floor for e in shown.values()))
    for energy in energies.values():
        handles |= mark_violations(ax, energy)
    if distances and energies:
        handles |= canvas.remark(ax, f"‖x − x̄‖², as no V is known: {', '.join(distances)}")
    if undrawn := [label for label in missing if label not in distances]:
        handles |= canvas.remark(ax, f"no V known: {', '.join(undrawn)}")
    return canvas.finish(ax, handles | _notes(ax, shown.values()), legend)


def _notes(ax: Axes, shown: Iterable[Lyapunov | Distance]) -> Handles:
    """How far x̄ is from a solution, where that is more than round-off."""
    note = next((e.note for e in shown if e.note), None)
    if note is None:
        return {}
    return canvas.remark(ax, note.partition(". ")[0].replace("V measures", "measured"))


def _layers(result: Run, energy: Lyapunov) -> list[tuple[str, np.ndarray, Fill]]:
    """V's terms and the running totals of its dissipation, but for those that are zero throughout."""
    from scipy.integrate import cumulative_trapezoid  # slow to import, and no other panel needs it

    t, falls = energy.t, {}
    for label, rates in energy.dissipation.items():
        if not spec(result.method).indexed:
            falls[f"2∫ {label}"] = 2 * cumulative_trapezoid(rates, t, initial=0)
        elif len(t) == result.stats["steps"] + 1:
            falls[f"Σ {label}"] = np.cumsum(np.append(0, rates))
    source = energy.source or "a theorem"
    proved = source.startswith(("the prover", "your certificate"))
    ours = proved or (source.startswith("a theorem") and styles.is_ours(result.method))
    zero, layers = 1e-12 * np.maximum.accumulate(np.abs(energy.values)), []
    for parts, fills in ((energy.terms, _TERMS), (falls, _FALLS)):
        shown = [label for label, values in parts.items() if not (np.abs(values) <= zero).all()]
        for label, fill in zip(shown, itertools.cycle(fills)):
            layers.append((typeset(label) if ours else label, parts[label], fill))
    return layers


def terms(
    result: Run, ax: Axes | None = None, *, certificate: Certificate | None = None, legend: bool = True
) -> Axes:
    """The terms of one run's V, stacked, under all that it was bound to lose so far. Returns the axes.

    Where the inequality holds, the stack stays below V at the start. Crosses mark where it fails.
    A term that is zero throughout is left out. A run that has no V shows ‖x − x̄‖², as in `lyapunov`.
    """
    checks.instance(result, Run, "result", 'one result, such as comparison["shadow DR"]')
    energy, ax = _energy(result, certificate), canvas.axes(ax)
    ax.set(xlabel="$t$", ylabel="Lyapunov terms")
    if isinstance(energy, Failure):
        canvas.note(ax, energy)
        return ax
    if isinstance(energy, str):
        return lyapunov(result, ax, legend=legend)
    t, layers = energy.t, _layers(result, energy)
    kept = [thinning.extremes(t, values, 400) for values in (energy.values, *(v for _, v, _ in layers))]
    rows = np.unique(np.concatenate(kept))
    above, below = np.zeros((2, len(rows)))
    handles: Handles = {}
    for label, values, fill in layers:
        for edge, part in ((below, np.minimum(values[rows], 0)), (above, np.maximum(values[rows], 0))):
            handles[label] = ax.fill_between(t[rows], edge, edge + part, lw=0, ec="0.35", **fill)
            edge += part
    if [*energy.terms] == ["V"]:  # the line names it
        handles.pop("V", None)
    handles[canvas.Math("$V$")] = curves.series(ax, t, energy.values, Look(color="black", linewidth=1.2))
    handles[canvas.Math("$V$ at the start")] = ax.axhline(energy.values[0], color="black", ls="--", lw=0.7)
    ax.margins(x=0)
    return canvas.finish(ax, handles | mark_violations(ax, energy) | _notes(ax, [energy]), legend)


def residual(data: Runs, ax: Axes | None = None, *, against: str = "t", legend: bool = True) -> Axes:
    """The residual on a log axis, as `curve` draws it; against "evaluations", that of schemes alone."""
    results = curves.labelled_runs(data)
    if against == "evaluations":
        results = {label: run for label, run in results.items() if spec(run.method).indexed}
    if not results:
        raise ValueError('residual leaves flows out of a count of evaluations; use curve, or against="t".')
    return convergence.curve(results, "residual", ax, against=against, legend=legend)


def gap(comparison: Overlay[Run], ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Each scheme's distance ‖x_k − x(kh)‖ from the flow. Returns the axes."""
    checks.instance(comparison, Overlay, "comparison", "what compare returns")
    if flow_of(comparison) is None or comparison.flow.recorded is not None:
        raise ValueError("A gap needs a flow and the states; compare without flow=False and record=.")
    ax, runs = canvas.axes(ax), all_runs(comparison)
    time = "t_0 + kh" if comparison.flow.t[0] else "kh"
    ax.set(xlabel=f"$t = {time}$", ylabel=rf"gap $\Vert x_k - x({time})\Vert$")
    round_off = 1e-15 * planes.largest(column(comparison.flow, "x"))
    # Row 0 is the common start, so its gap says nothing.
    gaps = {name: g[1:] for name, g in comparison.gaps.items() if len(g) > 1}
    if not gaps:
        canvas.note(ax, "No scheme took a step while the flow ran.")
        return canvas.finish(ax, {}, legend)
    lines = {name: (runs[name].t[1 : len(g) + 1], Measured(g, round_off)) for name, g in gaps.items()}
    return canvas.finish(ax, convergence.draw(ax, lines, curves.looks_of(runs)), legend)
