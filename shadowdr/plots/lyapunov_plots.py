"""Lyapunov quantities against time, whole or term by term."""

import itertools
import re
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from discretizations.certificates.certificate import Certificate
from discretizations.lyapunov_on_runs import lyapunov as energy_of
from dynamics.engine import checks
from dynamics.forms.form import form_of
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import Overlay
from shadowdr.analysis.fallbacks import Failure, energy_curves, lyapunov_or_reason
from shadowdr.analysis.series import Curve
from shadowdr.plots import canvas, curves, legends, planes, styles, thinning
from shadowdr.plots.inputs import Runs, first_of, runs_with_states
from shadowdr.plots.math_labels import typeset
from shadowdr.plots.styles import VIOLATION, Fill, Look

_DISTANCE = r"$\Vert x - \bar x\Vert^2$"
# Neighbours differ in lightness too, for grey print.
_COLOURS = styles.SKY, styles.WINE, styles.ORANGE, styles.INDIGO, styles.PINK
_TERMS = [Fill(facecolor=colour, hatch=hatch) for hatch in ("", "xxx") for colour in _COLOURS]
_FALLS = [
    Fill(facecolor="#F7F3B5", hatch="////"),
    Fill(facecolor="#BFE6DA", hatch="...."),
    Fill(facecolor="#F3D5E5", hatch="||||"),
]


def lyapunov(
    data: Runs, ax: Axes | None = None, *, certificate: Certificate | None = None, legend: bool = True
) -> Axes:
    """Lyapunov quantities on a log axis, with crosses where an inequality fails. Returns the axes.

    A run that has none shows ‖x − x̄‖², under that name. With a `certificate`, V is the one that it proves
    to fall. Where no solution is known either, the panel shows the step of z. For DR on sets that do not
    meet, that tends to the gap vector between them.
    """
    runs = runs_with_states(data)
    ax = canvas.axes(ax)
    found = {label: _energy(run, certificate) for label, run in runs.items()}
    energies = [energy for energy in found.values() if isinstance(energy, Lyapunov)]
    lines = energy_curves(runs, found, one_problem=isinstance(data, Overlay))
    distances = [label for label in lines if isinstance(found[label], str)]
    ax.set(xlabel="$t$", ylabel="Lyapunov quantity $V$")
    if not lines:
        _draw_steps(ax, runs, str(first_of(found)))
        return legends.finish(ax, legend)
    curves.logarithmic(ax, lines, curves.looks_of(runs))
    _mark_violations(ax, energies)
    if not energies:
        ax.set_ylabel(_DISTANCE)
    elif distances:
        ax.set_ylabel(f"$V$, or {_DISTANCE}")
        canvas.remark(ax, "‖x − x̄‖², as no V is known", distances)
    canvas.remark(ax, "no V known", [label for label in runs if label not in lines])
    _qualify(ax, energies)
    return legends.finish(ax, legend)


def terms(
    result: Run, ax: Axes | None = None, *, certificate: Certificate | None = None, legend: bool = True
) -> Axes:
    """The terms of one run's V, stacked, under all that it was bound to lose so far. Returns the axes.

    Where the inequality holds, the stack stays below V at the start. Crosses mark where it fails.
    A term that is zero throughout is left out. A run that has no V shows ‖x − x̄‖², as in `lyapunov`.
    """
    checks.instance(result, Run, "result", 'one result, such as comparison["shadow DR"]')
    energy = _energy(result, certificate)
    ax = canvas.axes(ax)
    ax.set(xlabel="$t$", ylabel="Lyapunov terms")
    if isinstance(energy, Failure):
        canvas.explain_empty(ax, energy)
        return ax
    if isinstance(energy, str):
        return lyapunov(result, ax, legend=legend)
    t = energy.t
    layers = _layers(energy, energy.terms, _TERMS) + _layers(energy, _total_falls(result, energy), _FALLS)
    rows = thinning.extremes(t, energy.values, 400)
    for values, _ in layers:
        rows = np.union1d(rows, thinning.extremes(t, values, 400))
    above, below = np.zeros((2, len(rows)))
    for values, fill in layers:
        negative = np.minimum(values[rows], 0)
        positive = np.maximum(values[rows], 0)
        ax.fill_between(t[rows], below, below + negative, **fill | Fill(label=""))
        ax.fill_between(t[rows], above, above + positive, **fill)
        below += negative
        above += positive
    curves.series(ax, t, energy.values, Look(color="black", linewidth=1.2, label="$V$"))
    ax.axhline(energy.values[0], color="black", linestyle="--", linewidth=0.7, label="$V$ at the start")
    ax.margins(x=0)
    _mark_violations(ax, [energy])
    _qualify(ax, [energy])
    return legends.finish(ax, legend)


def _energy(run: Run, certificate: Certificate | None) -> Lyapunov | str:
    if certificate is None:
        return lyapunov_or_reason(run)
    return energy_of(run, certificate)


def violations(energies: Iterable[Lyapunov]) -> np.ndarray:
    """The times and the values of V, as two rows, at some of the places where its inequality fails."""
    points = []
    for energy in energies:
        rows = energy.violations[thinning.spread(energy.t[energy.violations], 40)]
        points += [(energy.t[row], energy.values[row]) for row in rows]
    return np.reshape(points, (-1, 2)).T


def _mark_violations(ax: Axes, energies: Iterable[Lyapunov]) -> None:
    points = violations(energies)
    if points.size:
        ax.plot(*points, **VIOLATION | Look(label="inequality fails"))


def _qualify(ax: Axes, energies: Iterable[Lyapunov]) -> None:
    """Say so if the lack of crosses rests on an x̄ that is short of a solution."""
    if any(energy.holds and energy.note for energy in energies):
        ax.plot([], [], " ", label=r"$V$ holds up to $\bar x$'s error")


def _draw_steps(ax: Axes, runs: dict[str, Run], reason: str) -> None:
    """Draw how fast z moves, and say why that is all there is to show."""
    lines = {}
    last_steps = []
    for label, run in runs.items():
        with np.errstate(over="ignore"):
            steps = np.diff(planes.points_of(run, "z"), axis=0) / np.diff(run.t)[:, None]
            lines[label] = Curve(run.t[1:], np.linalg.norm(steps, axis=1))
        last_steps += [*steps[-1:]]
    curves.logarithmic(ax, lines, curves.looks_of(runs))
    ax.set_ylabel(r"step of $z$, $\Vert \Delta z\Vert / \Delta t$")
    canvas.remark(ax, "no V", re.split("[:,.] ", reason)[:1])
    if len(last_steps) == len(runs) and len(last_steps[0]) <= 3:
        entries = [f"{entry:.3g}".replace("-", "−") for entry in last_steps[0]]
        canvas.remark(ax, f"last Δz/Δt of {next(iter(runs))}", entries)


def _total_falls(run: Run, energy: Lyapunov) -> dict[str, np.ndarray]:
    """The running total of each term by which V must fall. A scheme has none unless every step was saved."""
    from scipy.integrate import cumulative_trapezoid  # slow to import, and no other panel needs it

    totals = {}
    for label, rates in energy.dissipation.items():
        if not form_of(run.method).indexed:
            totals[f"2∫ {label}"] = 2 * cumulative_trapezoid(rates, energy.t, initial=0)
        elif len(energy.t) == run.stats["steps"] + 1:
            totals[f"Σ {label}"] = np.cumsum(np.append(0, rates))
    return totals


def _layers(
    energy: Lyapunov, parts: dict[str, np.ndarray], fills: list[Fill]
) -> list[tuple[np.ndarray, Fill]]:
    """The parts that are not zero throughout, each with its fill and its label."""
    zero = 1e-12 * np.maximum.accumulate(np.abs(energy.values))
    shown = [name for name, values in parts.items() if not (np.abs(values) <= zero).all()]
    layers = []
    for name, fill in zip(shown, itertools.cycle(fills)):
        if [*parts] == ["V"]:  # the line names it
            label = ""
        elif "your own" in str(energy.source):
            label = styles.escaped(name)
        else:
            label = typeset(name)
        layers.append((parts[name], fill | Fill(label=label, linewidth=0, edgecolor="0.35")))
    return layers
